"""Fit a model, by one method with its options, to a study's replicates."""

import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.capabilities import for_priors, for_wald_intervals
from vitalrates.core.data import Data
from vitalrates.core.errors import ModelError, VitalratesError
from vitalrates.core.model import Model
from vitalrates.core.summary import Summary
from vitalrates.core.timing import stopwatch
from vitalrates.design.bind import bind, bind_with_data, traceable
from vitalrates.design.binding import Binding
from vitalrates.design.design_data import as_frame
from vitalrates.inference.arguments import check_level, check_whole
from vitalrates.inference.batching import Batch, group_width, least_for, put, take, width_for
from vitalrates.inference.datasets import alike, by_shape
from vitalrates.inference.estimators import estimate_batch
from vitalrates.inference.fitting import check_fit_options, starts_for
from vitalrates.inference.likelihood.assessment import parameter_count
from vitalrates.inference.likelihood.intervals import with_intervals
from vitalrates.inference.likelihood.maximise import maximise
from vitalrates.inference.likelihood.solver import Solution
from vitalrates.inference.likelihood.starts import Starts, highest
from vitalrates.inference.padding import in_bucket, is_resampled, with_rows
from vitalrates.inference.placement import current
from vitalrates.inference.streams import keys_for
from vitalrates.studies.cautions import (
    is_close_call,
    is_inaccurate,
    likelihood_cautions,
    model_cautions,
)
from vitalrates.studies.methods import CHAIN_OPTIONS, ModelMethod
from vitalrates.studies.outcome import (
    INACCURATE,
    LACK_OF_FIT,
    Cost,
    Outcome,
    merged,
    messages_where,
    no_messages,
)
from vitalrates.studies.sources import Drawn, ModelSource, Source
from vitalrates.studies.user_code import message_of

_LOST = "a profile limit could not be found"
_DISTRUSTED = "Wald limits would have misled, and were replaced"
_PEAKS = "the likelihood has more than one peak"


class Fitted(NamedTuple):
    summary: Summary
    message: Any = None
    # For maximum likelihood, (replicate,)
    parameters: Any = None
    sample_size: Any = None
    floor: Any = None  # (replicate, quantity) of each count
    width: Any = None  # of the widest group


