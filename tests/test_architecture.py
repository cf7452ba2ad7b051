import ast
import graphlib
import subprocess
import sys
from functools import cache
from pathlib import Path

import vitalrates as vr
from vitalrates import registry

ROOT = Path(__file__).parents[1]
# Each may import those before it.
LAYERS = [
    "core",
    "catalogue",
    "registry",
    "io",
    "design",
    "results",
    "inference",
    "studies",
    "families",
    "report",
    "cli",
]


def modules():
    for base in (ROOT / "src", ROOT / "kernels"):
        for path in base.rglob("*.py"):
            yield (
                ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"),
                path,
            )


@cache
def graph():
    """The project's modules that each one imports: at the top, late, or for types alone."""
    paths = dict(modules())

    def imports(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, path
                for alias in node.names:
                    full = f"{node.module}.{alias.name}"
                    yield full if full in paths else node.module

    return {name: set(imports(path)) & paths.keys() - {name} for name, path in paths.items()}


def test_kernels_never_import_vitalrates():
    kernels = {name: used for name, used in graph().items() if name.startswith("vitalrates_")}
    assert kernels
    assert all(other.startswith("vitalrates_") for used in kernels.values() for other in used)


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(graph()).static_order())) > 150


def place(module):
    """Its layer, and its family if it has one. `vitalrates.stages` belongs to that family."""
    _, layer, family, *_ = [*module.split("."), None, None]
    if layer in registry.FAMILIES:
        layer, family = "families", layer
    return layer, family if layer == "families" else None


def test_imports_point_one_way_and_never_between_families():
    faults = []
    for name, used in graph().items():
        layer, family = place(name)
        for other in used if layer in LAYERS and name.startswith("vitalrates.") else ():
            lower, sibling = place(other)
            if other.startswith("vitalrates_"):
                continue
            if lower not in LAYERS[: LAYERS.index(layer) + 1] or sibling not in (None, family):
                faults.append((name, other))
    assert not faults


def test_no_family_builds_a_design_matrix():
    builders = {"vitalrates.design.regression", "vitalrates.design.building"}
    assert builders <= graph().keys()
    assert not [name for name, used in graph().items() if place(name)[1] and used & builders]


def test_the_base_class_stays_narrow():
    assert len([name for name in dir(vr.Model) if not name.startswith("_")]) <= 16


def run(program):
    return subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout


def test_help_imports_nothing_heavy():
    heavy = "{'jax', 'numpy', 'pandas', 'matplotlib'}"
    program = (
        f"import sys; from vitalrates.cli.main import main; main(['--help']); print({heavy} & "
        "set(sys.modules))"
    )
    assert run(program).endswith("set()\n")


def test_importing_changes_no_setting_and_does_no_array_work():
    program = (
        "import jax, vitalrates as vr; from jax._src import xla_bridge;"
        "[getattr(vr, name) for name in vr.__all__];"
        "print(jax.enable_x64.value, xla_bridge.backends_are_initialized())"
    )
    assert run(program) == "False False\n"
