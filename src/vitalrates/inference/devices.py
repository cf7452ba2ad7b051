"""The cores and devices at hand, and what to do when one runs out of memory."""

import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import jax

from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.mode import engine_mode

T = TypeVar("T")
_ACCELERATOR_WIDENING, _MOST_HALVINGS = 64, 16
_halvings: dict[Any, int] = {}


def devices(kind: str) -> list[Any]:
    check_choice("device", kind, ("auto", "cpu", "gpu"))
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        raise VitalratesError(
            f"JAX finds no {kind.upper()}. For an NVIDIA card, install vitalrates with its [cuda] "
            "extra and run `vitalrates doctor`; or use --device cpu."
        ) from None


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


def width_on(device: Any, width: int, count: int) -> int:
    """The width of a compiled group of `count` data sets, given that for one CPU core."""
    if device.platform != "cpu" and count > 1:
        width = min(width * _ACCELERATOR_WIDENING, 1 << (count - 1).bit_length())
    return max(width >> _halvings.get(device, 0), 1)


def within_memory(work: Callable[[], T], device: Any) -> T:
    """In 64-bit mode. If the device runs out of memory, try again with groups half as wide."""
    with engine_mode(), jax.default_device(device):
        while True:
            try:
                return work()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                _halvings[device] = _halvings.get(device, 0) + 1
                if _halvings[device] > _MOST_HALVINGS:
                    message = f"{device} has too little memory for one data set."
                    raise VitalratesError(message) from None
