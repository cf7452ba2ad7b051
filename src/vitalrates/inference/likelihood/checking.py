"""`vitalrates.check_fit`: does the model reproduce the data?"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Estimators, capability, has_likelihood
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Status
from vitalrates.design.bind import for_sampling
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference import fitting
from vitalrates.inference.arguments import check_whole, methods_of
from vitalrates.inference.batching import Batch, group_width, run
from vitalrates.inference.likelihood import bootstrap
from vitalrates.inference.likelihood.bootstrap import WITHOUT_COUNTS, Fitted
from vitalrates.inference.placement import as_job
from vitalrates.inference.streams import keys_for
from vitalrates.results.charts import Axis, Chart, Panel, Series
from vitalrates.results.drawing import draw
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, Tabled
from vitalrates.results.posterior import Posterior
from vitalrates.results.style import Destination, Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FitCheck(Tabled):
    """A discrepancy for the data and for data simulated from the fit, each (replicate,).

    A small `p_value` means lack of fit. `ratio` is that of their means, and for a deviance `c_hat`
    is that ratio, or 1 if it is less. `method` is that of the fit that was simulated from.
    """

    statistic: str
    observed: np.ndarray
    replicated: np.ndarray
    failed: int
    method: str = "mle"

    @property
    def p_value(self) -> float:
        return bootstrap.p_value(self.observed, self.replicated)

    @property
    def ratio(self) -> float:
        return bootstrap.mean_ratio(self.observed, self.replicated)

    @property
    def c_hat(self) -> float:
        return (
            float(np.maximum(self.ratio, 1)) if self.statistic.startswith("deviance") else math.nan
        )

    @property
    def warnings(self) -> list[str]:
        texts = {
            "The model can fit any such data exactly, so its fit cannot be tested.": math.isnan(
                self.ratio
            ),
            "Without expected counts the check uses the likelihood, which misses most kinds of "
            "misfit.": self.statistic == WITHOUT_COUNTS,
            f"{self.failed} simulated data sets failed, which may bias the check.": self.failed
            > 0.05 * len(self.replicated),
        }
        return [text for text, is_due in texts.items() if is_due]

    def to_dict(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in ("statistic", "p_value", "ratio", "c_hat")}
        return numbers | {
            "replicates": len(self.replicated),
            "failed": self.failed,
            "method": self.method,
        }

    def _parts(self, style: Style) -> list[Part]:
        caption = (
            f"The {self.statistic}, against that of data sets simulated from the {self.method} "
            "fit. A small p means lack of fit. The ratio is the observed over the simulated."
        )
        row = {
            k: v for k, v in self.to_dict().items() if k not in ("statistic", "method") and v == v
        }
        return [Part("check", "Test of fit", caption, [row])]

    def _chart(self) -> Chart:
        def histogram(values: np.ndarray, name: str) -> Series:
            if not np.ptp(values):
                return Series("line", values[[0, 0]], [0, series[0].y.max()], name=name)
            density, edges = np.histogram(
                values, int(min(40, 2 * len(values) ** 0.4)), density=True
            )
            return Series("steps", np.append(edges[0], edges), np.r_[0, density, 0], name=name)

        series = [
            histogram(self.replicated + np.linspace(0, 1e-9, len(self.replicated)), "Simulated")
        ]
        series.append(histogram(self.observed, "Observed"))
        x = Axis("statistic", self.statistic.partition(" of ")[0].replace("deviance", "Deviance"))
        panel = Panel(series, x, Axis.of("density", limits=(0, None)), f"p = {self.p_value:.2g}")
        return Chart([panel], f"The {self.statistic}, in the data and in simulations from the fit.")

    def plot(self, path: Destination = None, **options: Any) -> "Figure":
        return draw(self._chart(), path, Style.of(options))

    def __repr__(self) -> str:
        c_hat = f", c-hat = {self.c_hat:.3g}" * (not math.isnan(self.c_hat))
        return (
            f"Check of fit by {self.statistic}: p = {self.p_value:.3g}, observed / simulated = "
            f"{self.ratio:.3g}{c_hat} ({len(self.replicated)} simulated data sets; {self.failed} "
            "failed)"
        )


def _discrepancies(observed: Binding, key: Array, x: Array, design: Binding) -> Array:
    params = Layout(observed).constrain(x)

    def discrepancy(binding: Binding) -> Array:
        binding, weights = binding.prepared(), 1.0
        if (counts := binding.counts(params)) is not None:
            weights = jnp.reshape(binding.model.weights(binding.view), (-1, 1))  # type: ignore[assignment]
        if (table := counts or bootstrap.tested_counts(binding, params)) is None:
            return -2 * binding.log_likelihood(params)
        # Freeman and Tukey's statistic is steady where cells are sparse.
        return 4 * jnp.sum(weights * (jnp.sqrt(table[0]) - jnp.sqrt(table[1].clip(0))) ** 2)

    return jnp.stack([discrepancy(observed), discrepancy(design.simulate(key, params))])


def _replicated(fit: Fit, replicates: int, seed: int) -> tuple[str, Any, np.ndarray]:
    """The statistic, and its observed and replicated values."""
    params = fit.params or capability(fit.model, Estimators).plug_in(fit.data) or {}
    if not (params or has_likelihood(fit.model)):
        bootstrap.require_simulator(fit.model)
        raise ModelError(f"A fit of {fit.model.name} is not enough to simulate from, or to check.")
    position = np.zeros(0) if fit._position is None else fit._position
    fitted = Fitted.at(fit._binding, fit.data, params, position, Status[fit.status.upper()])
    design = bootstrap.design_of(fitted)
    if not isinstance(fit, Posterior):
        name = bootstrap.statistic_name(fit._binding, params)
        return name, *bootstrap.bootstrap(fitted, design, replicates, seed)
    draws, indices = fit._positions.reshape(-1, fit._positions.shape[-1]), np.arange(replicates)
    each = keys_for(seed, 0, indices), draws[indices * len(draws) // replicates]
    batch, shared = Batch.repeat(fit._binding, replicates), (for_sampling(design),)
    observed, replicated = run(_discrepancies, batch, each, shared, width=group_width(design)).T
    name = bootstrap.statistic_name(fit._binding, params, "Freeman-Tukey discrepancy")
    return name, observed, replicated


def check_fit(fit: Fit, *, replicates: int = 1000, seed: int = 0) -> FitCheck:
    """A parametric bootstrap of the deviance or, for a `Posterior`, a posterior predictive check.

    The bootstrap refits every simulated data set, so it needs no large counts, as the chi-square
    test does. A posterior predictive p-value is conservative.

    Args:
        fit: of any model with a simulator. For a closed form, the model is fitted again by its
            likelihood.
        replicates: how many data sets to simulate.
        seed: for the simulation.

    Returns:
        The check, with `p_value`, `ratio`, `c_hat`, `to_dict` and `plot`.

    Examples:
        >>> model, design = vr.tagging.TagReturn(), vr.tagging.returns_design([500] * 3)
        >>> data = vr.simulate(model, {"survival": 0.6, "recovery": 0.2}, design)
        >>> vr.check_fit(vr.fit(model, data), replicates=99).p_value > 0.01
        True
    """
    check_whole("The number of replicates", replicates, 1, 100_000)
    check_whole("The seed", seed, 0)
    bootstrap.require_simulator(model := fit.model)
    if fit.succeeded and not fit.params and has_likelihood(model):
        is_sampled = methods_of(model)[model.default_method] == "sampler"
        fit = fitting.fit(model, fit.data, method="bayes" if is_sampled else "mle", seed=seed)
    if not fit.succeeded:
        raise ModelError("A check of fit needs a successful fit by maximum likelihood or MCMC.")
    statistic, observed, replicated = as_job(lambda: _replicated(fit, replicates, seed), replicates)
    if not (is_kept := np.isfinite(replicated)).any():
        raise ModelError("Every simulated data set failed, so the fit cannot be checked.")
    observed = np.broadcast_to(observed, replicated.shape)[is_kept]
    return FitCheck(statistic, observed, replicated[is_kept], int(np.sum(~is_kept)), fit.method)
