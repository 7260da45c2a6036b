"""`calibrate`, and the `Calibration` that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from lightning_semicp.conformal.class_names import as_class_names, names_in
from lightning_semicp.conformal.conditions import Thresholds
from lightning_semicp.conformal.diagnostics import Diagnostics, diagnose, listed
from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.estimate import Estimate, read_labeled, read_unlabeled
from lightning_semicp.conformal.export import SetPredictor
from lightning_semicp.conformal.groups import GroupIndex, Key, as_keys, find_on_device
from lightning_semicp.conformal.inputs import as_tensor
from lightning_semicp.conformal.layers import ForwardRecord
from lightning_semicp.conformal.reader import Batch, Reader, batches_with, with_device
from lightning_semicp.conformal.runtime.devices import chunked, exact, on_host
from lightning_semicp.conformal.sets import prediction_sets
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage import documents as storage
from lightning_semicp.conformal.storage.checksums import WeightChecksums
from lightning_semicp.conformal.storage.codec import encode, restore
from lightning_semicp.conformal.storage.files import StrPath, write_text
from lightning_semicp.conformal.traffic import Drift, doubt_histogram

NO_UNLABELED_ROWS = "There are no unlabeled rows, so this calibration is plain split conformal."


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Thresholds for a model's scores, and what is needed to use, judge and renew them.

    It comes from `calibrate`, the callback or `Calibration.load`, and never changes.
    """

    settings: Settings
    estimate: Estimate
    class_names: tuple[str, ...] | None = None
    weights: WeightChecksums | None = None
    drift: Drift | None = None
    forward: ForwardRecord | None = None

    @property
    def alpha(self) -> float:
        return self.settings.alpha

    @property
    def threshold(self) -> Tensor:
        """Float64 on the CPU: a scalar, or one entry a class, or one for each of `groups`."""
        marginal = self.settings.condition == "marginal"
        return (self._thresholds.marginal if marginal else self._thresholds.entries).clone()

    @property
    def marginal_threshold(self) -> float:
        """The threshold over all rows, which small cells and unseen groups take."""
        return float(self._thresholds.marginal)

    @property
    def num_classes(self) -> int:
        return self.estimate.labeled.num_classes

    @property
    def groups(self) -> tuple[Key, ...]:
        """The groups seen in calibration, sorted."""
        return self.estimate.labeled.groups

    @property
    def group_layer(self) -> str | None:
        """The layer whose features decide a row's group, if the groups came from k-means."""
        centroids = self.estimate.labeled.centroids
        return centroids.layer if centroids else None

    @property
    def n_labeled(self) -> int:
        return len(self.estimate.labeled.rows)

    @property
    def n_unlabeled(self) -> int:
        return int(self.estimate.traffic.sum())

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.settings, self.estimate, self._thresholds, self.drift)

    def predict(self, logits: Any, groups: Any = None, features: Any = None) -> Tensor:
        """The prediction sets, bool [B, K], on the device of `logits` [B, K].

        A group calibration needs `groups` [B], or the `features` [B, ...] of its `group_layer`.
        Rows with NaN are an error on the CPU. On an accelerator, where looking for them would
        stall every batch, they get every class.
        """
        reader = self.reader()
        x = reader.unscanned_outputs(logits)
        sets = self.sets_of(x, self.group_index(len(x), groups, features), reader)
        if on_host(x):
            reader.close()
        return sets

    def names(self, sets: Any) -> list[Any]:
        """The class names in each of `sets` [B, K]; a class with no name goes by its index."""
        names = self.class_names or tuple(map(str, range(self.num_classes)))
        return names_in(as_tensor("sets", sets).cpu().numpy(), names)

    def reader(self, name: str = "logits", labels_name: str = "labels") -> Reader:
        """A checker for a stream of this model's outputs."""
        return Reader(name, self.settings.inputs == "probs", self.num_classes, labels_name)

    def sets_of(
        self, x: Tensor, group_index: Tensor | None, reader: Reader | None = None
    ) -> Tensor:
        """The sets for outputs from `reader.unscanned_outputs`, which this scans on the way."""
        scorer, allow_empty = self.settings.scorer, self.settings.allow_empty
        sets, largest = prediction_sets(x, self._table, group_index, scorer, allow_empty)
        if reader is not None:
            reader.scan(largest)
        return sets

    def p_values(self, logits: Any, groups: Any = None, features: Any = None) -> Tensor:
        """Float64 [B, K]. A class's score passes the threshold at every alpha below its p-value."""
        reader, scorer = self.reader(), self.settings.scorer
        x = exact(reader.outputs(logits))
        reader.close()
        entries = self.group_index(len(x), groups, features)
        entries = torch.arange(len(self._table)) if entries is None else entries[:, None]
        scores = chunked(scorer.of_classes, x)
        return self.estimate.cells.p_values(scores, entries.to(x.device), self.settings)

    def at(self, alpha: float) -> "Calibration":
        """The calibration that the same rows give at another `alpha`."""
        return replace(self, settings=replace(self.settings, alpha=alpha)).announced()

    def baseline(self) -> "Calibration":
        """Split conformal on the same labeled rows, score and condition, with no floor."""
        settings = replace(self.settings, estimator="split", min_coverage=None, confidence=None)
        labeled = replace(self.estimate.labeled, soft=None)
        estimate = read_unlabeled((), labeled, settings, torch.device("cpu"))
        return replace(self, settings=settings, estimate=estimate, drift=None)

    def refresh(
        self, unlabeled_logits: Any, groups: Any = None, features: Any = None
    ) -> "Calibration":
        """The calibration for the same labeled rows and new unlabeled rows, which replace the old.

        Its `drift` compares the new rows with the old, or with the labeled rows if there were none.
        """
        if self.settings.estimator == "split":
            raise ValueError(
                "`estimator='split'` ignores unlabeled rows, so there is nothing to refresh. "
                "Calibrate with 'nnm' or 'soft'."
            )
        self._check_grouping(groups, features)
        batches = batches_with(unlabeled_logits, "groups", groups, features)
        device, batches = with_device(batches)
        estimate = read_unlabeled(batches, self.estimate.labeled, self.settings, device)
        if not estimate.traffic.any():
            raise ValueError("`unlabeled_logits` has no rows. Pass the new traffic's outputs.")
        before = self.estimate.traffic
        if not self.n_unlabeled:
            before = doubt_histogram(self.estimate.labeled.rows.doubt)
        drift = Drift.between(before, estimate.traffic)
        return replace(self, estimate=estimate, drift=drift).announced()

    def wrap(
        self, net: nn.Module, logits_fn: Callable[[Any, Any], Any] | None = None
    ) -> SetPredictor:
        """A module from `net`'s inputs to sets, bool [B, K], in the mode that was calibrated.

        With `logits_fn`, the logits are `logits_fn(net, inputs)`.
        """
        if not self.fits(net):
            warn("`net` has other weights than were calibrated, so its coverage is unknown.")
        with torch.inference_mode(False):
            table = self._table.clone()
        wrapped = SetPredictor(net, self.settings, self.estimate.labeled, table, logits_fn).eval()
        if self.forward is not None:
            self.forward.impose(wrapped.net, logits_fn is not None)
        return wrapped

    def fits(self, model: nn.Module) -> bool:
        """Whether `model` has the calibrated weights; true if those are not on record."""
        return self.weights is None or self.weights.matches(model)

    def save(self, path: StrPath) -> None:
        """Write the calibration as JSON. A failure leaves any earlier file as it was."""
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: StrPath) -> "Calibration":
        """Read a file from `save`, or a calibrated checkpoint. No code in the file is run."""
        text, state = storage.read(path)
        calibration = cls.from_json(text, path)
        if state and calibration.weights and not calibration.weights.matches_state(state):
            raise ValueError(
                f"The calibration in {path} was made for other weights than the checkpoint holds. "
                "Calibrate these with `trainer.validate(model, ckpt_path=...)`."
            )
        return calibration

    def to_json(self) -> str:
        readable = {
            "threshold": self.threshold.tolist(),
            "n_labeled": self.n_labeled,
            "n_unlabeled": self.n_unlabeled,
            "diagnostics": self.diagnostics,
        }
        return storage.seal(encode(readable) | encode(self))

    @classmethod
    def from_json(cls, text: str, source: object = "The calibration") -> "Calibration":
        return restore(cls, storage.unseal(text, source), source)

    def announced(self) -> "Calibration":
        """Issue the diagnostics' warnings, and return `self`."""
        for message in self.diagnostics.warnings.values():
            warn(message)
        return self

    def group_index(self, rows: int, groups: Any = None, features: Any = None) -> Tensor | None:
        """Each row's index [B] into `self.groups`, -1 if unseen; None if there are no groups."""
        self._check_grouping(groups, features)
        if (centroids := self.estimate.labeled.centroids) and features is not None:
            index = centroids.assign(features)
        elif groups is None:
            return None
        elif isinstance(groups, Tensor) and not on_host(groups):
            index = find_on_device(groups, self.groups)
        else:
            keys = as_keys("groups", groups, rows)
            index = GroupIndex(self.groups).find(keys)
            if unseen := list(dict.fromkeys(keys[i] for i in (index < 0).nonzero()[:, 0])):
                warn(
                    f"Groups {listed(unseen)} were not seen in calibration, which had "
                    f"{listed(self.groups)}. They take the marginal threshold."
                )
        if len(index) != rows:
            raise ValueError(f"There are {rows} rows of logits, but groups for {len(index)}.")
        return index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and encode(self) == encode(other)

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"Calibration(alpha={self.alpha:g}, score={settings.score}, "
            f"estimator={settings.estimator}, condition={settings.condition}, "
            f"n_labeled={self.n_labeled}, n_unlabeled={self.n_unlabeled}, "
            f"marginal_threshold={self.marginal_threshold:.9g})"
        )

    def __post_init__(self) -> None:
        self._table  # noqa: B018  (so that `predict` never computes it, perhaps while traced)

    @cached_property
    def _thresholds(self) -> Thresholds:
        return self.estimate.cells.thresholds(self.settings)

    @cached_property
    def _table(self) -> Tensor:
        """Each entry's threshold; for groups, the marginal one follows, as entry -1."""
        marginal, entries, _ = self._thresholds
        return torch.cat([entries, marginal[None]]) if self.groups else entries

    def _check_grouping(self, groups: Any, features: Any) -> None:
        if self.groups and groups is None and (features is None or not self.group_layer):
            layer = self.group_layer
            needed = f"`features`, the output of {layer!r}, or use `wrap`" if layer else "`groups`"
            raise ValueError(f"This calibration has a threshold for each group. Pass {needed}.")
        if not self.groups and (groups is not None or features is not None):
            raise ValueError(
                f"Groups were given, but the condition is {self.settings.condition!r}. "
                "Leave them out, or calibrate with `condition='group'`."
            )


