"""`vitalrates plan MODEL --vary OPTION --quantity NAME --rmse X`"""

from collections.abc import Sequence

from vitalrates.cli.options import add_options, choose_model, given, print_json, warn
from vitalrates.cli.simulate import simulator_of
from vitalrates.core.errors import check_choice
from vitalrates.results.tables import frame_table, json_ready


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("plan", arguments)
    from vitalrates.catalogue import Scenario
    from vitalrates.studies.advice import plan_size

    simulator = simulator_of(name)
    add_options(parser.add_argument_group("the truth and the design"), simulator.options)
    group = parser.add_argument_group("the aim")
    group.add_argument(
        "--vary", required=True, metavar="OPTION", help="the option above that is the sample size"
    )
    group.add_argument("--quantity", required=True, metavar="NAME")
    group.add_argument("--rmse", type=float, metavar="X", help="the wanted root mean squared error")
    group.add_argument(
        "--power",
        type=float,
        metavar="P",
        help="the wanted chance that the interval excludes --null",
    )
    group.add_argument("--null", type=float, default=0.0, metavar="X")
    group.add_argument("--method", metavar="M")
    group.add_argument(
        "--replicates", type=int, default=1000, metavar="N", help="at each size (1000)"
    )
    group.add_argument("--seed", type=int, default=0, metavar="N")
    group.add_argument("--level", type=float, default=0.95)
    group.add_argument("--json", action="store_true", help="print JSON in place of a table")
    flags = parser.parse_args(arguments[1:])
    options = {option.name: option for option in simulator.options}
    varied = flags.vary.replace("-", "_")
    check_choice("option to vary called", varied, options)

    def scenario_at(size: int) -> Scenario:
        model, truth, design = simulator.build(
            **given(flags, simulator.options) | {varied: options[varied].parse(str(size))}
        )
        return Scenario(name=name, model=model, truth=truth, design=design)

    aims = ("rmse", "power", "null", "method", "replicates", "seed", "level")
    trials = plan_size(scenario_at, flags.quantity, **{key: getattr(flags, key) for key in aims})
    enough = trials["size"][trials["is_enough"]].tolist()
    if flags.json:
        print_json(
            json_ready(
                {
                    "schema": 1,
                    "size": min(enough, default=None),
                    "trials": trials.to_dict("records"),
                }
            )
        )
    else:
        print(frame_table(trials) + (f"\n\nEnough: --{flags.vary} {min(enough)}" if enough else ""))
    warn(
        [] if enough else ["None of the sizes tried is enough. Change the design, or ask for less."]
    )
    return int(not enough)
