"""Examples of many decisions, reduced to a sample of rows that the pipeline takes like any others.

The rows of one example are not independent. So beside them is kept what the examples themselves
say: how many there are, how much evidence they amount to, and the bounds of risk control.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.conditions.risk_control import RiskControl
from lightning_semicp.conformal.inputs.positions import VOID, Positions, positions_of
from lightning_semicp.conformal.inputs.reader import Batch, NoLabelsError, Reader, no_labels_error
from lightning_semicp.conformal.inputs.rows import LabeledRows, summarize_labeled
from lightning_semicp.conformal.inputs.sampling import Columns, Sample, levels_above
from lightning_semicp.conformal.inputs.tensors import bad_labels_message
from lightning_semicp.conformal.runtime.devices import Column, off_mps
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.serving.draws import row_hashes
from lightning_semicp.serving.inputs import no_softmax_error

if TYPE_CHECKING:
    from lightning_semicp.conformal.settings import Settings

_LABELED_ROWS = 2**15  # which the file holds; and as many as half of that again, for rare classes
_UNLABELED_ROWS, _UNLABELED_LOGITS = 2**20, 2**24
_PROBES = 16  # positions whose outputs decide which of an example's positions are sampled


@dataclass(frozen=True)
class Examples:
    """What the labeled examples say that their sampled rows cannot."""

    count: int
    equivalent: float  # examples of equal size that they are as good as, for an interval
    effective: float  # independent rows that they are as good as, judged by how they differ
    row_weight: int  # the positions that one representative row stands for
    by_category: Tensor  # the examples with a true label in each category
    bounds: tuple[Bounds, Bounds]  # the marginal ones, and each category's


class Sampled(NamedTuple):
    """This process's rows. Without labels, multi-label rows are whole positions [R, K]."""

    columns: Columns  # "x" and "level"; with labels, also those of `ExampleSampler._scored`
    num_classes: int | None
    examples: int  # of all processes
    row_weight: int

    def labeled(self, device: torch.device) -> tuple[LabeledRows, Tensor, Tensor]:
        """The labeled rows with their labels, and their outputs, which stay on the host."""
        columns = {k: v if k == "x" else v.to(device) for k, v in self.columns.items()}
        rows = LabeledRows(**{field.name: columns[field.name] for field in fields(LabeledRows)})
        return rows, columns["labels"], columns["x"]

    def as_batches(self, settings: "Settings") -> list[Batch]:
        """As plain rows. Each multi-label output is a row of two classes."""
        if not self.columns:
            return []
        x, categories = self.columns["x"], None
        if settings.multilabel:
            categories = (
                torch.arange(x.shape[1], device=x.device).repeat(len(x)) * settings.by_class
            )
            x = x.reshape(-1, 1)
        return [Batch(x, categories=categories)]


