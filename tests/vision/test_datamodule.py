from itertools import combinations
from pathlib import Path

import pytest
import torch

from lightning_semicp.vision.datamodule import ImageDataModule
from tests.vision.folders import make_classes, make_images

SIZES = {"n_val": 3, "n_labeled": 4, "n_unlabeled": 5, "n_holdout": 6}


def splits(*arguments, **options):
    data = ImageDataModule(*arguments, **SIZES | options)
    data.setup("fit")
    return data.splits


@pytest.mark.parametrize(
    ("parts", "train", "unlabeled"),
    [(["train"], 12, 5), (["train", "val"], 27, 5), (["val", "unlabeled"], 17, 7)],
)
def test_folder_splits_are_disjoint_and_only_training_is_augmented(parts, train, unlabeled):
    for part in parts:
        make_images(Path(part), 7) if part == "unlabeled" else make_classes(Path(part), 3, 10)
    found = splits("folder", ".", augment=True, image_size=16)
    sizes = {"train": train, "val": 3, "labeled": 4, "unlabeled": unlabeled, "holdout": 6}
    assert {name: len(split) for name, split in found.items()} == sizes
    for first, second in combinations(found.values(), 2):
        assert first.source is not second.source or not {*first.rows} & {*second.rows}
    assert found["unlabeled"][0].shape == (3, 16, 16)
    for name, split in found.items():
        steady = all(torch.equal(split[0][0], split[0][0]) for _ in range(5))
        assert steady == (name != "train")


def test_splits_follow_the_seed_and_more_labels_leave_the_holdout_alone():
    first = splits("digits")
    assert splits("digits", n_labeled=9)["holdout"].rows == first["holdout"].rows
    assert splits("digits", seed=1)["holdout"].rows != first["holdout"].rows


def test_bad_data_is_named():
    with pytest.raises(ValueError, match=r"too few for .*n_labeled=5000"):
        splits("digits", n_labeled=5000)
    with pytest.raises(ValueError, match="'CIFAR11'"):
        splits("CIFAR11")
    with pytest.raises(ValueError, match="needs a folder 'train' or 'val'"):
        splits("folder", ".")
    make_classes(Path("train"), 3, 1)
    make_classes(Path("val"), 2, 1)
    with pytest.raises(ValueError, match=r"same classes.*class0002"):
        splits("folder", ".")
