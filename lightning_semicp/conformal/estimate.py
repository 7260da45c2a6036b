"""The streaming core: batches in, an `Estimate` out. `calibrate` and the callback both run it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions import Cells
from lightning_semicp.conformal.evidence import Evidence, Pool
from lightning_semicp.conformal.groups import Centroids, GroupIndex, Key, as_keys, sorted_keys
from lightning_semicp.conformal.label_model import LabelModel
from lightning_semicp.conformal.nnm import nnm_scores
from lightning_semicp.conformal.reader import Batch, Reader
from lightning_semicp.conformal.rows import Column, LabeledRows, Rows, summarize, summarize_labeled
from lightning_semicp.conformal.runtime.devices import exact
from lightning_semicp.conformal.runtime.processes import ALONE, ProcessGroup
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.soft import MassHistogram, SoftEvidence, SoftFit, bins_for
from lightning_semicp.conformal.traffic import doubt_histogram


@dataclass(frozen=True)
class Labeled:
    """All that is kept of the labeled rows: enough to calibrate with any unlabeled ones."""

    num_classes: int
    rows: LabeledRows  # in canonical order, on the CPU
    groups: tuple[Key, ...]  # sorted; empty unless the condition is "group"
    centroids: Centroids | None
    soft: SoftFit | None

    def num_entries(self, settings: Settings) -> int:
        return self.num_classes if settings.by_class else max(1, len(self.groups))

    def regrouped(self, groups: tuple[Key, ...]) -> "Labeled":
        """The same rows, numbered among more `groups`."""
        numbers = GroupIndex(groups).find(self.groups)
        rows = replace(self.rows, entry=numbers[self.rows.entry])
        soft = self.soft and replace(self.soft, point_entry=numbers[self.soft.point_entry])
        return replace(self, rows=rows, groups=groups, soft=soft)


@dataclass(frozen=True)
class Estimate:
    """What the data said, at no particular alpha."""

    labeled: Labeled
    traffic: Tensor  # the unlabeled rows' `doubt_histogram`
    cells: Cells


class _Entries:
    """Gives each row of a stream its entry, unless entries are classes."""

    def __init__(
        self, name: str, settings: Settings, known: tuple[Key, ...], centroids: Centroids | None
    ) -> None:
        self._name, self._settings, self._centroids = name, settings, centroids
        self.index = GroupIndex(known if centroids is None else range(len(centroids.centers)))

    def of(self, batch: Batch, x: Tensor, device: torch.device) -> Tensor | None:
        if self._settings.by_class:
            return None
        if self._settings.condition == "marginal":
            return torch.zeros((), dtype=torch.long, device=device).expand(len(x))
        if self._centroids is not None:
            return self._centroids.assign(batch.features).to(device)
        return self.index.add(as_keys(self._name, batch.groups, len(x))).to(device)

    def agree(
        self, processes: ProcessGroup, device: torch.device
    ) -> tuple[tuple[Key, ...], Tensor]:
        """All processes' groups, and the number among them of each of this process's entries."""
        own = list(self.index.numbers)
        groups = sorted_keys({key for keys in processes.gather(own) for key in keys})
        numbers = GroupIndex(groups).find(own) if groups else torch.zeros(1, dtype=torch.long)
        return groups, numbers.to(device)


def read_labeled(
    batches: Iterable[Batch],
    settings: Settings,
    device: torch.device,
    centroids: Centroids | None = None,
    processes: ProcessGroup = ALONE,
) -> Labeled:
    """Reduce this process's labeled batches, and join them with its processes'."""
    scorer = settings.scorer
    reader = Reader("labeled_logits", scorer.probs)
    entries = _Entries("labeled_groups", settings, (), centroids)
    parts = []
    with processes.together():
        for batch in batches:
            x = exact(reader.outputs(batch.outputs)).to(device)
            labels = reader.labels(batch.labels, x)
            own = entries.of(batch, x, device)
            parts.append((x, labels, labels if own is None else own))
    reader.close(processes)
    if not reader.rows or reader.num_classes is None:
        raise ValueError(
            "There are no labeled rows, and no rows give no threshold. Label 20 or more."
        )
    groups, numbers = entries.agree(processes, device)

    none = torch.zeros(0, dtype=torch.long, device=device)
    parts = parts or [(torch.zeros(0, reader.num_classes, device=device), none, none)]
    x, labels, entry = (torch.cat(column) for column in zip(*parts, strict=True))
    entry = entry if settings.by_class else numbers[entry]
    rows = replace(summarize_labeled(scorer, x, labels), entry=entry).map(processes.cat)
    rows = rows[rows.canonical_order()].map(Tensor.cpu)
    labeled = Labeled(x.shape[1], rows, groups, centroids, None)
    if settings.estimator != "soft":
        return labeled

    model = LabelModel.fit(scorer, x, labels, settings.by_class, processes)
    num_entries = labeled.num_entries(settings)
    mass = MassHistogram(num_entries, bins_for(num_entries), device)
    mass.add(model, scorer, x, None if settings.by_class else entry)
    return replace(labeled, soft=SoftFit.of(model, processes.sum(mass.counts)))


class _Matching:
    """Keeps up to three numbers for each unlabeled row, for NNM."""

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._score = settings.scorer.score
        self._doubt = Column(torch.float64, device)
        self._u = Column(torch.float64, device, all_zero=not self._score.randomized)
        self._entry = Column(torch.long, device, all_zero=settings.condition == "marginal")

    def add(self, x: Tensor, rows: Rows, num_groups: int) -> None:
        self._doubt.append(rows.doubt)
        self._u.append(rows.u)
        self._entry.append(rows.entry)

    def evidence(
        self, labeled: Labeled, known: LabeledRows, numbers: Tensor, processes: ProcessGroup
    ) -> Pool:
        entry = numbers[self._entry.values] if labeled.groups else self._entry.values
        rows = Rows(self._doubt.values, self._u.values, entry).map(processes.cat)
        return Pool.of(known).joined(nnm_scores(self._score, known, rows), rows.entry)


class _Weighing:
    """Keeps a histogram of fixed size, for the soft estimator."""

    def __init__(self, settings: Settings, fit: SoftFit, entries: int, device: torch.device):
        self._scorer, self._by_class, self._model = settings.scorer, settings.by_class, fit.model
        self._mass = MassHistogram(entries, fit.bins, device)

    def add(self, x: Tensor, rows: Rows, num_groups: int) -> None:
        self._mass.grow(num_groups)
        self._mass.add(self._model, self._scorer, x, None if self._by_class else rows.entry)

    def evidence(
        self, labeled: Labeled, known: LabeledRows, numbers: Tensor, processes: ProcessGroup
    ) -> SoftEvidence:
        assert labeled.soft is not None
        mass = self._mass.counts
        if labeled.groups:
            mass = mass.new_zeros(len(labeled.groups), mass.shape[1]).index_add_(0, numbers, mass)
        return SoftEvidence(processes.sum(mass), known, labeled.soft)


def read_unlabeled(
    batches: Iterable[Batch],
    labeled: Labeled,
    settings: Settings,
    device: torch.device,
    processes: ProcessGroup = ALONE,
) -> Estimate:
    """Stream this process's unlabeled batches past the labeled rows, and join its processes'."""
    scorer = settings.scorer
    reader = Reader("unlabeled_logits", scorer.probs, labeled.num_classes)
    entries = _Entries("unlabeled_groups", settings, labeled.groups, labeled.centroids)
    estimator = (
        _Weighing(settings, labeled.soft, labeled.num_entries(settings), device)
        if labeled.soft
        else _Matching(settings, device)
    )
    traffic = doubt_histogram(torch.zeros(0, dtype=torch.float64, device=device))
    with processes.together():
        for batch in () if settings.estimator == "split" else batches:
            x = reader.unscanned_outputs(batch.outputs)
            x = x if x.device.type == "mps" else x.to(device)
            rows = summarize(scorer, x, entries.of(batch, x, device))
            reader.scan(rows.doubt)
            traffic += doubt_histogram(rows.doubt)
            estimator.add(x, rows, len(entries.index.numbers))
    reader.close(processes)
    groups, numbers = entries.agree(processes, device)
    if groups:
        labeled = labeled.regrouped(groups)

    known = labeled.rows.map(lambda column: column.to(device))
    evidence: Evidence = Pool.of(known)
    if reader.rows:
        evidence = estimator.evidence(labeled, known, numbers, processes)
    cells = Cells.of(evidence, Pool.of(known), labeled.num_entries(settings), settings)
    return Estimate(labeled, processes.sum(traffic).cpu(), cells.thinned(settings))
