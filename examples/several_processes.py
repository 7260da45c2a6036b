"""Train and calibrate under DDP. The callback needs no extra setting."""

from pytorch_lightning import Trainer, seed_everything

from lightning_semicp import SemiCPCallback, SemiCPModule
from lightning_semicp.vision.datamodule import ImageDataModule
from lightning_semicp.vision.models import MLP

seed_everything(0)
semicp = SemiCPCallback()  # the datamodule has `labeled_dataloader()` and the other hooks
trainer = Trainer(
    accelerator="cpu",
    strategy="ddp",
    devices=2,
    max_epochs=15,
    callbacks=[semicp],
    default_root_dir="runs",
)
trainer.fit(SemiCPModule(MLP(), lr=0.01), ImageDataModule("digits"))

print(f"Process {trainer.global_rank} has {semicp.calibration}")
if trainer.is_global_zero:
    print("Holdout coverage:", trainer.callback_metrics["semicp/holdout/coverage"].item())
