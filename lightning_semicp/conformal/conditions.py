"""Conditions: which entries share a cell, and the threshold that each entry takes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.clusters import find_clusters, plan_clusters
from lightning_semicp.conformal.distribution import Distribution
from lightning_semicp.conformal.evidence import Evidence, Pool
from lightning_semicp.conformal.floor import floor_rank
from lightning_semicp.conformal.sets import reach
from lightning_semicp.conformal.settings import Settings


class Thresholds(NamedTuple):
    marginal: Tensor  # a scalar
    entries: Tensor  # [entries]
    borrowed: Tensor  # [entries]: whether the cell is too small, and takes the marginal threshold


@dataclass(frozen=True)
class Cells:
    """Score distributions and floors, for all rows together and for each cell."""

    marginal: Distribution
    marginal_floor: Tensor  # [1]
    own: Distribution | None  # None under the marginal condition
    cell_of: Tensor  # [entries]: each entry's cell in `own`, or -1 if it has none
    floors: Tensor  # [entries]

    @classmethod
    def of(cls, evidence: Evidence, labeled: Pool, num_entries: int, settings: Settings) -> "Cells":
        cell_of = torch.arange(num_entries, device=labeled.scores.device)
        marginal = evidence.distribution(0 * cell_of, 1)
        marginal_floor = _floors(labeled, 0 * cell_of, 1, settings)
        if settings.condition == "marginal":
            return cls(marginal, marginal_floor, None, cell_of - 1, marginal_floor)

        count = usable = num_entries
        if settings.condition == "cluster":
            # A floor needs labeled rows that had no say in the clusters. Estimated scores carry
            # traces of all labeled rows, so with a floor the clusters do without them.
            source = evidence if settings.min_coverage is None else labeled
            share, wanted = plan_clusters(source.counts(num_entries))
            part, _ = source.split(share, settings.seed)
            cell_of, usable = find_clusters(part, part.counts(num_entries), wanted, settings.seed)
            count = usable + 1  # the rare classes' cell has a floor, but no threshold of its own
            _, evidence = evidence.split(share, settings.seed)
            _, labeled = labeled.split(share, settings.seed)
        return cls(
            marginal,
            marginal_floor,
            evidence.distribution(cell_of, count),
            torch.where(cell_of < usable, cell_of, -1),
            _floors(labeled, cell_of, count, settings)[cell_of],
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

    def thresholds(self, settings: Settings) -> Thresholds:
        marginal = self.marginal.threshold(settings.alpha, settings.interpolate)
        entries, borrowed = marginal, torch.zeros_like(self.cell_of, dtype=torch.bool)
        if self.own is not None:
            own = self.own.threshold(settings.alpha)
            borrowed = own.isinf()[self.cell_of] | (self.cell_of < 0)
            if settings.interpolate:
                own = self.own.threshold(settings.alpha, interpolate=True)
            entries = torch.where(borrowed, marginal, own[self.cell_of])
        return Thresholds(
            marginal.maximum(self.marginal_floor)[0], entries.maximum(self.floors), borrowed
        )

    def p_values(self, scores: Tensor, entries: Tensor, settings: Settings) -> Tensor:
        """P-values of `scores` [B, K] under `entries`, which broadcast; -1 is an unseen group."""
        device, interpolate = scores.device, settings.interpolate
        entries = entries.expand_as(scores)
        p = self.marginal.to(device).p_values(scores, torch.zeros_like(entries), interpolate)
        if self.own is not None:
            borrowed = self.thresholds(settings).borrowed.to(device)[entries] | (entries < 0)
            cells = self.cell_of.to(device)[entries].clamp(min=0)
            p = torch.where(borrowed, p, self.own.to(device).p_values(scores, cells, interpolate))
        if settings.min_coverage is None:
            return p
        floors = torch.cat([self.floors, self.marginal_floor]).to(device)[entries]
        return torch.where(scores <= reach(floors), 1.0, p)


def _floors(labeled: Pool, cell_of: Tensor, count: int, settings: Settings) -> Tensor:
    if settings.min_coverage is None:
        return labeled.scores.new_full((count,), -math.inf)
    rank = partial(floor_rank, min_coverage=settings.min_coverage, confidence=settings.confidence)
    return labeled.distribution(cell_of, count).smallest(rank)
