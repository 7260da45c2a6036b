"""A set of tags for every token of padded sentences."""

import torch
from pytorch_lightning import Trainer, seed_everything
from torch import nn
from torch.utils.data import DataLoader

from lightning_semicp import SemiCPCallback, SemiCPModule

seed_everything(0)
TAGS = ["noun", "verb", "adjective", "other"]
LEXICON = (3 * torch.randn(50, len(TAGS))).softmax(1)  # how each of 50 words is used


def sentences(count, labeled=True):
    rows = []
    for length in torch.randint(5, 21, (count,)):
        words, real = torch.randint(50, (20,)), torch.arange(20) < length
        rows.append({"input_ids": words * real, "attention_mask": real})
        if labeled:
            rows[-1]["labels"] = LEXICON[words].multinomial(1)[:, 0].where(real, -100)
    return DataLoader(rows, batch_size=16)


class Tagger(nn.Embedding):
    def forward(self, input_ids, attention_mask):
        return super().forward(input_ids)


semicp = SemiCPCallback(
    labeled=sentences(20),
    unlabeled=sentences(500, labeled=False),  # its attention mask marks the padding
    holdout=sentences(200),
    class_dim=-1,
    ignore_index=-100,
    estimator="soft",
    class_names=TAGS,
)
module = SemiCPModule(Tagger(50, len(TAGS)), lr=0.1)
trainer = Trainer(max_epochs=5, devices=1, default_root_dir="runs", callbacks=[semicp])
trainer.fit(module, sentences(300))

(prediction,) = trainer.predict(module, sentences(1, labeled=False))
print("The first tokens' sets:", semicp.calibration.names(prediction["sets"])[0][:3])
print("Holdout coverage:", semicp.report.figures["holdout"].semicp.coverage)
