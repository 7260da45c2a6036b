"""`calibrate`, and the `Calibration` that it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from lightning_semicp.conformal import specs
from lightning_semicp.conformal.diagnostics import Diagnostics, diagnose
from lightning_semicp.conformal.drift import Drift
from lightning_semicp.conformal.estimators.split import Split
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.checker import OutputChecker
from lightning_semicp.conformal.inputs.tensors import ArrayLike, as_tensor
from lightning_semicp.conformal.pipeline import read_labeled, read_unlabeled
from lightning_semicp.conformal.prediction import onnx
from lightning_semicp.conformal.prediction.dispatch import Predictors
from lightning_semicp.conformal.prediction.module import SetPredictor
from lightning_semicp.conformal.prediction.p_values import p_values
from lightning_semicp.conformal.runtime.devices import device_of, off_mps
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.state import State
from lightning_semicp.conformal.storage import checkpoints, codec
from lightning_semicp.serving import documents
from lightning_semicp.serving.class_names import as_class_names
from lightning_semicp.serving.files import StrPath, write_text
from lightning_semicp.serving.groups import Key, check_grouping
from lightning_semicp.serving.messages import warn
from lightning_semicp.serving.scores import Score
from lightning_semicp.serving.sources import calibration_file

NO_UNLABELED_ROWS = "There are no unlabeled rows, so this calibration is plain split conformal."


class Calibration:
    """Thresholds for a model's scores, and what is needed to use, judge and renew them.

    It comes from `calibrate`, the callback or `Calibration.load`, and never changes.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._predictors = Predictors(state)  # now, for `predict` may be traced

    @property
    def settings(self) -> Settings:
        return self._state.settings

    @property
    def alpha(self) -> float:
        return self.settings.alpha

    @property
    def threshold(self) -> Tensor:
        """Float64 on the CPU: a scalar, or one entry a class, or one for each of `groups`."""
        marginal, categories, _ = self._state.thresholds
        return (marginal if self.settings.conditioning.marginal else categories).clone()

    @property
    def marginal_threshold(self) -> float:
        """The threshold over all rows, which small cells and unseen groups take."""
        return float(self._state.thresholds.marginal)

    @property
    def num_classes(self) -> int:
        return self._state.labeled.num_classes

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self._state.class_names

    @property
    def groups(self) -> tuple[Key, ...]:
        """The groups seen in calibration, sorted."""
        return self._state.labeled.groups

    @property
    def group_layer(self) -> str | None:
        """The layer whose features decide a row's group, if the groups came from k-means."""
        centroids = self._state.labeled.centroids
        return centroids.layer if centroids else None

    @property
    def n_labeled(self) -> int:
        return self._state.labeled.count

    @property
    def n_unlabeled(self) -> int:
        return self._state.n_unlabeled

    @property
    def drift(self) -> Drift | None:
        """After `refresh`, how the new unlabeled rows differ from those before."""
        return self._state.drift

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self._state)

    def predict(
        self, logits: ArrayLike, groups: ArrayLike | None = None, features: ArrayLike | None = None
    ) -> Tensor:
        """The prediction sets, bool [B, K], on the device of `logits` [B, K].

        A group calibration needs `groups` [B], or the `features` [B, ...] of its `group_layer`.
        Rows with NaN are an error on the CPU. On an accelerator, where looking for them would
        stall every batch, they get every class.
        Under `class_dim` or `multilabel`, the sets have the shape of the logits.
        """
        return self._predictors.predict(logits, groups, features)

    def names(self, sets: ArrayLike) -> list[Any]:
        """The class names in each of `sets` [B, K]; a class with no name goes by its index."""
        return self._predictors.on_cpu.names(as_tensor("sets", sets).cpu().numpy())

    def group_index(
        self, rows: int, groups: ArrayLike | None = None, features: ArrayLike | None = None
    ) -> Tensor | None:
        """Each row's index [B] into `self.groups`, -1 if unseen; None if there are no groups."""
        return self._predictors.group_index(rows, groups, features)

    def p_values(
        self, logits: ArrayLike, groups: ArrayLike | None = None, features: ArrayLike | None = None
    ) -> Tensor:
        """Float64 [B, K]. A class's score passes the threshold at every alpha below its p-value."""
        task, probs = self.settings.task, self.settings.scorer.probs
        x, restore = task.as_rows("logits", logits, probs, self.num_classes)
        task.answers.checked(x, checker := OutputChecker("logits", probs))
        checker.close()
        index = self.group_index(len(x), groups, features)
        return restore(p_values(self._state, off_mps(x), index))

    def at(self, alpha: float) -> "Calibration":
        """The calibration that the same rows give at another `alpha`."""
        return _warned(replace(self._state, settings=replace(self.settings, alpha=alpha)))

    def baseline(self) -> "Calibration":
        """Split conformal on the same labeled rows, score and condition, with no bounds."""
        labeled = replace(self._state.labeled, estimator=Split(), teacher_form=None)
        state = read_unlabeled((), labeled, self.settings.baseline(), torch.device("cpu"))
        return Calibration(state.with_records_of(self._state))

    def refresh(
        self,
        unlabeled_logits: ArrayLike | Iterable[ArrayLike],
        groups: ArrayLike | None = None,
        features: ArrayLike | None = None,
        teacher: ArrayLike | Iterable[ArrayLike] | None = None,
        mask: ArrayLike | Iterable[ArrayLike] | None = None,
    ) -> "Calibration":
        """The calibration for the same labeled rows and new unlabeled rows, which replace the old.

        Its `drift` compares the new rows with the old, or with the labeled rows if there were none.

        Args:
            unlabeled_logits: The new rows, in any form that `calibrate` takes.
            groups: Their groups, if the calibration has groups of your own.
            features: Their output of the `group_layer`, if it has one.
            teacher: The teacher's outputs for them, if it was made with one.
            mask: Which of their positions count, like `calibrate`'s `unlabeled_mask`.
        """
        old = self._state
        if not old.labeled.estimator.uses_unlabeled:
            raise ValueError(
                f"`estimator={self.settings.estimator!r}` ignores unlabeled rows, so there is "
                "nothing to refresh. Calibrate with 'nnm' or 'soft'."
            )
        check_grouping(self.groups, self.group_layer, groups, features)
        if (teacher is None) != (old.labeled.teacher_form is None):
            raise ValueError("Pass `teacher` if, and only if, the calibration was made with one.")
        task = self.settings.task
        outputs = task.pieces("unlabeled_logits", unlabeled_logits)
        device = device_of(outputs.first)
        others = Batch(None, groups=groups, features=features, teacher=teacher, mask=mask)
        batches = task.unlabeled_batches(outputs, others, self.num_classes)
        new = read_unlabeled(batches, old.labeled, self.settings, device)
        if not new.n_unlabeled:
            raise ValueError("`unlabeled_logits` has no rows. Pass the new traffic's outputs.")
        before = (
            (old.confidence, old.n_unlabeled)
            if old.n_unlabeled
            else (old.labeled.confidence, old.labeled.count)
        )
        return _warned(
            replace(
                new.with_records_of(old),
                drift=Drift.between(*before, new.confidence, new.n_unlabeled),
            )
        )

    def wrap(
        self, net: nn.Module, logits_fn: Callable[[Any, Any], Any] | None = None
    ) -> SetPredictor:
        """A module from `net`'s inputs to sets, bool [B, K], in the mode that was calibrated.

        With `logits_fn`, the logits are `logits_fn(net, inputs)`.
        """
        if not self.fits(net):
            warn("`net` has other weights than were calibrated, so its coverage is unknown.")
        wrapped = SetPredictor(net, self._state, logits_fn).eval()
        if self._state.forward is not None:
            self._state.forward.impose(wrapped.net, logits_fn is not None)
        return wrapped

    def annotate_onnx(self, path: StrPath) -> None:
        """Add the class names, groups and settings to an ONNX file's metadata, each as JSON."""
        onnx.annotate(path, self._state)

    def fits(self, model: nn.Module) -> bool:
        """Whether `model` has the calibrated weights; true if those are not on record."""
        return self._state.weights is None or self._state.weights.matches(model)

    def save(self, path: StrPath) -> None:
        """Write the calibration as JSON. A failure leaves any earlier file as it was."""
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: StrPath) -> "Calibration":
        """Read a calibration of this or any earlier release. No code in the file is run.

        Args:
            path: A file from `save`, a calibrated checkpoint, or a folder that holds one, which
                may be an fsspec URL; an MLflow URI such as "runs:/RUN_ID"; or
                "wandb-artifact://team/project/NAME:ALIAS".
        """
        with calibration_file(path, checkpoints=True) as file:
            text, weights = checkpoints.read(file)
            calibration = cls.from_json(text, path)
            checksums = calibration._state.weights
            with documents.reading(path):
                fits = not (weights and checksums) or checksums.matches_state(weights)
        if not fits:
            raise ValueError(
                f"The calibration in {path} was made for other weights than the checkpoint holds. "
                "Calibrate these with `trainer.validate(model, ckpt_path=...)`."
            )
        return calibration

    def to_json(self) -> str:
        summary = {
            "threshold": self.threshold.tolist(),
            "marginal_threshold": self.marginal_threshold,
            "n_labeled": self.n_labeled,
            "n_unlabeled": self.n_unlabeled,
            "diagnostics": asdict(self.diagnostics),
        }
        return documents.CALIBRATION.seal(specs.encode(summary) | codec.to_document(self._state))

    @classmethod
    def from_json(cls, text: str, source: object = "The calibration") -> "Calibration":
        document = documents.CALIBRATION.unseal(text, source)
        with documents.reading(source):
            return cls(codec.from_document(document, documents.inflation_limit(text)))

    def __getstate__(self) -> str:
        return self.to_json()

    def __setstate__(self, pickled: str | dict[str, Any]) -> None:
        state = Calibration.from_json(pickled)._state if isinstance(pickled, str) else None
        Calibration.__init__(self, state or codec.from_released_pickle(pickled))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Calibration):
            return False
        return self is other or codec.to_document(self._state) == codec.to_document(other._state)

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"Calibration(alpha={self.alpha:g}, score={settings.score}, "
            f"estimator={settings.estimator}, condition={settings.condition}, "
            f"n_labeled={self.n_labeled}, n_unlabeled={self.n_unlabeled}, "
            f"marginal_threshold={self.marginal_threshold:.9g})"
        )


