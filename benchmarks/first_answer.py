"""How long a user waits for the command, beside bare imports. Arguments: built-in examples."""

import os
import subprocess
import sys
import tempfile
import time

from vitalrates import registry


def wait(*arguments, cache="off", repeats=1):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "VITALRATES_CACHE": cache
    }
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )
        times.append(time.perf_counter() - began)
    return min(times)


if __name__ == "__main__":
    bare = wait("-c", "import jax", repeats=3)
    imports = wait("-c", "import jax, pandas, numpyro", repeats=3)
    print(
        f"--help: {wait('-m', 'vitalrates', '--help', repeats=3):.2f} s; import jax: {bare:.2f} s"
    )
    print(f"import jax, pandas, numpyro: {imports:.2f} s")
    examples = registry.examples()
    print("| example | model | cold | warm |")
    for name in sys.argv[1:] or examples:
        for model in examples[name].models:
            command = ("-m", "vitalrates", "fit", model, "--example", name)
            with tempfile.TemporaryDirectory() as cache:
                waits = wait(*command, cache=cache), wait(*command, cache=cache, repeats=2)
            cells = " | ".join(f"{one:.1f} s ({one / imports:.1f})" for one in waits)
            print(f"| `{name}` | `{model}` | {cells} |", flush=True)
