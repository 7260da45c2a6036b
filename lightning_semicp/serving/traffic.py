"""The model's confidence on recent traffic, beside its confidence in calibration."""

import math
from typing import Any

import numpy as np

from . import documents
from .grid import CONFIDENCE_BINS, bins_of_odds

WINDOW = 500  # scored examples; the present window and the one before it are compared
_BUFFER = 2**16  # outputs that wait to be scored together, which is far cheaper than call by call
_POSITIONS = 1024  # that are looked at in one example
_CLEAR_DISTANCE = 0.05
_CLEAR_STATISTIC = 1.95  # of Kolmogorov and Smirnov, for p < 0.001
_TOLD_APART = bins_of_odds(np.array([-100, 45]))  # beyond these, rounding merges the scores
_GOLDEN = 2654435769  # 2**32 over the golden ratio


class Traffic:
    """It is not safe under threads by itself."""

    def __init__(self, document: dict[str, Any], most_bytes: int) -> None:
        settings, labeled = document["settings"], document["estimate"]["labeled"]
        self._probs, self._temperature = settings["inputs"] == "probs", settings["temperature"]
        self._multilabel = settings.get("multilabel", False)
        unannotated = labeled.get("omissions", {}).get("outputs", [])
        self._columns = np.setdiff1d(np.arange(labeled["num_classes"]), unannotated)
        self._reference, self._reference_size = _reference(document, most_bytes)
        self.counts = np.zeros((2, CONFIDENCE_BINS), np.int64)  # by window, the present one last
        self.sizes = [0, 0]
        width = labeled["num_classes"]
        # A softmax costs as much as the sets, so only some rows get one.
        self._share = 0.5 if width <= 4 else 0.25 if width <= 32 else 0.125
        self._waiting = np.empty((max(256, _BUFFER // width), width), np.float32)
        self._held = self._first = 0  # rows that wait, and the first one's place in the stream

    def add_rows(self, x: np.ndarray, seen: int) -> None:
        """Take outputs [B, K] that are an example each, and follow `seen` others."""
        self._first = seen - self._held
        while len(x) > (room := len(self._waiting) - self._held):
            self._waiting[self._held :], self._held, x = x[:room], len(self._waiting), x[room:]
            self.settle()
        self._waiting[self._held : self._held + len(x)] = x
        self._held += len(x)

    def add_examples(self, x: np.ndarray, examples: int) -> None:
        """Take the outputs [R, K] at all positions of some examples."""
        stride = (1 + len(x) // (_POSITIONS * max(1, examples))) | 1  # odd, to cross the columns
        self._count(self._bins(x[::stride].astype(np.float32)), examples, weight=stride)

    def settle(self) -> None:
        """Score the rows that wait."""
        places = np.arange(self._first, self._first + self._held)
        # Multiples of the golden ratio keep step with no order that the rows may come in.
        chosen = (places * _GOLDEN).astype(np.uint32) < self._share * 2**32
        bins = self._bins(self._waiting.take(np.flatnonzero(chosen), 0))
        self._first, self._held = self._first + self._held, 0
        while len(bins):
            part = bins[: WINDOW - self.sizes[1]]
            self._count(part, len(part))
            bins = bins[len(part) :]

    def drifted(self) -> bool:
        """Whether the difference is both beyond chance and large enough to matter."""
        self.settle()
        recent, n, m = self.counts.sum(0), sum(self.sizes), self._reference_size
        if not recent.any():
            return False
        gaps = recent.cumsum() / recent.sum() - self._reference.cumsum() / self._reference.sum()
        distance = float(np.abs(gaps[slice(*_TOLD_APART)]).max())
        return distance >= max(_CLEAR_DISTANCE, _CLEAR_STATISTIC * math.sqrt(1 / n + 1 / m))

    def _count(self, bins: np.ndarray, examples: int, weight: int = 1) -> None:
        self.counts[1] += weight * np.bincount(bins, minlength=CONFIDENCE_BINS)
        self.sizes[1] += examples
        if self.sizes[1] >= WINDOW:
            self.counts[0], self.counts[1], self.sizes = self.counts[1], 0, [self.sizes[1], 0]

    def _bins(self, x: np.ndarray) -> np.ndarray:
        """By the odds against the top class, or against each label. It overwrites `x`."""
        with np.errstate(all="ignore"):
            if self._multilabel:
                own = x[:, self._columns].ravel()
                against = np.log2(1 - own) - np.log2(own) if self._probs else -own / math.log(2)
                return bins_of_odds(np.nan_to_num(against / self._temperature))
            logs = np.log(x) if self._probs else x
            top = (np.arange(len(x)), logs.argmax(1))
            logs -= logs[top][:, None]
            logs[top] = -np.inf
            if self._temperature != 1:
                logs /= self._temperature
            return bins_of_odds(np.log2(np.exp(logs, out=logs).sum(1)))


def _reference(document: dict[str, Any], most_bytes: int) -> tuple[np.ndarray, int]:
    """The histogram of the unlabeled examples and their number, or else of the labeled ones."""
    if document["n_unlabeled"]:
        counts = documents.unpack(document["estimate"]["traffic"], most_bytes)
        return counts.reshape(CONFIDENCE_BINS), document["n_unlabeled"]
    rows = document["estimate"]["labeled"]["rows"]
    scores = documents.unpack(rows["doubt"], most_bytes)
    if rows.get("representative"):
        scores = scores[documents.unpack(rows["representative"], most_bytes)]
    with np.errstate(divide="ignore"):
        bins = bins_of_odds(np.log2(scores) - np.log2(1 - scores))
    return np.bincount(bins, minlength=CONFIDENCE_BINS), document["n_labeled"]
