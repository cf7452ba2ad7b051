"""`vitalrates select MODEL FILE --formula ...`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.options import (
    as_group,
    choose_model,
    failed_group,
    group_status,
    print_json,
    warn,
)
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError
from vitalrates.results.tables import printable


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("select", arguments)
    from vitalrates.cli import inputs
    from vitalrates.inference.comparison.selection import select

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    group = parser.add_argument_group("selection")
    group.add_argument(
        "--search",
        choices=("stepwise", "all"),
        default="stepwise",
        help="likelihood-ratio steps (the default), or all subsets",
    )
    group.add_argument(
        "--candidate",
        action="append",
        default=[],
        metavar="FORMULA",
        help="in place of a search, rank these; join formulas for several parameters with ;",
    )
    group.add_argument(
        "--force", action="append", default=[], metavar="TERM", help="keep it in every model"
    )
    group.add_argument(
        "--alpha", type=float, default=0.1, help="the level of the steps' tests (0.1)"
    )
    group.add_argument("--criterion", choices=("aicc", "aic", "bic"), default="aicc")
    group.add_argument("--starts", type=int, metavar="N", help="searches for each highest peak")
    group.add_argument("--json", action="store_true", help="print JSON in place of tables")
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)

    model = inputs.build_model(entry, flags)
    candidates = [text.split(";") for text in flags.candidate]
    rivals = [model.replace(formulas=formulas) for formulas in candidates]
    data = inputs.read_data(name, flags, [model, *rivals])
    objects, status, failures = [], 0, dict[str, VitalratesError]()
    for key, one in (data if flags.by else {None: data}).items():
        with as_group(key, failures):
            result = select(
                model,
                one,
                search=flags.search,
                candidates=candidates,
                force=flags.force,
                alpha=flags.alpha,
                criterion=flags.criterion,
                starts=flags.starts,
            )
        if key in failures:
            objects.append(failed_group(key, failures[key]))
            continue
        objects.append(result.to_dict() | ({} if key is None else {"group": key}))
        if not flags.json:
            heading = "" if key is None else printable(f"{flags.by} = {key}\n")
            print(heading + result.fit._reading_text() + result._table())
        warn(result.warnings, "" if key is None else f"{key}: ")
        status |= not result.fit.succeeded
    if flags.json:
        print_json(objects if flags.by else objects[0])
    return group_status(status, failures, len(objects))
