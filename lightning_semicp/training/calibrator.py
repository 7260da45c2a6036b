"""From a model and its loaders to a calibration and its figures, on all processes together."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytorch_lightning import Trainer

from lightning_semicp.conformal.calibration import NO_UNLABELED_ROWS, Calibration
from lightning_semicp.conformal.conditions.groups import Centroids
from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.models import ForwardRecord, training_layers
from lightning_semicp.conformal.inspection import forward_of, with_records
from lightning_semicp.conformal.pipeline import read_labeled, read_unlabeled
from lightning_semicp.conformal.runtime.devices import device_of
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.weights.checksums import WeightChecksums
from lightning_semicp.reporting.details import Details
from lightning_semicp.reporting.evaluation import evaluate
from lightning_semicp.reporting.report import Report
from lightning_semicp.reporting.tracking import UnlabeledTracker
from lightning_semicp.serving import checks
from lightning_semicp.serving.class_names import as_class_names
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.data.loaders import Source, Sources, keyed
from lightning_semicp.training.data.rows import selection_of
from lightning_semicp.training.description import described
from lightning_semicp.training.feature_groups import find_centers
from lightning_semicp.training.forward.inference import Inference
from lightning_semicp.training.forward.logits import Accessors
from lightning_semicp.training.forward.teacher import Teacher, teaching
from lightning_semicp.training.forward.watching import Watcher
from lightning_semicp.training.kept import Kept
from lightning_semicp.training.replicas import Replicas, is_sharded

Runner = Callable[[Source], Iterable[Batch]]


@dataclass(frozen=True)
class Calibrated:
    calibration: Calibration
    report: Report
    details: Details  # of the holdout rows, or else of the labeled rows
    outputs: dict[str, np.ndarray] | None  # for `semicp study`


@dataclass(frozen=True)
class Calibrator:
    settings: Settings
    accessors: Accessors
    group_layer: str | None
    num_groups: int
    class_names: tuple[str, ...] | None
    save_outputs: bool
    teacher: Teacher | None
    sharded_data: bool | None = None

    def __post_init__(self) -> None:
        checks.whole("num_groups", self.num_groups, least=1)
        if self.sharded_data is not None:
            checks.flag("sharded_data", self.sharded_data)
        for name, function in self.accessors._asdict().items():
            if function is not None and not callable(function):
                raise TypeError(f"`{name}` must be a function, but got {function!r}.")
        if self.teacher is not None:
            self.settings.check_takes_teacher()
            if not callable(self.teacher):
                raise TypeError("`teacher` must be a network, or a function of the batch.")
        ways = (self.group_layer is not None) + (self.accessors.groups_fn is not None)
        if ways > self.settings.conditioning.by_group:
            raise ValueError(
                "`groups_fn` and `group_layer` need `condition='group'`; give only one."
            )

    def inference(self, trainer: Trainer, watcher: Watcher, loaders: list[Any]) -> Inference:
        replicas, grouped = (
            Replicas.of(trainer, self.sharded_data),
            self.settings.conditioning.by_group,
        )
        return Inference(
            trainer,
            replicas,
            watcher,
            self.accessors,
            grouped,
            self.group_layer,
            loaders,
            self.settings.task,
            self.class_names,
        )

    def calibrate(self, inference: Inference, sources: Sources) -> Calibrated:
        """Calibrate the module, which is set up for validation, and record what it was."""
        trainer, processes = inference.trainer, inference.replicas.processes
        module = trainer.lightning_module
        with inference.running() as finder:
            modes = tuple(name for name, _ in training_layers(module))
            result = self.calibrate_rows(inference.over, sources, inference)
            usage = finder.usage()
        usage.unused.intersection_update(*processes.gather(usage.unused))
        hashes = trainer.is_global_zero or is_sharded(trainer)
        calibration = with_records(
            result.calibration,
            class_names=self._class_names(trainer, sources, result.calibration.num_classes),
            weights=processes.first(WeightChecksums.of(module, usage) if hashes else None),
            forward=ForwardRecord(self.accessors.logits_fn is not None, modes),
        )
        report = processes.first(described(result.report, trainer))
        return replace(result, calibration=calibration, report=report)

    def calibrate_rows(self, outputs: Runner, sources: Sources, inference: Inference) -> Calibrated:
        settings, processes = self.settings, inference.replicas.processes
        device = inference.trainer.strategy.root_device
        unlabeled = sources.unlabeled if settings.estimator_class.uses_unlabeled else None
        kept = Kept(settings, everything=self.save_outputs)

        centroids = self._centroids(outputs, sources, inference)
        home = device_of(device)
        with teaching(self.teacher, inference.trainer) as taught:
            batches: Iterable[Batch] = kept.passing(taught(outputs(sources.labeled)))
            labeled, own_rows = read_labeled(batches, settings, home, centroids, processes)
            batches = taught(outputs(unlabeled)) if unlabeled else ()
            tracker = UnlabeledTracker(labeled, own_rows)
            state = read_unlabeled(batches, labeled, settings, home, processes, tracker)
        calibration = Calibration(state)

        pair = (calibration, calibration.baseline())
        again = None
        if not all(processes.gather(kept.complete)):  # too large to keep, so run the model again
            again = evaluate("labeled", outputs(sources.labeled), *pair, device, processes)
        evaluations = [again or evaluate("labeled", list(kept.batches), *pair, device, processes)]
        if sources.holdout:
            batches = outputs(sources.holdout)
            batches = kept.passing(batches) if self.save_outputs else batches
            evaluations.append(evaluate("holdout", batches, *pair, device, processes))

        found = [evaluation for evaluation in evaluations if evaluation]
        report = Report.of(*pair, {e.details.role: e.comparison for e in found})
        if calibration.n_unlabeled:
            estimates, forecast = tracker.estimates(*pair), tracker.forecast(calibration)
            report = replace(report, estimates=estimates, forecast=forecast)
        elif unlabeled:
            report = report.with_warning("no_unlabeled_rows", NO_UNLABELED_ROWS)
        if len(found) < len(evaluations):
            report = report.with_warning("no_holdout_rows", "The holdout loader gave no rows.")
        arrays = None
        if self.save_outputs:
            arrays = settings.task.to_arrays(kept.batches, settings.inputs, processes)
        return Calibrated(calibration, report, found[-1].details, arrays)

    def check_rows(self, batches: Iterable[Batch], role: str, inference: Inference) -> None:
        """Raise for outputs or labels that calibration would refuse."""
        task, probs = self.settings.task, self.settings.scorer.probs
        reader = task.reader(f"{role}_logits", probs, labels_name=f"{role}_labels")
        with inference.replicas.processes.together():
            for batch in batches:
                deque(reader.rows(batch), maxlen=0)
        reader.close(inference.replicas.processes)

    def test(self, trainer: Trainer, watcher: Watcher, calibration: Calibration) -> Report:
        """A report with figures for each test loader, under "test", "test_1" and so on."""
        loaders = list(keyed(trainer.test_dataloaders).values())
        grouped, layer = bool(calibration.groups), calibration.group_layer
        inference = replace(
            self.inference(trainer, watcher, loaders),
            grouped=grouped,
            layer=layer,
            task=calibration.settings.task,
            class_names=calibration.class_names,
        )
        processes, device = inference.replicas.processes, trainer.strategy.root_device
        pair = (calibration, calibration.baseline())
        limited = isinstance(trainer.limit_test_batches, int) or trainer.limit_test_batches < 1
        figures = {}
        if forward := forward_of(calibration):
            forward.impose(trainer.lightning_module, bool(self.accessors.logits_fn))
        with inference.running():
            for index, loader in enumerate(loaders):
                role = f"test_{index}" if index else "test"
                limit = int(trainer.num_test_batches[index]) if limited else None
                batches = inference.over(Source(role, loader, index), limit)
                if evaluation := evaluate(role, batches, *pair, device, processes):
                    figures[role] = evaluation.comparison
                else:
                    warn(f"The {role} loader gave no rows on a second pass, so it has no figures.")
        return Report.of(*pair, figures)

    def _centroids(
        self, outputs: Runner, sources: Sources, inference: Inference
    ) -> Centroids | None:
        """Groups from the unlabeled rows if possible, so that the labeled rows have no say."""
        if self.group_layer is None:
            return None
        seed, processes = self.settings.seed, inference.replicas.processes
        for source in filter(None, (sources.unlabeled, sources.labeled)):
            centers = find_centers(outputs(source), self.num_groups, seed, processes)
            if centers is not None:
                return Centroids(self.group_layer, centers)
        return None

    def _class_names(
        self, trainer: Trainer, sources: Sources, count: int
    ) -> tuple[str, ...] | None:
        """The given names, or the datamodule's or the dataset's, if they fit."""
        if self.class_names is not None and len(self.class_names) != count:
            warn(f"`class_names` is ignored: it has {len(self.class_names)} for {count} classes.")
        of_data = getattr(trainer.datamodule, "class_names", None)  # type: ignore[attr-defined]
        of_dataset = getattr(selection_of(sources.labeled.loader).dataset, "classes", None)
        for candidate in (self.class_names, of_data, of_dataset):
            with suppress(TypeError, ValueError):  # the attribute means something else
                return as_class_names(candidate, count)
        return None
