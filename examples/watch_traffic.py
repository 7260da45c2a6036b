"""Watch a deployed model's traffic, and refresh the calibration when it drifts."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from lightning_semicp import calibrate

rng = np.random.default_rng(0)
pixels, labels = load_digits(return_X_y=True)
train, few, many, later = np.split(rng.permutation(len(labels)), [500, 700, 1200])
logits_of = (
    LogisticRegression(C=0.01, max_iter=999).fit(pixels[train], labels[train]).decision_function
)
calibration = calibrate(
    logits_of(pixels[few]), labels[few], logits_of(pixels[many]), estimator="soft"
)


def coverage(logits):
    """A server could not know this, for its traffic has no labels."""
    return calibration.predict(logits)[range(len(later)), labels[later]].float().mean().item()


for day, contrast in enumerate([1.0, 1.0, 0.6, 0.6]):  # a scanner fades on the third day
    traffic = logits_of(contrast * pixels[later] + rng.normal(size=(len(later), 64)))
    print(f"Day {day}: covered {coverage(traffic):.1%}")
    renewed = calibration.refresh(traffic)
    if renewed.drift.drifted:
        print(f"  The confidence has moved by {renewed.drift.distance:.2f}. Refreshing.")
        calibration = renewed  # a stopgap, until some of the new rows have labels

print("Holdout coverage:", coverage(traffic))
