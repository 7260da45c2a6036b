"""Groups: names that the user gives, or the nearest centroid of a layer's features."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.conditions.base import Condition
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.serving.groups import (
    Key,
    as_keys,
    index_among,
    nearest_centroid,
    pooled,
    sorted_keys,
)


class ByGroup(Condition):
    by_group = True
    takes_positions = False


class Centroids(NamedTuple):
    """Groups found by k-means on the output of a layer."""

    layer: str
    centers: Tensor  # float64 [groups, D]

    def assign(self, features: Any) -> Tensor:
        """Each row's group [B], given the layer's output."""
        points = off_mps(pooled(as_tensor("features", features))).double()
        return nearest_centroid(points, self.centers.to(points.device))


class Categories:
    """Gives each row of a stream its category, and numbers groups as they first appear."""

    def __init__(
        self, name: str, condition: Condition, known: Sequence[Key], centroids: Centroids | None
    ) -> None:
        self._name, self._condition, self._centroids = name, condition, centroids
        keys = known if centroids is None else range(len(centroids.centers))
        self.numbers: dict[Key, int] = {key: number for number, key in enumerate(keys)}

    def of(self, batch: Batch, rows: int, device: torch.device) -> Tensor | None:
        """The rows' categories [B]; None if they are classes."""
        if self._condition.by_class:
            return None
        if self._condition.marginal:
            return torch.zeros((), dtype=torch.long, device=device).expand(rows)
        if self._centroids is not None:
            return self._centroids.assign(batch.features).to(device)
        keys = as_keys(self._name, batch.groups, rows)
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in keys]
        return torch.tensor(numbers, dtype=torch.long).to(device)

    def agree(
        self, processes: ProcessGroup, device: torch.device
    ) -> tuple[tuple[Key, ...], Tensor | None]:
        """All processes' groups, and the number among them of each of this process's."""
        own = list(self.numbers)
        groups = sorted_keys([key for keys in processes.gather(own) for key in keys])
        return groups, torch.from_numpy(index_among(groups, own)).to(device) if groups else None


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
