import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
RANKS = {
    "cli": 5,
    "report": 4,
    "studies": 3,
    "inference": 2,
    "families": 1,
}  # the protocol and io are 0


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_kernels_never_import_vitalrates():
    paths = list((ROOT / "kernels").rglob("*.py"))
    assert paths
    assert not [(p.name, m) for p in paths for m in imports(p) if m.split(".")[0] == "vitalrates"]


def test_imports_point_one_way():
    source, faults = ROOT / "src/vitalrates", []
    families = {path.name for path in (source / "families").iterdir()}
    for path in source.rglob("*.py"):
        own = path.relative_to(source).with_suffix("").parts
        if own in (("__init__",), ("__main__",)):
            continue
        own = ("families", own[0]) if len(own) == 1 and own[0] in families else own
        for module in imports(path):
            package, *other = module.split(".")
            if package != "vitalrates":
                continue
            other = ["families", *other] if other[0] in families else other
            is_upward = RANKS.get(other[0], 0) > RANKS.get(own[0], 0)
            if is_upward or (other[0] == "families" and tuple(other[:2]) != own[:2]):
                faults.append((str(path), module))
    assert not faults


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
