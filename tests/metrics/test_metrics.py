import math
import pickle

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from lightning_semicp import metrics as m

RNG = np.random.default_rng(0)
LABELS = RNG.integers(13, size=400)  # of 15 classes, so two are absent
GROUPS = RNG.integers(3, size=400)
SETS = RNG.random((400, 15)) < RNG.random((400, 1)) ** 3
SETS[np.arange(400), LABELS] |= RNG.random(400) < 0.75
HIT, SIZE = SETS[np.arange(400), LABELS], SETS.sum(1)


def by(cells):
    return np.array([HIT[cells == cell].mean() for cell in set(cells)])


def cases():
    """New metrics by name, each with its value by definition."""
    strata = sum(end < SIZE for end in (1, 3, 10, 100))
    return {
        "coverage": (m.Coverage(), HIT.mean()),
        "gap": (m.CovGap(alpha=0.1), 100 * abs(HIT.mean() - 0.9)),
        "over": (m.OverCovGap(alpha=0.4), 100 * (HIT.mean() - 0.6)),
        "not over": (m.OverCovGap(alpha=0.1), 0),
        "under": (m.UnderCovGap(alpha=0.1), 100 * (0.9 - HIT.mean())),
        "not under": (m.UnderCovGap(alpha=0.4), 0),
        "size": (m.AvgSize(), SIZE.mean()),
        "empty": (m.EmptyRate(), (SIZE == 0).mean()),
        "singletons": (m.SingletonRate(), (SIZE == 1).mean()),
        "class gap": (m.ClassCovGap(15, alpha=0.2), 100 * abs(by(LABELS) - 0.8).mean()),
        "worst class": (m.WorstClassCoverage(15), by(LABELS).min()),
        "classes under": (m.ClassesUnderTarget(15, alpha=0.2), (by(LABELS) < 0.8).sum()),
        "group gap": (m.GroupCovGap(4, alpha=0.2), 100 * abs(by(GROUPS) - 0.8).mean()),
        "sscv": (m.SSCV(alpha=0.2), abs(by(strata) - 0.8).max()),
    }


def columns(metric, rows=slice(None)):
    tensors = (SETS, LABELS, GROUPS) if isinstance(metric, m.GroupCovGap) else (SETS, LABELS)
    return [torch.tensor(tensor[rows]) for tensor in tensors]


@pytest.mark.parametrize("name", cases())
def test_values_by_definition_through_batches_pickling_and_half(name):
    metric, value = cases()[name]
    assert metric.clone()(*columns(metric)).item() == pytest.approx(value)
    metric(*columns(metric, slice(0, 7)))
    metric = pickle.loads(pickle.dumps(metric))
    torch.nn.Sequential(metric).half()  # `metric.half()` itself does nothing in torchmetrics
    metric.update(*columns(metric, slice(7, None)))
    assert metric.compute().item() == pytest.approx(value)


def test_a_collection_keeps_unlike_metrics_apart():
    collection = MetricCollection({name: metric for name, (metric, _) in cases().items()})
    for rows in (slice(0, 0), slice(0, 1), slice(1, None)):  # at first, all states are equal
        sets, labels, groups = columns(m.GroupCovGap(3), rows)
        collection.update(sets=sets, labels=labels, groups=groups)
    found = {name: value.item() for name, value in collection.compute().items()}
    assert found == pytest.approx({name: value for name, (_, value) in cases().items()})


def test_values_equal_torchcps():
    # Recorded from TorchCP 1.2.1 on these rows, at alpha 0.2.
    recorded = {
        "coverage": 0.8025,
        "size": 4.2525,
        "class gap": 6.525256,
        "classes under": 4.0,
        "sscv": 0.125926,
    }
    for name, value in recorded.items():
        metric = cases()[name][0]
        assert metric(*columns(metric)).item() == pytest.approx(value, rel=1e-5)


def test_other_forms_of_input():
    assert m.AvgSize()(SETS.astype(int)).item() == pytest.approx(SIZE.mean())
    assert m.Coverage()(SETS.tolist(), np.eye(15)[LABELS]).item() == pytest.approx(HIT.mean())
    assert math.isnan(m.CovGap()(SETS[:0], LABELS[:0]))


def test_a_class_exactly_on_target_is_not_under_it():
    sets = torch.tensor([[True]] * 3 + [[False]] * 7)
    assert m.ClassesUnderTarget(1, alpha=0.7)(sets, [0] * 10) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.Coverage()(SETS, LABELS + 5), "out of range"),
        (lambda: m.Coverage()(SETS, LABELS[1:]), "shape"),
        (lambda: m.AvgSize()(SETS * 0.5), "not logits"),
        (lambda: m.AvgSize()(SETS[0]), r"\[B, K\]"),
        (lambda: m.CovGap(alpha=10), "alpha"),
        (lambda: m.ClassCovGap(3)(SETS, LABELS), "num_classes"),
        (lambda: m.GroupCovGap(2)(SETS, LABELS, GROUPS), "from 0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
