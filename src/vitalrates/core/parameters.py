"""Parameters, reported quantities and the ranges that they live in."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from vitalrates.core.errors import check_choice

Params = dict[str, Any]  # arrays by name


class Link(NamedTuple):
    """A rising map from a range onto the real line."""

    forward: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    log_slope: Callable[[Array], Array]  # of the inverse
    low: float
    high: float


LINKS = {
    "real": Link(jnp.asarray, jnp.asarray, jnp.zeros_like, -np.inf, np.inf),
    "positive": Link(jnp.log, jnp.exp, jnp.asarray, 0.0, np.inf),
    # A number of animals. The link applies to its excess over any floor.
    "count": Link(jnp.log, jnp.exp, jnp.asarray, 0.0, np.inf),
    "probability": Link(
        logit, jax.nn.sigmoid, lambda x: -jax.nn.softplus(x) - jax.nn.softplus(-x), 0.0, 1.0
    ),
    # For Z = -log(S): minus the logit of S, so that the Wald limits of the two agree
    "mortality": Link(
        lambda z: z + jnp.log(-jnp.expm1(-z)), jax.nn.softplus, jax.nn.log_sigmoid, 0.0, np.inf
    ),
}


def late_prior(name: str, *arguments: Any) -> Callable[[Params], Any]:
    """The NumPyro distribution of this name. Maximum likelihood is spared the slow import."""

    def build(params: Params) -> Any:
        from numpyro import distributions

        return getattr(distributions, name)(*arguments)

    return build


def element_names(name: str, labels: Sequence[Any] | None, *, are_terms: bool = False) -> list[str]:
    """`name[label]` for each label, or `name:term` for each regression term. None gives `name`."""
    return [
        name if label is None else f"{name}:{label}" if are_terms else f"{name}[{label}]"
        for label in ([None] if labels is None else labels)
    ]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar or, with `labels`, a vector that a model estimates.

    `constraint` is "real", "positive" or "probability". `prior` is a NumPyro distribution, or a
    function of all the parameters that makes one, which spares maximum likelihood the import; if
    it uses them, its docstring states the prior in the output. `limits`
    narrow the range to where the likelihood can be computed. `scale` is the size of a large
    change in a real parameter, by default that of its start. `basis`, (term, term), marks
    regression coefficients: they equal `basis @ x` for coordinates `x` of order one.
    `groups` names the formula's term behind each, and
    `fixed` holds the elements that the model's structure sets, by label.
    """

    name: str
    constraint: str = "real"
    _: KW_ONLY
    labels: Sequence[str] | None = None
    prior: Any = None
    limits: tuple[float, float] | None = None
    scale: Any = None
    basis: Array | None = None
    groups: Sequence[str] | None = None
    fixed: dict[str, float] | None = None
    is_reported: bool = True
    # For coefficients: the constraint of the rate that they model, which shares their name
    _rate: str | None = field(default=None, repr=False)
    # False for a standard normal error that only adds its variance to what is derived from it
    _is_counted: bool = field(default=True, repr=False)

    def __post_init__(self) -> None:
        check_choice("constraint", self.constraint, ("real", "positive", "probability"))

    @property
    def names(self) -> list[str]:
        return element_names(self.name, self.labels, are_terms=self.basis is not None)

    @property
    def is_single_rate(self) -> bool:
        """Whether this is a regression with only an intercept, which gives its rate one value."""
        return self._rate is not None and tuple(self.labels or ()) == ("Intercept",)

    @property
    def range(self) -> tuple[float, float]:
        return self.limits or (LINKS[self.constraint].low, LINKS[self.constraint].high)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A derived scalar or vector. Its interval is built on the link scale of `constraint`.

    The constraint "count" is for a number of animals, of which `floor` are known to exist. The rest
    get the lognormal interval of Burnham and others (1987), as in MARK.
    """

    value: Any
    constraint: str = "real"
    _: KW_ONLY
    labels: Sequence[str | None] | None = None
    floor: Any = 0.0

    def __post_init__(self) -> None:
        check_choice("constraint", self.constraint, LINKS)
