"""Many sizes and many scenarios: memory, programs and time. Each check has a process of its own.

Arguments: sizes-MODEL or fits-MODEL, for a model in SIZES; own; scenarios; or print-spec.
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import vitalrates as vr
from harness import peak_memory, run_chosen


def lifetimes(count):
    mass = np.cos(np.arange(count))
    return vr.lifetimes.design(count, follow_up=8, covariates={"mass": mass})


WEIBULL = vr.lifetimes.Weibull(formulas="hazard ~ mass"), {"scale": 2, "shape": 1.5, "hazard": 0.3}
# The model, its truth, and the design for a size
SIZES = {
    "cjs": (
        vr.telemetry.CJS(formulas=("survival ~ 1", "detection ~ 1")),
        {"survival": 0.8, "detection": 0.7},
        lambda count: vr.telemetry.design(count, 4),
    ),
    "nest": (
        vr.nests.DailySurvival(period=21),
        {"daily_survival": 0.95},
        lambda count: vr.nests.design(count, period=21, visits=3),
    ),
    "weibull": (*WEIBULL, lifetimes),
    "stages": (
        vr.stages.StageDuration(),
        {"shape": 2, "rate": 1.5},
        lambda count: vr.stages.design(np.linspace(0.1, 6, count // 10 + 5), 50),
    ),
}


def report(title, work):
    programs = Counter()

    def note(event, *_, fun_name="", **__):
        programs[fun_name] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    work()
    maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    print(
        f"{title}: {time.perf_counter() - began:.0f} s, {peak_memory():.2f} GiB, {maps:,} maps; "
        f"programs {dict(programs.most_common(4))}",
        flush=True,
    )


def sizes(name):
    grid = {"count": range(10, 3001, 10)}
    report(f"300 sizes of {name}", lambda: vr.study(*SIZES[name], grid=grid, replicates=200))


def fits(name):
    model, truth, design = SIZES["weibull" if name == "cox" else name]
    fitted = vr.lifetimes.Cox(formulas=model.formulas) if name == "cox" else model

    def work():
        for count in range(15, 3001, 15):
            vr.fit(fitted, vr.simulate(model, truth, design(count)))

    report(f"200 sizes of {name}, each simulated and fitted alone", work)


@dataclass(frozen=True)
class Mean(vr.Model):
    def parameters(self, data):
        return [vr.Parameter("mean")]

    def initial(self, data):
        return {"mean": 0.0}

    def log_likelihood(self, params, data):
        return -jnp.square(data - params["mean"]) / 2

    def simulate(self, key, params, design):
        return params["mean"] + jax.random.normal(key, design.shape)


def own():
    arguments = Mean(), {"mean": 1}, lambda count: np.zeros(count)
    grid = {"count": range(10, 310)}
    report("300 sizes of a user's model", lambda: vr.study(*arguments, grid=grid, replicates=200))


def _command(count, *flags):
    """Seconds and GiB."""
    program = (
        "import sys, harness; from vitalrates.cli.main import main; assert not main(sys.argv[1:]);"
        "print(harness.peak_memory(), file=sys.stderr)"
    )
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        values = np.linspace(0.9, 0.96, count).tolist()
        file.write(
            f'replicates = 200\n[simulate]\nmodel = "nest"\n[grid]\ndaily_survival = {values}'
        )
        file.flush()
        began, command = time.perf_counter(), [sys.executable, "-c", program, "study", file.name]
        done = subprocess.run([*command, *flags], capture_output=True, check=True, cwd=sys.path[0])
    return time.perf_counter() - began, float(done.stderr.split()[-1])


def scenarios():
    (short, _), (long, memory) = _command(1000), _command(10_000)
    print(f"10,000 scenarios: {long:.0f} s, {long / short:.1f} times 1,000; {memory:.2f} GiB")


def print_spec():
    print("--print-spec of 10,000: {:.1f} s, {:.2f} GiB".format(*_command(10_000, "--print-spec")))


if __name__ == "__main__":
    checks = {f"sizes-{name}": partial(sizes, name) for name in SIZES}
    checks |= {f"fits-{name}": partial(fits, name) for name in (*SIZES, "cox")}
    run_chosen(checks | {"own": own, "scenarios": scenarios, "print-spec": print_spec})
