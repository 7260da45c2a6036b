"""Calling a model, and listening to one of its layers meanwhile."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn


def call_model(model: nn.Module, inputs: Any) -> Any:
    """Call `model`, with a dict's entries as keywords if its `forward` names any of them."""
    if not isinstance(inputs, Mapping):
        return model(inputs)
    parameters = inspect.signature(getattr(model, "_orig_mod", model).forward).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    if inspect.Parameter.VAR_KEYWORD in kinds:
        if parameters.keys() & inputs.keys() or len(parameters) <= 2:
            return model(**inputs)
    elif named := {key: value for key, value in inputs.items() if key in parameters}:
        return model(**named)
    return model(inputs)


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """The layer that `name` means, though a wrapper may have been added or removed since."""
    layers = {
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


@contextmanager
def listening(model: nn.Module, name: str | None) -> Iterator[list[Tensor]]:
    """Collect what the layer `name`, if any, gives within the block."""
    heard: list[Tensor] = []
    if name is None:
        yield heard
        return

    def listen(layer: nn.Module, inputs: Any, output: Any) -> None:
        heard.append(output if isinstance(output, Tensor) else output[0])

    handle = find_layer(model, name).register_forward_hook(listen)
    try:
        yield heard
    finally:
        handle.remove()
    if not heard:
        raise ValueError(f"The layer {name!r} is not called by the model's forward pass.")
