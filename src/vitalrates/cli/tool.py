"""Commands that belong to one family."""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.inputs import READING, reading_options
from vitalrates.cli.options import add_options, new_parser


def run(name: str, arguments: Sequence[str]) -> int:
    family, about = registry.TOOLS[name]
    tool, parser = registry.catalogue(family).tools[name], new_parser(name, about)
    parser.add_argument("file", metavar="FILE")
    options = [*tool.options, *(option for option in READING if option.name in tool.reading)]
    add_options(parser, options)
    flags = parser.parse_args(arguments)
    print(tool.run(flags.file, **reading_options(flags, options)))
    return 0
