"""`vitalrates replicate DIR NUMBER --out FILE`"""

from collections.abc import Sequence
from typing import Any

from vitalrates import registry
from vitalrates.cli.hardware import use_device
from vitalrates.cli.options import new_parser, warn
from vitalrates.cli.simulate import add_table_option, check_table, write_table
from vitalrates.core.errors import VitalratesError, check_choice


def _columns(data: Any) -> Any:
    """A user's own data: a column for each array, or several for a matrix."""
    import jax
    import numpy as np
    import pandas as pd

    columns: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        array = np.asarray(leaf)
        if isinstance(leaf, pd.DataFrame):
            columns |= {f"{name}.{k}" if path else k: v.to_numpy() for k, v in leaf.items()}
        elif array.ndim < 2:
            columns[name] = array
        else:
            for place in np.ndindex(array.shape[1:]):
                label = ",".join(str(i + 1) for i in place)
                columns[f"{name}[{label}]"] = array[:, *place]
    lengths = {len(column) for column in columns.values() if column.ndim}
    if len(lengths) > 1:
        raise VitalratesError(
            "This data set is no table, as its arrays differ in length. In Python, "
            "vitalrates.simulate gives it whole."
        )
    return pd.DataFrame(columns, index=range(max(lengths, default=1)))


def _table(data: Any, scenario: Any) -> Any:
    from vitalrates.core.data import Data

    if not isinstance(data, Data):
        return _columns(data)
    name = getattr(scenario.model, "name", None)
    if name in registry.MODELS and (simulator := registry.entry(name).simulator):
        return simulator.to_frame(data)
    return data.to_frame() if hasattr(data, "to_frame") else _columns(data)


def run(arguments: Sequence[str]) -> int:
    parser = new_parser("replicate", "Write one of a stored study's data sets.")
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("number", type=int, metavar="NUMBER", help="from 0")
    parser.add_argument("--scenario", metavar="NAME", help="if the study has several")
    parser.add_argument(
        "--study", metavar="FILE.py", help="the file to run, by default the one that filled DIR"
    )
    add_table_option(parser)
    flags = parser.parse_args(arguments)
    use_device("cpu")
    check_table(flags.out)
    from vitalrates.studies.api import prepare, replicate_of
    from vitalrates.studies.resuming import check_unchanged
    from vitalrates.studies.script import is_script
    from vitalrates.studies.spec import plan_from
    from vitalrates.studies.storage import Folder, version_warnings

    folder = Folder(flags.folder)
    folder.check_chunks()
    warn(version_warnings(folder.versions, with_own=True))
    identity = folder.manifest["identity"]
    script = flags.study or folder.manifest.get("script")
    if identity["specification"] is not None:
        plan = plan_from(identity["specification"])
    elif script and is_script(script):
        plan = prepare({"model": script})[0]
    else:
        raise VitalratesError(
            "This study was run from Python. Give --study a .py file that defines it as STUDY, or "
            f"use vitalrates.simulate(model, truth, design, seed={identity['seed']}, "
            f"replicate={flags.number})."
        )
    names = [name for name, _ in plan.places]
    name = flags.scenario or (names[0] if len(names) == 1 else "")
    check_choice("--scenario", name, names)
    scenario = plan.scenarios[names.index(name)]
    if identity["specification"] is None:
        check_unchanged(folder, scenario, str(script))
    data = replicate_of(scenario, identity["seed"], flags.number)
    write_table(_table(data, scenario), flags.out)
    return 0
