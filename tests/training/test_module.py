import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

from lightning_semicp import SemiCPCallback, SemiCPModule
from tests import toys
from tests.toys import (
    HOLDOUT,
    LABELED,
    UNLABELED,
    callback,
    expected,
    fit,
    loader,
    network,
    trainer,
)


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_calibration_survives_checkpoints(weights_only):
    semicp = callback(temperature=2)
    averaging = [toys.WeightAveraging()] if toys.WeightAveraging else []
    module, run = fit(semicp, *averaging, model=SemiCPModule(network()))
    run.save_checkpoint("saved.ckpt", weights_only=weights_only)
    loaded = SemiCPModule.load_from_checkpoint("saved.ckpt", model=network())

    (batch,) = trainer().predict(loaded, loader(HOLDOUT[:1], 200))
    logits = toys.logits(module, HOLDOUT)
    sets = expected(module, temperature=2).predict(logits)
    wanted = {
        "sets": sets,
        "size": sets.sum(1),
        "top1": logits.argmax(1),
        "probs": (logits / 2).softmax(1),
    }
    torch.testing.assert_close(batch, wanted)


def test_a_given_calibration_replaces_the_checkpoints():
    semicp = callback()
    module, _ = fit(semicp, model=SemiCPModule(network()))
    own = expected(module, alpha=0.3)
    loaded = SemiCPModule.load_from_checkpoint(
        semicp.checkpoint_path, model=network(), calibration=own
    )
    (batch,) = trainer().predict(copy.deepcopy(loaded), loader(HOLDOUT, 200))
    assert torch.equal(batch["sets"], own.predict(toys.logits(module, HOLDOUT)))


def test_half_precision_keeps_the_calibration():
    module, _ = fit(callback(), model=SemiCPModule(network()))
    threshold = module.calibration.threshold
    assert module.half().current_calibration().threshold == threshold
    assert threshold.dtype == torch.float64


def test_predicting_says_what_is_missing_or_wrong():
    net = network()
    with pytest.raises(ValueError, match=r"no calibration.*SemiCPCallback"):
        trainer().predict(SemiCPModule(net), loader(HOLDOUT))
    module = SemiCPModule(net, calibration=expected(net))
    with pytest.raises(ValueError, match="NaN"):
        trainer().predict(module, loader([HOLDOUT[0] / 0 * 0]))
    module.load_state_dict(SemiCPModule(network()).state_dict())
    with pytest.raises(ValueError, match="other weights"):
        trainer().predict(module, loader(HOLDOUT))
    with pytest.raises(TypeError, match=r"Calibration\.load"):
        SemiCPModule(net, calibration="calibration.json")


@pytest.mark.parametrize(
    ("scheduler", "rate"),
    [
        (partial(StepLR, step_size=1, gamma=0.5), 0.025),
        (partial(ReduceLROnPlateau, patience=9), 0.1),
    ],
)
def test_optimizer_and_scheduler(scheduler, rate):
    module = SemiCPModule(
        network(), optimizer=partial(torch.optim.SGD, lr=0.1), scheduler=scheduler
    )
    _, run = fit(model=module, val=loader(HOLDOUT))
    assert isinstance(run.optimizers[0], torch.optim.SGD)
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(rate)


@pytest.mark.parametrize(
    ("val", "callbacks"),
    [
        ([loader(LABELED), loader(UNLABELED[:1])], []),
        ([loader(LABELED), loader([UNLABELED[0], -1 + 0 * UNLABELED[1]])], []),
        ({"unlabeled": loader(UNLABELED), "labeled": loader(LABELED)}, []),
        ([loader(LABELED), loader(UNLABELED)], [SemiCPCallback()]),
    ],
)
def test_unlabeled_validation_batches_are_ignored(val, callbacks):
    module, run = fit(*callbacks, model=SemiCPModule(network()), val=val)
    logged = {k: v for k, v in run.callback_metrics.items() if k.startswith("val")}
    logits, labels = toys.logits(module, LABELED), LABELED[1]
    accuracy = (logits.argmax(1) == labels).float().mean()
    torch.testing.assert_close(
        logged, {"val_loss": nn.functional.cross_entropy(logits, labels), "val_acc": accuracy}
    )


@pytest.mark.parametrize(
    ("outputs", "form"),
    [
        (1, lambda y: (y > 1).float()[:, None]),
        (4, lambda y: y.int()),
        (4, lambda y: torch.eye(4)[y]),
    ],
    ids=["sigmoid", "int32", "one-hot"],
)
def test_it_learns_from_labels_in_any_form(outputs, form):
    train, val = ((x, form(y)) for x, y in (toys.TRAIN, HOLDOUT))
    run = trainer(callback(labeled=loader(val)), max_epochs=8)
    run.fit(SemiCPModule(nn.Linear(4, outputs), lr=0.05), loader(train), loader(val))
    assert run.callback_metrics["val_acc"] > 0.8
    assert run.callback_metrics["semicp/labeled/avg_size"] < 1.5


def test_validation_rows_that_are_also_the_unlabeled_rows_are_still_scored():
    val = loader(HOLDOUT)
    _, run = fit(callback(unlabeled=val), model=SemiCPModule(network()), val=val)
    assert "val_loss" in run.callback_metrics
