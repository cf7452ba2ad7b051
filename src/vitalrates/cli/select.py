"""`vitalrates select MODEL FILE --formula ...`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.methods import add_interval_options, add_prior_options, chosen_priors
from vitalrates.cli.options import (
    as_group,
    choose_model,
    failed_group,
    group_status,
    print_json,
)
from vitalrates.cli.publishing import add_result_options, check_result_files, styles
from vitalrates.cli.reading import add_data_options
from vitalrates.core.errors import VitalratesError


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("select", arguments)
    from vitalrates.cli import inputs, results
    from vitalrates.cli.candidates import add_candidate_option, named_formulas, split_candidate
    from vitalrates.inference.comparison.selection import OF_FITS, OF_POSTERIORS, select
    from vitalrates.report.analysis import Analysis, all_parts
    from vitalrates.results.style import Style

    entry = registry.entry(name)
    add_data_options(parser, name)
    inputs.add_model_options(parser, entry)
    group = parser.add_argument_group("selection")
    group.add_argument(
        "--search",
        choices=("stepwise", "all"),
        help="likelihood-ratio steps (the default), or all subsets (as always for posteriors)",
    )
    add_candidate_option(group, "in place of a search, rank these")
    group.add_argument(
        "--force", action="append", default=[], metavar="TERM", help="keep it in every model"
    )
    group.add_argument(
        "--alpha", type=float, default=0.1, help="the level of the steps' tests (0.1)"
    )
    group.add_argument("--criterion", choices=(*OF_FITS, *OF_POSTERIORS), help="(aicc, or loo)")
    group.add_argument(
        "--method", metavar="M", help="mle (the default), or bayes or another kernel"
    )
    add_prior_options(group)
    group.add_argument("--starts", type=int, metavar="N", help="searches for each highest peak")
    add_interval_options(group)
    add_result_options(parser)
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    check_result_files(flags)
    is_sampled = flags.method not in (None, "mle") or flags.criterion in OF_POSTERIORS
    if is_sampled and (flags.search == "stepwise" or flags.criterion == "aicc"):
        raise VitalratesError("--search stepwise and AICc are for --method mle.")
    style = Style.of(styles(flags)[0])

    model = inputs.build_model(entry, flags)
    names, formulas = (
        zip(*map(split_candidate, flags.candidate), strict=True) if flags.candidate else ((), ())
    )
    rivals = [model.replace(formulas=own) for own in formulas]
    candidates = named_formulas(flags.candidate) if any(names) else formulas
    data = inputs.read_data(name, flags, [model, *rivals])
    keys = ("search", "force", "alpha", "criterion", "starts", "c_hat", "level", "seed", "method")
    options = {k: getattr(flags, k) for k in (*keys, "draws") if getattr(flags, k) is not None}
    options["priors"] = chosen_priors(model, flags)
    objects, analyses, failures = [], {}, dict[str, VitalratesError]()
    for key, one in (data if flags.by else {None: data}).items():
        with as_group(key, failures):
            found = select(model, one, candidates=candidates, **options)
            results.add_asked(analysis := Analysis(found, style), flags, flags.contrast)
        if key in failures:
            objects.append(failed_group(key, failures[key]))
            continue
        analyses[key] = analysis
        objects.append(
            found.to_dict() | results.averages_json(analysis) | results.asked_json(analysis, key)
        )
    if flags.json:
        print_json(objects if flags.by else objects[0])
    elif analyses:
        results.print_readings({key: one.reading for key, one in analyses.items()}, flags.by)
        results.print_parts(all_parts(analyses, flags.by, ()))
    results.warn_of(analyses)
    frames = {key: one.result.models for key, one in analyses.items()}
    kind = flags.plot_kind or ("predictions" if flags.predict else "fit")
    results.write_results(flags, ["select", *arguments], analyses, frames, kind)
    has_failed = not all(one.fit.succeeded for one in analyses.values())
    return group_status(has_failed, failures, len(objects))
