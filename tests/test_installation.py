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

pytestmark = pytest.mark.slow

ROOT, PIP = Path(__file__).parents[1], [sys.executable, "-m", "pip"]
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


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    venv.create("env")
    return tmp_path / "env"


def install(package, environment):
    """The package's folder, once every module has been imported and an example copied."""
    python = environment / "bin/python"
    shell(*PIP, "--python", python, "install", "--no-compile", package)
    folder = Path(shell(python, "-c", EVERY_MODULE).strip()).parent
    assert environment in folder.parents
    assert (folder / "py.typed").exists()
    assert not list(folder.parent.glob("pytest*"))
    shell(environment / "bin/ctrldesign", "new", "wheel_failures")
    assert Path("wheel_failures.toml").exists()
    return folder


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs git")
def test_a_git_url_gives_an_empty_environment_every_file_and_library(environment):
    folder = install(f"git+{ROOT.as_uri()}", environment)
    tracked = shell(
        "git", "-C", ROOT / "ctrldesign", "ls-tree", "-r", "--name-only", "HEAD"
    ).split()
    assert "report/template.typ" in tracked
    assert [name for name in tracked if not (folder / name).exists()] == []


def test_a_wheel_gives_an_empty_environment_all_that_a_report_and_an_export_need(environment):
    shell(*PIP, "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
    install(*Path("dist").glob("*.whl"), environment)
    installed = environment / "bin/ctrldesign"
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
