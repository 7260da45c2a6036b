"""The interface of a condition, and the two simplest ones."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate

if TYPE_CHECKING:
    from lightning_semicp.conformal.settings import Settings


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

    def assign(
        self, estimate: ScoreEstimate, labeled: PooledScores, count: int, settings: "Settings"
    ) -> Assignment:
        """The cells of `count` categories; by default each is its own."""
        cell_of = torch.arange(count, device=labeled.scores.device)
        return Assignment(cell_of, count, count, estimate, labeled)


class Marginal(Condition):
    pass


class ByClass(Condition):
    by_class = True
