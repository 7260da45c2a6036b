"""Holding a callback's calibration, and getting it into and out of files and checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import LightningModule, Trainer

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.files import replacing
from lightning_semicp.conformal.peers import error_kind
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage import CHECKPOINT_KEY
from lightning_semicp.reporting.report import CALIBRATION_FILE, REPORT_FILE, UNFINISHED_FILE, Report
from lightning_semicp.training.folder import set_aside
from lightning_semicp.training.framework import is_trial, peers_of
from lightning_semicp.training.handoff import Handoff
from lightning_semicp.training.module import SemiCPModule
from lightning_semicp.training.procedure import Result

CHECKPOINT_FILE = "calibrated.ckpt"
RESCUE_FILE = "uncalibrated.ckpt"
OUTPUTS_FILE = "outputs.npz"


@dataclass(frozen=True)
class Outcome:
    calibration: Calibration | None = None
    report: Report | None = None
    calibration_path: Path | None = None
    checkpoint_path: Path | None = None


class Keeper:
    def __init__(self) -> None:
        self._outcome = Handoff(Outcome())
        self._restored: list[str] = []  # the calibrations in the checkpoint that was last loaded
        self._saving = False

    @property
    def outcome(self) -> Outcome:
        return self._outcome.get()

    def forget(self) -> None:
        self._outcome.set(Outcome())

    def hold(self, trainer: Trainer, result: Result, position: int) -> None:
        """Keep a new calibration, and give it to the module unless an earlier callback did."""
        self._outcome.set(Outcome(result.calibration, result.report))
        module = trainer.lightning_module
        if isinstance(module, SemiCPModule) and not (position and module.current_calibration()):
            module.calibration = result.calibration

    def write(self, trainer: Trainer, result: Result, folder: Path) -> None:
        paths = (folder / CALIBRATION_FILE, folder / CHECKPOINT_FILE)
        self._save_checkpoint(trainer, paths[1], REPORT_FILE, CALIBRATION_FILE, OUTPUTS_FILE)
        with peers_of(trainer).together():
            if trainer.is_global_zero:
                result.calibration.save(paths[0])
                result.report.save(folder / REPORT_FILE)
                if result.outputs is not None:
                    with replacing(folder / OUTPUTS_FILE) as temporary:
                        np.savez(temporary, allow_pickle=False, **result.outputs)
                (folder / UNFINISHED_FILE).unlink(missing_ok=True)
        self._outcome.set(Outcome(result.calibration, result.report, *paths))

    @contextmanager
    def safeguarding(
        self, trainer: Trainer, folder: Path | None, in_advance: bool
    ) -> Iterator[None]:
        """Leave the weights in `folder` if the block fails; `in_advance`, even if it is killed."""
        if folder is None:
            yield
            return
        path = folder / RESCUE_FILE
        if in_advance:
            self._save_checkpoint(trainer, path)
        try:
            yield
        except Exception as error:
            if not in_advance:
                self._save_checkpoint(trainer, path)
            raise error_kind(error)(
                f"Calibration failed: {error}\nThe trained weights are saved in {path}\nOnce the "
                "cause is fixed, calibrate them with `trainer.validate(model, ckpt_path=...)`."
            ) from error
        if in_advance:
            trainer.strategy.remove_checkpoint(path)

    def adopt(self, trainer: Trainer, settings: Settings) -> Calibration | None:
        """Hold and return a calibration for the present weights, if possible with `settings`."""
        module, held = trainer.lightning_module, self.outcome.calibration
        of_module = module.current_calibration() if isinstance(module, SemiCPModule) else None
        candidates = filter(None, (held, *map(Calibration.from_json, self._restored), of_module))
        ranked = sorted(candidates, key=lambda candidate: candidate.settings != settings)
        found = next((candidate for candidate in ranked if candidate.fits(module)), None)
        if not all(peers_of(trainer).gather(found is not None)) or found is None:
            return None
        if found is not held:
            self._outcome.set(_outcome_of(found, trainer.ckpt_path))
        return found

    def add_figures(self, trainer: Trainer, tested: Report) -> None:
        """Add the test figures to the report, and to its file if it has one."""
        outcome = self.outcome
        earlier = outcome.report or tested
        report = replace(earlier, figures=earlier.figures | tested.figures)
        self._outcome.set(replace(outcome, report=report))
        if outcome.calibration_path and trainer.is_global_zero and not is_trial(trainer):
            try:
                report.save(outcome.calibration_path.with_name(REPORT_FILE))
            except OSError as error:
                warn(f"The test figures could not be added to the report: {error}")

    def add_to_checkpoint(
        self, checkpoint: dict[str, Any], module: LightningModule, position: int
    ) -> None:
        if self._saving:  # weight averaging has put its own copies there
            for key in {"state_dict", "current_model_state"} & checkpoint.keys():
                checkpoint[key] = module.state_dict()
        calibration = self.outcome.calibration
        weights = calibration and calibration.weights
        if calibration and weights and weights.matches(checkpoint["state_dict"]):
            checkpoint[f"{CHECKPOINT_KEY}_{position + 1}"] = text = calibration.to_json()
            if self._saving or position == 0:
                checkpoint[CHECKPOINT_KEY] = text

    def take_from_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        keys = sorted(key for key in checkpoint if str(key).startswith(CHECKPOINT_KEY))
        self._restored = list(dict.fromkeys(checkpoint[key] for key in keys))

    def _save_checkpoint(self, trainer: Trainer, path: Path, *companions: str) -> None:
        """Save to `path`, after setting aside any earlier file there and its `companions`."""
        with peers_of(trainer).together():
            if trainer.is_global_zero:
                set_aside(path.parent, (*companions, path.name))
        self._saving = True
        try:
            trainer.save_checkpoint(path, weights_only=False)
        finally:
            self._saving = False
        trainer.strategy.checkpoint_io.teardown()  # waits for an asynchronous writer


def _outcome_of(calibration: Calibration, checkpoint: Any) -> Outcome:
    """Link a restored calibration to its run's files, if they still lie beside its checkpoint."""
    if checkpoint is not None:
        path = Path(checkpoint).absolute()
        try:
            if Calibration.load(path.with_name(CALIBRATION_FILE)) == calibration:
                report = Report.load(path.with_name(REPORT_FILE))
                return Outcome(calibration, report, path.with_name(CALIBRATION_FILE), path)
        except (OSError, ValueError):
            pass  # the checkpoint was moved, and the figures have no report to go to
    return Outcome(calibration)
