"""Telling the Trainer, its loggers and the console about a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from pytorch_lightning import Trainer

from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting import console
from lightning_semicp.reporting.backend import Backend, Results
from lightning_semicp.reporting.mlflow import MLflow
from lightning_semicp.reporting.report import Report
from lightning_semicp.reporting.tensorboard import TensorBoard
from lightning_semicp.reporting.weights_and_biases import WeightsAndBiases
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.calibrator import Calibrated
from lightning_semicp.training.framework import is_a
from lightning_semicp.training.internals import (
    key_prefix,
    logged_step,
    logs_hyperparameters,
    logs_models,
)
from lightning_semicp.training.results.store import Latest

_BACKENDS = {
    "WandbLogger": WeightsAndBiases,
    "TensorBoardLogger": TensorBoard,
    "MLFlowLogger": MLflow,
}


@dataclass(frozen=True)
class Publisher:
    """Only rank 0 touches the loggers, and none of them can fail the run."""

    position: int  # among the run's SemiCP callbacks, whose logged names must differ

    @property
    def name(self) -> str:
        return f"semicp{self._suffix}"

    def metrics(self, report: Report) -> dict[str, float]:
        return report.metrics(self._suffix)

    def set_up(self, trainer: Trainer, settings: Settings) -> None:
        for backend in self._backends(trainer):
            with _tolerating(backend):
                backend.note_settings(settings.flat())

    def precede_hyperparameters(self, trainer: Trainer) -> None:
        """Call this just before Lightning logs those of the module and the datamodule."""
        owners = (trainer.lightning_module, trainer.datamodule)  # type: ignore[attr-defined]
        logged = [owner.hparams_initial for owner in owners if logs_hyperparameters(owner)]
        if logged and getattr(trainer, "enable_autolog_hparams", True):
            theirs = {k: v for own in logged for k, v in own.items() if k != "_class_path"}
            for backend in self._backends(trainer):
                with _tolerating(backend):
                    backend.log_first(theirs)

    def started(self, trainer: Trainer, settings: Settings) -> None:
        for backend in self._backends(trainer):
            with _tolerating(backend):
                backend.log_settings(settings.flat())

    def measured(self, trainer: Trainer, report: Report) -> None:
        self._log(trainer, report, self.metrics(report))

    def finished(self, trainer: Trainer, result: Calibrated, latest: Latest) -> None:
        report, path = result.report, latest.calibration_path
        self.measured(trainer, report)
        self._summarize(trainer, report)
        if trainer.is_global_zero:
            console.print_report(report, path)
            for message in report.warnings.values():
                warn(message)

    def upload(self, trainer: Trainer, result: Calibrated, latest: Latest) -> None:
        """The files, tables and plots, once the checkpoint is written."""
        files = (latest.calibration_path is not None, latest.checkpoint_path)
        results = Results(
            result.calibration, result.report, result.details, logged_step(trainer), *files
        )
        for backend in self._backends(trainer):
            for upload in backend.uploads(results):
                with _tolerating(backend):
                    upload()

    def tested(self, trainer: Trainer, tested: Report, whole: Report) -> dict[str, float]:
        """Returns the `tested` figures. `whole` is the calibration's report, with those added."""
        figures = {k: v for k, v in self.metrics(tested).items() if "/test" in k}
        self._log(trainer, tested, figures)
        trainer.logged_metrics.update({name: trainer.callback_metrics[name] for name in figures})
        self._summarize(trainer, whole)
        if trainer.is_global_zero:
            console.print_figures(tested)
        return figures

    @property
    def _suffix(self) -> str:
        return f"_{self.position + 1}" if self.position else ""

    def _log(self, trainer: Trainer, report: Report, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64)
        row = metrics | {"epoch": trainer.current_epoch}
        headline = report.headline(self._suffix)
        for backend in self._backends(trainer):
            with _tolerating(backend):
                backend.play_down(name for name in metrics if name not in headline)
            with _tolerating(backend):
                backend.logger.log_metrics(row, step=logged_step(trainer))
                backend.logger.save()

    def _summarize(self, trainer: Trainer, report: Report) -> None:
        for backend in self._backends(trainer):
            with _tolerating(backend):
                backend.summarize(self.metrics(report), report)

    def _backends(self, trainer: Trainer) -> Iterator[Backend]:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            kind = next((k for name, k in _BACKENDS.items() if is_a(logger, name)), Backend)
            yield kind(logger, self.name, key_prefix(logger), logs_models(logger))


@contextmanager
def _tolerating(backend: Backend) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger = type(backend.logger).__name__
        warn(f"{logger} failed to log ({error!r}); the calibration is unharmed.")
