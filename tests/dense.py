"""Toy outputs with many decisions an example, whose positions depend strongly on each other."""

import torch

LAYOUTS = {
    "pixels": {"class_dim": 1, "ignore_index": 255},
    "tokens": {"class_dim": -1, "ignore_index": -100},
    "labels": {"multilabel": True},
}
CLASSES = 5


def examples(task, count, seed, side=6):
    """Logits and labels. How well the model does differs much from one example to the next."""
    generator = torch.Generator().manual_seed(seed)
    skill = 5 * torch.rand(count, 1, 1, generator=generator)
    if task == "labels":
        labels = (torch.rand(count, CLASSES, generator=generator) < 0.3).long()
        noise = torch.randn(count, CLASSES, generator=generator)
        return noise + skill[:, 0] * (labels - 0.6), labels
    labels = torch.randint(CLASSES, (count, side * side), generator=generator)
    x = (
        torch.randn(*labels.shape, CLASSES, generator=generator)
        + skill * torch.eye(CLASSES)[labels]
    )
    lengths = torch.randint(side * side // 2, side * side + 1, (count, 1), generator=generator)
    labels[torch.arange(side * side) >= lengths] = LAYOUTS[task]["ignore_index"]
    if task == "tokens":
        return x, labels
    return x.mT.reshape(count, CLASSES, side, side), labels.reshape(count, side, side)


def mask_of(task, labels):
    return None if task == "labels" else labels != LAYOUTS[task]["ignore_index"]


def rows_of(task, values):
    """[examples, positions, K]"""
    return values.flatten(2).mT if task == "pixels" else values.reshape(len(values), -1, CLASSES)


def truth_of(task, labels):
    """Whether each class is true, as in `rows_of`."""
    if task == "labels":
        return labels[:, None] == 1
    return labels.flatten(1)[..., None] == torch.arange(CLASSES)


def scores_of(task, x):
    """THR's, as in `rows_of`."""
    rows = rows_of(task, x).double()
    return 1 - (rows.sigmoid() if task == "labels" else rows.softmax(2))


def coverage(task, sets, labels):
    return float(rows_of(task, sets)[truth_of(task, labels)].double().mean())


def shares(task, sets, labels):
    """The covered share of each example that has a true label."""
    true = truth_of(task, labels)
    return ((rows_of(task, sets) & true).sum((1, 2)) / true.sum((1, 2)))[true.any(2).any(1)]
