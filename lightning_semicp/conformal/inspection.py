"""What the rest of the package may know of a calibration, beyond its public members."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.models import ForwardRecord
from lightning_semicp.conformal.weights.checksums import WeightChecksums
from lightning_semicp.serving.sets import with_tolerance


def weights_of(calibration: Calibration) -> WeightChecksums | None:
    return calibration._state.weights


def forward_of(calibration: Calibration) -> ForwardRecord | None:
    return calibration._state.forward


def with_records(calibration: Calibration, **records: Any) -> Calibration:
    """The calibration with other `class_names`, `weights` or `forward`."""
    return Calibration(replace(calibration._state, **records))


def sets_of(calibration: Calibration, x: Tensor, group_index: Tensor | None) -> Tensor:
    """The sets for outputs that have come through a `Reader`."""
    return calibration._predictors.sets_of(x, group_index)


def labeled_scores(calibration: Calibration) -> Tensor:
    return calibration._state.labeled.rows.scores


def estimated_scores(calibration: Calibration) -> tuple[Tensor, Tensor]:
    """Scores, and the estimated share of all rows at or below each."""
    marginal = calibration._state.cells.marginal
    return marginal.values, marginal.ranks / marginal.sizes


def passing(calibration: Calibration, alpha: float, scores: Tensor, categories: Tensor) -> Tensor:
    """Whether each score passes its category's threshold at `alpha`; -1 is an unseen group."""
    marginal, own, _ = calibration._state.cells.thresholds(alpha, calibration.settings.interpolate)
    return scores <= with_tolerance(torch.cat([own, marginal[None]]))[categories]
