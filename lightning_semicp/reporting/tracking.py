"""Figures that need no holdout rows, from the one pass over the unlabeled ones."""

from functools import cached_property, partial

import torch
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.coverage_estimate import CoverageEstimator
from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.forecast import Forecast, forecast_gaps, is_validated
from lightning_semicp.conformal.inspection import sets_of
from lightning_semicp.conformal.rows import ScoredBatch
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.tasks.known import Labeled
from lightning_semicp.conformal.tasks.sampling import Sample, selected
from lightning_semicp.reporting.report import Estimates
from lightning_semicp.serving.groups import index_among

_BUDGET = 2**22  # logits; of more, an even sample of rows is kept


class UnlabeledTracker:
    """The threshold is not known until the pass ends, so this keeps logits until then.

    Args:
        labeled: What `read_labeled` gave for all processes.
        own_rows: And for this one.
    """

    def __init__(self, labeled: Labeled, own_rows: ScoredBatch) -> None:
        self._labeled, self._own_rows = labeled, own_rows
        self._sample = Sample(max(1000, _BUDGET // max(16, labeled.num_classes)))

    def add(self, batch: ScoredBatch) -> None:
        columns = {"x": off_mps(batch.x)}
        if self._labeled.groups:
            columns["category"] = batch.rows.category
        if batch.teacher is not None:
            columns["teacher"] = batch.teacher
        self._sample.add_next(len(batch.x), partial(selected, columns))

    def close(self, context: Context) -> None:
        self._context, self._kept = context, self._sample.close(context.processes)
        none = torch.zeros(0, self._labeled.num_classes, device=context.device)
        self._x = self._kept.get("x", none)

    def estimates(self, calibration: Calibration, baseline: Calibration) -> dict[str, Estimates]:
        labeled, context, x, estimator = self._own_rows, self._context, self._x, self._estimator
        labeled_groups, groups = self._groups(calibration, x)
        found = {}
        for name, own in (("semicp", calibration), ("split", baseline)):
            sets = sets_of(own, x, groups)
            sizes = sets.sum(1)
            counts = torch.stack([torch.ones_like(sizes), sizes, sizes == 0]).sum(1)
            rows, members, empty = context.processes.sum(counts).tolist()
            figures = [members / rows, empty / rows]
            if estimator is not None:
                estimate = estimator(sets_of(own, labeled.x, labeled_groups), sets)
                figures += [*estimate, 100 * abs(estimate.coverage - (1 - own.alpha))]
            found[name] = Estimates(*figures)
        return found

    def forecast(self, calibration: Calibration) -> Forecast | None:
        counts = (calibration.n_labeled, calibration.n_unlabeled)
        taught = self._labeled.teacher_form is not None
        if self._estimator is None or taught or not is_validated(calibration.settings, *counts):
            return None
        beliefs = self._estimator.unlabeled
        return forecast_gaps(self._x, beliefs, calibration.alpha, *counts, self._context)

    @cached_property
    def _estimator(self) -> CoverageEstimator | None:
        """Its interval takes rows to be independent, which those of one example are not."""
        if self._labeled.examples:
            return None
        own = self._own_rows
        teacher = None if own.teacher is None else self._kept.get("teacher", own.teacher[:0])
        return CoverageEstimator.fit(own, self._x, teacher, self._context)

    def _groups(self, calibration: Calibration, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The labeled and the unlabeled rows' indices among the calibration's groups."""
        if (renumbering := self._context.renumbering) is None:
            return None, None
        among_all = torch.from_numpy(index_among(calibration.groups, self._labeled.groups))
        categories = self._own_rows.rows.category
        unlabeled = renumbering[self._kept.get("category", categories[:0])]
        return among_all.to(x.device)[categories], unlabeled
