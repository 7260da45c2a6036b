"""Sets that hold 90% of the true labels of a multi-label model."""

import torch
from pytorch_lightning import Trainer, seed_everything
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_semicp import SemiCPCallback, SemiCPModule

seed_everything(0)
TOPICS = torch.randn(10, 8)


def documents(count):
    """Each has any number of 8 topics, or none."""
    features = torch.randn(count, 10)
    return DataLoader(TensorDataset(features, (features @ TOPICS - 2).sigmoid().bernoulli()), 32)


semicp = SemiCPCallback(
    labeled=documents(30),
    unlabeled=documents(1000),
    holdout=documents(500),
    multilabel=True,
    estimator="soft",
)
trainer = Trainer(max_epochs=5, devices=1, default_root_dir="runs", callbacks=[semicp])
trainer.fit(SemiCPModule(nn.Linear(10, 8), lr=0.05), documents(1000))

print("Holdout coverage:", semicp.report.figures["holdout"].semicp.coverage)
