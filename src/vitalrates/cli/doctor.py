"""`vitalrates doctor`"""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from vitalrates.cli.options import new_parser
from vitalrates.results.tables import format_table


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


def run(arguments: Sequence[str]) -> int:
    new_parser(
        "doctor", "List the devices that JAX finds, and check its accuracy on each."
    ).parse_args(arguments)
    import jax

    from vitalrates.inference.devices import cores

    print(
        ", ".join(f"{name} {version(name)}" for name in ("vitalrates", "jax", "jaxlib", "numpyro"))
        + f"; {cores()} cores\n"
    )
    rows = []
    for device in dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")]):
        try:
            with jax.enable_x64(True), jax.default_device(device):
                value, second = _errors()
            rows.append(
                [
                    str(device),
                    device.device_kind,
                    value,
                    second,
                    "ok" if value < 1e-10 and second < 1e-7 else "INACCURATE",
                ]
            )
        except jax.errors.JaxRuntimeError as error:
            rows.append(
                [
                    str(device),
                    device.device_kind,
                    None,
                    None,
                    f"FAILED: {str(error).splitlines()[0]}",
                ]
            )
    print(
        format_table(["device", "kind", "error", "error in curvature", "verdict"], rows, digits=2)
    )
    return int(any(row[-1] != "ok" for row in rows))
