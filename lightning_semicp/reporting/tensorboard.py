"""What TensorBoard gets beyond scalars."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

from lightning_semicp.reporting.backend import Backend, Results, Upload
from lightning_semicp.reporting.details import class_name
from lightning_semicp.reporting.text import printable


class TensorBoard(Backend):
    def overrides(self, settings: dict[str, Any]) -> dict[str, Any]:
        """TensorBoard shows only a run's first hyperparameters, so ours join the module's."""
        log, ours = self.logger.log_hyperparams, {self.name: settings}
        self.logger.hparams.update(ours)  # for hparams.yaml, which is written once too

        def log_with_ours(params: Any, *args: Any, **kwargs: Any) -> None:
            log({**_plain(params), **ours}, *args, **kwargs)

        return {"log_hyperparams": log_with_ours}

    def uploads(self, results: Results) -> Iterator[Upload]:
        for name in results.plots:
            yield partial(self._add_plot, name, results)
        per_class = ["  rows  coverage  avg_size  class"] + [
            f"{rows:6}  {coverage:8.3f}  {size:8.2f}  {class_name(results.calibration, index)}"
            for index, rows, coverage, size in results.details.per_class()
        ]
        yield partial(self._add_text, "per_class", per_class, results.step)
        if warnings := list(results.report.warnings.values()):
            yield partial(self._add_text, "warnings", warnings, results.step)

    def _add_plot(self, name: str, results: Results) -> None:
        tag = self.key(f"{self.name}/{name}")
        self.logger.experiment.add_figure(tag, results.plot(name), results.step, close=False)

    def _add_text(self, name: str, lines: list[str], step: int) -> None:
        text = "\n".join(f"    {printable(line)}" for line in lines)  # Markdown shows it literally
        self.logger.experiment.add_text(self.key(f"{self.name}/{name}"), text, step)


def _plain(params: Any) -> dict[str, Any]:
    if type(params).__module__.startswith("omegaconf"):
        return dict(import_module("omegaconf").OmegaConf.to_container(params))
    return vars(params) if isinstance(params, Namespace) else dict(params or {})
