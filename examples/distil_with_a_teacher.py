"""Distil a small network, and let its teacher steady the calibration too."""

import torch
from pytorch_lightning import Trainer, seed_everything

from lightning_semicp import SemiCPCallback, SemiCPModule
from lightning_semicp.vision.datamodule import ImageDataModule
from lightning_semicp.vision.models import MLP

seed_everything(0)
data = ImageDataModule("digits", n_labeled=20)
options = {"max_epochs": 20, "devices": 1, "default_root_dir": "runs"}

teacher = MLP(hidden=256)
Trainer(**options).fit(SemiCPModule(teacher, lr=0.01), data)


class Student(SemiCPModule):
    def training_step(self, batch, batch_idx):
        with torch.no_grad():
            targets = teacher.to(self.device)(batch[0]).softmax(1)
        return torch.nn.functional.cross_entropy(self(batch[0]), targets)


# The sets are the student's own, so serving needs no teacher.
semicp = SemiCPCallback(estimator="soft", teacher=teacher)
Trainer(**options, callbacks=[semicp]).fit(Student(MLP(hidden=5), lr=0.01), data)

print("The teacher's weight:", semicp.report.teacher_weight)
print("Holdout coverage:", semicp.report.figures["holdout"].semicp.coverage)
