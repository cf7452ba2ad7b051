"""`vitalrates summarise DIR`"""

from collections.abc import Sequence

from vitalrates.cli.options import new_parser
from vitalrates.cli.study_outputs import add_output_options, check_outputs, show


def run(arguments: Sequence[str]) -> int:
    parser = new_parser("summarise", "Show the results in a study's folder, finished or not.")
    parser.add_argument("folder", metavar="DIR")
    add_output_options(parser)
    flags = parser.parse_args(arguments)
    check_outputs(flags, flags.folder)
    from vitalrates.studies.api import summarise

    return show(summarise(flags.folder), flags, ["summarise", *arguments])