def calibrate(
    labeled_logits: Any,
    labels: Any,
    unlabeled_logits: Any = None,
    *,
    labeled_groups: Any = None,
    unlabeled_groups: Any = None,
    class_names: Any = None,
    **settings: Any,
) -> Calibration:
    """Calibrate a classifier from its outputs on rows that it was not trained on.

    Args:
        labeled_logits: A tensor or array [n, K], or [n] for one sigmoid output.
        labels: Class indices [n] or [n, 1], or one-hot rows [n, K].
        unlabeled_logits: [N, K], or an iterable of batches [B, K], which is read once.
            Without them the result is split conformal.
        labeled_groups: Integers or strings [n], for `condition="group"`.
        unlabeled_groups: Integers or strings [N], likewise.
        class_names: A list in class order, or a mapping between names and indices.
        **settings: The fields of `Settings`, such as `alpha`, `score` and `estimator`.

    >>> logits = torch.tensor([[4.0, 0, 0], [0, 3, 1], [2, 0, 1], [0, 1, 3]])
    >>> calibration = calibrate(logits, [0, 1, 2, 2], alpha=0.2)
    >>> calibration.predict([[5.0, 0, 0], [2, 2, 0]]).tolist()
    [[True, False, False], [True, True, False]]
    """
    method = Settings(**settings)
    if method.condition != "group" and not (labeled_groups is None and unlabeled_groups is None):
        raise ValueError("Groups were given, so set `condition='group'` or leave them out.")
    batches = batches_with(unlabeled_logits, "unlabeled_groups", unlabeled_groups)
    device, batches = with_device(batches, labeled_logits)
    labeled = read_labeled([Batch(labeled_logits, labels, labeled_groups)], method, device)
    names = None if class_names is None else as_class_names(class_names, labeled.num_classes)
    calibration = Calibration(method, read_unlabeled(batches, labeled, method, device), names)
    if unlabeled_logits is not None and method.estimator != "split" and not calibration.n_unlabeled:
        warn(NO_UNLABELED_ROWS)
    return calibration.announced()
