"""Finding the labeled, unlabeled and holdout loaders."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, RandomSampler, SequentialSampler

from lightning_semicp.training.framework import validation_loaders

LoaderSpec = Iterable[Any] | int | str | None
_POSITIONS = {"labeled": 0, "unlabeled": 1}


@dataclass(frozen=True)
class Source:
    """A loader, and its place among the validation loaders if it is one of them."""

    role: str
    loader: Iterable[Any]
    validation_index: int | None = None


@dataclass(frozen=True)
class Sources:
    labeled: Source
    unlabeled: Source | None
    holdout: Source | None
    validation: list[Any]


def check_spec(role: str, spec: LoaderSpec) -> LoaderSpec:
    if isinstance(spec, Iterator):
        raise TypeError(f"`{role}` is an iterator, which can be read only once. Pass a DataLoader.")
    unbatched = isinstance(spec, Dataset | Tensor | bool) or hasattr(spec, "__array__")
    if unbatched or not isinstance(spec, Iterable | int | None):
        raise TypeError(
            f"`{role}` must be a DataLoader, or an index or key among the validation loaders, "
            f"but got {type(spec).__name__}. Wrap a dataset in a DataLoader."
        )
    return spec


def find_sources(
    trainer: Trainer, specs: Mapping[str, LoaderSpec], needs_unlabeled: bool
) -> Sources:
    validation = keyed(validation_loaders(trainer))
    found = {role: _named(trainer, role, spec, validation) for role, spec in specs.items()}
    taken = {source.validation_index for source in found.values() if source}
    for role, position in _POSITIONS.items():
        wanted = role == "labeled" or needs_unlabeled
        if wanted and found[role] is None and position < len(validation) and position not in taken:
            found[role] = Source(role, list(validation.values())[position], position)

    labeled, unlabeled = found["labeled"], found["unlabeled"]
    if labeled is None or (unlabeled is None and needs_unlabeled):
        role, place = ("labeled", "first") if labeled is None else ("unlabeled", "second")
        raise ValueError(
            f"SemiCPCallback found no {role} loader. Pass `{role}=`, define `{role}_dataloader()` "
            f"on the datamodule or module, or make it the {place} validation loader."
            + (" To do without one, set `estimator='split'`." if labeled else "")
        )
    return Sources(labeled, unlabeled, found["holdout"], list(validation.values()))


def keyed(loaders: Any) -> dict[int | str, Any]:
    if isinstance(loaders, Mapping):
        return dict(loaders)
    if isinstance(loaders, list | tuple):
        return dict(enumerate(loaders))
    return {} if loaders is None else {0: loaders}


def _named(
    trainer: Trainer, role: str, spec: LoaderSpec, validation: dict[int | str, Any]
) -> Source | None:
    """The loader that an argument, a hook or a validation key gives to `role`."""
    keys, loaders = list(validation), list(validation.values())
    for owner in (trainer.datamodule, trainer.lightning_module):  # type: ignore[attr-defined]
        if spec is None and hasattr(owner, f"{role}_dataloader"):
            spec = check_spec(f"{role}_dataloader()", getattr(owner, f"{role}_dataloader")())
    if spec is None and role in keys:
        spec = role
    if spec is None:
        return None
    if isinstance(spec, str) and spec in keys:
        spec = validation[spec]
    elif isinstance(spec, int) and -len(keys) <= spec < len(keys):
        return Source(role, loaders[spec], spec % len(keys))
    elif isinstance(spec, int | str):
        raise ValueError(f"`{role}={spec!r}` names no validation loader. There are: {keys}.")
    assert isinstance(spec, Iterable)
    index = next((i for i, other in enumerate(loaders) if _same_rows(spec, other)), None)
    return Source(role, spec, index)


def _same_rows(first: Any, second: Any) -> bool:
    """Also for two loaders that a hook made, at two calls, over all of one dataset."""
    samplers = (getattr(loader, "sampler", None) for loader in (first, second))
    whole = all(isinstance(sampler, SequentialSampler | RandomSampler) for sampler in samplers)
    return first is second or (whole and dataset_of(first) is dataset_of(second))


def dataset_of(loader: Any) -> Any:
    return loader.dataset if isinstance(loader, DataLoader) else loader
