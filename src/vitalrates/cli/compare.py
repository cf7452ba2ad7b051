"""`vitalrates compare MODEL FILE [options] --versus [options] ...`"""

import shlex
from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.fit import add_method_options, estimate
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.options import (
    as_group,
    choose_model,
    failed_group,
    group_status,
    new_parser,
    print_json,
    warn,
)
from vitalrates.cli.outputs import add_file_options, check_distinct, check_files, write_files
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError
from vitalrates.design.formulas import formula_columns
from vitalrates.results.tables import frame_table, json_ready, reading_text


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("compare", arguments)
    from vitalrates.cli import inputs
    from vitalrates.inference.comparison.ranking import compare

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    add_method_options(parser, entry)
    parser.add_argument(
        "--versus", action="count", help="end one candidate's model options, and start the next's"
    )
    parser.add_argument(
        "--criterion", help="aicc, aic, qaicc or bic; for posteriors loo, waic or dic"
    )
    add_file_options(parser)
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    check_files(flags, flags.file)
    check_distinct(flags.csv, flags.report)
    if not flags.versus:
        raise VitalratesError(
            f"Give two or more candidates, as in: vitalrates compare {name} FILE OPTIONS --versus "
            "OTHER-OPTIONS"
        )

    segments: list[list[str]] = [[]]
    for word in arguments[1:]:
        if word == "--versus":
            segments.append([])
        else:
            segments[-1].append(word)
    model_parser, models = new_parser(f"compare {name}", ""), {}
    inputs.add_model_options(model_parser, entry)
    for segment in segments:
        own, others = model_parser.parse_known_args(segment)
        for word in others:
            segment.remove(word)
        label = shlex.join(segment) or "(defaults)"
        if label in models:
            raise VitalratesError(f"The candidate {label} is given twice.")
        models[label] = inputs.build_model(entry, own)

    data = inputs.read_data(name, flags, list(models.values()))
    objects, tables, status, failures = [], {}, 0, dict[str, VitalratesError]()
    for group, one in (data if flags.by else {None: data}).items():
        with as_group(group, failures):
            fits = {label: estimate(model, one, flags) for label, model in models.items()}
        if group in failures:
            objects.append(failed_group(group, failures[group]) | {"failed": list(models)})
            continue
        formulas = [formula for model in models.values() for formula in model.formulas]
        reading = next(iter(fits.values()))._reading.with_covariates(formula_columns(formulas))
        if not flags.json:
            print(reading_text(reading) + "\n")
        prefix = "" if group is None else f"{group}: "
        for label, fit in fits.items():
            warn(fit.warnings, f"{prefix}{label}: ")
        if failed := [label for label, fit in fits.items() if not fit.succeeded]:
            warn(
                [f"No comparison, because these candidates have no result: {'; '.join(failed)}."],
                prefix,
            )
            objects.append({"schema": 1, "group": group, "failed": failed})
            status = 1
            continue
        tables[group] = table = compare(fits, criterion=flags.criterion)
        parts = {"models": table, "tests": table.tests, "averaged": table.averaged}
        records = {
            key: None if part is None else part.to_dict("records") for key, part in parts.items()
        }
        extra = {} if group is None else {"group": group}
        objects.append(
            json_ready(
                {
                    "schema": 1,
                    "criterion": table.criterion,
                    "reading": reading.to_dict(),
                    **records,
                    "warnings": table.warnings,
                    **extra,
                }
            )
        )
        titles = (
            f"{prefix}Ranked by {table.criterion}",
            "Likelihood-ratio tests (valid only for nested pairs)",
            "Model-averaged estimates",
        )
        for title, part in zip(titles, parts.values(), strict=True):
            if not flags.json and part is not None and len(part):
                print(f"{title}\n\n{frame_table(part, 7)}\n")
        warn(table.warnings, prefix)
    if flags.json:
        print_json(objects if flags.by else objects[0])
    write_files(flags, ["compare", *arguments], tables)
    return group_status(status, failures, len(objects))
