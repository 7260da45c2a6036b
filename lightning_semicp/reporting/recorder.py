"""Gathering what an evaluation's tables and plots need, in memory that does not grow with it."""

import torch
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.labels import VOID
from lightning_semicp.conformal.inputs.tensors import as_outputs
from lightning_semicp.conformal.inspection import sets_of
from lightning_semicp.conformal.rows import summarize_labeled
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.reporting.details import DenseExample, Details, Example

_EXAMPLES = 16
_SCORES = 2**18


class Recorder:
    def __init__(self, calibration: Calibration, device: torch.device) -> None:
        self._calibration, self._settings = calibration, calibration.settings
        self._task, self._scorer = calibration.settings.task, calibration.settings.scorer
        classes = calibration.num_classes
        self._by_class = torch.zeros(3, classes, dtype=torch.long, device=device)
        self._by_size = torch.zeros(classes + 1, dtype=torch.long, device=device)
        self._scores: list[tuple[Tensor, Tensor]] = []  # of every `stride`-th row, with categories
        self._seen, self._stride = 0, 1
        self._first: list[tuple[object, Tensor, Tensor]] = []
        self._dense: list[DenseExample] = []

    def add_rows(self, rows: Batch, sets: Tensor, groups: Tensor | None) -> None:
        x, labels, sizes = rows.outputs, rows.labels.to(sets.device), sets.sum(1)
        self._by_size = self._by_size.index_add(0, sizes, torch.ones_like(sizes))
        answers = self._task.answers
        classes, true = answers.classes(labels), answers.is_true(labels)
        counts = torch.stack([true, answers.hits(sets, labels), true * sizes[:, None]])
        counts = counts.sum_to_size(3, *classes.shape).flatten(1)
        self._by_class = self._by_class.index_add(1, classes.flatten(), counts)
        categories = classes if self._settings.by_class else torch.zeros_like(classes)
        categories = categories.expand_as(true) if groups is None else groups[:, None]
        columns = [answers.by_label(x.to(sets.device)), labels, categories]
        # Selecting would wait for the device, and where each row has one label, all are true.
        self._add_scores(*(c[true] if answers.has_false_labels else c[:, 0] for c in columns))
        if self._settings.layout.dense:
            return
        for index in range(min(len(x), _EXAMPLES - len(self._first))):
            self._first.append((_image(rows, index), labels[index], sets[index]))

    def _add_scores(self, *columns: Tensor) -> None:
        start = -self._seen % self._stride
        x, labels, categories = (off_mps(column[start :: self._stride]) for column in columns)
        x = as_outputs("outputs", x, self._scorer.probs)
        scores = summarize_labeled(self._scorer, x, labels).scores
        self._scores.append((scores, categories.clone()))
        self._seen += len(columns[0])
        while self._seen > _SCORES * self._stride:
            self._thin(2)

    def _thin(self, step: int) -> None:
        self._stride *= step
        if self._scores:
            scores, categories = map(torch.cat, zip(*self._scores, strict=True))
            self._scores = [(scores[::step].clone(), categories[::step].clone())]

    def add_examples(self, batch: Batch) -> None:
        """Keep the first examples of many decisions, each with its map of set sizes."""
        if not self._settings.layout.dense or len(self._dense) == _EXAMPLES:
            return
        decisions, answers = self._task.read(batch), self._task.answers
        x, labels, counted = decisions.outputs, decisions.labels, decisions.mask
        assert labels is not None
        for index in counted.any(1).nonzero()[: _EXAMPLES - len(self._dense), 0].tolist():
            own = labels[index, counted[index]]
            rows = answers.as_rows("outputs", x[index, counted[index]], self._scorer.probs)
            sets = sets_of(self._calibration, rows, None)
            classes, true = answers.classes(own), answers.is_true(own)
            sizes = torch.full_like(counted[index], VOID, dtype=torch.long)
            sizes[counted[index]] = sets.sum(1)
            example = DenseExample(
                _picture(_image(batch, index)),
                sizes.reshape(decisions.shape).cpu(),
                classes.expand_as(true)[true].unique().tolist(),
                sets.any(0).nonzero()[:, 0].tolist(),
                float(answers.hits(sets, own)[true].float().mean()),
            )
            self._dense.append(example)

    def details(self, role: str, processes: ProcessGroup) -> Details:
        examples = [
            Example(_picture(image), int(label), members.nonzero()[:, 0].tolist())
            for image, label, members in self._first
        ]
        self._thin(max(processes.gather(self._stride)) // self._stride)
        none = (torch.zeros(0, dtype=torch.float64), torch.zeros(0, dtype=torch.long))
        scores, categories = (processes.cat(c.cpu()) for c in next(iter(self._scores), none))
        by_class, by_size = map(processes.sparse_sum, (self._by_class, self._by_size))
        return Details(role, scores, categories, by_class, by_size, examples, self._dense)


def _image(batch: Batch, index: int) -> Tensor | None:
    inputs = batch.inputs
    return inputs[index] if isinstance(inputs, Tensor) and inputs.ndim == 4 else None


def _picture(image: object) -> Tensor | None:
    """A grey or RGB image [C, H, W] as bytes [H, W, C], stretched to undo any normalization."""
    if not isinstance(image, Tensor) or len(image) not in (1, 3):
        return None
    values = image.float().cpu().permute(1, 2, 0)
    return (255 * (values - values.min()) / (values.max() - values.min() + 1e-12)).byte()
