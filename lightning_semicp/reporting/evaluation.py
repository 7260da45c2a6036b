"""Judging a calibration and its split conformal baseline on labeled batches."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.estimators.evidence import binomial_interval
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.labels import VOID
from lightning_semicp.conformal.inspection import sets_of
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.tasks.reading import Totals
from lightning_semicp.metrics import AvgSize, ClassCovGap, Coverage, CovGap, EmptyRate, GroupCovGap
from lightning_semicp.reporting.details import Details
from lightning_semicp.reporting.quality import QualityMeter
from lightning_semicp.reporting.recorder import Recorder
from lightning_semicp.reporting.report import Comparison, Figures


class _Meter:
    """The logged metrics of one calibration."""

    def __init__(
        self, calibration: Calibration, device: torch.device, processes: ProcessGroup
    ) -> None:
        alpha, answers = calibration.alpha, calibration.settings.task.answers
        shared: dict[str, Any] = {"sync_on_compute": processes.size > 1, "ignore_index": VOID}
        shared["multilabel"] = calibration.settings.multilabel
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
        width = answers.label_widths(calibration.num_classes)[0]
        none = torch.zeros(0, width, dtype=torch.long, device=device)  # a process may get no rows
        self.update(none.new_zeros(0, calibration.num_classes).bool(), none, none[:, 0])

    def update(self, sets: Tensor, labels: Tensor, groups: Tensor | None) -> None:
        for metric in self.metrics.values():
            if isinstance(metric, GroupCovGap):
                assert groups is not None
                metric.update(sets, labels, groups % metric.num_groups)
            else:
                metric.update(sets, labels)

    def figures(self, totals: Totals) -> Figures:
        values = {name: float(metric.compute()) for name, metric in self.metrics.items()}
        share = round(values["coverage"] * totals.true_labels) / totals.true_labels
        low, high = binomial_interval(share * totals.equivalent, totals.equivalent)
        return Figures(totals.examples, coverage_low=low, coverage_high=high, **values)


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
    task, probs = calibration.settings.task, calibration.settings.scorer.probs
    reader = task.reader(f"{role}_logits", probs, calibration.num_classes, f"{role}_labels")
    own, split = _Meter(calibration, device, processes), _Meter(baseline, device, processes)
    recorder, quality = Recorder(calibration, device), QualityMeter(calibration.settings, device)
    with processes.together():
        for batch in batches:
            for rows in reader.rows(batch):
                x, labels = rows.outputs.to(device), rows.labels.to(device)
                groups = calibration.group_index(len(x), rows.groups, rows.features)
                groups = None if groups is None else groups.to(device)
                sets = sets_of(calibration, x, groups)
                own.update(sets, labels, groups)
                split.update(sets_of(baseline, x, groups), labels, groups)
                quality.update(x, labels)
                recorder.add_rows(rows, sets, groups)
            recorder.add_examples(batch)
    totals = reader.close(processes)
    if not totals.true_labels:
        return None
    comparison = Comparison(
        own.figures(totals), split.figures(totals), quality.compute(totals, processes)
    )
    return Evaluation(comparison, recorder.details(role, processes))
