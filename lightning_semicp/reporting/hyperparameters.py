"""A run's hyperparameters as flat text, which is the same in every process and holds no secret."""

import math
import re
import zlib
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from itertools import islice
from numbers import Number
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

_MOST = 2000  # entries
_LONGEST = 200  # characters of a name or a value
_DEPTH = 8
_SECRET = re.compile(
    r"(\w*(token|secret|password|passwd|passphrase|credential)|pwd|auth|authorization"
    r"|(api|access|private|secret|ssh|auth|license|wandb)?key)(?P<plural>s?)\d*"
)
_LOGIN = re.compile(r"(?<=://)[^/\s]*@")
_ASSIGNMENT = re.compile(r"(?<![\w.-])([\w.-]+)=[^&;\s]+")


def as_text(hyperparameters: Mapping[Any, Any]) -> dict[str, str]:
    """Nested names are joined by dots. An object that is not plain data goes by its class.

    >>> as_text({"optim": {"lr": 0.1, "betas": (0.9, 0.99)}, "hf_token": "abc", "net": object()})
    {'optim.lr': '0.1', 'optim.betas': '[0.9, 0.99]', 'net': 'object'}
    """
    entries = islice(_entries(hyperparameters, _DEPTH), _MOST)
    return {_shortened(name): _shortened(text) for name, text in entries}


def is_seed(name: str) -> bool:
    """
    >>> [is_seed(name) for name in ("data.seed", "randomSeed", "random_state", "seedling")]
    [True, True, True, False]
    """
    return "seed" in _words(name) or name.endswith("random_state")


def _is_secret(name: str, value: Any) -> bool:
    """Numbers such as `max_tokens` and `key_dim` are none."""
    found = [_SECRET.fullmatch(word) for word in _words(name)]
    if isinstance(value, Number):
        return bool(found and found[-1] and not found[-1]["plural"])
    return any(found)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _entries(group: Mapping[Any, Any], depth: int) -> Iterator[tuple[str, str]]:
    for key in group:
        try:
            name, value = str(key), group[key]
        except Exception:  # a config whose value is missing, or cannot be resolved
            continue
        if name.startswith("_") and name != "_target_":  # Hydra names a class under that key
            continue
        if _is_secret(name, value):
            continue
        if isinstance(value, partial):
            yield name, _text(value.func, 0)
        if (members := _members(value)) is None or not depth:
            yield name, _text(value, depth)
        else:
            yield from ((f"{name}.{inner}", text) for inner, text in _entries(members, depth - 1))


def _members(value: Any) -> Mapping[Any, Any] | None:
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    if isinstance(value, partial):
        return value.keywords
    if isinstance(value, Namespace | SimpleNamespace):
        return vars(value)
    return value if isinstance(value, Mapping) else None


def _text(value: Any, depth: int) -> str:
    if isinstance(value, str | PurePath):
        return _without_secrets(str(value))
    if value is None or isinstance(value, Number | Enum | np.generic | torch.dtype):
        return str(value)
    if isinstance(value, np.ndarray | torch.Tensor) and math.prod(value.shape) <= _MOST:
        return _text(value.tolist(), depth)
    if depth and (members := _members(value)) is not None:
        return f"{{{', '.join(f'{k}: {text}' for k, text in _entries(members, depth - 1))}}}"
    if depth and isinstance(value, Sequence | Set) and not isinstance(value, bytes):
        texts = [_text(item, depth - 1) for item in islice(value, _MOST)]
        return f"[{', '.join(sorted(texts) if isinstance(value, Set) else texts)}]"
    # Its own text might hold an address, which would set every run apart, or a secret.
    return str(getattr(value, "__name__", type(value).__name__))


def _without_secrets(text: str) -> str:
    """
    >>> _without_secrets("https://me:pw@example.org/data?rows=5&token=abc")
    'https://example.org/data?rows=5&token='
    """
    text = _LOGIN.sub("", text)
    return _ASSIGNMENT.sub(lambda own: f"{own[1]}=" if _is_secret(own[1], "") else own[0], text)


def _shortened(text: str) -> str:
    """Texts that differed still do."""
    if len(text) <= _LONGEST:
        return text
    return f"{text[: _LONGEST - 12]}... {zlib.crc32(text.encode(errors='replace')):08x}"
