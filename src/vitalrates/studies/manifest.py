"""A folder's `study.json`: which study it holds, and how much of it was asked for."""

import hashlib
import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from vitalrates.core.errors import DataError
from vitalrates.core.version import __version__
from vitalrates.studies.columns import MEASURES

FORMAT = 4
Manifest = dict[str, Any]
Versions = dict[str, str]


def own_versions() -> Versions:
    libraries = {name: version(name) for name in ("jax", "numpyro")}
    return {"vitalrates": __version__, "python": platform.python_version(), **libraries}


def digest_of(identity: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def _is_list(values: Any, kind: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, kind) for v in values)


def _is_table(table: Any, kind: Any) -> bool:
    return isinstance(table, dict) and all(isinstance(value, kind) for value in table.values())


def _fault(manifest: Any) -> str | None:
    """The first key whose value is missing or impossible."""
    identity = manifest.get("identity") if isinstance(manifest, dict) else None
    if not isinstance(identity, dict):
        return "identity"
    get = (manifest | identity).get
    count = len(identity["names"]) if _is_list(identity.get("names"), str) else 0
    is_sound = {
        **{key: type(get(key)) is int and 0 < get(key) < 2**32 for key in _COUNTS},
        "names": count > 0,
        "methods": _is_list(identity.get("methods"), str),
        "seed": isinstance(identity.get("seed"), int) and 0 <= get("seed") < 2**32,
        "level": isinstance(identity.get("level"), float) and 0 < get("level") < 1,
        "specification": isinstance(identity.get("specification", 0), dict | None),
        "scenarios": bool(get("specification"))
        or (_is_list(get("scenarios"), dict) and len(get("scenarios")) == count),
        "null": _is_table(get("null"), int | float),
        "target_mcse": _is_table(get("target_mcse"), int | float)
        and get("target_mcse").keys() <= set(MEASURES),
        "versions": _is_list(get("versions"), dict)
        and all(_is_table(v, str) for v in get("versions")),
        "factors": "factors" not in manifest
        or (_is_list(get("factors"), dict) and len(get("factors")) == count),
        "script": isinstance(get("script"), str | None),
    }
    return next((key for key, is_good in is_sound.items() if not is_good), None)


_COUNTS = ("format", "replicates", "chunk_size")


def read_manifest(folder: Path) -> Manifest | None:
    path = folder / "study.json"
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        fault = "it is not JSON"
    else:
        number = manifest.get("format") if isinstance(manifest, dict) else None
        if isinstance(number, int) and number > FORMAT:
            raise DataError(
                f"{folder} was written by a later release of vitalrates. Upgrade to open it."
            )
        if (key := _fault(manifest)) is None:
            return manifest
        fault = f"its {key} cannot be read"
    raise DataError(
        f"{path} is damaged: {fault}. Restore it; or remove it and run the study's command again, "
        "which keeps the chunks that show they are its own."
    )


def extended(old: Manifest, new: Manifest) -> Manifest:
    """After a run that adds chunks. A smaller one leaves what the larger asked for."""
    added = [one for one in new["versions"] if one not in old["versions"]]
    keys = ["format", "identity", "factors"]
    keys += ["replicates", "null", "target_mcse", "script"] * (
        new["replicates"] >= old["replicates"]
    )
    migrated = {"has_unstamped_chunks": True} if old["format"] < 4 else {}
    migrated |= {"centres_on_rows": True} if old["format"] == 1 else {}
    return old | migrated | {key: new[key] for key in keys} | {"versions": old["versions"] + added}
