import numpy as np
import pytest
from scipy import stats

from lightning_semicp import SemiCPWarning, calibrate
from tests import reference
from tests.reference import classifier, coverage

X, Y = classifier(30_000, classes=3, sharpness=3)
TEST = slice(24_000, None)
MISLEADING = 30 * X[:2000]  # far surer than the model ever is


def repeated(n, trials, **settings):
    for rows in np.arange(n * trials).reshape(trials, n):
        yield calibrate(X[rows], Y[rows], MISLEADING, **settings).predict(X[TEST])


@pytest.mark.parametrize("estimator", ["nnm", "soft"])
def test_the_floor_holds_against_misleading_rows(estimator):
    def coverages(**floor):
        trials = repeated(39, 100, estimator=estimator, **floor)
        return np.array([coverage(sets, Y[TEST]) for sets in trials])

    assert coverages().mean() < 0.8
    assert coverages(min_coverage=0.85).mean() > 0.85 - 0.015
    assert (coverages(min_coverage=0.85, confidence=0.9) >= 0.85).mean() > 0.9 - 0.06


@pytest.mark.parametrize("condition", ["class", "cluster"])
def test_the_floor_holds_for_each_cell(condition):
    trials = list(repeated(150, 60, condition=condition, min_coverage=0.85))
    for label in range(3):
        assert np.mean([sets[Y[TEST] == label, label].float().mean() for sets in trials]) > 0.83


@pytest.mark.parametrize("n", [29, 100, 1000])
def test_the_floors_rank_follows_the_beta_law(n):
    rank = next(k for k in range(1, n + 1) if stats.beta(k, n + 1 - k).sf(0.9) >= 0.95)
    calibration = calibrate(X[:n], Y[:n], alpha=0.5, min_coverage=0.9, confidence=0.95)
    scores = np.sort(reference.label_scores(X[:n], Y[:n], "thr"))
    assert calibration.threshold.item() == pytest.approx(scores[rank - 1])


@pytest.mark.parametrize(("confidence", "needed"), [(None, 9), (0.95, 29)])
def test_a_floor_without_enough_labels_gives_full_sets(confidence, needed):
    n = needed - 1
    with pytest.warns(SemiCPWarning, match=f"at least {needed} labeled rows"):
        calibration = calibrate(X[:n], Y[:n], X[:500], min_coverage=0.9, confidence=confidence)
    assert calibration.predict(X[:50]).all()


def test_a_group_without_labels_gets_full_sets_under_a_floor():
    groups = {"labeled_groups": ["a"] * 50, "unlabeled_groups": ["a", "b"] * 100}
    with pytest.warns(SemiCPWarning, match=r"floor needs .*\('b'\)"):
        calibration = calibrate(
            X[:50], Y[:50], X[50:250], condition="group", min_coverage=0.8, **groups
        )
    assert calibration.threshold.isinf().tolist() == [False, True]
