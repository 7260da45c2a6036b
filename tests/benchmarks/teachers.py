"""What other teachers do for the soft estimator, with THR and 20 labels.

python tests/benchmarks/teachers.py FILE...

Each file's teacher is replaced in turn. The figures are mean CovGaps.
"""

import math
import sys
from dataclasses import replace

import torch
from torch.nn.functional import one_hot

from lightning_semicp.conformal.inputs.teacher import TeacherReader
from lightning_semicp.study.outputs import Outputs
from lightning_semicp.study.plan import Plan
from lightning_semicp.study.runner import run_study


def variants(outputs):
    own, classes = outputs.teacher * math.log(2), outputs.x.shape[1]
    return {
        "its answers alone": ("classes", own.argmax(1, keepdim=True).float()),
        "three times as sure": ("logits", 3 * own),
        "random": ("logits", 2 * torch.randn(own.shape)),
        "confidently wrong": ("logits", 10.0 * one_hot((outputs.labels + 1) % classes, classes)),
    }


def gaps(outputs, method):
    (result,) = run_study([outputs], Plan(n=[20], methods=[method], trials=200))
    return result.mean("split", "cov_gap"), result.mean(method, "cov_gap")


if __name__ == "__main__":
    torch.manual_seed(0)
    for outputs in map(Outputs.load, sys.argv[1:]):
        split, soft = gaps(outputs, "soft")
        cells = [f"{outputs.name}: split {split:.2f}, soft {soft:.2f}"]
        for name, (form, opinions) in variants(outputs).items():
            teacher = TeacherReader(name, form).logs(opinions, outputs.x.shape[1])
            cells.append(f"{name} {gaps(replace(outputs, teacher=teacher), 'teacher')[1]:.2f}")
        print(", ".join(cells), flush=True)
