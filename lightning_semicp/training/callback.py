"""The callback: which of Lightning's hooks sets off what."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from multiprocessing.context import get_spawning_popen
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from torch import nn

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting.report import Report
from lightning_semicp.serving import checks
from lightning_semicp.serving.class_names import as_class_names
from lightning_semicp.serving.files import Location, StrPath
from lightning_semicp.serving.scores import Score
from lightning_semicp.training import attachments, internals
from lightning_semicp.training.calibrator import Calibrator
from lightning_semicp.training.checks import set_up
from lightning_semicp.training.classifier import SetClassifier
from lightning_semicp.training.data.loaders import LoaderFinder, LoaderSpec, check_spec
from lightning_semicp.training.forward.logits import Accessors
from lightning_semicp.training.framework import callbacks_of, dev_run_batches, is_a, overrides
from lightning_semicp.training.packages import EitherCallback
from lightning_semicp.training.prediction import predict_with
from lightning_semicp.training.replicas import check_strategy
from lightning_semicp.training.results.best import best_checkpointer
from lightning_semicp.training.results.checkpoints import add_calibration
from lightning_semicp.training.results.publisher import Publisher
from lightning_semicp.training.results.store import ResultStore
from lightning_semicp.training.run import Run


class SemiCPCallback(EitherCallback):
    """Calibrates the model when `trainer.fit` ends, or in `trainer.validate`.

    It writes the calibration, a calibrated checkpoint and a report, logs coverage and set size
    beside split conformal's, and adds the test figures in `trainer.test`.

    Args:
        labeled: A DataLoader, or an index or key among the validation loaders. By default the
            `labeled_dataloader()` hook, the validation loader keyed "labeled", or the first.
        unlabeled: Likewise; the last resort is the second validation loader.
        holdout: Likewise, and optional: labeled rows on which to measure the result. A share such
            as 0.25 holds out that much of the `labeled` loader, the same rows in every run.
        weights: Calibrate the "last" weights of `fit`, or load and calibrate the "best".
        dirpath: The folder or URL to write to. By default it lies beside the logger's checkpoints.
        every_n_epochs: Also calibrate and log in the first and every n-th epoch of training.
        predict_sets: Make `trainer.predict` give sets, in place of the module's `predict_step`.
        logits_fn: Gives the logits for `(module, batch)`, in place of the module's forward.
        labels_fn: Takes the labels from a batch.
        groups_fn: Takes the groups from a batch, for `condition="group"`.
        teacher: A second network, or a function of the batch, for `estimator="soft"`.
        group_layer: Find groups by k-means on this layer's output, for `condition="group"`.
        num_groups: How many groups k-means looks for.
        class_names: A list, or a mapping between names and indices. By default the datamodule's
            `class_names` or the dataset's `classes`.
        save_outputs: Also write the labeled and holdout rows' outputs, for `semicp study`.
        trial: Before training, try one batch of each loader, so that a fault shows at once.
        sharded_data: Whether each process has rows of its own. By default the processes
            compare their data. Data that is clearly the same counts once either way.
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
            It also picks the rows of a `holdout` share.
        class_dim: Where the classes are, in outputs for each pixel or token.
        ignore_index: The label of rows or positions that do not count.
        multilabel: Each output is a sigmoid, and sets should hold 1 - alpha of the true labels.
    """

    trial = True  # for a callback that an earlier release pickled

    def __init__(
        self,
        *,
        labeled: LoaderSpec = None,
        unlabeled: LoaderSpec = None,
        holdout: float | LoaderSpec = None,
        weights: str = "last",
        dirpath: StrPath | None = None,
        every_n_epochs: int | None = None,
        predict_sets: bool = False,
        logits_fn: Callable[[Any, Any], Any] | None = None,
        labels_fn: Callable[[Any], Any] | None = None,
        groups_fn: Callable[[Any], Any] | None = None,
        teacher: nn.Module | Callable[[Any], Any] | None = None,
        group_layer: str | None = None,
        num_groups: int = 20,
        class_names: Sequence[str] | Mapping[Any, Any] | None = None,
        save_outputs: bool = False,
        trial: bool = True,
        sharded_data: bool | None = None,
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
    ) -> None:
        self.settings = Settings.among(locals())
        self.weights = checks.choice("weights", weights, ("last", "best"))
        self.dirpath = dirpath
        self.every_n_epochs = every_n_epochs
        if every_n_epochs is not None:
            checks.whole("every_n_epochs", every_n_epochs, least=1)
        self.predict_sets = checks.flag("predict_sets", predict_sets)
        self.save_outputs = checks.flag("save_outputs", save_outputs)
        self.trial = checks.flag("trial", trial)
        self.accessors = Accessors(logits_fn, labels_fn, groups_fn)
        specs = {"labeled": labeled, "unlabeled": unlabeled, "holdout": holdout}
        self._specs = {role: check_spec(role, spec) for role, spec in specs.items()}
        names = None if class_names is None else as_class_names(class_names)
        self._calibrator = Calibrator(
            self.settings,
            self.accessors,
            group_layer,
            num_groups,
            names,
            self.save_outputs,
            teacher,
            sharded_data,
        )
        self._store = ResultStore()
        self._position = 0
        self._run: Run | None = None

    @property
    def calibration(self) -> Calibration | None:
        return self._store.latest.calibration

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self._calibrator.class_names

    @property
    def report(self) -> Report | None:
        return self._store.latest.report

    @property
    def calibration_path(self) -> Location | None:
        return self._store.latest.calibration_path

    @property
    def checkpoint_path(self) -> Location | None:
        return self._store.latest.checkpoint_path

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{self.settings.flat() | {'weights': self.weights}}"

    def __getstate__(self) -> dict[str, Any]:
        """A loader's worker may get the Trainer with a datamodule, and needs nothing of ours."""
        if self._run is not None and get_spawning_popen() is not None:
            return {}
        return vars(self) | {"_run": None}

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning hands callbacks the module's `log` just before it looks for the module's
        # steps, and calls no hook until it has found them.
        if name == "log" and (trainer := internals.trainer_of(getattr(value, "__self__", None))):
            attachments.lend_missing_step(trainer, self.predict_sets)
        super().__setattr__(name, value)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        self._position = _siblings(trainer).index(self)
        needs_unlabeled = self.settings.estimator_class.uses_unlabeled
        self._run = run = Run(
            trainer,
            self._calibrator,
            LoaderFinder(self._specs, needs_unlabeled, self.settings.seed),
            self._store,
            Publisher(self._position),
            self.dirpath,
            best=self.weights == "best",
            every_n_epochs=self.every_n_epochs,
            trial_due=self.trial,
        )
        attachments.run_first(
            trainer,
            on_train_batch_start=run.try_once,
            on_train_end=lambda *_: run.end_training(self._peers(trainer)),
            on_validation_epoch_end=run.after_batches,
            on_validation_end=run.join,
            on_test_epoch_end=run.after_batches,
            on_test_end=run.join,
        )
        attachments.run_last(
            trainer,
            on_fit_start=self._precede_hyperparameters,
            on_save_checkpoint=self._add_calibration,
            on_fit_end=self._follow_late_weights,
        )
        if stage in ("fit", "validate"):
            run.publisher.set_up(trainer, self.settings)
        else:
            attachments.on_any_checkpoint(trainer, self._store.restore)
        if stage == "validate":
            self._precede_hyperparameters(trainer, pl_module)
        if stage != "predict":
            loop = internals.evaluation_loop(trainer)
            attachments.attach(trainer, loop, run=partial(self._evaluate, trainer, loop.run))
        elif self is next(filter(_predicts, _siblings(trainer)), None):
            predict_with(trainer, self.accessors, run.stored_calibration)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.weights == "best" and not dev_run_batches(trainer):
            best_checkpointer(trainer)
        self._store.reset()
        self._active.open_folder()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._active.find_sources()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sources, name = self._active.find_sources(), self._active.publisher.name
        set_up.warn_of_leaks(trainer, sources, self.weights == "best", name)
        set_up.warn_of_stale_monitors(trainer, self.every_n_epochs, name)
        set_up.warn_of_single_pass_streams(trainer, sources)
        covered = any(c.weights == "best" or c.every_n_epochs == 1 for c in _siblings(trainer))
        if not covered and not self._position and not dev_run_batches(trainer):
            set_up.warn_of_uncalibrated_best(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._active.find_sources()
        self._active.calibrate_if_due()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not `on_train_end`: the module's own hook of that name may yet change the weights.
        for callback in _siblings(trainer)[: self._position + 1]:
            if not callback._active.finished:
                callback._active.finish_fit(callback._peers(trainer))
        later = callbacks_of(trainer)[callbacks_of(trainer).index(self) :]
        if any(overrides(c, "on_fit_end") for c in later if not is_a(c, "Relay", "SemiCPCallback")):
            self._active.note_final_weights()

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        calibration = pl_module.calibration if isinstance(pl_module, SetClassifier) else None
        if calibration and not self._position and not self.predict_sets:
            set_up.warn_of_other_settings(trainer, calibration, self.settings)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._run is None:  # during a run, it is added after all callbacks have had their say
            self._add_calibration(trainer, pl_module, checkpoint)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._run = None
        attachments.detach_all(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "")

    @property
    def _active(self) -> Run:
        assert self._run is not None
        return self._run

    def _follow_late_weights(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Calibrate again if a callback listed after this one changed weights in `on_fit_end`."""
        if all(callback.weights == "last" for callback in _siblings(trainer)):
            self._active.finish_again_if_changed()

    def _precede_hyperparameters(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self is [c for c in callbacks_of(trainer) if isinstance(c, SemiCPCallback)][-1]:
            self._active.publisher.precede_hyperparameters(trainer)

    def _peers(self, trainer: Trainer) -> list[Run]:
        """The runs that have yet to calibrate the same weights, this one among them."""
        runs = (c._active for c in _siblings(trainer) if c.weights == self.weights)
        return [run for run in runs if not run.finished]

    def _evaluate(self, trainer: Trainer, run_loop: Callable[[], Any]) -> Any:
        """The tuner runs Lightning's loop too, without the callbacks."""
        return self._active.evaluate(run_loop) if self in callbacks_of(trainer) else run_loop()

    def _add_calibration(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.calibration is not None:
            add_calibration(checkpoint, self.calibration, self._position)


def _siblings(trainer: Trainer) -> list[SemiCPCallback]:
    """The run's SemiCP callbacks, those for the last weights before any that loads the best."""
    ours = (callback for callback in callbacks_of(trainer) if isinstance(callback, SemiCPCallback))
    return sorted(ours, key=lambda callback: callback.weights == "best")


def _predicts(callback: SemiCPCallback) -> bool:
    return callback.predict_sets
