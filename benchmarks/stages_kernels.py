"""Every kernel on both stage designs, on one core. Arguments: [DESIGN [KERNEL ...]]"""

import sys
import threading
import time

from harness import pin_to_one_core

pin_to_one_core()

import jax
import numpy as np
import numpyro.infer  # noqa: F401 (or the first kernel would pay for the import)

from vitalrates.families.stages import catalogue
from vitalrates.inference.arguments import KERNELS
from vitalrates.studies.runner import run_study

REPLICATES = {"bayes": 100, "independence": 100, "single-site-mh": 10}  # otherwise 30
spans, clock = [], []


def watch_clocks():
    """JAX reports compilation by the wall clock, and we want CPU time."""
    while True:
        clock.append((time.time(), time.process_time()))
        time.sleep(0.02)


def compiling():
    """The CPU seconds that the recorded spans cover. They nest, so they cannot just be added."""
    total = reached = 0.0
    for start, end in np.interp(sorted(spans), *np.transpose(clock[:])):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


if __name__ == "__main__":
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end))
    )
    threading.Thread(target=watch_clocks, daemon=True).start()
    designs = {"constant": catalogue.constant(), "no-mortality": catalogue.no_mortality()}
    print("| design | kernel | effective draws a second | coverage | data sets | failed |")
    for name in sys.argv[1:2] or designs:
        for kernel in sys.argv[2:] or KERNELS:
            spans.clear()
            replicates, began = REPLICATES.get(kernel, 30), time.process_time()
            rows = run_study([designs[name]], methods=[kernel], replicates=replicates).to_frame()
            rate = (
                rows["median_ess"].min() * replicates / (time.process_time() - began - compiling())
            )
            numbers = (
                f"{rate:,.0f} | {rows['coverage'].mean():.2f} | {replicates} | "
                f"{rows['failed'].max()}"
            )
            print(f"| {name} | {kernel} | {numbers} |", flush=True)
