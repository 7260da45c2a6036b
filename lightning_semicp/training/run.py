"""One call of `fit`, `validate` or `test`: when it calibrates, and what becomes of the result."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.models import find_layer
from lightning_semicp.conformal.inspection import weights_of
from lightning_semicp.serving.files import Location, StrPath
from lightning_semicp.serving.messages import warn
from lightning_semicp.training import internals
from lightning_semicp.training.calibrator import Calibrated, Calibrator
from lightning_semicp.training.checks import set_up
from lightning_semicp.training.classifier import SetClassifier
from lightning_semicp.training.data.loaders import LoaderFinder, Sources
from lightning_semicp.training.forward.snapshots import weights_digest
from lightning_semicp.training.forward.state import back_on_device, share_buffers
from lightning_semicp.training.framework import dev_run_batches, processes_of
from lightning_semicp.training.passes import Outcome, Passes
from lightning_semicp.training.prediction import NO_CALIBRATION
from lightning_semicp.training.results.best import load_best
from lightning_semicp.training.results.checkpoints import present_weights, write_checkpoint
from lightning_semicp.training.results.folder import open_folder
from lightning_semicp.training.results.publisher import Publisher
from lightning_semicp.training.results.rescue import Rescue
from lightning_semicp.training.results.store import CHECKPOINT_FILE, ResultStore
from lightning_semicp.training.signals import stopping_for_signals


@dataclass
class Run:
    trainer: Trainer
    calibrator: Calibrator
    finder: LoaderFinder
    store: ResultStore
    publisher: Publisher
    dirpath: StrPath | None
    best: bool
    every_n_epochs: int | None
    trial_due: bool
    folder: Location | None = None
    sources: Sources | None = None
    finished: bool = False
    _calibrated_at: tuple[int, int] | None = None  # the epoch and the batch, during training
    _rescue: Rescue | None = None
    _unsaved: Outcome | None = None  # waiting for its checkpoint
    _figures: dict[str, float] = field(default_factory=dict)  # for `validate` or `test` to return
    _final_weights: list[Hashable] | None = None

    def __post_init__(self) -> None:
        self.passes = Passes(
            self.trainer, self.calibrator, lambda: self.sources or self.find_sources()
        )

    def open_folder(self) -> None:
        if not dev_run_batches(self.trainer):
            name, position = self.publisher.name, self.publisher.position
            self.folder = open_folder(self.trainer, self.dirpath, name, shares_dirpath=position > 0)

    def find_sources(self) -> Sources:
        """Look the loaders up, and the first time check what shows without running the model."""
        if self.sources and self.passes.summoned:
            return self.sources
        module, first = self.trainer.lightning_module, self.sources is None
        self.sources = sources = self.finder.find(self.trainer)
        if isinstance(module, SetClassifier) and sources.unlabeled:
            index = sources.unlabeled.validation_index
            module.unlabeled_validation_index = index if len(sources.validation) > 1 else None
        if first:
            self.calibrator.accessors.check(module)
            if self.calibrator.group_layer is not None:
                find_layer(module, self.calibrator.group_layer)
            self.publisher.started(self.trainer, self.calibrator.settings)
        return sources

    def stored_calibration(self) -> Calibration | None:
        if calibration := self.store.adopt(self.trainer, self.calibrator.settings):
            set_up.warn_of_other_settings(self.trainer, calibration, self.calibrator.settings)
        return calibration

    def try_once(self, *_: Any) -> None:
        if self.sources and self.trial_due and not dev_run_batches(self.trainer):
            self.trial_due = False
            with stopping_for_signals(self.trainer, Rescue(self.trainer, self.folder).save):
                self.passes.trial()

    def evaluate(self, run_loop: Callable[[], Any]) -> list[dict[str, Any]]:
        """Watch Lightning's validation or test loop, and add the figures to what it returns."""
        trainer = self.trainer
        validates = trainer.state.fn == "validate"
        with self.passes.around_validation():
            results = [] if validates and not internals.loader_hook(trainer) else run_loop()
        if validates and not self.finished:  # the loop had nothing to do
            self._finish_validation(self.passes.alone)
        if self._unsaved is not None:
            outcome = self._unsaved
            self._write_checkpoint(outcome)
            self.publisher.upload(trainer, outcome.result, self.store.latest)
        return [own | self._figures for own in results or [{}]] if self._figures else results

    def after_batches(self, *_: Any) -> None:
        """Before any of the user's end hooks."""
        trainer, watcher = self.trainer, self.passes.watcher
        watcher.take_stock()
        if trainer.sanity_checking:
            return
        if trainer.state.fn == "fit":
            with stopping_for_signals(trainer, Rescue(trainer, self.folder).save):
                self.passes.visit(may_be_final=not self.best and _is_last_step(trainer))
        # A forward hook would add our rows to what it gathers, so we let it sum up first.
        prepared = watcher.needed or bool(watcher.preparers)
        overheard, cannot_wait = processes_of(trainer).poll(watcher.is_overheard(), prepared)
        if cannot_wait or not overheard:
            self.join()

    def join(self, *_: Any) -> None:
        """Do what is due in this loop, unless it has been done."""
        if self.trainer.state.fn == "fit":
            self.calibrate_if_due()
        elif self.trainer.state.fn == "validate" and not self.finished:
            self._finish_validation(self.passes.joined)
        elif not self.finished:
            self._test()

    def calibrate_if_due(self) -> None:
        trainer = self.trainer
        now = (trainer.current_epoch, trainer.fit_loop.epoch_loop.total_batch_idx)
        if trainer.sanity_checking or self.passes.summoned or not self._is_due(now):
            return
        with Rescue(trainer, self.folder).guarding():
            if trainer.validating:
                outcome: Outcome | None = self.passes.joined(final=False)
            else:
                outcome = self.passes.between_validations()
            if outcome is not None:
                self._calibrated_at = now
                self._take(outcome.result)
                self.publisher.measured(trainer, outcome.result.report)

    def end_training(self, peers: list["Run"]) -> None:
        """Before the user's `on_train_end` hooks, which may close what validation needs."""
        if not self.best and self.passes.lack_final(training_just_ended=True):
            self._rescue = Rescue(self.trainer, self.folder)
            with self._rescue.guarding():
                self._rescue.save()
                self.passes.validate_for([peer.passes for peer in peers])

    def finish_fit(self, peers: list["Run"]) -> None:
        trainer = self.trainer
        rescue, self._rescue = self._rescue or Rescue(trainer, self.folder), None
        with back_on_device(trainer), rescue.guarding():
            rescue.save()  # in advance, for the process may be killed outright
            loads = self.best and not dev_run_batches(trainer)
            hooks_fit = load_best(trainer, self.passes.watcher) if loads else True
            share_buffers(trainer)
            others = [peer.passes for peer in peers]
            outcome = self.passes.final(others) if hooks_fit else self.passes.alone(final=True)
            self._keep(outcome.result)
            self._write_checkpoint(outcome)
            if self.store.latest.checkpoint_path is not None:
                rescue.discard()
            self.publisher.finished(trainer, outcome.result, self.store.latest)
            self.publisher.upload(trainer, outcome.result, self.store.latest)
        trainer.strategy.barrier()  # gloo may abort a process that exits just after it has polled

    def note_final_weights(self) -> None:
        self._final_weights = weights_digest(self.trainer.lightning_module)

    def finish_again_if_changed(self) -> None:
        noted, module = self._final_weights, self.trainer.lightning_module
        if processes_of(self.trainer).first(noted is not None and noted != weights_digest(module)):
            self.finish_fit([self])

    def _is_due(self, now: tuple[int, int]) -> bool:
        """The first epoch always is, so that monitors find their metric from the start."""
        if self.every_n_epochs is None or now == self._calibrated_at:
            return False
        latest_due = (now[0] + 1) // self.every_n_epochs * self.every_n_epochs - 1
        return (
            self._calibrated_at is None
            or latest_due == now[0]
            or latest_due > self._calibrated_at[0]
        )

    def _finish_validation(self, calibrate: Callable[[bool], Outcome]) -> None:
        trainer = self.trainer
        set_up.warn_of_leaks(
            trainer, self.sources or self.find_sources(), False, self.publisher.name
        )
        self.open_folder()
        with Rescue(trainer, None).guarding():
            self._unsaved = outcome = calibrate(True)
            self._keep(outcome.result)
            # A callback that has swapped weights would save its state inside out, so that waits.
            if outcome.weights is None:
                self._write_checkpoint(outcome)
                self.publisher.upload(trainer, outcome.result, self.store.latest)
            self.publisher.finished(trainer, outcome.result, self.store.latest)
        self._figures = self.publisher.metrics(outcome.result.report)

    def _test(self) -> None:
        trainer, self.finished = self.trainer, True
        if (calibration := self.stored_calibration()) is None:
            warn(f"No test figures were logged, because there is {NO_CALIBRATION}")
            return
        with stopping_for_signals(trainer, save_weights=lambda: None):
            tested = self.calibrator.test(trainer, self.passes.watcher, calibration)
        self._figures = self.publisher.tested(
            trainer, tested, self.store.add_figures(trainer, tested)
        )

    def _take(self, result: Calibrated) -> None:
        self.store.reset(result.calibration, result.report)
        module = self.trainer.lightning_module
        if isinstance(module, SetClassifier):
            earlier = module.recorded_calibration if self.publisher.position else None
            if earlier is None or weights_of(earlier) != weights_of(result.calibration):
                module.take(result.calibration, self.calibrator.accessors)

    def _keep(self, result: Calibrated) -> None:
        self.finished = True
        self._take(result)
        if self.folder is not None:
            self.store.write(self.trainer, result, self.folder)

    def _write_checkpoint(self, outcome: Outcome) -> None:
        trainer, self._unsaved, weights = self.trainer, None, outcome.weights
        swapped = weights is not None and outcome.digest != weights_digest(trainer.lightning_module)
        if swapped and trainer.is_global_zero:
            warn(
                "A hook swaps in other weights for validation. Those were calibrated, so deploy "
                "the callback's `checkpoint_path`, and not the module as it is now."
            )
        if self.folder is not None:
            weights = present_weights(trainer, copied=False) if weights is None else weights
            contents = (outcome.result.calibration, weights, self.publisher.position)
            path = write_checkpoint(trainer, self.folder, CHECKPOINT_FILE, *contents)
            self.store.update(checkpoint_path=path)


def _is_last_step(trainer: Trainer) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return (last_epoch and trainer.is_last_batch) or trainer.global_step == trainer.max_steps
