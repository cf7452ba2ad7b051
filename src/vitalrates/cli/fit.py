"""`vitalrates fit MODEL FILE`"""

import argparse
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from vitalrates import registry
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.options import (
    as_group,
    choose_model,
    hide,
    named_number,
    pair,
    print_json,
    warn,
)
from vitalrates.cli.outputs import (
    add_file_options,
    check_distinct,
    check_ending,
    check_figure,
    check_files,
    write_files,
    write_table,
)
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.files import check_output
from vitalrates.results.tables import frame_table, json_ready, printable


def number_or_name(text: str) -> float | str:
    return text if text.isalpha() else float(text)


def add_start_options(group: Any) -> None:
    group.add_argument(
        "--starts", type=int, metavar="N", help="searches for the highest peak (usually 12)"
    )
    group.add_argument(
        "--start",
        type=named_number,
        action="append",
        metavar="NAME=VALUE",
        help="where the first search begins",
    )


def add_method_options(parser: argparse.ArgumentParser, entry: Any) -> None:
    from vitalrates.inference.arguments import methods_of

    methods = methods_of(entry.model(**entry.least_options))
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method", metavar="M", help=f"{', '.join(methods)}; by default the model's usual one"
    )
    group.add_argument("--seed", type=int, default=0, metavar="N")
    group.add_argument("--level", type=float, default=0.95, help="of the intervals (0.95)")
    group.add_argument("--intervals", choices=("wald", "profile"))
    group.add_argument(
        "--c-hat",
        type=number_or_name,
        metavar="X",
        help="widen intervals for overdispersion: a number, deviance or pearson",
    )
    group.add_argument("--optimiser", choices=("auto", "newton", "lbfgs", "adam"))
    add_start_options(group)
    group = parser.add_argument_group("MCMC")
    group.add_argument("--prior", type=pair, action="append", metavar="'NAME=Gamma(2, 0.5)'")
    group.add_argument("--priors", metavar="SET", help="a published set, if the model has any")
    group.add_argument("--chains", type=int, metavar="N")
    group.add_argument(
        "--draws",
        type=int,
        metavar="N",
        help="kept from each chain; by default, run until the diagnostics pass",
    )
    group.add_argument("--warmup", type=int, metavar="N")
    group.add_argument("--thin", type=int, metavar="N")
    group.add_argument(
        "--block",
        dest="blocks",
        action="append",
        type=str.split,
        metavar="'A B'",
        help="names that blocked-mh moves together",
    )
    if "mle" not in methods:
        hide(parser, "c_hat optimiser starts start prior priors chains draws warmup thin blocks")


def estimate(model: Any, data: Any, flags: argparse.Namespace) -> Any:
    from vitalrates.inference.arguments import kind_of
    from vitalrates.inference.fitting import fit

    def chosen(*names: str) -> dict[str, Any]:
        return {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}

    method = flags.method or model.default_method
    sampling = chosen("prior", "priors", "chains", "draws", "warmup", "thin", "blocks")
    fitting = chosen("intervals", "c_hat", "optimiser", "starts")
    fitting |= {"start": dict(flags.start)} if flags.start else {}
    if not sampling:
        return fit(model, data, method=method, seed=flags.seed, level=flags.level, **fitting)
    if kind_of(model, method) != "sampler" or fitting:
        raise VitalratesError(
            f"--{next(iter(sampling))} is for MCMC: give --method bayes or another kernel, and "
            "leave out --intervals, --c-hat, --optimiser and starts."
        )
    from vitalrates.core.capabilities import Moves, capability
    from vitalrates.inference.mcmc.sampling import sample

    if "prior" in sampling:
        if flags.priors:
            check_choice("set of priors", flags.priors, capability(model, Moves).prior_sets())
        sampling["priors"] = {
            **capability(model, Moves).prior_sets().get(flags.priors, {}),
            **dict(sampling.pop("prior")),
        }
    return sample(model, data, kernel=method, seed=flags.seed, level=flags.level, **sampling)


def _group_path(path: str, group: str | None, order: int) -> Path:
    if group is None:
        return Path(path)
    label = re.sub(r"[^\w.]+", "-", group)[:60]
    return Path(path).with_stem(f"{Path(path).stem}-{order}-{label}")


def _check_group_files(flags: argparse.Namespace, groups: Sequence[str]) -> None:
    paths = []
    for path, may_exist in ((flags.save, False), (flags.plot, True)):
        for order, group in enumerate(groups if path else (), 1):
            paths.append(_group_path(path, group, order))
            check_output(paths[-1], flags.file, may_exist=may_exist)
    check_distinct(*paths, flags.csv, flags.report, flags.draws_out)


