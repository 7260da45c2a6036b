"""One call of `fit` or `validate`: when it calibrates, and what becomes of the result."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.conformal.inputs.models import find_layer
from lightning_semicp.conformal.inspection import weights_of
from lightning_semicp.conformal.storage.checksums import WeightChecksums
from lightning_semicp.serving.files import Location, StrPath
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.calibrator import Calibrator, Result
from lightning_semicp.training.classifier import SetClassifier
from lightning_semicp.training.data.isolation import isolated_randomness
from lightning_semicp.training.data.loaders import LoaderFinder, Sources, keyed
from lightning_semicp.training.forward.hooks import owners_of, preparers, validating
from lightning_semicp.training.forward.state import back_on_device, has_weights, share_buffers
from lightning_semicp.training.framework import dev_run_batches, overrides
from lightning_semicp.training.results.best import load_best
from lightning_semicp.training.results.checkpoints import State, present_weights, write_checkpoint
from lightning_semicp.training.results.folder import open_folder
from lightning_semicp.training.results.publisher import Publisher
from lightning_semicp.training.results.rescue import Rescue
from lightning_semicp.training.results.store import CHECKPOINT_FILE, ResultStore
from lightning_semicp.training.setup_checks import warn_of_leaks
from lightning_semicp.training.signals import stopping_for_signals
from lightning_semicp.training.trial import run_trial


@dataclass
class Run:
    """Where Lightning is validating, the pass joins in; elsewhere it sets validation up itself."""

    calibrator: Calibrator
    finder: LoaderFinder
    store: ResultStore
    publisher: Publisher
    dirpath: StrPath | None
    folder: Location | None = None
    sources: Sources | None = None
    finished: bool = False
    _tried: bool = False
    _calibrated_batch: int | None = None
    _own_weights: WeightChecksums | None = None  # the module's, before hooks could swap them
    _swapped_weights: State | None = None  # calibrated, and waiting for their checkpoint
    _final_weights: WeightChecksums | None = None

    def open_folder(self, trainer: Trainer) -> None:
        if not dev_run_batches(trainer):
            name, position = self.publisher.name, self.publisher.position
            self.folder = open_folder(trainer, self.dirpath, name, shares_dirpath=position > 0)

    def find_sources(self, trainer: Trainer) -> Sources:
        """Look the loaders up, and the first time check what shows without running the model."""
        module, first = trainer.lightning_module, self.sources is None
        self.sources = sources = self.finder.find(trainer)
        if isinstance(module, SetClassifier) and sources.unlabeled:
            index = sources.unlabeled.validation_index
            module.unlabeled_validation_index = index if len(sources.validation) > 1 else None
        if first:
            self.calibrator.accessors.check(module)
            if self.calibrator.group_layer is not None:
                find_layer(module, self.calibrator.group_layer)
            self.publisher.started(trainer, self.calibrator.settings)
        return sources

    def try_once(self, trainer: Trainer) -> None:
        if self.sources and not self._tried and not dev_run_batches(trainer):
            self._tried = True
            with stopping_for_signals(trainer, Rescue(trainer, self.folder).save):
                run_trial(trainer, self.calibrator, self.sources, self._loaders(trainer))

    def calibrate_if_due(self, trainer: Trainer, every_n_epochs: int | None) -> None:
        """Calibrate in validation if there is one, or else after the epoch."""
        batch = trainer.fit_loop.epoch_loop.total_batch_idx
        if every_n_epochs is None or batch == self._calibrated_batch:
            return
        # The first epoch is always due, so that monitors find their metric from the start.
        if self._calibrated_batch is None or (trainer.current_epoch + 1) % every_n_epochs == 0:
            self._calibrated_batch = batch
            with Rescue(trainer, self.folder).guarding():
                result = self._calibrate(
                    trainer, None if trainer.validating else preparers(trainer)
                )
                self.publisher.measured(trainer, result.report)

    def finish_fit(self, trainer: Trainer, best: bool) -> None:
        rescue = Rescue(trainer, self.folder)
        with back_on_device(trainer), rescue.guarding():
            rescue.save()  # in advance, for the process may be killed outright
            owners = load_best(trainer) if best and not dev_run_batches(trainer) else None
            share_buffers(trainer)
            self._note_own_weights(trainer)
            result = self._finish(trainer, preparers(trainer) if owners is None else owners)
            self._write_checkpoint(trainer)
            if self.store.latest.checkpoint_path is not None:
                rescue.discard()
            self.publisher.finished(trainer, result, self.store.latest.calibration_path)

    def note_final_weights(self, trainer: Trainer) -> None:
        self._final_weights = WeightChecksums.of(trainer.lightning_module)

    def finish_again_if_changed(self, trainer: Trainer) -> None:
        if not has_weights(trainer, self._final_weights):
            self.finish_fit(trainer, best=False)

    def validate(self, trainer: Trainer, run_loop: Callable[[], Any]) -> list[dict[str, Any]]:
        """Run Lightning's validation loop, and add the figures to what it returns."""
        self._note_own_weights(trainer)
        results = run_loop()
        if not self.finished:  # the loop had nothing to do
            self.finish_validation(trainer, preparers(trainer))
        if self._swapped_weights is not None:
            self._write_checkpoint(trainer)
        assert self.store.latest.report is not None
        figures = self.publisher.metrics(self.store.latest.report)
        return [own | figures for own in results or [{}]]

    def finish_validation(self, trainer: Trainer, owners: list[Any] | None = None) -> None:
        sources = self.sources or self.find_sources(trainer)
        warn_of_leaks(trainer, sources, False, self.publisher.name)
        self.open_folder(trainer)
        with Rescue(trainer, None).guarding():
            result = self._finish(trainer, owners)
            # A callback that has swapped weights would save its state inside out, so that waits.
            if self._swapped_weights is None:
                self._write_checkpoint(trainer)
            self.publisher.finished(trainer, result, self.store.latest.calibration_path)

    def _finish(self, trainer: Trainer, owners: list[Any] | None) -> Result:
        self.finished = True
        result = self._calibrate(trainer, owners, final=True)
        if self.folder is not None:
            self.store.write(trainer, result, self.folder)
        return result

    def _calibrate(self, trainer: Trainer, owners: list[Any] | None, final: bool = False) -> Result:
        """With no `owners` of hooks to call, Lightning's validation loop is under way."""
        sources, loaders = self.sources or self.find_sources(trainer), self._loaders(trainer)
        calibrator = self.calibrator if final else replace(self.calibrator, save_outputs=False)
        with (
            isolated_randomness(loaders),
            nullcontext() if owners is None else validating(trainer, owners),
        ):
            result = calibrator.calibrate(trainer, sources, loaders)
            if final and not has_weights(trainer, self._own_weights):
                self._swapped_weights = present_weights(trainer, copied=True)
        self.store.reset(result.calibration, result.report)
        module = trainer.lightning_module
        if isinstance(module, SetClassifier):
            earlier = module.recorded_calibration if self.publisher.position else None
            if earlier is None or weights_of(earlier) != weights_of(result.calibration):
                module.take(result.calibration, calibrator.accessors)
        return result

    def _note_own_weights(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        if preparers(trainer) or overrides(module, "on_validation_model_eval"):
            self._own_weights = WeightChecksums.of(module)

    def _write_checkpoint(self, trainer: Trainer) -> None:
        weights, self._swapped_weights = self._swapped_weights, None
        if weights is not None and trainer.is_global_zero:
            warn(
                "A hook swaps in other weights for validation. Those were calibrated, so deploy "
                "the callback's `checkpoint_path`, and not the module as it is now."
            )
        if self.folder is None:
            return
        if weights is None and owners_of(trainer, "on_save_checkpoint"):
            weights = present_weights(trainer, copied=False)
        contents = (self.store.latest.calibration, weights, self.publisher.position)
        path = write_checkpoint(trainer, self.folder, CHECKPOINT_FILE, *contents)
        self.store.update(checkpoint_path=path)

    def _loaders(self, trainer: Trainer) -> list[Any]:
        assert self.sources is not None
        own = [source.loader for source in self.sources]
        return [*own, *self.sources.validation, *keyed(trainer.train_dataloader).values()]
