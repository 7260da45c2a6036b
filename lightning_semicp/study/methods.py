"""The estimators that a study compares: the library's own, the paper's baselines and ablations."""

import re
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lightning_semicp.conformal.evidence import Evidence, Pool
from lightning_semicp.conformal.label_model import DEFAULTS, Constants, LabelModel
from lightning_semicp.conformal.nnm import matched_scores, nnm_scores
from lightning_semicp.conformal.scores import Place
from lightning_semicp.conformal.soft import MassHistogram, SoftEvidence, SoftFit, bins_for
from lightning_semicp.study.scored import Draw, Scored

Method = Callable[[Draw], Evidence]


def split(draw: Draw) -> Pool:
    return draw.known


def oracle(draw: Draw) -> Pool:
    return draw.scored.pool(torch.cat([draw.labeled_index, draw.unlabeled_index]))


def nnm(draw: Draw) -> Pool:
    return _pooled(draw, nnm_scores(draw.scored.scorer.score, draw.labeled, draw.unlabeled))


def soft(draw: Draw, constants: Constants = DEFAULTS) -> SoftEvidence:
    scored = draw.scored
    x, labels = scored.outputs.x[draw.labeled_index], scored.outputs.labels[draw.labeled_index]
    model = LabelModel.fit(scored.scorer, x, labels, scored.settings.by_class, constants=constants)

    def mass_of(rows: Tensor) -> Tensor:
        mass = MassHistogram(scored.num_entries, bins_for(scored.num_entries), rows.device)
        entries = None if scored.settings.by_class else scored.unlabeled.entry[rows]
        mass.add(model, scored.scorer, scored.outputs.x.index_select(0, rows), entries)
        return mass.counts

    fit = SoftFit.of(model, mass_of(draw.labeled_index))
    return SoftEvidence(mass_of(draw.unlabeled_index), draw.labeled, fit, constants)


def naive(draw: Draw) -> Pool:
    """Pseudo scores as they are."""
    return _pooled(draw, _pseudo_scores(draw))


def debias(draw: Draw) -> Pool:
    """Pseudo scores plus the labeled rows' mean error."""
    score, labeled = draw.scored.scorer.score, draw.labeled
    top = Place.first(labeled.doubt)
    error = (labeled.value - score.value(top)).mean()
    slope = (labeled.slope - score.slope(top)).mean()  # u is 0 unless the score is randomized
    return _pooled(draw, _pseudo_scores(draw) + error - draw.unlabeled.u * slope)


def random_match(draw: Draw) -> Pool:
    shape = (len(draw.unlabeled), 1)
    return _matched(draw, torch.randint(len(draw.labeled), shape, generator=draw.generator))


def _nearest(draw: Draw, space: Callable[[Scored], Tensor], neighbours: int = 1) -> Pool:
    """Match by Euclidean distance between rows of `space` [rows, D]."""
    points = space(draw.scored)
    unlabeled, labeled = points[draw.unlabeled_index], points[draw.labeled_index]
    # The faster formula, by matrix product, rounds away the differences between sure rows.
    mode = "donot_use_mm_for_euclid_dist" if points.shape[1] == 1 else "use_mm_for_euclid_dist"
    distances = torch.cdist(unlabeled, labeled, compute_mode=mode)
    return _matched(draw, distances.topk(min(neighbours, len(labeled)), largest=False).indices)


def _features(scored: Scored) -> Tensor:
    if scored.outputs.features is None:
        raise ValueError(f"`nearest_features` needs 'features' in {scored.outputs.name}.")
    return scored.outputs.features


def _matched(draw: Draw, matches: Tensor) -> Pool:
    """Correct each unlabeled row by the mean error of its `matches` [N, k]."""
    score = draw.scored.scorer.score
    scores = [matched_scores(score, draw.labeled, draw.unlabeled, match) for match in matches.T]
    return _pooled(draw, torch.stack(scores).mean(0))


def _pseudo_scores(draw: Draw) -> Tensor:
    return draw.scored.scorer.score(Place.first(draw.unlabeled.doubt), draw.unlabeled.u)


def _pooled(draw: Draw, scores: Tensor) -> Pool:
    return draw.known.joined(scores, draw.unlabeled.entry)


_METHODS: dict[str, Method] = {
    **{method.__name__: method for method in (split, oracle, nnm, soft, naive, debias)},
    "random_match": random_match,
    "nearest_confidence": partial(_nearest, space=lambda s: 1 - s.unlabeled.doubt[:, None]),
    "nearest_scores": partial(_nearest, space=lambda s: s.all_scores),
    "nearest_logits": partial(_nearest, space=lambda s: s.outputs.logits),
    "nearest_features": partial(_nearest, space=_features),
}


def find_method(name: str) -> Method:
    if name in _METHODS:
        return _METHODS[name]
    if match := re.fullmatch(r"nnm_([1-9]\d*)", name):
        return partial(
            _nearest, space=lambda s: s.unlabeled.doubt[:, None], neighbours=int(match[1])
        )
    raise ValueError(f"`methods` must be among {list(_METHODS)} or like 'nnm_3', but has {name!r}.")
