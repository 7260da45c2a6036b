"""The soft estimator's belief about a row's label, fitted to the labeled rows.

    q(y | x) = (1 - e) * softmax(logits / T)[y] + e * noise[rank of y]

`q` is averaged over the posterior of `T` and `e` on a grid. Where classes have thresholds of their
own, both terms may also be tilted toward the classes that are frequent among the labels. `q` only
weighs scores; the scores themselves stay as they are.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.inputs.rows import ScoredBatch
from lightning_semicp.conformal.runtime.devices import Scratch, chunks, on_host
from lightning_semicp.conformal.scores import Scorer, sort_with_classes
from lightning_semicp.conformal.storage.specs import Array, Maybe, Positive

_LOG_TEMPERATURES = torch.sinh(torch.linspace(-3.5, 3.5, 25, dtype=torch.float64)) * 0.21
_NOISE_SHARES = (0.001, 0.01, 0.04, 0.12, 0.5)
_NOISE_PRIOR = (0.8, 0.15, 0.04, 0.0099, 0.0001)
_TILTS = (0.0, 0.5, 1.0)  # powers of the class frequencies: 1 suits a model that never saw them
_NEGLIGIBLE = 0.005  # posterior weight below which a temperature is not worth a softmax
_LEAST = -100  # of base-2 logarithms of masses, for denormal numbers are slow
_UNIT = 2**20  # log-likelihoods add up as integers, which no order of rows can change


@dataclass(frozen=True)
class Constants:
    """What `tests/benchmarks/tune_soft.py` chooses."""

    prior_scale: float = 0.2  # of the Cauchy prior on log T
    noise_decay: float = 1.5  # noise falls as rank ** -noise_decay
    half_trust: float = 30  # labeled rows at which the smoothed residual counts half
    bandwidth: float = 0.125  # of the residual's smoothing, times 1 / sqrt(n)


DEFAULTS = Constants()


@dataclass(frozen=True)
class LabelModel:
    temperatures: tuple[float, ...]
    weights: tuple[float, ...]  # of each temperature's softmax; the remainder is noise
    noise_decay: float
    class_weights: Tensor | None  # [K]

    schema: ClassVar[Any] = {
        "temperatures": [Positive],
        "weights": [float],
        "noise_decay": float,
        "class_weights": Maybe(Array("float32", "classes", finite=True)),
    }

    @classmethod
    def fit(cls, labeled: ScoredBatch, context: Context, constants: Constants) -> "LabelModel":
        """The posterior mean, given all processes' labeled rows."""
        scorer, processes, x, labels = context.scorer, context.processes, labeled.x, labeled.labels
        assert labels is not None
        frequencies = _shrunk(processes.sum(labels.bincount(minlength=x.shape[1])))
        tilts = _TILTS if context.by_class else _TILTS[:1]
        fits = [_log_likelihood(scorer, x, labels, frequencies, t, constants) for t in tilts]
        log_t = _LOG_TEMPERATURES
        prior = torch.gradient(log_t)[0] / (1 + (log_t / constants.prior_scale) ** 2)
        prior = prior[:, None] * log_t.new_tensor(_NOISE_PRIOR)
        joint = prior.log() + processes.sum(torch.stack(fits)).cpu().double() / _UNIT

        best = int(joint.logsumexp((1, 2)).argmax())
        posterior = joint[best].flatten().softmax(0).view_as(prior)
        kept = posterior.sum(1) > _NEGLIGIBLE
        weights = posterior[kept] @ (1 - log_t.new_tensor(_NOISE_SHARES)) / posterior[kept].sum()
        return cls(
            tuple(log_t[kept].exp().tolist()),
            tuple(weights.tolist()),
            constants.noise_decay,
            (frequencies ** tilts[best]).float().cpu() if tilts[best] else None,
        )

    def __call__(self, logs: Tensor, classes: Tensor, total: float, scratch: Scratch) -> Tensor:
        """`q` [B, K] times `total`, for `log_masses` that rise along each row of `classes`."""
        tilt = None if self.class_weights is None else self.class_weights.to(logs.device)[classes]
        noise = _share(_noise(logs, self.noise_decay), tilt, total * (1 - sum(self.weights)))
        q = scratch.copy("q", noise.expand_as(logs), logs.dtype)
        masses = scratch.room("masses", logs, logs.dtype)
        least = float(logs[:, 0].min()) if on_host(logs) and len(logs) else -math.inf
        for temperature, weight in zip(self.temperatures, self.weights, strict=True):
            torch.div(logs, temperature, out=masses)
            if not least > _LEAST * temperature:
                masses.clamp_(min=_LEAST)
            q += _share(masses.exp2_(), tilt, total * weight)
        return q

    def to_document(self) -> dict[str, Any]:
        return {
            "temperatures": self.temperatures,
            "weights": self.weights,
            "noise_decay": self.noise_decay,
            "class_weights": self.class_weights,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "LabelModel":
        temperatures, weights = document["temperatures"], document["weights"]
        decay, tilt = document["noise_decay"], document["class_weights"]
        mixes = len(temperatures) == len(weights) and min(weights) >= 0 and sum(weights) <= 1
        if not (mixes and 0 <= decay < 9 and (tilt is None or tilt.min() > 0)):
            raise ValueError("its label model is not a distribution")
        return cls(temperatures, weights, decay, tilt)


def _log_likelihood(
    scorer: Scorer, x: Tensor, labels: Tensor, counts: Tensor, power: float, constants: Constants
) -> Tensor:
    """The sum over rows [temperatures, noise shares], in integer units."""
    shares = counts.new_tensor(_NOISE_SHARES)
    total = labels.new_zeros(len(_LOG_TEMPERATURES), len(shares))
    for rows, own in chunks(x, labels):
        rising, classes = sort_with_classes(rows)
        is_label = (classes == own[:, None]).long()
        place = is_label.argmax(1, keepdim=True)
        tilt = (counts[classes] - is_label) ** power if power else None  # a row's own vote is void
        logs = scorer.log_masses(rising, rising[:, -1:])
        tempered = (_tempered(logs, t) for t in _LOG_TEMPERATURES.exp().tolist())
        probs = torch.stack([_share(masses, tilt).gather(1, place) for masses in tempered], 1)
        noise = _share(_noise(logs, constants.noise_decay), tilt).expand_as(logs).gather(1, place)
        mixed = probs * (1 - shares) + noise[:, None] * shares
        total += (mixed.log() * _UNIT).round().long().sum(0)
    return total


def _shrunk(counts: Tensor) -> Tensor:
    """Class counts [K], evened out as far as chance could explain their differences."""
    mean = counts.double().mean()
    beyond_chance = (counts.double().var() - mean).clamp(min=1e-6)
    return counts + (mean**2 / beyond_chance).clamp(min=0.1)


def _share(masses: Tensor, tilt: Tensor | None, total: float = 1) -> Tensor:
    """`masses`, tilted and scaled so that each row sums to `total`; they may be overwritten."""
    masses = masses if tilt is None else masses * tilt
    return masses.mul_(total / masses.sum(1, keepdim=True))


def _tempered(logs: Tensor, temperature: float) -> Tensor:
    return (logs / temperature).clamp_(min=_LEAST).exp2_()


def _noise(logs: Tensor, decay: float) -> Tensor:
    ranks = torch.arange(logs.shape[1], 0, -1, dtype=logs.dtype, device=logs.device)
    return ranks[None] ** -decay
