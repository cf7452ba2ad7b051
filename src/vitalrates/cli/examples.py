"""`vitalrates examples`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import new_parser
from vitalrates.cli.outputs import write_new
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.results.tables import format_table


def run(arguments: Sequence[str]) -> int:
    parser = new_parser("examples", "List the built-in data sets and studies, or copy a data set.")
    parser.add_argument("name", nargs="?", metavar="NAME", help="the data set to copy")
    parser.add_argument("--out", metavar="FILE", help="a new CSV file for it")
    flags = parser.parse_args(arguments)
    if flags.name or flags.out:
        if not (flags.name and flags.out):
            raise VitalratesError("To copy a data set, give both its NAME and --out FILE.")
        check_choice("example", flags.name, known := registry.examples())
        write_new(flags.out, known[flags.name].path.read_bytes())
        return 0
    examples = [(name, ", ".join(e.models), e.about) for name, e in registry.examples().items()]
    studies = [(name, study.about) for name, study in registry.studies().items()]
    print("vitalrates fit MODEL --example NAME\n")
    print(format_table(["name", "model", "about"], examples))
    print("\nvitalrates study NAME\n")
    print(format_table(["name", "about"], studies))
    return 0
