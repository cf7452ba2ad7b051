"""`vitalrates replicate DIR NUMBER --out FILE`"""

from collections.abc import Sequence

from vitalrates import registry
from vitalrates.cli.options import new_parser
from vitalrates.cli.simulate import add_table_option, check_table, write_table
from vitalrates.core.errors import VitalratesError, check_choice


def run(arguments: Sequence[str]) -> int:
    parser = new_parser("replicate", "Write one of a stored study's data sets.")
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("number", type=int, metavar="NUMBER", help="from 0")
    parser.add_argument("--scenario", metavar="NAME", help="if the study has several")
    add_table_option(parser)
    flags = parser.parse_args(arguments)
    check_table(flags.out)
    from vitalrates.studies.api import replicate_of
    from vitalrates.studies.spec import plan_from
    from vitalrates.studies.storage import Folder

    identity = Folder(flags.folder).manifest["identity"]
    if identity["specification"] is None:
        raise VitalratesError(
            "This study was run from Python. Use vitalrates.simulate(model, truth, design, "
            f"seed={identity['seed']}, replicate={flags.number})."
        )
    scenarios = {
        scenario.name: scenario for scenario in plan_from(identity["specification"]).scenarios
    }
    name = flags.scenario or (next(iter(scenarios)) if len(scenarios) == 1 else "")
    check_choice("--scenario", name, scenarios)
    simulator = registry.entry(scenarios[name].model.name).simulator
    if simulator is None:
        raise VitalratesError(f"{scenarios[name].model.name} cannot write its data as a table.")
    write_table(
        simulator.to_frame(replicate_of(scenarios[name], identity["seed"], flags.number)), flags.out
    )
    return 0
