"""Grids of many sizes and many scenarios."""

import weakref
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.released.cases import STUDIES
from vitalrates import registry
from vitalrates.catalogue import Scenario
from vitalrates.core import compilation, keeping
from vitalrates.studies import spec
from vitalrates.studies.sources import ModelSource

SIMULATED = {
    "stages": {"times": (0.5, 1, 2, 3, 4), "stages": 2, "overdispersion": 0.1},
    "nest-age": {"nests": 11, "period": 5},
    "koziol-green": {"animals": 11},
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [*SIMULATED, "cjs", "nest-random", "weibull"])
def test_padding_leaves_each_replicate_as_it_was(name):
    built = (
        STUDIES[name]()
        if name in STUDIES
        else registry.entry(name).simulator.build(**SIMULATED[name])
    )
    scenario = Scenario(name=name, **dict(zip(("model", "truth", "design"), built, strict=True)))
    padded, exact = (ModelSource(scenario, 3, is_padded) for is_padded in (True, False))
    assert padded.numbers > exact.numbers
    for ours, theirs in zip(*(jax.tree.leaves(s.dataset(2)) for s in (padded, exact)), strict=True):
        np.testing.assert_allclose(ours * 1.0, theirs * 1.0, rtol=1e-12)


def test_many_sizes_share_programs_and_give_the_results_of_each_alone(compilations):
    model, truth = vr.nests.DailySurvival(), {"daily_survival": 0.9}

    def run(sizes):
        return vr.study(
            model,
            truth,
            lambda nests: vr.nests.design(nests, period=9),
            grid={"nests": sizes},
            methods=["mle", "mayfield"],
            replicates=4,
        ).to_frame()

    together = run(range(20, 61)).query("nests == 37").reset_index(drop=True)
    assert max(Counter(compilations).values(), default=0) <= 2
    pd.testing.assert_frame_equal(together, run([37]), rtol=1e-7)


def test_fits_of_many_sizes_and_spans_share_programs(compilations):
    for count in range(70, 128, 3):
        times = np.linspace(0.1, count / 7, count)
        data = vr.lifetimes.design(count).with_outcomes(time=times, event=np.ones(count))
        fit = vr.fit(vr.lifetimes.Weibull(), data)
        time, (scale, shape) = fit.model.times[-1], (fit[n].estimate for n in ("scale", "shape"))
        assert fit[f"survival[{time:g}]"].estimate == pytest.approx(
            np.exp(-((time / scale) ** shape))
        )
    assert len(compilations) <= 1


def test_few_programs_are_kept_unless_they_come_round_again(monkeypatch, compilations):
    monkeypatch.setattr(keeping, "programs", keeping.Kept(2, 4))
    first = weakref.ref(keeping.programs.get("first", lambda: compilation.Compiled(abs)))
    for size in [1, 2, 3] * 5:
        assert compilation.program(jax.numpy.sum)(np.ones(size)) == size
    assert first() is None
    assert 3 < len(compilations) <= 6


def test_scenarios_are_built_when_they_are_needed(monkeypatch):
    built, original = [], spec._simulated
    monkeypatch.setattr(spec, "_simulated", lambda *given: built.append(1) or original(*given))
    plan = spec.plan_from({"simulate": {"model": "cjs"}, "grid": {"released": range(1, 10_001)}})
    assert len(built) <= 2
    assert plan.places[776] == (plan.scenarios[776].name, {"released": 777})
    assert len(plan.scenarios[776].design.weight) == 777


def test_a_design_that_draws_its_own_random_numbers_is_built_once():
    from vitalrates.studies.plans import plan_of

    def design(animals, rng=np.random.default_rng(0)):  # noqa: B008
        return vr.lifetimes.design(animals, covariates={"mass": rng.normal(size=animals)})

    plan = plan_of(vr.lifetimes.Weibull(), {}, design, grid={"animals": [5, 6]})
    assert plan.scenarios[1].design is plan.scenarios[1].design
