"""`vitalrates plan MODEL --vary OPTION --quantity NAME --rmse X`"""

from collections.abc import Sequence
from typing import Any

from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.options import add_options, choose_model, given, print_json, warn
from vitalrates.cli.simulate import simulator_of
from vitalrates.core.errors import check_choice
from vitalrates.results.tables import frame_table, json_ready

_FOR_SIZE = ("rmse", "power", "null", "method", "level")


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("plan", arguments)
    from vitalrates.catalogue import Scenario
    from vitalrates.cli import optimise
    from vitalrates.studies.advice import plan_size

    simulator = simulator_of(name)
    add_options(parser.add_argument_group("the truth and the design"), simulator.options)
    group = parser.add_argument_group("the aim")
    group.add_argument(
        "--vary", metavar="OPTION", help="the option above that is the sample size, or to optimise"
    )
    group.add_argument("--quantity", metavar="NAME")
    group.add_argument("--rmse", type=float, metavar="X", help="the wanted root mean squared error")
    group.add_argument(
        "--power",
        type=float,
        metavar="P",
        help="the wanted chance that the interval excludes --null",
    )
    group.add_argument("--null", type=float, metavar="X", help="the value that --power is against")
    group.add_argument("--method", metavar="M")
    group.add_argument(
        "--replicates", type=int, metavar="N", help="at each size (1000), or to check a gain (2000)"
    )
    group.add_argument("--seed", type=int, default=0, metavar="N")
    group.add_argument("--level", type=float, help="of the intervals (0.95)")
    group.add_argument("--json", action="store_true", help="print JSON in place of a table")
    optimise.add_options(parser)
    add_device_options(parser.add_argument_group("where it runs"))
    flags = parser.parse_args(arguments[1:])
    use_device(flags.device, flags.batching)
    for flag in _FOR_SIZE if flags.optimise else optimise.FLAGS:
        if getattr(flags, flag) is not None:
            parser.error(f"--{flag} {'does not go with' if flags.optimise else 'needs'} --optimise")
    if flags.optimise:
        return optimise.run(simulator, flags)
    if flags.vary is None or flags.quantity is None:
        parser.error("give --vary and --quantity, or --optimise")
    options = {option.name: option for option in simulator.options}
    varied = flags.vary.replace("-", "_")
    check_choice("option to vary called", varied, options)

    def scenario_at(size: int) -> Scenario:
        model, truth, design = simulator.build(
            **given(flags, simulator.options) | {varied: options[varied].parse(str(size))}
        )
        return Scenario(name=name, model=model, truth=truth, design=design)

    aims = {key: getattr(flags, key) for key in (*_FOR_SIZE, "replicates", "seed")}
    aims = {key: value for key, value in aims.items() if value is not None}
    trials = plan_size(scenario_at, flags.quantity, **aims)
    rows = json_ready(trials.to_dict("records"))
    best = next((row for row in rows if row["is_enough"]), None)
    limits: Any = best and [best[key] and int(best[key]) for key in ("size_lower", "size_upper")]
    if flags.json:
        print_json(
            {"schema": 1, "size": best and best["size"], "size_range": limits, "trials": rows}
        )
    else:
        print(frame_table(trials.drop(columns=["size_lower", "size_upper"])))
    if best is None:
        warn(["None of the sizes tried is enough. Change the design, or ask for less."])
    elif not flags.json:
        print(
            f"\nThe size needed is from {limits[0]} to {limits[1]}, allowing for Monte Carlo error."
        )
        print(f"Enough: --{flags.vary} {best['size']}")
    return int(best is None)
