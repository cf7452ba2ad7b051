"""`vitalrates doctor`"""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from vitalrates.cli.hardware import plugin_faults
from vitalrates.cli.options import new_parser
from vitalrates.results.tables import format_table, printable

_REMEDIES = """
- Check that `nvidia-smi` shows the card, and that this job has been given one.
- The [cuda] extra needs a driver of version 580 or later, and leaves out V100 and older cards.
  For those, install the [cuda12] extra in a new environment.
- The CUDA plug-in must have JAX's own version, and LD_LIBRARY_PATH should name no other CUDA.
- Until then, give --device cpu, or set JAX_PLATFORMS=cpu."""


def _errors() -> tuple[float, float]:
    """Of a sharp inversion and of its second derivative, against closed forms on the host."""
    import jax
    import numpy as np
    from scipy import stats

    from vitalrates_kernels import hyperbola

    def density(time: Any) -> Any:
        return hyperbola(lambda s: (1 + s / 50) ** -50.0, time)

    times = np.linspace(0.6, 1.5, 10)
    exact = stats.gamma.pdf(times, 50, scale=1 / 50)
    curvature = exact * ((49 / times - 50) ** 2 - 49 / times**2)
    second = jax.jit(jax.vmap(jax.hessian(density)))(times)
    return float(np.abs(jax.jit(density)(times) - exact).max()), float(
        np.abs(second - curvature).max()
    )


def _row(device: Any) -> list[Any]:
    import jax

    try:
        with jax.enable_x64(True), jax.default_device(device):
            value, second = _errors()
        result: list[Any] = [
            value,
            second,
            "ok" if value < 1e-10 and second < 1e-7 else "INACCURATE",
        ]
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        result = [None, None, f"FAILED: {str(error).splitlines()[0]}"]
    return [str(device), device.device_kind, *result]


def run(arguments: Sequence[str]) -> int:
    new_parser(
        "doctor", "List the devices that JAX finds, and check its accuracy on each."
    ).parse_args(arguments)
    from vitalrates.inference.devices import CannotStart, cores, devices, share_cards

    print(
        ", ".join(f"{name} {version(name)}" for name in ("vitalrates", "jax", "jaxlib", "numpyro"))
        + f"; {cores()} cores\n"
    )
    share_cards()
    with plugin_faults() as faults:
        try:
            found = devices("auto")
        except CannotStart as error:
            found = []
            faults.append(error.cause)
    rows = [_row(device) for device in dict.fromkeys([*found, *devices("cpu")])]
    print(
        format_table(["device", "kind", "error", "error in curvature", "verdict"], rows, digits=2)
    )
    for fault in faults:
        print(printable(f"\nJAX's GPU support is installed, but cannot start: {fault}"))
    if faults:
        print(_REMEDIES)
    return int(bool(faults) or any(row[-1] != "ok" for row in rows))
