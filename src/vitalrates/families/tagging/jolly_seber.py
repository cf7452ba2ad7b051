"""Jolly (1965) and Seber's (1965) estimates for an open population, as program JOLLY gives them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from vitalrates.core.capabilities import Assessment, Estimator, Estimators
from vitalrates.core.data import Data, array_module, record
from vitalrates.core.errors import ModelError
from vitalrates.core.limits import MOST_OCCASIONS
from vitalrates.core.model import Model
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Possible, Summary, summarise
from vitalrates.inference.estimators import estimate_batch
from vitalrates.inference.simulation import simulate_batch
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.parts import Part, m_array_part
from vitalrates.results.style import Steps, Style, numbered, spans
from vitalrates_kernels.counts import binomial, poisson

if TYPE_CHECKING:
    import pandas as pd


@record
class Captures(Data):
    """The sufficient statistics of a set of capture histories."""

    outcome_names: ClassVar[tuple[str, ...]] = ("caught", "released", "next_caught")
    made_by: ClassVar[str] = "vitalrates.tagging.read_captures or .captures_design"

    caught: Any  # (occasion,)
    released: Any  # (occasion,)
    next_caught: Any  # (occasion released, occasion next caught)
    alive: Any = None  # (occasion,) in a simulation, the true abundance
    joined: Any = None  # (occasion,) and how many of those were new

    def _in_step(self, changed: set[str]) -> Self:
        """Unless it is given, every animal caught is released."""
        released = self.caught if changed & {"caught", "released"} == {"caught"} else self.released
        return self.replace(released=released, alive=None, joined=None)

    def summary(self) -> dict[str, Any]:
        totals = {"captures": self.caught.sum(), "recaptures": self.next_caught.sum()}
        return {"occasions": len(self.caught), **totals}

    def to_frame(self) -> "pd.DataFrame":
        """Histories with these statistics.

        Those of a release take their next captures at random.
        """
        import pandas as pd

        caught, pairs = np.asarray(self.caught, int), np.asarray(self.next_caught, int)
        new, generator = caught - pairs.sum(axis=0), np.random.default_rng(0)
        histories = np.repeat(np.eye(len(caught), dtype=int), new, axis=0)
        for occasion, row in enumerate(pairs):
            animals = generator.permutation(np.flatnonzero(histories[:, occasion]))
            histories[animals[: row.sum()], np.repeat(np.arange(len(row)), row)] = 1
        distinct, counts = np.unique(histories, axis=0, return_counts=True)
        return pd.DataFrame({"ch": ["".join(map(str, row)) for row in distinct], "freq": counts})


def captures_design(occasions: int) -> Captures:
    """A study to simulate, in which every animal caught is released.

    Args:
        occasions: the number of samples.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> truth = {"survival": 0.8, "capture": 0.5, "initial_abundance": 99, "mean_recruits": 20}
        >>> data = vr.simulate(vr.tagging.JollySeber(), truth, vr.tagging.captures_design(5))
        >>> data.summary()["occasions"]
        5
    """
    if not 3 <= occasions <= MOST_OCCASIONS:
        raise ModelError(f"Jolly-Seber needs 3 to {MOST_OCCASIONS} occasions, not {occasions}.")
    none = np.zeros(occasions)
    return Captures(weight=np.ones(1), caught=none, released=none, next_caught=np.outer(none, none))


def _labels(first: int, last: int) -> list[str]:
    return [str(occasion) for occasion in range(first, last + 1)]


def _tallies(data: Captures) -> tuple[Array, Array, Array]:
    """By occasion: marked animals caught, releases caught again, and those missed but alive."""
    m, r = data.next_caught.sum(axis=0), data.next_caught.sum(axis=1)
    return m, r, jnp.cumsum(r - m) - r


def _m_array(data: Captures) -> dict[str, Any]:
    return {
        "released": data.released[:-1].tolist(),
        "recaptured": data.next_caught[:-1, 1:].tolist(),
    }


def _is_sparse(data: Captures) -> np.ndarray:
    """(..., occasion) but for the first and last"""
    before, after = (data.next_caught.sum(axis)[..., 1:-1] for axis in (-2, -1))
    return (before < 10) | (after < 10)


def _is_outside(name: str, estimate: Any) -> Any:
    return (estimate < 0) | (name.startswith("survival") & (estimate > 1))


def jolly(model: "JollySeber", key: Array, data: Captures, level: Array) -> Summary:
    """Seber's (1982) nearly unbiased forms, with the variances of Pollock et al. (1990)."""
    if model.fix or model.shared:
        raise ModelError("The closed-form Jolly-Seber estimates cannot fix or share a parameter.")
    n, released, (m, r, z) = data.caught, data.released, _tallies(data)
    marked = m + (released + 1) * z / (r + 1)
    size = (n + 1) * marked / (m + 1)
    # The marks at large after an occasion; as a divisor, JOLLY leaves it unadjusted.
    after = marked - m + released
    survival = jnp.roll(marked, -1) / (released + jnp.where(z > 0, released * z / r, 0.0))
    recruits = jnp.roll(size, -1) - survival * (size - n + released)

    # The relative variances that come from estimating the marks at large, and the marked share
    chance, unmarked = 1 / r - 1 / released, size - marked
    of_marked, of_after = (marked - m) * after / marked**2 * chance, (marked - m) / after * chance
    of_share = (size - n) * unmarked / m
    size_variance = size * (size - n) * after / marked * chance + of_share
    survival_variance = survival**2 * (
        jnp.roll(of_marked, -1) + of_after + jnp.maximum(1 - survival, 0.0) / jnp.roll(marked, -1)
    )
    recruits_variance = (
        recruits**2 * jnp.roll(of_marked, -1)
        + of_after * (survival * released * unmarked / marked) ** 2
        + (size - n)
        * (jnp.roll(size, -1) - recruits)
        * unmarked
        * jnp.maximum(1 - survival, 0.0)
        / (size * after)
        + jnp.roll(of_share, -1)
        + survival**2 * of_share
    )
    has_marks = r > 0
    has_size, has_survival = has_marks & (m > 0), has_marks & jnp.roll(has_marks, -1)

    def row(
        value: Array, variance: Array, exists: Array, first: int, last: int, least: Any
    ) -> Estimated:
        """Normal limits on the log scale; recruits, which may be negative, on their own."""
        se = jnp.where(
            exists & (variance > 0) & jnp.isfinite(variance), jnp.sqrt(variance), jnp.nan
        )
        reach = ndtri(0.5 + level / 2) * se
        lower, upper = value - reach, value + reach
        if least is not None:
            lower = jnp.maximum(value * jnp.exp(-reach / value), least)
            upper = value * jnp.exp(reach / value)
        flag = jnp.where(exists, Flag.ESTIMATED, Flag.NOT_IDENTIFIED)
        if least is not None:
            is_below = exists & (value < least)
            value, flag = jnp.where(is_below, least, value), jnp.where(is_below, Flag.AT_EDGE, flag)
            upper = jnp.maximum(upper, lower)
        value, se, lower, upper, flag = (
            part[first - 1 : last]
            for part in (jnp.where(exists, value, jnp.nan), se, lower, upper, flag)
        )
        return Estimated(value, se, "real", _labels(first, last), lower, upper, flag)

    count = len(n)
    rows = {
        "abundance": row(size, size_variance, has_size, 2, count - 1, n + z),
        "survival": row(survival, survival_variance, has_survival, 1, count - 2, 0.0),
        "recruits": row(
            recruits, recruits_variance, has_size & jnp.roll(has_size, -1), 2, count - 2, None
        ),
    }
    rows = {name: one for name, one in rows.items() if one.labels}
    is_whole = jnp.all(has_size[1:-1]) & has_marks[0]
    return summarise(rows, level, status=jnp.where(is_whole, Status.OK, Status.NOT_IDENTIFIED))


