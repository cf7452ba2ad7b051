"""`vitalrates fit MODEL FILE`"""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vitalrates import registry
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.methods import add_method_options, estimate
from vitalrates.cli.options import (
    add_options,
    as_group,
    choose_model,
    group_status,
    print_json,
)
from vitalrates.cli.outputs import check_ending, write_csv
from vitalrates.cli.publishing import add_result_options, check_result_files, styles
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import check_output
from vitalrates.results.tables import json_ready, printable

if TYPE_CHECKING:
    from vitalrates.report.analysis import Analysis


def _group_path(path: str, group: str | None, order: int) -> Path:
    if group is None:
        return Path(path)
    label = re.sub(r"[^\w.]+", "-", group)[:60]
    return Path(path).with_stem(f"{Path(path).stem}-{order}-{label}")


def _check_group_files(
    flags: argparse.Namespace, groups: Sequence[str], tables: Sequence[Any]
) -> None:
    paths = []
    for path, may_exist in ((flags.save, False), (flags.plot, True)):
        for order, group in enumerate(groups if path else (), 1):
            paths.append(_group_path(path, group, order))
            check_output(paths[-1], flags.file, may_exist=may_exist)
    check_result_files(flags, *paths, *tables)


def _add_checks(analysis: "Analysis", flags: argparse.Namespace) -> dict[str, Any]:
    """What only a single fit can be asked for. It returns the entries for the JSON."""
    from vitalrates.inference.likelihood.checking import check_fit
    from vitalrates.results.parts import Part

    fit, found = analysis.result, {}
    if flags.correlations:
        table = fit.correlation
        rows = table.reset_index(names="name").to_dict("records")
        analysis.others.append(Part("correlations", "Correlations", "", rows, own=list(table)))
        found["correlations"] = table.to_dict()
    if flags.check is not None:
        analysis.check = check_fit(fit, replicates=flags.check, seed=flags.seed)
        found["check"] = analysis.check.to_dict() | {"warnings": analysis.check.warnings}
    if flags.calibrate is not None:
        from vitalrates.studies.advice import calibrate

        rows = calibrate(fit, replicates=flags.calibrate, seed=flags.seed).to_dict("records")
        caption = f"Calibration by {flags.calibrate} simulated data sets."
        analysis.others.append(Part("calibration", "Calibration", caption, rows))
        found["calibration"] = rows
    return found


def _between_groups(fits: Any, texts: Sequence[str]) -> tuple[list[Any], list[str]]:
    """The contrasts whose names begin with groups, and the texts of the others."""
    from vitalrates.results.contrasts import UnknownQuantity

    between, within = [], []
    for text in texts:
        try:
            between.append(fits.contrast(text))
        except UnknownQuantity:
            if any(f"[{group}{end}" in text for group in fits for end in ",]"):
                raise
            within.append(text)
    return between, within


def _print(analyses: dict[Any, "Analysis"], flags: argparse.Namespace, between: list[Any]) -> None:
    from vitalrates.cli.results import print_parts, print_readings
    from vitalrates.report.analysis import all_parts

    fits = {group: one.result for group, one in analyses.items()}
    print_readings({group: fit._reading for group, fit in fits.items()}, flags.by)
    parts = all_parts(analyses, flags.by, between)
    if flags.by:
        first, endings = next(iter(fits.values())), dict[str, list[str]]()
        for group, fit in fits.items():
            endings.setdefault(fit.status.replace("_", " "), []).append(group)
        text = "; ".join(
            k if len(endings) == 1 else f"{k} for {', '.join(x)}" for k, x in endings.items()
        )
        print(printable(f"{first.model.name} by {first.method}: {text}\n"))
    else:
        print(fits[None]._table(parts[0]) + "\n")
        parts = [part for part in parts[1:] if part.key not in ("statistics", "priors")]
    print_parts(parts)


def _add_output_options(parser: argparse.ArgumentParser) -> None:
    from vitalrates.results.posterior import CHAIN_KINDS

    output = add_result_options(parser, "check", *CHAIN_KINDS)
    output.add_argument(
        "--save",
        metavar="FILE",
        help="a new file for vitalrates.load; with --by, one for each group",
    )
    output.add_argument(
        "--draws-out", metavar="FILE.csv", help="for MCMC, write every draw to a new file"
    )
    output.add_argument(
        "--correlations", action="store_true", help="also show those between the estimates"
    )
    for name, text in {
        "check": "test the fit against N (1000) data sets simulated from it",
        "calibrate": "simulate N (1000) data sets from the fit: its bias, real coverage and "
        "bootstrap limits",
    }.items():
        output.add_argument(f"--{name}", type=int, nargs="?", const=1000, metavar="N", help=text)


