"""Compile every family's wide step and every kernel for an H100, on a machine without a GPU.

    PYTHONPATH=PLUGIN JAX_PLATFORMS=cpu python benchmarks/gpu_programs.py [problem CASE KERNEL ...]

`h100.py` says how to get the plug-in. Nothing is run, so no figure here is a speed. Traffic is for
one data set, in the heaviest pass through a loop. Each program has the width that a card of 80 GB
would first try. The exit status is 1 if one does not compile, or `problem` misses its aims.
"""

import sys
import time
from importlib import import_module
from pathlib import Path
from unittest import mock

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import vitalrates as vr
from h100 import census, compile_for_h100
from vitalrates import registry
from vitalrates.catalogue import Scenario
from vitalrates.design.bind import for_sampling
from vitalrates.families.stages.studies import constant
from vitalrates.inference import placement
from vitalrates.inference.arguments import KERNELS
from vitalrates.inference.batching import Recipe, group_arguments
from vitalrates.inference.mcmc import runs
from vitalrates.inference.mcmc.chains import Effort
from vitalrates.inference.mcmc.target import find_mode
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.steps import step_inputs

MEMORY = 0.6 * 0.75 * 85e9  # our share of JAX's share
MOST_BYTES, MOST_TRAFFIC = 40e9, 0.35e6
CASES = {
    case.name: case
    for family in registry.FAMILIES
    for case in import_module(f"tests.families.{family}.cases").CASES
}


def on_the_card(core_width):
    with mock.patch.object(placement, "memory_of", return_value=MEMORY):
        return placement.Placement((None,), is_wide=True, most=2**30).widest(core_width)


def problem(_):
    """`problem.mle` of 65,536 data sets, as a user would write it."""
    case, width = constant(), 65_536
    own = vr.problem(case.model, case.design, near=case.truth)
    counts = jax.ShapeDtypeStruct((width, *case.design.count.shape), float)
    return width, jax.vmap(lambda count: own.mle(case.design.with_outcomes(count=count))), (counts,)


def step(name):
    case = CASES[name]
    method = "mle" if case.fitted is None else case.fitted.default_method
    fits = Experiment(case, [method], 0, 0.95).fits[method]
    width = on_the_card(fits.width)
    recipe, *rest = step_inputs(fits, np.arange(width), {})
    return width, recipe.traced(), group_arguments(recipe, *rest, 0, width)


def kernel(name):
    """On the `stages-constant` design, or for Gibbs's on that of its built-in study."""
    case: Scenario = (
        registry.studies()["saha-4-3-7"].scenarios()[0] if name == "gibbs" else constant()
    )
    experiment, width = Experiment(case, [name], 0, 0.95), on_the_card(1)
    fits, drawn = experiment.fits[name], experiment.source.draw(np.arange(1))
    batch = drawn.batch.transform(fits.binding.with_data).transform(for_sampling)
    batch = batch.take(np.zeros(width, int))
    mode = jax.eval_shape(find_mode, batch[0], fits.priors)
    modes = jax.tree.map(lambda leaf: np.zeros((width, *leaf.shape), leaf.dtype), mode)
    plan = runs.chain_plan(name, runs.Settings())
    recipe = Recipe(runs.posterior_step, (plan,), batch.structure, batch.axes)
    each, shared = (np.zeros((width, 2), np.uint32), modes), (Effort(1, 1, 0), fits.priors, 0.95)
    return width, recipe.traced(), group_arguments(recipe, batch, each, shared, 0, width)


def bodies(body):
    yield body
    for loop in body.loops:
        yield from bodies(loop)


# "bayes" is the independence kernel, and then NUTS.
WORK = {"problem": problem, **dict.fromkeys(CASES, step)}
WORK |= dict.fromkeys([*KERNELS[1:], "gibbs"], kernel)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    has_failed = False
    print(
        "| program | width | kernels | in the heaviest pass | its traffic | memory | compilation |"
    )
    for name in sys.argv[1:] or WORK:
        width, function, arguments = WORK[name](name)
        began = time.perf_counter()
        try:
            program = compile_for_h100(function, *arguments)
        except jax.errors.JaxRuntimeError as error:
            has_failed = True
            print(f"| {name} | {width:,} | FAILED: {str(error)[:300]}", flush=True)
            continue
        every, use = list(bodies(census(program))), program.memory_analysis()
        heaviest = max(every[1:] or every, key=lambda body: body.traffic)
        memory = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        traffic = heaviest.traffic / width
        has_failed |= name == "problem" and (memory > MOST_BYTES or traffic > MOST_TRAFFIC)
        print(
            f"| `{name}` | {width:,} | {sum(body.kernels.total() for body in every)} | "
            f"{heaviest.kernels.total()} | {traffic / 1e6:.3g} MB | {memory / 1e9:.1f} GB | "
            f"{time.perf_counter() - began:.0f} s |",
            flush=True,
        )
        jax.clear_caches()
    sys.exit(has_failed)
