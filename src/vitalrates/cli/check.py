"""`vitalrates check MODEL FILE`: how a file is read, without fitting it or importing JAX."""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import choose_model, print_json, warn
from vitalrates.cli.reading import add_data_options, read_input
from vitalrates.core.reading import UnusableGroup
from vitalrates.design.formulas import formula_columns
from vitalrates.results.tables import json_ready, printable, reading_text


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("check", arguments)
    add_data_options(parser, name)
    parser.add_argument(
        "--formula",
        action="append",
        default=[],
        metavar="'PARAMETER ~ terms'",
        help="count its columns as used",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    # So that `check` can take the place of `fit` in any command
    flags, others = parser.parse_known_args(arguments[1:])
    if others:
        warn([f"These are not options for reading, and were ignored: {' '.join(others)}"])
    found = read_input(name, registry.reader(name).parse, flags, flags.formula)
    objects = []
    for group, one in (found if flags.by else {None: found}).items():
        is_usable = not isinstance(one, UnusableGroup)
        reading = one.reading.with_covariates(formula_columns(flags.formula))
        warnings = one.notes if is_usable else [one.error]
        objects.append(
            {"schema": 1, "model": name, "status": "ok" if is_usable else "failed"}
            | {"reading": reading.to_dict(), "warnings": warnings}
            | ({} if group is None else {"group": group})
        )
        if not flags.json:
            heading = "" if group is None else printable(f"{flags.by} = {group}\n")
            print(heading + reading_text(reading) + "\n" * bool(heading))
        warn(warnings, "" if group is None else f"{group}: ")
    if flags.json:
        print_json(json_ready(objects if flags.by else objects[0]))
    return int(any(one["status"] == "failed" for one in objects))
