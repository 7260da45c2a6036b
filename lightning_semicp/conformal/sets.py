"""From outputs and thresholds to prediction sets. Nothing here waits for the device."""

import torch
from torch import Tensor

from lightning_semicp.conformal.devices import chunked, exact, on_host, top_class
from lightning_semicp.conformal.scorer import Scorer


def reach(threshold: Tensor) -> Tensor:
    """The largest score that counts as equal to `threshold`.

    Scores that are equal on paper differ by rounding when they are summed in another order or by
    another runtime. The margin shrinks toward 0 and 1, where confident models' scores crowd.
    """
    return threshold + 1e-11 * torch.minimum(threshold.abs(), (1 - threshold).abs())


def prediction_sets(
    x: Tensor, table: Tensor, groups: Tensor | None, scorer: Scorer, allow_empty: bool
) -> Tensor:
    """Sets [B, K] for outputs `x` [B, K]. A row with no softmax, as with NaN, gets every class.

    `table` holds one threshold, or one a class, or those that `groups` [B] index.
    """

    def chunk_sets(rows: Tensor, limits: Tensor) -> tuple[Tensor]:
        sets = scorer.select(rows, limits)
        if not allow_empty:
            classes = torch.arange(rows.shape[1], device=rows.device)
            sets = sets | ((classes == top_class(rows)) & ~sets.any(1, keepdim=True))
        return (sets,)

    rows = exact(x)
    limits = reach(table.to(rows.device))
    if groups is None:
        limits = limits.expand(rows.shape[0], -1)
    else:
        limits = limits.index_select(0, groups.to(rows.device) % len(table))[:, None]
    (sets,) = chunked(chunk_sets, rows, limits)
    broken = ~rows.amax(1, keepdim=True).isfinite()
    if not on_host(rows):  # an exported maximum may drop NaN
        sets = sets | broken | rows.isnan().any(1, keepdim=True)
    elif broken.any():
        sets |= broken
    return sets.to(x.device)
