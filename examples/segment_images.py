"""A set of classes for every pixel, with a threshold for each class."""

import torch
from pytorch_lightning import Trainer, seed_everything
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_semicp import SemiCPCallback, SemiCPModule


def scenes(count):
    """Noisy images of red, green and blue regions. The top row of each mask is void."""
    masks = nn.functional.interpolate(torch.randn(count, 3, 4, 4), 24, mode="bilinear").argmax(1)
    images = nn.functional.one_hot(masks, 3).movedim(-1, 1) + 1.5 * torch.randn(count, 3, 24, 24)
    masks[:, 0] = 255
    return DataLoader(TensorDataset(images, masks), batch_size=16)


seed_everything(0)
net = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 3, 3, padding=1))
semicp = SemiCPCallback(
    labeled=scenes(10),
    unlabeled=scenes(100),
    holdout=scenes(50),
    class_dim=1,
    ignore_index=255,
    condition="class",
    estimator="soft",
)
module = SemiCPModule(net, lr=0.02)
trainer = Trainer(max_epochs=5, devices=1, default_root_dir="runs", callbacks=[semicp])
trainer.fit(module, scenes(128))

(prediction,) = trainer.predict(module, scenes(2))
print("Sets:", prediction["sets"].shape, "and their sizes:", prediction["size"].shape)
print("Holdout coverage:", semicp.report.figures["holdout"].semicp.coverage)
