"""Priors: parse them without evaluating them, match them to parameters, describe and draw them."""

import ast
import inspect
import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from vitalrates.core.capabilities import Moves, capability
from vitalrates.core.data import own_copy
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.parameters import LINKS, Params
from vitalrates.design.coefficient_prior import CoefficientPrior
from vitalrates.design.layout import Layout, Slot, check_single_rate

DISTRIBUTIONS = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Logistic": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}


class Truncated(dist.Distribution):
    """Any scalar distribution between two limits. Its density is not renormalised."""

    pytree_data_fields = ("base_dist", "low", "high")

    def __init__(self, base_dist: Any, low: Any, high: Any) -> None:
        self.base_dist, self.low, self.high = base_dist, low, high
        super().__init__(base_dist.batch_shape, validate_args=False)

    def log_prob(self, value: Any) -> Any:
        return self.base_dist.log_prob(value)


class OnRate(dist.Distribution):
    """The distribution of an intercept whose rate has the distribution `base_dist`."""

    pytree_data_fields = ("base_dist",)
    pytree_aux_fields = ("constraint",)

    def __init__(self, base_dist: Any, constraint: str) -> None:
        self.base_dist, self.constraint = base_dist, constraint
        super().__init__(base_dist.batch_shape, validate_args=False)

    def log_prob(self, value: Any) -> Any:
        link = LINKS[self.constraint]
        return self.base_dist.log_prob(link.inverse(value)) + link.log_slope(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        base = self.base_dist.base_dist if isinstance(self.base_dist, Truncated) else self.base_dist
        return LINKS[self.constraint].forward(base.sample(key, sample_shape))


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
    if (
        isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and math.isfinite(node.value)
    ):
        return float(node.value)
    raise ValueError("its arguments must be plain numbers")


def parse_prior(text: str) -> Any:
    """Read `Gamma(2, 0.5)` or, truncated, `Gamma(2, 0.5, low=1, high=20)`."""
    try:
        call = ast.parse(text.strip()[:200], mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or len(text) > 200:
            raise SyntaxError
        name = call.func.id.removeprefix("Truncated")
        check_choice("distribution", name, DISTRIBUTIONS)
        named = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
        cuts = {
            end: named.pop(end)
            for end in ("low", "high")
            if end in named and end not in DISTRIBUTIONS[name]
        }
        values = dict(zip(DISTRIBUTIONS[name], map(_number, call.args), strict=False))
        if len(call.args) + len(named) != len(DISTRIBUTIONS[name]) or set(values | named) != set(
            DISTRIBUTIONS[name]
        ):
            raise ValueError(
                f"{name} takes {', '.join(DISTRIBUTIONS[name])}, and low= and high= to truncate it"
            )
        values |= named
        is_signed = {"loc"} | ({"low", "high"} if name == "Uniform" else set())
        if any(value <= 0 for key, value in values.items() if key not in is_signed):
            raise ValueError(
                f"{' and '.join(k for k in values if k not in is_signed)} must be positive"
            )
        ends = values | cuts
        low, high = ends.get("low", -math.inf), ends.get("high", math.inf)
        if low >= high:
            raise ValueError("low must be below high")
    except ModelError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        reason = error if isinstance(error, ValueError) else "write it as in Gamma(2, 0.5)"
        raise ModelError(f"Cannot read the prior {text[:200]!r}: {reason}.") from None
    prior = getattr(dist, name)(**values)
    return Truncated(prior, low, high) if cuts else prior


def given_priors(model: Any, priors: Any) -> dict[str, Any]:
    """A user's priors, or the model's set of that name, as a pytree that can be traced."""
    if isinstance(priors, str):
        check_choice("set of priors", priors, capability(model, Moves).prior_sets())
        priors = capability(model, Moves).prior_sets()[priors]
    if not isinstance(priors, Mapping | None):
        raise ModelError("Give priors as a dict from names to NumPyro distributions.")
    given = {}
    for name, prior in (priors or {}).items():
        if isinstance(prior, str):
            given[name] = parse_prior(prior)
        elif isinstance(prior, dist.Distribution) and not getattr(
            prior.support, "is_discrete", False
        ):
            given[name] = own_copy(prior)
        elif inspect.isfunction(prior) or isinstance(prior, jax.tree_util.Partial):
            given[name] = jax.tree_util.Partial(prior)
        else:
            raise ModelError(f"The prior for {name} must be a continuous NumPyro distribution.")
    return given


@cache
def _fallback(constraint: str, is_x64: bool) -> Any:
    """Kept, as NumPyro takes longer to make one than a small posterior takes to find its mode."""
    with jax.ensure_compile_time_eval():
        if constraint == "real":
            return dist.Normal(0.0, 10.0)
        return dist.LogNormal(0.0, 3.0) if constraint == "positive" else dist.Beta(1.0, 1.0)


def slot_priors(
    slot: Slot, given: Mapping[str, Any], params: Params
) -> Iterator[tuple[Any, np.ndarray]]:
    """Each distribution that the slot uses, with the coordinates that it is for."""
    parameter = slot.parameter
    names = np.array(parameter.names)
    keys = [
        next((n for n in names[slot.source == k] if n in given), parameter.name)
        for k in range(slot.size)
    ]
    for key in dict.fromkeys(keys):
        prior = given.get(key, parameter.prior)
        if prior is None:
            prior = _fallback(parameter.constraint, jax.enable_x64.value)
        elif not isinstance(prior, dist.Distribution):
            prior = prior(params)
        if parameter._rate and key == parameter.name and key in given:
            check_single_rate(parameter, "put a prior on")
            prior = OnRate(prior, parameter._rate)
        if prior.event_shape or prior.batch_shape not in ((), (1,), parameter.shape):
            raise ModelError(
                f"The prior for {key} must be for one number, or a batch of {len(names)}."
            )
        yield prior, np.flatnonzero(np.array(keys) == key)


def each_prior(
    layout: Layout, given: Mapping[str, Any], params: Params
) -> Iterator[tuple[Slot, Any, np.ndarray]]:
    for slot in layout.slots.values():
        for prior, coordinates in slot_priors(slot, given, params):
            yield slot, prior, coordinates


def support(prior: Any) -> tuple[Any, Any]:
    if isinstance(prior, OnRate):
        link, ends = LINKS[prior.constraint], support(prior.base_dist)
        low, high = (link.forward(jnp.clip(end, link.low, link.high)) for end in ends)
        return low, high
    if isinstance(prior, Truncated):
        low, high = support(prior.base_dist)
        return jnp.maximum(low, prior.low), jnp.minimum(high, prior.high)
    return getattr(prior.support, "lower_bound", -np.inf), getattr(
        prior.support, "upper_bound", np.inf
    )


def _describe(prior: Any, element: int) -> str:
    def number(value: Any) -> str:
        return f"{np.ravel(value)[element if np.size(value) > 1 else 0] + 0.0:.4g}"

    name = type(prior).__name__
    if isinstance(prior, CoefficientPrior):
        marginal = f"Normal({number(prior.loc)}, {number(prior.scale)})"
        return marginal + ", in a g-prior" * (len(prior.whitening) > 1)
    if "Truncated" in name and hasattr(prior, "base_dist"):
        return (
            f"{_describe(prior.base_dist, element)} on [{', '.join(map(number, support(prior)))}]"
        )
    arguments = DISTRIBUTIONS.get(name) or [a for a in prior.arg_constraints if hasattr(prior, a)]
    return f"{name}({', '.join(number(getattr(prior, a)) for a in arguments)})"


def describe_priors(layout: Layout, given: Mapping[str, Any], params: Params) -> dict[str, str]:
    """On the host: check the priors against the model, and put each into words."""
    slots = [slot for slot in layout.slots.values() if slot.size]
    given = layout.binding.by_own_names(given)
    free = [
        n for s in slots for n in (s.parameter.name, *np.array(s.parameter.names)[s.source >= 0])
    ]
    for name in given:
        check_choice("free parameter to give a prior called", name, dict.fromkeys(free))
    texts: dict[str, str] = {}
    for slot in slots:
        parameter, (low, high), own = slot.parameter, slot.parameter.range, {}
        source = given.get(parameter.name, parameter.prior)
        # A prior that depends on other parameters describes itself in its docstring.
        words = (
            None
            if isinstance(source, dist.Distribution | None)
            else getattr(source, "func", source).__doc__
        )
        for prior, coordinates in slot_priors(slot, given, params):
            if isinstance(prior, OnRate):
                link, prior = LINKS[prior.constraint], prior.base_dist
                low, high = link.low, link.high
            start, end = support(prior)
            if np.any((np.asarray(start) >= high) | (np.asarray(end) <= low)):
                raise ModelError(
                    f"The prior for {parameter.name} gives no weight to its range, {low:g} to "
                    f"{high:g}."
                )
            cut = f", within [{low:g}, {high:g}]" * bool(
                np.any(np.asarray(start) < low) or np.any(np.asarray(end) > high)
            )
            for element in slot.first[coordinates]:
                name = parameter.names[element]
                is_own = name in given and name != parameter.name
                own[name] = (words if words and not is_own else _describe(prior, element)) + cut
        texts |= {parameter.name: next(iter(own.values()))} if len(set(own.values())) == 1 else own
    return texts


def prior_draw(layout: Layout, priors: Mapping[str, Any], key: Array, tries: int) -> Params:
    """Limits and truncation are met by rejection. It is NaN if so many `tries` all miss."""
    given, params = layout.binding.by_own_names(priors), layout.constrain(jnp.zeros(layout.size))
    for _ in range(2):  # again with the same keys, for priors that depend on other parameters
        for number, (slot, prior, coordinates) in enumerate(
            list(each_prior(layout, given, params))
        ):
            name, shape = slot.parameter.name, slot.parameter.shape
            if isinstance(prior, CoefficientPrior):
                normal = jax.random.normal(jax.random.fold_in(key, number + 1), coordinates.shape)
                params[name] = prior.conditional_draw(normal, params[name], slot.first[coordinates])
                continue
            base = prior.base_dist if isinstance(prior, Truncated) else prior
            draws = base.expand(slot.source.shape).sample(
                jax.random.fold_in(key, number + 1), (tries,)
            )
            is_inside = jnp.ones(draws.shape, bool)
            for low, high in (support(prior), slot.parameter.range):
                is_inside &= (low < draws) & (draws < high)
            first = draws[jnp.argmax(is_inside, axis=0), np.arange(len(slot.source))]
            drawn = jnp.where(is_inside.any(axis=0), first, jnp.nan)[slot.first[slot.source]]
            params[name] = jnp.where(
                np.isin(slot.source, coordinates), drawn, params[name].ravel()
            ).reshape(shape)
    return params
