"""Fit every reference result of the recapture family, and print the largest gap of each.

    python benchmarks/recapture_references.py [NAME ...]

It needs the field data. A gap is a share of its tolerance. The exit status is 1 if one passes 1.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from harness import field_file
from tests.families.recapture.references import REFERENCES
from vitalrates.cli.main import main

if __name__ == "__main__" and (field := field_file("recapture")):
    worst = 0.0
    print("| fit | status | numbers | largest gap | in | seconds |")
    for name in sys.argv[1:] or REFERENCES:
        began, reference = time.perf_counter(), REFERENCES[name]
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.redirect_stdout(io.StringIO()) as out,
        ):
            main(list(map(str, reference.arguments(field.parent, Path(folder)))))
        result = json.loads(out.getvalue())
        gaps = reference.gaps(result)
        largest = max(gaps, key=gaps.get)
        worst = max(worst, gaps[largest])
        print(
            f"| {name} | {result['status']} | {len(gaps)} | {gaps[largest]:.3f} | {largest} | "
            f"{time.perf_counter() - began:.1f} |",
            flush=True,
        )
    sys.exit(bool(worst > 1))
