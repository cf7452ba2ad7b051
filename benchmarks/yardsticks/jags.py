"""Run one chain of a JAGS model, and time it without its set-up."""

import tempfile
from pathlib import Path

import numpy as np

from harness import child_seconds


def _r_dump(values):
    def text(value):
        numbers = ",".join(map(repr, np.ravel(value, "F").astype(float).tolist()))
        vector = f"c({numbers.replace('nan', 'NA')})"
        return f"structure({vector}, .Dim=c{np.shape(value)})" if np.ndim(value) > 1 else vector

    return "".join(f'"{name}" <- {text(value)}\n' for name, value in values.items())


def run(code, data, start, monitored, *, warmup, draws, seed=1):
    """CPU seconds, and the draws, (monitored number, draw)."""
    setup = 'model in "model"\ndata in "data"\ncompile\nparameters in "start"\ninitialize\n'
    monitors = "".join(f"monitor {name}\n" for name in monitored)
    files = {
        "model": code,
        "data": _r_dump(data),
        "start": '".RNG.name" <- "base::Mersenne-Twister"\n' + _r_dump(start | {".RNG.seed": seed}),
        "setup": setup,
        "run": f"{setup}update {warmup}\n{monitors}update {draws}\ncoda *\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        seconds = child_seconds(["jags", "run"], folder) - child_seconds(["jags", "setup"], folder)
        return seconds, np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(-1, draws)
