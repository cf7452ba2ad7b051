"""`vitalrates study NAME`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import check_figure, new_parser, print_json, warn
from vitalrates.errors import check_choice


def run(arguments: Sequence[str]) -> int:
    parser = new_parser(
        "study", "Simulate many data sets, fit each, and summarise how the methods did."
    )
    parser.add_argument("name", metavar="NAME", help="see `vitalrates examples`")
    parser.add_argument("--replicates", type=int, metavar="N")
    parser.add_argument("--methods", metavar="A,B")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument("--level", type=float, default=0.95, help="of the intervals (0.95)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--plot", metavar="PNG", help="draw the estimates against the truth")
    flags = parser.parse_args(arguments)
    check_figure(flags.plot)

    from vitalrates.catalogue import words
    from vitalrates.studies.runner import run_study

    studies = registry.studies()
    check_choice("built-in study", flags.name, studies)
    chosen = studies[flags.name]
    result = run_study(
        chosen.scenarios(),
        replicates=chosen.replicates if flags.replicates is None else flags.replicates,
        methods=chosen.methods if flags.methods is None else words(flags.methods),
        seed=flags.seed,
        level=flags.level,
    )
    if flags.json:
        print_json(result.to_dict())
    else:
        print(result._table())
    warn(result.warnings)
    if flags.plot:
        result.plot(flags.plot)
    return 0
