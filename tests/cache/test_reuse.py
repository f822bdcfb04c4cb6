import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.analysis import analysed_design, loop_analysis
from ctrldesign.cache import folder, reuse
from ctrldesign.cli import app
from ctrldesign.report.figures import drawing
from ctrldesign.simulation.flight import Simulator
from ctrldesign.symbolic import native
from tests.support.edits import edited_specs, results, written
from tests.support.fuzzing import EFFORT
from tests.support.vehicles import FROM_START, RIGID

SPEC = """\
plant = { kind = "linear", A = [[-1]], B = "b.csv", uncertainty = { gain = "20 %" } }
controllers.first = { method = "lqr", sample_time = 0.1 }
controllers.second = { method = "hinf", sample_time = 0.1 }
scenarios.step = { duration = 5, target.state = { x1 = 1 } }
requirements = [{ metric = "settling_time", max = 4 }, { metric = "stability_margin", min = 1 }]
"""
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _data_file(place):
    Path("b.csv").write_text("1")


def run(spec=SPEC, *flags, report=False):
    """What it says was reused, and what it wrote."""
    Path("spec.toml").write_text(spec)
    words = ["run", "spec.toml", "--out", "out", "--jobs", "1", *flags]
    words += [] if report else ["--no-report"]
    said = CliRunner().invoke(app, words, catch_exceptions=False).stdout
    line = next((each for each in said.splitlines() if each.startswith("Reused")), "")
    return line, written("out")


@pytest.mark.parametrize(
    "seed",
    [0, 1, 2, *(pytest.param(each, marks=pytest.mark.slow) for each in range(3, 12 * EFFORT))],
)
def test_after_random_edits_a_warm_run_writes_what_a_cold_one_does(seed):
    for spec in edited_specs(seed, 3):
        (warm, _), (cold, unused) = results(spec, reuse=True), results(spec, reuse=False)
        assert (warm, unused) == (cold, {})
        again, reused = results(spec, reuse=True)
        assert again == cold
        assert isinstance(cold, str) or cold["errors"] or (reused["design"] and reused["run"])


def test_a_new_limit_is_judged_with_nothing_designed_flown_analysed_or_drawn(monkeypatch):
    said, before = run(report=True)
    assert (said, before["passed"]) == ("", True)
    monkeypatch.delattr(analysed_design, "designed_controller")
    monkeypatch.delattr(Simulator, "fly")
    monkeypatch.delattr(loop_analysis, "figures_of")
    monkeypatch.delattr(loop_analysis, "RobustAnalysis")
    monkeypatch.delattr(drawing, "as_svg")
    said, after = run(SPEC.replace("max = 4", "max = 0.01"), report=True)
    assert (after["passed"], after["runs"]) == (False, before["runs"])
    assert all(each in said for each in ("2 designs", "4 runs", "2 robust margins", "figures"))


def test_an_edit_of_one_controller_leaves_the_others_work():
    run()
    said, _ = run(SPEC.replace('"hinf", sample_time = 0.1', '"hinf", sample_time = 0.05'))
    assert all(each in said for each in ("1 design,", "2 runs", "1 robust margin"))


def test_nothing_is_reused_after_a_data_file_has_changed():
    _, before = run()
    Path("b.csv").write_text("2")
    said, after = run()
    effort, halved = (each["runs"][0]["metrics"]["peak_u1"] for each in (before, after))
    assert (said, halved < 0.9 * effort) == ("", True)


def test_nothing_is_reused_by_another_version(monkeypatch):
    run()
    monkeypatch.setattr(reuse, "environment", lambda: "another")
    assert run()[0] == ""


def test_the_flag_takes_nothing_from_the_cache_and_leaves_nothing_in_it(place):
    assert run(SPEC, "--no-reuse")[0] == ""
    assert not place.exists()
    run()
    assert run(SPEC, "--no-reuse")[0] == ""
    assert "2 designs" in run()[0]


def test_a_required_step_time_is_measured_again():
    timed = SPEC.replace('"settling_time", max = 4', '"step_time", max = 1')
    run(timed)
    assert "4 runs" not in run(timed)[0]


@pytest.mark.parametrize("mishap", ["damaged", "swapped", "a folder", "a file", "no room"])
def test_a_broken_cache_changes_no_result(place, monkeypatch, mishap):
    _, cold = run()
    entries = sorted(place.glob("results/*"))
    contents = [each.read_bytes() for each in entries]
    for path, content, other in zip(entries, contents, [*contents[1:], contents[0]], strict=True):
        path.write_bytes(content.replace(b"[", b"{", 1) if mishap == "damaged" else other)
        if mishap == "a folder":
            path.unlink()
            path.mkdir()
    if mishap == "a file":  # which even root cannot write into
        monkeypatch.setenv("CTRLDESIGN_CACHE", "b.csv")
    if mishap == "no room":
        monkeypatch.setenv("CTRLDESIGN_CACHE_MB", "0")
    assert run() == ("", cold)


def test_code_is_compiled_though_the_cache_cannot_be_written(monkeypatch, quick_compiler):
    monkeypatch.setenv("CTRLDESIGN_CACHE", "b.csv")
    Path("spec.toml").write_text(SPEC)
    assert "External" in ctrldesign.load("spec.toml").design("first")._function.class_name()


@pytest.mark.slow
def test_two_commands_that_share_a_small_cache_write_what_one_does_alone(compiler, monkeypatch):
    _, alone = run(SPEC, "--no-reuse")
    monkeypatch.setenv("CTRLDESIGN_CACHE_MB", "0.15")
    words = [sys.executable, "-m", "ctrldesign", "run", "spec.toml", "--no-report", "--out"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    for _ in range(2):
        both = [subprocess.Popen([*words, name], env=environment) for name in "ab"]
        assert [each.wait(300) for each in both] == [0, 0]
        assert written("a") == written("b") == alone
    assert folder.usage().size <= 200_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [{"method": "nmpc"}, {"method": "nmpc", "guidance": "none"}, {"method": "lqr"}], ids=str
)
def test_new_weights_compile_nothing_and_fly_as_they_do_interpreted(
    quick_compiler, monkeypatch, law
):
    def torques(**weights):
        controllers = {"it": law | {"sample_time": 1, "weights": weights}}
        scenarios = {"s": {"duration": 30, "initial": FROM_START}}
        return ctrldesign.Problem(RIGID, controllers, scenarios).run().runs[0]["torque"]

    first = torques(attitude=9000)
    monkeypatch.delattr(native, "_build")
    edits = [
        {"attitude": 120, "rate": 3000, "torque": 3},
        {"attitude": 100, "rate": 2, "torque": 1},
    ]
    compiled = [torques(**each) for each in edits]
    monkeypatch.setenv("CTRLDESIGN_CC", "none")
    assert all(map(np.array_equal, compiled, (torques(**each) for each in edits)))
    assert not np.array_equal(first, compiled[1])
