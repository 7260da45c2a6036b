"""The examples run, and so does the code in the docs."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import lightning
import pytest
import torch
import wandb

from lightning_semicp import Calibration, SemiCPCallback, SemiCPModule, metrics
from lightning_semicp.cli.main import _COMMANDS
from lightning_semicp.conformal.diagnostics import WARNINGS
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.reporting.report import Figures
from lightning_semicp.study.plan import Plan
from tests import toys

PAGES = [toys.ROOT / "README.md", *sorted(toys.ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("script", sorted(toys.ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_examples(script, capsys):
    if script.stem == "several_processes":
        printed = subprocess.check_output([sys.executable, script], text=True, timeout=200)
    else:
        runpy.run_path(str(script), run_name="__main__")
        printed = capsys.readouterr().out
    assert float(re.search(r"Holdout coverage: ([\d.]+)", printed)[1]) > 0.75


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_blocks(page):
    """A page's blocks run in order, given the objects that its text says the reader has."""
    other = "from lightning import" in page.read_text()
    model, _ = toys.fit(model=toys.Other(), kind=lightning.Trainer) if other else toys.fit()
    names = {
        "model": model,
        "net": model.net,
        "train": toys.loader(toys.TRAIN),
        "few": toys.loader(toys.LABELED),
        "many": toys.loader(toys.UNLABELED[:1]),
        "held_out": toys.loader(toys.HOLDOUT),
        "labeled_logits": toys.logits(model, toys.LABELED),
        "labels": toys.LABELED[1],
        "unlabeled_logits": toys.logits(model, toys.UNLABELED),
        "logits": toys.logits(model, toys.HOLDOUT),
        "test_labels": toys.HOLDOUT[1],
        "inputs": toys.HOLDOUT[0],
    }
    model.train()
    toys.expected(model).save("calibration.json")

    try:
        for block in blocks(page, "python"):
            exec(block, names)
    finally:
        wandb.finish()
        wandb.teardown()
    assert names["sets"].dtype == torch.bool
    assert names["sets"].shape[1] == toys.CLASSES


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_and_commands_name_things_that_exist(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["semicp"]:
            assert words[1] in _COMMANDS
        for path in re.findall(r"\b(?:configs|tests|examples)/[\w/.]+\.\w+", line):
            assert (toys.ROOT / path).exists(), path


def test_the_reference_is_complete():
    text = "".join(Path(page).read_text() for page in PAGES)
    callables = (SemiCPCallback, SemiCPModule)
    names = [name for kind in callables for name in inspect.signature(kind).parameters]
    names += [field.name for kind in (Settings, Plan, Figures) for field in fields(kind)]
    names += [*metrics.__all__, *WARNINGS, "nnm_regime"]
    names += [name for name in vars(Calibration) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b[^`\n]*`", text)] == []
