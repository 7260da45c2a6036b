"""Where images come from: the digits, a torchvision dataset, or folders."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits
from torchvision import datasets
from torchvision.datasets.folder import IMG_EXTENSIONS, default_loader


@dataclass(frozen=True)
class ImageSource:
    """Sequences of (PIL image, label)."""

    held_out: Any  # gives the labeled, holdout and, if need be, the unlabeled rows
    train: Any  # gives the training and validation rows; None if those come from `held_out` too
    unlabeled: Any
    class_names: list[str]


class FlatFolder:
    """The images in a folder and below it, sorted by path, with the label -1."""

    def __init__(self, root: Path) -> None:
        self.paths = sorted(
            path
            for path in root.rglob("*")
            if path.suffix.lower() in IMG_EXTENSIONS and not path.name.startswith(".")
        )
        if not self.paths:
            raise ValueError(f"There are no images in {root}.")

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Image.Image, int]:
        return default_loader(str(self.paths[index])), -1


def open_source(dataset: str, root: Path, download: bool = False) -> ImageSource:
    if dataset == "digits":
        digits = load_digits()
        images = map(Image.fromarray, (digits.images * 255 / 16).round().astype(np.uint8))
        rows = list(zip(images, digits.target.tolist(), strict=True))
        return ImageSource(rows, None, None, [str(name) for name in digits.target_names])
    return _folders(root) if dataset == "folder" else _torchvision(dataset, root, download)


def _folders(root: Path) -> ImageSource:
    parts = {
        name: datasets.ImageFolder(root / name)
        for name in ("train", "val")
        if (root / name).is_dir()
    }
    if not parts:
        raise ValueError(f"{root} needs a folder 'train' or 'val' with a subfolder for each class.")
    held_out = parts.get("val", parts.get("train"))
    assert held_out is not None
    train = parts["train"] if len(parts) == 2 else None
    if train is not None and train.classes != held_out.classes:
        odd = sorted(set(train.classes) ^ set(held_out.classes))
        raise ValueError(f"'train' and 'val' in {root} must have the same classes, unlike {odd}.")
    unlabeled = FlatFolder(root / "unlabeled") if (root / "unlabeled").is_dir() else None
    return ImageSource(held_out, train, unlabeled, held_out.classes)


def _torchvision(name: str, root: Path, download: bool) -> ImageSource:
    kind = getattr(datasets, name, None)
    parameters = inspect.signature(kind).parameters if isinstance(kind, type) else {}
    if kind is None or "download" not in parameters or not {"train", "split"} & parameters.keys():
        raise ValueError(
            "`dataset` must be 'digits', 'folder' or a torchvision dataset with a training and a "
            f"test part, such as 'CIFAR10', but got {name!r}."
        )
    key, values = (
        ("train", (True, False)) if "train" in parameters else ("split", ("train", "test"))
    )
    try:
        train, test = (kind(root, download=download, **{key: value}) for value in values)
    except RuntimeError as error:
        raise OSError(f"{name} is not in {root}, and could not be fetched: {error}") from error
    names = getattr(test, "classes", None) or sorted({label for _, label in test})
    return ImageSource(test, train, None, [str(name) for name in names])
