"""The soft estimator's belief about a row's label, fitted to the labeled rows.

    q(y | x) = (1 - e) * softmax(logits / T)[y] + e * noise[rank of y]

`q` is averaged over the posterior of `T` and `e` on a grid. It only weighs scores; the scores
themselves stay as they are.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_semicp.conformal.devices import chunks
from lightning_semicp.conformal.scorer import Scorer

_LOG_TEMPERATURES = torch.sinh(torch.linspace(-3, 3, 25, dtype=torch.float64)) * 0.35
_NOISE_SHARES = (0.001, 0.01, 0.04, 0.12, 0.5)
_NOISE_PRIOR = (0.8, 0.15, 0.04, 0.0099, 0.0001)
_NEGLIGIBLE = 0.005  # posterior weight below which a temperature is not worth a softmax
_UNIT = 2**20  # log-likelihoods add up as integers, which no order of rows can change


@dataclass(frozen=True)
class Constants:
    """What `tests/benchmarks/tune_soft.py` chooses."""

    prior_scale: float = 0.2  # of the Cauchy prior on log T
    noise_decay: float = 1.5  # noise falls as rank ** -noise_decay
    half_trust: float = 60  # labeled rows at which the smoothed residual counts half
    bandwidth: float = 0.25  # of the residual's smoothing, times 1 / sqrt(n)


DEFAULTS = Constants()


@dataclass(frozen=True)
class LabelModel:
    temperatures: tuple[float, ...]
    weights: tuple[float, ...]  # of each temperature's softmax; the remainder is noise
    noise_decay: float

    @classmethod
    def fit(cls, log_likelihood: Tensor, constants: Constants = DEFAULTS) -> "LabelModel":
        """The posterior mean, given the sum of `log_likelihoods` over all labeled rows."""
        log_t = _LOG_TEMPERATURES
        prior = torch.gradient(log_t)[0] / (1 + (log_t / constants.prior_scale) ** 2)
        prior = prior[:, None] * log_t.new_tensor(_NOISE_PRIOR)
        joint = prior.log() + log_likelihood.cpu().double() / _UNIT
        posterior = joint.flatten().softmax(0).view_as(joint)
        kept = posterior.sum(1) > _NEGLIGIBLE
        weights = posterior[kept] @ (1 - log_t.new_tensor(_NOISE_SHARES)) / posterior[kept].sum()
        return cls(
            tuple(log_t[kept].exp().tolist()), tuple(weights.tolist()), constants.noise_decay
        )

    def __call__(self, scorer: Scorer, rising: Tensor) -> Tensor:
        """`q` [B, K] for outputs that are sorted from the last rank to the first."""
        logs = scorer.log_masses(rising, rising[:, -1:]).float()
        ranks = torch.arange(logs.shape[1], 0, -1, device=logs.device)
        noise = _noise(ranks, logs.shape[1], self.noise_decay) * (1 - sum(self.weights))
        q = noise.float().expand_as(logs).clone()
        for temperature, weight in zip(self.temperatures, self.weights, strict=True):
            masses = _tempered(logs, temperature)
            q.add_(masses.mul_(weight / masses.sum(1, keepdim=True)))
        return q


def log_likelihoods(
    scorer: Scorer, x: Tensor, labels: Tensor, constants: Constants = DEFAULTS
) -> Tensor:
    """Each row's log-likelihood [B, temperatures, noise shares], in integer units."""
    shares = torch.tensor(_NOISE_SHARES, dtype=torch.float64, device=x.device)
    parts = []
    for rows, own in chunks(x, labels):
        logs = scorer.log_masses(rows)
        masses = (_tempered(logs, math.exp(log_t)) for log_t in _LOG_TEMPERATURES.tolist())
        probs = torch.cat([m.gather(1, own[:, None]) / m.sum(1, keepdim=True) for m in masses], 1)
        noise = _noise(scorer.place_of(rows, own).rank, x.shape[1], constants.noise_decay)
        mixed = probs[:, :, None] * (1 - shares) + noise[:, None, None] * shares
        parts.append((mixed.log() * _UNIT).round().long())
    return torch.cat(parts)


def _tempered(logs: Tensor, temperature: float) -> Tensor:
    return (logs / temperature).clamp_(min=-100).exp2_()  # the clamp avoids slow denormals


def _noise(ranks: Tensor, num_classes: int, decay: float) -> Tensor:
    every = torch.arange(1, num_classes + 1, dtype=torch.float64, device=ranks.device)
    return ranks.double() ** -decay / (every**-decay).sum()
