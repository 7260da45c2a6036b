"""From a calibrated checkpoint to ONNX to named classes. It needs `pip install ".[onnx]"`."""

import json

import numpy as np
import onnxruntime
import torch
from pytorch_lightning import Trainer, seed_everything

from lightning_semicp import Calibration, SemiCPCallback, SemiCPModule
from lightning_semicp.vision.datamodule import ImageDataModule
from lightning_semicp.vision.models import MLP

# Train.
seed_everything(0)
words = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
data, semicp = ImageDataModule("digits"), SemiCPCallback(class_names=words)
trainer = Trainer(max_epochs=15, devices=1, callbacks=[semicp], default_root_dir="runs")
trainer.fit(SemiCPModule(MLP(), lr=0.01), data)

# Export, with nothing but the checkpoint.
net = SemiCPModule.load_from_checkpoint(semicp.checkpoint_path, "cpu", model=MLP()).model
calibration = Calibration.load(semicp.checkpoint_path)
torch.onnx.export(
    calibration.wrap(net),
    (torch.zeros(2, 1, 8, 8),),
    "runs/digits.onnx",
    input_names=["images"],
    output_names=["sets"],
    dynamic_axes={"images": [0]},
)
calibration.annotate_onnx("runs/digits.onnx")

# Serve, with nothing but the ONNX file.
session = onnxruntime.InferenceSession("runs/digits.onnx")
names = json.loads(session.get_modelmeta().custom_metadata_map["semicp.class_names"])
images, labels = (tensor.numpy() for tensor in next(iter(data.holdout_dataloader())))
(sets,) = session.run(["sets"], {"images": images})
for members, label in zip(sets[:8], labels, strict=False):
    print(f"{names[label]}:", [names[k] for k in np.flatnonzero(members)])
print("Holdout coverage:", sets[np.arange(len(labels)), labels].mean())
