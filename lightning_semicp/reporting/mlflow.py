"""What an MLflow run gets beyond scalars."""

from collections.abc import Iterator
from functools import partial

from lightning_semicp.reporting.backend import Backend, Results, Upload
from lightning_semicp.reporting.report import Report


class MLflow(Backend):
    def summarize(self, metrics: dict[str, float], report: Report) -> None:
        tag = self.key(f"{self.name}/warnings")
        self.logger.experiment.set_tag(self.logger.run_id, tag, ", ".join(report.warnings))

    def uploads(self, results: Results) -> Iterator[Upload]:
        if results.saved:
            yield partial(self._log_calibration, results, self.key(self.name))
        if self.logs_models and results.checkpoint is not None:
            yield partial(self._log_model, results)
        for name in results.plots:
            yield partial(self._log_plot, name, results)

    def _log_calibration(self, results: Results, folder: str) -> None:
        with results.calibration_file() as path:
            self.logger.experiment.log_artifact(self.logger.run_id, str(path), folder)

    def _log_model(self, results: Results) -> None:
        """In a folder of its own, as Lightning logs each checkpoint, which can be registered."""
        folder = self.key(self.model_name)
        with results.local_checkpoint() as path:
            self.logger.experiment.log_artifact(self.logger.run_id, str(path), folder)
        self._log_calibration(results, folder)

    def _log_plot(self, name: str, results: Results) -> None:
        file = f"{self.key(self.name)}/{name}.png"
        self.logger.experiment.log_figure(self.logger.run_id, results.plot(name), file)
