"""Plots and text for a TensorBoard writer."""

from typing import Any

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.reporting.details import Details, class_name
from lightning_semicp.reporting.plots import run_plots
from lightning_semicp.reporting.text import printable


def log_media(
    writer: Any, prefix: str, calibration: Calibration, details: Details, step: int
) -> None:
    for name, figure in run_plots(calibration, details).items():
        writer.add_figure(f"{prefix}/{name}", figure, step, close=False)
    per_class = ["  rows  coverage  avg_size  class"] + [
        f"{rows:6}  {coverage:8.3f}  {size:8.2f}  {class_name(calibration, index)}"
        for index, rows, coverage, size in details.per_class()
    ]
    warnings = list(calibration.diagnostics.warnings.values())
    for name, lines in (("per_class", per_class), ("warnings", warnings)):
        if lines:  # indented, so that Markdown shows them literally
            text = "\n".join(f"    {printable(line)}" for line in lines)
            writer.add_text(f"{prefix}/{name}", text, step)
