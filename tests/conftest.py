import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from hypothesis import settings

from vitalrates.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=100, database=None
)
settings.load_profile("seeded")

_ROOT = Path(__file__).parents[1]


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
