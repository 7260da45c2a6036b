"""Outputs that are kept for a second look: the in-sample figures, and the file for studies."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.inputs.positions import VOID, counted_rows, positions_of
from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.conformal.inputs.tensors import as_labels, as_outputs, as_tensor
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.serving.groups import as_keys, pooled

_BUDGET = 2**25  # logits of pixels or tokens


class Kept:
    """Batches as they passed. Unless `everything` is wanted, dense ones stop at a budget."""

    def __init__(self, settings: Settings, everything: bool) -> None:
        self.batches: list[Batch] = []
        self.complete = True
        self._settings = settings
        self._room = _BUDGET if settings.layout.dense and not everything else torch.inf

    def passing(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            outputs = as_tensor("the model's output", batch.outputs)
            self._room -= outputs.numel()
            if self._room < 0:
                self.complete = False
                yield batch
                continue
            kept = batch._replace(
                # A copy, because CUDA graphs reuse the memory of a model's output.
                outputs=outputs.clone(),
                features=None if batch.features is None else pooled(batch.features),
                teacher=None,
                source=None,
                inputs=None if self.batches else batch.inputs,  # the first gives the examples
            )
            self.batches.append(kept)
            yield kept._replace(source=batch.source, teacher=batch.teacher)

    def arrays(self, processes: ProcessGroup) -> dict[str, np.ndarray]:
        """All processes' batches, as `semicp study` reads them."""
        if self._settings.layout.dense:
            return self._dense_arrays(processes)
        own = [self._rows(counted_rows(b, self._settings.ignore_index)) for b in self.batches]
        parts = [part for share in processes.gather(own) for part in share]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _rows(self, batch: Batch) -> dict[str, np.ndarray]:
        x = as_outputs("outputs", batch.outputs, self._settings.scorer.probs)
        tensors = {self._settings.inputs: x, "labels": as_labels("labels", batch.labels, x)[0]}
        if batch.features is not None:
            tensors["features"] = pooled(batch.features).float()
        arrays = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
        if batch.groups is not None:
            arrays["groups"] = np.array(as_keys("groups", batch.groups))
        return arrays

    def _dense_arrays(self, processes: ProcessGroup) -> dict[str, np.ndarray]:
        """In the model's layout if the batches agree in shape; else on one padded axis."""
        settings, own = self._settings, []
        for batch in self.batches:
            x, _, labels, _, shape = positions_of("outputs", batch, settings, None)
            assert labels is not None
            own.append((x.float().cpu(), labels.cpu(), shape))
        xs, every, shapes = zip(*(p for share in processes.gather(own) for p in share), strict=True)
        x, labels = _padded(xs, 1 / xs[0].shape[2]), _padded(every, VOID)
        ignored = VOID if settings.ignore_index is None else settings.ignore_index
        labels = labels.where(labels != VOID, ignored)
        shape = shapes[0] if len(set(shapes)) == 1 else (x.shape[1], *[1] * (len(shapes[0]) - 1))
        last = (len(x), *shape, x.shape[2])
        x = settings.layout.restored(x.flatten(0, 1), last)
        if settings.multilabel:
            labels = settings.layout.restored(labels.flatten(0, 1), last)
        else:
            labels = labels.reshape(last[:-1])
        return {settings.inputs: x.numpy(force=True), "labels": labels.numpy(force=True)}


def _padded(parts: tuple[Tensor, ...], value: float) -> Tensor:
    """Batches [B, P, ...] joined, with the longest one's P."""
    longest = max(part.shape[1] for part in parts)
    widths = [[0, 0] * (part.ndim - 2) + [0, longest - part.shape[1]] for part in parts]
    return torch.cat([pad(part, own, value=value) for part, own in zip(parts, widths, strict=True)])