@dataclass(frozen=True, kw_only=True)
class JollySeber(Model, Assessment, Estimators, Reporting):
    """Animals die, leave for good and join between occasions, and all are equally catchable.

    `survival[i]` and `recruits[i]` refer to the interval after occasion i. A simulation takes the
    true `survival`, `capture`, `initial_abundance` and `mean_recruits`; the last two are the means
    of Poisson numbers, and its targets are the numbers drawn.
    """

    name: ClassVar[str] = "jolly-seber"
    default_method: ClassVar[str] = "jolly"
    tested: ClassVar[str] = "the m-array"
    _data_type: ClassVar[Any] = Captures

    def parameters(self, data: Captures) -> list[Parameter]:
        count = len(data.caught)
        return [
            Parameter("survival", "probability", labels=_labels(1, count - 1)),
            Parameter("capture", "probability", labels=_labels(1, count)),
            Parameter("initial_abundance", "positive"),
            Parameter("mean_recruits", "positive", labels=_labels(1, count - 1)),
        ]

    def ranges(self, data: Captures) -> dict[str, Possible]:
        return {"survival": Possible(0.0, 1.0), "recruits": Possible(0.0)}

    def initial(self, data: Captures) -> Params:
        raise ModelError("jolly-seber is in closed form only. Leave out --method.")

    def simulate(self, key: Array, params: Params, design: Captures) -> Captures:
        count = len(design.caught)
        key, entry_key = jax.random.split(key)
        joined = poisson(
            entry_key, jnp.append(params["initial_abundance"], params["mean_recruits"])
        )

        def occasion(alive: Array, now: tuple) -> tuple[Array, tuple[Array, Array]]:
            """`alive` counts animals by the occasion of their last capture, then the unmarked."""
            index, keys, new, capture, survival = now
            alive = alive.at[-1].add(new)
            caught = binomial(keys[0], alive, capture)
            left = (alive - caught).at[index].set(caught.sum())
            return binomial(keys[1], left, survival), (caught, alive.sum())

        each = (
            np.arange(count),
            jax.random.split(key, (count, 2)),
            joined,
            params["capture"],
            jnp.append(params["survival"], 0.0),
        )
        caught, alive = lax.scan(occasion, jnp.zeros(count + 1), each)[1]
        total = caught.sum(axis=1)
        return design.replace(
            caught=total, released=total, next_caught=caught[:, :-1].T, alive=alive, joined=joined
        )

    def derived(self, params: Params, design: Captures) -> dict[str, Quantity]:
        if design.alive is None:
            return {}
        return {
            "abundance": Quantity(design.alive, "positive"),
            "recruits": Quantity(design.joined[1:], "positive"),
        }

    def estimators(self) -> Mapping[str, Estimator]:
        return {"jolly": jolly}

    def plug_in(self, data: Captures) -> Params:
        """What the data cannot give, at the first and last occasions, is taken to be as usual."""
        m, r, z = map(np.asarray, _tallies(data))
        marked = m + (data.released + 1) * z / (r + 1)
        capture = (m + 1) / (marked + 1)
        capture[[0, -1]] = capture[1:-1].mean()
        marked[-1], size = m[-1] / capture[-1], data.caught / capture
        survival = np.minimum(marked[1:] / np.maximum(marked - m + data.released, 1)[:-1], 1.0)
        return {
            "survival": survival,
            "capture": capture,
            "initial_abundance": size[0],
            "mean_recruits": np.maximum(size[1:] - survival * size[:-1], 0.0),
        }

    def tested_counts(self, params: Params, data: Captures) -> tuple[Array, Array]:
        """Of those that will be caught again, the same share of every release is caught now."""
        m, r, z = _tallies(data)
        share, is_later = m / jnp.maximum(m + z, 1), ~np.tri(len(m), dtype=bool)
        missed = jnp.cumprod(jnp.where(is_later, 1 - share, 1.0), axis=1)
        return data.next_caught, r[:, None] * is_later * share * jnp.roll(missed, 1, axis=1)

    def correlation(self, fit: Fit, first: str, second: str) -> float:
        """Of the errors of the two, in simulated studies like this one."""
        indices, params = np.arange(4000), self.plug_in(fit.data)
        batch, truth = simulate_batch(fit._binding, params, 0, indices, width=32)
        found = estimate_batch("jolly", batch, (0, 1), indices, fit.level)
        errors = np.array(
            [found.estimate[:, found.names.names.index(x)] - truth[x] for x in (first, second)]
        )
        return float(np.corrcoef(errors[:, np.isfinite(errors).all(axis=0)])[0, 1])

    def statistics(self, fit: Fit) -> dict[str, Any]:
        data = fit.data
        return {
            "animals": int(data.caught.sum() - data.next_caught.sum()),
            "occasions": len(data.caught),
            "m_array": _m_array(data),
        }

    def cautions(self, data: Captures, estimates: Mapping[str, Any]) -> dict[str, Any]:
        outside = [_is_outside(name, values) for name, values in estimates.items()]
        return {
            "some occasion has fewer than 10 recaptures": _is_sparse(data).any(axis=-1),
            "an estimate is outside its range": array_module(outside).array(outside).any(axis=0),
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        if len(sparse := np.flatnonzero(_is_sparse(fit.data)) + 2):
            yield (
                "Fewer than 10 animals were recaptured at, or from, occasions "
                f"{', '.join(map(str, sparse))}. Estimates near them are biased."
            )
        if names := [row.name for row in fit.estimates if _is_outside(row.name, row.estimate)]:
            yield f"Outside the possible range, as the closed form allows: {', '.join(names)}."

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps:
        names = style.occasions(count := len(fit.data.caught), fit.data.reading)
        if stem == "abundance":
            return numbered("Occasion", names, count)
        return numbered("Interval", spans(names), count)

    def tables(self, fit: Fit, style: Style) -> list[Part]:
        names = style.occasions(len(fit.data.caught), fit.data.reading)
        return [m_array_part(_m_array(fit.data), names)]
