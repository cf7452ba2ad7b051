"""`vitalrates.check_fit`: does the model reproduce the data?"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.status import Status
from vitalrates.design.bind import bind, for_sampling, for_simulation
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.arguments import check_whole
from vitalrates.inference.batching import Batch, group_width, run
from vitalrates.inference.likelihood.maximise import maximise
from vitalrates.inference.placement import as_job
from vitalrates.inference.simulation import simulate_batch
from vitalrates.inference.streams import keys_for
from vitalrates.results.figures import Destination, render
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FitCheck:
    """A discrepancy for the data and for data simulated from the fit, each (replicate,).

    A small `p_value` means lack of fit. `ratio`, of their means, estimates c-hat for a deviance.
    """

    statistic: str
    observed: np.ndarray
    replicated: np.ndarray
    failed: int

    @property
    def p_value(self) -> float:
        return float((1 + np.sum(self.replicated >= self.observed)) / (1 + len(self.replicated)))

    @property
    def ratio(self) -> float:
        return float(self.observed.mean() / self.replicated.mean())

    def to_dict(self) -> dict[str, Any]:
        counts = {"replicates": len(self.replicated), "failed": self.failed}
        return {"statistic": self.statistic, "p_value": self.p_value, "ratio": self.ratio, **counts}

    def plot(self, path: Destination = None) -> "Figure":
        def draw(figure: "Figure") -> None:
            axes = figure.subplots()
            axes.hist(self.replicated, 40, density=True, alpha=0.6, label="simulated")
            if np.ptp(self.observed):
                axes.hist(self.observed, 40, density=True, alpha=0.6, label="observed")
            else:
                axes.axvline(self.observed[0], color="C1", label="observed")
            axes.set(xlabel=self.statistic, title=f"p = {self.p_value:.3g}")
            axes.legend()

        return render(draw, path)

    def __repr__(self) -> str:
        return (
            f"Check of fit by {self.statistic}: p = {self.p_value:.3g}, observed / simulated = "
            f"{self.ratio:.3g} ({len(self.replicated)} simulated data sets; {self.failed} failed)"
        )


def _discrepancies(observed: Binding, key: Array, x: Array, design: Binding) -> Array:
    params = Layout(observed).constrain(x)

    def discrepancy(binding: Binding) -> Array:
        binding = binding.prepared()
        if (counts := binding.counts(params)) is None:
            return -2 * binding.log_likelihood(params)
        # Freeman and Tukey's statistic is steady where cells are sparse.
        terms = jnp.sum((jnp.sqrt(counts.observed) - jnp.sqrt(counts.expected)) ** 2, axis=1)
        return 4 * jnp.sum(binding.model.weights(binding.view) * terms)

    return jnp.stack([discrepancy(observed), discrepancy(design.simulate(key, params))])


def _replicated(fit: Fit, replicates: int, seed: int) -> tuple[str, np.ndarray, np.ndarray]:
    """The statistic, and its observed and replicated values."""
    model, indices = fit.model, np.arange(replicates)
    design = for_simulation(bind(model, fit.data)).at(fit._binding.precision)
    width = group_width(design)
    if isinstance(fit, Posterior):
        draws = fit._positions.reshape(-1, fit._positions.shape[-1])
        each = keys_for(seed, 0, indices), draws[indices * len(draws) // replicates]
        batch = Batch.repeat(fit._binding, replicates)
        shared = (for_sampling(design),)
        observed, replicated = run(_discrepancies, batch, each, shared, width=width).T
        has_counts = jax.eval_shape(Binding.counts, fit._binding, fit.params) is not None
        statistic = "Freeman-Tukey discrepancy" if has_counts else "-2 log likelihood"
    elif "deviance" in fit.statistics:
        batch, _ = simulate_batch(design, fit.params, seed, indices, width=width)
        solution = maximise(batch, is_study=True)
        replicated = np.where(
            solution.summary.status < Status.NOT_CONVERGED, solution.misfit[:, 0], np.nan
        )
        statistic, observed = "deviance", np.full(replicates, fit.statistics["deviance"])
    else:
        raise ModelError(
            f"{model.name} has no expected counts, so it has no deviance to bootstrap."
        )
    return statistic, observed, replicated


def check_fit(fit: Fit, *, replicates: int = 1000, seed: int = 0) -> FitCheck:
    """A parametric bootstrap of the deviance or, for a `Posterior`, a posterior predictive check.

    The bootstrap refits every simulated data set, so it needs no large counts, as the chi-square
    test does. A posterior predictive p-value is conservative.

    Args:
        fit: by maximum likelihood, of a model with expected counts; or any posterior.
        replicates: how many data sets to simulate.
        seed: for the simulation.

    Returns:
        The check, with `p_value`, `ratio`, `to_dict` and `plot`.

    Examples:
        >>> model, design = vr.tagging.TagReturn(), vr.tagging.returns_design([500] * 3)
        >>> data = vr.simulate(model, {"survival": 0.6, "recovery": 0.2}, design)
        >>> vr.check_fit(vr.fit(model, data), replicates=99).p_value > 0.01
        True
    """
    check_whole("The number of replicates", replicates, 1, 100_000)
    check_whole("The seed", seed, 0)
    if not (fit.succeeded and fit.params):
        raise ModelError("A check of fit needs a successful fit by maximum likelihood or MCMC.")
    statistic, observed, replicated = as_job(lambda: _replicated(fit, replicates, seed), replicates)
    is_kept = np.isfinite(replicated)
    if not is_kept.any():
        raise ModelError("Every simulated data set failed, so the fit cannot be checked.")
    return FitCheck(statistic, observed[is_kept], replicated[is_kept], int(np.sum(~is_kept)))
