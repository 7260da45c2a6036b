"""Train a small segmenter and a tagger through the callback, and save their outputs for studies.

python tests/benchmarks/dense_outputs.py FOLDER, where FOLDER holds camvid.npz and ewt_pos.npz.
Half of each file trains the model. The other half's outputs go to runs/dense/NAME/outputs.npz.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Trainer, seed_everything
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_semicp import SemiCPCallback, SemiCPModule


def block(before, after, **options):
    return nn.Sequential(nn.Conv2d(before, after, 3, **options), nn.BatchNorm2d(after), nn.ReLU())


def segmenter(classes=11):
    return nn.Sequential(
        block(3, 16, stride=2, padding=1),
        block(16, 32, padding=1),
        block(32, 32, padding=2, dilation=2),
        block(32, 32, padding=4, dilation=4),
        nn.Conv2d(32, classes, 1),
        nn.Upsample(scale_factor=2, mode="bilinear"),
    )


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(size, 32, 0) for size in (16384, 4096, 9))
        self.layers = nn.Sequential(
            nn.Dropout(0.3), nn.Conv1d(96, 64, 3, padding=1), nn.ReLU(), nn.Conv1d(64, 17, 1)
        )

    def forward(self, tokens):
        words = torch.cat([table(tokens[..., i]) for i, table in enumerate(self.tables)], -1)
        return self.layers(words.mT).mT


def train(name, net, inputs, labels, epochs, **settings):
    train, known = torch.randperm(len(labels)).chunk(2)

    def loader(rows, **options):
        return DataLoader(TensorDataset(inputs[rows], labels[rows].long()), 16, **options)

    semicp = SemiCPCallback(
        labeled=loader(known[:20]),
        unlabeled=loader(known[20:]),  # whose labels serve only to mark padding
        holdout=loader(known[20:]),
        dirpath=f"runs/dense/{name}",
        save_outputs=True,
        estimator="soft",
        **settings,
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=epochs, callbacks=[semicp], **quiet)
    trainer.fit(SemiCPModule(net, lr=0.005), loader(train, shuffle=True))


if __name__ == "__main__":
    seed_everything(0)
    camvid, ewt = (np.load(Path(sys.argv[1], name)) for name in ("camvid.npz", "ewt_pos.npz"))
    images, masks = torch.tensor(camvid["images"]) / 255, torch.tensor(camvid["labels"])
    train("camvid", segmenter(), images, masks, 15, class_dim=1, ignore_index=255)
    tokens, tags = torch.tensor(ewt["tokens"].astype(int)), torch.tensor(ewt["labels"])
    train("ewt", Tagger(), tokens, tags, 8, class_dim=-1, ignore_index=-100)
