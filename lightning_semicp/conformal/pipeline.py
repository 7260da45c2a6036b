"""Batches in, a calibration's state out. `calibrate` and the callback both run this.

1. `read_labeled` scores the labeled rows, and fits the estimator to them.
2. `read_unlabeled` streams the unlabeled rows through the estimator, which gives a distribution of
   scores. The condition divides that into cells, and a cell's threshold is a quantile.

Examples of many decisions first become a sample of rows, and then go the same way.
Each process passes its own share of the batches, and all get the same result.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.conditions.cells import Cells
from lightning_semicp.conformal.conditions.groups import Categories, Centroids
from lightning_semicp.conformal.drift import confidence_histogram
from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.inputs.examples import ExampleSampler
from lightning_semicp.conformal.inputs.positions import counted_rows
from lightning_semicp.conformal.inputs.reader import Batch, Reader, no_labels_error
from lightning_semicp.conformal.inputs.rows import (
    LabeledRows,
    ScoredBatch,
    summarize,
    summarize_labeled,
)
from lightning_semicp.conformal.inputs.teacher import TeacherReader, as_opinions, read_teacher
from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.runtime.processes import ALONE, ProcessGroup
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.state import Labeled, State
from lightning_semicp.serving.groups import Key


class Watcher(Protocol):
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
    groups: tuple[Key, ...] = ()
    form = examples = None
    if settings.layout.dense:
        sampler = ExampleSampler("labeled_logits", settings, None)
        sampled = sampler.read(batches, processes)
        (rows, labels, x), num_classes = sampled.labeled(device), sampled.num_classes or 0
        examples, chosen = sampler.summary(sampled, rows, processes), rows.chosen
        x = x if len(chosen) == len(x) else x[chosen.cpu()]
        own_rows = ScoredBatch(x, rows[chosen], labels[chosen])
    else:
        own_rows, rows, groups, form = _plain_rows(batches, settings, device, centroids, processes)
        num_classes = own_rows.x.shape[1]

    context = context_for(settings, num_classes, len(groups), device, processes)
    estimator = settings.estimator_class().fit(own_rows, replace(context, examples=examples))
    rows = rows.map(processes.cat)
    rows = rows[rows.canonical_order()].map(Tensor.cpu)
    return Labeled(num_classes, rows, groups, centroids, estimator, form, examples), own_rows


def _plain_rows(
    batches: Iterable[Batch],
    settings: Settings,
    device: torch.device,
    centroids: Centroids | None,
    processes: ProcessGroup,
) -> tuple[ScoredBatch, LabeledRows, tuple[Key, ...], str | None]:
    reader = Reader("labeled_logits", settings.scorer.probs)
    categories = Categories("labeled_groups", settings.conditioning, (), centroids)
    parts, opinions = [], []
    with processes.together():
        for batch in _counted(batches, settings):
            x = off_mps(reader.outputs(batch.outputs)).to(device, copy=True)
            labels, own = reader.labels(batch.labels, x), categories.of(batch, len(x), device)
            parts.append((x, labels, labels if own is None else own))
            if batch.teacher is not None:
                opinions.append(as_opinions("labeled_teacher", batch.teacher, x).clone())
    reader.close(processes)
    if not reader.rows or (num_classes := reader.num_classes) is None:
        raise no_labels_error()
    groups, renumbering = categories.agree(processes, device)

    none = torch.zeros(0, dtype=torch.long, device=device)
    parts = parts or [(torch.zeros(0, num_classes, device=device), none, none)]
    x, labels, category = (torch.cat(column) for column in zip(*parts, strict=True))
    category = category if renumbering is None else renumbering[category]
    rows = summarize_labeled(settings.scorer, x, labels, category)
    form, teacher = read_teacher(opinions, x, processes)
    return ScoredBatch(x, rows, labels, teacher=teacher), rows, groups, form


def read_unlabeled(
    batches: Iterable[Batch],
    labeled: Labeled,
    settings: Settings,
    device: torch.device,
    processes: ProcessGroup = ALONE,
    watcher: Watcher | None = None,
) -> State:
    """The state for these unlabeled rows, each batch of which is also shown to `watcher`."""

    def context() -> Context:
        return context_for(
            settings, labeled.num_classes, len(categories.numbers), device, processes
        )

    scorer, estimator = settings.scorer, labeled.estimator
    batches, sampled = batches if estimator.uses_unlabeled else (), None
    if settings.layout.dense:
        sampler = ExampleSampler("unlabeled_logits", settings, labeled.num_classes)
        sampled = sampler.read(batches, processes)
    batches = sampled.as_batches(settings) if sampled else _counted(batches, settings)

    reader = Reader("unlabeled_logits", scorer.probs, None if sampled else labeled.num_classes)
    categories = Categories(
        "unlabeled_groups", settings.conditioning, labeled.groups, labeled.centroids
    )
    form = labeled.teacher_form
    teacher = None if form is None else TeacherReader("unlabeled_teacher", form)
    summary = estimator.start(context())
    confidence = confidence_histogram(torch.zeros(0, dtype=torch.float64, device=device))
    with processes.together():
        for batch in batches:
            x = reader.unscanned_outputs(batch.outputs)
            x = x if x.device.type == "mps" else x.to(device)
            rows = summarize(scorer, x, categories.of(batch, len(x), device))
            reader.scan(rows.pseudo_score)
            confidence += confidence_histogram(rows.pseudo_score)
            scored = ScoredBatch(x, rows)
            if teacher is not None:
                opinions = as_opinions(teacher.name, batch.teacher, off_mps(x))
                scored = scored._replace(teacher=teacher.logs(opinions, labeled.num_classes))
            estimator.add(summary, scored, context())
            if watcher is not None:
                watcher.add(
                    scored._replace(x=sampled.columns["x"])
                    if sampled and scorer.multilabel
                    else scored
                )
    reader.close(processes)
    if teacher is not None:
        teacher.close(processes)
    groups, renumbering = categories.agree(processes, device)
    labeled = labeled.regrouped(groups) if groups else labeled

    final = context_for(settings, labeled.num_classes, len(groups), device, processes)
    weight = sampled.row_weight if sampled else 1
    final = replace(
        final, renumbering=renumbering, examples=labeled.examples, unlabeled_weight=weight
    )
    if watcher is not None:
        watcher.close(final)
    known = labeled.rows.map(lambda column: column.to(device))
    estimate: ScoreEstimate = PooledScores.of(known)
    if reader.rows:
        estimate = labeled.estimator.estimate(summary, known, final)
    cells = Cells.of(
        estimate,
        PooledScores.of(known),
        final.num_categories,
        settings,
        _risk_bounds(labeled, settings, device),
    )
    count = sampled.examples if sampled else reader.rows
    return State(settings, labeled, processes.sum(confidence).cpu(), count, cells.thinned(settings))


def context_for(
    settings: Settings,
    num_classes: int,
    num_groups: int,
    device: torch.device,
    processes: ProcessGroup = ALONE,
) -> Context:
    condition = settings.conditioning
    count = num_classes if condition.by_class else max(1, num_groups)
    by_class = condition.by_class and not settings.multilabel  # there, each label is a row
    return Context(settings.scorer, condition.marginal, by_class, count, device, processes)


def _counted(batches: Iterable[Batch], settings: Settings) -> Iterable[Batch]:
    return (counted_rows(batch, settings.ignore_index) for batch in batches)


def _risk_bounds(
    labeled: Labeled, settings: Settings, device: torch.device
) -> tuple[Bounds, Bounds] | None:
    if labeled.examples is None or not settings.bounded:
        return None
    marginal, own = labeled.examples.bounds
    return marginal.to(device), own.to(device)
