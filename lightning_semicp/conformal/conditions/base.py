"""The interface of a condition, and the two simplest ones."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds, Limits
from lightning_semicp.conformal.conditions.cells import Cells
from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate


class Assignment(NamedTuple):
    """The cell of each category, and the scores from which the cells are calibrated."""

    cell_of: Tensor  # [categories]
    num_cells: int
    with_threshold: int  # cells from this number on have only bounds of their own
    estimate: ScoreEstimate
    labeled: PooledScores


class Condition:
    """Every score has a category: its class, or its row's group, or 0.

    A condition says which, and which categories form a cell, whose scores share a threshold.
    """

    by_class: ClassVar[bool] = False
    by_group: ClassVar[bool] = False
    takes_positions: ClassVar[bool] = True  # of examples that hold many decisions

    @property
    def marginal(self) -> bool:
        return not (self.by_class or self.by_group)

    def divide(
        self,
        estimate: ScoreEstimate,
        labeled: PooledScores,
        count: int,
        limits: Limits,
        seed: int,
        bounds: tuple[Bounds, Bounds] | None = None,
    ) -> Cells:
        """The cells of `count` categories.

        The `bounds`, for all rows and for each category, come from `labeled` unless they are given.
        """
        together = labeled.categories.new_zeros(count)
        bounds = bounds and (bounds[0].to(together.device), bounds[1].to(together.device))
        marginal = estimate.distribution(together, 1)
        overall = bounds[0] if bounds else Bounds.of(labeled, together, 1, limits).first()
        if self.marginal:
            return Cells(marginal, overall, None, together - 1, overall)
        cells = self.assign(estimate, labeled, count, limits, seed)
        own = (
            bounds[1]
            if bounds
            else Bounds.of(cells.labeled, cells.cell_of, cells.num_cells, limits)
        )
        return Cells(
            marginal,
            overall,
            cells.estimate.distribution(cells.cell_of, cells.num_cells),
            torch.where(cells.cell_of < cells.with_threshold, cells.cell_of, -1),
            own,
        )

    def assign(
        self, estimate: ScoreEstimate, labeled: PooledScores, count: int, limits: Limits, seed: int
    ) -> Assignment:
        """The cells of `count` categories; by default each is its own."""
        cell_of = torch.arange(count, device=labeled.scores.device)
        return Assignment(cell_of, count, count, estimate, labeled)


class Marginal(Condition):
    pass


class ByClass(Condition):
    by_class = True
