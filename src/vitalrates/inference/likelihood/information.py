"""The expected information, as a JAX function that is differentiable in the design."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vitalrates.core.parameters import Params
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout

SIMULATIONS = 2000
_AT_ONCE = 50
_MOST_BIAS = 6.0  # standard errors by which a mean score may miss 0

Place = Callable[[Array], Params]


def _from_counts(design: Binding, place: Place, free: Array) -> Array:
    def expected(free: Array) -> Array:
        counts = design.counts(place(free))
        assert counts is not None
        return counts.expected

    mean, slopes = expected(free), jax.jacfwd(expected)(free)
    is_possible, weight = mean > 1e-30, jnp.asarray(design.model.weights(design.view))[..., None]
    precision = jnp.where(is_possible, weight / jnp.where(is_possible, mean, 1.0), 0.0)
    return jnp.einsum("uci,uc,ucj->ij", slopes, precision, slopes)


@jax.custom_jvp
def _trusted(value: Array, is_sound: Array) -> Array:
    """`value`, with a derivative of NaN where it is not sound."""
    return value


_trusted.defjvps(lambda change, _, __, is_sound: change * jnp.where(is_sound, 1.0, jnp.nan), None)


def _by_simulation(design: Binding, place: Place, free: Array) -> Array:
    """The mean observed information. The outcomes are held, and reweighted as the design moves."""
    leaves = jax.tree.leaves(design.data)
    held, truth = lax.stop_gradient((design, place(free)))
    keys = jax.random.split(jax.random.PRNGKey(0), SIMULATIONS)
    movable = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}

    def drawn(key: Array, movable: dict[int, Array]) -> Binding:
        simulated = held.simulate(key, truth)
        places = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(held.data))}
        data = jax.tree.map(
            lambda leaf: movable.get(places.get(id(leaf), -1), leaf), simulated.data
        )
        return simulated.replace(data=data).prepared()

    def score(key: Array) -> Any:
        def total(movable: dict[int, Array]) -> Array:
            return drawn(key, movable).terms(truth)[0].sum()

        return jax.grad(total)(lax.stop_gradient(movable))

    # Reweighting needs a likelihood that sums to 1 at every value of a design variable. One that
    # leaves out a term in that variable, such as a binomial coefficient, has a score that is not 0.
    scores = lax.map(score, keys, batch_size=_AT_ONCE)
    is_sound = jax.tree.map(
        lambda s: jnp.abs(s.mean(0)) <= _MOST_BIAS * s.std(0) / SIMULATIONS**0.5 + 1e-9, scores
    )
    movable = jax.tree.map(_trusted, movable, is_sound)

    def reweighted(binding: Binding) -> tuple[Array, Array]:
        terms, weights = binding.terms(place(free))
        return jnp.exp(terms - lax.stop_gradient(terms)), weights

    # Each unit's ratios are made to average 1, which takes most of the noise out of a derivative.
    ratios = lax.map(lambda key: reweighted(drawn(key, movable))[0], keys, batch_size=_AT_ONCE)
    typical = ratios.mean(axis=0)

    def observed(key: Array) -> Array:
        binding = drawn(key, movable)
        ratio, weights = reweighted(binding)
        weights *= ratio / typical
        return -jax.hessian(lambda free: weights @ binding.terms(place(free))[0])(free)

    return lax.map(observed, keys, batch_size=_AT_ONCE).mean(axis=0)


def exact_information(design: Binding, params: Params) -> Array | None:
    """None where the model has no closed form."""
    if design.random:
        return None
    layout, total = Layout(design), design.shortcuts.expected_total
    place, free = layout.with_free_values, layout.free_part(params)
    if total(params, params, design.view) is not None:
        return -jax.hessian(lambda free: total(params, place(free), design.view))(free)
    counts = design.counts(params)
    if counts is not None and isinstance(counts.dispersion, float):
        return _from_counts(design.prepared(), place, free)
    return None


def information(design: Binding, params: Params) -> Array:
    """(free, free) on the natural scale."""
    if (exact := exact_information(design, params)) is not None:
        return exact
    layout, design = Layout(design), design.replace(derivatives=3)
    return _by_simulation(design, layout.with_free_values, layout.free_part(params))
