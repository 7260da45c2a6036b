"""Each cell's distribution of scores, and the threshold that each category takes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds
from lightning_semicp.conformal.quantiles.distribution import Distribution


class Detail(NamedTuple):
    """How much of the distributions a calibration keeps."""

    whole: int  # up to this many scores, all of them
    steps: int  # else this many levels of the marginal one
    cell_steps: int  # and this many of each cell's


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

    def thinned(self, alpha: float, interpolate: bool, detail: Detail) -> "Cells":
        """The part worth keeping, on the CPU."""
        level, (whole, steps, cell_steps) = (alpha, interpolate), detail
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
