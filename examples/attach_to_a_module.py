"""Add the callback to a LightningModule that knows nothing of conformal prediction."""

import torch
from pytorch_lightning import LightningModule, Trainer, seed_everything
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_semicp import SemiCPCallback


class Classifier(LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(64, 10)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


seed_everything(0)
pixels, labels = load_digits(return_X_y=True)
digits = TensorDataset(torch.tensor(pixels / 16).float(), torch.tensor(labels))
parts = random_split(digits, [600, 50, 700, 447])
train, few, many, held_out = (DataLoader(part, batch_size=64) for part in parts)

semicp = SemiCPCallback(estimator="soft", labeled=few, unlabeled=many, holdout=held_out)
trainer = Trainer(max_epochs=15, devices=1, callbacks=[semicp], default_root_dir="runs")
trainer.fit(Classifier(), train)

print(semicp.calibration)
print("Holdout coverage:", trainer.callback_metrics["semicp/holdout/coverage"].item())