def _write_own(analyses: dict[Any, "Analysis"], flags: argparse.Namespace) -> None:
    """The files that each group gets to itself."""
    from vitalrates.results.posterior import CHAIN_KINDS

    options, kind = styles(flags)[1], flags.plot_kind or "fit"
    for order, (group, one) in enumerate(analyses.items(), 1):
        if flags.save and one.result._binding is not None:
            one.result.save(_group_path(flags.save, group, order))
        path = flags.plot and _group_path(flags.plot, group, order)
        if kind == "check" and one.check:
            one.check.plot(path, **options, values=None if flags.by else flags.plot_data)
        elif kind in CHAIN_KINDS and one.result.status != "failed":
            one.result.plot(path, kind=kind, **options)
        elif path and flags.by and one.result.succeeded and kind != "check":
            at = one.at if kind == "predictions" else None
            one.result.plot(path, kind=kind, at=at, **{"title": group} | options)


def _draws(fit: Any) -> Any:
    return None if fit._binding is None else fit._draws_frame()


def _write_table(path: str, table: Callable[[Any], Any], fits: dict[Any, Any]) -> None:
    """Of the groups that have one."""
    frames = {group: frame for group, fit in fits.items() if (frame := table(fit)) is not None}
    if frames:
        write_csv(path, frames)


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("fit", arguments)
    import pandas as pd

    from vitalrates.cli import inputs, results
    from vitalrates.inference.arguments import methods_of
    from vitalrates.report.analysis import Analysis
    from vitalrates.results.posterior import CHAIN_KINDS
    from vitalrates.results.style import Style

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    add_method_options(parser, entry)
    _add_output_options(parser)
    add_options(parser, [option for option, _ in (*entry.outputs, *entry.queries)])
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    check_output(flags.save, flags.file, may_exist=bool(flags.by))
    tables = {option.name: table for option, table in entry.outputs} | {"draws_out": _draws}
    paths = [getattr(flags, key) for key in tables]
    for key, path in zip(tables, paths, strict=True):
        check_output(path, flags.file, may_exist=False)
        check_ending(f"--{key.replace('_', '-')}", path, ".csv")
    check_result_files(flags, flags.save, *paths)
    style, kind = Style.of(styles(flags)[0]), flags.plot_kind or "fit"

    model = inputs.build_model(entry, flags)
    is_sampled = methods_of(model).get(flags.method or model.default_method) == "sampler"
    if not is_sampled and (flags.draws_out or kind in CHAIN_KINDS):
        flag = "--draws-out" if flags.draws_out else f"--plot-kind {kind}"
        raise VitalratesError(f"{flag} needs an MCMC method, such as --method bayes.")
    if kind == "check" and flags.check is None:
        raise VitalratesError("--plot-kind check needs --check.")
    is_panelled = kind not in ("check", *CHAIN_KINDS)
    if flags.plot_data and not is_panelled and (flags.by or kind != "check"):
        raise VitalratesError(f"--plot-data does not apply to this --plot-kind {kind}.")
    data = inputs.read_data(name, flags, [model])
    if flags.by:
        _check_group_files(flags, list(data), paths)
    found = estimate(model, data, flags)
    between, within = _between_groups(found, flags.contrast) if flags.by else ([], flags.contrast)
    fits = found if flags.by else {None: found}
    analyses, objects, frames, failures = {}, [], {}, dict[str, VitalratesError]()
    for group, fit in fits.items():
        analyses[group], extra = (one := Analysis(fit, style)), {}
        with as_group(group, failures):
            if fit.succeeded:
                results.add_asked(one, flags, within)
                extra = _add_checks(one, flags)
                for option, query in entry.queries:
                    if value := getattr(flags, option.name):
                        one.further += query(fit, value)
        asked = (*one.further, *one.contrasts)
        rows = [dict.fromkeys(fit._rows()[0]) | row._asdict() for row in asked]
        extra["estimates"] = rows = [*fit._rows(), *rows]
        objects.append(fit.to_dict() | json_ready(extra) | results.asked_json(one, group))
        frames[group] = pd.DataFrame(rows)
    if between:
        rows = [row._asdict() for row in between]
        objects.append(json_ready({"schema": 1, "group": None, "estimates": rows}))
        frames[""] = pd.DataFrame(rows)
    if flags.json:
        print_json(objects if flags.by else objects[0])
    else:
        _print(analyses, flags, between)
    results.warn_of(analyses)
    _write_own(analyses, flags)
    for path, table in zip(paths, tables.values(), strict=True):
        if path:
            _write_table(path, table, fits)
    is_drawn = is_panelled and any(fit.succeeded for fit in fits.values())
    results.write_results(
        flags, ["fit", *arguments], analyses, frames, kind if is_drawn else None, between
    )
    return group_status(not all(fit.succeeded for fit in fits.values()), failures, len(fits))
