"""Every built-in study under both kinds of batching: do they agree, and are the cores used?

    python benchmarks/batching.py [STUDY[:REPLICATES] ...]

Each run has a process of its own, and compiles afresh. "Cores" is CPU time over the clock's.
"""

import multiprocessing
import sys
import time

import numpy as np

import vitalrates as vr
from vitalrates import registry
from vitalrates.studies.spec import built_in_spec

FEWER = {"travel-time-1": 64, "travel-time-2": 32, "travel-time-3": 32, "travel-time-4": 2}
TOLERANCE = 1e-5  # absolute, or relative to a value above 1


def run(name, replicates, batching):
    clock, work = time.perf_counter(), time.process_time()
    study = vr.study(built_in_spec(name), replicates=replicates, batching=batching, device="cpu")
    clock, work = time.perf_counter() - clock, time.process_time() - work
    return study.to_frame(), study.statuses, study.batch_width, clock, work / clock


def gaps(ours, theirs):
    """The largest for each method. A number that only one side has is infinitely far."""
    x, y = (frame.select_dtypes("number").astype(float) for frame in (ours, theirs))
    gap = ((x - y).abs() / np.maximum(x.abs(), 1)).mask((x == y) | (x.isna() & y.isna()), 0.0)
    return gap.fillna(np.inf).max(axis=1).groupby(ours["method"]).max()


if __name__ == "__main__":
    has_failed = False
    for name, _, count in (word.partition(":") for word in sys.argv[1:] or registry.studies()):
        replicates = int(count) if count else FEWER.get(name)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            cache, wide = (pool.apply(run, (name, replicates, kind)) for kind in ("cache", "wide"))
        gap = gaps(cache[0], wide[0])
        agrees = gap.max() <= TOLERANCE and cache[1] == wide[1]
        has_failed |= not agrees
        print(
            f"{name}: {cache[3]:.0f} s on {cache[4]:.2f} cores at width {cache[2]}; "
            f"{wide[3]:.0f} s at width {wide[2]}; largest difference {gap.max():.1g} "
            f"({gap.idxmax()})" + ("" if agrees else "; DISAGREES"),
            flush=True,
        )
    sys.exit(has_failed)
