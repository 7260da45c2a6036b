"""Every way to hand over the rows gives the calibration of the clean form."""

from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, SubsetRandomSampler, WeightedRandomSampler

from lightning_semicp import SemiCPCallback, SemiCPModule, SemiCPWarning
from tests import toys
from tests.toys import HOLDOUT, LABELED, UNLABELED, Plain, Stream, callback, expected, fit, loader

FEW, MANY, HELD = loader(LABELED), loader(UNLABELED[:1]), loader(HOLDOUT)


def assert_clean(semicp, model):
    assert (semicp.calibration.n_labeled, semicp.calibration.n_unlabeled) == (41, 203)
    assert semicp.calibration.threshold.item() == pytest.approx(
        expected(model).threshold.item(), abs=1e-6
    )


def calibrated(semicp, model):
    fit(semicp, model=model, max_epochs=0)
    return semicp


class Hooks:
    def labeled_dataloader(self):
        return FEW

    def unlabeled_dataloader(self):
        return MANY

    def holdout_dataloader(self):
        return HELD


@pytest.mark.parametrize(
    ("options", "val"),
    [
        ({"holdout": 2}, [FEW, MANY, HELD]),
        ({"labeled": 2, "unlabeled": 0, "holdout": -2}, [MANY, HELD, FEW]),
        ({"labeled": "a", "unlabeled": "b", "holdout": "c"}, {"c": HELD, "b": MANY, "a": FEW}),
        ({}, {"holdout": HELD, "unlabeled": MANY, "labeled": FEW}),
        ({"unlabeled": MANY, "holdout": HELD}, FEW),
    ],
)
@pytest.mark.parametrize("limit_val_batches", [1, 0])
def test_validation_loaders(options, val, limit_val_batches):
    semicp = SemiCPCallback(**options)
    model, _ = fit(semicp, val=val, limit_val_batches=limit_val_batches)
    assert_clean(semicp, model)
    assert semicp.report.figures["holdout"].semicp.rows == 101


def test_hooks_of_the_module_come_before_validation_loaders():
    class Module(Hooks, Plain):
        pass

    semicp = SemiCPCallback()
    model, _ = fit(semicp, model=Module(), val=[HELD, HELD])
    assert_clean(semicp, model)


def test_hooks_of_the_datamodule_and_its_transfer_hooks():
    class Data(Hooks, pl.LightningDataModule):
        def train_dataloader(self):
            return loader(toys.TRAIN)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] * 2, *batch[1:]]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            augmentation = torch.randn_like(batch[0]) * self.trainer.training
            return [batch[0] / 2 + augmentation, *batch[1:]]

    semicp, model = SemiCPCallback(), Plain()
    toys.trainer(semicp).fit(model, Data())
    assert_clean(semicp, model)


@pytest.mark.parametrize(
    "unlabeled",
    [
        DataLoader(UNLABELED[0], 16),
        loader([UNLABELED[0], torch.full((203,), -1)]),
        loader(UNLABELED, shuffle=True, drop_last=True),
        loader(UNLABELED, sampler=WeightedRandomSampler(range(1, 204), 50)),
        loader([torch.cat([UNLABELED[0], HOLDOUT[0]])], sampler=SubsetRandomSampler(range(203))),
        loader(UNLABELED, 1, batch_sampler=[range(200), [200, 201, 202, 0]]),
        DataLoader(Stream(UNLABELED), 16, drop_last=True),
        list(UNLABELED[0].split(50)),
    ],
    ids=["bare", "dummy", "shuffled", "weighted", "subset", "batch sampler", "stream", "list"],
)
def test_unlabeled_loaders(unlabeled):
    model = Plain()
    assert_clean(calibrated(callback(unlabeled=unlabeled), model), model)


class Keywords(Plain):
    def forward(self, pixels, scale=1, labels=None):
        assert labels is None
        return SimpleNamespace(logits=self.net(pixels) * scale)


class WholeBatch(Plain):
    def forward(self, batch):
        return {"logits": self.net(batch["pixels"])}


@pytest.mark.parametrize("kind", [Plain, Keywords, WholeBatch])
@pytest.mark.parametrize("wrapped", [False, True])
def test_dict_batches(kind, wrapped):
    def dicts(rows):
        return DataLoader([{"pixels": x, "labels": y} for x, y in zip(*rows, strict=True)], 16)

    model, semicp = kind(), SemiCPCallback(labeled=dicts(LABELED), unlabeled=dicts(UNLABELED))
    assert_clean(calibrated(semicp, SemiCPModule(model) if wrapped else model), model.net)


def test_functions_for_unusual_batches():
    semicp = SemiCPCallback(
        labeled=loader(LABELED[::-1]),
        unlabeled=loader(UNLABELED[::-1]),
        logits_fn=lambda module, batch: module.net(batch[1]),
        labels_fn=lambda batch: torch.eye(4)[batch[0]],
    )
    model = Plain()
    assert_clean(calibrated(semicp, model), model)


def test_an_empty_unlabeled_loader_gives_split_conformal():
    model = Plain()
    with pytest.warns(SemiCPWarning, match="split conformal"):
        semicp = calibrated(callback(unlabeled=DataLoader([])), model)
    assert semicp.calibration.threshold == expected(model, estimator="split").threshold


def test_split_conformal_needs_no_unlabeled_loader():
    semicp = calibrated(SemiCPCallback(labeled=FEW, estimator="split"), Plain())
    assert (semicp.calibration.n_labeled, semicp.calibration.n_unlabeled) == (41, 0)


def test_a_batch_samplers_own_batches_are_kept():
    def collate(rows):
        assert len({int(label) for _, label in rows}) == 1
        return torch.utils.data.default_collate(rows)

    by_label = [(UNLABELED[1] == label).nonzero()[:, 0] for label in range(4)]
    model, unlabeled = Plain(), loader(UNLABELED, 1, batch_sampler=by_label, collate_fn=collate)
    assert_clean(calibrated(callback(unlabeled=unlabeled), model), model)


def test_a_squeezed_last_batch_of_one_row():
    semicp = callback(
        labeled=loader([LABELED[0], LABELED[1] % 2], 40),
        logits_fn=lambda module, batch: module(batch[0])[:, :1].squeeze(),
    )
    assert calibrated(semicp, Plain()).calibration.n_labeled == 41


def test_a_network_that_reads_the_group_gets_it_in_calibration_too():
    class Shifted(Plain):
        def forward(self, x, group=0):
            return self.net(x + group - 1)

    def dicts(rows):
        return DataLoader(
            [{"x": x, "y": y, "group": torch.ones(1)} for x, y in zip(*rows, strict=True)], 16
        )

    model, semicp = Shifted(), SemiCPCallback(labeled=dicts(LABELED), unlabeled=dicts(UNLABELED))
    assert_clean(calibrated(semicp, SemiCPModule(model)), model.net)


def test_labeled_batches_without_labels_are_named():
    with pytest.raises(ValueError, match=r"no labels in a batch of 1 field.*labels_fn"):
        calibrated(callback(labeled=MANY), Plain())
