"""Values as JSON and `.npy` arrays. Nothing is pickled, and only tagged records are built."""

import io
import math
import zipfile
from typing import Any

import numpy as np

from vitalrates import registry
from vitalrates.core.data import stored_fields
from vitalrates.core.errors import VitalratesError


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def inner(item: Any) -> Any:
        return encode(item, arrays)

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if tag := registry.tag_of(value):
        return {"tag": tag, "fields": {k: inner(v) for k, v in stored_fields(value).items()}}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": list(map(inner, value))}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if not hasattr(value, "__array__"):
        raise VitalratesError(
            f"This fit holds a {type(value).__name__}, which cannot be saved. Use fit.to_frame()."
        )
    array = np.asarray(value)
    if array.dtype == object:
        return {"objects": list(map(inner, array.ravel())), "shape": array.shape}
    arrays.append(array)
    return {"array": len(arrays) - 1}


def record_of(tag: str, fields: dict[str, Any]) -> Any:
    kind: Any = registry.stored_class(tag)
    if tag == "table" and "cells" in fields:
        # Formats 1 and 2 held text alone, in which "n/a" or "-" could be a level.
        return kind.of_cells(**fields, as_is=True)
    return kind(**fields)


def decode(value: Any, archive: zipfile.ZipFile, other: Any = None) -> Any:
    """`other(value, decode)` reads the kinds of value that only an earlier format has."""

    def inner(item: Any) -> Any:
        return decode(item, archive, other)

    match value:
        case {"float": text}:
            return float(text)
        case {"tag": str(tag), "fields": fields} if tag in registry.STORED:
            return record_of(tag, {key: inner(item) for key, item in fields.items()})
        case {"list": items}:
            return list(map(inner, items))
        case {"tuple": items}:
            return tuple(map(inner, items))
        case {"dict": pairs}:
            return {inner(key): inner(item) for key, item in pairs}
        case {"objects": items, "shape": shape}:
            return np.array(list(map(inner, items)), object).reshape(shape)
        case {"array": int(number)}:
            return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
        case dict() if other is not None:
            return other(value, inner)
        case dict():
            raise ValueError("it holds something unknown")
    return value
