"""All that differs between the CPU, accelerators and traced graphs."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_CPU_CHUNK = 2**18  # elements: float64 temporaries of this size stay in the cache
_ACCELERATOR_CHUNK = 2**24  # elements: bounds the temporaries and still fills a GPU


def is_exporting() -> bool:
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())  # type: ignore[attr-defined]


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or is_exporting()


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


def chunks(x: Tensor, *others: Tensor) -> list[tuple[Tensor, ...]]:
    """Cut `x` [B, K], and tensors with the same rows, into pieces that suit the device."""
    if is_tracing():
        return [(x, *others)]
    rows = max(1, (_CPU_CHUNK if on_host(x) else _ACCELERATOR_CHUNK) // x.shape[1])
    return list(zip(*(tensor.split(rows) for tensor in (x, *others)), strict=True))


def chunked(function: Callable[..., Sequence[Tensor]], x: Tensor, *others: Tensor) -> list[Tensor]:
    """Apply a function of rows chunk by chunk, and join each of its results."""
    results = [function(*chunk) for chunk in chunks(x, *others)]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


# NumPy's SIMD versions of the next three are several times faster than torch's on the CPU.


def sort_values(x: Tensor) -> Tensor:
    """Sort the last dimension, smallest first."""
    return torch.from_numpy(np.sort(x.numpy())) if on_host(x) else x.sort().values


def top_class(x: Tensor) -> Tensor:
    """The first largest entry of each row of `x` [B, K], as indices [B, 1]."""
    return (torch.from_numpy(x.numpy().argmax(1)) if on_host(x) else x.argmax(1))[:, None]


def at_most(a: Tensor, b: Tensor) -> Tensor:
    return torch.from_numpy(a.numpy() <= b.numpy()) if on_host(a) else a <= b
