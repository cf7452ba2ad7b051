"""Every family beside its peers, as the rows of one table. Each checks that the answers agree."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    print("| work | each second | peer | times as fast | compilation | peak memory |")
    print("|---|---|---|---|---|---|", flush=True)
    scripts = sorted(Path(__file__).parent.glob("*_speed.py"))
    sys.exit(sum(bool(subprocess.call([sys.executable, script])) for script in scripts))
