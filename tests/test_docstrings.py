"""Each public function says what it takes and returns, with an example that runs."""

import doctest
import inspect

import jax
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
import vitalrates_kernels
from vitalrates import registry
from vitalrates.core.data import Data

MODULES = [vr, vitalrates_kernels, *(getattr(vr, family) for family in registry.FAMILIES)]
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
} | {"with_outcomes": Data.with_outcomes, "predict": vr.Fit.predict}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_result_are_described(name):
    text, function = inspect.getdoc(FUNCTIONS[name]), FUNCTIONS[name]
    described = text.partition("Args:")[2].partition("Returns:")[0]
    for argument in set(inspect.signature(function).parameters) - {"self"}:
        assert f" {argument}:" in described or f" {argument}," in described, argument
    assert "Returns:" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"vr": vr, "jax": jax, "np": np, "pd": pd, "vitalrates_kernels": vitalrates_kernels}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(FUNCTIONS[name]), names, name, None, 0
    )
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed
