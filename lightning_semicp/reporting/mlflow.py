"""What an MLflow run gets beyond scalars."""

from collections.abc import Iterator
from functools import partial

from lightning_semicp.reporting.backend import Backend, Results, Upload


class MLflow(Backend):
    def summarize(self, metrics: dict[str, float], codes: list[str]) -> None:
        tag = self.key(f"{self.name}/warnings")
        self.logger.experiment.set_tag(self.logger.run_id, tag, ", ".join(codes))

    def uploads(self, results: Results) -> Iterator[Upload]:
        if results.saved:
            yield partial(self._log_calibration, results)
        for name in results.plots:
            yield partial(self._log_plot, name, results)

    def _log_calibration(self, results: Results) -> None:
        with results.calibration_file() as path:
            self.logger.experiment.log_artifact(self.logger.run_id, str(path), self.key(self.name))

    def _log_plot(self, name: str, results: Results) -> None:
        file = f"{self.key(self.name)}/{name}.png"
        self.logger.experiment.log_figure(self.logger.run_id, results.plot(name), file)
