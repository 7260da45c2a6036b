"""Outputs that are kept for a second look: the in-sample figures, and the file for studies."""

from collections.abc import Iterable, Iterator

import torch

from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.serving.groups import pooled

_BUDGET = 2**25  # logits of pixels or tokens


class Kept:
    """Batches as they passed. Unless `everything` is wanted, dense ones stop at a budget."""

    def __init__(self, settings: Settings, everything: bool) -> None:
        self.batches: list[Batch] = []
        self.complete = True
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
