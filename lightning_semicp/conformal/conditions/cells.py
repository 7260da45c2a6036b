"""Each cell's distribution of scores, and the threshold that each category takes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import floor_rank
from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate
from lightning_semicp.conformal.settings import Settings


class Thresholds(NamedTuple):
    marginal: Tensor  # a scalar
    categories: Tensor  # [categories]
    borrowed: Tensor  # [categories]: whether the cell is too small, and takes the marginal one


@dataclass(frozen=True)
class Cells:
    """Score distributions and floors, for all rows together and for each cell."""

    marginal: Distribution
    marginal_floor: Tensor  # [1]
    own: Distribution | None  # None under the marginal condition
    cell_of: Tensor  # [categories]: each one's cell in `own`, or -1 if it has none
    floors: Tensor  # [categories]

    @classmethod
    def of(
        cls, estimate: ScoreEstimate, labeled: PooledScores, count: int, settings: Settings
    ) -> "Cells":
        """The cells of `count` categories."""
        together = labeled.categories.new_zeros(count)
        marginal = estimate.distribution(together, 1)
        marginal_floor = _floors(labeled, together, 1, settings)
        if settings.conditioning.marginal:
            return cls(marginal, marginal_floor, None, together - 1, marginal_floor)
        cells = settings.conditioning.assign(estimate, labeled, count, settings)
        return cls(
            marginal,
            marginal_floor,
            cells.estimate.distribution(cells.cell_of, cells.num_cells),
            torch.where(cells.cell_of < cells.with_threshold, cells.cell_of, -1),
            _floors(cells.labeled, cells.cell_of, cells.num_cells, settings)[cells.cell_of],
        )

    def thinned(self, settings: Settings) -> "Cells":
        """The part worth keeping, on the CPU."""
        level = (settings.alpha, settings.interpolate)
        return Cells(
            self.marginal.thinned(*level, steps=20_000),
            self.marginal_floor.cpu(),
            self.own and self.own.thinned(*level, steps=1000),
            self.cell_of.cpu(),
            self.floors.cpu(),
        )

    def thresholds(self, alpha: float, interpolate: bool) -> Thresholds:
        marginal = self.marginal.threshold(alpha, interpolate)
        own, borrowed = marginal, torch.zeros_like(self.cell_of, dtype=torch.bool)
        if self.own is not None:
            by_cell = self.own.threshold(alpha)
            borrowed = by_cell.isinf()[self.cell_of] | (self.cell_of < 0)
            if interpolate:
                by_cell = self.own.threshold(alpha, interpolate=True)
            own = torch.where(borrowed, marginal, by_cell[self.cell_of])
        return Thresholds(
            marginal.maximum(self.marginal_floor)[0], own.maximum(self.floors), borrowed
        )


def _floors(labeled: PooledScores, cell_of: Tensor, count: int, settings: Settings) -> Tensor:
    if settings.min_coverage is None:
        return labeled.scores.new_full((count,), -math.inf)
    rank = partial(floor_rank, min_coverage=settings.min_coverage, confidence=settings.confidence)
    return labeled.distribution(cell_of, count).smallest(rank)
