"""Dataclasses and tensors to strict JSON values and back, guided by type annotations.

The fields of every dataclass that passes through here are part of a file format. Changing one
needs a new format version, and a migration that the files in `tests/fixtures` pass.
"""

import base64
import math
import zlib
from dataclasses import asdict, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.conformal.scores import SCORES, Score

T = TypeVar("T")


def encode(value: Any) -> Any:
    if isinstance(value, Tensor):
        array = value.numpy(force=True)
        packed = zlib.compress(array.astype(array.dtype.newbyteorder("<")).tobytes())
        data = base64.b64encode(packed).decode()
        return {"dtype": array.dtype.name, "shape": list(array.shape), "data": data}
    if isinstance(value, Score):
        return {"name": value.name, **asdict(value)}
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no infinity
    return value


def restore(kind: type[T], document: dict[str, Any], source: object) -> T:
    """The dataclass that a file's `document` encodes."""
    try:
        restored: T = _decode(kind, document)
    except KeyError as error:
        raise ValueError(f"{source} is damaged: it lacks {error}.") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None
    return restored


def _decode(kind: Any, value: Any) -> Any:
    """Undo `encode` for a value of the annotated type `kind`."""
    options = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    if value is None and NoneType in options:
        return None
    if Score in options:
        return SCORES[value["name"]](**{key: value[key] for key in value if key != "name"})
    kind = options[0]
    if kind is Tensor:
        packed = zlib.decompress(base64.b64decode(value["data"]))
        array = np.frombuffer(packed, np.dtype(value["dtype"]).newbyteorder("<"))
        return torch.from_numpy(array.astype(value["dtype"]).reshape(value["shape"]))
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{f.name: _decode(hints[f.name], value[f.name]) for f in fields(kind)})
    if get_origin(kind) is tuple:
        return tuple(_decode(get_args(kind)[0], item) for item in value)
    if get_origin(kind) is dict:
        return {key: _decode(get_args(kind)[1], item) for key, item in value.items()}
    return kind(value) if options in ((int,), (float,), (float, NoneType)) else value
