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
from lightning_semicp.conformal.inputs.pieces import Pieces, Portions, in_batches, is_one_array
from lightning_semicp.conformal.inputs.tensors import as_floats, as_tensor
from lightning_semicp.conformal.rows import ScoredBatch
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.scores import THR, Score
from lightning_semicp.conformal.tasks.base import Task
from lightning_semicp.conformal.tasks.examples import LabeledSample, offsets_of, rows_at
from lightning_semicp.conformal.tasks.known import Job, Labeled, Unlabeled, UnlabeledPart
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
        return self._batches(outputs, "labels", given.labels, None)

    def pieces(self, name: str, outputs: Any) -> Pieces:
        outputs = logits_of(outputs)
        return Pieces(name, outputs, _is_nested(outputs) or is_one_array(outputs, row_dims=1))

    def unlabeled_batches(
        self, outputs: Pieces, others: Batch, num_classes: int
    ) -> Iterator[Batch]:
        return self._batches(outputs, "mask", others.mask, num_classes)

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

    def _batches(
        self, outputs: Pieces, field: str, companion: Any, num_classes: int | None
    ) -> Iterator[Batch]:
        """Batches of whole examples, each with its part of the labels or the mask."""
        name = {"labels": "labels", "mask": "unlabeled_mask"}[field]
        listed = not hasattr(companion, "__array__") and companion is not None
        if self._are_examples(outputs, companion, num_classes):
            parts = _as_batches(Pieces(name, companion, whole=not listed))
            return in_batches(_as_batches(outputs), _if_given(field, name, companion, parts))
        others = Pieces(name, companion, _is_nested(companion) or is_one_array(companion, 0))
        one_each = outputs.whole and isinstance(companion, Sequence) and len(companion) > 1
        parts = _as_batches(others) if one_each and _lacks_batch(others, outputs) else iter(others)
        return in_batches(outputs, _if_given(field, name, companion, parts))

    def _are_examples(self, outputs: Pieces, companion: Any, num_classes: int | None) -> bool:
        """Whether a list holds one example in each item, and not a batch."""
        first = outputs.first
        if outputs.whole or first is None or self.layout.class_dim is None:
            return False
        if first.ndim <= 2:  # as a batch, it would have no positions
            return True
        labels = _first_labels(companion, len(first)) if num_classes is None else (None, None)
        as_batch = self._fits(Batch(first, labels[0]), num_classes)
        as_example = self._fits(Batch(first[None], labels[1]), num_classes)
        like_an_image = (
            self.layout.class_dim == 1 and first.ndim == 3 and len(first) < first.shape[1]
        )
        if as_batch and as_example and like_an_image and labels[0] is not None:
            raise ValueError(
                f"An item of shape {list(first.shape)} may be one image or a batch. Give each "
                "image a first dimension with `image[None]`. If they are batches, wrap the lists "
                "in `iter`."
            )
        return as_example and not as_batch

    def _fits(self, batch: Batch, num_classes: int | None) -> bool:
        try:
            self.read(batch, num_classes)
        except ValueError:
            return False
        return True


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


def _is_nested(value: Any) -> bool:
    """Whether `value` is a list of lists of numbers."""
    while isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        value = value[0]
    return isinstance(value, list | tuple) and bool(value) and np.isscalar(value[0])


def _first_labels(labels: Any, count: int) -> tuple[Any, Any]:
    """Those for a first item of `count` rows: if it is a batch, and if it is one example."""
    if isinstance(labels, Tensor | np.ndarray) and labels.ndim:
        return labels[:count], labels[:1]
    if isinstance(labels, Sequence) and labels:
        return labels[0], as_tensor("labels", labels[0])[None]
    return None, None


def _as_batches(pieces: Pieces) -> Iterator[Tensor]:
    """Each item as a batch of one example."""
    return iter(pieces) if pieces.whole else (item[None] for item in pieces)


def _lacks_batch(companion: Pieces, outputs: Pieces) -> bool:
    """Whether the first item is one example's labels, by its positions."""
    item, batch = companion.first, outputs.first
    if item is None or batch is None:
        return False
    return bool(item.ndim == batch.ndim - 2 or item.shape == batch.shape[1:])


def _if_given(field: str, name: str, companion: Any, parts: Any) -> dict[str, Portions]:
    return {} if companion is None else {field: Portions(name, parts)}


def _padded(parts: tuple[Tensor, ...], value: float) -> Tensor:
    """Batches [B, P, C] joined, with the longest one's P."""
    longest = max(part.shape[1] for part in parts)
    return torch.cat([pad(part, [0, 0, 0, longest - part.shape[1]], value=value) for part in parts])