class ExampleSampler:
    def __init__(self, name: str, settings: "Settings", num_classes: int | None) -> None:
        """Without `num_classes`, these are the labeled examples."""
        self._name, self._settings, self.num_classes = name, settings, num_classes
        self._labeled, self._multilabel = num_classes is None, settings.multilabel
        self._sample: Sample | None = None
        self._risk, self._reader = RiskControl(settings), Reader(name, settings.scorer.probs)
        self._sizes: Column | None = None  # the true labels [B, categories] of each example
        self._seen = 0
        self._totals = torch.zeros(4, dtype=torch.long)  # examples, positions, and two faults

    def read(self, batches: Iterable[Batch], processes: ProcessGroup) -> Sampled:
        with processes.together():
            for batch in batches:
                if not self._labeled:
                    batch = batch._replace(labels=None)
                self._add(positions_of(self._name, batch, self._settings, self.num_classes))
        self.num_classes = next(filter(None, processes.gather(self.num_classes)), None)
        examples, positions, no_softmax, bad_labels = processes.sum(self._totals).tolist()
        if no_softmax:
            raise no_softmax_error(self._name, no_softmax, positions)
        if bad_labels:
            raise ValueError(
                bad_labels_message("labels", bad_labels, self.num_classes, self._multilabel)
            )
        sample = self._open()
        columns = sample.close(processes)
        if self._labeled:
            self._reader.close(processes)
            if not self._reader.rows or self.num_classes is None:
                raise no_labels_error()
            none = torch.zeros(0, dtype=torch.long)
            x = torch.zeros(0, 2 if self._multilabel else self.num_classes)
            columns = columns or self._scored(x, none, none) | dict.fromkeys(
                ("stratum", "example", "level"), none
            )
            weight = 2 ** sample.cuts[columns.pop("stratum").cpu()].to(columns["labels"].device)
            columns["weight"] = weight * columns["labels"] if self._multilabel else weight
            columns["representative"] = columns["level"] >= sample.cut
        return Sampled(columns, self.num_classes, examples, 2**sample.cut)

    def summary(self, sampled: Sampled, rows: LabeledRows, processes: ProcessGroup) -> Examples:
        """For the labeled examples, given this process's sampled `rows`."""
        blank = torch.zeros(0, self._categories, dtype=torch.long)
        by_category = self._sizes.values if self._sizes else blank
        sizes = processes.cat(by_category.sum(1)).double()
        if not sizes.any():
            raise NoLabelsError("The labeled examples have no true label. Label more of them.")
        example = sampled.columns["example"].cpu()[rows.chosen.cpu()]
        right = example[rows.correct[rows.chosen].cpu()]
        sampled_rows = example.bincount()
        tallies = torch.stack([sampled_rows, right.bincount(minlength=len(sampled_rows))], 1)
        return Examples(
            sampled.examples,
            float(sizes.sum() ** 2 / (sizes**2).sum()),
            _effective_rows(processes.cat(tallies.cpu()), sampled.examples),
            sampled.row_weight,
            processes.sum((by_category > 0).sum(0)),
            self._risk.bounds(self._categories, processes),
        )

    @property
    def _categories(self) -> int:
        return self.num_classes or 1 if self._settings.by_class else 1

    def _open(self) -> Sample:
        if self._sample is None and self._labeled:
            # Classes with thresholds of their own, and true labels, keep rows of their own.
            strata = self._categories + self._multilabel
            share = _LABELED_ROWS // 2 // strata if strata > 1 else 0
            self._sample = Sample(_LABELED_ROWS, strata, share)
        elif self._sample is None:
            classes = self.num_classes or 1
            rows = 4 * _UNLABELED_ROWS // classes if self._multilabel else _UNLABELED_ROWS
            self._sample = Sample(min(rows, _UNLABELED_LOGITS // classes))
        return self._sample

    def _add(self, positions: Positions) -> None:
        x, counted, labels, bad_labels, _ = positions
        self.num_classes = x.shape[2] if self._multilabel else max(2, x.shape[2])
        if not x.numel():
            return
        counted = torch.ones_like(x[..., 0], dtype=torch.bool) if counted is None else counted
        largest = x.amax(2)
        broken = largest.isnan() if self._multilabel or x.shape[2] == 1 else ~largest.isfinite()
        counts = (counted.any(1), counted, broken & counted)
        self._totals += torch.tensor([*(int(c.count_nonzero()) for c in counts), int(bad_labels)])
        offsets = self._offsets(x, counted)
        if labels is None:
            where, levels = levels_above(self._open().cut, counted, offsets)
            wide = torch.promote_types(x.dtype, torch.float32)
            self._open().add(levels, lambda rows: {"x": _rows_at(x, where, rows).to(wide)})
        else:
            self._add_labeled(x, labels, offsets)

    def _add_labeled(self, x: Tensor, labels: Tensor, offsets: Tensor) -> None:
        category = labels.clamp(min=0)
        if self._multilabel:  # each output is a row
            category = (
                torch.arange(x.shape[2], device=x.device).repeat(x.shape[1]).expand(len(x), -1)
            )
            x, labels = x.reshape(len(x), -1, 1), labels.flatten(1)
        category = category if self._settings.by_class else torch.zeros_like(labels)
        true = labels == 1 if self._multilabel else labels != VOID
        sizes = labels.new_zeros(len(x), self._categories).scatter_add_(1, category, true.long())
        self._sizes = self._sizes or Column(sizes.cpu())
        self._sizes.append(sizes.cpu())
        self._risk.add(x, labels, category, true, sizes)

        where, levels = levels_above(int(self._open().cuts.min()), labels != VOID, offsets)
        stratum = (category.where(true, self._categories) if self._multilabel else category)[where]

        def take(rows: Tensor) -> Columns:
            rows = rows.to(x.device)
            outputs, *others = (_rows_at(column, where, rows) for column in (x, labels, category))
            origin = {"example": where[0][rows] + self._seen}
            return self._scored(self._reader.outputs(outputs), *others) | origin

        self._open().add(levels, take, stratum)
        self._seen += len(x)

    def _scored(self, x: Tensor, labels: Tensor, category: Tensor) -> Columns:
        """The outputs of thousands of classes are large, so they are kept only where needed."""
        rows = summarize_labeled(self._settings.scorer, x, labels, category)
        columns = {name: column for name, column in vars(rows).items() if column is not None}
        width = x.shape[1] if self._settings.estimator_class.reads_outputs else 0
        return columns | {"labels": labels, "x": x[:, :width].cpu()}

    def _offsets(self, x: Tensor, counted: Tensor) -> Tensor:
        """A hash [B] of each example, from outputs so coarsely rounded that kernels' noise is lost.

        It shifts the sampled positions from one example to the next.
        """
        ranks = counted.cumsum(1)
        wanted = ranks[:, -1:] * torch.arange(_PROBES, device=x.device) // _PROBES + 1
        places = torch.searchsorted(ranks, wanted).clamp(max=x.shape[1] - 1)
        probes = x[torch.arange(len(x), device=x.device)[:, None], places].float().flatten(1)
        probes = probes.log() if self._settings.scorer.probs else probes
        words = ((2 * probes).nan_to_num(0, 0, 0).clamp(-999, 999).round().long() + 1000) << 16
        columns = torch.arange(1, words.shape[1] + 1, device=x.device)
        return row_hashes(words, columns, self._settings.seed)


def _rows_at(values: Tensor, where: tuple[Tensor, Tensor], rows: Tensor) -> Tensor:
    rows = rows.to(values.device)
    return off_mps(values[where[0][rows], where[1][rows]])


def _effective_rows(tallies: Tensor, examples: int) -> float:
    """The independent rows whose accuracy would vary as much as that of these examples does.

    `tallies` [examples, 2] holds each one's rows, and how many of them the model gets right.
    """
    rows, right = tallies[tallies[:, 0] > 0].double().T
    accuracy = right.sum() / rows.sum()
    spread = (
        ((right - accuracy * rows) ** 2).sort().values.sum() * len(rows) / max(1, len(rows) - 1)
    )
    independent = accuracy * (1 - accuracy) * rows.sum() ** 2 / spread if spread > 0 else 0
    return min(max(float(independent), examples), max(examples, float(rows.sum())))
