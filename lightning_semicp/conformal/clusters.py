"""ClusterCP (Ding et al., 2023): classes with similar scores share a threshold."""

import math
from functools import partial

import torch
from torch import Tensor

from lightning_semicp.conformal.evidence import Evidence

_DECILES = (5, 6, 7, 8, 9)  # that describe a class; not tied to alpha, so `at` keeps the clusters
_RARE = 9  # a class with fewer rows has no 90% quantile to go by


def plan_clusters(counts: Tensor) -> tuple[float, int]:
    """The share of rows to cluster with, and the number of clusters, by Ding et al.'s rule."""
    smallest = max(int(counts.min()), _RARE)
    classes = int((counts >= smallest).sum())
    rows = smallest * classes // (75 + classes)
    return rows / smallest, max(1, rows // 2)


def find_clusters(evidence: Evidence, counts: Tensor, wanted: int, seed: int) -> tuple[Tensor, int]:
    """Each class's cluster [K] and their number. Rare classes get that number as their cluster."""
    common = counts >= _RARE
    if not common.any():
        return torch.zeros_like(counts), 0
    scores = evidence.distribution(torch.arange(len(counts), device=counts.device), len(counts))
    deciles = [scores.smallest(partial(_decile_rank, decile)) for decile in _DECILES]
    profile = torch.stack(deciles, 1)[common].nan_to_num(posinf=1e6)
    centroids = k_means(profile, wanted, seed, weights=counts[common].sqrt())
    clusters = torch.full_like(counts, len(centroids))
    clusters[common] = nearest_centroid(profile, centroids)
    return clusters, len(centroids)


def _decile_rank(decile: int, size: int) -> int:
    return math.ceil(size * decile / 10)


def k_means(points: Tensor, wanted: int, seed: int, weights: Tensor | None = None) -> Tensor:
    """Centroids [k, D] of `points` [m, D]; fewer than `wanted` if fewer points are distinct."""
    from sklearn.cluster import KMeans  # deployment never needs it

    wanted = min(wanted, len(points.float().unique(dim=0)))
    search = KMeans(wanted, n_init=3, random_state=seed % 2**32)
    search.fit(
        points.double().numpy(force=True),
        sample_weight=None if weights is None else weights.numpy(force=True),
    )
    return torch.from_numpy(search.cluster_centers_)


def nearest_centroid(points: Tensor, centroids: Tensor) -> Tensor:
    """The index [m] of the centroid nearest to each of `points` [m, D]."""
    points, centroids = points.double(), centroids.to(points.device)
    return ((centroids * centroids).sum(1) - 2 * points @ centroids.T).argmin(1)
