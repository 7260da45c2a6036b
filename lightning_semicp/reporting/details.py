"""Row-level results of an evaluation, and the tables and curves drawn from them."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inspection import passing


class Example(NamedTuple):
    image: Tensor | None  # bytes [H, W, C]
    label: int
    members: list[int]


@dataclass(frozen=True)
class Details:
    """Columns [rows] on the CPU, and a few examples."""

    role: str
    scores: Tensor  # of the true labels
    categories: Tensor  # into the threshold; -1 for an unseen group
    labels: Tensor
    sizes: Tensor
    covered: Tensor
    examples: list[Example]

    def per_class(self) -> list[tuple[int, int, float, float]]:
        """The class, its rows, coverage and mean set size, for each class that has rows."""
        rows = self.labels.bincount()
        present = rows.nonzero()[:, 0]
        coverage = (self.labels.bincount(self.covered.double()) / rows)[present]
        size = (self.labels.bincount(self.sizes.double()) / rows)[present]
        columns = (present, rows[present], coverage, size)
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def coverage_at(self, calibration: Calibration, alpha: float) -> float:
        """The share of true labels whose score passes the threshold at `alpha`."""
        return float(passing(calibration, alpha, self.scores, self.categories).double().mean())


def class_name(calibration: Calibration, index: int) -> str:
    return calibration.class_names[index] if calibration.class_names else str(index)
