"""The soft estimator, which is this project's own and not the paper's.

Every row spreads one unit of mass over its classes' scores, as a label model says. The labeled
rows then show where that model is wrong, and their residual corrects the resulting distribution.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.distribution import Distribution
from lightning_semicp.conformal.grid import bin_of, upper_edges
from lightning_semicp.conformal.label_model import DEFAULTS, Constants, LabelModel
from lightning_semicp.conformal.rows import LabeledRows
from lightning_semicp.conformal.runtime.devices import chunks, exact, sort_values
from lightning_semicp.conformal.scorer import Scorer, sort_with_classes

_UNIT = 2**30  # mass adds up as integers, which no order of rows can change
_LEVELS = 1024  # points of the cumulative scale on which residuals are smoothed
_HANDOVER = 500  # labeled rows at which the unsmoothed residual counts half
_RANKS_PER_ROW = 10_000  # a continuous distribution is stored as this many ranks a row


def bins_for(num_entries: int) -> int:
    """The grid's size: as fine as a histogram of about 32 MB allows."""
    return min(2**14, max(2**10, 2**22 // num_entries))


class MassHistogram:
    """The label model's mass on each entry and score bin."""

    def __init__(self, num_entries: int, bins: int, device: torch.device) -> None:
        self.counts = torch.zeros(num_entries, bins, dtype=torch.long, device=device)

    def add(self, model: LabelModel, scorer: Scorer, x: Tensor, entries: Tensor | None) -> None:
        """Add outputs [B, K] under their rows' `entries` [B], or each class under its own."""
        x, bins = exact(x), self.counts.shape[1]
        for rows, *own in chunks(x, *([] if entries is None else [entries[:, None]])):
            rising, entry = (sort_values(rows), own[0]) if own else sort_with_classes(rows)
            index = bin_of(scorer.of_sorted(rising, scorer.draws(rows)), bins).add_(entry * bins)
            mass = model(scorer, rising, entry).mul_(_UNIT).long()
            self.counts.view(-1).scatter_add_(0, index.flatten(), mass.flatten())

    def grow(self, num_entries: int) -> None:
        if num_entries > len(self.counts):
            self.counts = pad(self.counts, (0, 0, 0, num_entries - len(self.counts)))


@dataclass(frozen=True)
class SoftFit:
    """The label model, and its mass on the labeled rows as weighted points [P]."""

    model: LabelModel
    bins: int
    point_entry: Tensor
    point_bin: Tensor
    point_mass: Tensor

    @classmethod
    def of(cls, model: LabelModel, counts: Tensor) -> "SoftFit":
        """Condense the labeled rows' histogram [entries, bins] to evenly spaced quantiles."""
        num_entries, bins = counts.shape
        points = min(1000, max(50, 50_000 // num_entries))
        running = counts.cumsum(1).double()
        total = running[:, -1:]
        levels = (torch.arange(points, dtype=torch.float64, device=counts.device) + 0.5) / points
        starts = torch.arange(num_entries, device=counts.device)[:, None] * bins
        index = starts + torch.searchsorted(running, total * levels)
        index, repeats = index.unique_consecutive(return_counts=True)
        mass = repeats * total[index // bins, 0] / (points * _UNIT)
        return cls(model, bins, (index // bins).cpu(), (index % bins).cpu(), mass.cpu())


@dataclass(frozen=True)
class SoftEvidence:
    """Evidence that is the label model's mass [entries, bins] on the unlabeled rows."""

    unlabeled: Tensor
    labeled: LabeledRows
    fit: SoftFit
    constants: Constants = DEFAULTS

    def counts(self, num_entries: int) -> Tensor:
        guessed = (self.unlabeled.sum(1).double() / _UNIT).round().long()
        return guessed + self.labeled.entry.bincount(minlength=num_entries)

    def split(self, share: float, seed: int) -> "tuple[SoftEvidence, SoftEvidence]":
        return self, self  # mass has no rows to hold back, and no guarantee that would need them

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        fit, device = self.fit, cell_of.device
        blank = torch.zeros(count, fit.bins, dtype=torch.float64, device=device)
        unlabeled = blank.index_add(0, cell_of, self.unlabeled.double() / _UNIT)
        points = (cell_of[fit.point_entry.to(device)], fit.point_bin.to(device))
        expected = blank.index_put(points, fit.point_mass.to(device), accumulate=True)
        scores = (cell_of[self.labeled.entry], bin_of(self.labeled.scores, fit.bins))
        observed = blank.index_put(scores, blank.new_ones(()), accumulate=True)

        n = observed.sum(1, keepdim=True)
        residual = (_cumulative(observed) - _cumulative(expected)) * (n > 0)
        cdf = _corrected(_cumulative(unlabeled + expected), residual, n, self.constants)

        # Like a pool of as many scores, whose rank rounds up, a cell aims half a row high and
        # vouches for no level above rows / (rows + 1).
        rows = (n + unlabeled.sum(1, keepdim=True)).round()
        ranks = (
            torch.minimum((cdf * (rows + 1) - 0.5).clamp(min=0), rows).mul(_RANKS_PER_ROW).long()
        )
        cells, bins = (ranks.diff(prepend=ranks.new_zeros(count, 1)) > 0).nonzero(as_tuple=True)
        sizes = (rows[:, 0].long() + 1) * _RANKS_PER_ROW - 1
        return Distribution(upper_edges(fit.bins, device)[bins], ranks[cells, bins], cells, sizes)


def _cumulative(histogram: Tensor) -> Tensor:
    running = histogram.cumsum(1)
    return running / running[:, -1:].clamp(min=1e-300)


def _corrected(cdf: Tensor, residual: Tensor, n: Tensor, constants: Constants) -> Tensor:
    """The model's `cdf` [cells, bins], moved by the `residual` that `n` [cells, 1] rows show.

    Few rows give a noisy residual, so it is smoothed and shrunk: toward the other cells'
    residual at the same level, which is in turn shrunk toward zero. With many rows it counts as
    it is, so no error of the model outlasts them.
    """

    def trust(rows: Tensor) -> Tensor:
        return rows / (rows + constants.half_trust)

    def smooth(curve: Tensor, rows: Tensor) -> Tensor:
        return _gaussian_smooth(curve, constants.bandwidth / rows.clamp(min=1).sqrt())

    levels = torch.linspace(0, 1, _LEVELS + 1, dtype=cdf.dtype, device=cdf.device)
    own = _interpolate(levels.expand(len(cdf), -1), pad(cdf, (1, 0)), pad(residual, (1, 0)))
    others = n.sum() - n
    shared = smooth(((n * own).sum(0) - n * own) / others.clamp(min=1), others) * trust(others)
    shrunk = shared.lerp(smooth(own, n), trust(n))

    position = cdf * _LEVELS
    below = position.long().clamp(max=_LEVELS - 1)
    correction = shrunk.gather(1, below).lerp(shrunk.gather(1, below + 1), position - below)
    correction = correction.lerp(residual, n**2 / (n**2 + _HANDOVER**2))
    return (cdf + correction).clamp(0, 1).cummax(1).values


def _interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Linear interpolation along each row."""
    above = torch.searchsorted(known_x, x.contiguous()).clamp(1, known_x.shape[1] - 1)
    low, high = known_x.gather(1, above - 1), known_x.gather(1, above)
    share = ((x - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return known_y.gather(1, above - 1).lerp(known_y.gather(1, above), share)


def _gaussian_smooth(curves: Tensor, widths: Tensor) -> Tensor:
    """Smooth curves on [0, 1], each with its width. Mirroring keeps both ends at zero."""
    inner = curves[:, 1:-1]
    spectrum = torch.fft.rfft(torch.cat([pad(inner, (1, 1)), -inner.flip(1)], 1))
    frequency = torch.arange(spectrum.shape[1], device=curves.device) / 2
    smoothed: Tensor = torch.fft.irfft(
        spectrum * torch.exp(-2 * (math.pi * widths * frequency) ** 2)
    )
    return smoothed[:, : curves.shape[1]]
