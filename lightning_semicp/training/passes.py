"""Where a pass runs: alone, or within a validation whose hooks the model needs."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.serving.messages import warn
from lightning_semicp.training import internals
from lightning_semicp.training.calibrator import Calibrated, Calibrator
from lightning_semicp.training.checks.trial import try_calibration
from lightning_semicp.training.data.isolation import isolated_randomness
from lightning_semicp.training.data.loaders import Sources, keyed
from lightning_semicp.training.forward.snapshots import holdings_of, weights_digest
from lightning_semicp.training.forward.state import as_in_validation
from lightning_semicp.training.forward.watching import STARTS, Watcher
from lightning_semicp.training.framework import processes_of
from lightning_semicp.training.results.checkpoints import StateDict, present_weights


@dataclass
class Outcome:
    result: Calibrated
    weights: StateDict | None = None  # a copy of the calibrated ones, if hooks may swap them out
    digest: list[Hashable] | None = None  # of the calibrated weights, if hooks matter
    digest_after: list[Hashable] | None = None  # of those that the end hooks left


class Passes:
    """One callback's passes in one call. All processes take the same way."""

    def __init__(
        self, trainer: Trainer, calibrator: Calibrator, sources: Callable[[], Sources]
    ) -> None:
        self._trainer, self._calibrator, self._sources = trainer, calibrator, sources
        self.watcher = Watcher(trainer)
        self.summoned = False  # whether the present validation runs only for the final pass
        self._final: Outcome | Exception | None = None  # from the latest validation
        self._holdings: list[Hashable] = []  # of the swappers, after that validation
        self._trial_waits = False

    def need_hooks(self) -> bool:
        return self._anywhere(self._validates() and (self.watcher.preparers or self.watcher.needed))

    def trial(self) -> None:
        """Before training. If the model may need its hooks, a failure is tried again with them."""
        watcher = self.watcher
        try:
            with (
                isolated_randomness(self._loaders()),
                as_in_validation(self._trainer, own_modes=False),
            ):
                self._try()
        except Exception as error:
            hooks = self._validates() and watcher.owners(*STARTS)
            may_help = watcher.model_failed and (hooks or watcher.owners("model_eval"))
            if not self._all_retry(error, may_help or (hooks and watcher.owners("batch_start"))):
                raise
            self._trial_waits = watcher.needed = True

    def joined(self, final: bool) -> Outcome:
        """Calibrate the model as it is set up now."""
        trainer, watcher, module = self._trainer, self.watcher, self._trainer.lightning_module
        if isinstance(self._final, Outcome) and self._final.digest_after is None:
            return self._final  # of this very validation
        calibrator = self._calibrator if final else replace(self._calibrator, save_outputs=False)
        inference = calibrator.inference(trainer, watcher, self._loaders())
        outcome = Outcome(calibrator.calibrate(inference, self._sources()))
        swaps = final and self._anywhere(watcher.swappers or watcher.owners("model_train"))
        if swaps or (final and self.need_hooks()):
            outcome.digest = weights_digest(module)
            outcome.weights = present_weights(trainer, copied=True) if swaps else None
        return outcome

    def between_validations(self) -> Outcome | None:
        """Calibrate in the middle of training; None if that has to wait for a validation."""
        unknown = (
            self._validates() and not self.watcher.has_seen and self.watcher.owners("model_eval")
        )
        return None if self._anywhere(unknown) else self._unless_hooks_are_needed(final=False)

    def alone(self, final: bool) -> Outcome:
        unseen = [] if self.watcher.has_seen else self.watcher.owners(*STARTS)
        if final and unseen and self._trainer.is_global_zero:
            warn(
                f"There was no validation, so the calibration ran without the validation start "
                f"hooks of {', '.join(type(owner).__name__ for owner in unseen)}. If they swap "
                "weights, set modes or edit batches, calibrate with `trainer.validate(model, "
                "loader)`, which runs them."
            )
        own_modes = final or bool(self.watcher.owners("model_eval"))
        with isolated_randomness(self._loaders()), as_in_validation(self._trainer, own_modes):
            return self.joined(final)

    @contextmanager
    def around_validation(self) -> Iterator[None]:
        self._final = None
        with self.watcher.watching():
            yield
        if isinstance(self._final, Outcome):
            self._final.digest_after = weights_digest(self._trainer.lightning_module)
            self._holdings = holdings_of(self.watcher.swappers)

    def visit(self, may_be_final: bool) -> None:
        """After the last batch of one of `fit`'s validations."""
        if self._trial_waits and not (may_be_final or self.summoned):
            self._trial_waits = False
            self._try()
        if self.summoned or (may_be_final and self.need_hooks()):
            try:
                self._final = self.joined(final=True)
            except Exception as error:  # raised when `fit` ends, so that it costs no checkpoint
                if not processes_of(self._trainer).all_raise(error):
                    raise
                self._final = error

    def lack_final(self, training_just_ended: bool = False) -> bool:
        """Whether it takes one more validation to calibrate the weights that training has left."""
        if not self.need_hooks():
            return False
        lacks = self._final is None
        if isinstance(self._final, Outcome):
            now = weights_digest(self._trainer.lightning_module)
            lacks = now not in (self._final.digest, self._final.digest_after)
            # An average may have moved on since, which does not show in the module.
            lacks |= training_just_ended and self._holdings != holdings_of(self.watcher.swappers)
        return processes_of(self._trainer).first(lacks)

    def validate_for(self, peers: list["Passes"]) -> None:
        """One more validation, which serves all callbacks that calibrate these weights."""
        for peer in peers:
            peer.summoned = True
        try:
            with isolated_randomness(self._loaders()):
                internals.validate_once_more(self._trainer)
        finally:
            for peer in peers:
                peer.summoned = False

    def final(self, peers: list["Passes"]) -> Outcome:
        """In `on_fit_end`, by when Lightning has moved the optimizers to the CPU."""
        if outcome := self._unless_hooks_are_needed(final=True):
            return outcome
        if self.lack_final():
            with internals.optimizers_on_device(self._trainer):  # some hold weights
                self.validate_for(peers)
        if isinstance(self._final, Exception):
            raise self._final
        return self._final or self.alone(final=True)

    def _unless_hooks_are_needed(self, final: bool) -> Outcome | None:
        if self.need_hooks():
            return None
        try:
            return self.alone(final)
        except Exception as error:
            may_help = (
                self.watcher.model_failed and self._validates() and self.watcher.owners(*STARTS)
            )
            if not self._all_retry(error, may_help):
                raise
            self.watcher.needed = True
            return None

    def _try(self) -> None:
        inference = self._calibrator.inference(self._trainer, self.watcher, self._loaders())
        try_calibration(self._calibrator, inference, self._sources())

    def _validates(self) -> bool:
        return self._trainer.enable_validation

    def _anywhere(self, holds: object) -> bool:
        return bool(processes_of(self._trainer).poll(bool(holds))[0])

    def _all_retry(self, error: Exception, may_help: object) -> bool:
        return processes_of(self._trainer).all_raise(error) and self._anywhere(may_help)

    def _loaders(self) -> list[Any]:
        sources = self._sources()
        training = keyed(self._trainer.train_dataloader).values()
        return [*(source.loader for source in sources), *sources.validation, *training]
