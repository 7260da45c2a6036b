"""All that differs between the CPU, accelerators and traced graphs."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.compat import is_exporting as is_exporting

_CPU_CHUNK = 2**19  # elements: float64 temporaries of this size stay in the cache
_ACCELERATOR_CHUNK = 2**24  # elements: bounds the temporaries and still fills a GPU
_MOST_CPU_ROWS = 2**15  # so that temporaries [B] stay in the cache too


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or is_exporting()


def constant(value: float) -> Tensor | float:
    """`value` for float64 arithmetic. The ONNX exporter would round a bare float to float32."""
    return torch.tensor(value, dtype=torch.float64) if is_exporting() else value


def on_host(x: Tensor) -> bool:
    """Whether `x` can be read without waiting for a device or breaking a graph."""
    return x.device.type == "cpu" and not is_tracing()


def exact(x: Tensor) -> Tensor:
    """`x` on a device that has float64: its own, or the CPU in place of MPS."""
    return x.cpu() if x.device.type == "mps" else x


def device_of(*values: object) -> torch.device:
    """Where to work on `values`: on the first device among them that `exact` keeps, or the CPU."""
    devices = (v if isinstance(v, torch.device) else getattr(v, "device", None) for v in values)
    usable = (d for d in devices if isinstance(d, torch.device) and d.type not in ("cpu", "mps"))
    return next(usable, torch.device("cpu"))


def widest(x: Tensor) -> torch.dtype:
    return torch.float32 if x.device.type == "mps" else torch.float64


def empty_rows(like: Tensor, rows: int) -> Tensor:
    """Room for `rows` rows like those of `like`. NumPy asks for huge pages, which fault less."""
    shape = (rows, *like.shape[1:])
    if on_host(like):
        return torch.from_numpy(np.empty(shape, like.numpy().dtype))
    return like.new_empty(shape)


class Scratch:
    """One buffer for all of a loop's chunks; on the CPU, fresh memory costs more than the maths."""

    def __init__(self) -> None:
        self._buffer: Tensor | None = None

    def widened(self, x: Tensor) -> Tensor:
        """A copy of `x` in the widest type, which the next call may overwrite."""
        if not on_host(x):
            return x.to(widest(x), copy=True)
        if self._buffer is None:  # the first chunk is the largest
            self._buffer = torch.from_numpy(np.empty(x.shape, np.float64))
        return self._buffer[: len(x)].copy_(x)


def chunks(x: Tensor, *others: Tensor) -> list[tuple[Tensor, ...]]:
    """Cut `x` [B, K], and tensors with the same rows, into pieces that suit the device."""
    if is_tracing():
        return [(x, *others)]
    rows = _ACCELERATOR_CHUNK // x.shape[1]
    if on_host(x):
        rows = min(_MOST_CPU_ROWS, _CPU_CHUNK // x.shape[1])
    return list(zip(*(tensor.split(max(1, rows)) for tensor in (x, *others)), strict=True))


def chunked(function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
    """Apply a function of rows chunk by chunk."""
    first, *rest = chunks(x, *others)
    head = function(*first)
    if not rest:
        return head
    result = empty_rows(head, len(x))
    room, *rooms = result.split(len(head))
    room.copy_(head)
    for room, chunk in zip(rooms, rest, strict=True):
        room.copy_(function(*chunk))
    return result


def joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts), out=empty_rows(parts[0], sum(map(len, parts))))


# NumPy's SIMD versions of the next two are several times faster than torch's on the CPU.


def sort_values(x: Tensor) -> Tensor:
    """Sort the last dimension, smallest first."""
    if not on_host(x):
        return x.sort().values
    values = empty_rows(x, len(x)).copy_(x)
    values.numpy().sort()
    return values


def top_class(x: Tensor) -> Tensor:
    """The first largest entry of each row of `x` [B, K], as indices [B]."""
    return torch.from_numpy(x.numpy().argmax(1)) if on_host(x) else x.argmax(1)
