"""Finding runs below folders, and setting their reports side by side."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.reporting.console import coverage_text, print_table
from lightning_semicp.reporting.plots import COLORS
from lightning_semicp.reporting.report import (
    FORMAT,
    REPORT_FILE,
    UNFINISHED_FILE,
    Comparison,
    Report,
)
from lightning_semicp.reporting.text import for_plot, write_csv
from lightning_semicp.serving.files import (
    Location,
    StrPath,
    exists,
    files_below,
    locate,
    parent_of,
    read_text,
)
from lightning_semicp.serving.sources import CALIBRATION_FILE


@dataclass(frozen=True)
class ComparedRun:
    name: str
    report: Report

    @property
    def role(self) -> str:
        """The rows that say most about the calibration."""
        return next(role for role in ("test", "holdout", "labeled") if role in self.report.figures)

    @property
    def figures(self) -> Comparison:
        return self.report.figures[self.role]


def find_runs(roots: Iterable[StrPath]) -> tuple[list[ComparedRun], dict[str, str]]:
    """The finished runs below `roots`, and for each other run the reason to skip it."""
    folders: dict[Location, Location] = {}
    for root in roots:
        for path in files_below(root, (CALIBRATION_FILE, REPORT_FILE, UNFINISHED_FILE)):
            if _is_ours(path):
                folder = parent_of(path)
                folders.setdefault(folder.resolve() if isinstance(folder, Path) else folder, folder)
    runs, skipped = [], {}
    for folder in folders.values():
        name = re.sub(r"(?<=.)[/\\]semicp$", "", str(folder))
        try:
            runs.append(ComparedRun(name, _finished_report(folder)))
        except Exception as error:  # whatever is wrong with one run, the others are of use
            skipped[name] = str(error)
    return runs, skipped


def _is_ours(path: Location) -> bool:
    """Other tools write a report.json too; one that cannot be read may be ours, damaged."""
    try:
        return not str(path).endswith(REPORT_FILE) or FORMAT.name in read_text(
            path, FORMAT.most_bytes
        )
    except (OSError, ValueError):
        return True


def _finished_report(folder: Location) -> Report:
    if exists(locate(folder, UNFINISHED_FILE)):
        raise ValueError("unfinished: it is still running, or it stopped before calibrating.")
    if not exists(locate(folder, REPORT_FILE)):
        raise ValueError(f"unfinished: it has no {REPORT_FILE}.")
    report = Report.load(locate(folder, REPORT_FILE))
    if "labeled" not in report.figures:
        raise ValueError(f"{REPORT_FILE} is damaged: it has no figures.")
    if exists(locate(folder, CALIBRATION_FILE)):
        Calibration.load(locate(folder, CALIBRATION_FILE))
    return report


def print_runs(runs: list[ComparedRun]) -> None:
    header = ["run", "alpha", "score", "estimator", "condition", "n", "N", "rows"]
    header += [
        "coverage (95% interval)",
        "CovGap",
        "AvgSize",
        "split gap",
        "split size",
        "estimated coverage",
        "unlabeled size",
        "warnings",
    ]
    rows = []
    for run in runs:
        report, own, split = run.report, run.figures.semicp, run.figures.split
        settings = report.settings
        extras = "" if settings.min_coverage is None else f", floor {settings.min_coverage:g}"
        extras += "" if settings.max_coverage is None else f", ceiling {settings.max_coverage:g}"
        extras += "" if report.teacher_weight is None else f", teacher {report.teacher_weight:.2f}"
        estimates = report.estimates.get("semicp")
        numbers = (own.cov_gap, own.avg_size, split.cov_gap, split.avg_size)
        rows.append(
            [
                run.name,
                f"{settings.alpha:g}",
                settings.score,
                settings.estimator + extras,
                settings.condition,
                report.n_labeled,
                report.n_unlabeled,
                "in-sample" if run.role == "labeled" else run.role,
                coverage_text(own),
                *(f"{number:.2f}" for number in numbers),
                coverage_text(estimates) if estimates else "",
                f"{estimates.avg_size:.2f}" if estimates else "",
                ", ".join(report.warnings),
            ]
        )
    print_table(header, rows)


def write_runs(runs: list[ComparedRun], path: StrPath) -> None:
    records = [
        {"run": run.name}
        | run.report.settings.flat()
        | {"n_labeled": run.report.n_labeled, "n_unlabeled": run.report.n_unlabeled}
        | {"evaluated_on": run.role}
        | vars(run.figures.semicp)
        | {f"split_{name}": value for name, value in vars(run.figures.split).items()}
        | {"warnings": " ".join(run.report.warnings), "teacher_weight": run.report.teacher_weight}
        | {
            ("split_" * (method == "split") + name.replace("/", "_")): value
            for method, estimates in run.report.estimates.items()
            for name, value in estimates.logged().items()
        }
        for run in runs
    ]
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, [header, *([record.get(key) for key in header] for record in records)])


def plot_runs(runs: list[ComparedRun]) -> Figure:
    """Coverage with its interval, and set size, for each run beside its split baseline."""
    figure = Figure(figsize=(10, 1.5 + 0.4 * len(runs)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for method, shift, color in (
        ("semicp", -0.15, COLORS["nnm"]),
        ("split", 0.15, COLORS["split"]),
    ):
        figures = [getattr(run.figures, method) for run in runs]
        places = [row + shift for row in range(len(runs))]
        ends = ([f.coverage_low for f in figures], [f.coverage_high for f in figures])
        left.hlines(places, *ends, color=color)
        left.plot([f.coverage for f in figures], places, "o", color=color, label=method)
        right.barh(places, [f.avg_size for f in figures], height=0.3, color=color)
    targets = [1 - run.report.settings.alpha for run in runs]
    left.plot(targets, range(len(runs)), "k|", markersize=24, label="target")
    left.set_yticks(range(len(runs)), [for_plot(run.name) for run in runs])
    left.invert_yaxis()
    left.set_xlabel("coverage, with its 95% interval")
    right.set_xlabel("AvgSize")
    figure.legend(loc="outside upper center", ncols=3, markerscale=0.6)
    return figure