def _extras(fit: Any, flags: argparse.Namespace) -> Iterator[tuple[str, Any, str]]:
    """What else was asked of a fit: its key in the JSON, its value there, and its text."""
    from vitalrates.inference.likelihood.checking import check_fit

    if flags.predict:
        values = itertools.product(*(values.split(",") for _, values in flags.predict))
        frame = fit.predict(dict(zip(dict(flags.predict), zip(*values, strict=True), strict=False)))
        yield "predictions", frame.to_dict("records"), frame_table(frame)
    if flags.correlations:
        frame = fit.correlation.reset_index(names="name")
        yield "correlations", fit.correlation.to_dict(), f"Correlations\n\n{frame_table(frame, 3)}"
    if flags.check is not None:
        check = check_fit(fit, replicates=flags.check, seed=flags.seed)
        yield "check", check.to_dict(), str(check)
    if flags.calibrate is not None:
        from vitalrates.studies.advice import calibrate

        frame = calibrate(fit, replicates=flags.calibrate, seed=flags.seed)
        title = f"Calibration by {flags.calibrate} simulated data sets"
        yield "calibration", frame.to_dict("records"), f"{title}\n\n{frame_table(frame, 4)}"


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("fit", arguments)
    from vitalrates.cli import inputs
    from vitalrates.inference.arguments import methods_of

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    add_method_options(parser, entry)
    output = parser.add_argument_group("output")
    add_file_options(output)
    output.add_argument(
        "--save",
        metavar="FILE",
        help="a new file for vitalrates.load; with --by, one for each group",
    )
    output.add_argument(
        "--plot", metavar="PNG", help="draw the fit; with --by, a file for each group"
    )
    output.add_argument(
        "--predict",
        type=pair,
        action="append",
        metavar="COL=A,B",
        help="also estimate at each combination of these covariate values",
    )
    output.add_argument(
        "--plot-kind",
        choices=("trace", "density", "autocorrelation", "rhat"),
        help="for MCMC, draw the chains instead",
    )
    output.add_argument(
        "--draws-out", metavar="FILE.csv", help="for MCMC, write every draw to a new file"
    )
    output.add_argument(
        "--correlations", action="store_true", help="also show those between the estimates"
    )
    output.add_argument(
        "--check",
        type=int,
        metavar="N",
        help="test the fit against N simulated data sets (bootstrap or posterior predictive)",
    )
    output.add_argument(
        "--calibrate",
        type=int,
        nargs="?",
        const=1000,
        metavar="N",
        help=(
            "simulate N (1000) data sets from the fit: its bias, real coverage and bootstrap limits"
        ),
    )
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    check_figure(flags.plot, flags.file)
    check_files(flags, flags.file)
    check_output(flags.save, flags.file, may_exist=bool(flags.by))
    check_output(flags.draws_out, flags.file, may_exist=False)
    check_ending("--draws-out", flags.draws_out, ".csv")
    check_distinct(flags.save, flags.plot, flags.csv, flags.report, flags.draws_out)

    model = inputs.build_model(entry, flags)
    is_sampled = methods_of(model).get(flags.method or model.default_method) == "sampler"
    if flags.plot_kind and not (flags.plot and is_sampled):
        raise VitalratesError("--plot-kind needs --plot and an MCMC method.")
    if flags.draws_out and not is_sampled:
        raise VitalratesError("--draws-out needs an MCMC method, such as --method bayes.")
    data = inputs.read_data(name, flags, [model])
    if flags.by:
        _check_group_files(flags, list(data))
    result = estimate(model, data, flags)
    fits = result if flags.by else {None: result}
    objects, failures = [], dict[str, VitalratesError]()
    for order, (group, fit) in enumerate(fits.items(), 1):
        text = fit._reading_text() + fit._table()
        extra = {} if group is None else {"group": group}
        with as_group(group, failures):
            for key, value, shown in _extras(fit, flags) if fit.succeeded else ():
                extra[key], text = json_ready(value), f"{text}\n\n{shown}"
        objects.append(fit.to_dict() | extra)
        if not flags.json:
            print(text if group is None else f"{printable(f'{flags.by} = {group}')}\n{text}\n")
        warn(fit.warnings, "" if group is None else f"{group}: ")
        if flags.save and fit._binding is not None:
            fit.save(_group_path(flags.save, group, order))
        if flags.plot_kind and fit.status != "failed":
            fit.plot(_group_path(flags.plot, group, order), kind=flags.plot_kind)
        elif flags.plot and fit.succeeded:
            fit.plot(_group_path(flags.plot, group, order))
    if flags.json:
        print_json(objects if flags.by else objects[0])
    if flags.draws_out:
        sampled = {group: fit for group, fit in fits.items() if fit._binding is not None}
        write_table(flags.draws_out, {group: fit._draws_frame() for group, fit in sampled.items()})
    write_files(flags, ["fit", *arguments], fits)
    return int(bool(failures) or not all(fit.succeeded for fit in fits.values()))
