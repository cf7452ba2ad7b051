"""The result of sampling a posterior."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array, lax

from vitalrates.core.compilation import program
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.quantities import Names, flatten_quantities, stem_of
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.results.charts import interval_words
from vitalrates.results.contrasts import Term
from vitalrates.results.draws import reported_draws, summarise_draws
from vitalrates.results.estimates import Estimate
from vitalrates.results.figures import draw_chains, draw_rhat, render
from vitalrates.results.fit import PLOT_KINDS, Fit
from vitalrates.results.parts import Part
from vitalrates.results.style import Destination, Style
from vitalrates.results.tables import printable
from vitalrates_kernels.diagnostics import rhat

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


CHAIN_KINDS = ("trace", "density", "autocorrelation", "rhat")
_MOST_NUMBERS = 2**19  # in the data, times the draws that are evaluated at once
_MOST_REPEATED = 2**22
_PRIOR_DRAWS, _TRIES = 20_000, 16
_log = logging.getLogger(__name__)


def pointwise(binding: Binding, positions: Array, units: Any = None) -> tuple[Array, Array]:
    """The log likelihood of all units or some, (draw, unit), and the weights of all."""
    layout = Layout(binding.prepared())
    numbers = sum(map(np.size, jax.tree.leaves(binding))) * max(binding.nodes, 1)
    width = min(binding.shortcuts.batch_width, max(_MOST_NUMBERS // numbers, 1))
    chosen = ... if units is None else units

    def terms(x: Array) -> tuple[Array, Array]:
        own, params = layout.binding, layout.constrain(x)
        return (not own.random and own.assessment.animal_terms(params, own.view)) or own.terms(
            params
        )

    return lax.map(lambda x: terms(x)[0][chosen], positions, batch_size=width), terms(positions[0])[
        1
    ]


def _predicted_draws(binding: Binding, inputs: Any, positions: Array) -> tuple[Names, Array]:
    """(row, chain, draw, quantity)"""
    layout = Layout(binding.prepared())

    def one(row: Any) -> tuple[Names, Array]:
        def quantities(x: Array) -> Any:
            return flatten_quantities(layout.binding.predicted(layout.constrain(x), row))

        return lax.map(jax.vmap(quantities), positions)

    return lax.map(one, inputs)


def _prior_values(binding: Binding, priors: Any) -> tuple[Names, Array]:
    """(draw, quantity)"""
    from vitalrates.design.priors import prior_draw  # NumPyro is slow to import

    layout, keys = Layout(binding.prepared()), jax.random.split(jax.random.key(0), _PRIOR_DRAWS)
    return lax.map(lambda key: layout.report(prior_draw(layout, priors, key, _TRIES)), keys)


def _predict(binding: Binding, inputs: Any, positions: Array, level: float) -> Summary:
    def one(row: Any) -> Summary:
        names, values = _predicted_draws(binding, jax.tree.map(lambda a: a[None], row), positions)
        return summarise_draws(names, values[0], level)[0]

    return lax.map(one, inputs)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Fit):
    """A `Fit` whose estimates are posterior means and SDs, with equal-tailed intervals.

    `to_frame` adds `rhat`, `ess` (bulk), `ess_tail`, `mcse`, the HPD interval, the `median` and
    `geweke`. `kernel` is the one that ran, `priors` says in words which were used, and `params` is
    the posterior mean on the link scale.
    """

    kernel: str
    priors: dict[str, str]
    _given_priors: Any
    _columns: dict[str, np.ndarray]
    _positions: np.ndarray  # (chain, draw, coordinate)

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each reported quantity's draws, (chain, draw)."""
        names, values, _ = self._compute(reported_draws, self._positions)
        return dict(zip(names.names, np.moveaxis(values, 2, 0), strict=True))

    def _terms(self, positions: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log likelihood, (draw, unit), and its weight."""
        positions = self._positions if positions is None else positions
        terms, weights = self._compute(pointwise, positions.reshape(-1, positions.shape[-1]))
        return terms[:, weights > 0], weights[weights > 0]

    def _whole_covariance(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({name: draws.ravel() for name, draws in self.draws.items()}).cov()

    def _position_draws(self, count: int) -> np.ndarray:
        draws = self._positions.reshape(-1, self._positions.shape[-1])
        return draws[:: max(len(draws) // count, 1)]

    def _predictions(self, inputs: Any) -> Summary:
        return self._compute(_predict, inputs, self._positions, self.level)

    def _reported(self) -> tuple[Estimate, ...]:
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        draws = self.draws.items()
        return tuple(Estimate(name, x.mean(), x.std(), *np.quantile(x, tails)) for name, x in draws)

    def _draws_at(self, inputs: Any) -> dict[str, np.ndarray]:
        """Of each prediction, (row, draw)."""
        names, values = self._compute(_predicted_draws, inputs, self._positions)
        return {x: values[..., i].reshape(len(values), -1) for i, x in enumerate(names.names)}

    def _term(self, name: str, row: "pd.DataFrame | None" = None) -> Term:
        draws = (self.draws if row is None else self._draws_at(self._inputs(row)))[name].ravel()
        return Term(self, Estimate(name, draws.mean(), np.nan, np.nan, np.nan), draws=draws)

    def _caption(self, style: Style) -> str:
        return (
            "Posterior means and standard deviations (SE), with equal-tailed "
            f"{interval_words(self.level)}. ESS is the effective number of draws."
        )

    def _parts(self, style: Style) -> list[Part]:
        rows = [{"parameter": name, "prior": text} for name, text in self.priors.items()]
        return [*super()._parts(style), Part("priors", "Priors", "", rows)]

    def _rows(self) -> list[dict[str, Any]]:
        extras = self._columns.items()
        return [
            row | {key: float(column[i]) for key, column in extras}
            for i, row in enumerate(super()._rows())
        ]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"kernel": self.kernel, "priors": self.priors}

    def _table(self, estimates: Part | None = None) -> str:
        lines = [f"{'kernel':<24} {self.kernel}", "", "Priors"]
        lines += [printable(f"  {name} ~ {text}") for name, text in self.priors.items()]
        return "\n".join([super()._table(estimates), *lines])

    def _moving(self) -> dict[str, np.ndarray]:
        return {name: draws for name, draws in self.draws.items() if np.ptp(draws) > 0}

    def rhat_by_iteration(self) -> "pd.DataFrame":
        """Each quantity's R-hat from the first draws of the chains, at up to ten lengths."""
        import pandas as pd

        moving, count = self._moving(), self._positions.shape[1]
        lengths = sorted({max(count * k // 10, 4) for k in range(1, 11)})
        values = np.moveaxis(
            np.reshape(list(moving.values()), (-1, *self._positions.shape[:2])), 0, 2
        )
        with engine_mode():
            rows = [program(rhat, "brief")(values[:, :length]) for length in lengths]
        return pd.DataFrame(rows, pd.Index(lengths, name="draws"), list(moving))

    def _draws_frame(self) -> "pd.DataFrame":
        import pandas as pd

        places = [range(1, size + 1) for size in self._positions.shape[:2]]
        index = pd.MultiIndex.from_product(places, names=["chain", "draw"])
        columns = {name: draws.ravel() for name, draws in self.draws.items()}
        return pd.DataFrame(columns, index).reset_index(allow_duplicates=True)

    def plot(
        self, path: Destination = None, *, kind: str = "fit", at: Any = None, **options: Any
    ) -> "Figure":
        """As for a `Fit`. `kind` may also be "trace", "density", "autocorrelation" or "rhat"."""
        check_choice("kind of plot", kind, (*PLOT_KINDS, *CHAIN_KINDS))
        if kind in PLOT_KINDS:
            return super().plot(path, kind=kind, at=at, **options)
        style = Style.of(options)
        for name in ("xlabel", "ylabel", "xlim", "ylim", "values"):
            if getattr(style, name) is not None:
                raise VitalratesError(f"A figure of the chains takes no {name}.")
        stems = style.chosen(*[list(map(stem_of, self._moving()))] * 2)
        names = {name: style.name(name) for name in self._moving() if stem_of(name) in stems}
        if kind == "rhat":
            table = self.rhat_by_iteration()[list(names)].rename(columns=names)
            return render(partial(draw_rhat, table), path, style)
        draws = {shown: self.draws[name] for name, shown in names.items()}
        priors = {}
        if kind == "density" and self._given_priors is not None:  # a file keeps a user's as text
            drawn, values = self._compute(_prior_values, self._given_priors)
            priors = {names[x]: values[:, i] for i, x in enumerate(drawn.names) if x in names}
        return render(partial(draw_chains, draws, priors, kind), path, style)

    def to_arviz(self) -> Any:
        """The draws and each animal's log likelihood.

        Where that would take over 32 MB, a row that stands for many animals keeps their sum, and
        its weight goes in `constant_data`. ArviZ's LOO and WAIC then leave out whole rows.
        """
        try:
            import arviz
        except ImportError:
            raise VitalratesError(
                "This needs ArviZ: install vitalrates with its [arviz] extra."
            ) from None
        terms, weights = self._terms()
        # A slash would be read as a path in the tree that ArviZ 1 returns.
        groups = {"posterior": {name.replace("/", "_"): x for name, x in self.draws.items()}}
        is_small = len(terms) * weights.sum() <= max(_MOST_REPEATED, 2 * terms.size)
        if is_small and np.all(weights % 1 == 0):
            terms = np.repeat(terms, weights.astype(int), axis=1)
        else:
            terms, groups["constant_data"] = terms * weights, {"weight": weights}
            _log.warning(
                "Each log likelihood in this export is that of a whole weighted row, so ArviZ's "
                "LOO and WAIC leave out rows, not animals. vitalrates.compare leaves out animals."
            )
        groups["log_likelihood"] = {"unit": terms.reshape(*self._positions.shape[:2], -1)}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )
