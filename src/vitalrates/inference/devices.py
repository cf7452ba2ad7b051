"""The cores and devices at hand."""

import os
import platform
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from vitalrates.core.errors import VitalratesError, check_choice

DEVICES = ("auto", "cpu", "gpu")


class CannotStart(VitalratesError):
    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"JAX cannot start its GPU support: {self.cause}. Use --device cpu, or run "
            "`vitalrates doctor` for the remedies."
        )


def keep_to_cpu() -> None:
    """If JAX has not started yet, it will start no other backend in this process."""
    jax.config.update("jax_platforms", "cpu")


def share_cards() -> None:
    """Take a card's memory as it is needed. JAX would take most of it at once, in every process."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def devices(kind: str) -> list[Any]:
    check_choice("device", kind, DEVICES)
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except (RuntimeError, AssertionError) as error:  # the latter, if JAX_PLATFORMS leaves it none
        cause = str(error).partition("\n")[0].partition(" (you may")[0].partition(" (set JAX")[0]
    if kind == "cpu":  # one plug-in that cannot start stops them all
        keep_to_cpu()
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")
        raise VitalratesError("JAX was started without the CPU. Add cpu to JAX_PLATFORMS.")
    if kind == "auto" or cause.startswith("Unable to initialize"):
        raise CannotStart(cause.rstrip(".") or "JAX_PLATFORMS names no device that is here")
    raise VitalratesError(
        "JAX finds no GPU. For an NVIDIA card, install vitalrates with its [cuda] extra and run "
        "`vitalrates doctor`; or use --device cpu."
    )


@cache
def device_name(device: Any) -> str:
    """Its kind and model, to go beside a timing."""
    model = device.device_kind
    if device.platform == "cpu":
        model = platform.processor() or platform.machine()
        with suppress(OSError), open("/proc/cpuinfo") as file:
            model = next((x.partition(":")[2] for x in file if x.startswith("model name")), model)
    return f"{device.platform} ({' '.join(model.split())})"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
