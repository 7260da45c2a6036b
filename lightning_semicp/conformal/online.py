"""Holding coverage after deployment, as labels trickle in.

The level follows adaptive conformal inference (Gibbs and Candes, arXiv 2106.00170), which corrects
slowly but on any stream. Meanwhile the soft estimator calibrates anew on recent rows.
"""

import math
import threading
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.drift import BINS, Drift, confidence_histogram
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.checker import OutputChecker
from lightning_semicp.conformal.inputs.labels import VOID
from lightning_semicp.conformal.inputs.tensors import ArrayLike, as_outputs, as_tensor
from lightning_semicp.conformal.pipeline import read_labeled, read_unlabeled
from lightning_semicp.conformal.specs import Packed, decode, encode
from lightning_semicp.conformal.state import State
from lightning_semicp.serving import documents
from lightning_semicp.serving.files import StrPath, read_text, write_text

ONLINE = documents.Format("lightning-semicp/online", 1, 2**29)
_STEP = 0.002  # of the level, for each label
_WINDOW = 1000  # rows of traffic between two calibrations
_MOST_LABELS, _FEWEST_LABELS = 300, 20  # that are kept; the latter after drift
_DRIFT_P_VALUE = 0.001
_CPU = torch.device("cpu")


@dataclass
class _Progress:
    level: float  # the alpha that is served, which may leave [0, 1]
    rows: int = 0
    labels: int = 0
    misses: int = 0
    drifts: int = 0


