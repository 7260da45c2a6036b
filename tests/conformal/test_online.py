"""OnlineCalibration holds coverage through a change, and within its bound on any stream."""

from collections import deque
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_semicp import Calibration, OnlineCalibration, calibrate
from lightning_semicp.serving import Predictor
from tests.dense import LAYOUTS, examples
from tests.reference import classifier

X, Y = map(torch.tensor, classifier(4000))


def serve(online, x, labels, steps, rows=100):
    """One label a step; gives the coverage of each step."""
    coverage = []
    for index in torch.randint(len(x), (steps, rows)):
        sets = online.predict(x[index])
        online.observe(sets[:1], labels[index[:1]], x[index[:1]])
        coverage.append(float(sets[range(rows), labels[index]].double().mean()))
    return np.array(coverage)


@pytest.mark.parametrize("hospital", ["a", "b"])
def test_a_new_hospital(hospital, real):
    x, y, inputs = real("shift/camelyon_source")
    new, truth, _ = real(f"shift/camelyon_hospital_{hospital}")
    few, many = torch.randperm(len(x))[:1020].split([20, 1000])
    first = calibrate(x[few], y[few], x[many], estimator="soft", inputs=inputs)
    online, new, truth = OnlineCalibration(first), torch.tensor(new), torch.tensor(truth)
    assert first.predict(new)[range(len(new)), truth].double().mean() < 0.86
    assert serve(online, new, truth, 200)[40:].mean() == pytest.approx(0.9, abs=0.035)
    assert online.status()["drifts"] >= 1


@pytest.mark.parametrize("settings", [{}, {"estimator": "soft", "max_coverage": 0.95}], ids=str)
def test_the_long_run_bound_on_a_hostile_stream(settings):
    """Each label is one that the set lacks, if there is one, and comes five rows late."""
    online, pending, misses = (
        OnlineCalibration(calibrate(X[:50], Y[:50], X[50:], **settings)),
        deque(),
        0,
    )
    for count, x in enumerate(X[:1500].split(1), 1):
        sets = online.predict(x)
        pending.append((sets, label := sets.long().argmin(1), x))
        misses += int(~sets[0, label])
        if len(pending) > 5:
            online.observe(*pending.popleft())
        assert misses <= 0.1 * count + 0.1 / 0.002 + 5 + 1
    assert misses >= 0.1 * 1500


def test_beyond_1_the_sets_are_empty():
    online = OnlineCalibration(calibrate(X[:50], Y[:50], alpha=0.9, allow_empty=False))
    online.observe(torch.ones(100, 5), Y[:100], X[:100])
    assert not online.predict(X[:9]).any()
    assert not Predictor.from_json(online.calibration.to_json()).predict(X[:9].numpy()).any()


@pytest.mark.parametrize(
    ("estimator", "refreshes"), [("soft", True), ("nnm", False), ("split", False)]
)
def test_it_calibrates_anew_once_it_has_as_many_labels(estimator, refreshes):
    first = calibrate(X[:30], Y[:30], X[3000:], estimator=estimator, class_names=list("abcde"))
    online = OnlineCalibration(first)
    assert torch.equal(online.predict(X[1000:2000]), first.predict(X[1000:2000]))
    wanted = first.refresh(X[1000:2000]) if refreshes else first
    assert online.calibration.threshold == wanted.threshold

    online.observe(sets := online.predict(X[2000:2030]), Y[2000:2030], X[2000:2030])
    online.predict(X[2030:3000])
    level = 0.1 + 0.002 * (3 - int((~sets[range(30), Y[2000:2030]]).sum()))
    wanted = calibrate(X[2000:2030], Y[2000:2030], X[2000:3000], estimator="soft", alpha=level)
    assert online.calibration.threshold == wanted.threshold
    assert online.calibration.class_names == first.class_names


def test_it_resumes_to_the_same_sets():
    online = OnlineCalibration(calibrate(X[:20], Y[:20], X[20:], score="aps(randomized=True)"))
    serve(online, X.float(), Y, 25)
    online.save("state.json")
    runs = []
    for own in (online, OnlineCalibration.load("state.json")):
        torch.manual_seed(1)
        runs.append((serve(own, 0.6 * X.float(), Y, 30).tolist(), own.status()))
    assert runs[0] == runs[1]
    assert runs[0][1]["drifts"]

    Path("state.json").write_text(
        Path("state.json").read_text().replace('"rows": 2500', '"rows": 1')
    )
    with pytest.raises(ValueError, match="edited"):
        OnlineCalibration.load("state.json")
    with pytest.raises(ValueError, match="another kind of file"):
        Calibration.load("state.json")


def test_a_shift_at_deployment_shows_against_the_labeled_rows():
    online = OnlineCalibration(calibrate(X[:300], Y[:300]))
    online.predict(0.5 * X[1000:2000])
    assert online.status()["drifts"] == 1


def test_what_it_refuses():
    by_class = calibrate(X, Y, condition="class")
    for calibration in (by_class, calibrate(*examples("tokens", 20, 0), **LAYOUTS["tokens"])):
        with pytest.raises(ValueError, match="`condition='marginal'`, and neither"):
            OnlineCalibration(calibration)
    online = OnlineCalibration(calibrate(X, Y))
    before, sets = online.status(), X[:2] > 0
    for arguments, message in [
        ((X[:2], Y[:2], X[:2]), "`sets` must be bool"),
        ((sets, [0, 7], X[:2]), "out of range"),
        ((sets, Y[:2], X[:2] * torch.nan), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            online.observe(*arguments)
    assert online.status() == before
