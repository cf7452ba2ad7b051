"""Telemetry beside JAGS with latent states, on one core, and ten million detections.

python benchmarks/telemetry_speed.py [dipper|travel-time|histories]

JAGS comes from `apt install jags` or `micromamba install -c conda-forge jags`. The dipper data are
RMark's, as telemetry/dipper.csv under VITALRATES_FIELD_DATA. Rates are those of the worst-mixing
parameter, warm-up included and compilation excluded on both sides; ours includes the diagnostics.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import pin_to_one_core, race, timed

pin_to_one_core()

import jax
import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.families.telemetry.studies import case_1
from vitalrates.telemetry import CJS, design, read
from vitalrates_kernels.diagnostics import ess_bulk

DIPPER = """model {
  survival ~ dbeta(1, 1)
  detection ~ dbeta(1, 1)
  for (i in 1:n) { for (j in (start[i] + 1):m) {
    alive[i, j + 1] ~ dbern(alive[i, j] * survival)
    seen[i, j] ~ dbern(alive[i, j + 1] * detection)
  } }
}"""
TRAVEL = """model {
  daily_survival ~ dbeta(1, 1)
  detection ~ dbeta(1, 1)
  mu ~ dmnorm(zero, flat)
  G ~ dwish(R, m)
  for (i in 1:n) {
    y[i, ] ~ dmnorm(mu, G)
    for (j in 1:m) {
      alive[i, j + 1] ~ dbern(alive[i, j] * pow(daily_survival, legs[i, j]))
      seen[i, j] ~ dbern(alive[i, j + 1] * detection)
    }
  }
}"""


def child_seconds(command, folder):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def r_dump(values):
    def text(value):
        cells = ",".join(map(repr, np.ravel(value, "F").astype(float).tolist())).replace(
            "nan", "NA"
        )
        shape = ",".join(map(str, np.shape(value)))
        return f"structure(c({cells}), .Dim=c({shape}))" if np.ndim(value) > 1 else f"c({cells})"

    return "".join(f'"{name}" <- {text(value)}\n' for name, value in values.items())


def jags_rate(code, data, more, posterior, names, draws):
    """States that the history reveals are given as data, which is the faster way to write it."""
    occasion = np.arange(len(data.lines) + 1)
    is_known = (occasion >= data.start[:, None]) & (occasion <= data.last[:, None])
    values = {"n": len(data.seen), "m": len(data.lines), "seen": data.seen}
    values |= {"alive": np.where(is_known, 1, np.nan), **more}
    start = {"alive": np.where(occasion > data.last[:, None], 0, np.nan)}
    start |= {name: posterior[name].estimate for name in names}
    setup = 'model in "model"\ndata in "data"\ncompile\nparameters in "start"\ninitialize\n'
    sampling = "update 250\n" + "".join(f"monitor {name}\n" for name in names)
    files = {"model": code, "data": r_dump(values), "start": r_dump(start), "setup": setup}
    files["run"] = f"{setup}{sampling}update {draws}\ncoda *\n"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        seconds = child_seconds(["jags", "run"], folder) - child_seconds(["jags", "setup"], folder)
        chains = np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(len(names), 1, draws)
    with jax.enable_x64(True):
        ess = np.array([ess_bulk(chain) for chain in chains])
    for name, chain, size in zip(names, chains, ess, strict=True):
        row = posterior[name]
        assert abs(chain.mean() - row.estimate) < 5 * row.se * np.sqrt(1 / size + 1 / 1000), name
    return ess.min() / seconds


def against_jags(title, model, data, code, more, draws, **options):
    def ours():
        seconds, latest[:] = timed(lambda: [vr.sample(model, data, **options)])
        assert latest[0].status == "ok"
        return latest[0].to_frame().ess.min() / seconds

    latest = []
    peers = {"JAGS": lambda: jags_rate(code, data, more, latest[0], model.rates, draws)}
    if not shutil.which("jags"):
        print("JAGS is absent, so it is skipped. Install it with: apt install jags")
        peers = {}
    race(title, "effective draws", ours, peers)


def dipper():
    folder = os.environ.get(
        "VITALRATES_FIELD_DATA", Path(__file__).parents[2] / "shared/data/field"
    )
    if not (path := Path(folder, "telemetry/dipper.csv")).exists():
        print(
            f"Skipped: there is no {path}. Export RMark's dipper data; set VITALRATES_FIELD_DATA."
        )
        return
    data, model = read(path), CJS(formulas=["survival ~ 1", "detection ~ 1"])
    against_jags("dipper", model, data, DIPPER, {"start": data.start}, 10_000)


def travel_time():
    case = case_1()[0]
    data = vr.simulate(case.model, case.truth, design(500, 5, known_times=True))
    more = {"legs": data.legs, "y": np.log(data.legs), "zero": np.zeros(5)}
    more |= {"flat": 1e-5 * np.eye(5), "R": 5 * np.eye(5)}
    title = "travel-time, every time known"
    against_jags(title, case.model, data, TRAVEL, more, 3000, priors="muthukumarana", thin=3)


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
    runs = {"dipper": dipper, "travel-time": travel_time, "histories": histories}
    for name in sys.argv[1:] or runs:
        runs[name]()
