"""Fitting the label model: the posterior mean over a grid of candidates, given the labeled rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.estimators.soft.label_model import (
    LEAST,
    Constants,
    LabelModel,
    normalized,
    presence,
    rank_noise,
    with_teacher,
)
from lightning_semicp.conformal.inputs.teacher import TEACHER_LEAST
from lightning_semicp.conformal.rows import ScoredBatch
from lightning_semicp.conformal.runtime.devices import chunks_on
from lightning_semicp.conformal.scores import sort_with_classes

_LOG_TEMPERATURES = torch.sinh(torch.linspace(-3.5, 3.5, 25, dtype=torch.float64)) * 0.21
_TEACHER_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)
_BIASES = torch.sinh(torch.linspace(-3, 3, 41, dtype=torch.float64))  # base-2 log-odds
_BIAS_SCALE = 1.0
_NOISE_SHARES = (0.001, 0.01, 0.04, 0.12, 0.5)
_NOISE_PRIOR = (0.8, 0.15, 0.04, 0.0099, 0.0001)
_TILTS = (0.0, 0.5, 1.0)  # powers of the class frequencies: 1 suits a model that never saw them
_NEGLIGIBLE = 0.005  # posterior weight below which a candidate is not worth a softmax
_UNIT = 2**20  # log-likelihoods add up as integers, which no order of rows can change
_BLOCK = 2**20  # elements of the softmaxes that are worked out at once


class Grid(NamedTuple):
    """Candidates [C] for the label model's softmax."""

    prior: Tensor
    temperatures: Tensor
    slopes: Tensor | None = None
    teacher_weights: Tensor | None = None


def fit_label_model(labeled: ScoredBatch, context: Context, constants: Constants) -> LabelModel:
    processes = context.processes
    rows = int(processes.sum(torch.tensor(len(labeled.x))))
    tilts, has_teacher = _TILTS if context.by_class else _TILTS[:1], labeled.teacher is not None
    grid = (_teacher_grid if has_teacher else _own_grid)(constants.prior_scale)
    if context.scorer.multilabel:  # a bias takes the place of a teacher's slope, and of the tilts
        grid, tilts = _sigmoid_grid(constants.prior_scale), _TILTS[:1]
        labeled = labeled._replace(teacher=presence(labeled.x))
    assert labeled.labels is not None
    frequencies = _shrunk(processes.sum(labeled.labels.bincount(minlength=labeled.x.shape[1])))
    fits = [_log_likelihood(labeled, grid, frequencies, t, context, constants) for t in tilts]
    prior = grid.prior[:, None] * grid.prior.new_tensor(_NOISE_PRIOR)
    # Positions of one example depend on each other, so they count as fewer rows.
    worth = min(1, context.examples.effective / rows) if context.examples else 1
    joint = prior.log() + processes.sum(torch.stack(fits)).cpu().double() / _UNIT * worth

    best = int(joint.logsumexp((1, 2)).argmax())
    grid, posterior = _merged(grid, joint[best].flatten().softmax(0).view_as(prior))
    kept = posterior.sum(1) > _NEGLIGIBLE
    weights = posterior[kept] @ (1 - prior.new_tensor(_NOISE_SHARES)) / posterior[kept].sum()
    return LabelModel(
        tuple(grid.temperatures[kept].tolist()),
        tuple(weights.tolist()),
        constants.noise_decay,
        (frequencies ** tilts[best]).float().cpu() if tilts[best] else None,
        None if grid.slopes is None else tuple(grid.slopes[kept].tolist()),
        float(weights @ _teacher_shares(grid, labeled, context)[kept]) if has_teacher else 0.0,
    )


def _teacher_shares(grid: Grid, labeled: ScoredBatch, context: Context) -> Tensor:
    """For each candidate, the part of the spread of its logits that comes from the teacher."""
    assert grid.slopes is not None
    assert labeled.teacher is not None
    both = (context.scorer.log_masses(labeled.x).clamp(min=TEACHER_LEAST), labeled.teacher)
    spreads = torch.stack([(logs.double().mean(1) * -_UNIT).long().sum() for logs in both])
    own, teacher = context.processes.sum(spreads).tolist()
    theirs: Tensor = grid.slopes * teacher
    return theirs / (theirs + float(own) * grid.temperatures.reciprocal() + 1e-300)


def _cauchy(points: Tensor, scale: float) -> Tensor:
    weights: Tensor = torch.gradient(points)[0] / (1 + (points / scale) ** 2)
    return weights


