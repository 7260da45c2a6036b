"""OnlineCalibration beside a frozen calibration, `refresh`, and adapting on labels alone.

python tests/benchmarks/online.py DATA_FOLDER PLOT.png

Each trial calibrates with soft on 20 labels, and serves 400 steps of 100 rows. A step gives one
label, ten steps late. The data changes at step 100, or gradually from there to step 300. The gap is
the mean over each 2,000 served rows from step 120 on.
"""

import sys
import warnings
from collections import deque
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from lightning_semicp import OnlineCalibration, calibrate
from lightning_semicp.study.outputs import Outputs

TRIALS, STEPS, ROWS, DELAY, CHANGE = 15, 400, 100, 10, 100


class Frozen:
    def __init__(self, calibration):
        self.calibration = calibration

    def predict(self, x):
        return self.calibration.predict(x)

    def observe(self, sets, labels, x):
        pass


class Refreshed(Frozen):
    window = ()

    def predict(self, x):
        sets, self.window = self.calibration.predict(x), (*self.window, x)
        if len(self.window) * ROWS == 1000:
            self.calibration, self.window = self.calibration.refresh(self.window), ()
        return sets


class LabelsOnly(Frozen):
    level = 0.1

    def predict(self, x):
        return self.calibration.p_values(x) > self.level

    def observe(self, sets, labels, x):
        self.level += 0.005 * (0.1 - float(~sets[0, labels[0]]))


METHODS = {
    "Frozen": Frozen,
    "Refresh": Refreshed,
    "Labels only": LabelsOnly,
    "Online": OnlineCalibration,
}


def stream(before, after, change, unseen):
    for step in range(STEPS):
        share = np.clip((step - CHANGE) / 200, 0, 1) if change == "gradual" else step >= CHANGE
        count = int(np.random.binomial(ROWS, float(share)))
        old = unseen[torch.randint(len(unseen), (ROWS - count,))]
        new = unseen if after is before else torch.arange(len(after))
        new = new[torch.randint(len(new), (count,))]
        x, y = (
            torch.cat([before.x[old], after.x[new]]),
            torch.cat([before.labels[old], after.labels[new]]),
        )
        if change == "labels" and step >= CHANGE:  # a tenth become another class
            y = torch.where(torch.rand(ROWS) < 0.1, (y + 1) % x.shape[1], y)
        order = torch.randperm(ROWS)
        yield x[order], y[order]


def trial(before, after, change):
    """Each method's coverage at each step."""
    few, many, unseen = torch.randperm(len(before)).tensor_split([20, 1020])
    known = before.x[few], before.labels[few], before.x[many]
    calibration = calibrate(*known, estimator="soft", inputs=before.inputs)
    steps, coverage = list(stream(before, after, change, unseen)), []
    for make in METHODS.values():
        method, pending = make(calibration), deque()
        for x, y in steps:
            sets = method.predict(x)
            coverage.append(float(sets[range(ROWS), y].double().mean()))
            pending.append((sets[:1], y[:1], x[:1]))
            if len(pending) > DELAY:
                method.observe(*pending.popleft())
    return np.reshape(coverage, (len(METHODS), STEPS))


def plot(coverage, path):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, rows = figure.subplots(), ROWS * np.arange(5, STEPS, 10)
    for name, curve in zip(METHODS, coverage.mean(0), strict=True):
        axes.plot(
            rows, 100 * curve.reshape(-1, 10).mean(1), label=name, lw=1.3 + 1.2 * (name == "Online")
        )
    axes.axhline(90, color="black", lw=0.8, ls=":", label="Target")
    axes.axvline(ROWS * CHANGE, color="grey", lw=0.8)
    axes.set(xlabel="Rows served; one in 100 gets a label", ylabel="Coverage (%)")
    axes.set_title("A tumour classifier moves to a new hospital at row 10,000")
    axes.legend(loc="lower left", frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    np.random.seed(0)
    folder = Path(sys.argv[1])
    source, a, b = (
        Outputs.load(folder / f"shift/camelyon_{n}.npz")
        for n in ("source", "hospital_a", "hospital_b")
    )
    news, imdb = (Outputs.load(folder / f"{name}.npz") for name in ("20news", "imdb"))
    print(f"{'':28}", *(f"{name:>12}" for name in METHODS))
    for name, arguments in {
        "hospital A": (source, a, "sudden"),
        "hospital B": (source, b, "sudden"),
        "hospital A, gradually": (source, a, "gradual"),
        "changed labels": (source, source, "labels"),
        "no shift, camelyon": (source, source, "none"),
        "no shift, 20news": (news, news, "none"),
        "no shift, imdb": (imdb, imdb, "none"),
    }.items():
        coverage = np.array([trial(*arguments) for _ in range(TRIALS)])
        windows = coverage[..., 120:].reshape(TRIALS, len(METHODS), -1, 20).mean(3)
        print(
            f"{name:28}",
            *(f"{gap:12.1f}" for gap in 100 * abs(windows - 0.9).mean((0, 2))),
            flush=True,
        )
        if name == "hospital A":
            plot(coverage, sys.argv[2])