class OnlineCalibration:
    """Gives sets, and adapts them to the traffic and its labels. It is safe under threads.

    Once it adapts, the calibration's `min_coverage` and `max_coverage` no longer hold.

    Args:
        calibration: Where to start: a marginal calibration of plain rows.
    """

    def __init__(self, calibration: Calibration) -> None:
        _check(calibration)
        self._first = self._latest = calibration  # the latter is at the target's level too
        self._in_force: Calibration | None = calibration
        self._progress = _Progress(calibration.alpha)
        none = torch.zeros(0, calibration.num_classes, dtype=torch.float64)
        self._window, self._labeled_logits = [none], none
        self._labels = torch.zeros(0, dtype=torch.long)
        state = calibration._state
        # Of all rows since the last drift, beginning with the calibration's own.
        self._confidence = state.confidence if state.n_unlabeled else state.labeled.confidence
        self._lock, self._saving = threading.RLock(), threading.Lock()

    @property
    def calibration(self) -> Calibration:
        """The one in force, to save for servers. Its `alpha` is the level that is served."""
        with self._lock:
            if self._in_force is None:
                self._in_force = Calibration(_at(self._latest._state, self._progress.level))
            return self._in_force

    def predict(self, logits: ArrayLike) -> Tensor:
        """The sets, bool [B, K], for `logits` [B, K], which count as traffic."""
        x = self._rows(logits)
        with self._lock:
            sets = self.calibration.predict(logits)
            while len(x):
                part = x[: _WINDOW - self._progress.rows % _WINDOW]
                self._window.append(part)
                self._progress.rows += len(part)
                x = x[len(part) :]
                if not self._progress.rows % _WINDOW:
                    self._calibrate_anew()
        return sets

    def observe(self, sets: ArrayLike, labels: ArrayLike, logits: ArrayLike) -> None:
        """Learn from labels, which must be a random sample of the traffic.

        Args:
            sets: The sets [B, K] that were served for these rows.
            labels: Their true classes, in any form that `calibrate` takes.
            logits: The model's outputs for them.
        """
        first, x, served = self._first, self._rows(logits), as_tensor("sets", sets).cpu()
        if served.shape != x.shape or not ((served == 0) | (served == 1)).all():
            raise ValueError(
                f"`sets` must be bool {list(x.shape)}, as `predict` returns for these logits, but "
                f"is {served.dtype} {list(served.shape)}."
            )
        task = first.settings.task
        reader = task.reader("logits", first.settings.scorer.probs)
        given = reader.decisions(Batch(x, task.answers.numbered(labels, first.class_names))).labels
        reader.close()
        if given is None:
            raise TypeError("`labels` must hold the true classes, but got None.")
        counted = given.flatten() != VOID
        classes = given.flatten()[counted]
        misses = int((served[counted].gather(1, classes[:, None]) == 0).sum())
        with self._lock:
            progress = self._progress
            progress.labels += len(classes)
            progress.misses += misses
            progress.level = first.alpha + _STEP * (first.alpha * progress.labels - progress.misses)
            self._labeled_logits = torch.cat([self._labeled_logits, x[counted]])[-_MOST_LABELS:]
            self._labels = torch.cat([self._labels, classes])[-_MOST_LABELS:]
            self._in_force = None

    def status(self) -> dict[str, Any]:
        """The `rows`, the `labels` and their `coverage`, `level`, `threshold` and `drifts`."""
        with self._lock:
            progress = self._progress
            return {
                "rows": progress.rows,
                "labels": progress.labels,
                "coverage": 1 - progress.misses / progress.labels if progress.labels else None,
                "level": progress.level,
                "threshold": self.calibration.marginal_threshold,
                "drifts": progress.drifts,
            }

    def save(self, path: StrPath) -> None:
        """Write all that it knows, with recent logits. A failure leaves any earlier file whole."""
        with self._saving:  # so that an older state never replaces a newer one
            with self._lock:
                first, latest = self._first, self._latest
                body = {
                    "progress": asdict(self._progress),
                    "window": torch.cat(self._window),
                    "labeled_logits": self._labeled_logits,
                    "labels": self._labels,
                    "confidence": self._confidence,
                }
            texts = {"first": first.to_json(), "latest": latest.to_json()}
            write_text(path, ONLINE.seal(encode(body) | texts))

    @classmethod
    def load(cls, path: StrPath) -> "OnlineCalibration":
        """Go on from a file that `save` wrote."""
        text = read_text(path, ONLINE.most_bytes)
        document = ONLINE.unseal(text, path)
        with documents.reading(path):
            online = cls(Calibration.from_json(document["first"], "its first calibration"))
            online._latest = Calibration.from_json(document["latest"], "its latest calibration")
            lengths = {"classes": online._first.num_classes}
            body = decode(_SCHEMA, document, lengths, documents.inflation_limit(text))
            online._progress = _Progress(**body["progress"])
            if (
                len(body["window"]) != online._progress.rows % _WINDOW
                or not body["confidence"].any()
            ):
                raise ValueError("its rows do not add up")
        online._window, online._confidence = [body["window"]], body["confidence"]
        online._labeled_logits, online._labels = body["labeled_logits"], body["labels"]
        online._in_force = None
        return online

    def _rows(self, logits: Any) -> Tensor:
        """A checked copy [B, K], on the CPU."""
        probs = self._first.settings.scorer.probs
        x = as_outputs("logits", logits, probs, self._first.num_classes).to(
            _CPU, torch.float64, copy=True
        )
        (checker := OutputChecker("logits", probs)).checked(x)
        checker.close()
        return x

    def _calibrate_anew(self) -> None:
        x, first, progress = torch.cat(self._window), self._first._state, self._progress
        self._window = [x[:0].clone()]
        recent, earlier = (
            confidence_histogram(first.settings.scorer.pseudo_scores(x)),
            self._confidence,
        )
        if Drift.between(earlier, int(earlier.sum()), recent, len(x)).p_value < _DRIFT_P_VALUE:
            progress.drifts += 1
            self._labeled_logits = self._labeled_logits[-_FEWEST_LABELS:]
            self._labels, earlier = self._labels[-_FEWEST_LABELS:], torch.zeros_like(earlier)
        self._confidence = earlier + recent

        needed = min(max(first.labeled.count, _FEWEST_LABELS), _MOST_LABELS)
        if len(self._labels) >= (_FEWEST_LABELS if progress.drifts else needed):
            settings = replace(first.settings.baseline(), estimator="soft")
            known, _ = read_labeled([Batch(self._labeled_logits, self._labels)], settings, _CPU)
        elif first.settings.estimator == "soft" and first.labeled.teacher_form is None:
            settings, known = first.settings, first.labeled
        else:  # NNM may give full sets when it is refreshed, and a teacher is not at hand
            return
        state = read_unlabeled([Batch(x)], known, settings, _CPU)
        self._latest, self._in_force = Calibration(state.with_records_of(first)), None


_SCHEMA = {
    "progress": {"level": float, "rows": int, "labels": int, "misses": int, "drifts": int},
    "window": Packed("float64", "traffic", "classes"),
    "labeled_logits": Packed("float64", "labeled", "classes"),
    "labels": Packed("int64", "labeled", below="classes"),
    "confidence": Packed("int64", BINS),
}


def _check(calibration: Calibration) -> None:
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"`calibration` must be a Calibration, but got {type(calibration).__name__}. Open a "
            "file with `Calibration.load`."
        )
    settings = calibration.settings
    if not settings.conditioning.marginal or settings.layout.dense:
        raise ValueError(
            "OnlineCalibration adapts one threshold for plain rows, so it needs "
            "`condition='marginal'`, and neither `class_dim` nor `multilabel`. Watch this "
            "calibration with `Monitor`, and calibrate again when it warns."
        )


def _at(state: State, level: float) -> State:
    """At or below 0 every set is full, and at or above 1 every set is empty."""
    if 0 < level < 1:
        return replace(state, settings=replace(state.settings, alpha=level))
    threshold = torch.full((1,), math.inf if level <= 0 else -math.inf, dtype=torch.float64)
    pinned = Bounds(threshold, threshold)
    cells = replace(state.cells, marginal_bounds=pinned, bounds=pinned)
    return replace(state, cells=cells, settings=replace(state.settings, allow_empty=True))
