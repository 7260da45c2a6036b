"""What a calibration consists of. `Calibration` is its public face."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.cells import Cells, Thresholds
from lightning_semicp.conformal.conditions.groups import Centroids
from lightning_semicp.conformal.drift import Drift, confidence_histogram
from lightning_semicp.conformal.estimators.base import Estimator
from lightning_semicp.conformal.inputs.examples import Examples
from lightning_semicp.conformal.inputs.models import ForwardRecord
from lightning_semicp.conformal.inputs.rows import LabeledRows
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage.checksums import WeightChecksums
from lightning_semicp.serving.groups import Key, index_among


@dataclass(frozen=True)
class Labeled:
    """All that is kept of the labeled rows: enough to calibrate with any unlabeled ones."""

    num_classes: int
    rows: LabeledRows  # in canonical order, on the CPU
    groups: tuple[Key, ...]  # sorted; empty unless the condition is "group"
    centroids: Centroids | None
    estimator: Estimator  # fitted to them
    teacher_form: str | None = None  # that of the teacher's opinions, if there was one
    examples: Examples | None = None  # if the rows are a sample of their positions

    @property
    def count(self) -> int:
        return self.examples.count if self.examples else len(self.rows)

    @property
    def confidence(self) -> Tensor:
        return confidence_histogram(self.rows.pseudo_score[self.rows.chosen])

    def regrouped(self, groups: tuple[Key, ...]) -> "Labeled":
        """The same rows, numbered among more `groups`."""
        numbers = torch.from_numpy(index_among(groups, self.groups))
        rows = replace(self.rows, category=numbers[self.rows.category])
        return replace(self, rows=rows, groups=groups, estimator=self.estimator.regrouped(numbers))


@dataclass(frozen=True)
class State:
    """What the rows said, which holds at any alpha, and what is on record about the model."""

    settings: Settings
    labeled: Labeled
    confidence: Tensor  # the unlabeled rows' `confidence_histogram`
    n_unlabeled: int  # rows, or examples
    cells: Cells
    class_names: tuple[str, ...] | None = None
    weights: WeightChecksums | None = None
    forward: ForwardRecord | None = None
    drift: Drift | None = None

    def with_records_of(self, other: "State") -> "State":
        """This state, for the model that `other` was made for."""
        records = {name: getattr(other, name) for name in ("class_names", "weights", "forward")}
        return replace(self, **records)

    @cached_property
    def thresholds(self) -> Thresholds:
        return self.cells.thresholds(self.settings.alpha, self.settings.interpolate)

    @property
    def table(self) -> Tensor:
        """Each category's threshold; for groups the marginal one follows, as category -1."""
        marginal, categories, _ = self.thresholds
        return torch.cat([categories, marginal[None]]) if self.labeled.groups else categories
