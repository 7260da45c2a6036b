"""From outputs and thresholds to prediction sets. Nothing here waits for the device."""

import math
from functools import partial

import torch
from torch import Tensor

from lightning_semicp.conformal.runtime.devices import (
    Scratch,
    chunked,
    empty_rows,
    exact,
    is_tracing,
    on_host,
    sort_values,
    top_class,
)
from lightning_semicp.conformal.scorer import Scorer
from lightning_semicp.conformal.scores import THR, Place


def reach(threshold: Tensor) -> Tensor:
    """The largest score that counts as equal to `threshold`.

    Scores that are equal on paper differ by rounding when they are summed in another order or by
    another runtime. The margin shrinks toward 0 and 1, where confident models' scores crowd.
    """
    return threshold + 1e-11 * torch.minimum(threshold.abs(), (1 - threshold).abs())


def prediction_sets(
    x: Tensor, table: Tensor, groups: Tensor | None, scorer: Scorer, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    """Sets [B, K] for outputs `x` [B, K], and each row's largest output [B].

    `table` holds one threshold, or one a class, or those that `groups` [B] index. A row with no
    softmax, whose largest output is not finite, gets every class.
    """
    rows = exact(x)
    limits = reach(table.to(rows.device))
    if groups is None:
        limits = limits.expand(rows.shape[0], -1)
    else:
        limits = limits.index_select(0, groups.to(rows.device) % len(table))[:, None]

    largest = rows.amax(1, keepdim=True)
    if limits.shape[1] > 1 or (isinstance(scorer.score, THR) and not on_host(rows)):
        sets = chunked(lambda part, own: scorer.of_classes(part) <= own, rows, limits)
    elif isinstance(scorer.score, THR):
        sets = _at_least(rows, _thr_cutoff(scorer, rows, largest, limits))
    else:
        sets = _ranked_sets(scorer, rows, limits)

    if not allow_empty:
        is_top = torch.arange(rows.shape[1], device=rows.device) == top_class(rows)[:, None]
        sets = sets | (is_top & ~sets.any(1, keepdim=True))
    broken = ~largest.isfinite()
    if is_tracing():  # an exported maximum may drop NaN
        broken = broken | rows.isnan().any(1, keepdim=True)
    if not on_host(rows) or broken.any():
        sets = sets | broken
    return sets.to(x.device), largest[:, 0]


def _thr_cutoff(scorer: Scorer, x: Tensor, largest: Tensor, limits: Tensor) -> Tensor:
    """The least output [B, 1], in the type of `x`, whose THR score passes `limits` [B, 1]."""
    doubt = chunked(partial(scorer.doubt, scratch=Scratch()), x, largest)[:, None]
    # `1 - p` rounds down to the limit from as much as 2**-54 above it.
    mass = ((1 - limits - 2**-54) / (1 - doubt)).clamp(0, 1)
    if scorer.probs:
        cutoff = largest * mass**scorer.temperature
    else:
        cutoff = largest + scorer.temperature * mass.log()
    cutoff = torch.where(doubt <= limits, cutoff, math.inf)
    rounded = cutoff.to(x.dtype)
    return torch.where(rounded < cutoff, rounded.nextafter(x.new_tensor(math.inf)), rounded)


def _size(scorer: Scorer, rising: Tensor, u: Tensor, limits: Tensor, scratch: Scratch) -> Tensor:
    """How many ranks [B, 1] of sorted outputs pass `limits` [B, 1].

    Scores rise with the rank, so three ever finer probes of a few ranks find the last that does.
    """
    classes = int(rising.shape[1])
    running = scorer.log_masses(rising, rising[:, -1:], scratch).exp2_().cumsum_(1)
    top = 1 / running[:, -1:]
    base = int(classes ** (1 / 3) + 1e-9) + 1
    offsets = torch.arange(1, base, device=rising.device)

    size = torch.zeros_like(limits, dtype=torch.long)
    for stride in (base**2, base, 1):
        ranks = size + stride * offsets
        index = (classes - ranks).clamp(min=0)
        after = running.gather(1, (index - 1).clamp(min=0)) * (index > 0) * top
        place = Place(ranks.double(), running.gather(1, index) * top - after, after, top)
        passed = (scorer.score(place, u) <= limits) & (ranks <= classes)
        size = size + stride * passed.long().sum(1, keepdim=True)
    return size


def _boundary(scorer: Scorer, scratch: Scratch, x: Tensor, limits: Tensor) -> Tensor:
    """For each row [B, 3]: its set's size, and the outputs last inside and first outside it."""
    rising, classes = sort_values(x), x.shape[1]
    size = _size(scorer, rising, scorer.draws(x), limits, scratch)
    edge = rising.gather(
        1, torch.cat([classes - size, classes - size - 1], 1).clamp(0, classes - 1)
    )
    return torch.cat([size.double(), edge.double()], 1)


def _ranked_sets(scorer: Scorer, x: Tensor, limits: Tensor) -> Tensor:
    """Sets from a cutoff in each row's sorted values, which spares the sort of its indices."""
    boundary = chunked(partial(_boundary, scorer, Scratch()), x, limits)
    size = boundary[:, :1].long()
    last_in, first_out = boundary[:, 1:].to(x.dtype).split(1, 1)
    if not on_host(x):
        return chunked(_first_ranks, x, last_in, size)
    sets = _at_least(x, torch.where(size > 0, last_in, math.inf))
    tied = ((last_in == first_out) & (size > 0) & (size < x.shape[1]))[:, 0]
    sets[tied] = chunked(_first_ranks, x[tied], last_in[tied], size[tied])
    return sets


def _first_ranks(x: Tensor, last_in: Tensor, size: Tensor) -> Tensor:
    """The outputs above `last_in`, and as many of those equal to it as make up `size`."""
    above, tied = x > last_in, x == last_in
    return above | (tied & (tied.long().cumsum(1) <= size - above.long().sum(1, keepdim=True)))


def _at_least(x: Tensor, cutoff: Tensor) -> Tensor:
    return torch.ge(x, cutoff, out=empty_rows(x[:0].bool(), len(x)))
