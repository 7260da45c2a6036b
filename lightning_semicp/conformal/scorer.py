"""From a model's outputs [B, K] to scores, in float64 whatever the outputs' type."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.devices import (
    at_most,
    exact,
    on_host,
    sort_values,
    top_class,
    widest,
)
from lightning_semicp.conformal.draws import uniform_draws
from lightning_semicp.conformal.scores import THR, Place, Score


@dataclass(frozen=True)
class Scorer:
    """A score, and how to read the outputs that it is applied to."""

    score: Score
    probs: bool
    temperature: float
    seed: int

    def log_masses(self, x: Tensor, largest: Tensor) -> Tensor:
        """Base-2 logarithms of the probabilities [B, K], scaled so that `largest` [B, 1] has 0."""
        wide, largest = x.to(widest(x), copy=True), largest.to(widest(x))
        if self.probs:
            return wide.div_(largest).log2_().div_(self.temperature)
        # Base 2, because `exp2` is up to three times faster than `exp` on the CPU.
        return wide.sub_(largest).mul_(math.log2(math.e) / self.temperature)

    def draws(self, x: Tensor) -> Tensor:
        """Each row's `u` [B, 1]."""
        if not self.score.randomized:
            return exact(x[:, :1]).new_zeros((x.shape[0], 1), dtype=torch.float64)
        x = exact(x)
        return uniform_draws(self.log_masses(x, x.amax(1, keepdim=True)), self.seed)

    def top(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's top class [B], and its doubt [B]: the probability outside that class."""
        top, _, rest = self._others(x)
        rest = exact(rest).double()
        return exact(top[:, 0]), (rest / (1 + rest))[:, 0]

    def place_of(self, x: Tensor, labels: Tensor) -> Place:
        """The place [B] of each row's label, found without a sort."""
        labels = labels[:, None]
        own = x.gather(1, labels)
        classes = torch.arange(x.shape[1], device=x.device)
        later = (x < own) | ((x == own) & (classes > labels))
        masses = self.log_masses(x, x.amax(1, keepdim=True)).exp2_()
        total = masses.sum(1)
        return Place(
            rank=(x.shape[1] - later.sum(1)).double(),
            prob=masses.gather(1, labels)[:, 0] / total,
            after=(masses * later).sum(1) / total,
            top=1 / total,
        )

    def of_sorted(self, rising: Tensor, u: Tensor) -> Tensor:
        """The scores [B, K] of outputs that are sorted from the last rank to the first."""
        masses = self.log_masses(rising, rising[:, -1:]).exp2_()
        running = masses.cumsum(1)
        total = running[:, -1:]
        rank = torch.arange(rising.shape[1], 0, -1, dtype=torch.float64, device=rising.device)
        after = pad(running[:, :-1], (1, 0)).div_(total)
        return self.score(Place(rank, masses.div_(total), after, 1 / total), u)

    def of_classes(self, x: Tensor) -> Tensor:
        """The score of every class [B, K]."""
        if isinstance(self.score, THR):  # needs no ranks
            top, others, rest = self._others(x)
            total = 1 + rest
            return others.div_(-total).add_(1).scatter_(1, top, rest / total)
        rising, classes = sort_with_classes(x)
        scores = self.of_sorted(rising, self.draws(x))
        return scores.scatter(1, classes, scores)

    def select(self, x: Tensor, thresholds: Tensor) -> Tensor:
        """Whether each class's score is at most its threshold [B, 1] or [B, K]."""
        if isinstance(self.score, THR) or thresholds.shape[1] > 1:
            return at_most(self.of_classes(x), thresholds)
        rising = sort_values(x)
        size = at_most(self.of_sorted(rising, self.draws(x)), thresholds).sum(1, keepdim=True)
        return _largest(x, rising, size)

    def _others(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The top class [B, 1], the other classes' masses relative to it [B, K], and their sum."""
        top = top_class(x)
        others = self.log_masses(x, x.gather(1, top)).exp2_().scatter_(1, top, 0.0)
        return top, others, others.sum(1, keepdim=True)


def sort_with_classes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Outputs [B, K] from the last rank to the first, and the class at each position."""
    falling, classes = x.sort(dim=1, descending=True, stable=True)
    return falling.flip(1), classes.flip(1)


def _largest(x: Tensor, rising: Tensor, size: Tensor) -> Tensor:
    """Mark the `size` [B, 1] first ranks of each row, by a cutoff read from its sorted values."""
    last = x.shape[1] - 1
    first_out = rising.gather(1, (last - size).clamp(min=0))
    last_in = rising.gather(1, (last + 1 - size).clamp(max=last))
    if on_host(x) and not ((first_out == last_in) & (size > 0) & (size <= last)).any():
        return at_most(torch.where(size > 0, last_in, math.inf), x)
    above, tied = x > last_in, x == last_in
    return above | (tied & (tied.long().cumsum(1) <= size - above.long().sum(1, keepdim=True)))
