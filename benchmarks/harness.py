"""What the benchmarks share: one core, CPU time, and product and peer taking turns."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path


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


def field_file(name: str) -> Path | None:
    """One of other people's data sets, which the repository does not hold."""
    default = Path(__file__).parents[2] / "shared/data/field"
    path = Path(os.environ.get("VITALRATES_FIELD_DATA", default), name)
    if not path.exists():
        print(
            f"Skipped: there is no {path}. Set VITALRATES_FIELD_DATA to the folder of field data."
        )
        return None
    return path


def is_installed(program: str, packages: str) -> bool:
    if not shutil.which(program):
        print(f"{program} is absent, so it is skipped. Install it with: apt install {packages}")
    return bool(shutil.which(program))


def has_tmb() -> bool:
    return is_installed("Rscript", "r-cran-tmb r-base-dev")


def from_r(script: str, *words: object) -> dict:
    """What one of the yardsticks prints as JSON."""
    path = Path(__file__).parent / "yardsticks" / script
    return json.loads(subprocess.check_output(["Rscript", path, *map(str, words)]))


def child_seconds(command: list[str], folder: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def peak_memory() -> float:
    """Of this process, in GiB, as Linux reports it."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def race(
    title: str,
    unit: str,
    product: Callable[[], float],
    peers: dict[str, Callable[[], float]],
    rounds: int = 3,
) -> None:
    """Each function returns a rate, in `unit` per second. The product's first call compiles."""
    first, _ = timed(product)
    memory, ours, theirs, later = peak_memory(), [], {name: [] for name in peers}, []
    for _ in range(rounds):
        seconds, rate = timed(product)
        ours.append(rate)
        later.append(seconds)
        for name, peer in peers.items():
            theirs[name].append(peer())
    own = f"{statistics.median(ours):,.{0 if min(ours) > 20 else 1}f} {unit}"
    cost = f"{first - statistics.median(later):.0f} s | {memory:.1f} GiB"
    for name, rates in theirs.items():
        low, *_, high = ratios = sorted(a / b for a, b in zip(ours, rates, strict=True))
        digits = 0 if low > 20 else 1 if low > 2 else 2
        ratio = (
            f"**{statistics.median(ratios):.{digits}f}** ({low:.{digits}f} to {high:.{digits}f})"
        )
        print(f"| {title} | {own} | {name} | {ratio} | {cost} |", flush=True)
    if not peers:
        print(f"| {title} | {own} | none | | {cost} |", flush=True)


def run_chosen(rows: dict[str, Callable[[], None]]) -> None:
    """Those named on the command line, or else each in a process of its own, for its memory."""
    for name in sys.argv[1:]:
        rows[name]()
    for name in () if sys.argv[1:] else rows:
        subprocess.run([sys.executable, sys.argv[0], name], check=True)
