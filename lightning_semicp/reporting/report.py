"""The report of a run: its settings, figures and warnings, and their logged names."""

import json
from dataclasses import dataclass, replace
from typing import Any

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage.codec import encode, restore
from lightning_semicp.conformal.storage.documents import parse
from lightning_semicp.conformal.storage.files import StrPath, read_text, write_text

FORMAT = "lightning-semicp/report"
VERSION = 1

CALIBRATION_FILE = "calibration.json"
REPORT_FILE = "report.json"
UNFINISHED_FILE = "semicp-unfinished"  # lies in a run's folder until the rest is written


@dataclass(frozen=True)
class Figures:
    """One calibration's metrics on one set of rows."""

    rows: int
    coverage: float
    coverage_low: float  # the ends of a 95% Clopper-Pearson interval
    coverage_high: float
    cov_gap: float
    avg_size: float
    empty_rate: float
    class_cov_gap: float | None = None
    group_cov_gap: float | None = None

    def logged(self) -> dict[str, float]:
        return {k: v for k, v in vars(self).items() if k != "rows" and v is not None}


@dataclass(frozen=True)
class Comparison:
    semicp: Figures
    split: Figures


@dataclass(frozen=True)
class Report:
    settings: Settings
    n_labeled: int
    n_unlabeled: int
    threshold: float  # the marginal one, under any condition
    split_threshold: float
    figures: dict[str, Comparison]  # by rows: "labeled" (in-sample), "holdout", "test"
    warnings: dict[str, str]

    @classmethod
    def of(
        cls, calibration: Calibration, baseline: Calibration, figures: dict[str, Comparison]
    ) -> "Report":
        return cls(
            calibration.settings,
            calibration.n_labeled,
            calibration.n_unlabeled,
            calibration.marginal_threshold,
            baseline.marginal_threshold,
            figures,
            calibration.diagnostics.warnings,
        )

    def with_warning(self, code: str, message: str) -> "Report":
        return replace(self, warnings=self.warnings | {code: message})

    def metrics(self, suffix: str = "") -> dict[str, float]:
        """Every figure under its logged name."""
        own, split = f"semicp{suffix}", f"split{suffix}"
        metrics = {
            f"{own}/threshold": self.threshold,
            f"{own}/n_labeled": self.n_labeled,
            f"{own}/n_unlabeled": self.n_unlabeled,
            f"{own}/n_warnings": len(self.warnings),
            f"{split}/threshold": self.split_threshold,
            f"{split}/n_labeled": self.n_labeled,
            f"{split}/n_unlabeled": 0,
        }
        for role, pair in self.figures.items():
            for prefix, figures in ((own, pair.semicp), (split, pair.split)):
                metrics |= {f"{prefix}/{role}/{k}": v for k, v in figures.logged().items()}
        return metrics

    def save(self, path: StrPath) -> None:
        document: dict[str, Any] = {"format": FORMAT, "version": VERSION, **encode(self)}
        write_text(path, json.dumps(document, indent=1, allow_nan=False))

    @classmethod
    def load(cls, path: StrPath) -> "Report":
        return restore(cls, parse(read_text(path), path, FORMAT, VERSION), path)
