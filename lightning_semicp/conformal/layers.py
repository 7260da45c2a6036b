"""Calling a model, and listening to one of its layers meanwhile."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

LABEL_KEYS = ("labels", "label", "y", "target", "targets")
GROUP_KEYS = ("groups", "group")
_INPUT_KEYS = ("x", "inputs", "input", "image", "images", "pixel_values", "features")


def call_model(model: nn.Module, inputs: Any) -> Any:
    """Call `model` on a tensor, or on a tuple or dict in the way that its `forward` asks for."""
    if not isinstance(inputs, Mapping | tuple | list):
        return model(inputs)
    parameters = inspect.signature(getattr(model, "_orig_mod", model).forward).parameters
    named = [p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not isinstance(inputs, Mapping):
        required = sum(p.default is p.empty for p in named)
        return model(*inputs) if required > 1 else model(inputs)

    data = {key: value for key, value in inputs.items() if key not in LABEL_KEYS + GROUP_KEYS}
    keywords = {p.name: inputs[p.name] for p in named if p.name in inputs.keys() - {*LABEL_KEYS}}
    if keywords or not named:
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return model(**(data | keywords if takes_any else keywords))
    if named[0].name == "batch" or "dict" in str(named[0].annotation).lower():
        return model(inputs)
    candidates = [key for key in _INPUT_KEYS if key in data] or list(data)
    return model(data[candidates[0]] if len(candidates) == 1 else inputs)


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """The layer that `name` means, though a wrapper may have been added or removed since."""
    layers: dict[str, nn.Module] = {
        path.replace("_orig_mod.", ""): layer for path, layer in model.named_modules() if path
    }
    parts = name.replace("_orig_mod.", "").split(".")
    for start in range(min(2, len(parts))):
        wanted = ".".join(parts[start:])
        inside = [layer for path, layer in layers.items() if path.partition(".")[2] == wanted]
        if wanted in layers:
            return layers[wanted]
        if len(inside) == 1:
            return inside[0]
    raise ValueError(f"The model has no layer {name!r}. Its layers include {list(layers)[:20]}.")


def record(heard: list[Tensor], layer: nn.Module, inputs: Any, output: Any) -> None:
    """A forward hook, once `heard` is bound."""
    heard.append(output if isinstance(output, Tensor) else output[0])


@contextmanager
def listening(model: nn.Module, name: str | None) -> Iterator[list[Tensor]]:
    """Collect what the layer `name`, if any, gives within the block."""
    heard: list[Tensor] = []
    if name is None:
        yield heard
        return
    handle = find_layer(model, name).register_forward_hook(partial(record, heard))
    try:
        yield heard
    finally:
        handle.remove()
    if not heard:
        raise ValueError(f"The layer {name!r} is not called by the model's forward pass.")
