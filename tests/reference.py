"""The method by its definitions: slow NumPy that shares nothing with the package."""

import math
from fractions import Fraction

import numpy as np


def softmax(logits):
    masses = np.exp(logits - logits.max(1, keepdims=True))
    return masses / masses.sum(1, keepdims=True)


def scores(logits, name, u=0.0):
    """Every class's score [B, K], at the paper's settings."""
    probs = softmax(np.asarray(logits, dtype=np.float64))
    result = np.empty_like(probs)
    for p, out, draw in zip(probs, result, np.broadcast_to(u, len(probs)), strict=True):
        order = sorted(range(len(p)), key=lambda k: (-p[k], k))
        for rank, k in enumerate(order, 1):
            aps = 1 - math.fsum(p[order[rank:]]) - draw * p[k]
            out[k] = {
                "thr": 1 - p[k],
                "aps": aps,
                "raps": aps + 0.01 * max(0, rank - 2),
                "saps": (1 - draw) * p[k] if rank == 1 else p.max() + (rank - 1 - draw) * 0.01,
            }[name]
    return result


def label_scores(logits, labels, name, u=0.0):
    return scores(logits, name, u)[np.arange(len(labels)), labels]


def nnm_scores(labeled, labels, unlabeled, name, u=0.0):
    top, own_top = labeled.argmax(1), unlabeled.argmax(1)
    distance = label_scores(unlabeled, own_top, name)[:, None] - label_scores(labeled, top, name)
    j = np.abs(distance).argmin(1)
    error = label_scores(labeled[j], labels[j], name, u) - label_scores(labeled[j], top[j], name, u)
    return label_scores(unlabeled, own_top, name, u) + error


def threshold(pool, alpha):
    rank = math.ceil((len(pool) + 1) * (1 - Fraction(str(alpha))))
    return sorted(pool)[rank - 1] if rank <= len(pool) else math.inf


def classifier(rows, classes=5, seed=0, sharpness=2.0):
    """Logits, and labels drawn from their softmax: a perfectly calibrated model."""
    rng = np.random.default_rng(seed)
    logits = sharpness * rng.standard_normal((rows, classes))
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(1)


def coverage(sets, labels):
    return float(np.asarray(sets)[np.arange(len(labels)), labels].mean())
