"""The processes that share one calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Peers:
    """This process's place in torch's default process group; alone by default.

    Every process must make the same calls in the same order.
    """

    rank: int = 0
    size: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, in rank order. Sizes may differ; tensors belong on the CPU."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def first(self, value: T) -> T:
        """Rank 0's `value`."""
        box: list[Any] = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, src=0)
        result: T = box[0]
        return result

    def cat(self, rows: Tensor) -> Tensor:
        if self.size == 1:
            return rows
        return torch.cat(self.gather(rows.cpu().clone())).to(rows.device)

    def sum(self, counts: Tensor) -> Tensor:
        return self.cat(counts[None]).sum(0)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Fail on all processes if the block, which must not communicate, fails on any."""
        try:
            yield
        except Exception as error:
            self.gather((error_kind(error), f"Process {self.rank} failed: {error}"))
            raise
        failures: list[Any] = self.gather(None)
        for kind, message in filter(None, failures):
            raise kind(message)


def error_kind(error: Exception) -> type[Exception]:
    """The built-in class under which to pass `error` on."""
    kinds = (ValueError, TypeError, OSError)
    return next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)


ALONE = Peers()
