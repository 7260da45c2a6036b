"""Recognising the weights that a calibration was made for."""

import json
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

_TOLERANCE = 0.02  # between two sketches; it admits a cast to bfloat16


@dataclass(frozen=True)
class WeightChecksums:
    """Checksums of each tensor, as it was and as cast to either half type.

    A model matches if all of its tensors are among them, under any names. So a network may be
    wrapped, compiled, or deployed without, say, the class weights of its loss.

    Attributes:
        names: A checksum of the tensors' names. A model with the very same names must also have
            each tensor under its own name. None marks format 1, which knows only the float
            tensors of `state_dict()`.
        constants: Sketches of the tensors that `forward` reads but no checkpoint holds. A model
            computes these when it is built, so they may differ by rounding between machines.
    """

    full: tuple[int, ...]
    float16: tuple[int, ...]
    bfloat16: tuple[int, ...]
    names: int | None
    constants: dict[str, tuple[tuple[float, ...], ...]]

    @classmethod
    def of(cls, model: nn.Module, constants: Collection[str] = ()) -> "WeightChecksums":
        """The record of `model`, with those of its `unsaved_tensors` that `constants` names."""
        weights, rows = _weights(model), []
        for tensor in map(_gathered, weights.values()):
            rows.append([_checksum(tensor, t) for t in (None, torch.float16, torch.bfloat16)])
        sketches: dict[str, tuple[tuple[float, ...], ...]] = {}
        for name, tensor in unsaved_tensors(model).items():
            if name in constants:
                kind = _kind(name, tensor)
                sketches[kind] = (*sketches.get(kind, ()), sketch(tensor))
        full, float16, bfloat16 = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(full, float16, bfloat16, _names_checksum(weights), sketches)

    def matches(self, model: nn.Module) -> bool:
        """Whether `model` has these weights. If it is sharded, all processes must ask."""
        if self.names is None:
            return self.matches_state(model.state_dict())
        return self._holds(_weights(model)) and all(
            any(_close(sketch(tensor), known) for known in self.constants[kind])
            for name, tensor in (unsaved_tensors(model) if self.constants else {}).items()
            if (kind := _kind(name, tensor)) in self.constants
        )

    def matches_state(self, state: Mapping[str, Any]) -> bool:
        """`matches` for a checkpoint's weights, among whose integers may be a metric's counts."""
        if self.names is None:
            plain = {k: v for k, v in state.items() if isinstance(v, Tensor) and not v.is_sparse}
            return self._holds({k: v for k, v in plain.items() if v.is_floating_point()})
        weights = _flattened(state)
        if _names_checksum(weights) != self.names:
            weights = {k: v for k, v in weights.items() if v.is_floating_point()}
        return self._holds(weights)

    def _holds(self, weights: Mapping[str, Tensor]) -> bool:
        found = [_checksum(_gathered(tensor), None) for tensor in weights.values()]
        if _names_checksum(weights) != self.names:
            return set(found) <= {*self.full, *self.float16, *self.bfloat16}
        columns = zip(found, self.full, self.float16, self.bfloat16, strict=True)
        return all(own in known for own, *known in columns)


def unsaved_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The buffers that are not persistent, and the tensors that are plain attributes."""
    found = {}
    for path, layer in model.named_modules():
        if not _is_metric(layer):
            buffers = {name: layer._buffers.get(name) for name in layer._non_persistent_buffers_set}
            for name, value in (vars(layer) | buffers).items():
                if type(value) is Tensor and value.layout == torch.strided and not value.is_meta:
                    found[f"{path}.{name}"] = value
    return found


def sketch(tensor: Tensor) -> tuple[float, ...]:
    """The logarithm of a tensor's norm, and three projections of its direction."""
    values = _real(tensor.detach()).cpu().double().flatten().nan_to_num(0, 0, 0)
    norm = values.norm().clamp(min=1e-30)
    places = torch.arange(1, len(values) + 1, dtype=torch.float64) ** 2
    shadows = [values @ (places * step).cos() / norm for step in (1, 2, 3)]
    return tuple(float(number) for number in (norm.log(), *shadows))


def _close(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    return all(abs(a - b) <= _TOLERANCE for a, b in zip(first, second, strict=True))


def _kind(name: str, tensor: Tensor) -> str:
    """What survives wrapping a model. A cache that has grown is of another kind, and passes."""
    return f"{name.rpartition('.')[2]}{list(tensor.shape)}"


def _weights(model: nn.Module) -> dict[str, Tensor]:
    """What `state_dict()` gives, and what it would give if nothing were left out of it."""
    state, own, metrics = model.state_dict(), dict[str, Any](), []
    for path, layer in model.named_modules():
        if _is_metric(layer):
            metrics.append(_plain_name(f"{path}."))
        else:
            layer._save_to_state_dict(own, f"{path}." if path else "", keep_vars=False)
    return {
        name: tensor
        for name, tensor in _flattened(own | state).items()
        if tensor.is_floating_point() or not name.startswith(tuple(metrics))
    }


def _flattened(state: Mapping[str, Any]) -> dict[str, Tensor]:
    """The tensors in a `state_dict()`, sorted by name, without counters such as batch norm's."""
    pairs = (pair for name, value in state.items() for pair in _tensors(_plain_name(name), value))
    kept = {name: t for name, t in pairs if t.is_floating_point() or t.numel() > 1}
    return dict(sorted(kept.items()))


def _tensors(name: str, value: Any) -> Iterator[tuple[str, Tensor]]:
    """Unpack the tuples, script objects and tensor subclasses in which quantized weights come."""
    parts: Mapping[Any, Any] = {}
    if isinstance(value, Tensor):
        if nn.parameter.is_lazy(value) or value.is_meta:
            return
        if hasattr(value, "__tensor_flatten__") and not hasattr(value, "full_tensor"):
            parts = {part: getattr(value, part) for part in value.__tensor_flatten__()[0]}
        else:
            yield name, _real(value.detach())
    elif isinstance(value, Mapping | list | tuple):
        parts = value if isinstance(value, Mapping) else dict(enumerate(value))
    elif isinstance(value, torch.ScriptObject) and value._has_method("__getstate__"):  # type: ignore[attr-defined]
        parts = {"state": value.__getstate__()}
    for key, part in parts.items():
        yield from _tensors(f"{name}.{key}", part)


def _real(tensor: Tensor) -> Tensor:
    if tensor.is_quantized:
        return tensor.dequantize()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse().coalesce()
        return _real(entries.values()).flatten() if entries._nnz() else entries.values()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _gathered(tensor: Any) -> Tensor:
    """The whole of a tensor that may be sharded, and whose shards a checkpoint has on the CPU."""
    if hasattr(tensor, "full_tensor"):
        with torch.inference_mode(False):
            tensor = tensor.to(tensor.device_mesh.device_type).full_tensor()
    whole: Tensor = tensor.cpu()
    return whole


def _checksum(tensor: Tensor, through: torch.dtype | None) -> int:
    if tensor.is_floating_point():
        tensor = tensor.to(through or tensor.dtype).float()
    return zlib.crc32(tensor.contiguous().numpy().data)


def _names_checksum(weights: Mapping[str, Tensor]) -> int:
    return zlib.crc32(json.dumps(list(weights)).encode())


def _plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _is_metric(layer: nn.Module) -> bool:
    return hasattr(type(layer), "metric_state")  # without importing torchmetrics
