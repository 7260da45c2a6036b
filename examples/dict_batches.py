"""A model that takes keywords and returns an object with `.logits`, with a threshold a group."""

from types import SimpleNamespace

import torch
from pytorch_lightning import Trainer, seed_everything
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, random_split

from lightning_semicp import SemiCPCallback, SemiCPModule


class MaskedClassifier(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(64, 10)

    def forward(self, pixels, mask):
        return SimpleNamespace(logits=self.head(pixels * mask))


seed_everything(0)
rows = []
for index, (pixels, label) in enumerate(zip(*load_digits(return_X_y=True), strict=True)):
    group, visible = ("whole", 64) if index % 2 else ("cropped", 40)
    inputs = {"pixels": torch.tensor(pixels / 16).float(), "mask": torch.arange(64) < visible}
    rows.append(inputs | {"labels": label, "group": group})
train, few, many, held_out = (
    DataLoader(part, batch_size=64) for part in random_split(rows, [600, 100, 700, 397])
)

semicp = SemiCPCallback(condition="group", labeled=few, unlabeled=many, holdout=held_out)
trainer = Trainer(max_epochs=15, devices=1, callbacks=[semicp], default_root_dir="runs")
trainer.fit(SemiCPModule(MaskedClassifier(), lr=0.02), train)

calibration = semicp.calibration
print(dict(zip(calibration.groups, calibration.threshold.tolist(), strict=True)))
print("Holdout coverage:", trainer.callback_metrics["semicp/holdout/coverage"].item())
