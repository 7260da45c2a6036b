"""Batches in, a calibration's state out. `calibrate` and the callback both run this.

A *task* turns outputs into rows. An *estimator* is fitted to the labeled rows, and gives a
distribution of scores for the unlabeled ones. A *condition* divides that into cells, and a cell's
threshold is a quantile. Each process passes its own share of the batches, and all get the same.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.groups import Categories, Centroids
from lightning_semicp.conformal.drift import confidence_histogram
from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.checker import OutputChecker
from lightning_semicp.conformal.inputs.teacher import TeacherReader, as_opinions
from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate
from lightning_semicp.conformal.rows import ScoredBatch, summarize
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.runtime.processes import ALONE, ProcessGroup
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.state import State
from lightning_semicp.conformal.tasks.known import Job, Labeled, UnlabeledPart


class Observer(Protocol):
    def add(self, batch: ScoredBatch) -> None: ...

    def close(self, context: Context) -> None: ...


def read_labeled(
    batches: Iterable[Batch],
    settings: Settings,
    device: torch.device,
    centroids: Centroids | None = None,
    processes: ProcessGroup = ALONE,
) -> tuple[Labeled, ScoredBatch]:
    """What is kept of all processes' labeled rows, and this process's own."""
    job = settings.job(device, processes)
    known, own_rows = settings.task.labeled_rows(iter(batches), job, centroids)
    context = replace(job.context(known.num_classes, len(known.groups)), examples=known.examples)
    return replace(known, estimator=settings.estimator_class().fit(own_rows, context)), own_rows


def read_unlabeled(
    batches: Iterable[Batch],
    known: Labeled,
    settings: Settings,
    device: torch.device,
    processes: ProcessGroup = ALONE,
    observer: Observer | None = None,
) -> State:
    """The state for these unlabeled rows, each batch of which is also shown to `observer`."""
    task, job, estimator = settings.task, settings.job(device, processes), known.estimator
    reader = task.reader("unlabeled_logits", job.scorer.probs, known.num_classes)
    unlabeled = task.unlabeled_rows(
        iter(batches if estimator.uses_unlabeled else ()), reader, known, job
    )
    stream = _Stream(known, job, reader.checker)

    summary = estimator.start(stream.context())
    with processes.together():
        for part in unlabeled.parts:
            batch = stream.scored(part)
            estimator.add(summary, batch, stream.context())
            if observer is not None:
                observer.add(
                    batch if part.predictable is None else batch._replace(x=part.predictable)
                )
    totals = reader.close(processes)
    known, context = stream.close(unlabeled.row_weight)
    if observer is not None:
        observer.close(context)

    rows = known.rows.map(lambda column: column.to(device))
    scores: ScoreEstimate = PooledScores.of(rows)
    if totals.examples:
        scores = known.estimator.estimate(summary, rows, context)
    bounds = known.bounds if job.limits.given else None
    cells = job.condition.divide(
        scores, PooledScores.of(rows), context.num_categories, job.limits, settings.seed, bounds
    )
    cells = cells.thinned(settings.alpha, settings.interpolate, task.detail)
    confidence = processes.sum(stream.confidence).cpu()
    return State(settings, known, confidence, totals.examples, cells, marked=totals.ignored > 0)


class _Stream:
    """Scores unlabeled rows as they come, and learns their groups and their confidence."""

    def __init__(self, known: Labeled, job: Job, checker: OutputChecker) -> None:
        self._known, self._job, self._checker = known, job, checker
        self._categories = Categories(
            "unlabeled_groups", job.condition, known.groups, known.centroids
        )
        form = known.teacher_form
        self._teacher = None if form is None else TeacherReader("unlabeled_teacher", form)
        none = torch.zeros(0, dtype=torch.float64, device=job.device)
        self.confidence: Tensor = confidence_histogram(none)

    def context(self) -> Context:
        return self._job.context(self._known.num_classes, len(self._categories.numbers))

    def scored(self, part: UnlabeledPart) -> ScoredBatch:
        x, device = self._checker.unscanned(part.batch.outputs), self._job.device
        x = x if x.device.type == "mps" else x.to(device)
        if part.categories is None:
            rows = summarize(self._job.scorer, x, self._categories.of(part.batch, len(x), device))
        else:
            rows = summarize(self._job.scorer, x, part.categories.to(device))
        self._checker.scan(rows.pseudo_score)
        self.confidence += confidence_histogram(rows.pseudo_score)
        if self._teacher is None:
            return ScoredBatch(x, rows)
        opinions = as_opinions(self._teacher.name, part.batch.teacher, off_mps(x))
        return ScoredBatch(x, rows, teacher=self._teacher.logs(opinions, self._known.num_classes))

    def close(self, row_weight: int) -> tuple[Labeled, Context]:
        """The labeled rows and the context, once the processes have agreed on the groups."""
        known, job = self._known, self._job
        if self._teacher is not None:
            self._teacher.close(job.processes)
        groups, renumbering = self._categories.agree(job.processes, job.device)
        context = replace(
            job.context(known.num_classes, len(groups)),
            renumbering=renumbering,
            examples=known.examples,
            unlabeled_weight=row_weight,
        )
        return known.regrouped(groups) if groups else known, context
