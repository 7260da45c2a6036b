"""Judging a calibration and its split conformal baseline on labeled batches."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.diagnostics import binomial_interval
from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.conformal.inputs.rows import summarize_labeled
from lightning_semicp.conformal.inspection import reader_for, sets_of
from lightning_semicp.conformal.runtime.devices import Column, device_of, off_mps
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.metrics import AvgSize, ClassCovGap, Coverage, CovGap, EmptyRate, GroupCovGap
from lightning_semicp.reporting.details import Details, Example
from lightning_semicp.reporting.report import Comparison, Figures
from lightning_semicp.training.data.batches import inputs_of

_EXAMPLES = 16


class _Meter:
    """The logged metrics of one calibration."""

    def __init__(
        self, calibration: Calibration, device: torch.device, processes: ProcessGroup
    ) -> None:
        alpha, shared = calibration.alpha, {"sync_on_compute": processes.size > 1}
        self.metrics: dict[str, Metric] = {
            "coverage": Coverage(**shared),
            "cov_gap": CovGap(alpha, **shared),
            "avg_size": AvgSize(**shared),
            "empty_rate": EmptyRate(**shared),
        }
        if calibration.settings.by_class:
            self.metrics["class_cov_gap"] = ClassCovGap(calibration.num_classes, alpha, **shared)
        if calibration.groups:  # unseen groups count as one more
            self.metrics["group_cov_gap"] = GroupCovGap(
                len(calibration.groups) + 1, alpha, **shared
            )
        for metric in self.metrics.values():
            metric.to(device)
        none = torch.zeros(0, dtype=torch.long, device=device)  # a process may get no rows
        self.update(none.new_zeros(0, calibration.num_classes).bool(), none, none)

    def update(self, sets: Tensor, labels: Tensor, groups: Tensor | None) -> None:
        for metric in self.metrics.values():
            if isinstance(metric, GroupCovGap):
                assert groups is not None
                metric.update(sets, labels, groups % metric.num_groups)
            else:
                metric.update(sets, labels)

    def figures(self, rows: int) -> Figures:
        values = {name: float(metric.compute()) for name, metric in self.metrics.items()}
        low, high = binomial_interval(round(values["coverage"] * rows), rows)
        return Figures(rows, coverage_low=low, coverage_high=high, **values)


class _Recorder:
    """What the tables and plots need: a few numbers a row, and the first rows as examples."""

    def __init__(self, calibration: Calibration, device: torch.device) -> None:
        self.calibration = calibration
        types = (torch.float64, torch.long, torch.long, torch.long, torch.bool)
        self.columns = [Column(dtype, device_of(device)) for dtype in types]
        self.first: list[tuple[object, Tensor, Tensor]] = []

    def update(
        self, batch: Batch, x: Tensor, sets: Tensor, labels: Tensor, groups: Tensor | None
    ) -> None:
        settings = self.calibration.settings
        scores = summarize_labeled(settings.scorer, off_mps(x), off_mps(labels)).scores
        categories = groups if groups is not None else labels * settings.by_class
        values = (scores, categories, labels, sets.sum(1), sets.gather(1, labels[:, None])[:, 0])
        for column, part in zip(self.columns, values, strict=True):
            column.append(part)
        for row in range(min(len(x), _EXAMPLES - len(self.first))):
            inputs = inputs_of(batch.source)
            is_image = isinstance(inputs, Tensor) and inputs.ndim == 4
            self.first.append((inputs[row] if is_image else None, labels[row], sets[row]))

    def details(self, role: str, processes: ProcessGroup) -> Details:
        examples = [
            Example(_picture(image), int(label), members.nonzero()[:, 0].tolist())
            for image, label, members in self.first
        ]
        scores, categories, labels, sizes, covered = (
            processes.cat(c.values).cpu() for c in self.columns
        )
        return Details(role, scores, categories, labels, sizes, covered, examples)


def _picture(image: object) -> Tensor | None:
    """A grey or RGB image [C, H, W] as bytes [H, W, C], stretched to undo any normalization."""
    if not isinstance(image, Tensor) or len(image) not in (1, 3):
        return None
    values = image.float().cpu().permute(1, 2, 0)
    return (255 * (values - values.min()) / (values.max() - values.min() + 1e-12)).byte()


@dataclass(frozen=True)
class Evaluation:
    comparison: Comparison
    details: Details


def evaluate(
    role: str,
    batches: Iterable[Batch],
    calibration: Calibration,
    baseline: Calibration,
    device: torch.device,
    processes: ProcessGroup,
) -> Evaluation | None:
    """The figures over all processes' batches; None if there are no rows."""
    reader = reader_for(calibration, f"{role}_logits", f"{role}_labels")
    own, split = _Meter(calibration, device, processes), _Meter(baseline, device, processes)
    recorder = _Recorder(calibration, device)
    with processes.together():
        for batch in batches:
            x = reader.outputs(batch.outputs).to(device)
            labels = reader.labels(batch.labels, x)
            groups = calibration.group_index(len(x), batch.groups, batch.features)
            groups = None if groups is None else groups.to(device)
            sets = sets_of(calibration, x, groups)
            own.update(sets, labels, groups)
            split.update(sets_of(baseline, x, groups), labels, groups)
            recorder.update(batch, x, sets, labels, groups)
    reader.close(processes)
    if not reader.rows:
        return None
    comparison = Comparison(own.figures(reader.rows), split.figures(reader.rows))
    return Evaluation(comparison, recorder.details(role, processes))
