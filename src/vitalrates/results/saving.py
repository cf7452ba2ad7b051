"""Saved fits and posteriors, in format version 1: a zip of `fit.json` and `.npy` arrays.

Nothing is pickled. Opening a file builds only this package's own plain records.
"""

import dataclasses
import io
import json
import math
import os
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from vitalrates.core.errors import DataError, VitalratesError
from vitalrates.core.model import Model
from vitalrates.core.version import __version__
from vitalrates.results.fit import Fit

FORMAT = 1
_MOVED = {
    "vitalrates.results": "vitalrates.results.fit",
    "vitalrates.saving": "vitalrates.results.saving",
    "vitalrates.summary": "vitalrates.core.summary",
    "vitalrates.formulas": "vitalrates.design.formulas",
    "vitalrates.inference.posterior": "vitalrates.results.posterior",
}
_MOST_BYTES = 8 * 2**30


def _field_names(cls: type) -> list[str] | None:
    if not cls.__module__.startswith("vitalrates."):
        return None
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.init]
    return list(cls._fields) if hasattr(cls, "_fields") else None


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    import pandas as pd

    def inner(item: Any) -> Any:
        return _encode(item, arrays)

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if (names := _field_names(type(value))) is not None:
        fields = {name: inner(getattr(value, name)) for name in names}
        return {"record": f"{type(value).__module__}:{type(value).__name__}", "fields": fields}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": list(map(inner, value))}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):
        return {
            "frame": inner({name: value[name].array for name in value}),
            "index": inner(value.index.to_numpy()),
        }
    if isinstance(value, pd.Categorical):
        return {"factor": inner(value.codes), "levels": inner(value.categories.tolist())}
    if not hasattr(value, "__array__"):
        raise VitalratesError(
            f"This fit holds a {type(value).__name__}, which cannot be saved. Use fit.to_frame()."
        )
    array = np.asarray(value)
    if array.dtype == object:
        return {"objects": list(map(inner, array.ravel())), "shape": array.shape}
    arrays.append(array)
    return {"array": len(arrays) - 1}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    import pandas as pd

    def inner(item: Any) -> Any:
        return _decode(item, archive)

    match value:
        case {"float": text}:
            return float(text)
        case {"record": str(name), "fields": fields} if (
            name.startswith("vitalrates.") and "__" not in name
        ):
            module, _, attribute = name.partition(":")
            cls = getattr(import_module(_MOVED.get(module, module)), attribute)
            if not isinstance(cls, type) or _field_names(cls) is None:
                raise ValueError(f"{name} is not a record")
            return cls(**{key: inner(item) for key, item in fields.items()})
        case {"list": items}:
            return list(map(inner, items))
        case {"tuple": items}:
            return tuple(map(inner, items))
        case {"dict": pairs}:
            return {inner(key): inner(item) for key, item in pairs}
        case {"frame": columns, "index": index}:
            return pd.DataFrame(inner(columns), index=inner(index))
        case {"factor": codes, "levels": levels}:
            return pd.Categorical.from_codes(inner(codes), inner(levels))
        case {"objects": items, "shape": shape}:
            return np.array(list(map(inner, items)), object).reshape(shape)
        case {"array": int(number)}:
            return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
        case dict():
            raise ValueError("it holds something unknown")
    return value


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    changes: dict[str, Any] = {}
    if _field_names(type(fit.model)) is None:
        changes = {"model": None, "data": None}  # a user's own classes are given again to `load`
    if getattr(fit, "_given_priors", None):
        changes["_given_priors"] = None
    arrays: list[np.ndarray] = []
    content = {
        "format": FORMAT,
        "vitalrates": __version__,
        "results": fit.to_dict(),
        "fit": _encode(dataclasses.replace(fit, **changes), arrays),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fit.json", json.dumps(content, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    try:
        with Path(path).open("xb") as file:
            file.write(buffer.getvalue())
    except OSError as error:
        raise VitalratesError(
            f"Cannot save to {path}: {error.strerror}. Choose a new name."
        ) from None


def load(path: str | os.PathLike[str], *, model: Model | None = None, data: Any = None) -> Fit:
    """Open a fit or a posterior that `save` wrote.

    For a model of your own, give it and its data.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to more than 8 GiB")
            content = json.loads(archive.read("fit.json"))
            if content["format"] > FORMAT:
                raise ValueError("it was written by a later release, so upgrade vitalrates")
            fit = _decode(content["fit"], archive)
        if not isinstance(fit, Fit):
            raise ValueError("it holds no fit")
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ImportError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"Cannot open {path} as a saved fit: {error}.") from None
    if fit.model is not None:
        return fit
    if model is None or data is None:
        raise VitalratesError(
            f"{path} is a fit of your own model. Give it and its data: load(path, model=..., "
            "data=...)."
        )
    return dataclasses.replace(fit, model=model, data=data)
