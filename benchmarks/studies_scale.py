"""Studies at scale. Arguments: any of million, cores, kills, interrupt and shards."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = [sys.executable, "-m", "vitalrates", "study", "stages-constant", "--json"]


def seconds(replicates, **options):
    """On the clock, after a short run that compiles."""
    import vitalrates as vr

    began = time.perf_counter()
    vr.study({"study": "stages-constant"}, replicates=replicates, **options)
    return time.perf_counter() - began


def million():
    seconds(2048)
    # A short run on each side of the long one evens out a shared machine's changes of pace.
    before, whole, after = seconds(100_000), seconds(1_000_000), seconds(100_000)
    tenth = (before + after) / 2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"A million fits: {whole:.0f} s, {whole / tenth:.1f} times 100,000; peak memory "
        f"{peak:.2f} GiB"
    )


def cores():
    def pinned(count):
        program = (
            f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{count}]);"
            "from studies_scale import seconds; seconds(2048); print(seconds(60_000))"
        )
        return float(
            subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parent)
        )

    print(f"Two cores are {pinned(1) / pinned(2):.2f} times as fast as one")


def _start(command, chunks):
    """Start a study, and return once it has stored one more chunk."""
    before = len(list(chunks.glob("*.parquet")))
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while len(list(chunks.glob("*.parquet"))) == before and child.poll() is None:
        time.sleep(0.01)
    return child


def kills():
    import pandas as pd

    rng, replicates = random.Random(0), 100_000
    with tempfile.TemporaryDirectory() as folder:
        command = [*STUDY, "--replicates", str(replicates), "--out", folder]
        chunks = Path(folder, "chunks")
        for _ in range(20):
            child = _start(command, chunks)
            time.sleep(rng.uniform(0, 0.6))
            child.kill()
            assert child.wait() == -signal.SIGKILL
        resumed, whole = (json.loads(subprocess.check_output(c)) for c in (command, command[:-2]))
        stored = pd.read_parquet(chunks, filters=[("name", "==", "shape[stage1]")])["replicate"]
    assert stored.tolist() == list(range(replicates))
    assert resumed == whole
    print("After 20 kills: every replicate once, and results identical to an uninterrupted run")


def interrupt():
    with tempfile.TemporaryDirectory() as folder:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
        child = _start([*STUDY, "--replicates", "1000000", "--out", folder], Path(folder, "chunks"))
        began = time.perf_counter()
        os.kill(child.pid, signal.SIGINT)
        message = child.communicate()[1]
        print(
            f"Ctrl-C: exit {child.returncode} after {time.perf_counter() - began:.1f} s. {message}"
        )


SHARDS = """
import fcntl, sys, vitalrates as vr
from concurrent.futures import ThreadPoolExecutor
fcntl.flock = lambda *_: None

def run(**where):
    spec = {"simulate": {"model": "catch-curve"}, "methods": ["heincke"]}
    vr.study(spec, replicates=1000, chunk_size=10, **where)

run(), print(flush=True), input()
parts = range(int(sys.argv[2]), 101, 20)
list(ThreadPoolExecutor(5).map(lambda k: run(out=sys.argv[1], shard=(k, 100)), parts))
"""


def shards():
    """A hundred, five to a process, start at once. Their locks do nothing, as between nodes."""
    import vitalrates as vr

    with tempfile.TemporaryDirectory() as folder:
        children, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        for first in range(1, 21):
            command = [sys.executable, "-c", SHARDS, f"{folder}/study", str(first)]
            children.append(subprocess.Popen(command, **pipes))
            children[-1].stdout.readline()
        for child in children:
            child.stdin.write(b"\n")
            child.stdin.close()
        failures = sum(child.wait() != 0 for child in children)
        study = vr.summarise(f"{folder}/study")
    print(f"{failures} processes failed; {study.replicates} replicates; warnings {study.warnings}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (million, cores, kills, interrupt, shards)}
    for name in sys.argv[1:] or checks:
        checks[name]()
