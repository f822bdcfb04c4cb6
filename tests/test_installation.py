"""The package as a user installs it: into an empty environment, with only what it declares."""

import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook

ROOT = Path(__file__).parents[1]
# A method that needs cvxpy, a workbook, a unit, a formula and a second process each load a library
# that nothing else does.
SPEC = """\
[plant]
kind = "spacecraft"
inertia = "[4, 6, 5] kg m^2"
torquers.max_torque = "0.2 N m"
modes = "modes.xlsx"

[controllers]
c = { method = "lmi_state_feedback", sample_time = 0.1 }

[scenarios]
hold = { duration = 5, disturbance = [0, 0, "1e-3 * sin(t)"] }
turn = { duration = 5, initial.attitude = { roll = "1 deg" } }
"""
EVERY_MODULE = """\
import importlib, pkgutil, ctrldesign
for each in pkgutil.walk_packages(ctrldesign.__path__, "ctrldesign."):
    if each.name != "ctrldesign.__main__":
        importlib.import_module(each.name)
print(ctrldesign.__file__)
"""


def shell(*words):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs git")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_empty_environment_gets_all_that_a_report_and_an_export_need(
    tmp_path, monkeypatch, source
):
    monkeypatch.chdir(tmp_path)
    pip, package = [sys.executable, "-m", "pip"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shell(*pip, "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
        (package,) = Path("dist").glob("*.whl")
    venv.create("env")
    python, installed = tmp_path / "env/bin/python", tmp_path / "env/bin/ctrldesign"
    shell(*pip, "--python", python, "install", "--no-compile", package)
    folder = Path(shell(python, "-c", EVERY_MODULE).strip()).parent
    assert tmp_path / "env" in folder.parents
    assert (folder / "py.typed").exists()
    assert not list(folder.parent.glob("pytest*"))

    shell(installed, "new", "wheel_failures")
    assert Path("wheel_failures.toml").exists()
    book = Workbook()
    book.active.append(["frequency [Hz]", "damping", "coupling_x", "coupling_y", "coupling_z"])
    book.active.append([2, 0.01, 0.1, 0, 0])
    book.save("modes.xlsx")
    Path("spec.toml").write_text(SPEC)
    shell(installed, "run", "spec.toml", "--jobs", "2", "--aem", "2030-01-31T12:00:00")
    assert Path("reports/spec/report.pdf").read_bytes().startswith(b"%PDF")
    for options in ([], ["--fmu", "--mat"]):
        shell(installed, "export", "spec.toml", "c", "--out", "c", *options)
    assert {"Makefile", "c.mat", "c.plant.mat"} <= {each.name for each in Path("c").iterdir()}
    assert "sources/ctrl_c_fmu.c" in zipfile.ZipFile("c/c.fmu").namelist()
    shutil.rmtree("env")  # it is large, and pytest keeps its folders
