"""The default prior of a regression, which no covariate's unit or origin changes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist


class CoefficientPrior(dist.Normal):
    """Zellner's (1986) g-prior: `whitening @ (coefficients - loc)` is standard normal.

    As a `Normal`, it holds the marginal distributions, which are all that words can give.
    """

    pytree_data_fields = ("loc", "scale", "whitening")

    def __init__(self, loc: Any, scale: Any, whitening: Array) -> None:
        self.whitening = whitening  # (term, term)
        super().__init__(loc, scale)

    def _axes(self, elements: np.ndarray) -> tuple[Array, Array]:
        """Orthonormal directions in which these elements move, and their steps along them."""
        return jnp.linalg.qr(self.whitening[:, elements])

    def conditional_log_prob(self, values: Array, elements: np.ndarray) -> Array:
        """Of these elements given the others, up to a constant."""
        standard = jnp.sum(self.whitening * (values - self.loc), axis=1)
        if len(elements) < len(values):
            standard = standard @ self._axes(elements)[0]
        return -jnp.sum(standard**2) / 2

    def conditional_draw(self, normal: Array, values: Array, elements: np.ndarray) -> Array:
        """`values` with these elements drawn given the others, from standard `normal` draws."""
        directions, steps = self._axes(elements)
        standard = self.whitening @ (values - self.loc) @ directions
        return values.at[elements].add(jnp.linalg.solve(steps, normal - standard))
