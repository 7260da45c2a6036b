"""Lifting a calibration's document to the present format, a version at a time."""

from collections.abc import Callable
from typing import Any

from lightning_semicp.serving.documents import CALIBRATION


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    for version in range(document["version"], CALIBRATION.version):
        _STEPS[version](document)
    return document


def _from_1(document: dict[str, Any]) -> None:
    """Version 1 had a place for the soft estimator alone, and recorded less about the model."""
    labeled = document["estimate"]["labeled"]
    labeled["estimator"] = labeled.pop("soft")
    if document["weights"] is not None:
        document["weights"] |= {"names": None, "constants": {}}
    document["forward"] = None


_STEPS: dict[int, Callable[[dict[str, Any]], None]] = {1: _from_1}
