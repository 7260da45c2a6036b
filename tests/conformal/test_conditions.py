import numpy as np
import pytest
import torch

from lightning_semicp import SemiCPWarning, calibrate
from tests import reference
from tests.reference import classifier, coverage

X, Y = classifier(500)
X[:, 4] -= 6  # a rare class
Y = np.where(Y == 4, X.argmax(1), Y)
GROUPS = np.array(["north", "south", "east"])[np.arange(500) % 3]
GROUPS[[5, 300]] = "tiny"
GROUPS[400:430] = "extra"  # among the unlabeled rows only


@pytest.mark.parametrize("score", ["thr", "aps", "raps", "saps(randomized=False)"])
@pytest.mark.parametrize("estimator", ["nnm", "split"])
@pytest.mark.parametrize("condition", ["marginal", "class", "group"])
@pytest.mark.parametrize("interpolate", [False, True])
def test_cells_equal_brute_force(score, estimator, condition, interpolate):
    settings = {"score": score, "estimator": estimator, "interpolate": interpolate}
    groups = GROUPS if condition == "group" else None
    if condition == "group":
        settings |= {"labeled_groups": GROUPS[:100], "unlabeled_groups": GROUPS[100:]}
    calibration = calibrate(X[:100], Y[:100], X[100:], condition=condition, **settings)

    name = score[:4]
    pool = reference.label_scores(X[:100], Y[:100], name)
    if estimator == "nnm":
        pool = np.r_[pool, reference.nnm_scores(X[:100], Y[:100], X[100:], name)]
    cells = (GROUPS if condition == "group" else np.r_[Y[:100], X[100:].argmax(1)])[: len(pool)]

    def threshold(key):
        own = pool[cells == key] if condition != "marginal" and sum(cells == key) >= 9 else pool
        return np.quantile(own, 0.9) if interpolate else reference.threshold(own, 0.1)

    keys = {"marginal": [0], "class": range(5), "group": sorted(set(cells))}[condition]
    assert calibration.threshold.reshape(-1).tolist() == pytest.approx([*map(threshold, keys)])
    if condition != "marginal":
        assert calibration.diagnostics.fallback == tuple(k for k in keys if sum(cells == k) < 9)
        assert calibration.diagnostics.fallback
    limits = [[threshold(g)] for g in GROUPS] if condition == "group" else [*map(threshold, keys)]
    sets = reference.scores(X, name) <= np.array(limits) + 1e-13
    assert np.array_equal(calibration.predict(X, groups=groups), sets)


def grouped(groups, **settings):
    groups = {"labeled_groups": groups[:100], "unlabeled_groups": groups[100:]}
    return calibrate(X[:100], Y[:100], X[100:], condition="group", **groups, **settings)


def test_small_and_unseen_groups_are_named():
    with pytest.warns(SemiCPWarning, match="1 of 5 groups.*'tiny'"):
        calibration = grouped(GROUPS)
    with pytest.warns(SemiCPWarning, match="'west' were not seen"):
        sets = calibration.predict(X, groups=["west"] * 500)
    assert torch.equal(sets, calibrate(X[:100], Y[:100], X[100:]).predict(X))


@pytest.mark.parametrize("estimator", ["nnm", "soft"])
def test_integer_groups_equal_string_groups(estimator):
    numbers = torch.tensor(np.unique(GROUPS, return_inverse=True)[1] * 10 - 5)
    by_number, by_name = grouped(numbers, estimator=estimator), grouped(GROUPS, estimator=estimator)
    assert by_number.groups == (-5, 5, 15, 25, 35)
    assert torch.equal(by_number.predict(X, groups=numbers), by_name.predict(X, groups=GROUPS))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(X, Y, condition="group"), "needs `labeled_groups`"),
        (lambda: calibrate(X, Y, X, condition="group", labeled_groups=Y), "`unlabeled_groups`"),
        (lambda: calibrate(X, Y, labeled_groups=Y), "condition='group'"),
        (lambda: grouped(GROUPS[:-1]), "`unlabeled_groups` has fewer rows .* only 399"),
        (lambda: grouped([*GROUPS, "north"]), "`unlabeled_groups` has more rows than the 400"),
        (lambda: grouped([0.5] * 500), "integers or strings"),
        (lambda: grouped([1] * 100 + ["1"] * 400), "mix"),
        (lambda: grouped(GROUPS).predict(X), "Pass `groups`"),
        (lambda: calibrate(X, Y).predict(X, groups=Y), "condition is 'marginal'"),
    ],
)
def test_bad_groups_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("estimator", ["nnm", "soft", "split"])
def test_clusters_separate_easy_from_hard_classes(estimator):
    rng = np.random.default_rng(0)
    y = rng.integers(20, size=16_000)
    signal = np.where(np.arange(20) < 10, 5, 2.5)
    x = (rng.standard_normal((len(y), 20)) + np.eye(20)[y] * signal) * signal - signal**2 / 2
    settings = {"condition": "cluster", "estimator": estimator}
    calibration = calibrate(x[:1000], y[:1000], x[1000:3000], **settings)
    threshold = calibration.threshold
    assert threshold.shape == (20,)
    assert 1 < len(threshold.unique()) < 20
    assert threshold[:10].mean() < threshold[10:].mean() - 0.1
    assert coverage(calibration.predict(x[3000:]), y[3000:]) == pytest.approx(0.9, abs=0.04)