def _own_grid(scale: float) -> Grid:
    return Grid(_cauchy(_LOG_TEMPERATURES, scale), _LOG_TEMPERATURES.exp())


def _teacher_grid(scale: float) -> Grid:
    """The two models' logits, each at a temperature of its own, in a weighted mean.

    Unlike a mixture of their probabilities, this lets a teacher that is unsure change little.
    """
    log_t = _LOG_TEMPERATURES[2:-2:2]
    sizes = (len(_TEACHER_WEIGHTS), len(log_t), len(log_t))
    index, own, other = torch.cartesian_prod(*map(torch.arange, sizes)).T
    w, prior = log_t.new_tensor(_TEACHER_WEIGHTS)[index], _cauchy(log_t, scale)
    temperatures = log_t[own].exp() / (1 - w).clamp(min=1e-6)
    return Grid(prior[own] * prior[other], temperatures, w / log_t[other].exp(), w)


def _sigmoid_grid(scale: float) -> Grid:
    """A temperature and a bias. Losses for rare labels often leave a large bias, so it is free."""
    log_t, bias = _LOG_TEMPERATURES, _BIASES
    own, other = torch.cartesian_prod(torch.arange(len(log_t)), torch.arange(len(bias))).T
    prior = _cauchy(log_t, scale)[own] * _cauchy(bias, _BIAS_SCALE)[other]
    return Grid(prior, log_t[own].exp(), bias[other], torch.zeros_like(prior))


def _merged(grid: Grid, posterior: Tensor) -> tuple[Grid, Tensor]:
    """Hundreds of candidates as a few: the means of three bands of sharpness for each weight."""
    if grid.slopes is None or grid.teacher_weights is None:
        return grid, posterior
    mass, sharpness = posterior.sum(1), 1 / grid.temperatures + grid.slopes
    band = torch.zeros_like(mass, dtype=torch.long)
    for number, weight in enumerate(grid.teacher_weights.unique()):
        own = (grid.teacher_weights == weight).nonzero()[:, 0]
        own = own[sharpness[own].argsort(stable=True)]
        place = (mass[own].cumsum(0) - mass[own] / 2) / mass[own].sum().clamp(min=1e-300)
        band[own] = 3 * number + (3 * place).long().clamp(0, 2)
    members = torch.nn.functional.one_hot(band).T.double()
    total = (members @ mass).clamp(min=1e-300)
    inverse, slopes = (members @ (mass * c) / total for c in (1 / grid.temperatures, grid.slopes))
    return Grid(total, 1 / inverse, slopes), members @ posterior


def _log_likelihood(
    labeled: ScoredBatch,
    grid: Grid,
    counts: Tensor,
    power: float,
    context: Context,
    constants: Constants,
) -> Tensor:
    """The sum over rows [candidates, noise shares], in integer units."""
    assert labeled.labels is not None
    shares, device = counts.new_tensor(_NOISE_SHARES), counts.device
    total = torch.zeros(len(grid.prior), len(shares), dtype=torch.long, device=device)
    teachers = [] if labeled.teacher is None else [labeled.teacher]
    for rows, own, *teacher in chunks_on(device, labeled.x, labeled.labels, *teachers):
        rising, classes = sort_with_classes(rows)
        is_label = (classes == own[:, None]).long()
        place = is_label.argmax(1, keepdim=True)
        tilt = (counts[classes] - is_label) ** power if power else None  # a row's own vote is void
        logs = context.scorer.log_masses(rising, rising[:, -1:])
        noise = (
            normalized(rank_noise(logs, constants.noise_decay), tilt)
            .expand_as(logs)
            .gather(1, place)
        )
        for block in torch.arange(len(total)).split(max(1, _BLOCK // max(1, logs.numel()))):
            masses = (logs / grid.temperatures[block, None, None].to(device)).clamp_(min=LEAST)
            if grid.slopes is not None:
                slopes = grid.slopes[block, None, None].to(device)
                masses = with_teacher(masses, teacher[0].gather(1, classes), slopes)
            probs = normalized(masses.exp2_(), tilt).gather(2, place.expand(len(block), -1, -1))
            mixed = probs * (1 - shares) + noise * shares
            total[block] += (mixed.log() * _UNIT).round().long().sum(1)
    return total


def _shrunk(counts: Tensor) -> Tensor:
    """Class counts [K], evened out as far as chance could explain their differences."""
    mean = counts.double().mean()
    beyond_chance = (counts.double().var() - mean).clamp(min=1e-6)
    return counts + (mean**2 / beyond_chance).clamp(min=0.1)
