"""A sample of a stream's rows that stays within a budget, however long the stream.

Each row has a level, and one row in `2 ** j` has a level of `j` or more. The sample holds the rows
from the lowest level at which they fit the budget. So which rows it holds depends on their levels
alone, and not on their order, their batches or the process that read them.
"""

import torch
from torch import Tensor

from lightning_semicp.conformal.runtime.processes import ProcessGroup

_BITS = 32
_GOLDEN = 2654435769  # 2**32 over the golden ratio, whose multiples spread evenly in any stretch

Columns = dict[str, Tensor]


def levels_of(places: Tensor, offsets: Tensor | int = 0) -> Tensor:
    """The level of the rows at `places` in a sequence."""
    keys = (places * _GOLDEN + offsets) & (2**_BITS - 1)
    return _BITS - torch.frexp(keys.double()).exponent.long()


class Sample:
    """Columns of rows. Each of `strata` keeps up to `share` rows of its own beyond the budget."""

    def __init__(self, budget: int, strata: int = 1, share: int = 0) -> None:
        self._budget, self._share = budget, share
        self._parts: list[tuple[Tensor, Tensor, Columns]] = []  # levels and strata are on the CPU
        self._counts = torch.zeros(strata, _BITS + 2, dtype=torch.long)
        self._held = 0
        self.cut, self.cuts = 0, torch.zeros(strata, dtype=torch.long)  # for all, and by stratum

    def add(self, levels: Tensor, columns: Columns, strata: Tensor | None = None) -> None:
        """Add rows, of which those below the least of `cuts` may have been left out already."""
        levels = levels.cpu()
        strata = torch.zeros_like(levels) if strata is None else strata.cpu()
        self._counts.index_put_((strata, levels), torch.ones_like(levels), accumulate=True)
        self._set_cuts(self._counts)
        self._parts.append(self._kept(levels, strata, columns))
        self._held += len(self._parts[-1][0])
        if self._held > 1.5 * (self._budget + self._share * len(self.cuts)):
            self._thin()

    def close(self, processes: ProcessGroup) -> Columns:
        """This process's rows of the sample of all, with their "level"; {} if it had no batch."""
        for cut, cuts in processes.gather((self.cut, self.cuts)):
            self.cut, self.cuts = max(self.cut, cut), self.cuts.maximum(cuts)
        self._set_cuts(processes.sum(self._counts))
        self._thin()
        if not self._parts:
            return {}
        parts, self._parts = [columns | {"level": levels} for levels, _, columns in self._parts], []
        return {name: torch.cat([part.pop(name) for part in parts]) for name in list(parts[0])}

    def _set_cuts(self, counts: Tensor) -> None:
        from_level = counts.flip(1).cumsum(1).flip(1)
        self.cut = max(self.cut, int((from_level.sum(0) > self._budget).sum()))
        own = (from_level > self._share).sum(1) if self._share else self.cuts + self.cut
        self.cuts = own.maximum(self.cuts).clamp(max=self.cut)

    def _thin(self) -> None:
        for index, part in enumerate(self._parts):
            self._parts[index] = self._kept(*part)
        self._held = sum(len(levels) for levels, _, _ in self._parts)

    def _kept(
        self, levels: Tensor, strata: Tensor, columns: Columns
    ) -> tuple[Tensor, Tensor, Columns]:
        """A copy, as the caller may use its memory again."""
        rows = (levels >= self.cuts[strata]).nonzero()[:, 0]
        if len(rows) == len(levels):
            return levels, strata, {name: column.clone() for name, column in columns.items()}
        kept = {
            name: c.index_select(0, rows.to(c.device, non_blocking=True))
            for name, c in columns.items()
        }
        return levels[rows], strata[rows], kept
