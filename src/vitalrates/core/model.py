"""What a model supplies, and so all that the engine knows about it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.moves import Block, Curve, Ridge
from vitalrates.core.parameters import Parameter, Params

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.core.summary import Summary
    from vitalrates.io.table import Table
    from vitalrates.results.fit import Fit

# (model, key, data, level) -> the estimates for one data set. It runs under jit and vmap.
Estimator = Callable[[Any, Array, Any, Array], "Summary"]


class Counts(NamedTuple):
    """Multinomial or Poisson counts beside their expectations."""

    observed: Array  # (unit, cell)
    expected: Array  # (unit, cell)
    free_cells: Array  # (unit,) the degrees of freedom that each unit brings
    dispersion: Any = 1.0  # (unit,) or scalar: the modelled variance over the multinomial one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    """A frozen, hashable description of a model's structure.

    Subclass it with `@dataclass(frozen=True)` and write `parameters`, `initial`, `log_likelihood`
    and, for studies, `simulate`; the rest is optional. Data are any pytree of arrays, such as a
    `NamedTuple`, and a design is a data set whose outcomes are ignored. Methods are traced, unless
    they say that they run on the host.

    `fix` maps a name (`"shape"` or `"shape[egg]"`) to its value. `shared` names vectors whose
    elements are all equal. `formulas`, such as `"hazard ~ diet"`, are for models that take them.
    """

    name: ClassVar[str] = "model"
    default_method: ClassVar[str] = "mle"
    row_multiple: ClassVar[int] = 1  # data are padded to it, so that similar files share a program
    is_costly: ClassVar[bool] = False  # a Hessian takes seconds: stop sooner, profile on request
    reports_criteria: ClassVar[bool] = False  # DIC, WAIC and LOO with every posterior
    # For a posterior that is far from normal: `bayes` goes straight to NUTS, first thinned by this.
    nuts_thin: ClassVar[int] = 0

    fix: Any = ()
    shared: Any = ()
    formulas: Any = ()

    def __post_init__(self) -> None:
        try:
            fix = tuple((str(name), float(value)) for name, value in dict(self.fix or ()).items())
        except (TypeError, ValueError):
            raise ModelError("fix must map names to numbers, as in {'shape[egg]': 2}.") from None
        object.__setattr__(self, "fix", fix)
        object.__setattr__(self, "shared", as_tuple(self.shared))
        object.__setattr__(self, "formulas", as_tuple(self.formulas))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def options(self) -> list[str]:
        """The options that are not at their defaults, as text."""
        values = {f: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        return [
            f"{field.name}={value}".replace(",)", ")").replace("'", "")
            for field, value in values.items()
            if value != field.default
        ]

    # The likelihood

    def parameters(self, data: Any) -> Sequence[Parameter]:
        raise ModelError(f"{self.name} has no likelihood, so it cannot use this method.")

    def initial(self, data: Any) -> Params:
        """A start for every parameter, from the data alone."""
        raise ModelError(f"{type(self).__name__} must define initial(data).")

    def log_likelihood(self, params: Params, data: Any) -> Array:
        """One term for each independent unit, (unit,). The engine applies the weights."""
        raise ModelError(f"{type(self).__name__} must define log_likelihood(params, data).")

    def simulate(self, key: Array, params: Params, design: Any) -> Any:
        """`design` with new outcomes."""
        raise ModelError(f"{self.name} has no simulator.")

    def derived(self, params: Params, design: Any) -> Mapping[str, Any]:
        """What to report beside the parameters: a `Quantity` or a plain array for each name."""
        return {}

    def weights(self, data: Any) -> Any:
        """How often each unit occurred, (unit,); 0 marks padding."""
        return getattr(data, "weight", 1.0)

    # Optional capabilities

    def bind(self, data: Any) -> tuple[Self, Any]:
        """On the host: settle what the data imply, refuse what they contradict, build formulas.

        Binding the result again must change nothing.
        """
        if self.formulas:
            raise ModelError(f"{self.name} takes no formulas.")
        return self, data

    def prepare(self, data: Any) -> Any:
        """`data` with any tables that do not depend on the parameters, built once for a fit."""
        return data

    def is_bulky(self, data: Any) -> bool:
        """Whether the likelihood's arrays are so large that derivatives should go one by one."""
        return False

    def truth(self, values: Mapping[str, Any], design: Any) -> Mapping[str, Any]:
        """On the host: the parameters that a user means by `values`, which may name others."""
        return values

    def counts(self, params: Params, data: Any) -> Counts | None:
        """Observed and expected counts, for the deviance, residuals and predictive checks."""
        return None

    @property
    def uses_scoring(self) -> bool:
        """Whether the search starts on a cheaper curvature, from `expansion` or from `counts`."""
        return False

    def total(self, params: Params, data: Any) -> Array | None:
        """The weighted sum of `log_likelihood`, if there is a quicker way than by its terms."""
        return None

    def expansion(
        self, params: Params, data: Any, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        """A cheap function that matches the total log likelihood at `params` to second order.

        This is the place for derivatives worked out by hand. Unless `is_observed`, its curvature
        may be the expected information. None leaves it all to automatic differentiation.
        """
        return None

    def sample_size(self, data: Any) -> Array | None:
        """The n of AICc and BIC. None means the total weight."""
        return None

    def outcomes(self, data: Any) -> Any:
        """The arrays that the likelihood describes. Fits are compared only if these are equal."""
        return data

    def estimators(self) -> Mapping[str, Estimator]:
        """Methods other than maximum likelihood and MCMC, by name."""
        return {}

    def prediction_inputs(self, data: Any, covariates: "Table") -> Any:
        """On the host: arrays with a row for each row of new covariates."""
        raise ModelError("Predictions at new covariates need a model with a formula.")

    def predicted(self, params: Params, data: Any, inputs: Any) -> Mapping[str, Any]:
        """As `derived`, for one row of `prediction_inputs`."""
        raise NotImplementedError

    def with_wald_intervals(self) -> Self:
        """What to fit if the user asks for Wald intervals, should its estimators prefer others."""
        return self

    def warnings(self, fit: "Fit") -> Iterable[str]:
        """On the host: what else a user must know about this fit."""
        return ()

    def statistics(self, fit: "Fit") -> Mapping[str, float]:
        """On the host: further numbers to report, such as a test of an assumption."""
        return {}

    def plot(self, fit: "Fit", figure: "Figure") -> None:
        """On the host: draw the fit."""
        from vitalrates.results.figures import draw_estimates

        draw_estimates(fit.estimates, figure)

    def meaning(self, name: str) -> Any:
        """What tells this model's quantity from another's of the same name."""
        return None

    # For MCMC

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

    # For likelihoods that are computed numerically

    def coarsest(self, data: Any) -> Self:
        """This model at its cheapest resolution, from which a study works upwards."""
        return self

    def finer(self, data: Any, *, is_underresolved: bool) -> Self | None:
        """The resolution to try if this one was strained, or else inaccurate, if there is one."""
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
        """The largest `inaccuracy` that a fit may have."""
        return 1e-4

    @property
    def is_resolution_forced(self) -> bool:
        """Whether the user chose the numerical method, so that inaccuracy only draws a warning."""
        return False

    @property
    def batch_width(self) -> int:
        """The most data sets that a CPU core should fit at once, to stay within its cache."""
        return 32


def quadratic(
    step: Callable[[Params], Array], value: Array, gradient: Array, hessian: Array
) -> Callable[[Params], Array]:
    """For `Model.expansion`: derivatives in the coordinates that `step` gives the change in."""

    def near(params: Params) -> Array:
        change = step(params)
        return value + change @ (gradient + hessian @ change / 2)

    return near


def as_tuple(names: Any) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names or ())
