"""The uniform draw `u` of a randomized score.

It is a hash of the row and the seed. So it needs no state, leaves torch's generator alone, and is
the same whichever batch or process the row arrives in. The score stays a fixed function of the
model's outputs, which is all that split conformal's guarantee needs.
"""

import torch
from torch import Tensor

_LOW = 2**32 - 1


def uniform_draws(rows: Tensor, seed: int) -> Tensor:
    """One float64 in (0, 1) for each row of `rows` [B, K], as [B, 1]."""
    words = rows.float().view(torch.int32).long() * (rows != 0)  # -0.0 has bits of its own
    columns = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    salt = _scramble(torch.full_like(columns, seed % _LOW))
    multipliers = (_scramble(columns ^ salt) >> 1) | 1
    digest = (((words * multipliers) >> 16) & _LOW).sum(1, keepdim=True)
    return (_scramble((digest + salt[:1]) & _LOW).double() + 0.5) / 2**32


def _scramble(words: Tensor) -> Tensor:
    """Mix 32-bit words. The multipliers are odd and below 2**31, so int64 never overflows."""
    for multiplier in (0x6A09E667, 0x3C6EF373, 0x510E527F):
        words = ((words ^ (words >> 16)) * multiplier) & _LOW
    return words ^ (words >> 16)
