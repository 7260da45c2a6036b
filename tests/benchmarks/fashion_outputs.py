"""Train networks on Fashion-MNIST, and save their outputs for `semicp study`.

python tests/benchmarks/fashion_outputs.py DATA_ROOT OUT_FOLDER

It writes each network's logits and features on the test set, and the CNN's on blurred, noisy
copies of 2,000 training images that no network has seen.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Trainer, seed_everything
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST
from torchvision.transforms.functional import gaussian_blur

from lightning_semicp import SemiCPModule
from lightning_semicp.vision.models import MLP, SmallCNN


def tensors(root, train):
    data = FashionMNIST(root, train=train, download=True)
    return data.data[:, None] / 255, data.targets


@torch.no_grad()
def save(path, net, images, labels):
    features = net.eval().features(images)
    np.savez(path, logits=net.head(features), features=features, labels=labels)


def main(root, folder):
    folder.mkdir(parents=True, exist_ok=True)
    (images, labels), test = tensors(root, train=True), tensors(root, train=False)
    seed_everything(0)
    cnn = SmallCNN()
    # The last network sees few rows many times, which makes it overconfident.
    recipes = [
        ("cnn", cnn, 58_000, 3),
        ("mlp", MLP(784), 58_000, 2),
        ("overfit", MLP(784), 1000, 200),
    ]
    for name, net, rows, epochs in recipes:
        loader = DataLoader(TensorDataset(images[:rows], labels[:rows]), 128, shuffle=True)
        trainer = Trainer(max_epochs=epochs, devices=1, barebones=True)
        trainer.fit(SemiCPModule(net, lr=0.002), loader)
        save(folder / f"fashion_{name}.npz", net, *test)
    shifted = gaussian_blur(images[58_000:], 3) + 0.1 * torch.randn(2000, 1, 28, 28)
    save(folder / "shifted_cnn.npz", cnn, shifted.clamp(0, 1), labels[58_000:])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
