"""Telling the Trainer, its loggers and the console about a calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import Trainer

from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage.files import Location
from lightning_semicp.reporting import console, tensorboard, weights_and_biases
from lightning_semicp.reporting.report import Report
from lightning_semicp.training.calibrator import Result
from lightning_semicp.training.framework import is_a, logged_step


@dataclass(frozen=True)
class Publisher:
    position: int  # among the run's SemiCP callbacks, whose logged names must differ

    @property
    def _suffix(self) -> str:
        return f"_{self.position + 1}" if self.position else ""

    @property
    def name(self) -> str:
        return f"semicp{self._suffix}"

    def metrics(self, report: Report) -> dict[str, float]:
        return report.metrics(self._suffix)

    def started(self, trainer: Trainer, settings: Settings) -> None:
        _to_each_logger(
            trainer, lambda logger: logger.log_hyperparams({self.name: settings.flat()})
        )

    def measured(self, trainer: Trainer, report: Report) -> None:
        metrics = report.metrics(self._suffix)
        for name, value in metrics.items():
            trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64)

        def log(logger: Any) -> None:
            logger.log_metrics(
                metrics | {"epoch": trainer.current_epoch}, step=logged_step(trainer)
            )
            logger.save()

        _to_each_logger(trainer, log)

    def finished(self, trainer: Trainer, result: Result, path: Location | None) -> None:
        self.measured(trainer, result.report)
        self._summarize(trainer, result.report, path)
        calibration, details = result.calibration, result.details

        def log_media(logger: Any) -> None:
            if is_a(logger, "WandbLogger"):
                run = logger.experiment
                if path is not None:
                    weights_and_biases.log_artifact(run, self.name, path, result.report)
                weights_and_biases.log_media(run, self.name, calibration, details)
            elif is_a(logger, "TensorBoardLogger"):
                tensorboard.log_media(
                    logger.experiment, self.name, calibration, details, logged_step(trainer)
                )

        _to_each_logger(trainer, log_media)
        if trainer.is_global_zero:
            for message in result.report.warnings.values():
                warn(message)

    def tested(self, trainer: Trainer, report: Report) -> None:
        # Through the module, so that `trainer.test` also returns the figures.
        figures = {k: v for k, v in report.metrics(self._suffix).items() if "/test" in k}
        trainer.lightning_module.log_dict(figures, sync_dist=True)
        self._summarize(trainer, report, None)

    def _summarize(self, trainer: Trainer, report: Report, path: Location | None) -> None:
        def summarize(logger: Any) -> None:
            if is_a(logger, "WandbLogger"):
                codes = {f"{self.name}/warnings": ", ".join(report.warnings)}
                logger.experiment.summary.update(report.metrics(self._suffix) | codes)

        _to_each_logger(trainer, summarize)
        if trainer.is_global_zero:
            console.print_report(report, path)


def _to_each_logger(trainer: Trainer, action: Callable[[Any], None]) -> None:
    """Only rank 0 touches the loggers, and none of them can fail the run."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        try:
            action(logger)
        except Exception as error:
            warn(f"{type(logger).__name__} failed to log ({error!r}); the calibration is unharmed.")