class ModelFits:
    is_on_host = False

    def __init__(
        self,
        method: ModelMethod,
        source: Source,
        label: str,
        seed: int,
        level: float,
        priors: Any,
        *,
        needs_limits: bool = True,
    ) -> None:
        self._needs_limits = needs_limits
        self.options, self.source = method.checked().options, source
        self.name, self.kind = method.name, method.kind
        self.priors: dict[str, Any] = {}
        self._starts = Starts()
        self.level, own_seed = self.options.get("level", level), self.options.get("seed", 0)
        check_level(self.level)
        check_whole("The seed", own_seed, 0)
        self.stream = seed, zlib.crc32(label.encode(), own_seed)
        model = method.model.replace(**method.own_options) if method.own_options else method.model
        model = for_wald_intervals(model) if self.options.get("intervals") == "wald" else model
        if self.kind == "sampler":
            model = self._prepare_chains(model, self.options.get("priors", priors))
        else:
            check_fit_options(model, self.name, *self._fit_options)
        if self.options.get("c_hat") == "bootstrap":
            raise ModelError(
                "A study cannot bootstrap c-hat in every replicate. Use deviance, pearson or a "
                "number."
            )
        if self.kind == "likelihood":
            count, given = self.options.get("starts", 1), self.options.get("start")
            self._starts = starts_for(model, self.name, count, given, own_seed)
        self._bind(model)
        if self.kind == "sampler":
            from vitalrates.inference.mcmc.sampling import check_priors

            check_priors(self.binding, self.priors)

    @property
    def _fit_options(self) -> tuple[Any, Any, Any]:
        get = self.options.get
        return get("intervals") or "wald", get("c_hat"), get("optimiser", "auto")

    def _prepare_chains(self, model: Model, priors: Any) -> Model:
        from vitalrates.inference.mcmc.sampling import settings_for

        lengths = {name: self.options.get(name) for name in CHAIN_OPTIONS}
        lengths["chains"] = self.options.get("chains", 4)
        settings = settings_for(model, kernel=self.name, priors=priors, level=self.level, **lengths)  # type: ignore[arg-type]
        self._settings, self.priors = replace(settings, is_study=True), dict(settings.priors)
        return for_priors(model, tuple(self.priors))

    def _bind(self, model: Model) -> None:
        source = self.source
        if isinstance(source, ModelSource) and model is source.unbound:
            self.binding, self.example = source.given, source.example
        else:
            self.binding, self.example = bind_with_data(model, source.example)
        # The truth picks only the first resolution; every fit still checks its own accuracy.
        if isinstance(source, ModelSource) and self.binding.model == source.given.model:
            self.binding = source.binding
        is_padded = source.is_padded and not is_resampled(model, self.kind)
        self._bucket = in_bucket(self.binding) if is_padded else None
        data = self.binding.data
        if isinstance(data, Data) and len(data.weight) != len(source.example.weight):
            raise ModelError(
                "The fitted model leaves out some rows of the design. Give both models the same "
                "covariates, or a design without missing values."
            )

    @property
    def model(self) -> Model:
        return self.binding.model

    @cached_property
    def width(self) -> int:
        return group_width(self._bucket or self.binding)

    @property
    def _is_slow(self) -> bool:
        return self.kind == "sampler" or self.options.get("intervals") == "profile"

    @property
    def is_plain(self) -> bool:
        """Whether one program gives an ordinary replicate its whole result."""
        if self.kind == "likelihood":
            is_usual = self._fit_options in (("wald", None, "auto"), ("wald", None, "newton"))
            return is_usual and self._starts.number == 1 and not self._starts.given
        return self.kind == "estimator" and not self.binding.random

    @property
    def least_piece(self) -> int:
        """The fewest replicates that are worth handing to a worker."""
        if self.kind != "sampler":
            return 1 if self._is_slow or self.binding.shortcuts.is_costly else 8 * self.width
        from vitalrates.inference.mcmc.runs import chains_width

        width = chains_width(self.binding, self._settings.kernel, self._settings.chains)
        return least_for(width) if width > 1 else 1

    @property
    def wide_size(self) -> int:
        """As many replicates as one wide group takes."""
        return current().capacity(1 if self.kind == "sampler" else self.width)

    @property
    def chunk_size(self) -> int:
        """Enough replicates to fill the compiled groups, and few enough to save often."""
        if self._is_slow:
            return 128
        return 64 if self.binding.shortcuts.is_costly else max(1024, min(16 * self.width, 16_384))

    def _shares_binding(self, drawn: Drawn) -> bool:
        """Whether the replicates differ only in what a binding leaves open."""
        if drawn.batch is None:
            return False
        if drawn.bound is not None or isinstance(self.example, Data):
            return True
        if type(self.model).bind is not Model.bind:
            return False
        if not self.binding.predictors:
            return True

        def covariates(data: Any) -> list[Any]:
            return [as_frame(*item) for item in self.model.design_data(data).items()]

        first = covariates(self.example)
        return all(
            all(a.equals(b) for a, b in zip(first, covariates(drawn.batch[i]), strict=True))
            for i in range(drawn.batch.size)
        )

    def _filled_size(self, indices: np.ndarray) -> int:
        """A short piece of a long study is filled out, or it would need a program of its own."""
        least, placement = least_for(self.width), current()
        is_grouped = self.width > 1 and placement.most >= least
        is_filled = is_grouped and not (self._is_slow or placement.is_wide)
        return max(len(indices), least) if is_filled else len(indices)

    def _bound(self, data: Any) -> Binding:
        data = data.unpacked() if isinstance(data, Data) else data
        if self._bucket is None:
            return self.binding.with_data(data)
        rows = (len(binding.data.weight) for binding in (self.binding, self._bucket))
        return self._bucket.with_data(with_rows(data.replace(predictors=None), *rows))

    def _together(self, drawn: Drawn) -> Fitted:
        batch, indices = drawn.bound, drawn.indices
        is_own = self.binding is getattr(self.source, "binding", None)
        if batch is None or self._bucket or not is_own:
            assert drawn.batch is not None
            batch = drawn.batch.with_shared(traceable).transform(self._bound)
        if (size := self._filled_size(indices)) == batch.size:
            return self._fit(batch, drawn, np.arange(size))
        filled = np.resize(np.arange(batch.size), size)
        return take(self._fit(batch.take(filled), drawn, filled), slice(batch.size))

    def _one_by_one(self, drawn: Drawn) -> Fitted:
        """Each replicate is bound as `fit` would bind it, so covariates and sizes may differ."""
        count, bindings = len(drawn.indices), {}
        message, numbers = no_messages(count), np.full((2, count), np.nan)
        for place in range(count):
            try:
                bindings[place] = bind(self.model, self.source.member(drawn, place))
            except VitalratesError as error:
                message[place] = message_of(error)
        members = alike(list(bindings.values()), "bayes" if self.kind == "sampler" else self.name)
        parts, floors = [], []
        for group in by_shape(members):
            places = np.array(list(bindings))[group]
            part = self._fit(Batch.of([members[i] for i in group]), drawn, places)
            parts.append((places, part.summary))
            if part.message is not None:
                message[places] = part.message
            if self.kind == "likelihood":
                numbers[:, places] = part.parameters, part.sample_size
                floors.append((places, part.summary._replace(estimate=part.floor)))
        floor = merged(floors, count).estimate
        return Fitted(merged(parts, count), message, numbers[0], numbers[1], floor)

    def _fit(self, batch: Batch, drawn: Drawn, places: np.ndarray) -> Fitted:
        indices = drawn.indices[places]
        sizes: tuple[Any, ...] = ()
        cautions: dict[str, np.ndarray] = {}
        if self.kind == "estimator":
            summary = estimate_batch(self.name, batch, self.stream, indices, self.level)
        elif self.kind == "likelihood":
            solution, cautions = self._maximum(batch, drawn, places)
            summary, sizes = solution.summary, (parameter_count(solution), solution.sample_size)
            sizes += (solution.floor,)
        else:
            from vitalrates.inference.mcmc.runs import sample_batch

            sample = sample_batch(batch, keys_for(*self.stream, indices), self._settings)
            summary = sample.summary
            kernel = "HMC" if self.name == "hmc" else "NUTS"
            cautions = {
                INACCURATE: is_inaccurate(self.binding, summary, sample.error),
                f"{kernel} had divergent transitions": sample.run.divergences > 0,
            }
        cautions |= model_cautions(batch.stacked(), summary)
        is_quiet = self.kind != "likelihood" and not any(map(np.any, cautions.values()))
        return Fitted(summary, None if is_quiet else messages_where(cautions), *sizes)

    def _maximum(
        self, batch: Batch, drawn: Drawn, places: np.ndarray
    ) -> tuple[Solution, dict[str, np.ndarray]]:
        intervals, c_hat, optimiser = self._fit_options
        options: Any = {"level": self.level, "optimiser": optimiser, "is_study": True}
        solution, of_limits = highest(batch, self._starts, **options), {}
        if self._needs_limits:
            how: Any = (self.level, intervals, c_hat, "usual")
            found = with_intervals(batch, solution, *how)
            truth = self.source.true_values(drawn, solution.summary.names.names, self.model)
            if (
                len(close := np.flatnonzero(is_close_call(found.solution, truth[places])))
                and not batch[0].shortcuts.is_costly
            ):
                part, width = batch.take(close), width_for(batch.size, group_width(batch[0]))
                finished = maximise(part, start=solution.position[close], width=width, **options)
                finished = finished._replace(peaks=take(solution.peaks, close))
                put(found, close, with_intervals(part, finished, *how))
            solution = found.solution
            of_limits = {_LOST: found.is_lost.any(1), _DISTRUSTED: found.is_distrusted.any(1)}
        cautions = likelihood_cautions(self.binding, solution) | of_limits
        cautions[_PEAKS] = solution.peaks.number > 1
        cautions[LACK_OF_FIT] &= c_hat is None
        return solution, cautions

    def fit(self, drawn: Drawn) -> tuple[Fitted, Cost]:
        """A maximum is found once, and each method that uses it is charged its time."""
        key = (self.binding.precision, self.level, *self._fit_options, self._starts)
        for has_limits in (self._needs_limits, True) if self.kind == "likelihood" else ():
            if (key, has_limits) in drawn.fits:
                return drawn.fits[key, has_limits]
        is_shared = self._shares_binding(drawn)
        with stopwatch() as watch:
            found = self._together(drawn) if is_shared else self._one_by_one(drawn)
        share = len(drawn.indices) / self._filled_size(drawn.indices) if is_shared else 1.0
        found = found._replace(width=watch.width)
        cost = Cost(0, share * watch.seconds, watch.compile_seconds, share * watch.evaluations)
        if self.kind == "likelihood":
            drawn.fits[key, self._needs_limits] = found, cost._replace(compile_seconds=0.0)
        return found, cost

    def run(self, drawn: Drawn) -> Outcome:
        found, cost = self.fit(drawn)
        return Outcome(found.summary, message=found.message, cost=cost, width=found.width)
