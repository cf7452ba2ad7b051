import gc
import json
import os
import re
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from hypothesis import settings

from vitalrates.cli.cache import processor
from vitalrates.cli.main import main
from vitalrates.core import compilation, keeping, platforms

# The tests wait for the compiler far longer than for the arithmetic, so it is told to hurry.
_HASTE = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _HASTE.append("--xla_cpu_use_fusion_emitters=false")
    _HASTE.append("--xla_cpu_parallel_codegen_split_count=1")  # every core is busy already
os.environ["XLA_FLAGS"] = " ".join([*_HASTE, os.environ.get("XLA_FLAGS", "")])
_DEFAULTS = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
_OPTIONS = platforms.CPU.options
_OPTIMISED = platforms.CPU._replace(options={work: _DEFAULTS | _OPTIONS[work] for work in _OPTIONS})
_OPTIMISED_PROGRAMS = keeping.Kept(1000, 1000)
keeping.programs.room = keeping.programs.most = 1000  # tests share more programs than a user does
platforms.CPU = platforms.CPU._replace(options=dict.fromkeys(_OPTIONS, _OPTIONS["brief"]))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
gc.set_threshold(100_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=100, database=None
)
settings.load_profile("seeded")

_ROOT = Path(__file__).parents[1]
# The quick tier: every reader, the engine on small models, and a likelihood of each family
_QUICK = re.compile(
    r"tests/io/|/test_(reader|histories|architecture|formulas|interface|limits|fit|study|saving"
    r"|outputs|design_data|cjs|estimators|laplace|diagnostics|quantiles|risk_sets)\.py"
    r"|test_gradient_matches_differences\[(stages-constant|nest-covariates|cox-late|tag-return)"
)
_LONG = re.compile("|".join(re.findall(r"(?m)^[^#\n].*", (_ROOT / "tests/long.txt").read_text())))


def pytest_configure(config):
    """Programs are kept between runs. `--cache-clear` forgets them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir(processor())))


def pytest_itemcollected(item):
    if _LONG.search(item.nodeid):
        item.add_marker("long")
    elif _QUICK.search(item.nodeid):
        item.add_marker("quick")


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel is mapped into memory, and Linux aborts at 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        for program in (x for x in gc.get_objects() if type(x) is compilation.Compiled):
            program._executables.clear()
        gc.collect()


@pytest.fixture
def optimised(monkeypatch):
    """Compile as for users."""
    monkeypatch.setattr(platforms, "CPU", _OPTIMISED)
    monkeypatch.setattr(keeping, "programs", _OPTIMISED_PROGRAMS)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def field():
    """The folder of other people's data, which the repository may not hold."""
    folder = Path(os.environ.get("VITALRATES_FIELD_DATA", _ROOT.parent / "shared/data/field"))
    if not folder.is_dir():
        reason = f"no field data in {folder}; set VITALRATES_FIELD_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def estimates(self):
        return {row["name"]: row for row in self.json["estimates"]}


@pytest.fixture
def command(capsys):
    """Run `vitalrates ...` in this process."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def compilations(monkeypatch):
    """The names of the engine's programs that are traced, and so compiled or fetched."""
    names, guard = [], compilation.one_matrix_at_a_time

    def noted(function):
        names.append(getattr(function.func, "func", function.func).__name__)
        return guard(function)

    monkeypatch.setattr(compilation, "one_matrix_at_a_time", noted)
    return names
