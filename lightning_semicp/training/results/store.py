"""A callback's latest calibration, and the files that hold it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Trainer

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inspection import weights_of
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting.report import REPORT_FILE, UNFINISHED_FILE, Report
from lightning_semicp.serving.files import Location, beside, locate, replacing
from lightning_semicp.serving.messages import warn
from lightning_semicp.serving.sources import CALIBRATION_FILE
from lightning_semicp.training.calibrator import Calibrated
from lightning_semicp.training.classifier import SetClassifier
from lightning_semicp.training.forward.state import has_weights
from lightning_semicp.training.framework import dev_run_batches, processes_of
from lightning_semicp.training.handoff import Handoff
from lightning_semicp.training.results.checkpoints import calibrations_in
from lightning_semicp.training.results.folder import remove, set_aside

CHECKPOINT_FILE = "calibrated.ckpt"
OUTPUTS_FILE = "outputs.npz"


@dataclass(frozen=True)
class Latest:
    calibration: Calibration | None = None
    report: Report | None = None
    calibration_path: Location | None = None
    checkpoint_path: Location | None = None


class ResultStore:
    def __init__(self) -> None:
        self._latest = Handoff(Latest())
        self._restored: list[str] = []  # the calibrations in the checkpoint that was last loaded

    @property
    def latest(self) -> Latest:
        return self._latest.get()

    def reset(self, calibration: Calibration | None = None, report: Report | None = None) -> None:
        self._latest.set(Latest(calibration, report))

    def update(self, **changes: Any) -> None:
        self._latest.set(replace(self.latest, **changes))

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self._restored = calibrations_in(checkpoint)

    def write(self, trainer: Trainer, result: Calibrated, folder: Location) -> None:
        """Write all but the checkpoint, after setting an earlier calibration's files aside."""
        with processes_of(trainer).together():
            if trainer.is_global_zero:
                set_aside(folder, (REPORT_FILE, CALIBRATION_FILE, OUTPUTS_FILE, CHECKPOINT_FILE))
                result.calibration.save(locate(folder, CALIBRATION_FILE))
                result.report.save(locate(folder, REPORT_FILE))
                if result.outputs is not None:
                    with replacing(locate(folder, OUTPUTS_FILE)) as temporary:
                        np.savez(temporary, **result.outputs)  # type: ignore[arg-type]
                remove(folder, UNFINISHED_FILE)
        self.update(calibration_path=locate(folder, CALIBRATION_FILE))

    def adopt(self, trainer: Trainer, settings: Settings) -> Calibration | None:
        """Hold and return a calibration for the present weights, if possible with `settings`."""
        module, held = trainer.lightning_module, self.latest.calibration
        of_module = module.recorded_calibration if isinstance(module, SetClassifier) else None
        candidates = filter(None, (held, *map(Calibration.from_json, self._restored), of_module))
        ranked = sorted(candidates, key=lambda candidate: candidate.settings != settings)
        found = next((c for c in ranked if has_weights(trainer, weights_of(c))), None)
        if found is not None and found is not held:
            self._latest.set(_with_files(found, trainer.ckpt_path))
        return found

    def add_figures(self, trainer: Trainer, tested: Report) -> Report:
        """Add the test figures to the report, and to its file if it has one."""
        earlier, path = self.latest.report or tested, self.latest.calibration_path
        report = replace(earlier, figures=earlier.figures | tested.figures)
        self.update(report=report)
        if path and trainer.is_global_zero and not dev_run_batches(trainer):
            try:
                report.save(beside(path, REPORT_FILE))
            except OSError as error:
                warn(f"The test figures could not be added to the report: {error}")
        return report


def _with_files(calibration: Calibration, checkpoint: Any) -> Latest:
    """Link a restored calibration to its run's files, if they still lie beside its checkpoint."""
    if checkpoint is not None:
        path = locate(checkpoint)
        path = path.absolute() if isinstance(path, Path) else path
        try:
            if Calibration.load(beside(path, CALIBRATION_FILE)) == calibration:
                report = Report.load(beside(path, REPORT_FILE))
                return Latest(calibration, report, beside(path, CALIBRATION_FILE), path)
        except (OSError, ValueError):
            pass  # the checkpoint was moved, and the figures have no report to go to
    return Latest(calibration)
