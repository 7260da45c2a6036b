"""The calibration file: a versioned, checksummed JSON document, alone or inside a checkpoint."""

import hashlib
import json
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from lightning_semicp.conformal.storage.files import StrPath, locate, open_binary, read_text

FORMAT = "lightning-semicp/calibration"
VERSION = 2
CHECKPOINT_KEY = "semicp_calibration"  # holds the JSON text, which `weights_only=True` accepts


def seal(body: dict[str, Any]) -> str:
    document = {"format": FORMAT, "version": VERSION, **body}
    return json.dumps(document | {"checksum": _checksum(document)}, indent=1, allow_nan=False)


def unseal(text: str, source: object) -> dict[str, Any]:
    document = parse(text, source, FORMAT, VERSION)
    if document.pop("checksum", None) != _checksum(document):
        raise ValueError(
            f"{source} is damaged or was edited: its contents do not match its checksum. Restore "
            "it from a copy or from the calibrated checkpoint; `at(alpha)` changes the level."
        )
    if document["version"] == 1:
        weights = document.get("weights")
        document["weights"] = weights and weights | {"names": None, "constants": {}}
        document["forward"] = None
    return document


def parse(text: str, source: object, name: str, newest: int) -> dict[str, Any]:
    """A JSON document of the format `name`, in a version that this release can read."""
    try:
        document = json.loads(text, parse_float=_number)
    except json.JSONDecodeError as error:
        raise ValueError(f"{source} is damaged: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != name:
        raise ValueError(f"{source} is damaged or another kind of file: its format is not {name}.")
    version = document.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} is damaged: its format version is {version!r}.")
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, newer than the {newest} that this release "
            "reads. Upgrade lightning-semicp."
        )
    return document


def _number(text: str) -> float | int:
    """Other JSON tools write 1.0 for 1 and the reverse, which is no damage."""
    return int(value) if (value := float(text)).is_integer() else value


def _checksum(document: dict[str, Any]) -> str:
    plain = json.loads(json.dumps(document), parse_float=_number)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def read(path: StrPath) -> tuple[str, Mapping[str, Any] | None]:
    """The calibration's text in a JSON file or a checkpoint, and a checkpoint's weights."""
    if isinstance(path := locate(path), Path) and (path / "meta.pt").exists():
        path = path / "meta.pt"  # all of a sharded checkpoint but its tensors
    with open_binary(path) as file:
        if file.read(2) != b"PK":
            return read_text(path), None
    try:
        if isinstance(path, Path):
            checkpoint = torch.load(str(path), map_location="cpu", weights_only=True, mmap=True)
        else:
            with open_binary(path) as file:
                checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds Python objects, perhaps among its hyperparameters, so it cannot be "
            "opened safely. Load the calibration.json beside it."
        ) from error
    except (RuntimeError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or not a checkpoint: {error}") from None
    if not isinstance(checkpoint, dict) or CHECKPOINT_KEY not in checkpoint:
        raise ValueError(
            f"{path} holds no calibration. Use the callback's `checkpoint_path`, or calibrate "
            "these weights with `trainer.validate(model, ckpt_path=...)`."
        )
    return checkpoint[CHECKPOINT_KEY], checkpoint.get("state_dict")
