"""Every kernel on both stage designs, on one core. Arguments: [REPLICATES [DESIGN [KERNEL ...]]]"""

import sys
from functools import partial

from harness import pin_to_one_core, timed

pin_to_one_core()

from vitalrates.families.stages import catalogue
from vitalrates.inference.fitting import KERNELS
from vitalrates.studies.runner import run_study

TIMED = 32  # replicates

if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    designs = {"constant": catalogue.constant(), "no-mortality": catalogue.no_mortality()}
    print(
        "| design | kernel | effective draws a second | coverage | failed |\n|---|---|---|---|---|"
    )
    for name in sys.argv[2:3] or designs:
        for kernel in sys.argv[3:] or KERNELS:
            study = partial(run_study, [designs[name]], methods=[kernel])
            rows = study(replicates=replicates).to_frame()
            # The second run finds every program compiled.
            seconds, again = timed(partial(study, replicates=min(replicates, TIMED)))
            rate = again.to_frame()["median_ess"].min() * again.replicates / seconds
            span = f"{rows['coverage'].min():.2f} to {rows['coverage'].max():.2f}"
            print(
                f"| {name} | {kernel} | {rate:,.0f} | {span} | {rows['failed'].max()} |", flush=True
            )
