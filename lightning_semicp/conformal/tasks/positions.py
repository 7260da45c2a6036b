"""Examples of many decisions: pixels, tokens, or the labels of a multi-label model.

Their positions are too many to keep, so a sample of them becomes rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.conditions.base import Condition
from lightning_semicp.conformal.conditions.bounds import Limits
from lightning_semicp.conformal.conditions.cells import Detail
from lightning_semicp.conformal.conditions.groups import Centroids
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.labels import VOID, NoLabelsError
from lightning_semicp.conformal.inputs.pieces import Pieces, is_one_array
from lightning_semicp.conformal.inputs.tensors import as_floats
from lightning_semicp.conformal.rows import ScoredBatch
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.scores import THR, Score
from lightning_semicp.conformal.tasks.base import Task
from lightning_semicp.conformal.tasks.examples import LabeledSample, offsets_of, rows_at
from lightning_semicp.conformal.tasks.known import Job, Labeled, Unlabeled, UnlabeledPart
from lightning_semicp.conformal.tasks.lists import example_batches, is_nested
from lightning_semicp.conformal.tasks.reading import Decisions, Reader
from lightning_semicp.conformal.tasks.sampling import Sample, levels_above
from lightning_semicp.serving.inputs import logits_of

_UNLABELED_ROWS, _UNLABELED_LOGITS = 2**20, 2**24


class ByPosition(Task):
    # Labeled positions take most of the calibration's file, so it keeps fewer levels.
    unit, detail, takes_teacher = "examples", Detail(5000, 2000, 200), False

    def check_settings(self, score: Score, condition: Condition, limits: Limits) -> None:
        if limits.confidence is not None:
            raise _refusal("`confidence` rests on a law for independent rows")
        if not condition.takes_positions:
            raise _refusal("the group and cluster conditions are not available")

    def labeled_batches(self, given: Batch) -> Iterator[Batch]:
        outputs = self.pieces("labeled_logits", given.outputs)
        return example_batches(self, outputs, given.labels, None)

    def pieces(self, name: str, outputs: Any) -> Pieces:
        outputs = logits_of(outputs)
        return Pieces(name, outputs, is_nested(outputs) or is_one_array(outputs, row_dims=1))

    def unlabeled_batches(
        self, outputs: Pieces, others: Batch, num_classes: int
    ) -> Iterator[Batch]:
        return example_batches(self, outputs, others.mask, num_classes)

    def labeled_rows(
        self, batches: Iterator[Batch], job: Job, centroids: Centroids | None
    ) -> tuple[Labeled, ScoredBatch]:
        reader, sample = self.reader("labeled_logits", job.scorer.probs), None
        with job.processes.together():
            for decisions in _scanned(batches, reader, job):
                sample = sample or LabeledSample(self.answers, job, reader)
                sample.add(decisions)
        totals = reader.close(job.processes)
        if not totals.true_labels:
            raise NoLabelsError(
                "The labeled examples have no true label. Label more of them, and check that "
                "`ignore_index` is not a label of yours."
            )
        return (sample or LabeledSample(self.answers, job, reader)).close(totals)

    def unlabeled_rows(
        self, batches: Iterator[Batch], reader: Reader, known: Labeled, job: Job
    ) -> Unlabeled:
        sample = Sample(min(self._most_positions(known), _UNLABELED_LOGITS // known.num_classes))

        def add(decisions: Decisions) -> None:
            offsets = offsets_of(decisions, job.scorer)
            where, levels = levels_above(sample.cut, decisions.mask, offsets)
            x = decisions.outputs
            sample.add(levels, lambda rows: {"x": as_floats(rows_at(x, where, rows))})

        with job.processes.together():
            for decisions in _scanned(batches, reader, job):
                add(decisions)
        columns = sample.close(job.processes)
        return Unlabeled([self._part(columns["x"], known, job)] if columns else [], 2**sample.cut)

    def to_arrays(
        self, batches: Sequence[Batch], inputs: str, processes: ProcessGroup
    ) -> dict[str, np.ndarray]:
        """In the model's layout if the batches agree in shape; else on one padded axis."""
        read = map(self.read, batches)
        own = [
            (d.outputs.float().cpu(), d.labels.cpu(), d.shape) for d in read if d.labels is not None
        ]
        xs, every, shapes = zip(*(p for share in processes.gather(own) for p in share), strict=True)
        x, labels = _padded(xs, 1 / xs[0].shape[2]), _padded(every, VOID)
        if self.answers.ignore_index is not None:
            labels = labels.where(labels != VOID, self.answers.ignore_index)
        shape = shapes[0] if len(set(shapes)) == 1 else (x.shape[1], *[1] * (len(shapes[0]) - 1))
        last = (len(x), *shape, x.shape[2])
        x, labels = (self.layout.restored(t.flatten(0, 1), last) for t in (x, labels))
        labels = labels.squeeze(self.layout.axis("labels", labels.shape))  # if it is of length 1
        return {inputs: x.numpy(force=True), "labels": labels.numpy(force=True)}

    def _most_positions(self, known: Labeled) -> int:
        return _UNLABELED_ROWS

    def _part(self, x: Tensor, known: Labeled, job: Job) -> UnlabeledPart:
        return UnlabeledPart(Batch(x))


class ByLabel(ByPosition):
    """Each output of a position is a row of its own, with two classes."""

    def check_settings(self, score: Score, condition: Condition, limits: Limits) -> None:
        super().check_settings(score, condition, limits)
        if not isinstance(score, THR):
            raise _refusal(f"`score={score}` ranks classes that exclude each other, so use 'thr'")

    def _most_positions(self, known: Labeled) -> int:
        return 4 * _UNLABELED_ROWS // known.num_classes

    def _part(self, x: Tensor, known: Labeled, job: Job) -> UnlabeledPart:
        """Without the outputs that have no labels, which would pass for outputs like the others."""
        annotated = sorted(set(range(known.num_classes)) - set(known.omissions.outputs))
        classes = torch.tensor(annotated, dtype=torch.long, device=x.device)
        categories = classes if job.condition.by_class else torch.zeros_like(classes)
        return UnlabeledPart(Batch(x[:, classes].reshape(-1, 1)), x, categories.repeat(len(x)))


def _refusal(reason: str) -> ValueError:
    return ValueError(f"With `class_dim` or `multilabel`, {reason}.")


def _scanned(batches: Iterator[Batch], reader: Reader, job: Job) -> Iterator[Decisions]:
    """The batches that hold anything. Positions with no softmax are counted, sampled or not."""
    for decisions in map(reader.decisions, batches):
        if decisions.outputs.numel():
            broken = job.scorer.is_broken(decisions.outputs) & decisions.mask
            reader.tally.add(broken=broken.count_nonzero())
            yield decisions


def _padded(parts: tuple[Tensor, ...], value: float) -> Tensor:
    """Batches [B, P, C] joined, with the longest one's P."""
    longest = max(part.shape[1] for part in parts)
    return torch.cat([pad(part, [0, 0, 0, longest - part.shape[1]], value=value) for part in parts])
