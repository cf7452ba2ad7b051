"""The CPU time of whole commands, beside bare imports. Arguments: built-in examples.

Each warm run follows an import, and the ratio is the median of three such pairs.
"""

import os
import statistics
import sys
import tempfile

from harness import child_seconds
from vitalrates import registry

IMPORTS = "-c", "import jax, pandas"
POSTERIORS = ("myeloma", "weibull"), ("pham-a2", "stages"), ("simulated-birds", "cjs")


def seconds(*arguments):
    return child_seconds([sys.executable, *arguments], ".")


def row(example, model, turns=3):
    command = "-m", "vitalrates", "fit", model, "--example", example
    with tempfile.TemporaryDirectory() as os.environ["VITALRATES_CACHE"]:
        cold = seconds(*command)
        pairs = [(seconds(*IMPORTS), seconds(*command)) for _ in range(turns)]
    warm, ratio = (statistics.median(x) for x in zip(*((b, b / a) for a, b in pairs), strict=True))
    print(f"| `{example}` | `{model}` | {cold:.1f} s | {warm:.1f} s | {ratio:.2f} |", flush=True)


def posterior(example, model):
    os.environ["VITALRATES_CACHE"] = "off"
    words = "fit", model, "--example", example, "--method", "bayes"
    print(f"| `{example}` | `{model}` | {seconds('-m', 'vitalrates', *words):.0f} s |", flush=True)


if __name__ == "__main__":
    for words in (("-m", "vitalrates", "--help"), IMPORTS):
        print(f"{words[-1]}: {statistics.median(seconds(*words) for _ in range(5)):.2f} s")
    print("| example | model | cold | warm | over the imports |\n|---|---|---|---|---|")
    examples = registry.examples()
    for name in sys.argv[1:] or examples:
        for model in examples[name].models:
            row(name, model)
    for case in () if sys.argv[1:] else POSTERIORS:
        posterior(*case)
