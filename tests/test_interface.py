"""What `help` and editors show, and the names inside the package."""

import ast
import inspect
from collections import Counter
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import pytest

import lightning_semicp
from lightning_semicp import SemiCPCallback, SemiCPModule, Settings, calibrate, metrics
from tests import toys

METRICS = [getattr(metrics, name) for name in metrics.__all__]


@pytest.mark.parametrize("function", [calibrate, SemiCPCallback, SemiCPModule, Settings, *METRICS])
def test_each_keyword_has_a_type_and_a_line(function):
    for name, parameter in inspect.signature(function).parameters.items():
        assert f"    {name}: " in function.__doc__
        assert name == "kwargs" or parameter.annotation not in (parameter.empty, Any)
    assert function in METRICS or "kwargs" not in inspect.signature(function).parameters


@pytest.mark.parametrize("function", [calibrate, SemiCPCallback])
def test_the_settings_are_the_same_everywhere(function):
    parameters = inspect.signature(function).parameters
    for field in fields(Settings):
        assert (parameters[field.name].default, parameters[field.name].annotation) == (
            field.default,
            field.type,
        )
        (line,) = (
            own.strip() for own in Settings.__doc__.splitlines() if f" {field.name}: " in own
        )
        assert line in function.__doc__


def test_the_version():
    assert lightning_semicp.__version__ == version("lightning-semicp")


def test_a_name_has_one_meaning():
    trees = (ast.parse(path.read_text()) for path in toys.ROOT.glob("lightning_semicp/**/*.py"))
    defined = (node for tree in trees for node in tree.body)
    names = Counter(n.name for n in defined if isinstance(n, ast.FunctionDef | ast.ClassDef))
    twice = {name for name, count in names.items() if count > 1 and not name.startswith("_")}
    assert twice == {"run", "SemiCPModule"}  # one for each command, and for each Lightning package
