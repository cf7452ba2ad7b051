"""`vitalrates compare MODEL FILE`, with --candidate for each model or --versus between them."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from vitalrates import registry
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.methods import add_method_options, estimate
from vitalrates.cli.options import (
    as_group,
    choose_model,
    failed_group,
    group_status,
    print_json,
    warn,
)
from vitalrates.cli.publishing import add_result_options, check_result_files, styles
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError
from vitalrates.design.formulas import formula_columns
from vitalrates.results.tables import json_ready


def _fits(models: dict[str, Any], data: Any, flags: argparse.Namespace) -> dict[str, Any]:
    """An estimate of c-hat comes from the most general model, and then holds for all."""
    from vitalrates.inference.comparison.ranking import most_general

    def each(c_hat: Any, chosen: dict[str, Any]) -> dict[str, Any]:
        own = argparse.Namespace(**vars(flags) | {"c_hat": c_hat})
        return {label: estimate(model, data, own) for label, model in chosen.items()}

    if not isinstance(flags.c_hat, str):
        return each(flags.c_hat, models)
    fits = each(1.0, models)
    if not all(fit.succeeded for fit in fits.values()):
        return fits
    label = most_general(fits)
    general = each(flags.c_hat, {label: models[label]})[label]
    source = {"c_hat_from": flags.c_hat}
    others = {k: model for k, model in models.items() if k != label}
    fits |= each(general.statistics["c_hat"], others) | {label: general}
    return {k: replace(fit, statistics=fit.statistics | source) for k, fit in fits.items()}


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("compare", arguments)
    import pandas as pd

    from vitalrates.cli import candidates, inputs, results
    from vitalrates.inference.arguments import methods_of
    from vitalrates.inference.comparison.ranking import compare
    from vitalrates.report.analysis import Analysis, all_parts
    from vitalrates.results.style import Style

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    add_method_options(parser, entry)
    group = parser.add_argument_group("candidates")
    candidates.add_candidate_option(group, "one model, by its formulas")
    group.add_argument(
        "--versus", action="count", help="end one candidate's model options, and start the next's"
    )
    group.add_argument("--name", help="with --versus, what to call this candidate")
    group.add_argument(
        "--criterion", help="aicc, aic, qaicc or bic; for posteriors loo, waic or dic"
    )
    add_result_options(parser)
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    check_result_files(flags)
    style = Style.of(styles(flags)[0])
    if flags.candidate and (flags.versus or flags.name):
        raise VitalratesError(
            "State the models by --candidate, or by --versus and --name; not both."
        )
    if not flags.versus and len(flags.candidate) < 2:
        raise VitalratesError(
            f"Give two or more candidates, as in: vitalrates compare {name} FILE --candidate "
            "'NAME: FORMULA' --candidate ...; or OPTIONS --versus OTHER-OPTIONS"
        )
    if flags.candidate:
        models = candidates.from_formulas(entry, flags)
    else:
        models = candidates.from_segments(entry, arguments[1:], flags.baseline)
    methods = methods_of(first := next(iter(models.values())))
    if flags.method is None and methods[first.default_method] == "estimator" and "mle" in methods:
        flags.method = "mle"  # a closed form has no likelihood to compare

    data = inputs.read_data(name, flags, list(models.values()))
    columns = formula_columns(formula for model in models.values() for formula in model.formulas)
    objects, analyses, readings, status, failures = [], {}, {}, 0, dict[str, VitalratesError]()
    for key, one in (data if flags.by else {None: data}).items():
        prefix = "" if key is None else f"{key}: "
        with as_group(key, failures):
            fits = _fits(models, one, flags)
            readings[key] = next(iter(fits.values()))._reading.with_covariates(columns)
            if not (failed := [label for label, fit in fits.items() if not fit.succeeded]):
                analysis = Analysis(table := compare(fits, criterion=flags.criterion), style)
                results.add_asked(analysis, flags, flags.contrast)
        if key in failures:
            objects.append(failed_group(key, failures[key]) | {"failed": list(models)})
        elif failed:
            warn(
                (f"{label}: {text}" for label, fit in fits.items() for text in fit.warnings), prefix
            )
            warn(
                [f"No comparison, because these candidates have no result: {'; '.join(failed)}."],
                prefix,
            )
            objects.append({"schema": 1, "group": key, "failed": failed})
            status = 1
        else:
            analyses[key] = analysis
            found = {
                "schema": 1,
                "criterion": table.criterion,
                "c_hat": table.c_hat,
                "reading": readings[key].to_dict(),
                "models": table.to_dict("records"),
                "tests": None if table.tests is None else table.tests.to_dict("records"),
                "warnings": table.warnings,
            }
            objects.append(
                json_ready(found)
                | results.averages_json(analysis)
                | results.asked_json(analysis, key)
            )
    if flags.json:
        print_json(objects if flags.by else objects[0])
    else:
        results.print_readings(readings, flags.by)
        results.print_parts(all_parts(analyses, flags.by, ()) if analyses else ())
    results.warn_of(analyses)
    frames = {key: pd.DataFrame(one.result) for key, one in analyses.items()}
    kind = flags.plot_kind or ("predictions" if flags.predict else "fit")
    results.write_results(flags, ["compare", *arguments], analyses, frames, kind)
    return group_status(status, failures, len(objects))
