"""What a model may offer beyond its likelihood. It has a capability if it inherits the class.

Methods are traced, unless they say that they run on the host.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from vitalrates.core.model import Model
from vitalrates.core.moves import Block, Curve, Ridge
from vitalrates.core.parameters import Params
from vitalrates.core.summary import Possible, Summary

C = TypeVar("C")
# (model, key, data, level) -> the estimates for one data set. It runs under jit and vmap.
Estimator = Callable[[Any, Array, Any, Array], Summary]


def capability(model: Model, kind: type[C]) -> C:
    """The model, if it is of this kind, or else the defaults."""
    return model if isinstance(model, kind) else kind()


class Counts(NamedTuple):
    """Multinomial or Poisson counts beside their expectations."""

    observed: Array  # (unit, cell)
    expected: Array  # (unit, cell)
    free_cells: Array  # (unit,) the degrees of freedom that each unit brings
    dispersion: Any = 1.0  # (unit,) or scalar: the modelled variance over the multinomial one


class Assessment:
    """What tests of fit, information criteria and comparisons need."""

    tested: ClassVar[str] = ""  # what `tested_counts` are, in a few words
    comparable: ClassVar[str] = ""  # what else makes the `outcomes` of two fits equal, as advice

    def counts(self, params: Params, data: Any) -> Counts | None:
        """Observed and expected counts, for the deviance, residuals and predictive checks."""
        return None

    def tested_counts(self, params: Params, data: Any) -> tuple[Array, Array] | None:
        """For a model without `counts`: an observed and an expected table, of any one shape.

        Their deviance is judged by simulation, so the cells need not be independent.
        """
        return None

    def animal_terms(self, params: Params, data: Any) -> tuple[Array, Array] | None:
        """Where a unit is a whole sample: each kind of animal's log likelihood and number."""
        return None

    def source_terms(self, data: Any) -> tuple[Any, Any] | None:
        """On the host: for each row of the source, which of those terms it has, and its animals."""
        return None

    def sample_size(self, data: Any) -> Array | None:
        """The n of AICc and BIC. None means the total weight."""
        return None

    def clusters(self, data: Any) -> Array | None:
        """(unit,) integers below the number of units. With them, errors are the sandwich's."""
        return None

    def outcomes(self, data: Any) -> Any:
        """The arrays that the likelihood describes. Fits are compared only if these are equal."""
        return data

    def ranges(self, data: Any) -> Mapping[str, Possible]:
        """Where limits may lie, if a quantity's link allows more. Data may have a first axis."""
        return {}

    def meaning(self, name: str) -> Any:
        """What tells this model's quantity from another's of the same name."""
        return None

    def extends(self, other: Any, data: Any) -> bool:
        """On the host: whether its options allow all that those of `other`, of its class, do.

        Formulas, and what is fixed or shared, are left to the design matrices.
        """
        return True


class StandIn(NamedTuple):
    """A model without labels of its own, so that many data sets share its program."""

    model: Model
    fields: dict[str, Any]  # what it needs in the data instead
    restore: Callable[[Summary], Summary]  # from its stacked results to the real model's


class Estimators:
    """Methods of the model's own, such as closed forms."""

    # Their random numbers follow the number of rows, so more padding would change a seed's results.
    resamples_rows: ClassVar[bool] = False

    def estimators(self) -> Mapping[str, Estimator]:
        """Methods other than maximum likelihood and MCMC, by name."""
        return {}

    def with_wald_intervals(self) -> Self:
        """What to fit if the user asks for Wald intervals, should its estimators prefer others."""
        return self

    def plug_in(self, data: Any) -> Params | None:
        """On the host, for a model without a likelihood: parameters to simulate these data from."""
        return None

    def correlation(self, fit: Any, first: str, second: str) -> float | None:
        """On the host: between two estimates of one of these methods, if it is known."""
        return None

    def stand_in(self, data: Any) -> StandIn | None:
        """On the host, for a model whose labels follow the data."""
        return None


