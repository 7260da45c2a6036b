"""Tables, plots and the artifact for a W&B run. No call passes a step or finishes the run."""

import json
from pathlib import Path
from typing import Any

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.reporting.details import Details, class_name
from lightning_semicp.reporting.plots import run_plots
from lightning_semicp.reporting.report import Report

_NAMES_SHOWN = 20  # of one example's set


def log_artifact(run: Any, prefix: str, path: Path, report: Report) -> None:
    """Add the calibration file as a new version of the run's artifact."""
    import wandb

    sizes = {"n_labeled": report.n_labeled, "n_unlabeled": report.n_unlabeled}
    name = f"{prefix}-calibration-{run.id}"
    artifact = wandb.Artifact(name, type="calibration", metadata=report.settings.flat() | sizes)
    artifact.add_file(str(path))
    run.log_artifact(artifact)


def log_media(run: Any, prefix: str, calibration: Calibration, details: Details) -> None:
    import wandb

    # W&B cuts a longer table short, so the worst classes come first.
    classes = sorted(details.per_class(), key=lambda row: row[2])[: wandb.Table.MAX_ROWS]
    per_class = [[class_name(calibration, index), *figures] for index, *figures in classes]

    has_images = any(example.image is not None for example in details.examples)
    examples = []
    for image, label, members in details.examples:
        names = [class_name(calibration, member) for member in members[:_NAMES_SHOWN]]
        shown = json.dumps(names, ensure_ascii=False)
        row = [class_name(calibration, label), shown, len(members), label in members]
        picture = None if image is None else wandb.Image(image.numpy())
        examples.append([picture, *row] if has_images else row)

    media: dict[str, Any] = {
        "per_class": wandb.Table(["class", "rows", "coverage", "avg_size"], per_class),
        "examples": wandb.Table(
            [*["image"] * has_images, "label", "set", "size", "covered"], examples
        ),
    }
    media |= {name: wandb.Image(plot) for name, plot in run_plots(calibration, details).items()}
    run.log({f"{prefix}/{name}": value for name, value in media.items()})
