"""The floor and ceiling where an example holds many decisions: conformal risk control.

From Angelopoulos et al. (arXiv 2208.02814). Each example has one vote, shared among its true
labels, and a bound is a quantile of those votes. With one label an example, that is the usual rank.
"""

import math

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.bounds import Bounds, Limits
from lightning_semicp.conformal.inputs.tensors import as_outputs
from lightning_semicp.conformal.rows import summarize_labeled
from lightning_semicp.conformal.runtime.devices import off_mps, order_by
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.scores import Scorer

_BLOCKS = 4096  # of an example's sorted scores; a bound takes the safe end of each block
_ROUNDING = 1e-9  # in a sum of votes


class RiskControl:
    """It reads every position, since the guarantee would not survive a sample of them."""

    def __init__(self, scorer: Scorer, limits: Limits) -> None:
        self._scorer, self._limits = scorer, limits
        # Columns: category, lowest and highest score, and the vote among all and in the category.
        self._blocks = [torch.zeros(0, 5, dtype=torch.float64)]

    def add(self, x: Tensor, labels: Tensor, category: Tensor, true: Tensor, sizes: Tensor) -> None:
        """Outputs [B, P, K]; the `true` labels [B, P] are counted in `sizes` [B, categories]."""
        if not self._limits.given or not true.any():
            return
        scorer, where = self._scorer, true.nonzero(as_tuple=True)

        def scores_of(*own: Tensor) -> Tensor:
            rows = off_mps(as_outputs("labeled_logits", x[own], scorer.probs))
            return summarize_labeled(scorer, rows, off_mps(labels[own])).scores

        parts = zip(*(index.split(2**22 // x.shape[2] + 1) for index in where), strict=True)
        scores = torch.cat([scores_of(*own) for own in parts])
        group, sizes = off_mps(where[0] * sizes.shape[1] + category[where]), off_mps(sizes)
        order = order_by(group, scores)
        scores, group, flat = scores[order], group[order], sizes.flatten()

        place = torch.arange(len(group), device=group.device) - (flat.cumsum(0) - flat)[group]
        stride = -(-flat // (_BLOCKS // (4 if sizes.shape[1] > 1 else 1)))
        first = (place % stride[group] == 0).nonzero()[:, 0]
        length = first.diff(append=first.new_tensor([len(group)]))
        own, votes = group[first], length.double()
        columns = (own % sizes.shape[1], scores[first], scores[first + length - 1])
        shares = (votes / sizes.sum(1)[own // sizes.shape[1]], votes / flat[own])
        self._blocks.append(torch.stack([*columns, *shares], 1).cpu())

    def bounds(self, num_categories: int, processes: ProcessGroup) -> tuple[Bounds, Bounds]:
        """The marginal bounds [1], and each category's."""
        category, low, high, among_all, within = processes.cat(torch.cat(self._blocks)).T
        cells = (category == cell for cell in range(num_categories))
        own = [self._of_votes(low[cell], high[cell], within[cell]) for cell in cells]
        marginal = [self._of_votes(low, high, among_all)]
        return Bounds(*torch.stack(marginal, 1)), Bounds(*torch.stack(own, 1))

    def _of_votes(self, low: Tensor, high: Tensor, votes: Tensor) -> Tensor:
        least, most = self._limits.min_coverage, self._limits.max_coverage
        voters = round(float(votes.sum())) + 1  # a new example among them
        floor = -math.inf if least is None else _reaching(high, votes, voters * least - _ROUNDING)
        ceiling = math.inf
        if most is not None:
            room = voters * most - 1 + _ROUNDING
            ceiling = _reaching(low, votes, room) if room > 0 else -math.inf
        return torch.tensor([floor, ceiling], dtype=torch.float64)


def _reaching(scores: Tensor, votes: Tensor, needed: float) -> float:
    """The least score with `needed` votes at or below it; infinite if there are too few."""
    scores, order = scores.sort()
    index = int((votes[order].cumsum(0) < needed).sum())
    return float(scores[index]) if index < len(scores) else math.inf
