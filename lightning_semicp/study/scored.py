"""A file's rows, scored once for all trials, and one trial's draw from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.rows import (
    LabeledRows,
    Rows,
    ScoredBatch,
    summarize,
    summarize_labeled,
)
from lightning_semicp.conformal.pipeline import context_for
from lightning_semicp.conformal.quantiles.estimates import PooledScores
from lightning_semicp.conformal.runtime.devices import chunked
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.study.outputs import Outputs


class Scored:
    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        self.outputs, self.settings = outputs, settings
        self.scorer = scorer = settings.scorer
        categories = None if settings.by_class else torch.zeros_like(outputs.labels)
        if settings.conditioning.by_group:
            categories = outputs.groups
        self.labeled = summarize_labeled(scorer, outputs.x, outputs.labels, categories)
        self.unlabeled = summarize(scorer, outputs.x, categories)
        groups = int(self.unlabeled.category.max()) + 1
        self.context = context_for(settings, outputs.x.shape[1], groups, outputs.x.device)
        self.true_scores = self.labeled.scores
        self.all_scores = chunked(scorer.of_classes, outputs.x)

    def pool(self, rows: Tensor) -> PooledScores:
        """The true scores of `rows`."""
        return PooledScores(
            self.true_scores.index_select(0, rows), self.labeled.category.index_select(0, rows)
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
    def batches(self) -> tuple[ScoredBatch, ScoredBatch]:
        """The labeled and the unlabeled rows, as an estimator takes them."""
        outputs, few, many = self.scored.outputs, self.labeled_index, self.unlabeled_index
        features = (
            (None, None)
            if outputs.features is None
            else (outputs.features[few], outputs.features[many])
        )
        return (
            ScoredBatch(outputs.x[few], self.labeled, outputs.labels[few], features[0]),
            ScoredBatch(outputs.x.index_select(0, many), self.unlabeled, None, features[1]),
        )

    @cached_property
    def known(self) -> PooledScores:
        return self.scored.pool(self.labeled_index)

    @cached_property
    def test(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The test rows' true scores [T], categories [T] and all scores [T, K]."""
        pool = self.scored.pool(self.test_index)
        all_scores = self.scored.all_scores.index_select(0, self.test_index)
        return pool.scores.numpy(), pool.categories.numpy(), all_scores.numpy()
