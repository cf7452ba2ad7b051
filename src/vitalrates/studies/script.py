"""A study as a Python file that defines `STUDY`, the keywords of `vitalrates.study`."""

import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vitalrates.core.errors import ModelError
from vitalrates.studies.user_code import located


def is_script(path: Any) -> bool:
    return Path(path).suffix.lower() == ".py"


def run_script(path: Any) -> dict[str, Any]:
    """It may import the files beside it. Its `if __name__ == "__main__"` block does not run."""
    file = str(Path(path).resolve())
    if not Path(file).is_file():
        raise ModelError(f"There is no file {path}.")
    if str(Path(file).parent) not in sys.path:
        sys.path.insert(0, str(Path(file).parent))
    try:
        names = runpy.run_path(file, run_name="__study__")
    except Exception as error:
        raise ModelError(f"{path} failed: {located(error, file)}") from error
    if not isinstance(names.get("STUDY"), Mapping) or "model" not in names["STUDY"]:
        raise ModelError(
            f"{path} must define STUDY, a dict of the keywords of vitalrates.study, as in: "
            "STUDY = dict(model=generate, grid=..., methods=...)"
        )
    return dict(names["STUDY"])
