"""Each cell's distribution of scores, and the threshold that each category takes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.quantiles.estimates import PooledScores, ScoreEstimate
from lightning_semicp.conformal.settings import Settings


class Thresholds(NamedTuple):
    marginal: Tensor  # a scalar
    categories: Tensor  # [categories]
    borrowed: Tensor  # [categories]: whether the cell is too small, and takes the marginal one


@dataclass(frozen=True)
class Cells:
    """Score distributions and bounds, for all rows together and for each cell."""

    marginal: Distribution
    marginal_bounds: Bounds  # [1]
    own: Distribution | None  # None under the marginal condition
    cell_of: Tensor  # [categories]: each one's cell in `own`, or -1 if it has none
    bounds: Bounds  # [categories]

    @classmethod
    def of(
        cls,
        estimate: ScoreEstimate,
        labeled: PooledScores,
        count: int,
        settings: Settings,
        bounds: tuple[Bounds, Bounds] | None = None,
    ) -> "Cells":
        """The cells of `count` categories. Their `bounds` come from `labeled` unless given."""
        together = labeled.categories.new_zeros(count)
        marginal = estimate.distribution(together, 1)
        marginal_bounds = bounds[0] if bounds else Bounds.of(labeled, together, 1, settings).first()
        if settings.conditioning.marginal:
            return cls(marginal, marginal_bounds, None, together - 1, marginal_bounds)
        cells = settings.conditioning.assign(estimate, labeled, count, settings)
        return cls(
            marginal,
            marginal_bounds,
            cells.estimate.distribution(cells.cell_of, cells.num_cells),
            torch.where(cells.cell_of < cells.with_threshold, cells.cell_of, -1),
            bounds[1]
            if bounds
            else Bounds.of(cells.labeled, cells.cell_of, cells.num_cells, settings),
        )

    def thinned(self, settings: Settings) -> "Cells":
        """The part worth keeping, on the CPU."""
        level = (settings.alpha, settings.interpolate)
        # Labeled positions take most of a dense calibration's file, so it keeps fewer levels.
        whole, steps, cell_steps = (
            (5000, 2000, 200) if settings.layout.dense else (40_000, 20_000, 1000)
        )
        return Cells(
            self.marginal.thinned(*level, steps, whole),
            self.marginal_bounds.to("cpu"),
            self.own and self.own.thinned(*level, cell_steps, whole),
            self.cell_of.cpu(),
            self.bounds.to("cpu"),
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
        return Thresholds(self.marginal_bounds.hold(marginal)[0], self.bounds.hold(own), borrowed)
