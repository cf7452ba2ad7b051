"""The built-in studies of stages, and the comparisons of numerical methods that use them."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.catalogue import BuiltInStudy, Scenario
from vitalrates.families.stages.counts import design
from vitalrates.families.stages.model import StageDuration
from vitalrates.families.stages.simulators import TIMES, stays
from vitalrates.inference.arguments import KERNELS
from vitalrates.inference.likelihood.maximise import OPTIMISERS
from vitalrates.studies.methods import method
from vitalrates_kernels import laplace

_DURATIONS = {"shape": 2.0, "rate": 1.5}
_SIMULATE: dict[str, Any] = {"model": "stages", "times": "0.1:6:15", **_DURATIONS}
_RULES = ("talbot", "stehfest", "hyperbola")


def no_mortality() -> Scenario:
    model = StageDuration(mortality="none")
    return Scenario(
        name="stages-no-mortality", model=model, truth=_DURATIONS, design=design(TIMES, 10)
    )


def constant() -> Scenario:
    return Scenario(
        name="stages-constant",
        model=StageDuration(mortality="constant"),
        truth=_DURATIONS | {"hazard": [0.3, 0.5, 0.7]},
        design=design(TIMES, 1000, dead="by-stage"),
    )


def linear() -> Scenario:
    return Scenario(
        name="stages-linear",
        model=StageDuration(mortality=("none", "constant", "linear"), fix={"hazard[stage3]": 0}),
        truth=_DURATIONS | {"hazard": [0.3, 0.0], "hazard_slope": 1.0},
        design=design(TIMES, 1000, dead=["stage2", "stage3"]),
    )


def methods() -> list[Scenario]:
    """Laplace matching needs the shapes and hazards, so `mle-informed` is given them too.

    In the last design, which is that of the source's table 3.2, both estimate the hazards.
    """
    scenarios = []
    for scenario in (no_mortality(), constant(), linear()):
        model, known = cast(StageDuration, scenario.model), {"shape": 2.0}
        stages = model.stages_of(scenario.design)
        for name in {"hazard", "hazard_slope"} & set(stages):
            values = np.broadcast_to(scenario.truth[name], len(stages[name]))
            known |= {
                f"{name}[{stage}]": value for stage, value in zip(stages[name], values, strict=True)
            }
        informed = model.replace(fix=dict(sorted(known.items())))
        fits = {
            "laplace-matching": (informed, "laplace-matching"),
            "mle-informed": (informed, "mle"),
        }
        scenarios.append(replace(scenario, fits=fits))
    dense = replace(
        constant(),
        name="stages-hazards-estimated",
        design=design(np.linspace(0.1, 6, 50), 1000, dead="by-stage"),
    )
    shaped = dense.model.replace(fix={"shape": 2.0})
    fits = {"laplace-matching": (shaped, "laplace-matching"), "mle-informed": (shaped, "mle")}
    return [*scenarios, replace(dense, fits=fits)]


def known_deaths() -> list[Scenario]:
    """The study that chapter 7 of the source proposes: linear hazards, with a covariate."""
    truth: dict[str, Any] = {"hazard": [0.3, 0.2, 0.0], "hazard_slope": [0.0, 0.3, 1.0]}
    scenarios = []
    for animals in (200, 500):
        model, whole, plan = stays(animals=animals, effect=[0.5, 0.0, -1.0], **truth)
        scenarios.append(Scenario(name=f"{animals}-animals", model=model, truth=whole, design=plan))
    return scenarios


def optimisers() -> list[Scenario]:
    scenario = constant()
    fits = {name: method(scenario.model, optimiser=name) for name in OPTIMISERS}
    return [replace(scenario, fits=fits)]


def _gamma_stage(key: Array, shape: Array) -> tuple[tuple[Array, ...], dict[str, float]]:
    """A stage whose mean is between 2 and 4, and the exact chance that it is over at each time."""
    rate = shape / jax.random.uniform(key, minval=2.0, maxval=4.0)
    return (shape, rate, jax.scipy.special.gammainc(shape, rate * TIMES)), {"error": 0.0}


def _worst_error(rule: str, data: tuple[Array, ...], nodes: int) -> dict[str, Array]:
    shape, rate, exact = data
    size = {"terms" if rule == "stehfest" else "nodes": nodes}
    found = getattr(laplace, rule)(lambda s: (rate / (rate + s)) ** shape / s, TIMES, **size)
    return {"error": jnp.max(jnp.abs(found - exact))}


_INVERSIONS = Scenario(
    name="inversions",
    model=_gamma_stage,
    fits={rule: partial(_worst_error, rule) for rule in _RULES},
)


STUDIES = {
    "stages-no-mortality": BuiltInStudy(
        about="Three gamma stages, no deaths, 15 samples of 10",
        scenarios=lambda: [no_mortality()],
        simulate=_SIMULATE | {"animals": 10},
    ),
    "stages-constant": BuiltInStudy(
        about="Hazards 0.3, 0.5 and 0.7, 15 samples of 1000",
        scenarios=lambda: [constant()],
        simulate=_SIMULATE | {"animals": 1000, "hazard": [0.3, 0.5, 0.7]},
    ),
    "stages-methods": BuiltInStudy(
        about="Laplace matching, maximum likelihood and MCMC on four designs",
        scenarios=methods,
        methods=("laplace-matching", "mle-informed", "mle", "bayes"),
        replicates=200,
    ),
    "stages-linear": BuiltInStudy(
        about="No hazard, then 0.3, then one that rises; 15 samples of 1000",
        scenarios=lambda: [linear()],
    ),
    "stage-hazards": BuiltInStudy(
        about="Linear hazards and a covariate, from known times of death in three stages",
        scenarios=known_deaths,
        methods=("smoothed-breslow",),
        replicates=100,
    ),
    "kernels": BuiltInStudy(
        about="Every MCMC kernel on the stages-constant design, timed; about 6 minutes",
        scenarios=lambda: [constant()],
        methods=tuple(KERNELS),
        replicates=8,
        is_timed=True,
    ),
    "optimisers": BuiltInStudy(
        about="Every optimiser on the stages-constant design, timed",
        scenarios=optimisers,
        methods=OPTIMISERS,
        replicates=512,
        is_timed=True,
    ),
    "inversions": BuiltInStudy(
        about="Three rules for inverting a Laplace transform, by shape and nodes, timed",
        scenarios=lambda: [_INVERSIONS],
        methods=_RULES,
        replicates=4096,
        grid={"shape": [2.0, 10.0, 50.0, 200.0], "nodes": [8, 16, 32, 64, 192]},
        is_timed=True,
    ),
}
