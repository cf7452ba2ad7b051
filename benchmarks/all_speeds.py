"""Every family beside its peers, one after another, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    failures = 0
    for script in sorted(Path(__file__).parent.glob("*_speed.py")):
        print(f"== {script.stem}", flush=True)
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, script]).pid, 0)
        print(f"peak memory: {usage.ru_maxrss / 2**20:.2f} GiB\n", flush=True)
        failures += bool(status)
    sys.exit(bool(failures))
