"""A calibration's state to the document that `schema.py` describes, and back."""

from dataclasses import asdict, fields, is_dataclass
from typing import Any

import torch

from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.conditions.cells import Cells
from lightning_semicp.conformal.conditions.groups import Centroids
from lightning_semicp.conformal.drift import Drift
from lightning_semicp.conformal.inputs.models import ForwardRecord
from lightning_semicp.conformal.inputs.teacher import FORMS
from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.released import document_of
from lightning_semicp.conformal.rows import Examples, LabeledRows
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.specs import decode, encode
from lightning_semicp.conformal.state import State
from lightning_semicp.conformal.storage.migrations import migrated
from lightning_semicp.conformal.storage.schema import SETTINGS, calibration_schema
from lightning_semicp.conformal.tasks.known import Labeled, Omissions
from lightning_semicp.conformal.weights.checksums import WeightChecksums
from lightning_semicp.serving import checks
from lightning_semicp.serving.class_names import as_class_names
from lightning_semicp.serving.groups import as_keys, sorted_keys
from lightning_semicp.serving.scores import score_from_document

_KEYS = {"pseudo_score": "doubt", "category": "entry"}  # the fields that go by other keys


def to_document(state: State) -> dict[str, Any]:
    labeled, cells = state.labeled, state.cells
    document = {
        "settings": settings_to_document(state.settings),
        "n_unlabeled": state.n_unlabeled,
        "class_names": state.class_names,
        "estimate": {
            "labeled": {
                "num_classes": labeled.num_classes,
                "groups": labeled.groups,
                "rows": _entries(labeled.rows),
                "centroids": _entries(labeled.centroids),
                "estimator": labeled.estimator.to_document(),
                "teacher": labeled.teacher_form,
                "examples": _entries(labeled.examples),
                "omissions": _entries(labeled.omissions),
            },
            "traffic": state.confidence,
            "cells": {
                "marginal": _entries(cells.marginal),
                "marginal_floor": cells.marginal_bounds.floor,
                "marginal_ceiling": cells.marginal_bounds.ceiling,
                "own": _entries(cells.own),
                "cell_of": cells.cell_of,
                "floors": cells.bounds.floor,
                "ceilings": cells.bounds.ceiling,
            },
        },
        "weights": _entries(state.weights),
        "forward": _entries(state.forward),
        "drift": _entries(state.drift),
        "marked": state.marked,
    }
    encoded: dict[str, Any] = encode(document)
    return encoded


def from_document(document: dict[str, Any], most_bytes: int) -> State:
    """The state in a document of any version. Any exception means that it is damaged."""
    document = migrated(document)
    settings, head = settings_from_document(document["settings"]), document["estimate"]["labeled"]
    num_classes = checks.whole(
        "num_classes", head["num_classes"], settings.task.answers.least_classes, checks.MOST_CLASSES
    )
    groups = tuple(as_keys("groups", head["groups"]))
    if groups != sorted_keys(groups) or bool(groups) != settings.conditioning.by_group:
        raise ValueError("its groups do not suit its condition, or are not sorted")
    count = num_classes if settings.by_class else max(1, len(groups))
    lengths = {"one": 1, "classes": num_classes, "categories": count}
    body = decode(
        calibration_schema(settings.estimator_class.schema), document, lengths, most_bytes
    )

    labeled, cells = body["estimate"]["labeled"], body["estimate"]["cells"]
    marginal_bounds = Bounds(cells["marginal_floor"], cells["marginal_ceiling"])
    bounds = Bounds(cells["floors"], cells["ceilings"])
    state = State(
        settings,
        Labeled(
            num_classes,
            _built(LabeledRows, labeled["rows"]),
            groups,
            _built(Centroids, labeled["centroids"]),
            settings.estimator_class.from_document(labeled["estimator"]),
            labeled["teacher"] and checks.choice("teacher", labeled["teacher"], FORMS),
            _built(Examples, labeled["examples"]),
            labeled["examples"] and (marginal_bounds, bounds),
            _built(Omissions, labeled["omissions"]),
        ),
        body["estimate"]["traffic"],
        body["n_unlabeled"],
        Cells(
            _built(Distribution, cells["marginal"]),
            marginal_bounds,
            _built(Distribution, cells["own"]),
            cells["cell_of"],
            bounds,
        ),
        body["class_names"] and as_class_names(body["class_names"], num_classes),
        _built(WeightChecksums, body["weights"]),
        _built(ForwardRecord, body["forward"]),
        _built(Drift, body["drift"]),
        body["marked"],
    )
    _check_consistent(state)
    return state


def from_released_pickle(pickled: Any) -> State:
    """The state of a calibration that release 1 pickled."""
    head = {"version": 1, "n_unlabeled": int(pickled["estimate"].traffic.sum())}
    return from_document(encode(document_of(pickled)) | head, most_bytes=2**40)


def settings_to_document(settings: Settings) -> dict[str, Any]:
    score = settings.scorer.score
    return {key: getattr(settings, key) for key in SETTINGS} | {
        "score": {"name": score.name, **asdict(score)}
    }


def settings_from_document(entry: Any) -> Settings:
    values = decode(SETTINGS, entry, {}, 0)
    return Settings(**values | {"score": score_from_document(values["score"])})


def _entries(value: Any) -> dict[str, Any] | None:
    if value is None:
        return None
    return {_KEYS.get(name, name): getattr(value, name) for name in _fields(type(value))}


def _built(kind: type, entries: dict[str, Any] | None) -> Any:
    return entries and kind(**{name: entries[_KEYS.get(name, name)] for name in _fields(kind)})


def _fields(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)] if is_dataclass(kind) else list(kind._fields)


def _check_consistent(state: State) -> None:
    """What the schema cannot say, and the code relies on."""
    cells, pseudo_scores = state.cells, state.labeled.rows.pseudo_score
    if not len(pseudo_scores) or (pseudo_scores.diff() < 0).any():
        raise ValueError("its labeled rows are missing or out of order")
    labeled = state.labeled
    sampled = (labeled.examples, labeled.rows.weight, labeled.rows.representative)
    suits = all((part is not None) == state.settings.layout.dense for part in sampled)
    if not (suits and len(labeled.rows.chosen)):
        raise ValueError("its labeled rows do not suit its settings")
    if state.n_unlabeled < 0 or bool(state.n_unlabeled) != bool(state.confidence.any()):
        raise ValueError("its unlabeled rows do not add up")
    own_cells = len(cells.own.sizes) if cells.own else 0
    if (
        bool(cells.own) == state.settings.conditioning.marginal
        or (cells.cell_of >= own_cells).any()
    ):
        raise ValueError("its cells do not suit its condition")
    for knots in filter(None, (cells.marginal, cells.own)):
        step = knots.cells.diff()
        falls = (knots.ranks.diff() < 0) | (knots.values[1:] < knots.values[:-1])
        beyond = knots.ranks > knots.sizes[knots.cells]
        if torch.cat([step < 0, falls & (step == 0), beyond]).any():
            raise ValueError("its distributions are out of order")
    if not len(cells.marginal.values) or not cells.marginal.sizes.all():
        raise ValueError("its distribution is empty")
