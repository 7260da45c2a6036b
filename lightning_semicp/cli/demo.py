"""`semicp demo`: the whole job on scikit-learn's handwritten digits."""

import argparse
import logging
import os
import warnings
from pathlib import Path

import torch
import wandb
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import WandbLogger

from lightning_semicp.reporting.console import print_line, print_table
from lightning_semicp.study.outputs import Outputs
from lightning_semicp.study.plan import Plan
from lightning_semicp.study.runner import run_study
from lightning_semicp.study.tables import print_results
from lightning_semicp.training.callback import SemiCPCallback
from lightning_semicp.training.module import SemiCPModule
from lightning_semicp.vision.datamodule import ImageDataModule, Split
from lightning_semicp.vision.models import MLP


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="semicp demo", description=__doc__)
    parser.add_argument("--out", type=Path, default="runs/demo", help="the folder to write to")
    folder = parser.parse_args(arguments[1:]).out
    folder.mkdir(parents=True, exist_ok=True)

    os.environ |= {
        "WANDB_MODE": "offline",
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_SILENT": "true",
    }
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    seed_everything(0, verbose=False)

    data = ImageDataModule("digits")
    print_line("1. Train, then calibrate with NNM")
    checkpoint = _train(data, folder)
    print_line("")
    print_line("2. Reload the checkpoint and predict the holdout rows")
    module = SemiCPModule.load_from_checkpoint(checkpoint, model=MLP(), weights_only=True)
    _show_sets(module, data)
    print_line("")
    _redraw(module, data)


def _train(data: ImageDataModule, folder: Path) -> Path:
    semicp = SemiCPCallback(alpha=0.1)
    logger = WandbLogger(project="semicp-demo", save_dir=folder)
    trainer = Trainer(
        max_epochs=20,
        devices=1,
        callbacks=[semicp],
        logger=logger,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(SemiCPModule(MLP(), lr=0.01), data)
    print_line(f"Logged to the offline W&B run {Path(logger.experiment.dir).parent}")
    wandb.finish()
    assert semicp.checkpoint_path is not None
    return semicp.checkpoint_path


def _show_sets(module: SemiCPModule, data: ImageDataModule) -> None:
    trainer = Trainer(devices=1, logger=False, enable_progress_bar=False)
    batches = trainer.predict(module, data.holdout_dataloader()) or []
    sets = torch.cat([batch["sets"] for batch in batches])  # type: ignore[call-overload]
    labels, sizes = _tensors(data.splits["holdout"])[1], sets.sum(1)
    rows = []
    for size in sizes.unique():  # the first few of each size, since most sets are alike
        for row in (sizes == size).nonzero()[:4, 0].tolist():
            members = ", ".join(str(digit) for digit in sets[row].nonzero()[:, 0].tolist())
            rows.append((row, int(labels[row]), f"{{{members}}}", int((sizes == size).sum())))
    print_table(["row", "digit", "prediction set", "sets of this size"], rows)


def _redraw(module: SemiCPModule, data: ImageDataModule) -> None:
    unseen = [data.splits[name] for name in ("labeled", "unlabeled", "holdout")]
    rows = [row for split in unseen for row in split.rows]
    images, labels = _tensors(Split(unseen[0].source, rows, unseen[0].transform, labeled=True))
    with torch.no_grad():
        outputs = Outputs("digits", module.cpu().eval()(images), labels)
    n, N, test = map(len, unseen)
    plan = Plan(n=[n], N=[N], test=test, methods=["nnm", "soft"], trials=500)
    print_line(f"3. One draw proves little: means over {plan.trials} redraws of these rows")
    print_results(run_study([outputs], plan))
    print_line("The oracle is split conformal with the unlabeled rows' true labels.")


def _tensors(split: Split) -> list[torch.Tensor]:
    columns: list[torch.Tensor] = torch.utils.data.default_collate(
        list(map(split.__getitem__, range(len(split))))
    )
    return columns
