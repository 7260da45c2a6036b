"""The folder that a run's calibration, checkpoint and report go to."""

from collections.abc import Iterable
from itertools import count
from pathlib import Path

from pytorch_lightning import Trainer

from lightning_semicp.conformal.files import StrPath
from lightning_semicp.reporting.report import REPORT_FILE, UNFINISHED_FILE
from lightning_semicp.training.framework import peers_of


def open_folder(trainer: Trainer, dirpath: StrPath | None, name: str, shares_dirpath: bool) -> Path:
    """Create the folder and mark it unfinished, which also proves that it can be written."""
    peers, folder = peers_of(trainer), Path()
    with peers.together():
        if trainer.is_global_zero:
            if dirpath is None:
                folder = _default(trainer, name)
            else:
                folder = _local(dirpath) / name if shares_dirpath else _local(dirpath)
            try:
                folder.mkdir(parents=True, exist_ok=True)
                (folder / UNFINISHED_FILE).touch()
                if (folder / REPORT_FILE).exists():  # an earlier run, which stays finished
                    (folder / UNFINISHED_FILE).unlink()
            except OSError as error:
                raise ValueError(f"Cannot write to {folder} ({error}). Set `dirpath`.") from error
    return peers.first(folder.absolute())


def _default(trainer: Trainer, name: str) -> Path:
    """Beside the first logger's checkpoints; with no logger, a folder that no run has used."""
    if folder := logger_folder(trainer):
        return folder / name
    return _unused(_local(trainer.default_root_dir) / name, "version")


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move an earlier calibration's files to a subfolder. They may be the only copy of a model."""
    earlier = _unused(folder, "earlier")
    for name in names:
        if (folder / name).exists():
            earlier.mkdir(exist_ok=True)
            (folder / name).rename(earlier / name)


def _unused(parent: Path, stem: str) -> Path:
    folders = (parent / f"{stem}_{number}" for number in count())
    return next(folder for folder in folders if not folder.exists())


def logger_folder(trainer: Trainer) -> Path | None:
    """The first logger's folder for this run, as ModelCheckpoint finds it. For rank 0."""
    logger = trainer.logger
    if logger is None or logger.version is None:
        return None
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    return _local(logger.save_dir or trainer.default_root_dir) / (logger.name or "") / version


def _local(path: StrPath) -> Path:
    if "://" in str(path):
        raise ValueError(f"SemiCPCallback cannot write to {path}. Set `dirpath` to a local folder.")
    return Path(path).expanduser()
