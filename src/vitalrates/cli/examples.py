"""`vitalrates examples`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import new_parser
from vitalrates.results.tables import format_table


def run(arguments: Sequence[str]) -> int:
    new_parser("examples", "List the built-in data sets and studies.").parse_args(arguments)
    examples = [(name, ", ".join(e.models), e.about) for name, e in registry.examples().items()]
    studies = [(name, study.about) for name, study in registry.studies().items()]
    print("vitalrates fit MODEL --example NAME\n")
    print(format_table(["name", "model", "about"], examples))
    print("\nvitalrates study NAME\n")
    print(format_table(["name", "about"], studies))
    return 0
