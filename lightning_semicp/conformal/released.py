"""The module paths of earlier releases, for the programs and pickles that name them.

Release 1 pickled a calibration as its classes, whose fields were the keys of format 1. Stand-ins
take the place of those classes, and turn back into a document.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_ROOT = "lightning_semicp"
_MOVED = {
    "conformal.doubts": {"SemiCPWarning": "serving.messages"},
    "conformal.export": {"SetPredictor": "conformal.prediction.module"},
    "conformal.traffic": {"Drift": "conformal.drift"},
    "conformal.scorer": {"Scorer": "conformal.scores"},
    "conformal.storage.checksums": {"WeightChecksums": "conformal.weights.checksums"},
    "training.results.handoff": {"Handoff": "training.handoff"},
}
_GONE = ("distribution", "estimate", "fingerprint", "groups", "label_model", "soft")


class StandIn:
    """Takes any fields, as a dataclass or as a named tuple."""

    def __new__(cls, *fields: Any) -> "StandIn":
        return super().__new__(cls)


class _ReleasedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        moved = _MOVED.get(self.__name__.removeprefix(f"{_ROOT}."))
        if name.startswith("_") or (moved is not None and name not in moved):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{_ROOT}.{moved[name]}"), name) if moved else StandIn


def add_released_modules() -> None:
    for path in (*_MOVED, *(f"conformal.{name}" for name in _GONE)):
        module = sys.modules[f"{_ROOT}.{path}"] = _ReleasedModule(f"{_ROOT}.{path}")
        package, _, name = module.__name__.rpartition(".")
        if package in sys.modules:
            setattr(sys.modules[package], name, module)


def document_of(value: Any) -> Any:
    """Unpickled fields as the entries of format 1, but with tensors for its arrays."""
    if isinstance(value, dict):
        return {key: document_of(item) for key, item in value.items() if not key.startswith("_")}
    if isinstance(value, StandIn) or hasattr(value, "__dataclass_fields__"):
        name = {"name": value.name} if hasattr(value, "highest") else {}  # a score
        return name | document_of(vars(value))
    return value
