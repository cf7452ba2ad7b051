"""`vitalrates plan MODEL --optimise`"""

import argparse
from typing import Any

import numpy as np

from vitalrates.catalogue import Simulator, numbers
from vitalrates.cli.options import given, pair, print_json, warn
from vitalrates.core.data import fingerprint
from vitalrates.core.errors import VitalratesError, check_choice

FLAGS = ("budget", "cost", "bounds", "guess")


def changes(text: str) -> dict[str, str]:
    return dict(map(pair, text.split()))


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("or the best design")
    group.add_argument(
        "--optimise",
        action="store_true",
        help="choose the values of --vary that estimate --quantity best, or else all quantities",
    )
    group.add_argument("--budget", type=float, metavar="X", help="(what the design above costs)")
    group.add_argument(
        "--cost", type=numbers, metavar="X,Y", help="of a unit of effort, or one for each place (1)"
    )
    group.add_argument("--bounds", type=numbers, metavar="LOW,HIGH", help="on each value")
    group.add_argument(
        "--guess",
        type=changes,
        action="append",
        metavar="'NAME=X ...'",
        help="true values in place of those above; repeat it to average over several guesses",
    )


def _guesses(simulator: Simulator, flags: argparse.Namespace) -> tuple[Any, list[Any], Any]:
    """The model, the truths, and the design."""
    options, values = {o.name: o for o in simulator.options}, given(flags, simulator.options)

    def built(guess: dict[str, str]) -> Any:
        own = {}
        for key, text in guess.items():
            check_choice("option to guess called", name := key.replace("-", "_"), options)
            try:
                own[name] = options[name].parse(text)
            except ValueError:
                raise VitalratesError(f"--guess: {key} cannot be {text!r}.") from None
        return simulator.build(**values | own)

    models, truths, designs = zip(*map(built, flags.guess or [{}]), strict=True)
    if len(set(models)) > 1 or len(set(map(fingerprint, designs))) > 1:
        raise VitalratesError("Each --guess must keep the model and the design as they are.")
    return models[0], list(truths), designs[0]


def run(simulator: Simulator, flags: argparse.Namespace) -> int:
    from vitalrates.studies.optimal import optimal_design

    model, guesses, design = _guesses(simulator, flags)
    result = optimal_design(
        model,
        guesses,
        design,
        vary=flags.vary and flags.vary.replace("-", "_"),
        criterion=flags.quantity or "determinant",
        **{key: getattr(flags, key) for key in ("budget", "cost", "bounds", "seed")},
        **{} if flags.replicates is None else {"replicates": flags.replicates},
    )
    if flags.json:
        print_json(result.to_dict())
    else:
        flag = {"time": "times"}.get(result.vary, result.vary).replace("_", "-")
        digits = 15 if np.all(result.values % 1 == 0) else 4
        listed = ",".join(f"{value:.{digits}g}" for value in result.values)
        print(f"{result._table()}\n\nBest: --{flag} {listed}")
    warn(result.warnings)
    return 0
