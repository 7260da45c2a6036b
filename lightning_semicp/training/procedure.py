"""From a model and its loaders to a calibration and its figures, on all processes together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from pytorch_lightning import Trainer
from torch.utils.data import Subset

from lightning_semicp.conformal import checks
from lightning_semicp.conformal.calibration import NO_UNLABELED_ROWS, Calibration
from lightning_semicp.conformal.devices import device_of
from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.estimate import read_labeled, read_unlabeled
from lightning_semicp.conformal.fingerprint import Fingerprint
from lightning_semicp.conformal.groups import Centroids, as_keys, pooled
from lightning_semicp.conformal.inputs import as_labels, as_outputs, as_tensor, logits_of
from lightning_semicp.conformal.reader import Batch
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting.details import Details
from lightning_semicp.reporting.report import Report
from lightning_semicp.training.evaluation import evaluate
from lightning_semicp.training.feature_groups import find_centers
from lightning_semicp.training.framework import peers_of
from lightning_semicp.training.inference import Accessors, Inference, evaluating
from lightning_semicp.training.loaders import Source, Sources, dataset_of, keyed


@dataclass(frozen=True)
class Result:
    calibration: Calibration
    report: Report
    details: Details  # of the holdout rows, or else of the labeled rows
    outputs: dict[str, np.ndarray] | None  # for `semicp study`


@dataclass(frozen=True)
class Procedure:
    settings: Settings
    accessors: Accessors
    group_layer: str | None
    num_groups: int
    class_names: tuple[str, ...] | None

    def __post_init__(self) -> None:
        checks.whole("num_groups", self.num_groups, least=1)
        for name, function in self.accessors._asdict().items():
            if function is not None and not callable(function):
                raise TypeError(f"`{name}` must be a function, but got {function!r}.")
        ways = (self.group_layer is not None) + (self.accessors.groups_fn is not None)
        if ways > (self.settings.condition == "group"):
            raise ValueError(
                "`groups_fn` and `group_layer` need `condition='group'`; give only one."
            )

    def calibrate(self, trainer: Trainer, sources: Sources, keep_outputs: bool = False) -> Result:
        settings, peers = self.settings, peers_of(trainer)
        inference = Inference(
            trainer, self.accessors, settings.condition == "group", self.group_layer
        )
        device = trainer.strategy.root_device
        unlabeled = sources.unlabeled if settings.estimator != "split" else None
        kept: list[Batch] = []
        with evaluating(trainer):
            centroids = self._centroids(inference, sources)
            batches = _keeping(inference.over(sources.labeled), kept)
            labeled = read_labeled(batches, settings, device_of(device), centroids, peers)
            rest = inference.over(unlabeled) if unlabeled else ()
            calibration = Calibration(
                settings,
                read_unlabeled(rest, labeled, settings, device_of(device), peers),
                self._class_names(trainer, sources, labeled.num_classes),
                peers.first(Fingerprint.of(trainer.lightning_module.state_dict())),
            )
            pair = (calibration, calibration.baseline())
            evaluations = [evaluate("labeled", list(kept), *pair, device, peers)]
            if sources.holdout:
                batches = inference.over(sources.holdout)
                batches = _keeping(batches, kept) if keep_outputs else batches
                evaluations.append(evaluate("holdout", batches, *pair, device, peers))

        found = [evaluation for evaluation in evaluations if evaluation]
        report = Report.of(*pair, {e.details.role: e.comparison for e in found})
        if unlabeled and not calibration.n_unlabeled:
            report = report.with_warning("no_unlabeled_rows", NO_UNLABELED_ROWS)
        if len(found) < len(evaluations):
            report = report.with_warning("no_holdout_rows", "The holdout loader gave no rows.")
        outputs = None
        if keep_outputs:
            parts = [part for own in peers.gather([self._arrays(b) for b in kept]) for part in own]
            outputs = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return Result(calibration, report, found[-1].details, outputs)

    def test(self, trainer: Trainer, calibration: Calibration) -> Report:
        """A report with figures for each test loader, under "test", "test_1" and so on."""
        grouped, layer = bool(calibration.groups), calibration.group_layer
        inference = Inference(trainer, self.accessors, grouped, layer)
        pair, device = (calibration, calibration.baseline()), trainer.strategy.root_device
        limited = isinstance(trainer.limit_test_batches, int) or trainer.limit_test_batches < 1
        figures = {}
        with evaluating(trainer):
            for index, loader in enumerate(keyed(trainer.test_dataloaders).values()):
                role = f"test_{index}" if index else "test"
                limit = int(trainer.num_test_batches[index]) if limited else None
                batches = inference.over(Source(role, loader, index), limit)
                if evaluation := evaluate(role, batches, *pair, device, peers_of(trainer)):
                    figures[role] = evaluation.comparison
                else:
                    warn(f"The {role} loader gave no rows on a second pass, so it has no figures.")
        return Report.of(*pair, figures)

    def _centroids(self, inference: Inference, sources: Sources) -> Centroids | None:
        """Groups from the unlabeled rows if possible, so that the labeled rows have no say."""
        if self.group_layer is None:
            return None
        for source in filter(None, (sources.unlabeled, sources.labeled)):
            batches, peers = inference.over(source), peers_of(inference.trainer)
            centers = find_centers(batches, self.num_groups, self.settings.seed, peers)
            if centers is not None:
                return Centroids(self.group_layer, centers)
        return None

    def _class_names(
        self, trainer: Trainer, sources: Sources, count: int
    ) -> tuple[str, ...] | None:
        """The given names, or the datamodule's or the dataset's, if they fit."""
        if self.class_names is not None and len(self.class_names) != count:
            warn(f"`class_names` is ignored: it has {len(self.class_names)} for {count} classes.")
        dataset = dataset_of(sources.labeled.loader)
        while isinstance(dataset, Subset):
            dataset = dataset.dataset
        of_data = getattr(trainer.datamodule, "class_names", None)  # type: ignore[attr-defined]
        for names in (self.class_names, of_data, getattr(dataset, "classes", None)):
            if isinstance(names, list | tuple) and len(names) == count:
                return tuple(map(str, names))
        return None

    def _arrays(self, batch: Batch) -> dict[str, np.ndarray]:
        x = as_outputs("outputs", batch.outputs, self.settings.inputs == "probs")
        tensors = {self.settings.inputs: x, "labels": as_labels("labels", batch.labels, x)[0]}
        if batch.features is not None:
            tensors["features"] = pooled(batch.features).float()
        arrays = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
        if batch.groups is not None:
            arrays["groups"] = np.array(as_keys("groups", batch.groups))
        return arrays


def _keeping(batches: Iterable[Batch], kept: list[Batch]) -> Iterator[Batch]:
    """Pass `batches` on, and add to `kept` what a second look at them needs."""
    for batch in batches:
        kept.append(
            batch._replace(
                # A copy, because CUDA graphs reuse the memory of a model's output.
                outputs=as_tensor("the model's output", logits_of(batch.outputs)).clone(),
                features=None if batch.features is None else pooled(batch.features),
                inputs=None if kept else batch.inputs,  # the first batch gives the examples
            )
        )
        yield kept[-1]._replace(inputs=batch.inputs)
