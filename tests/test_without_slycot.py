"""slycot has no wheel for some systems, and much of the package works without it."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

COMMAND = """\
import importlib.metadata as metadata, sys

def version(name, known=metadata.version):
    if name == "slycot":
        raise metadata.PackageNotFoundError(name)
    return known(name)

sys.modules["slycot"], metadata.version = None, version
from ctrldesign.cli import main
main()
"""
SPEC = """\
plant = {{ kind = "linear", {plant} }}
controllers.c = {{ method = "{method}", sample_time = 0.05 }}
scenarios.step = {{ duration = 30, target.state = {{ y1 = 1 }} }}
requirements = [{{ metric = "final_error", max = 0.01 }}, {{ metric = "gain_margin", min = 1.5 }}]
"""
STABLE = "numerator = [1], denominator = [1, 1, 2]"


def run(folder, plant, method):
    (folder / "spec.toml").write_text(SPEC.format(plant=plant, method=method))
    command = [sys.executable, "-c", COMMAND, "run", folder / "spec.toml", "--out", folder / "out"]
    return subprocess.run([*command, "--jobs", "1"], capture_output=True, text=True)


def test_a_study_that_does_not_need_it_runs_to_its_report(tmp_path):
    done = run(tmp_path, STABLE, "lqr")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/report.pdf").exists()


@pytest.mark.parametrize(
    ("plant", "method", "purpose"),
    [
        (STABLE, "hinf", "The cross-check of an H-infinity design"),
        ("numerator = [[[1], [2]]], denominator = [1, 1]", "lqr", "several inputs or outputs"),
        ("numerator = [1], denominator = [1, 1, -0.2]", "pid", "for an unstable plant"),
    ],
)
def test_what_needs_it_says_so_and_how_to_get_it(tmp_path, plant, method, purpose):
    done = run(tmp_path, plant, method)
    assert done.returncode == 2, done.stderr
    assert f"{purpose} needs slycot" in done.stderr
    assert "pip install slycot" in done.stderr
    assert "Traceback" not in done.stderr
