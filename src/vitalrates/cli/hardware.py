"""Put a command on the device that it asks for. Nothing heavy is imported until then."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from vitalrates.cli.options import warn

scope = ExitStack()  # it closes as the command ends


def add_device_options(group: Any) -> None:
    group.add_argument("--device", choices=("auto", "cpu", "gpu"), help="by default a GPU, if any")
    group.add_argument(
        "--batching",
        choices=("cache", "wide"),
        help="small groups for a CPU's cache, or the wide ones that a GPU gets by default",
    )


@contextmanager
def plugin_faults() -> Iterator[list[str]]:
    """A line for each plug-in that fails to load, where JAX would log a traceback and go on."""
    faults, log = list[str](), logging.getLogger("jax._src.xla_bridge")

    def is_other(record: logging.LogRecord) -> bool:
        if "plugin configuration error" not in (text := record.getMessage()):
            return True
        faults.append(str(record.exc_info[1] if record.exc_info else text).strip().split("\n")[0])
        return False

    log.addFilter(is_other)
    try:
        yield faults
    finally:
        log.removeFilter(is_other)


def use_device(device: str | None, batching: str | None = None) -> None:
    """Before any array work, at which JAX starts every backend that it can."""
    from vitalrates.inference.devices import keep_to_cpu, share_cards
    from vitalrates.inference.placement import choose, placed

    share_cards()
    if device == "cpu":
        keep_to_cpu()
    with plugin_faults() as faults:
        try:
            scope.enter_context(placed(choose(device or "auto", batching)))
        finally:
            if faults and device != "cpu":
                warn([f"JAX's GPU support did not load ({faults[0]}). Run `vitalrates doctor`."])
