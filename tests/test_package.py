import doctest
import importlib.util
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import gtfhsr

# Found without importing them, since some need extras.
MODULES = [
    module.name
    for module in pkgutil.walk_packages(gtfhsr.__path__, "gtfhsr.")
    if ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text()
]


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    failed, tried = doctest.testmod(importlib.import_module(name), extraglobs={"np": np, "gtfhsr": gtfhsr})
    assert tried and not failed


def test_every_public_name_resolves_and_calibrate_is_the_function():
    assert all(getattr(gtfhsr, name) is not None for name in dir(gtfhsr))
    assert callable(gtfhsr.calibrate)
