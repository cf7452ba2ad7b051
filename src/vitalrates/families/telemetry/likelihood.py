"""The travel-time likelihood: which rule integrates out the unseen legs, and how finely."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from vitalrates.core.capabilities import Moves, Resolution, quadratic
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.parameters import Parameter, Params
from vitalrates.core.progress import note_step
from vitalrates.families.telemetry import (
    augmented,
    correlation,
    integration,
    lattice,
    quadrature,
    scores,
)
from vitalrates.families.telemetry.integration import Route
from vitalrates.families.telemetry.rates import RateModel
from vitalrates.families.telemetry.records import Histories
from vitalrates.results.fit import Fit
from vitalrates_kernels.precision import require_x64

INTEGRATION = ("auto", "quadrature", "laplace")
_FEW_LINES = 5  # the most for which quadrature is the default
MANY_LINES = 12  # the most for quadrature, or for a correlation of each pair of legs
_LEAST_NODES, _MOST_NODES, _MOST_LATTICE = 2**13, 2**21, 2**25
_STEP = 2e-7


def _small_moves(parameter: Parameter, value: Array) -> Array:
    """(move, element) steps for finite differences, which stay within the parameter's range."""
    value = jnp.ravel(value)
    if parameter.basis is not None:
        return _STEP * parameter.basis.T
    if parameter.constraint == "probability":
        size = jnp.maximum(_STEP * value * (1 - value), 1e-13)
        return jnp.diag(jnp.where(value > 0.5, -size, size))
    return _STEP * jnp.diag(value if parameter.constraint == "positive" else jnp.ones_like(value))


@dataclass(frozen=True, kw_only=True)
class RouteLikelihood(RateModel, Moves, Resolution):
    """The numerical half of `TravelTime`, which describes these options."""

    is_costly: ClassVar[bool] = True
    has_latent: ClassVar[bool] = True

    travel: str = "correlated"
    nodes: int | None = None
    # `bind` turns this off where it can, which is faster.
    has_late_releases: bool = field(default=True, repr=False)
    integration: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of integration", self.integration, INTEGRATION)
        most = 4 * _MOST_NODES if self.integration == "quadrature" else _MOST_LATTICE
        if self.nodes is not None and not 1 <= self.nodes <= most:
            raise ModelError(f"nodes must lie between 1 and {most:,}.")

    def _with_integration(self, data: Histories) -> Self:
        (fish, lines), has_tags = data.seen.shape, data.tag_life is not None
        is_long = self.integration == "auto" and (lines > _FEW_LINES or has_tags)
        if data.legs is None and (is_long or self.integration == "laplace"):
            nodes = min(fish * lattice.usual_nodes(fish, lines), _MOST_LATTICE)
            return self.replace(integration="laplace", nodes=self.nodes or nodes)
        if data.legs is None and (lines > MANY_LINES or has_tags):
            raise ModelError(
                f"Quadrature takes at most {MANY_LINES} lines, and no tag life. Leave out "
                "--integration."
            )
        wanted = np.where(data.seen.all(axis=1), quadrature.BUNDLE, 30).sum()
        nodes = int(np.clip(2 ** np.ceil(np.log2(wanted)), _LEAST_NODES, _MOST_NODES))
        return self.replace(nodes=self.nodes or nodes)

    def _lattice_nodes(self, data: Histories) -> int:
        """For each fish; 0 under another rule."""
        if self.integration != "laplace" or data.legs is not None:
            return 0
        return lattice.nodes_each(self.nodes or 1, len(data.weight))

    def prepare(self, data: Histories) -> Histories:
        if data.legs is not None or self.integration == "laplace":
            return data
        return data.replace(rule=quadrature.best_rule(data, self.nodes or 64 * len(data.weight)))

    def route(self, params: Params, data: Histories) -> Route:
        return integration.by_fish(self._by_release(params, data), data)

    def _by_release(self, params: Params, data: Histories) -> Route:
        require_x64("The travel-time model")
        factor = params["log_time_sd"][:, None] * correlation.correlation_factor(
            params, self.travel
        )
        return Route(
            -jnp.log(self.rate("daily_survival", params, data)),
            self.rate("detection", params, data),
            jnp.asarray(params["log_time_mean"])[:, None],
            *integration.factors(factor, self.has_late_releases),
        )

    def log_likelihood(self, params: Params, data: Histories) -> Array:
        if nodes := self._lattice_nodes(data):
            return lattice.log_likelihood(self.route(params, data), data, nodes)
        data = self.prepare(data) if data.rule is None else data
        return integration.log_likelihood(self.route(params, data), data)

    @property
    def uses_scoring(self) -> bool:
        return self.integration != "laplace"

    @property
    def is_heavy(self) -> bool:
        return self.integration == "laplace"

    @property
    def expansion_noise(self) -> float:
        return 0.01 * (self.integration == "laplace")

    def expansion(
        self, params: Params, data: Histories, *, is_observed: bool
    ) -> Callable[[Params], Array]:
        here, unravel = ravel_pytree(params)
        if nodes := self._lattice_nodes(data):
            value, near = scores.expansion(
                lambda x: self._by_release(unravel(x), data), here, data, nodes
            )
            note_step(value)
            return lambda params: near(ravel_pytree(params)[0])

        def route(x: Array) -> Route:
            return self.route(unravel(x), data)

        if is_observed:
            moves = {p.name: _small_moves(p, params[p.name]) for p in self.parameters(data)}
            value, gradient, hessian = integration.with_hessian(
                route, here, data, block_diag(*jax.tree.leaves(moves))
            )
        else:
            value, gradient, hessian = integration.with_outer_product(route, here, data)

        return quadratic(lambda params: ravel_pytree(params)[0] - here, value, gradient, hessian)

    @property
    def prefers_latent(self) -> bool:
        return self.integration == "laplace"

    def latent_shape(self, data: Histories) -> tuple[int, ...]:
        return data.seen.shape[::-1] if data.legs is None else (0,)

    def joint_log_density(self, params: Params, latent: Array, data: Histories) -> Array:
        if data.legs is not None:
            return data.weight @ self.log_likelihood(params, data)
        return augmented.log_density(self.route(params, data), latent, data)

    @property
    def likelihood_tolerance(self) -> float:
        return 0.1

    @property
    def batch_width(self) -> int:
        return 1

    def for_probes(self, data: Histories) -> Self | None:
        return self.replace(nodes=2**16) if self._lattice_nodes(data) else None

    def finer(self, data: Histories, *, is_underresolved: bool) -> Self | None:
        nodes, most, fish = self.nodes or _LEAST_NODES, _MOST_NODES, len(data.weight)
        if each := self._lattice_nodes(data):
            nodes, most = each * fish, min(_MOST_LATTICE, lattice.MOST_EACH * fish)
        if is_underresolved or data.legs is not None or max(nodes, self.nodes or 0) >= most:
            return None
        return self.replace(nodes=min(4 * nodes, most))

    def likelihood_error(self, params: Params, data: Histories) -> Array:
        if data.legs is not None:
            return jnp.zeros(())
        if nodes := self._lattice_nodes(data):
            return lattice.integration_error(self.route(params, data), data, nodes)
        data = self.prepare(data) if data.rule is None else data
        return integration.integration_error(self.route(params, data), data)

    def statistics(self, fit: Fit) -> dict[str, float]:
        return {} if fit.data.legs is not None else {"integration_error": fit._inaccuracy}
