"""A model bound to data: all that the engine asks of either goes through this."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import (
    Assessment,
    Counts,
    Moves,
    Resolution,
    Shortcuts,
    capability,
)
from vitalrates.core.data import Data, lent_fields, record, static
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import LINKS, Parameter, Params, Quantity, late_prior
from vitalrates.core.quantities import Entry, entries_of
from vitalrates.core.summary import Summary, within
from vitalrates.design.predictors import Predictor, RandomTerm, with_coefficients, with_starts
from vitalrates.design.regression_model import RegressionModel, predicted_rates
from vitalrates_kernels.random_effects import (
    joint_mode,
    laplace_marginal,
    log_marginal,
    separate_modes,
)

# For each effect of a group, by the number of those effects
QUADRATURE_NODES = {1: (15, 45, 121, 301), 2: (11, 21, 41, 61)}
_CURVATURE_LOSS = 10  # a rule gives the curvature, and so standard errors, a digit less exactly
_FALLBACK_SPREADS = {"real": 10.0, "positive": 3.0, "probability": 2.5}


class Precision(NamedTuple):
    """The numerical resolution of a binding."""

    model: Model
    nodes: int


@record
class Binding:
    """`params` hold coefficients wherever there is a formula. Random effects are integrated out."""

    model: Model = static()
    data: Any
    predictors: dict[str, Predictor]
    # For a user's model: the rows of each parameter's design data, and each term's random level
    lengths: tuple[tuple[str, int], ...] = static(default=())
    term_level: Any = None
    nodes: int = static(default=0)  # of the quadrature; 0 means Laplace's approximation
    derivatives: int = static(default=2)  # how many of that approximation must be exact
    samples_effects: bool = static(default=False)  # they are parameters, and are not integrated

    @classmethod
    def of(cls, model: Model, data: Any) -> "Binding":
        """From what a built-in model's `bind` returned. This can be traced."""
        if not isinstance(model, RegressionModel):
            return cls(model=model, data=data, predictors={})
        binding = cls(model=model, data=data, predictors={}).showing(data)
        terms = binding.random
        is_grouped = all(t.variable == terms[0].variable and t.level.shape[1] == 1 for t in terms)
        if is_grouped and model.are_units_independent and len(terms) in QUADRATURE_NODES:
            return binding.replace(nodes=QUADRATURE_NODES[len(terms)][0])
        return binding

    def replace(self, **changes: Any) -> "Binding":
        return replace(self, **changes)

    @property
    def view(self) -> Any:
        """The data as the model sees them."""
        if isinstance(self.model, RegressionModel):
            return self.data.replace(predictors=self.predictors)
        return self.data

    def showing(self, view: Any) -> "Binding":
        """The inverse of `view`."""
        if isinstance(self.model, RegressionModel):
            return self.replace(
                data=view.replace(predictors=None), predictors=view.predictors or {}
            )
        return self.replace(data=view)

    def with_data(self, data: Any) -> "Binding":
        """For other outcomes of the same design."""
        if isinstance(self.data, Data) and isinstance(data, type(self.data)):
            data = data.replace(**{name: getattr(self.data, name) for name in lent_fields(data)})
        return self.replace(data=data)

    # Capabilities

    @property
    def shortcuts(self) -> Shortcuts:
        return capability(self.model, Shortcuts)

    @property
    def resolution(self) -> Resolution:
        return capability(self.model, Resolution)

    @property
    def moves(self) -> Moves:
        return capability(self.model, Moves)

    @property
    def assessment(self) -> Assessment:
        return capability(self.model, Assessment)

    @property
    def clusters(self) -> Array | None:
        return self.assessment.clusters(self.view)

    def refuse_with_clusters(self, what: str) -> None:
        if self.clusters is not None:
            raise ModelError(
                f"{what} cannot be combined with sandwich errors, which --cluster or fractional "
                "weights call for. Leave one of them out."
            )

    def prepared(self) -> "Binding":
        return self.showing(self.shortcuts.prepare(self.view))

    def condensed(self, method: str) -> "Binding":
        return self.showing(self.shortcuts.condensed(self.view, method))

    # Parameters

    @property
    def random(self) -> list[RandomTerm]:
        return [term for name in sorted(self.predictors) for term in self.predictors[name].random]

    @property
    def aliases(self) -> dict[str, str]:
        """The usual name of each SD that a family calls otherwise."""
        return {
            alias: p.sd_name
            for p in self.predictors.values()
            if p.random and not p.has_usual_sd_name
            for alias in (f"{p.name}_sd", f"{p.name}_sd[{p.random[0].variable}]")
        }

    def by_own_names(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self.aliases.get(name, name): value for name, value in values.items()}

    def parameters(self) -> list[Parameter]:
        found = list(self.model.parameters(self.view))
        if self.lengths:
            priors = {p.name: _like_prior(p) for p in found if p.name in self.predictors}
            found = with_coefficients(found, self.predictors, priors)
        normal = late_prior("Normal", 0.0, 1.0)
        for term in self.random if self.samples_effects else ():
            labels = [str(i + 1) for i in range(len(term.is_level))]
            found.append(
                Parameter(term.name, labels=labels, prior=normal, scale=1.0, is_reported=False)
            )
        return found

    def initial(self) -> Params:
        start = dict(self.model.initial(self.view))
        if self.lengths:
            start |= {name: jnp.mean(jnp.asarray(start[name], float)) for name, _ in self.lengths}
            start = with_starts(start, self.predictors)
        return start | {term.name: 0.0 for term in self.random if self.samples_effects}

    def for_model(self, params: Params) -> Params:
        """A user's model gets a value for each row of its design data."""
        return params | {
            name: self.predictors[name].values(params)[:, 0]
            if name in self.predictors
            else jnp.broadcast_to(params[name], length)
            for name, length in self.lengths
        }

    # The likelihood

    def unit_terms(self, params: Params) -> tuple[Array, Array]:
        """Each unit's log likelihood and weight, both (unit,), given any effects in `params`."""
        terms = jnp.atleast_1d(self.model.log_likelihood(self.for_model(params), self.view))
        weights = jnp.broadcast_to(self.model.weights(self.view), terms.shape)
        return jnp.where((weights == 0) & ~jnp.isfinite(terms), 0.0, terms), weights

    @property
    def unit_level(self) -> Array:
        """(unit,) the random level that each term of the likelihood belongs to."""
        if self.term_level is not None:
            return self.term_level
        predictor = next(p for p in self.predictors.values() if p.random)
        return predictor.by_unit(predictor.random[0].level[:, 0])

    def terms(self, params: Params) -> tuple[Array, Array]:
        """The log likelihood of each independent part of the data, and its weight."""
        if not self.random or self.samples_effects:
            return self.unit_terms(params)
        if not self.nodes:
            return self._laplace(Binding._by_terms, params)[None], jnp.ones(1)
        is_level = self.random[0].is_level
        shape = (len(self.random), len(is_level))
        return log_marginal(_by_level, (self, params), shape, self.nodes), is_level

    def _effects(self, z: Array) -> Params:
        """By name, from those of all the terms."""
        ends = np.cumsum([len(term.is_level) for term in self.random])
        parts = jnp.split(z.ravel(), ends[:-1])
        return {term.name: part for term, part in zip(self.random, parts, strict=True)}

    def _laplace(self, total: Callable[["Binding", Params], Array], params: Params) -> Array:
        def whole(inputs: tuple[Binding, Params], z: Array) -> Array:
            return total(inputs[0], inputs[1] | self._effects(z))

        size = sum(len(term.is_level) for term in self.random)
        return laplace_marginal(whole, (self, params), size, order=self.derivatives)

    def likeliest_effects(self, params: Params) -> Params:
        """Standard normal, given the data."""
        sizes = [len(term.is_level) for term in self.random]
        if self.nodes:
            z = separate_modes(partial(_by_level, (self, params)), (len(sizes), sizes[0]))
        else:
            z = joint_mode(lambda z: self._by_terms(params | self._effects(z)), sum(sizes))
        return self._effects(z)

    def _by_terms(self, params: Params) -> Array:
        return jnp.sum(jnp.multiply(*self.unit_terms(params)))

    def _by_shortcut(self, params: Params) -> Array:
        total = self.shortcuts.total(params, self.view)
        return self._by_terms(params) if total is None else total

    def summed(self, params: Params) -> Array:
        """The log likelihood by its terms, which can be differentiated in the data too."""
        return jnp.sum(jnp.multiply(*self.terms(params)))

    def log_likelihood(self, params: Params) -> Array:
        if not self.random or self.samples_effects:
            return self._by_shortcut(params)
        return self.summed(params) if self.nodes else self._laplace(Binding._by_shortcut, params)

    @property
    def uses_scoring(self) -> bool:
        return self.shortcuts.uses_scoring and not self.random

    def expansion(self, params: Params, *, is_observed: bool) -> Callable[[Params], Array] | None:
        if self.random:
            return None
        return self.shortcuts.expansion(params, self.view, is_observed=is_observed)

    def counts(self, params: Params) -> Counts | None:
        """None where random effects, once integrated out, tie the counts together."""
        if self.random and not self.samples_effects:
            return None
        return self.assessment.counts(params, self.view)

    def sample_size(self, params: Params) -> Array:
        if (size := self.assessment.sample_size(self.view)) is not None:
            return size
        weights = self.model.weights(self.view)
        return jnp.sum(weights if jnp.size(weights) > 1 else self.unit_terms(params)[1])

    def possible(self, summary: Summary) -> Summary:
        """With its intervals cut to what the model and the data allow."""
        return within(summary, self.assessment.ranges(self.data))

    def simulate(self, key: Array, params: Params) -> "Binding":
        """With new outcomes, and new random effects unless `params` holds them."""
        missing = [term for term in self.random if term.name not in params]
        if missing:
            key, first = jax.random.split(key)
            for index, term in enumerate(missing):
                own = jax.random.fold_in(first, index) if index else first
                params = params | {term.name: jax.random.normal(own, term.is_level.shape)}
        return self.showing(self.model.simulate(key, self.for_model(params), self.view))

    def realised(self, params: Params) -> Params:
        """The truth of these simulated data."""
        if isinstance(self.model, RegressionModel):
            return self.model.realised(params, self.view)
        return params

    # What is reported

    def without_effects(self, params: Params) -> Params:
        effects = {term.name for term in self.random}
        return {name: value for name, value in params.items() if name not in effects}

    def derived(self, params: Params) -> Mapping[str, Any]:
        return self.model.derived(self.for_model(self.without_effects(params)), self.view)

    def class_entries(self, params: Params, taken: set[str]) -> list[Entry]:
        """The rates of real classes, and the usual names of SDs, but for the names `taken`."""
        entries: list[Entry] = []
        for name, predictor in sorted(self.predictors.items()):
            if predictor.classes is not None:
                names = [f"{name}[{label}]" if label else name for label in predictor.class_labels]
                new = np.array([one not in taken for one in names])
                values = predictor.at(params, predictor.classes)[np.flatnonzero(new)]
                entries.append((np.array(names)[new].tolist(), predictor.constraint, values))
        aliases = {
            a: Quantity(params[own], "positive") for a, own in self.aliases.items() if "[" in a
        }
        return [*entries, *entries_of(aliases)]

    def predicted(self, params: Params, rows: Mapping[str, Any]) -> Mapping[str, Any]:
        """At one row of new covariates."""
        predictors = {
            name: predictor.replace(shown=jax.tree.map(lambda a: a[None], rows[name]), labels=("",))
            for name, predictor in self.predictors.items()
        }
        params = self.without_effects(params)
        if isinstance(self.model, RegressionModel):
            return self.model.predicted(params, self.data.replace(predictors=predictors))
        return predicted_rates(params, predictors)

    # Numerical resolution

    @property
    def precision(self) -> Precision:
        return Precision(self.model, self.nodes)

    def at(self, precision: Precision) -> "Binding":
        return self.replace(**precision._asdict())

    def finer(self, *, is_underresolved: bool) -> Precision | None:
        """What to try after a `resolution_error`, or else after a `likelihood_error`."""
        model: Any = self.resolution.finer(self.view, is_underresolved=is_underresolved)
        nodes = self.nodes
        if nodes and not is_underresolved:
            nodes = next((n for n in QUADRATURE_NODES[len(self.random)] if n > nodes), nodes)
        finer = Precision(model or self.model, nodes)
        return None if finer == self.precision else finer

    def resolution_error(self, params: Params) -> Array:
        return self.resolution.resolution_error(params, self.view)

    def likelihood_error(self, params: Params) -> Array:
        error = self.resolution.likelihood_error(params, self.view)
        if not self.nodes:
            return error
        finer = self.replace(nodes=self.nodes * 3 // 2)
        error += _CURVATURE_LOSS * jnp.abs(self.summed(params) - finer.summed(params))
        if self.term_level is None:
            return error
        # The levels were found on the design, and other outcomes might tie them together.
        return jnp.where(self.are_levels_separate(params), error, jnp.inf)

    def term_slopes(self, params: Params, change: Array) -> Array:
        """(unit,) how the terms move when every random term's effects move by `change`."""

        def terms(z: Array) -> Array:
            effects = {term.name: z * 0.7**i for i, term in enumerate(self.random)}
            return jnp.multiply(*self.unit_terms(params | effects))

        return jax.jvp(terms, (0.1 * jnp.cos(jnp.arange(len(change)) * 1.0),), (change,))[1]

    def are_levels_separate(self, params: Params) -> Array:
        """Whether each term moves with the effect of its own level alone."""
        change = 2 + jnp.sin(jnp.arange(len(self.random[0].is_level)) * 1.0)
        moved, each = self.term_slopes(params, change), self.term_slopes(params, change**0)
        gap = jnp.abs(moved - each * change[self.unit_level])
        return ~jnp.any(gap > 1e-7 * jnp.max(jnp.abs(moved)))


def _by_level(inputs: tuple[Binding, Params], z: Array) -> Array:
    """(level,) the log likelihood, given the effects, (term, level)."""
    binding, params = inputs
    terms = jnp.multiply(*binding.unit_terms(params | binding._effects(z)))
    return jax.ops.segment_sum(terms, binding.unit_level, z.shape[1])


def _like_prior(parameter: Parameter) -> tuple[Any, Any]:
    """The centre and spread on the link scale of a regression, from the rate's own prior."""
    spread, link = _FALLBACK_SPREADS[parameter.constraint], LINKS[parameter.constraint]
    try:
        mean, sd = jnp.mean(parameter.prior.mean), jnp.sqrt(jnp.mean(parameter.prior.variance))
    except (AttributeError, NotImplementedError):
        return 0.0, spread
    centre, width = jax.jvp(link.forward, (mean,), (sd,))
    is_known = jnp.isfinite(centre + width)
    return jnp.where(is_known, centre, 0.0), jnp.where(is_known, jnp.maximum(width, spread), spread)
