"""Calibrate a model that is already trained, from its outputs alone."""

from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.utils import shuffle

from lightning_semicp import calibrate
from lightning_semicp.metrics import AvgSize, Coverage

pixels, labels = shuffle(*load_digits(return_X_y=True), random_state=0)
model = LogisticRegression().fit(pixels[:600] / 16, labels[:600])
probs = model.predict_proba(pixels / 16)
few, many, held_out = slice(600, 650), slice(650, 1350), slice(1350, None)

calibration = calibrate(
    probs[few], labels[few], probs[many], inputs="probs", estimator="soft", min_coverage=0.8
)
sets = calibration.predict(probs[held_out])

print(calibration)
print("Holdout coverage:", Coverage()(sets, labels[held_out]).item())
print("Mean set size:", AvgSize()(sets).item())
