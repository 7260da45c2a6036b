"""A floor under coverage that rests on the labeled rows alone.

A set contains split conformal's set once its threshold is at least that method's, and so inherits
its guarantee, whatever the estimator made of the unlabeled rows.
"""

import math
from bisect import bisect_left

from scipy.special import betaincc

from lightning_semicp.serving.ranks import as_fraction, conformal_rank, rows_needed


def floor_rank(size: int, min_coverage: float, confidence: float | None) -> int:
    """Which of `size` sorted labeled scores guarantees `min_coverage`; `size + 1` if none does.

    >>> floor_rank(50, 0.8, None), floor_rank(50, 0.8, 0.95)
    (41, 45)
    """
    if confidence is None:
        return conformal_rank(size, as_fraction(min_coverage))

    def holds(rank: int) -> bool:  # coverage at this rank follows Beta(rank, size + 1 - rank)
        return bool(betaincc(rank, size + 1 - rank, min_coverage) >= confidence)

    return 1 + bisect_left(range(1, size + 1), True, key=holds)


def labels_needed(min_coverage: float, confidence: float | None) -> int:
    """The fewest labeled rows that support the floor."""
    if confidence is None:
        return rows_needed(as_fraction(min_coverage))
    return math.ceil(math.log1p(-confidence) / math.log(min_coverage))
