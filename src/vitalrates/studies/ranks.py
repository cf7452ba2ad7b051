"""Simulation-based calibration of a sampler (Talts and others 2018)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from vitalrates.core.capabilities import for_priors
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.status import Flag, Status
from vitalrates.design.bind import bind, for_sampling, for_simulation
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.design.priors import given_priors, prior_draw
from vitalrates.inference.arguments import check_model, check_whole, methods_of
from vitalrates.inference.batching import Batch, run, take
from vitalrates.inference.mcmc.runs import Settings, sample_batch
from vitalrates.inference.mcmc.sampling import check_priors
from vitalrates.inference.placement import choose, placed
from vitalrates.inference.streams import keys_for
from vitalrates.results.draws import reported_draws
from vitalrates.results.figures import panels, render
from vitalrates.results.style import Destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _BINS, _CANDIDATES = 99, 20, 2000


@dataclass(frozen=True, eq=False)
class SamplerRanks:
    """The truth's rank among 99 posterior draws, (replicate, quantity); it should be uniform."""

    ranks: pd.DataFrame
    failed: int

    def _counts(self, name: str) -> np.ndarray:
        return np.bincount(self.ranks[name] * _BINS // (_DRAWS + 1), minlength=_BINS)

    @property
    def p_values(self) -> dict[str, float]:
        """Of a chi-square test of uniformity for each quantity."""
        return {name: float(stats.chisquare(self._counts(name)).pvalue) for name in self.ranks}

    def plot(self, path: Destination = None) -> "Figure":
        """Histograms, with the band in which 99% of the bars should end."""

        def draw(figure: "Figure") -> None:
            names = list(self.ranks)[:24]
            for axes, name in zip(panels(figure, len(names), sharey=True), names, strict=True):
                axes.axhspan(*stats.binom.interval(0.99, len(self.ranks), 1 / _BINS), color="0.9")
                axes.stairs(self._counts(name), np.linspace(0, _DRAWS + 1, _BINS + 1))
                axes.set_title(name)
            figure.supxlabel("rank of the truth")

        return render(draw, path)


def _from_prior(design: Binding, key: Array, priors: dict[str, Any]) -> tuple[Any, Array]:
    """A data set, and its true quantities."""
    layout = Layout(design.prepared())
    params = prior_draw(layout, priors, key, _CANDIDATES)
    return design.simulate(jax.random.fold_in(key, 0), params), layout.report(params)[1]


def sampler_ranks(
    model: Model,
    design: Any,
    *,
    kernel: str = "bayes",
    priors: Any = None,
    replicates: int = 1000,
    seed: int = 0,
) -> SamplerRanks:
    """Draw truths from the priors, simulate, sample each posterior, and rank the truth in it.

    Args:
        model: one that can simulate.
        design: a data set whose outcomes are redrawn.
        kernel: the sampler to check.
        priors: as in `sample`.
        replicates: how many truths to draw.
        seed: for the truths, the data and the chains.

    Returns:
        The `ranks`, which should be uniform, with their `p_values` and a `plot`.

    Examples:
        >>> model = vr.catch_curves.CatchCurve()
        >>> design = vr.catch_curves.design(50, ages=5, pooled=True)
        >>> vr.sampler_ranks(model, design, replicates=40).p_values["survival"] > 0.001
        True
    """
    check_model(model)
    check_choice(
        "kernel", kernel, (name for name, kind in methods_of(model).items() if kind == "sampler")
    )
    check_whole("The number of replicates", replicates, 1, 100_000)
    check_whole("The seed", seed, 0)
    frames = []
    with engine_mode(), placed(choose(most=min(replicates, 128))):
        given = given_priors(model, priors)
        design = for_sampling(for_simulation(bind(for_priors(model, tuple(given)), design)))
        check_priors(design, given)
        for indices in np.array_split(np.arange(replicates), -(-replicates // 128)):
            each = (keys_for(seed, 0, indices),)
            datasets, truth = run(_from_prior, Batch.repeat(design, len(indices)), each, (given,))
            batch = Batch.of([take(datasets, i) for i in range(len(indices))])
            sample = sample_batch(
                batch, keys_for(seed, 1, indices), Settings(kernel=kernel, priors=given)
            )
            positions = sample.run.positions.reshape(
                len(indices), 1, -1, sample.run.positions.shape[-1]
            )
            spaced = positions[:, :, np.linspace(0, positions.shape[2] - 1, _DRAWS).astype(int)]
            names, values, _ = run(reported_draws, batch, (spaced,))
            frame = pd.DataFrame(
                np.sum(values[:, 0] < truth[:, None], axis=1), columns=list(names.names)
            )
            is_kept = (sample.summary.status == Status.OK) & np.isfinite(truth).all(axis=1)
            frames.append(frame.loc[is_kept, np.any(sample.summary.flag != Flag.FIXED, axis=0)])
    ranks = pd.concat(frames, ignore_index=True)
    if ranks.empty:
        raise ModelError(
            "No posterior could be sampled. Are the priors far too wide for the model?"
        )
    return SamplerRanks(ranks, replicates - len(ranks))
