"""The flags that choose a method of estimation, and the call that they make."""

import argparse
from typing import Any

from vitalrates.cli.options import hide, named_number, pair
from vitalrates.core.errors import VitalratesError, check_choice


def number_or_name(text: str) -> float | str:
    return text if text.isalpha() else float(text)


def add_interval_options(group: Any) -> None:
    group.add_argument("--seed", type=int, default=0, metavar="N")
    group.add_argument("--level", type=float, default=0.95, help="of the intervals (0.95)")
    group.add_argument(
        "--c-hat",
        type=number_or_name,
        metavar="X",
        help="widen intervals for overdispersion: a number, bootstrap, deviance or pearson",
    )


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


def add_prior_options(group: Any) -> None:
    group.add_argument("--prior", type=pair, action="append", metavar="'NAME=Gamma(2, 0.5)'")
    group.add_argument("--priors", metavar="SET", help="a published set, if the model has any")
    group.add_argument(
        "--draws",
        type=int,
        metavar="N",
        help="kept from each chain; by default, run until the diagnostics pass",
    )


def chosen_priors(model: Any, flags: argparse.Namespace) -> Any:
    """Those of --prior, over those of the set that --priors names."""
    from vitalrates.core.capabilities import Moves, capability

    if not flags.prior:
        return flags.priors
    sets = capability(model, Moves).prior_sets()
    if flags.priors:
        check_choice("set of priors", flags.priors, sets)
    return {**sets.get(flags.priors, {}), **dict(flags.prior)}


def add_method_options(parser: argparse.ArgumentParser, entry: Any) -> None:
    from vitalrates.inference.arguments import methods_of

    methods = methods_of(entry.model(**entry.least_options))
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method", metavar="M", help=f"{', '.join(methods)}; by default the model's usual one"
    )
    add_interval_options(group)
    group.add_argument("--intervals", choices=("wald", "profile"))
    group.add_argument("--optimiser", choices=("auto", "newton", "lbfgs", "adam"))
    add_start_options(group)
    group = parser.add_argument_group("MCMC")
    add_prior_options(group)
    group.add_argument("--chains", type=int, metavar="N")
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
            f"--{next(iter(sampling))} is for MCMC: give --method bayes or another sampler, and "
            "leave out --intervals, --c-hat, --optimiser and starts."
        )
    from vitalrates.inference.mcmc.sampling import sample

    sampling.pop("prior", None)
    sampling["priors"] = chosen_priors(model, flags)
    return sample(model, data, kernel=method, seed=flags.seed, level=flags.level, **sampling)
