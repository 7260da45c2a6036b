"""A study's results: means over trials, and the paper's "improvement"."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import betabinom

from lightning_semicp.study.trial import Trial

_MOST_LABELS = 4096  # beyond this, the test rows' own noise hides any difference


class Setting(NamedTuple):
    file: str
    noise: float
    accuracy: float
    condition: str
    interpolate: bool
    score: str
    n: int
    N: int


@dataclass(frozen=True)
class Result:
    """One setting's trials, by method."""

    setting: Setting
    trials: dict[str, list[Trial]]
    alpha: float
    test_rows: int | None  # None if they are not independent

    def values(self, method: str, figure: str) -> list[float]:
        return [getattr(trial, figure) for trial in self.trials[method]]

    def mean(self, method: str, figure: str) -> float:
        return fmean(self.values(method, figure))

    def standard_error(self, method: str, figure: str) -> float:
        values = self.values(method, figure)
        return float(stdev(values) / len(values) ** 0.5)

    def record(self, method: str) -> dict[str, Any]:
        record = self.setting._asdict() | {"method": method} | _means([self], method)
        for figure in ("cov_gap", "avg_size"):
            record[f"{figure}_se"] = self.standard_error(method, figure)
        trials = self.trials[method]
        if diagnosed := [(t.coverage, t.diagnostics) for t in trials if t.diagnostics]:
            intervals = ((coverage, *d.coverage_interval) for coverage, d in diagnosed)
            record["interval_held"] = fmean(low <= c <= high for c, low, high in intervals)
            record["interval_width"] = 100 * fmean(
                b - a for _, d in diagnosed for a, b in [d.coverage_interval]
            )
            record["in_sample_error"] = 100 * fmean(abs(t.in_sample - t.coverage) for t in trials)
            pairs = [(t.coverage, t.estimate) for t in trials if t.estimate]
            record["estimate_error"] = 100 * fmean(abs(e.coverage - c) for c, e in pairs)
            record["estimate_held"] = fmean(e.low <= c <= e.high for c, e in pairs)
            record["estimate_width"] = 100 * fmean(e.high - e.low for _, e in pairs)
            raised = Counter(code for _, d in diagnosed for code in d.warnings)
            record["warnings"] = {code: count / len(trials) for code, count in raised.items()}
        return record


def records(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A record for each setting and method."""
    return [result.record(method) for result in results for method in result.trials]


def overall(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A record for each method, over all settings."""
    return [
        {"method": method}
        | _means(results, method)
        | {
            "settings_worse_than_split": sum(
                result.mean(method, "cov_gap") > 1.1 * result.mean("split", "cov_gap")
                for result in results
            )
        }
        for method in results[0].trials
    ]


def _means(results: Sequence[Result], method: str) -> dict[str, float | None]:
    def mean(of: str, figure: str) -> float:
        return fmean(result.mean(of, figure) for result in results)

    def improvement(figure: str) -> float | None:
        """How much of the way from split to oracle the method goes; None if there is no way."""
        room = mean("split", figure) - mean("oracle", figure)
        return (mean("split", figure) - mean(method, figure)) / room if room > 0 else None

    figures = ("coverage", "cov_gap", "over_cov_gap", "under_cov_gap", "avg_size")
    return {figure: mean(method, figure) for figure in figures} | {
        "gap_improvement": improvement("cov_gap"),
        "size_improvement": improvement("avg_size"),
        "split_labels": _split_labels(results, mean(method, "cov_gap")),
    }


def _split_labels(results: Sequence[Result], gap: float) -> int | None:
    """The labeled rows with which split conformal has that mean gap, by its Beta law."""
    if any(result.setting.condition != "marginal" or not result.test_rows for result in results):
        return None
    target, sizes = 1 - results[0].alpha, Counter(result.test_rows or 0 for result in results)

    def reaches(n: int) -> bool:
        total = 0.0
        for rows, count in sizes.items():
            hits = np.arange(rows + 1)
            chances = betabinom.pmf(hits, rows, (n + 1) * target, (n + 1) * (1 - target))
            total += count * 100 * chances @ abs(hits / rows - target)
        return total / len(results) <= gap

    n = bisect_left(range(_MOST_LABELS), True, lo=1, key=reaches)
    return n if n < _MOST_LABELS else None
