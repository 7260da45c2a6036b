"""Tables for the terminal."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lightning_semicp.reporting.report import Estimates, Figures, Report
from lightning_semicp.reporting.text import printable
from lightning_semicp.serving.files import Location, parent_of


def _literal(text: object) -> Text:
    """`text` with no markup, and with escapes for what the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return Text(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def print_line(text: object) -> None:
    Console().print(_literal(text), soft_wrap=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print cells literally and whole, also where the terminal is too narrow for them."""
    table = Table(
        *header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*(_literal(cell) for cell in row))
    Console(width=10_000).print(table)


def coverage_text(figures: Figures | Estimates) -> str:
    if figures.coverage is None:
        return ""
    return f"{figures.coverage:.1%} ({figures.coverage_low:.1%}-{figures.coverage_high:.1%})"


def print_report(report: Report, path: Location | None) -> None:
    settings = report.settings
    print_line(
        f"SemiCP: target {100 * (1 - settings.alpha):g}%, score {settings.score}, "
        f"{settings.condition}, {report.n_labeled} labeled and {report.n_unlabeled} unlabeled "
        f"{settings.task.unit}, threshold {report.threshold:.6g} "
        f"(split {report.split_threshold:.6g})"
    )
    print_figures(report)
    if report.teacher_weight is not None:
        print_line(f"The teacher earned a weight of {report.teacher_weight:.2f}, of at most 1.")
    if report.warnings:  # their messages are issued as Python warnings
        print_line(f"Warnings: {', '.join(report.warnings)}")
    if path is not None:
        print_line(f"Saved in {parent_of(path)}")


def print_figures(report: Report) -> None:
    settings = report.settings
    bounded = (
        settings.estimator == settings.baseline().estimator and settings != settings.baseline()
    )
    own = settings.estimator + " with bounds" * bounded
    header = ["rows", "method", "coverage (95% interval)", "CovGap", "AvgSize", "empty"]
    if not settings.conditioning.marginal:
        header.append("class gap" if settings.by_class else "group gap")
    rows = []
    for role, pair in report.figures.items():
        name = "labeled (in-sample)" if role == "labeled" else role
        for method, figures in ({own: pair.semicp} | {"split": pair.split}).items():
            gaps = (figures.class_cov_gap, figures.group_cov_gap)
            row = [name, method, coverage_text(figures), f"{figures.cov_gap:.2f}"]
            row += [f"{figures.avg_size:.2f}", f"{figures.empty_rate:.1%}"]
            rows.append(row + [f"{gap:.2f}" for gap in gaps if gap is not None])
    for method, estimates in {
        own if k == "semicp" else k: v for k, v in report.estimates.items()
    }.items():
        gap = "" if estimates.cov_gap is None else f"{estimates.cov_gap:.2f}"
        row = ["unlabeled (estimate)", method, coverage_text(estimates), gap]
        rows.append([*row, f"{estimates.avg_size:.2f}", f"{estimates.empty_rate:.1%}"])
    print_table(header, rows)
