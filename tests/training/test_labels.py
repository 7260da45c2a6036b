"""The module's training and the callback's pass read labels, masks and logits alike."""

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, interpolate
from torch.utils.data import DataLoader

from lightning_semicp import SemiCPCallback, SemiCPModule, Settings, calibrate
from tests import toys
from tests.dense import CLASSES, LAYOUTS, examples
from tests.toys import LABELED, loader, trainer


def dicts(**columns):
    rows = zip(*columns.values(), strict=True)
    return DataLoader([dict(zip(columns, row, strict=True)) for row in rows], 8)


def calibrated(net, **options):
    semicp = SemiCPCallback(**options)
    trainer(semicp).validate(SemiCPModule(net), verbose=False)
    return semicp.calibration


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({}, (9, 1)),
        ({}, (9, 3)),
        ({"class_dim": 1}, (9, 1, 2, 2)),
        ({"class_dim": 1}, (9, 3, 2, 2)),
        ({"multilabel": True}, (9, 3)),
    ],
)
def test_soft_labels_train_as_they_are(settings, shape):
    x, shares = torch.randn(shape), torch.rand(shape)
    if shape[1] == 1 or "multilabel" in settings:
        wanted = binary_cross_entropy_with_logits(x, shares)
    else:
        wanted = cross_entropy(x, shares := shares.softmax(1))
    task = Settings(**settings).task
    assert task.fit_of(x, shares).loss == pytest.approx(wanted.item(), rel=1e-5)
    with pytest.raises(ValueError, match="`labels`"):
        task.fit_of(x, shares + 1)


@pytest.mark.parametrize("given_to", ["callback", "module"])
def test_training_goes_through_logits_fn_and_labels_fn(given_to):
    def upsampled(module, batch):
        return interpolate(module(batch["image"]), size=6)

    x, labels = examples("pixels", 16, 0)
    rows, net = dicts(image=x, truth=labels), nn.Conv2d(CLASSES, CLASSES, 2, stride=2)
    wanted = cross_entropy(interpolate(net(x[8:]), size=6), labels[8:], ignore_index=255)
    own = {"logits_fn": upsampled} if given_to == "module" else {}
    options = {"labels_fn": lambda batch: batch["truth"], "logits_fn": upsampled}
    run = trainer(SemiCPCallback(labeled=rows, unlabeled=rows, **options, **LAYOUTS["pixels"]))
    run.fit(SemiCPModule(net, lr=0, **own), rows, rows)
    assert run.callback_metrics["train_loss"] == pytest.approx(wanted.item())
    assert "val_acc" in run.callback_metrics


def test_functions_for_the_calibration_rows_alone_leave_training_as_it_was():
    def weights(**options):
        torch.manual_seed(0)
        semicp = SemiCPCallback(estimator="split", **options)
        return toys.fit(semicp, model=SemiCPModule(toys.network()))[0].model[1].running_mean

    usual, own = weights(labeled=loader(LABELED)), dicts(a=LABELED[0], b=LABELED[1])
    functions = {"logits_fn": lambda m, batch: m(batch["a"]), "labels_fn": lambda batch: batch["b"]}
    assert torch.equal(weights(labeled=own, **functions), usual)
    for function in (
        lambda m, b: m(b[0]).numpy(),
        lambda m, b: m.eval()(b[0]),
        lambda m, b: m(b[0]).detach(),
    ):
        assert torch.equal(weights(labeled=loader(LABELED), logits_fn=function), usual)
    softmax = {"logits_fn": lambda m, batch: m(batch[0]).softmax(1), "inputs": "probs"}
    assert torch.equal(weights(labeled=loader(LABELED), **softmax), usual)


@pytest.mark.parametrize(
    ("key", "options"), [("mask", {}), ("truth", {"labels_fn": lambda batch: batch["truth"]})]
)
def test_labels_and_their_marks_under_other_keys(key, options):
    (x, labels), (many, marks) = examples("pixels", 20, 0), examples("pixels", 40, 1)
    loaders = {
        "labeled": dicts(image=x, **{key: labels}),
        "unlabeled": dicts(image=many, **{key: marks}),
    }
    wanted = calibrate(x, labels, many, unlabeled_mask=marks != 255, **LAYOUTS["pixels"])
    found = calibrated(nn.Identity(), **loaders, **options, **LAYOUTS["pixels"])
    assert found.threshold == wanted.threshold


class Masked(nn.Module):
    def forward(self, x, mask):
        return x


@pytest.mark.parametrize(("net", "others"), [(Masked(), ()), (nn.Identity(), ["tags"])])
def test_a_mask_of_padding_is_no_label(net, others):
    x, labels = examples("tokens", 20, 0)
    rows = dicts(x=x, mask=(labels >= 0).long(), **dict.fromkeys(others, labels))
    with pytest.raises(ValueError, match="Found no labels"):
        calibrated(net, labeled=rows, estimator="split", class_dim=-1)


def test_special_tokens_count_in_no_example():
    class Encoder(nn.Module):
        def forward(self, x, **kwargs):
            assert "special_tokens_mask" not in kwargs
            return x

    (x, labels), (many, hidden) = examples("tokens", 20, 0), examples("tokens", 40, 1)
    labeled = dicts(x=x, labels=labels, special_tokens_mask=(labels < 0).long())
    unlabeled = dicts(x=many, special_tokens_mask=(hidden < 0).long())
    found = calibrated(Encoder(), labeled=labeled, unlabeled=unlabeled, **LAYOUTS["tokens"])
    wanted = calibrate(x, labels, many, unlabeled_mask=hidden >= 0, **LAYOUTS["tokens"])
    assert found.threshold == wanted.threshold
    assert "unmarked" not in found.diagnostics.warnings


def test_names_for_labels_train_and_calibrate():
    names = ["cat", "dog", "eel", "fox"]
    rows = dicts(x=LABELED[0], label=[names[label] for label in LABELED[1]])
    semicp = SemiCPCallback(labeled=rows, estimator="split", class_names=names)
    trainer(semicp).fit(module := SemiCPModule(nn.Linear(4, 4)), rows, rows)
    assert semicp.calibration.threshold == toys.expected(module, estimator="split").threshold


def test_a_segmenter_trains_with_no_callback():
    x, labels = examples("pixels", 16, 0)
    labels, net = labels % CLASSES, nn.Conv2d(CLASSES, CLASSES, 1)
    (run := trainer()).fit(SemiCPModule(net, lr=0), loader([x, labels]))
    assert run.callback_metrics["train_loss"] == pytest.approx(cross_entropy(net(x), labels).item())
