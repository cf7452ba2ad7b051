"""Cost against size. Arguments: any of rows, occasions, cox, frames and histories.

`rows` reads and fits a file for each family, and one with ten times its rows. The two take turns.
Compilation is left out of the time, and memory is the peak of a whole process.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from harness import child_seconds, field_file, pin_to_one_core, run_chosen, timed

pin_to_one_core()

import resource

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates import registry
from vitalrates.lifetimes import Cox, read

# The smaller number of rows, and the options that simulate so many
SIZES = {
    "stages": (480, lambda rows: {"times": np.linspace(0.1, 6, rows)}),
    "cjs": (20_000, lambda rows: {"released": rows}),
    "multistate": (20_000, lambda rows: {"released": rows // 7}),
    "nest": (20_000, lambda rows: {"nests": rows}),
    "weibull": (20_000, lambda rows: {"animals": rows}),
    "catch-curve": (20_000, lambda rows: {"fish": rows}),
    "jolly-seber": (20_000, lambda rows: {"initial_abundance": rows}),
}


def write_rows(name, count, path):
    simulator = registry.entry(name).simulator
    frame = simulator.to_frame(vr.simulate(*simulator.build(**SIZES[name][1](count))))
    for column in set(frame) & {"catch", "freq"}:  # a row for each animal
        frame = frame.loc[frame.index.repeat(frame.pop(column))]
    frame.to_csv(path, index=False)
    return len(frame)


def cost(name, path):
    entry = registry.entry(name)
    return timed(lambda: vr.fit(entry.model(), entry.read(path)))[0]


def memory(name, path):
    """From Linux's own table, since `getrusage` would count this process's peak as the child's."""
    program = f"from large_files import cost; cost({name!r}, {path!r}); "
    program += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return float(subprocess.check_output([sys.executable, "-c", program], cwd=sys.path[0]))


def rows(turns=7):
    print("| model | rows | times the time | times the memory |")
    for name, (count, _) in SIZES.items():
        with tempfile.TemporaryDirectory() as folder:
            small, large = f"{folder}/small.csv", f"{folder}/large.csv"
            few, many = write_rows(name, count, small), write_rows(name, 10 * count, large)
            ratios = [cost(name, large) / cost(name, small) for _ in range(1 + turns)][1:]
            time, space = np.median(ratios), memory(name, large) / memory(name, small)
        print(f"| `{name}` | {few:,} to {many:,} | {time:.1f} | {space:.1f} |", flush=True)


def occasions():
    """The whole command with an empty cache, and time in both rates, beside that of the dippers."""
    from fits_speed import write_histories

    os.environ["VITALRATES_CACHE"] = "off"
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        write_histories(file.name, 2000, 200)
        paths = [file.name, *filter(None, [field_file("telemetry/dipper.csv")])]
        waits = [
            child_seconds([sys.executable, "-m", "vitalrates", "fit", "cjs", x], ".") for x in paths
        ]
    print("2,000 animals on 200 occasions, and the dippers:", *(f"{x:.1f} s" for x in waits))


def cox_data(count):
    """With ties and delayed entry."""
    rng = np.random.default_rng(0)
    mass, entry = rng.normal(size=count).round(2), rng.integers(100, size=count)
    time = entry + np.ceil(rng.exponential(1000 * np.exp(-0.5 * mass)))
    frame = pd.DataFrame({"entry": entry, "time": time, "event": 1, "mass": mass})
    return Cox(formulas="hazard ~ mass").bind(read(frame))


def cox():
    """Ten times the rows should take about twelve times as long."""
    for count in (100_000, 1_000_000):
        model, data = cox_data(count)
        vr.fit(model, data)
        seconds, fit = timed(lambda model=model, data=data: vr.fit(model, data))
        assert abs(fit["hazard:mass"].estimate - 0.5) < 4 * fit["hazard:mass"].se
        print(f"cox, {count:,} rows: {seconds:.2f} s, once read and compiled", flush=True)


def frames(count=1_000_000):
    """Reading a DataFrame of lifetimes, against pandas reading the same table from CSV."""
    rng = np.random.default_rng(0)
    time, entry = rng.exponential(100, count), rng.integers(100, size=count)
    plain = pd.DataFrame({"time": time, "event": rng.integers(2, size=count)})
    mass, sex = rng.normal(30, 3, count).round(1), rng.choice(["F", "M"], count)
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(entry, "D")
    tables = {
        "time and event": plain,
        "whole days": plain.assign(time=np.ceil(time).astype(int)),
        "with covariates": plain.assign(mass=mass, sex=sex),
        "with names": plain.assign(id=[f"B{i}" for i in range(count)], mass=mass, sex=sex),
        "with dates": plain.assign(entry=dates, time=dates + pd.to_timedelta(np.ceil(time), "D")),
    }
    for name, frame in tables.items():
        with tempfile.NamedTemporaryFile() as file:
            frame.to_csv(file.name, index=False)
            works = partial(read, frame), partial(pd.read_csv, file.name)
            ours, theirs = (min(timed(work)[0] for _ in range(3)) for work in works)
        print(f"frames, {name}: {ours:.2f} s, {ours / theirs:.1f} times read_csv", flush=True)


def histories(rows=10_000_000, fish=20_000):
    rng, tags = np.random.default_rng(0), np.array([f"A69-1303-{i}" for i in range(fish)])
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"tag": tags, "release_time": "2021-05-01"}).to_csv(f"{folder}/r", index=False)
        lines = {"station": [f"VR2W-{i}" for i in range(50)], "line": np.arange(50) // 10}
        pd.DataFrame(lines).to_csv(f"{folder}/l", index=False)
        with open(f"{folder}/d", "w") as file:
            file.write("Date and Time (UTC),Receiver,Transmitter,Sensor Value,Station Name\n")
            for _ in range(rows // 100_000):
                station = rng.integers(50, size=100_000)
                seconds = (station // 10 + 1 + rng.random(len(station))) * 86_400
                times = (np.datetime64("2021-05-01", "s") + seconds.astype(int)).astype(str)
                columns = times.tolist(), station.tolist(), rng.choice(tags, len(times)).tolist()
                file.writelines(f"{t},VR2W-{s},{f},,\n" for t, s, f in zip(*columns, strict=True))
        options = ["d", "--releases", "r", "--lines", "l", "--out", "out.csv"]
        seconds = child_seconds([sys.executable, "-m", "vitalrates", "histories", *options], folder)
        first = pd.read_csv(f"{folder}/out.csv").filter(like="line_").mean()
        np.testing.assert_allclose(first, np.arange(1, 6), atol=0.02)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"histories: {rows:,} rows in {seconds:.0f} s and {peak / 2**20:.2f} GiB (on Linux)")


if __name__ == "__main__":
    run_chosen({check.__name__: check for check in (rows, occasions, cox, frames, histories)})
