"""What the benchmarks share: one core, CPU time, and product and peer taking turns."""

import os
import statistics
import time
from collections.abc import Callable


def pin_to_one_core() -> None:
    """Call before JAX starts. Child processes inherit it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    else:
        print(
            "This system cannot pin a process to a core; the ratios are of CPU time on all cores."
        )


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """CPU seconds, and the result."""
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def race(
    title: str,
    unit: str,
    product: Callable[[], float],
    peers: dict[str, Callable[[], float]],
    rounds: int = 3,
) -> None:
    """Each function returns a rate, in `unit` per second. The product's first call compiles."""
    first, _ = timed(product)
    ours, theirs, later = [], {name: [] for name in peers}, []
    for _ in range(rounds):
        seconds, rate = timed(product)
        ours.append(rate)
        later.append(seconds)
        for name, peer in peers.items():
            theirs[name].append(peer())
    print(
        f"{title}: {statistics.median(ours):,.0f} {unit} a second, after {first - min(later):.0f} "
        "s of compilation"
    )
    for name, rates in theirs.items():
        ratios = sorted(a / b for a, b in zip(ours, rates, strict=True))
        print(
            f"  {name}: {statistics.median(rates):,.1f} a second; ratio "
            f"{statistics.median(ratios):.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f})",
            flush=True,
        )
