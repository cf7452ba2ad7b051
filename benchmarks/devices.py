"""A GPU beside all of its machine's cores: agreement, pace, memory and a profile.

    python benchmarks/devices.py [stages cjs nests cox posterior lbfgs nuts]

It runs from a checkout, with the core dependencies alone. Each piece of work has a process of its
own. They compile side by side, and then take turns to be timed, by the clock. Without a GPU, the
wide steps run on the CPU. The exit status is 1 if the device and the CPU disagree.
"""

import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("src", "kernels")]

import jax
import numpy as np

import vitalrates as vr
from vitalrates.inference.devices import cores, device_name
from vitalrates.inference.placement import Placement, placed
from vitalrates.studies.experiment import Experiments
from vitalrates.studies.plans import plan_of
from yardsticks import stages as yardstick

DEVICE = jax.devices()[0]


def stages(method="mle"):
    from vitalrates.families.stages.studies import constant

    return constant().model, constant().truth, constant().design, method


def cjs():
    model, design = vr.telemetry.CJS(formulas="detection ~ 1"), vr.telemetry.design([50] * 6, 6)
    return model, {"survival": 0.7, "detection": 0.7}, design, "mle"


def nests():
    model = vr.nests.DailySurvival(formulas="daily_survival ~ NestAge + cover")
    cover = np.random.default_rng(0).normal(size=100)
    design = vr.nests.design(100, period=21, visits=(3, 4, 5), covariates={"cover": cover})
    return model, {"daily_survival": [2.5, 0.03, 0.4]}, design, "mle"


def cox():
    covariates = {"mass": np.linspace(-1, 1, 100), "sex": np.arange(100) % 2}
    design = vr.lifetimes.design(100, follow_up=3, dropout=0.1, covariates=covariates)
    truth = {"scale": 2.0, "shape": 1.5, "hazard": [0.5, -0.4]}
    return vr.lifetimes.Weibull(formulas="hazard ~ mass + sex"), truth, design, "cox"


# The study, and what its default width is divided by
STUDIES = {
    "stages": (stages, (16, 4, 1)),
    "cjs": (cjs, (16, 4, 1)),
    "nests": (nests, (16, 4, 1)),
    "cox": (cox, (16, 4, 1)),
    "posterior": (lambda: stages("bayes"), (16, 1)),
}


def default_width(model, truth, design, method):
    """Of a long study, on one device."""
    plan = plan_of(model, truth, design, methods=method)
    placement = Placement((DEVICE,), is_wide=True, most=2**30)
    with placed(placement):
        return Experiments(plan, placement)[0].wide_size


def pace(run, least):
    """Data sets a second in three runs of about a second or more: the median, and the range."""

    def once(count):
        began = time.perf_counter()
        run(count)
        return count / (time.perf_counter() - began)

    count = least * max(round(once(least) / least), 1)
    low, middle, high = sorted(once(count) for _ in range(3))
    return f"{middle:,.0f} ({low:,.0f} to {high:,.0f})"


def agreement(ours, theirs):
    same = np.mean(ours["status"] == theirs["status"])
    gaps = [np.abs(ours[n] - theirs[n]) / theirs["se"] for n in ("estimate", "se")]
    lost = (ours["estimate"].isna() != theirs["estimate"].isna()).sum()
    return (
        f"{same:.1%} of statuses are the CPU's, and {lost} estimates are missing on one side. In "
        f"standard errors, estimates differ by {gaps[0].median():.1g} (at most "
        f"{gaps[0].max():.1g}), and errors by at most {gaps[1].max():.1g}"
    )


def agrees(ours, theirs):
    """A chain may part from its twin, and a search end on the other side of a tolerance."""
    is_near = np.isclose(
        ours["estimate"], theirs["estimate"], 0, 1e-3 * theirs["se"].fillna(1), True
    )
    return np.mean(is_near & (ours["status"] == theirs["status"])) > 0.99


def profile(run, count):
    """How much of a run the card is busy, and with what."""
    with tempfile.TemporaryDirectory() as folder:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            began = time.perf_counter()
            run(count)
            seconds = time.perf_counter() - began
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    busy, launches = Counter(), 0
    for plane in (plane for plane in trace.planes if plane.name.startswith("/device:")):
        for event in (e for line in plane.lines if "Stream" in line.name for e in line.events):
            owner = dict(event.stats).get("hlo_module", "")
            busy["copies" if "memcpy" in event.name.lower() else owner] += event.duration_ns / 1e9
            launches += 1
    parts = ", ".join(f"{name} {own / seconds:.0%}" for name, own in busy.most_common(4))
    return (
        f"busy {busy.total() / seconds:.0%} of {seconds:.2f} s ({parts}); {launches:,} launches "
        f"for {count:,} data sets"
    )


