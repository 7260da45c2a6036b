"""Watching a deployed calibration: its traffic, and its coverage as labels come in."""

import math
import threading
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks, documents, inputs
from .alarm import Alarm
from .files import StrPath, read_text, write_text
from .grid import CONFIDENCE_BINS
from .layout import Layout
from .predictor import Predictor
from .traffic import WINDOW, Traffic
from .truth import hits_by_example

MONITOR = documents.Format("lightning-semicp/monitor", 1, 2**29)
_Z = 1.96  # for a 95% interval


@dataclass
class _Counts:
    rows: int = 0  # examples that were served
    positions: int = 0
    members: int = 0
    empty: int = 0
    labels: int = 0  # examples whose labels came, and held a true one
    true: int = 0
    covered: int = 0
    squares: int = 0  # the sum of the square of each example's true labels


class Monitor:
    """A predictor that counts what it serves. It is safe under threads, and its memory is constant.

    Args:
        predictor: From `Predictor.load` or `Predictor.from_json`.
    """

    def __init__(self, predictor: Predictor) -> None:
        if not isinstance(predictor, Predictor) or not hasattr(predictor, "text"):
            raise TypeError(
                f"`predictor` must come from `Predictor.load`, but got {type(predictor).__name__}. "
                "For a calibration, use `Predictor.from_json(calibration.to_json())`."
            )
        self.predictor, settings, text = predictor, predictor.settings, predictor.text
        self._layout = Layout(settings["class_dim"], settings["multilabel"])
        self._probs, self._dense = settings["inputs"] == "probs", self._layout.dense
        with documents.reading(source := "The calibration"):
            document = documents.CALIBRATION.parse(text, source)
            self._traffic = Traffic(document, documents.inflation_limit(text))
        self._counts, self._alarm = _Counts(), Alarm(predictor.alpha)
        self._all_classes = np.ones(predictor.num_classes, bool)
        self._lock, self._saving = threading.Lock(), threading.Lock()

    def predict(
        self,
        logits: ArrayLike,
        groups: ArrayLike | None = None,
        features: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> np.ndarray:
        """The predictor's sets. A call that fails counts nothing.

        Args:
            logits: The model's outputs, as for `Predictor.predict`.
            groups: Likewise.
            features: Likewise.
            mask: The positions to count, where sentences are padded: the logits' shape without
                the classes. It does not change the sets.
        """
        sets = self.predictor.predict(logits, groups, features)
        if self._dense or mask is not None:
            x, rows, examples = self._counted(logits, sets, mask)
        else:
            x, rows, examples = self._as_rows(logits), sets, len(sets)
        members = np.count_nonzero(rows)
        filled = np.count_nonzero(rows @ self._all_classes)  # `any`, in a third of the time
        with self._lock:
            counts = self._counts
            if self._dense:
                self._traffic.add_examples(x, examples)
            else:
                self._traffic.add_rows(x, counts.rows)
            counts.rows += examples
            counts.positions += len(rows)
            counts.members += int(members)
            counts.empty += len(rows) - int(filled)
        return sets

    def observe(self, sets: ArrayLike, labels: ArrayLike) -> None:
        """Count labels, which must be a random sample of the traffic.

        Args:
            sets: The sets that were served for these examples.
            labels: Their true classes, as indices, one-hot rows or names; if multi-label, 0 or 1.
        """
        served, predictor = inputs.as_array("sets", sets), self.predictor
        width = served.shape[self._layout.axis("sets", served.shape)]
        if width != predictor.num_classes or not ((served == 0) | (served == 1)).all():
            raise ValueError(
                f"`sets` must be bool with {predictor.num_classes} classes, as `predict` returns, "
                f"but is {served.dtype} {list(served.shape)}."
            )
        reading = (self._layout, predictor.settings["ignore_index"], predictor.class_names)
        hits, true = hits_by_example(served != 0, labels, *reading)
        with self._lock:
            counts = self._counts
            for covered, size in zip(hits[true > 0].tolist(), true[true > 0].tolist(), strict=True):
                counts.labels += 1
                counts.true += size
                counts.covered += covered
                counts.squares += size**2
                self._alarm.add(size - covered, size)

    def status(self) -> dict[str, Any]:
        """A flat dict of plain values. A mean over nothing is None.

        `rows` and `labels` count examples. `avg_size`, `empty_rate` and `coverage` are over all of
        them, with a 95% interval from `coverage_low` to `coverage_high`. `drifted` is of recent
        traffic, and `alarm` stays on once coverage has clearly fallen.
        """
        with self._lock:
            counts = self._counts
            coverage = counts.covered / counts.true if counts.true else None
            low, high = 0.0, 1.0
            if coverage is not None:  # examples of unequal sizes are worth fewer trials (Kish)
                low, high = _wilson(coverage, counts.true**2 / counts.squares)
            return {
                "rows": counts.rows,
                "avg_size": counts.members / counts.positions if counts.positions else None,
                "empty_rate": counts.empty / counts.positions if counts.positions else None,
                "drifted": self._traffic.drifted(),
                "labels": counts.labels,
                "coverage": coverage,
                "coverage_low": low,
                "coverage_high": high,
                "alarm": self._alarm.fired,
            }

    def save(self, path: StrPath) -> None:
        """Write all that it knows, the calibration too. A failure leaves any earlier file whole."""
        with self._saving:  # so that an older state never replaces a newer one
            with self._lock:
                self._traffic.settle()
                body = {
                    "counts": asdict(self._counts),
                    "alarm": asdict(self._alarm),
                    "confidence": documents.pack(self._traffic.counts),
                    "windows": list(self._traffic.sizes),
                }
            write_text(path, MONITOR.seal(body | {"calibration": self.predictor.text}))

    @classmethod
    def load(cls, path: StrPath) -> "Monitor":
        """Go on from a file that `save` wrote."""
        document = MONITOR.unseal(read_text(path, MONITOR.most_bytes), path)
        with documents.reading(path):
            monitor = cls(Predictor.from_json(document["calibration"], "its calibration"))
            stored, alarm, traffic = document["counts"], document["alarm"], monitor._traffic
            monitor._counts = _Counts(**{k: checks.whole(k, stored[k], 0) for k in vars(_Counts())})
            small, middle, large = (
                checks.positive("wealth", w, or_zero=True) for w in alarm["wealth"]
            )
            monitor._alarm = Alarm(
                monitor.predictor.alpha,
                checks.whole("labels", alarm["labels"], 0),
                [small, middle, large],
                checks.flag("fired", alarm["fired"]),
                checks.whole("largest", alarm["largest"], 0),
            )
            traffic.counts[:] = documents.unpack(document["confidence"], 16 * CONFIDENCE_BINS)
            earlier, present = document["windows"]
            traffic.sizes = [
                checks.whole("windows", earlier, 0),
                checks.whole("windows", present, 0, WINDOW - 1),
            ]
        return monitor

    def _as_rows(self, outputs: Any) -> np.ndarray:
        classes = self.predictor.num_classes
        if self._layout.multilabel or (
            type(outputs) is np.ndarray and outputs.shape[1:] == (classes,)
        ):
            return outputs  # type: ignore[no-any-return]
        return inputs.as_output_array("logits", outputs, self._probs, classes)

    def _counted(
        self, logits: Any, sets: np.ndarray, mask: Any
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The outputs and the sets [R, K] at the positions that count, and their examples."""
        members = self._layout.classes_last("sets", sets)
        x = inputs.as_array("logits", inputs.logits_of(logits))
        x = self._layout.classes_last("logits", x) if self._dense else self._as_rows(x)
        if mask is None:
            rows = members.reshape(-1, members.shape[-1])
            return self._as_rows(x.reshape(-1, x.shape[-1])), rows, len(x)
        counted = inputs.as_array("mask", mask) != 0
        if counted.shape != members.shape[:-1]:
            raise ValueError(
                f"`mask` must have shape {list(members.shape[:-1])}, but has {list(counted.shape)}."
            )
        examples = np.count_nonzero(counted.any(tuple(range(1, counted.ndim))))
        return self._as_rows(x[counted]), members[counted], int(examples)


def _wilson(rate: float, trials: float) -> tuple[float, float]:
    pull = _Z**2 / trials
    middle = (rate + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return max(0.0, min(rate, middle - reach)), min(1.0, max(rate, middle + reach))
