"""A file's rows, scored once for all trials, and one trial's draw from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.conformal.evidence import Pool
from lightning_semicp.conformal.rows import LabeledRows, Rows, summarize, summarize_labeled
from lightning_semicp.conformal.runtime.devices import chunked
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.study.outputs import Outputs


class Scored:
    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        self.outputs, self.settings = outputs, settings
        self.scorer = scorer = settings.scorer
        self.labeled = summarize_labeled(scorer, outputs.x, outputs.labels)
        self.unlabeled = summarize(scorer, outputs.x)
        self.num_entries = outputs.x.shape[1]
        if not settings.by_class:
            grouped = settings.condition == "group" and outputs.groups is not None
            entry = outputs.groups if grouped else torch.zeros_like(outputs.labels)
            assert entry is not None
            self.labeled = replace(self.labeled, entry=entry)
            self.unlabeled = replace(self.unlabeled, entry=entry)
            self.num_entries = int(entry.max()) + 1
        self.true_scores = self.labeled.scores
        self.all_scores = chunked(scorer.of_classes, outputs.x)

    def pool(self, rows: Tensor) -> Pool:
        """The true scores of `rows`."""
        return Pool(
            self.true_scores.index_select(0, rows), self.labeled.entry.index_select(0, rows)
        )


@dataclass(frozen=True)
class Draw:
    """Disjoint row numbers for one trial."""

    scored: Scored
    labeled_index: Tensor  # in the rows' canonical order
    unlabeled_index: Tensor
    test_index: Tensor
    generator: torch.Generator

    @classmethod
    def of(
        cls, scored: Scored, n: int, N: int, test: int, shifted: int, generator: torch.Generator
    ) -> "Draw":
        """Labeled rows come from the last `shifted` rows, if there are any."""
        own = len(scored.outputs) - shifted
        order = torch.randperm(own, generator=generator)
        labeled = (own + torch.randperm(shifted, generator=generator) if shifted else order)[-n:]
        labeled = labeled[scored.labeled[labeled].canonical_order()]
        return cls(scored, labeled, order[test : test + N], order[:test], generator)

    @cached_property
    def labeled(self) -> LabeledRows:
        return self.scored.labeled[self.labeled_index]

    @cached_property
    def unlabeled(self) -> Rows:
        return self.scored.unlabeled[self.unlabeled_index]

    @cached_property
    def known(self) -> Pool:
        return self.scored.pool(self.labeled_index)

    @cached_property
    def test(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The test rows' true scores [T], entries [T] and all scores [T, K]."""
        pool = self.scored.pool(self.test_index)
        all_scores = self.scored.all_scores.index_select(0, self.test_index)
        return pool.scores.numpy(), pool.entries.numpy(), all_scores.numpy()
