"""Nearest Neighbor Matching (Zhou et al., arXiv 2505.21147)."""

import math

import torch
from torch import Tensor

from lightning_semicp.conformal.devices import chunked
from lightning_semicp.conformal.rows import LabeledRows, Rows, order_by
from lightning_semicp.conformal.scores import Place, Score

_GOLDEN = (math.sqrt(5) - 1) / 2


def nnm_scores(score: Score, labeled: LabeledRows, unlabeled: Rows) -> Tensor:
    """The estimated score [N] of each unlabeled row. `labeled` must be in canonical order."""
    return matched_scores(score, labeled, unlabeled, nearest(labeled.doubt, unlabeled))


def matched_scores(score: Score, labeled: LabeledRows, unlabeled: Rows, match: Tensor) -> Tensor:
    """Each unlabeled row's pseudo score, plus the error of the labeled row `match` [N] names."""

    def corrected(doubt: Tensor, u: Tensor, index: Tensor) -> tuple[Tensor]:
        own = score(Place.first(doubt[:, 0]), u)
        other = score(Place.first(labeled.doubt[index]), u)
        true = labeled.value[index] - u * labeled.slope[index]
        # Grouped so that tiny scores, and scores that tie, come out exactly.
        return (torch.where(labeled.correct[index], own, true + (own - other)),)

    return chunked(corrected, unlabeled.doubt[:, None], unlabeled.u, match)[0]


def nearest(known: Tensor, unlabeled: Rows) -> Tensor:
    """For each unlabeled row, the index [N] of the nearest of the sorted doubts `known` [n].

    Every pseudo score is doubt or one minus doubt, so this matches on pseudo scores. Unlabeled
    rows with several equally near neighbours are sorted and dealt out evenly among them, which
    depends on no row order and favours neither right nor wrong neighbours.
    """
    values, counts = known.unique_consecutive(return_counts=True)
    ends = counts.cumsum(0)

    def candidates(column: Tensor) -> tuple[Tensor, Tensor]:
        doubt = column[:, 0]
        right = torch.searchsorted(values, doubt).clamp(max=len(values) - 1)
        left = (right - 1).clamp(min=0)
        to_left, to_right = (doubt - values[left]).abs(), (values[right] - doubt).abs()
        first = (ends - counts)[torch.where(to_left <= to_right, left, right)]
        return first, ends[torch.where(to_left < to_right, left, right)] - first

    match, choices = chunked(candidates, unlabeled.doubt[:, None])
    tied = (choices > 1).nonzero()[:, 0]
    tied = tied[
        order_by(match[tied], unlabeled.entry[tied], unlabeled.doubt[tied], unlabeled.u[tied])
    ]
    # Multiples of the golden ratio spread evenly over [0, 1) in every stretch of the sequence.
    turn = torch.arange(len(tied), dtype=torch.float64, device=known.device)
    match[tied] += ((turn * _GOLDEN + 0.5) % 1 * choices[tied]).long()
    return match
