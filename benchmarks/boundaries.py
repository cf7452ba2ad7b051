"""A study's coverage beside that of a loop over `fit`, where many estimates lie on a boundary."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.studies.boundaries import DESIGNS, study_and_loop

REPLICATES = 400

if __name__ == "__main__":
    are_equal = []
    for family in sys.argv[1:] or DESIGNS:
        study, loop = study_and_loop(family, REPLICATES)
        are_equal.append(study["coverage"].equals(loop["coverage"]))
        print(f"{family}: {'equal' if are_equal[-1] else 'DIFFERENT'}")
        print(study.join(loop.add_suffix("_of_loop")).to_string(), "\n", flush=True)
    sys.exit(not all(are_equal))
