"""The public interface is kept for good: it may gain lines in `interface.txt`, but lose none.

To record what was added, run `python -m tests.test_interface`.
"""

import argparse
import contextlib
import inspect
import io
import json
import typing
import zipfile
from pathlib import Path
from unittest import mock

import vitalrates as vr
import vitalrates_kernels
from tests.inference.toys import CLUTCHES, Hatching
from vitalrates import registry
from vitalrates.cli.main import COMMANDS, main
from vitalrates.inference.arguments import KERNELS, methods_of
from vitalrates.inference.comparison.ranking import Comparison
from vitalrates.inference.comparison.selection import Selection
from vitalrates.inference.likelihood.checking import FitCheck
from vitalrates.io.loading import ReadOptions
from vitalrates.results.groups import Groups
from vitalrates.results.style import Style
from vitalrates.studies.runner import run_plan

PINNED = Path(__file__).with_name("interface.txt")
MEMBERS = {
    "Fit": "to_frame to_dict plot save predict contrast write_table",
    "Posterior": "plot to_arviz rhat_by_iteration",
    "Problem": "params simulate log_likelihood mle sample information refined",
    "Study": "to_frame to_dict plot timings estimates contrast to_latex to_markdown",
    "Model": "parameters initial log_likelihood simulate derived design_data bind replace",
}
# Of classes that users get, but do not name
RESULTS = {
    **dict.fromkeys(
        (Comparison, Selection), "averaged left_out predict contrast plot_average write_table"
    ),
    Groups: "to_frame contrast plot write_table",
    FitCheck: "p_value ratio c_hat plot to_dict",
}
ATTRIBUTES = {
    "Fit": "__getitem__ succeeded covariance correlation",
    "Posterior": "draws",
    "Study": "messages",
    "Problem": "names free_names model",
}


def arguments(name, function):
    """A line for each argument, with its place if it has one, and its default."""
    yield name
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        is_named = one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD)
        default = "" if one.default is one.empty else f"={one.default!r}"
        if not one.name.startswith("_"):
            yield f"{name} {'*' if is_named else place} {one.name}{default}"


def python_lines():
    modules = [vr, vitalrates_kernels, *(getattr(vr, family) for family in registry.FAMILIES)]
    for module in modules:
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value) or name.endswith("Error"):
                yield full
                continue
            yield from [full] if name == "Problem" else arguments(full, value)
            for member in MEMBERS.get(name, "").split():
                yield from arguments(f"{full}.{member}", getattr(value, member))


def documented_lines():
    """What signatures do not show: attributes, and the options that ** passes on."""
    for name, members in ATTRIBUTES.items():
        value = getattr(vr, name)
        known = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
        yield from (f"vitalrates.{name}.{member}" for member in known & set(members.split()))
    yield from (f"vitalrates.study ** {option}" for option in run_plan.__kwdefaults__)
    yield from (f"plot ** {option}" for option in Style.__dataclass_fields__)
    for kind, members in RESULTS.items():
        yield from (f"{kind.__name__}.{name}" for name in members.split() if hasattr(kind, name))
    yield from (f"read ** {option}" for option in typing.get_type_hints(ReadOptions))


def reported_lines():
    """The names that each saved fit holds. Refitting it must report them again."""
    for path in sorted(Path(__file__).parent.glob("*/format-*/*.zip")):
        with zipfile.ZipFile(path) as archive:
            results = json.loads(archive.read("fit.json"))["results"]
        stems = {row["name"].split("[")[0].split(":")[0] for row in results["estimates"]}
        yield from (f"{results['model']} reports {s}" for s in stems if results["model"] != "model")


def all_lines():
    return {*python_lines(), *command_lines(), *documented_lines(), *reported_lines()}


def parser_of(words):
    """The parser that would print this command's help."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        main([*words, "--help"])
    return shown.call_args.args[0] if shown.called else None


def flags_of(words):
    parser = parser_of(words)
    return {
        f"{flag} {choice}".strip()
        for action in (parser._actions if parser else ())
        for flag in action.option_strings[-1:]
        for choice in ("", *(action.choices or ()))
    }


def command_lines():
    for command in (*COMMANDS, *registry.TOOLS):
        common = flags_of([command])
        if command in ("fit", "check", "compare", "select", "simulate", "plan"):
            each = {model: flags_of([command, model]) for model in registry.MODELS}
            common = set.intersection(*filter(None, each.values()))
            for model, flags in each.items():
                yield from (f"{command} {model} {flag}" for flag in flags - common)
        yield from (f"{command} {flag}" for flag in common)
    yield from (f"example {name}" for name in registry.examples())
    yield from (f"study {name}" for name in registry.studies())
    for name in registry.MODELS:
        model = registry.entry(name).model(**({"period": 5} if name == "nest-age" else {}))
        yield from (
            f"fit {name} --method {m}" for m in methods_of(model) if m not in ("mle", *KERNELS)
        )


def test_nothing_is_lost_and_nothing_is_added_unseen():
    now, pinned = all_lines(), set(PINNED.read_text().splitlines())
    assert pinned - now == set(), "a program written against a release would break"
    assert now - pinned == set(), "if these are meant to be public for good, record them"


def test_json_keys():
    saved = Path(__file__).parent / "report/format-1"
    fit = vr.load(saved / "covariates.zip")
    post = vr.load(saved / "posterior.zip", model=Hatching(), data=CLUTCHES).to_dict()
    study = vr.summarise(Path(__file__).parent / "studies/format-1").to_dict()
    head = "schema model method status log_likelihood level warnings estimates"
    row = "name estimate se lower upper note"
    expected = [
        (fit.to_dict(), f"{head} parameters sample_size aic aicc deviance df"),
        (fit.to_dict()["estimates"][0], row),
        (post, f"{head} kernel priors chains draws thin acceptance divergences"),
        (post["estimates"][0], f"{row} rhat ess ess_tail mcse hpd_lower hpd_upper"),
        (study, "schema replicates seed level performance statuses warnings"),
        (study["statuses"][0], "replicates ok boundary not_identified not_converged failed"),
        (
            study["performance"][0],
            "scenario method name truth mean bias bias_mcse empirical_se empirical_se_mcse "
            "model_se model_se_mcse rmse rmse_mcse coverage coverage_mcse coverage_of_all failed "
            "boundary",
        ),
    ]
    for found, keys in expected:
        assert set(found) >= set(keys.split())


if __name__ == "__main__":
    lines = {*all_lines(), *PINNED.read_text().splitlines()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
