"""Gathering what an evaluation's tables and plots need, in memory that does not grow with it."""

import torch
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.positions import VOID, positions_of
from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.conformal.inputs.rows import summarize_labeled
from lightning_semicp.conformal.inputs.tensors import as_outputs
from lightning_semicp.conformal.inspection import sets_of
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.reporting.details import DenseExample, Details, Example

_EXAMPLES = 16
_SCORES = 2**18


class Recorder:
    def __init__(self, calibration: Calibration, device: torch.device) -> None:
        self._calibration, self._settings = calibration, calibration.settings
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
        if self._settings.multilabel:  # each true label is a row
            row, classes = (labels == 1).nonzero(as_tuple=True)
            x = as_outputs("outputs", x.to(sets.device)[row, classes], self._settings.scorer.probs)
            labels, covered, sizes = torch.ones_like(classes), sets[row, classes], sizes[row]
        else:
            classes, covered = labels, sets.gather(1, labels[:, None])[:, 0]
        counts = torch.stack([torch.ones_like(sizes), covered.long(), sizes])
        self._by_class = self._by_class.index_add(1, classes, counts)
        categories = groups if groups is not None else classes * self._settings.by_class
        self._add_scores(x, labels, categories)
        if not self._settings.layout.dense:
            for index in range(min(len(x), _EXAMPLES - len(self._first))):
                self._first.append((_image(rows, index), labels[index], sets[index]))

    def _add_scores(self, *columns: Tensor) -> None:
        start = -self._seen % self._stride
        x, labels, categories = (off_mps(column[start :: self._stride]) for column in columns)
        scores = summarize_labeled(self._settings.scorer, x, labels.to(x.device)).scores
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
        settings = self._settings
        x, counted, labels, _, shape = positions_of("outputs", batch, settings, None)
        assert counted is not None
        assert labels is not None
        for index in counted.any(1).nonzero()[: _EXAMPLES - len(self._dense), 0].tolist():
            own, rows = labels[index, counted[index]], x[index, counted[index]].float()
            if not settings.multilabel:
                rows = as_outputs("outputs", rows, settings.scorer.probs)
            sets = sets_of(self._calibration, rows, None)
            classes = torch.arange(sets.shape[1], device=sets.device)
            true = own == 1 if settings.multilabel else own[:, None] == classes
            sizes = torch.full_like(counted[index], VOID, dtype=torch.long)
            sizes[counted[index]] = sets.sum(1)
            example = DenseExample(
                _picture(_image(batch, index)),
                sizes.reshape(shape).cpu(),
                classes[true.any(0)].tolist(),
                classes[sets.any(0)].tolist(),
                float(sets[true].float().mean()),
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
        by_class, by_size = _total(self._by_class, processes), _total(self._by_size, processes)
        return Details(role, scores, categories, by_class, by_size, examples, self._dense)


def _total(counts: Tensor, processes: ProcessGroup) -> Tensor:
    """The sum over processes, which send only their nonzero counts."""
    flat = counts.cpu().flatten()
    places = flat.nonzero()[:, 0]
    total = torch.zeros_like(flat).index_add(0, processes.cat(places), processes.cat(flat[places]))
    return total.view(counts.shape)


def _image(batch: Batch, index: int) -> Tensor | None:
    inputs = batch.inputs
    return inputs[index] if isinstance(inputs, Tensor) and inputs.ndim == 4 else None


def _picture(image: object) -> Tensor | None:
    """A grey or RGB image [C, H, W] as bytes [H, W, C], stretched to undo any normalization."""
    if not isinstance(image, Tensor) or len(image) not in (1, 3):
        return None
    values = image.float().cpu().permute(1, 2, 0)
    return (255 * (values - values.min()) / (values.max() - values.min() + 1e-12)).byte()
