"""Nearest Neighbor Matching (Zhou et al., arXiv 2505.21147)."""

import math
from functools import partial

import torch
from torch import Tensor

from lightning_semicp.conformal.diagnostics import Examination, binomial_interval
from lightning_semicp.conformal.estimators.base import RowEstimator
from lightning_semicp.conformal.inputs.rows import LabeledRows, Rows
from lightning_semicp.conformal.runtime.devices import chunked, order_by
from lightning_semicp.conformal.scores import THR, Place, Score

_GOLDEN = (math.sqrt(5) - 1) / 2


class NNM(RowEstimator):
    """An unlabeled row's score is its pseudo score, plus the error of the nearest labeled one."""

    def scores(self, score: Score, labeled: LabeledRows, unlabeled: Rows) -> Tensor:
        match = nearest(labeled.pseudo_score, unlabeled)
        scores = matched_scores(score, labeled, unlabeled, match)
        # A multi-label output takes its neighbour's truth, and a false label has no score.
        return (
            scores if labeled.weight is None else scores.where(labeled.weight[match] > 0, math.nan)
        )

    def warnings(self, exam: Examination) -> dict[str, str]:
        has_ties = not (isinstance(exam.score, THR) or exam.score.randomized)
        applies = exam.n_unlabeled and not exam.settings.multilabel
        reason = applies and (_smeared(exam) if has_ties else _often_wrong(exam))
        if not reason:
            return {}
        alpha = exam.settings.alpha
        bounds = (
            f"min_coverage={max(0.01, 1 - 1.5 * alpha):.4g}, max_coverage={1 - 0.4 * alpha:.4g}"
        )
        return {
            "nnm_regime": f"{reason} There NNM tends to miss the target by more than split "
            f"conformal does. Pass `estimator='soft'`, or to keep NNM, `{bounds}`."
        }


def matched_scores(score: Score, labeled: LabeledRows, unlabeled: Rows, match: Tensor) -> Tensor:
    """Each unlabeled row's pseudo score, plus the error of the labeled row `match` [N] names."""

    def corrected(pseudo: Tensor, u: Tensor, index: Tensor) -> Tensor:
        neighbour = partial(torch.index_select, dim=0, index=index)
        own = score(Place.first(pseudo[:, 0]), u)
        other = score(Place.first(neighbour(labeled.pseudo_score)), u)
        true = neighbour(labeled.value) - u * neighbour(labeled.slope)
        # Grouped so that tiny scores, and scores that tie, come out exactly.
        return torch.where(neighbour(labeled.correct), own, true + (own - other))

    return chunked(corrected, unlabeled.pseudo_score[:, None], unlabeled.u, match)


def nearest(known: Tensor, unlabeled: Rows) -> Tensor:
    """For each unlabeled row, the index [N] of the nearest of the sorted pseudo scores `known`.

    Unlabeled rows with several equally near neighbours are sorted and dealt out evenly among them,
    which depends on no row order and favours neither right nor wrong neighbours.
    """
    values, counts = known.unique_consecutive(return_counts=True)
    # A row falls strictly between two midpoints (an even slot), or on one (an odd slot).
    middles = (values[:-1] + values[1:]) / 2
    bounds = torch.stack([middles, middles.nextafter(middles.new_tensor(2.0))], 1).flatten()
    first = (counts.cumsum(0) - counts).repeat_interleave(2)[:-1]
    choices = counts.repeat_interleave(2)[:-1].clone()
    choices[1::2] += counts[1:]

    def slot_of(pseudo: Tensor) -> Tensor:
        return torch.bucketize(pseudo.flatten(), bounds, right=True)

    sole = torch.where(choices == 1, first, -1)
    match = chunked(
        lambda pseudo: sole.index_select(0, slot_of(pseudo)), unlabeled.pseudo_score[:, None]
    )
    tied = (match < 0).nonzero()[:, 0]
    rows = unlabeled[tied]
    slot = slot_of(rows.pseudo_score)
    order = order_by(slot, rows.category, rows.pseudo_score, rows.u)
    # Multiples of the golden ratio spread evenly over [0, 1) in every stretch of the sequence.
    turn = torch.arange(len(tied), dtype=torch.float64, device=known.device)
    pick = ((turn * _GOLDEN + 0.5) % 1 * choices[slot[order]]).long()
    match[tied[order]] = first[slot[order]] + pick
    return match


def _often_wrong(exam: Examination) -> str | None:
    """The threshold then lies among the wrong rows' scores, of which NNM has seen few."""
    right, rows = exam.tally(exam.rows.correct)
    _, accuracy = binomial_interval(right, rows, confidence=0.6)
    errors_per_alpha = 1.1 if isinstance(exam.score, THR) else 2
    if 1 - accuracy < errors_per_alpha * exam.settings.alpha:
        return None
    return f"The model is right on only {exam.told(right, rows)}, few for this alpha."


def _smeared(exam: Examination) -> str | None:
    """Scores that tie at the maximum come out of NNM scattered around it."""
    pooled = exam.state.cells.marginal
    possible = pooled.ranks[pooled.values <= exam.highest]
    share = 1 - int(possible[-1]) / int(pooled.sizes) if len(possible) else 1
    if share < exam.settings.alpha / 4:
        return None
    return f"Scores crowd at their maximum, and NNM puts {share:.1%} of them beyond it."
