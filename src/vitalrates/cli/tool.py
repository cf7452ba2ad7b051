"""Commands that belong to one family."""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import add_options, new_parser
from vitalrates.cli.reading import READING, reading_options


def run(name: str, arguments: Sequence[str]) -> int:
    family, about = registry.TOOLS[name]
    tool, parser = registry.catalogue(family).tools[name], new_parser(name, about)
    parser.add_argument("file", metavar="FILE", nargs="+" if tool.takes_several else None)
    options = [*tool.options, *(option for option in READING if option.name in tool.reading)]
    add_options(parser, options)
    flags = parser.parse_args(arguments)
    print(tool.run(flags.file, **reading_options(flags, options)))
    return 0