def _warned(state: State) -> Calibration:
    calibration = Calibration(state)
    for message in calibration.diagnostics.warnings.values():
        warn(message)
    return calibration


def calibrate(
    labeled_logits: ArrayLike | Iterable[ArrayLike],
    labels: ArrayLike | Iterable[ArrayLike],
    unlabeled_logits: ArrayLike | Iterable[ArrayLike] | None = None,
    *,
    labeled_groups: ArrayLike | None = None,
    unlabeled_groups: ArrayLike | None = None,
    labeled_teacher: ArrayLike | None = None,
    unlabeled_teacher: ArrayLike | Iterable[ArrayLike] | None = None,
    unlabeled_mask: ArrayLike | Iterable[ArrayLike] | None = None,
    class_names: Sequence[str] | Mapping[Any, Any] | None = None,
    alpha: float = 0.1,
    score: str | Score = "thr",
    estimator: str = "nnm",
    condition: str = "marginal",
    interpolate: bool = False,
    min_coverage: float | None = None,
    confidence: float | None = None,
    max_coverage: float | None = None,
    allow_empty: bool = True,
    inputs: str = "logits",
    temperature: float = 1.0,
    seed: int = 0,
    class_dim: int | None = None,
    ignore_index: int | None = None,
    multilabel: bool = False,
) -> Calibration:
    """Calibrate a classifier from its outputs on rows that it was not trained on.

    Args:
        labeled_logits: A tensor or array [n, K], or [n] for one sigmoid output. Under
            `class_dim`, an array with further dimensions, or a list of batches or of examples.
        labels: Class indices [n] or [n, 1], one-hot rows [n, K], or names in `class_names`.
        unlabeled_logits: [N, K], or an iterable of batches [B, K], which is read once.
            Without them the result is split conformal.
        labeled_groups: Integers or strings [n], for `condition="group"`.
        unlabeled_groups: Integers or strings [N], likewise.
        labeled_teacher: A second model's logits or probabilities [n, K], or its classes [n], for
            `estimator="soft"`.
        unlabeled_teacher: The same for the unlabeled rows; an array, or an iterable of batches.
        unlabeled_mask: Which unlabeled positions count: the logits' shape without the classes.
        class_names: A list in class order, or a mapping between names and indices.
        alpha: The share of rows whose set may miss the true class.
        score: "thr" (or "lac"), "aps", "raps", "saps", or an object such as APS(randomized=True).
        estimator: "nnm" as in the paper, "soft" (advised), or "split" to ignore unlabeled rows.
        condition: One threshold for all ("marginal"), or one per "class", "group" or "cluster".
        interpolate: Take the interpolated 1 - alpha quantile, not the conformal rank.
        min_coverage: Raise thresholds until the labeled rows alone guarantee this coverage.
        confidence: Make min_coverage hold with this probability, not just on average.
        max_coverage: Lower thresholds until they cover at most this on average.
        allow_empty: If false, an empty set becomes the top class.
        inputs: Whether the model gives "logits" or "probs".
        temperature: Divides the logits before the softmax.
        seed: Seeds randomized scores, clustering and the sampling of positions.
        class_dim: Where the classes are, in outputs for each pixel or token.
        ignore_index: The label of rows or positions that do not count.
        multilabel: Each output is a sigmoid, and sets should hold 1 - alpha of the true labels.

    >>> logits = torch.tensor([[4.0, 0, 0], [0, 3, 1], [2, 0, 1], [0, 1, 3]])
    >>> calibration = calibrate(logits, [0, 1, 2, 2], alpha=0.2)
    >>> calibration.predict([[5.0, 0, 0], [2, 2, 0]]).tolist()
    [[True, False, False], [True, True, False]]
    """
    settings = Settings.among(locals())
    if not settings.conditioning.by_group and not (
        labeled_groups is None and unlabeled_groups is None
    ):
        raise ValueError("Groups were given, so set `condition='group'` or leave them out.")
    if not (labeled_teacher is None and unlabeled_teacher is None):
        settings.check_takes_teacher()
        if labeled_teacher is None:
            raise ValueError(
                "`labeled_teacher` is missing. Its rows say how far to trust a teacher."
            )
    task, names = settings.task, None if class_names is None else as_class_names(class_names)
    given = Batch(labeled_logits, task.answers.numbered(labels, names), labeled_groups)
    outputs = task.pieces("unlabeled_logits", unlabeled_logits)
    device = device_of(outputs.first, labeled_logits)
    known = task.labeled_batches(given._replace(teacher=labeled_teacher))
    labeled, _ = read_labeled(known, settings, device)
    names = None if names is None else as_class_names(names, labeled.num_classes)
    others = Batch(None, groups=unlabeled_groups, teacher=unlabeled_teacher, mask=unlabeled_mask)
    batches = task.unlabeled_batches(outputs, others, labeled.num_classes)
    state = read_unlabeled(batches, labeled, settings, device)
    if unlabeled_logits is not None and labeled.estimator.uses_unlabeled and not state.n_unlabeled:
        warn(NO_UNLABELED_ROWS)
    return _warned(replace(state, class_names=names))
