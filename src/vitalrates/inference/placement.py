"""Where a job runs and in how wide groups, and what to do when it runs out of memory.

A width always starts from the one that suits a CPU core's cache, which the model knows.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.platforms import current_device, memory_of, platform_of
from vitalrates.inference.devices import device_name, devices

T = TypeVar("T")

BATCHINGS = ("cache", "wide")
_CORE_BYTES = 2**24  # a generous bound on what a group for a core takes
_WIDEST = 2**20  # on one device
_NARROWING, _MOST_RETRIES = 4, 6
_NARROW_SHARE, _MOST_NARROW_GROUPS = 32, 4


def power_below(count: float) -> int:
    return 1 << (max(int(count), 1).bit_length() - 1)


@dataclass
class _Shortage:
    """Shared by all the threads of one job."""

    retries: int = 0


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]  # only wide groups use more than the first
    is_wide: bool = False
    most: int = 1  # data sets that the job gives at once
    _shortage: _Shortage = field(default_factory=_Shortage, compare=False)

    @property
    def memory(self) -> int:
        return min(map(memory_of, self.devices))

    def _narrowed(self, width: int) -> int:
        return max(width // _NARROWING**self._shortage.retries, 1)

    def _shared_out(self, width: int) -> int:
        return width + -width % len(self.devices) if width > 1 else 1

    def capacity(self, core_width: int) -> int:
        """Of a wide group. It follows the memory and the job's size, and never one batch."""
        room = min(core_width * power_below(self.memory / _CORE_BYTES), _WIDEST)
        return self._shared_out(min(room * len(self.devices), 1 << (self.most - 1).bit_length()))

    def widest(self, core_width: int) -> int:
        """A job's full width, after any lack of memory."""
        if not self.is_wide:
            return self._narrowed(core_width)
        return self._shared_out(self._narrowed(self.capacity(core_width)))

    def width(self, core_width: int, count: int) -> int:
        """For `count` data sets. A wide job has one narrower width, for the few that straggle."""
        full = self.widest(core_width)
        is_few = self.is_wide and count <= full // _NARROW_SHARE * _MOST_NARROW_GROUPS
        return self._shared_out(full // _NARROW_SHARE) if is_few else full

    def is_full(self, core_width: int, count: int) -> bool:
        """Whether so many data sets go in wide groups of the full width."""
        return self.is_wide and self.width(core_width, count) == self.widest(core_width) > 1

    def narrower(self, width: int, excess: float) -> int:
        """For a group that would take `excess` times the memory."""
        return min(self._shared_out(power_below(width / excess)), width // 2)


_current: ContextVar[Placement | None] = ContextVar("placement", default=None)


def current() -> Placement:
    return _current.get() or Placement((current_device(),))


def choose(device: str = "auto", batching: str | None = None, most: int = 1) -> Placement:
    """For a new job. By default it goes where the job around it is, or where JAX has been sent."""
    outer = _current.get() if device == "auto" else None
    found = outer.devices if outer else tuple(devices(device))
    is_sent = device == "auto" and jax.default_device.value is not None
    if is_sent and not (outer and current_device() == found[0]):
        found = (current_device(),)
    if batching is None:
        batching = BATCHINGS[outer.is_wide] if outer else platform_of(found[0]).batching
    check_choice("kind of batching", batching, BATCHINGS)
    return Placement(found, batching == "wide", int(most))


@contextmanager
def placed(placement: Placement) -> Iterator[None]:
    with ExitStack() as stack:
        # JAX compiles again under a default device, even if that is the one it would have used.
        if placement.devices[0] != current_device():
            stack.enter_context(jax.default_device(placement.devices[0]))
        stack.callback(_current.reset, _current.set(placement))
        yield


def as_job(work: Callable[[], T], most: int) -> T:
    """Work on so many data sets, wherever a new job goes by default."""
    return within_memory(work, choose(most=most))


def within_memory(work: Callable[[], T], placement: Placement) -> T:
    """In 64-bit mode. If memory runs out, the whole job goes on with narrower groups."""
    shortage = placement._shortage
    with engine_mode(), placed(placement):
        while True:
            retries = shortage.retries
            try:
                return work()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            if retries >= _MOST_RETRIES:
                raise VitalratesError(
                    f"The {device_name(placement.devices[0])} ran out of memory, even after "
                    f"{retries} tries with fewer data sets at once. Stop other programs that use "
                    "it, make the design smaller, or use another --device."
                )
            # Threads that fail together count once.
            shortage.retries = max(shortage.retries, retries + 1)
