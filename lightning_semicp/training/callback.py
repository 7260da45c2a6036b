"""The callback: when to calibrate, and what to do with the result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.seed import isolate_rng

from lightning_semicp.conformal import checks
from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.files import StrPath
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting.report import Report
from lightning_semicp.training.best import best_checkpointer, load_best_weights
from lightning_semicp.training.cautions import (
    warn_of_leaks,
    warn_of_other_settings,
    warn_of_stale_monitors,
)
from lightning_semicp.training.folder import open_folder
from lightning_semicp.training.framework import allow_no_validation_loader, check_strategy, is_trial
from lightning_semicp.training.inference import Accessors, first_process_buffers
from lightning_semicp.training.keeper import Keeper
from lightning_semicp.training.loaders import LoaderSpec, Sources, check_spec, find_sources
from lightning_semicp.training.module import SemiCPModule
from lightning_semicp.training.preflight import check_run
from lightning_semicp.training.procedure import Procedure
from lightning_semicp.training.publisher import Publisher


class SemiCPCallback(Callback):
    """Calibrates the model when `trainer.fit` ends, or in `trainer.validate`.

    It writes the calibration, a calibrated checkpoint and a report, logs coverage and set size
    beside split conformal's, and adds the test figures in `trainer.test`.

    Args:
        labeled: A DataLoader, or an index or key among the validation loaders. By default the
            `labeled_dataloader()` hook, the validation loader keyed "labeled", or the first.
        unlabeled: Likewise; the last resort is the second validation loader.
        holdout: Likewise, and optional: labeled rows on which to measure the result.
        weights: Calibrate the "last" weights of `fit`, or load and calibrate the "best".
        dirpath: The folder to write to. By default it lies beside the logger's checkpoints.
        every_n_epochs: Also calibrate and log in the first and every n-th epoch of training.
        logits_fn: Gives the logits for `(module, batch)`, in place of the module's forward.
        labels_fn: Takes the labels from a batch.
        groups_fn: Takes the groups from a batch, for `condition="group"`.
        group_layer: Find groups by k-means on this layer's output, for `condition="group"`.
        num_groups: How many groups k-means looks for.
        class_names: By default the datamodule's `class_names` or the dataset's `classes`.
        save_outputs: Also write the labeled and holdout rows' outputs, for `semicp study`.
        **settings: The fields of `Settings`, such as `alpha`, `score` and `estimator`.
    """

    def __init__(
        self,
        *,
        labeled: LoaderSpec = None,
        unlabeled: LoaderSpec = None,
        holdout: LoaderSpec = None,
        weights: str = "last",
        dirpath: StrPath | None = None,
        every_n_epochs: int | None = None,
        logits_fn: Callable[[Any, Any], Any] | None = None,
        labels_fn: Callable[[Any], Any] | None = None,
        groups_fn: Callable[[Any], Any] | None = None,
        group_layer: str | None = None,
        num_groups: int = 20,
        class_names: Sequence[str] | None = None,
        save_outputs: bool = False,
        **settings: Any,
    ) -> None:
        self.settings = Settings(**settings)
        self.weights = checks.choice("weights", weights, ("last", "best"))
        self.dirpath = dirpath
        self.every_n_epochs = every_n_epochs
        if every_n_epochs is not None:
            checks.whole("every_n_epochs", every_n_epochs, least=1)
        self.save_outputs = checks.flag("save_outputs", save_outputs)
        specs = {"labeled": labeled, "unlabeled": unlabeled, "holdout": holdout}
        self._specs = {role: check_spec(role, spec) for role, spec in specs.items()}
        self._procedure = Procedure(
            self.settings,
            Accessors(logits_fn, labels_fn, groups_fn),
            group_layer,
            num_groups,
            None if class_names is None else tuple(map(str, class_names)),
        )
        self._keeper = Keeper()
        self._publisher = Publisher(0)
        self._sources: Sources | None = None
        self._folder: Path | None = None
        self._calibrated_step: int | None = None

    @property
    def calibration(self) -> Calibration | None:
        return self._keeper.outcome.calibration

    @property
    def report(self) -> Report | None:
        return self._keeper.outcome.report

    @property
    def calibration_path(self) -> Path | None:
        return self._keeper.outcome.calibration_path

    @property
    def checkpoint_path(self) -> Path | None:
        return self._keeper.outcome.checkpoint_path

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{self.settings.flat() | {'weights': self.weights}}"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        if stage == "validate":
            allow_no_validation_loader(trainer)
        # Go last, so that weight averaging has acted before each of our hooks, and let callbacks
        # for the last weights go before any that loads the best.
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        ours = [callback for callback in callbacks if isinstance(callback, SemiCPCallback)]
        ours.sort(key=lambda callback: callback.weights == "best")
        trainer.callbacks = [c for c in callbacks if c not in ours] + ours  # type: ignore[attr-defined]
        self._publisher = Publisher(ours.index(self))
        self._sources = self._folder = self._calibrated_step = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.weights == "best" and not is_trial(trainer):
            best_checkpointer(trainer)
        self._keeper.forget()
        self._start(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_of_leaks(trainer)
        warn_of_stale_monitors(trainer, self.every_n_epochs, self._publisher.name)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._calibrate_if_due(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not `on_train_end`: the module's own hook of that name may yet change the weights.
        with _back_on_device(trainer):
            self._finish(trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._start(trainer)
            self._warn_of_leaks(trainer)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._calibrate_if_due(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._finish(trainer)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        calibration = self._keeper.adopt(trainer, self.settings)
        if calibration is None:
            warn(
                "No test figures were logged, because there is no calibration for these weights. "
                "Test with `ckpt_path=callback.checkpoint_path`, calibrate with `weights='best'`, "
                "or call `trainer.validate` on these weights first."
            )
            return
        warn_of_other_settings(trainer, calibration, self.settings)
        tested = self._procedure.test(trainer, calibration)
        self._keeper.add_figures(trainer, tested)
        self._publisher.tested(trainer, tested)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (
            isinstance(pl_module, SemiCPModule)
            and pl_module.calibration
            and not self._publisher.position
        ):
            warn_of_other_settings(trainer, pl_module.calibration, self.settings)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "validate" and self._sources is None:  # Lightning skipped its loop
            self._start(trainer)
            with _back_on_device(trainer):
                self._finish(trainer)
        self._sources = None

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._keeper.add_to_checkpoint(checkpoint, pl_module, self._publisher.position)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._keeper.take_from_checkpoint(checkpoint)

    def _start(self, trainer: Trainer) -> None:
        with isolate_rng():  # the user's loader hooks may draw random numbers
            sources = find_sources(trainer, self._specs, self.settings.estimator != "split")
            check_run(trainer, self._procedure, sources)
        self._sources = sources
        if isinstance(module := trainer.lightning_module, SemiCPModule) and sources.unlabeled:
            index = sources.unlabeled.validation_index
            module.unlabeled_validation_index = index if len(sources.validation) > 1 else None
        if not is_trial(trainer):
            name, position = self._publisher.name, self._publisher.position
            self._folder = open_folder(trainer, self.dirpath, name, shares_dirpath=position > 0)
        self._publisher.started(trainer, self.settings)

    def _warn_of_leaks(self, trainer: Trainer) -> None:
        assert self._sources is not None
        warn_of_leaks(trainer, self._sources, self.weights == "best", self._publisher.name)

    def _calibrate_if_due(self, trainer: Trainer) -> None:
        """Calibrate before validation if there is one, or else after the epoch."""
        every, epoch = self.every_n_epochs, trainer.current_epoch
        if every is None or trainer.global_step == self._calibrated_step:
            return
        # The first epoch is always due, so that monitors find their metric from the start.
        if self._calibrated_step is None or (epoch + 1) % every == 0:
            assert self._sources is not None
            self._calibrated_step = trainer.global_step
            with (
                self._keeper.safeguarding(trainer, self._folder, in_advance=False),
                first_process_buffers(trainer, restore=True),
            ):
                result = self._procedure.calibrate(trainer, self._sources)
            self._keeper.hold(trainer, result, self._publisher.position)
            self._publisher.measured(trainer, result.report)

    def _finish(self, trainer: Trainer) -> None:
        assert self._sources is not None
        fitted = trainer.state.fn == "fit"
        with self._keeper.safeguarding(trainer, self._folder if fitted else None, in_advance=True):
            if fitted and self.weights == "best" and not is_trial(trainer):
                load_best_weights(trainer)
            with first_process_buffers(trainer, restore=False):
                result = self._procedure.calibrate(trainer, self._sources, self.save_outputs)
            self._keeper.hold(trainer, result, self._publisher.position)
            if self._folder is not None:
                self._keeper.write(trainer, result, self._folder)
        self._publisher.finished(trainer, result, self.calibration_path)


@contextmanager
def _back_on_device(trainer: Trainer) -> Iterator[None]:
    """Undo, for the while, Lightning's move of the model to the CPU when a run ends."""
    trainer.lightning_module.to(trainer.strategy.root_device)
    try:
        yield
    finally:
        trainer.lightning_module.cpu()