def study(name):
    """Each of these generators compiles up to its first `yield`, and then yields its figures."""
    build, divisors = STUDIES[name]
    *scenario, method = build()
    widths = [default_width(*scenario, method) // divisor for divisor in divisors]

    def runner(**where):
        return lambda n, **more: vr.study(*scenario, methods=method, replicates=n, **where, **more)

    runs = {
        f"{DEVICE.platform}, {width:,} wide": (runner(batching="wide", chunk_size=width), width)
        for width in widths
    }
    runs[f"{cores()} cores"] = runner(device="cpu", batching="cache"), widths[0]
    with ThreadPoolExecutor(len(runs)) as pool:
        first = list(pool.map(lambda pair: pair[0](pair[1], keep=True), runs.values()))
    tables = first[0].estimates(), first[-1].estimates()
    compilation = [one.timings()["compile_seconds"].sum() for one in first]
    del first
    yield
    yield agreement(*tables)
    for (title, (run, width)), seconds in zip(runs.items(), compilation, strict=True):
        yield f"{title}: {pace(run, 4 * width)} a second; compiled in {seconds:.0f} s"
    if tables[0]["ess"].notna().any():
        least = tables[0].groupby("replicate")["ess"].min().median()
        yield f"{least:,.0f} effective draws of the worst quantity"
    if DEVICE.platform != "cpu":
        yield f"peak memory {DEVICE.memory_stats()['peak_bytes_in_use'] / 2**30:.2f} GiB"
        run, width = list(runs.values())[-2]
        yield f"{width:,} wide: {profile(run, 4 * width)}"
    if not agrees(*tables):
        raise SystemExit(f"{name}: the device and the CPU DISAGREE")


def lbfgs(_):
    """The plain JAX yardstick, which only fits."""
    yardstick.time = SimpleNamespace(process_time=time.perf_counter)
    yield
    for count in (1024, 16_384):
        seconds = yardstick.plain_jax(yardstick.simulate(count))[0]
        yield f"{count:,} at once: {count / seconds:,.0f} a second"


def nuts(_, count=256):
    """The NumPyro yardstick, under `vmap`."""
    import numpyro
    from numpyro.diagnostics import effective_sample_size

    jax.config.update("jax_enable_x64", True)

    def model(counts):
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 3).expand([9]))
        numpyro.factor("counts", -yardstick.loss(jax.numpy, x, counts))

    def sample(key, counts):
        kernel = numpyro.infer.NUTS(model, dense_mass=True)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, counts, init_params={"x": yardstick.START})
        return mcmc.get_samples()["x"]

    inputs = jax.random.split(jax.random.key(0), count), yardstick.simulate(count)
    program = jax.jit(jax.vmap(sample)).lower(*inputs).compile()
    yield
    began = time.perf_counter()
    draws = np.asarray(program(*inputs))
    rate = count / (time.perf_counter() - began)
    least = statistics.median(effective_sample_size(d[None]).min() for d in draws)
    yield f"{count} at once: {rate:.1f} a second, with {least:,.0f} effective draws"


WORK = dict.fromkeys(STUDIES, study) | {"lbfgs": lbfgs, "nuts": nuts}


def measure(name, is_compiled, has_turn):
    figures = WORK[name](name)
    next(figures)
    is_compiled.set()
    has_turn.wait()
    for figure in figures:
        print(f"{name}: {figure}", flush=True)


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {device_name(DEVICE)}", flush=True)
    print(f"beside {cores()} cores of {device_name(jax.devices('cpu')[0])}", flush=True)
    context, jobs = multiprocessing.get_context("spawn"), []
    for name in sys.argv[1:] or WORK:
        events = context.Event(), context.Event()
        jobs.append((context.Process(target=measure, args=(name, *events)), *events))
        jobs[-1][0].start()
    for process, is_compiled, _ in jobs:
        while process.is_alive() and not is_compiled.wait(1):
            pass
    for process, _, has_turn in jobs:
        has_turn.set()
        process.join()
    sys.exit(any(process.exitcode for process, *_ in jobs))
