"""Recognising the weights that a calibration was made for."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Fingerprint:
    """Checksums of each floating-point tensor, as it was and as cast to either half type.

    Names play no part, so that wrapping or compiling a network changes nothing.
    """

    full: tuple[int, ...]
    float16: tuple[int, ...]
    bfloat16: tuple[int, ...]

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "Fingerprint":
        types = (torch.float32, torch.float16, torch.bfloat16)
        return cls(*(tuple(sorted(_checksums(state, dtype))) for dtype in types))

    def matches(self, state: Mapping[str, Any]) -> bool:
        """Whether all weights in `state` were calibrated. Some may be absent: a network deployed
        alone lacks, say, the class weights of the loss that it was trained with."""
        return _checksums(state, None) <= {*self.full, *self.float16, *self.bfloat16}


def _checksums(state: Mapping[str, Any], through: torch.dtype | None) -> set[int]:
    sums = set()
    for tensor in state.values():
        if isinstance(tensor, Tensor) and tensor.is_floating_point() and not tensor.is_sparse:
            values = tensor.detach().to(through or tensor.dtype).float()
            sums.add(zlib.crc32(values.cpu().contiguous().numpy().data))
    return sums
