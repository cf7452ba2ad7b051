"""The arithmetic in the stage likelihood, and its pace beside this core's on a matrix product."""

from harness import pin_to_one_core, timed
from vitalrates.design.binding import Binding

pin_to_one_core()

import jax
import numpy as np

from vitalrates.core.compilation import Compiled
from vitalrates.design.layout import Layout
from vitalrates.families.stages import studies
from vitalrates.inference.likelihood import curvature
from vitalrates.studies.sources import ModelSource


def best_seconds(work, repeats):
    return min(timed(lambda: [work() for _ in range(repeats)])[0] for _ in range(7)) / repeats


def pace(title, function, data, points, peak):
    """XLA counts the operations, taking a division or an exponential as one."""
    program = Compiled(jax.vmap(function, (0, None)), work="long")
    cost = program.lower(points, data).compile().cost_analysis()
    count = (cost["flops"] + cost.get("transcendentals", 0)) / len(points)
    seconds = best_seconds(lambda: jax.block_until_ready(program(points, data)), 100) / len(points)
    print(f"| {title} | {count:,.0f} | {seconds * 1e6:.1f} | {count / seconds / peak:.0%} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    square = np.random.default_rng(0).normal(size=(1000, 1000))
    peak = 2e9 / best_seconds(lambda: square @ square, 3)
    print(f"A product of 1000 x 1000 matrices: {peak / 1e9:.0f} billion operations a second")
    source = ModelSource(studies.constant(), 0)
    model = source.model
    data = jax.jit(Binding.prepared)(Binding.of(model, source.dataset(0)))
    truth = Layout(data).unconstrain(source.params)
    points = truth + 0.01 * jax.random.normal(jax.random.key(0), (128, len(truth)))
    print("| work | operations | microseconds | of that pace |")
    pace("The likelihood", lambda x, d: Layout(d).log_likelihood(x), data, points, peak)
    pace(
        "With its gradient and Hessian",
        lambda x, d: curvature.of_likelihood(Layout(d), is_observed=True)(x),
        data,
        points[: model.batch_width],
        peak,
    )
