"""From a model's outputs [B, K] to scores, in float64 whatever the outputs' type."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.draws import uniform_draws
from lightning_semicp.conformal.runtime.devices import (
    Scratch,
    constant,
    exact,
    is_exporting,
    on_host,
    top_class,
    widest,
)
from lightning_semicp.conformal.scores import THR, Place, Score

_SURE = 1e-3  # below this, a row's mass outside the top class is too small to get by subtraction


@dataclass(frozen=True)
class Scorer:
    """A score, and how to read the outputs that it is applied to."""

    score: Score
    probs: bool
    temperature: float
    seed: int

    def log_masses(
        self, x: Tensor, largest: Tensor | None = None, scratch: Scratch | None = None
    ) -> Tensor:
        """Base-2 logarithms of the probabilities [B, K], shifted so that a row's largest is 0."""
        largest = (x.amax(1, keepdim=True) if largest is None else largest).to(widest(x))
        wide = scratch.widened(x) if scratch else x.to(widest(x), copy=True)
        if self.probs:
            return wide.div_(largest).log2_().div_(constant(self.temperature))
        # Base 2, because `exp2` is up to three times faster than `exp` on the CPU.
        return wide.sub_(largest).mul_(constant(math.log2(math.e) / self.temperature))

    def draws(self, x: Tensor) -> Tensor:
        """Each row's `u` [B, 1]."""
        if self.score.randomized:
            return uniform_draws(self.log_masses(exact(x)), self.seed)
        return exact(x[:0]).new_zeros((), dtype=torch.float64).expand(x.shape[0], 1)

    def doubt(
        self, x: Tensor, largest: Tensor | None = None, scratch: Scratch | None = None
    ) -> Tensor:
        """Each row's probability outside its top class [B]; NaN if it has no softmax."""
        masses = self.log_masses(x, largest, scratch).exp2_()
        rest = masses.sum(1) - 1
        # In a sure row only the top class has mass 1, so `frac` removes it with no search.
        if not on_host(x):
            rest = torch.where(rest < 0.5, masses.frac_().sum(1), rest)
        elif (sure := rest < _SURE).any():
            rest[sure] = masses[sure].frac_().sum(1)
        rest = exact(rest).double()
        return rest / (1 + rest)

    def place_of(self, x: Tensor, labels: Tensor) -> Place:
        """The place [B] of each row's label, found without a sort."""
        labels = labels[:, None]
        own = x.gather(1, labels)
        classes = torch.arange(x.shape[1], device=x.device)
        later = (x < own) | ((x == own) & (classes > labels))
        masses = self.log_masses(x).exp2_()
        total = masses.sum(1)
        return Place(
            rank=(x.shape[1] - later.sum(1)).double(),
            prob=masses.gather(1, labels)[:, 0] / total,
            after=masses.mul_(later).sum(1) / total,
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
        if not isinstance(self.score, THR):
            rising, classes = sort_with_classes(x)
            scores = self.of_sorted(rising, self.draws(x))
            return scores.scatter(1, classes, scores)
        top = top_class(x)[:, None]
        others = self.log_masses(x, x.gather(1, top)).exp2_().scatter_(1, top, 0.0)
        rest = others.sum(1, keepdim=True)
        return others.div_(-1 - rest).add_(1).scatter_(1, top, rest / (1 + rest))


def sort_with_classes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Outputs [B, K] from the last rank to the first, and the class at each position."""
    if is_exporting():  # ONNX has no stable sort, so a second sort orders each run of equals
        falling, classes = x.sort(dim=1, descending=True)
        run = pad((falling[:, 1:] < falling[:, :-1]).long().cumsum(1), (1, 0))
        classes = (run * x.shape[1] + classes).sort(1).values % x.shape[1]
    else:
        falling, classes = x.sort(dim=1, descending=True, stable=True)
    return falling.flip(1), classes.flip(1)
