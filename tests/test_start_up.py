import os
import subprocess
import sys
from pathlib import Path

import pytest

from ctrldesign.spec import units
from tests.support.vehicles import PROBLEMS

SLOW_TO_IMPORT = {"control", "cvxpy", "matplotlib", "joblib", "pint", "typst", "scipy.optimize"}
SLOW_TO_IMPORT |= {"scipy.signal", "scipy.stats", "scipy.integrate"}


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        (["--help"], {"numpy", "pydantic"}),
        (["new"], {"numpy"}),
        (["check", PROBLEMS / "wheel_failures.toml"], SLOW_TO_IMPORT),
    ],
    ids=["help", "new", "check"],
)
def test_a_quick_command_imports_only_what_it_uses(words, unused):
    command = [sys.executable, "-X", "importtime", "-m", "ctrldesign", *words]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in said.stderr.splitlines()}
    assert ("typer" in imported, imported & unused) == (True, set())


def test_the_units_that_are_known_without_pint_are_pints():
    assert {name: units.looked_up(name) for name in units.COMMON} == units.COMMON
