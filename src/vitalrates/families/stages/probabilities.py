"""`vitalrates.stages.probabilities`"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.families.stages.cells import cell_probabilities, occupancy
from vitalrates.families.stages.contour import LADDER, build_contour, contour_error
from vitalrates.families.stages.durations import DURATIONS, Process, Rates
from vitalrates_kernels.precision import require_x64


@partial(jax.jit, static_argnums=(0, 1))
def _is_trusted(process: Process, ladder: tuple[int, ...], times: Array, rates: Rates) -> Array:
    # Building a contour here costs nothing: all of it but its error is dead code.
    errors = [contour_error(build_contour(times, process, n), process, rates) for n in ladder]
    mean = DURATIONS[process.duration].mean(rates.spread, rates.location)
    return (jnp.stack(errors) <= 1) & jnp.all((rates.spread > 0) & (mean > 0))


@partial(jax.jit, static_argnums=(0, 1))
def _inverted(process: Process, nodes: int, times: Array, rates: Rates) -> Array:
    parts = occupancy(build_contour(times, process, nodes), process, rates)
    cells = cell_probabilities(times, parts, rates.hazard, rates.slope)[:, :-1]
    # Rounding noise is clipped from the value, but not from its derivatives.
    cells = cells + lax.stop_gradient(jnp.clip(cells, 0.0, 1.0) - cells)
    return jnp.where(times[:, None] >= 0, cells, jnp.nan)


def _probabilities(process: Process, times: Array, rates: Rates) -> Array:
    ladder = LADDER[any(process.by_quadrature) :]
    is_trusted = _is_trusted(process, ladder, *lax.stop_gradient((times, rates)))
    branches = [partial(_inverted, process, nodes) for nodes in ladder]
    if isinstance(is_trusted, jax.core.Tracer):
        cells = lax.switch(jnp.argmax(is_trusted), branches, times, rates)
    else:
        cells = branches[int(is_trusted.argmax())](times, rates)  # and compile only that one
    return jnp.where(is_trusted.any(), cells, jnp.nan)


def probabilities(
    times: Any,
    *,
    shape: Any = None,
    rate: Any = None,
    hazard: Any = 0.0,
    hazard_slope: Any = None,
    duration: str = "gamma",
    scale: Any = None,
    meanlog: Any = None,
    sdlog: Any = None,
) -> Array:
    """Where an animal that entered stage 1 at time 0 is at each time.

    Works under `jit`, `grad` and `vmap`, in 64-bit mode. The contour is chosen to suit the
    parameters. The result is NaN where none is accurate, at a negative time, or for parameters
    outside their range.

    Args:
        times: (time,).
        duration: "gamma", "weibull" or "lognormal".
        shape, rate, scale: (I,). Gamma durations take a shape and a rate, and Weibull ones a shape
            and a scale.
        meanlog, sdlog: (I,), for lognormal durations.
        hazard, hazard_slope: (I,). An animal that has spent u in a stage dies at the rate
            hazard + hazard_slope * u.

    Returns:
        (time, 2 I + 1): alive in stages 1 to I, in the final stage, and dead in stages 1 to I.

    Examples:
        >>> with jax.enable_x64(True):
        ...     shares = vr.stages.probabilities([1.0], shape=[1.0], rate=[1.0])
        >>> np.round(np.asarray(shares), 3).tolist()
        [[0.368, 0.632, 0.0]]
    """
    require_x64("vitalrates.stages.probabilities")
    check_choice("duration", duration, DURATIONS)
    names = DURATIONS[duration][:2]
    given = {"shape": shape, "rate": rate, "scale": scale, "meanlog": meanlog, "sdlog": sdlog}
    if {name for name, value in given.items() if value is not None} != set(names):
        raise ModelError(f"{duration} durations take {names[0]}= and {names[1]}=, and no others.")
    values = (
        given[names[0]],
        given[names[1]],
        hazard,
        0.0 if hazard_slope is None else hazard_slope,
    )
    try:
        arrays = jnp.broadcast_arrays(*(jnp.atleast_1d(jnp.asarray(v, float)) for v in values))
    except ValueError:
        raise ModelError("Give each parameter as one number, or as one for each stage.") from None
    times = jnp.atleast_1d(jnp.asarray(times, float))
    if arrays[0].ndim > 1 or times.ndim > 1:
        raise ModelError(
            "Times and parameters must be vectors. For many sets of them, use jax.vmap."
        )
    process = Process(duration, (hazard_slope is not None,) * len(arrays[0]), has_deaths=True)
    return _probabilities(
        process, times, Rates(arrays[0], arrays[1], jnp.append(arrays[2], 0.0), arrays[3])
    )
