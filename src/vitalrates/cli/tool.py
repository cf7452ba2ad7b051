"""Commands that belong to one family."""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import add_options, given, new_parser


def run(name: str, arguments: Sequence[str]) -> int:
    family, about = registry.TOOLS[name]
    tool, parser = registry.catalogue(family).tools[name], new_parser(name, about)
    parser.add_argument("file", metavar="FILE")
    add_options(parser, tool.options)
    flags = parser.parse_args(arguments)
    print(tool.run(flags.file, **given(flags, tool.options)))
    return 0
