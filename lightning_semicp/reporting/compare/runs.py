"""A finished run, and what sets it apart from others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from lightning_semicp.reporting.hyperparameters import is_seed
from lightning_semicp.reporting.report import Report


@dataclass(frozen=True, eq=False)
class ComparedRun:
    name: str
    report: Report
    source: str  # of its calibration, as `Predictor.load` takes it

    @property
    def role(self) -> str:
        """The rows that say most about the calibration."""
        return next(role for role in ("test", "holdout", "labeled") if role in self.report.figures)

    @cached_property
    def settings(self) -> dict[str, str]:
        report = self.report
        rows = {"n_labeled": report.n_labeled, "n_unlabeled": report.n_unlabeled}
        teacher = {"teacher": report.teacher_weight is not None}
        return {k: str(v) for k, v in (report.settings.flat() | rows | teacher).items()}

    @cached_property
    def hyperparameters(self) -> dict[str, str]:
        """With the facts that they do not already name."""
        saved, facts = self.report.hyperparameters or {}, self.report.facts or {}
        return saved | {name: text for name, text in facts.items() if name not in saved}

    @cached_property
    def description(self) -> dict[str, str]:
        """All that is known of how the run was made."""
        own = self.hyperparameters.items()
        return {f"hparams.{k}" if k in self.settings else k: v for k, v in own} | self.settings

    @property
    def seeds(self) -> frozenset[tuple[str, str]]:
        return frozenset(entry for entry in self.description.items() if is_seed(entry[0]))


@dataclass
class Found:
    runs: list[ComparedRun] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason, by the run's name


def shared_by(runs: Sequence[ComparedRun]) -> dict[str, str]:
    first = runs[0].description
    return {k: v for k, v in first.items() if all(run.description.get(k) == v for run in runs)}


def differences(runs: Sequence[ComparedRun]) -> list[str]:
    """The names in which runs differ, seeds aside. One that stored none differs in no such name."""
    described = [run for run in runs if run.hyperparameters] or runs
    names = dict.fromkeys(name for run in (*described, *runs) for name in run.description)
    alike = shared_by(runs).keys() | (shared_by(described).keys() - runs[0].settings.keys())
    return [name for name in names if name not in alike and not is_seed(name)]
