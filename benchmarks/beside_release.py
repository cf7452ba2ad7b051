"""This checkout's pace over that of an earlier commit, on one core.

    python benchmarks/beside_release.py COMMIT [ROW ...]

Each side is a process of its own. They take short turns, so both meet the same noise.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import field_file, pin_to_one_core, timed

ROOT = Path(__file__).parents[1]
TURNS = 11


def rows():
    """The work of `all_speeds.py`, in the interface of the first release."""
    import numpy as np

    import vitalrates as vr
    from vitalrates import lifetimes, nests, stages, tagging, telemetry

    def study(*arguments, replicates, **options):
        return lambda: vr.study(*arguments, replicates=replicates, **options).statuses and 1

    def posterior(model, data, **options):
        return lambda: vr.sample(model, data, **options).to_frame().ess.min()

    plan = stages.design(np.linspace(0.1, 6, 15), 1000, dead="by-stage")
    moths = stages.StageDuration(), {"shape": 2.0, "rate": 1.5, "hazard": [0.3, 0.5, 0.7]}, plan
    yield "stages", lambda: study(*moths, replicates=4096)
    yield "stages-bayes", lambda: study(*moths, replicates=32, methods="bayes")
    for kernel, count in {"nuts": 2, "blocked-mh": 4, "transform-mh": 1}.items():
        yield kernel, lambda k=kernel, n=count: study(*moths, replicates=n, methods=k)
    birds = telemetry.CJS(formulas="detection ~ 1"), {"survival": 0.7, "detection": 0.7}
    yield "cjs", lambda: study(*birds, telemetry.design([50] * 6, 6), replicates=10_000)
    cover = {"cover": np.random.default_rng(0).normal(size=100)}
    visits = nests.design(100, period=21, visits=(3, 4, 5), covariates=cover)
    alike = nests.DailySurvival(), {"daily_survival": 0.95}
    yield "nest", lambda: study(*alike, visits, replicates=50_000)
    aged = nests.DailySurvival(formulas="daily_survival ~ NestAge + cover")
    slopes = {"daily_survival": [2.5, 0.03, 0.4]}
    yield "nest-covariates", lambda: study(aged, slopes, visits, replicates=10_000)
    columns = {"mass": np.linspace(-1, 1, 100), "sex": np.arange(100) % 2}
    lives = (
        lifetimes.Weibull(formulas="hazard ~ mass + sex"),
        {"scale": 2.0, "shape": 1.5, "hazard": [0.5, -0.4]},
        lifetimes.design(100, follow_up=3, dropout=0.1, covariates=columns),
    )
    yield "weibull", lambda: study(*lives, replicates=10_000)
    yield "cox", lambda: study(*lives, replicates=10_000, methods="cox")

    def large_cox():
        from large_files import cox_data

        model, data = cox_data(100_000)
        return lambda: vr.fit(model, data).succeeded

    yield "cox-large", large_cox
    season = tagging.creel_design([60, 30, 30], [6, 9, 9], marked=500)
    fish = tagging.Creel(), {"abundance": 10_000, "catch_rate": 10.0}, season
    yield "creel", lambda: study(*fish, replicates=1_000_000)
    if dippers := field_file("telemetry/dipper.csv"):
        constant = telemetry.CJS(formulas=["survival ~ 1", "detection ~ 1"])
        yield "dipper", lambda: posterior(constant, telemetry.read(dippers))
    if intervals := field_file("nest/dickcissel_intervals.csv"):
        ages = nests.AgeSpecificSurvival(period=19, formulas="failure ~ cov1 + cov2")
        yield "dickcissel", lambda: posterior(ages, nests.read(intervals))

    def routes():
        from vitalrates.families.telemetry.studies import case_1

        case = case_1()[0]
        data = vr.simulate(case.model, case.truth, telemetry.design(500, 5, known_times=True))
        return posterior(case.model, data, priors="muthukumarana", thin=3)

    yield "travel-time", routes


def serve():
    """For each name that comes in, the pace of one turn."""
    makers, works = dict(rows()), {}
    for name in map(str.strip, sys.stdin):
        works[name] = works.get(name) or makers[name]()
        seconds, amount = timed(works[name])
        print(amount / seconds, flush=True)


def side(folder):
    paths = os.pathsep.join(str(Path(folder, part)) for part in ("src", "kernels"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, __file__], env=os.environ | {"PYTHONPATH": paths}, **pipes
    )


def pace(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(commit, names):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        with side(ROOT) as now, side(folder) as then:
            for name in names or dict(rows()):
                turns = range(3 if name == "dickcissel" else 1 + TURNS)
                ratios = sorted([pace(now, name) / pace(then, name) for _ in turns][1:])
                spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
                print(f"| {name} | {statistics.median(ratios):.2f} ({spread}) |", flush=True)


if __name__ == "__main__":
    pin_to_one_core()
    compare(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else serve()
