"""Coverage in the source's first case: python benchmarks/telemetry_coverage.py [REPLICATES]

It passes if detection and daily survival are each covered 92.5% to 97.5% of the time, counting
failed fits as misses. The simulator follows each fish and calls none of the likelihood's integrals.
"""

import sys

from vitalrates.families.telemetry.studies import case_1
from vitalrates.studies.runner import run_study

if __name__ == "__main__":
    study = run_study(
        case_1(), replicates=int(sys.argv[1]) if sys.argv[1:] else 1000, methods=["mle"]
    )
    print(study, study.statuses, sep="\n")
    rows = [row for row in study.performance if row["name"] in ("detection", "daily_survival")]
    sys.exit(not all(0.925 <= row["coverage_of_all"] <= 0.975 for row in rows))