class Shortcuts:
    """Quicker routes to the same numbers."""

    # Above 1, data are padded to at least this, and `simulate` must draw the real rows as before.
    row_multiple: ClassVar[int] = 1
    is_costly: ClassVar[bool] = False  # a Hessian takes seconds: stop sooner, profile on request

    def condensed(self, data: Any, method: str) -> Any:
        """On the host: data that give `method` the same result sooner, or in a shared program."""
        return data

    def prepare(self, data: Any) -> Any:
        """`data` with any tables that do not depend on the parameters, built once for a fit."""
        return data

    def most_directions(self, data: Any) -> int:
        """With more parameters than this, derivatives go one by one, to spare memory."""
        return 16

    def is_unimodal(self, data: Any) -> bool:
        """Whether the likelihood is known to have one peak, so that few starts will do."""
        return False

    def unrounded(self, data: Any) -> Self | None:
        """If the likelihood has corners, rounded so that a search can stop on one: the exact model.

        Standard errors come from that, as the rounding would add a curvature of its own.
        """
        return None

    @property
    def uses_scoring(self) -> bool:
        """Whether the search starts on a cheaper curvature, from `expansion` or from `counts`."""
        return False

    @property
    def is_heavy(self) -> bool:
        """Whether even a lone fit waits for the arithmetic, and not for the compiler."""
        return False

    @property
    def expansion_noise(self) -> float:
        """If `expansion` is sampled, how far its value may fall as a search follows its slope."""
        return 0.0

    def total(self, params: Params, data: Any) -> Array | None:
        """The weighted sum of `log_likelihood`, if there is a quicker way than by its terms.

        `params` hold the values of any random effects.
        """
        return None

    def totals(self, params: Params, data: Any) -> Array | None:
        """`total` at many points, on the last axis of `params`, if that beats `vmap`."""
        return None

    def expansion(
        self, params: Params, data: Any, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        """A cheap function that matches the total log likelihood at `params` to second order.

        This is the place for derivatives worked out by hand. Unless `is_observed`, its curvature
        may be the expected information. None leaves it all to automatic differentiation.
        """
        return None

    @property
    def batch_width(self) -> int:
        """The most data sets that a CPU core should fit at once, to stay within its cache."""
        return 32

    def expected_total(self, truth: Params, params: Params, design: Any) -> Array | None:
        """The mean total at `params` of data simulated at `truth`, if it has a closed form."""
        return None


class Resolution:
    """For likelihoods that are computed numerically."""

    def coarsest(self, data: Any) -> Self:
        """This model at its cheapest resolution, from which a study works upwards."""
        return self

    def for_probes(self, data: Any) -> Any:
        """A cheaper model, if one is enough to tell a boundary from a ridge."""
        return None

    def finer(self, data: Any, *, is_underresolved: bool) -> Self | None:
        """The resolution to try after a `resolution_error`, or else a `likelihood_error`."""
        return None

    def resolution_error(self, params: Params, data: Any) -> Array:
        """A cheap measure that passes 1 where this resolution cannot be trusted.

        Past 1 the likelihood must be NaN, so that a false peak attracts nothing.
        """
        return jnp.zeros(())

    def likelihood_error(self, params: Params, data: Any) -> Array:
        """The error in the total log likelihood, from a check against a finer resolution."""
        return jnp.zeros(())

    @property
    def likelihood_tolerance(self) -> float:
        """The largest `likelihood_error` that a fit may have."""
        return 1e-4

    @property
    def is_resolution_forced(self) -> bool:
        """Whether the user chose the numerical method, so that inaccurate numbers are shown."""
        return False


class Moves:
    """What MCMC can use: published priors, and moves that suit the posterior."""

    reports_criteria: ClassVar[bool] = False  # DIC, WAIC and LOO with every posterior
    # For a posterior that is far from normal: `bayes` goes straight to NUTS, first thinned by this.
    nuts_thin: ClassVar[int] = 0

    # Whether it has the kernel `augmented`: NUTS on the parameters and on what is not observed
    has_latent: ClassVar[bool] = False

    @property
    def prefers_latent(self) -> bool:
        """Whether `bayes` takes that kernel, as the likelihood is too slow for the others."""
        return False

    def latent_shape(self, data: Any) -> tuple[int, ...]:
        """Of the unobserved values, which should be scaled to be roughly standard normal."""
        return (0,)

    def joint_log_density(self, params: Params, latent: Array, data: Any) -> Array:
        """Of the data and those values. Its integral over them is the likelihood."""
        raise NotImplementedError

    def prior_sets(self) -> Mapping[str, Mapping[str, Any]]:
        """Published sets of priors, by name."""
        return {}

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        """This model, parameterised so that it can take priors on these names."""
        return self

    def blocks(self, data: Any) -> Sequence[Block]:
        """For `blocked-mh`. Parameters that are left out make one more block."""
        return ()

    def ridges(self, mode: Params, data: Any) -> Sequence[Ridge]:
        """For `transform-mh`."""
        return ()

    def curve(self, mode: Params, data: Any) -> Curve | None:
        """For `transform-mh-published`."""
        return None

    def samplers(self) -> Mapping[str, Callable[[Any, Mapping[str, Any]], Sequence[Block]]]:
        """The model's own kernels: each makes blocks from the data and the user's priors."""
        return {}


def for_priors(model: Model, names: tuple[str, ...]) -> Model:
    return model.with_priors_on(names) if isinstance(model, Moves) else model


def for_wald_intervals(model: Model) -> Model:
    return model.with_wald_intervals() if isinstance(model, Estimators) else model


def has_likelihood(model: Model | type[Model]) -> bool:
    kind = model if isinstance(model, type) else type(model)
    return kind.log_likelihood is not Model.log_likelihood


def has_simulator(model: Model) -> bool:
    return type(model).simulate is not Model.simulate


def quadratic(
    step: Callable[[Params], Array], value: Array, gradient: Array, hessian: Array
) -> Callable[[Params], Array]:
    """For `Shortcuts.expansion`: derivatives in the coordinates that `step` gives the change in."""

    def near(params: Params) -> Array:
        change = step(params)
        return value + change @ (gradient + hessian @ change / 2)

    return near
