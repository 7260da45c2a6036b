"""P-values: for each class, the alpha from which on the threshold leaves it out."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.runtime.devices import chunked
from lightning_semicp.conformal.state import State
from lightning_semicp.serving.sets import with_tolerance


def p_values(state: State, x: Tensor, group_index: Tensor | None) -> Tensor:
    """Float64 [B, K] for outputs `x` [B, K]."""
    cells, settings = state.cells, state.settings
    scores = chunked(settings.scorer.of_classes, x)
    # For each category, and last for unseen groups. The marginal distribution is cell -1.
    cell_of = pad(torch.where(state.thresholds.borrowed, -1, cells.cell_of), (0, 1), value=-1)
    both = zip(cells.bounds, cells.marginal_bounds, strict=True)
    bounds = with_tolerance(torch.stack([torch.cat(pair) for pair in both])).to(x.device)

    def of_cell(cell: int, own: Tensor) -> Tensor:
        distribution = cells.own if cell >= 0 and cells.own else cells.marginal
        return _within_cell(distribution, max(cell, 0), own, settings.interpolate)

    if group_index is None:
        dim, cell_of, bounds = 1, cell_of[:-1], bounds[:, :-1]
    else:
        dim, cell_of, bounds = (
            0,
            cell_of[group_index.cpu()],
            bounds[:, group_index.to(x.device), None],
        )
    if len(present := cell_of.unique().tolist()) == 1:
        p = of_cell(present[0], scores)
    else:
        by_line = scores.movedim(dim, 0).contiguous()
        p = torch.empty_like(by_line)
        for cell in present:
            lines = (cell_of == cell).nonzero()[:, 0].to(x.device)
            p[lines] = of_cell(cell, by_line[lines])
        p = p.movedim(0, dim).contiguous()
    if settings.limits.given:
        floor, ceiling = bounds
        p.masked_fill_(scores > ceiling, 0.0).masked_fill_(scores <= floor, 1.0)
    return p


def _within_cell(
    distribution: Distribution, cell: int, scores: Tensor, interpolate: bool
) -> Tensor:
    start, end = torch.searchsorted(distribution.cells, torch.tensor([cell, cell + 1])).tolist()
    size = float(distribution.sizes[cell])
    knots = with_tolerance(distribution.values[start:end]).to(scores.device)
    passed = pad(distribution.ranks[start:end], (1, 0)).to(scores.device).double()
    steps, bounds = (size + 1 - passed) / (size + 1), pad(knots, (1, 1))

    def look_up(part: Tensor) -> Tensor:
        above = torch.searchsorted(knots, part)
        if not interpolate:
            return steps.take(above)
        below, low, high = passed.take(above), bounds.take(above), bounds.take(above + 1)
        between = 1 - (below - 1 + (part - low) / (high - low)) / (size - 1)
        between = torch.where(above < len(knots), between, (size - below) / size)
        return torch.where(below == 0, 1.0, between)

    return chunked(look_up, scores) if scores.numel() else scores
