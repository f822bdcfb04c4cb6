"""Sweeps of an integrator, x' = b u with |u| <= 1, whose least time from x to 0 is x / b."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pypdf import PdfReader
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.spec.document import Document
from ctrldesign.trades.sweep import execution
from ctrldesign.trades.sweep.checks import checked_sweep
from tests.formats.surface import keys
from tests.support.studies import tables
from tests.support.vehicles import PROBLEMS

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "formats" / "sweep-1"
PLAIN = (STORED / "spec.toml").read_text().partition("[sweep]")[0]
GAINS = '[sweep]\n"plant.parameters.b" = [0.25, 0.5, 1]\n'
BASELINE = '[controllers."=1+1 #[x]"]\nmethod = "lqr"\nsample_time = 1\n'
ONLY_C = PLAIN + 'controllers = ["c"]\n'
FROM_A_FILE = PLAIN.replace('["b"]', '"b.csv"') + "[sweep]\nscenarios.s.initial.state.x1 = [1, 2]\n"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "compiler" not in request.fixturenames:  # compiled code is shared with the other tests
        monkeypatch.setenv("CTRLDESIGN_CACHE", str(tmp_path / "cache"))


def command(verb, spec, *more):
    Path("spec.toml").write_text(spec, encoding="utf-8")
    words = [verb, "spec.toml", "--out", "out", "--jobs", "1", *more]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def sweep(spec, *more):
    return command("sweep", spec, "--no-report", *more)


def rows():
    with Path("out/sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def times():
    return [float(row["R1"]) for row in rows()]


def pages(name="report.pdf"):
    return [" ".join(page.extract_text().split()) for page in PdfReader(Path("out", name)).pages]


def test_each_row_has_the_closed_forms_time_and_its_verdict():
    done = sweep(PLAIN + GAINS + "scenarios.s.initial.state.x1 = [1, 2]\n")
    header = ["plant.parameters.b", "scenarios.s.initial.state.x1", "controller", "passed", "R1"]
    assert (done.exit_code, list(rows()[0])) == (0, header)
    points = [(float(row[header[0]]), float(row[header[1]])) for row in rows()]
    assert points == [(b, x) for b in (0.25, 0.5, 1) for x in (1, 2)]
    assert times() == pytest.approx([x / b for b, x in points], rel=1e-3)
    assert [row["passed"] for row in rows()] == [str(x / b < 3).lower() for b, x in points]


def test_a_default_that_depends_on_a_swept_value_follows_it_as_in_a_plain_run():
    spec = PLAIN.replace("minimum_time", "control_effort").replace('"3 s"', "9")
    sweep(spec + "[sweep]\nscenarios.s.initial.state.x1 = [0.05]\n")
    Path("typed.toml").write_text(spec.replace("x1 = 1", "x1 = 0.05"))
    assert times() == [ctrldesign.load("typed.toml").run().requirements[0].worst]


@pytest.mark.parametrize(("gains", "code"), [("[0, 1]", 0), ("[0, 0.25]", 1), ("[0]", 3)])
def test_a_point_with_no_design_is_a_row_that_says_so(gains, code):
    done = sweep(PLAIN.replace("a = 0", "a = 0.01") + f"[sweep]\nplant.parameters.b = {gains}\n")
    first = json.loads(Path("out/sweep.json").read_text())["rows"][0]
    assert (done.exit_code, first["verdict"], bool(first["error"])) == (code, "no design", True)
    assert (rows()[0]["passed"], rows()[0]["R1"]) == ("false", "")
    assert "No solution: c at point 1" in done.stderr


def test_a_controller_that_nothing_judges_hides_no_failure_and_its_name_stays_text():
    done = sweep(ONLY_C + BASELINE + "[sweep]\nplant.parameters.b = [0.25]\n")
    assert done.exit_code == 1
    assert list(rows()[1].values()) == ["0.25", "'=1+1 #[x]", "false", ""]


def test_a_spec_without_requirements_passes_as_a_run_of_it_does():
    spec = PLAIN.partition("[[requirements]]")[0] + "[sweep]\nplant.parameters.b = [1]\n"
    done = command("sweep", spec)
    assert (done.exit_code, rows()[0]["passed"]) == (0, "true")
    assert "NOT JUDGED" in pages()[0]


def test_a_stored_sweep_has_lost_no_key_and_no_column():
    sweep((STORED / "spec.toml").read_text())
    then, now = (json.loads((each / "sweep.json").read_text()) for each in (STORED, Path("out")))
    assert keys(then) <= keys(now)
    assert [row["verdict"] for row in now["rows"]] == [row["verdict"] for row in then["rows"]]
    assert ",".join(rows()[0]) == (STORED / "sweep.csv").read_text().splitlines()[0]


def test_the_report_opens_with_what_passes_and_drops_no_point():
    settles = '[[requirements]]\nmetric = "settling_time"\nmax = "9 s"\ncontrollers = ["c"]\n'
    spec = ONLY_C.replace("a = 0", "a = 0.01") + settles + BASELINE
    command("sweep", spec + "[sweep]\nplant.parameters.b = [0, 0.05, 1]\n")
    assert "PASSED: 1 of 3 points passes" in pages()[0]
    assert "=1+1 #[x]" in pages()[0]
    text = " ".join(pages())
    plot = text.partition("R1: minimum_time")[2].partition("R2: settling_time")[0]
    assert all(each in plot for each in ["Settling time", "parameters.b", "never", "no design"])
    assert "Never reaches the target" in text


def test_a_run_and_a_sweep_share_a_folder_and_keep_both_reports(caplog):
    spec = PLAIN + "[sweep]\nplant.parameters.b = [1]\n"

    def reports():
        return {
            path.name: "Which points" in pages(path.name)[0] for path in Path("out").glob("*.pdf")
        }

    assert [command(verb, spec).exit_code for verb in ("run", "sweep")] == [0, 0]
    assert reports() == {"report.pdf": True, "report-run.pdf": False}
    assert "report-run.pdf" in caplog.text
    Path("out/report-sweep.pdf").write_text("mine")
    assert command("run", spec).exit_code == 2
    Path("out/report-sweep.pdf").unlink()
    assert command("run", spec).exit_code == 0
    assert reports() == {"report.pdf": False, "report-sweep.pdf": True}
    assert sweep(spec).exit_code == 0
    assert reports() == {"report.pdf": False}
    assert Path("out/results.json").exists()


def test_a_users_file_is_never_replaced_and_costs_no_work():
    Path("out").mkdir()
    Path("out/sweep.csv").write_text("mine")
    done = sweep(PLAIN + GAINS)
    assert (done.exit_code, "Sweeping" in done.stderr) == (2, False)
    assert Path("out/sweep.csv").read_text() == "mine"


@pytest.fixture
def started(monkeypatch):
    """The points that were begun. The first time that it is reached, point 2 is interrupted."""
    numbers, rows_at = [], execution._rows

    def spied(grid, numbered):
        numbers.append(numbered[0])
        if numbers == [1, 2]:
            raise KeyboardInterrupt
        return rows_at(grid, numbered)

    monkeypatch.setattr(execution, "_rows", spied)
    Path("b.csv").write_text("1")
    assert sweep(FROM_A_FILE).exit_code == 130
    assert not Path("out").exists()
    return numbers


def test_an_interrupted_sweep_resumes_and_then_forgets_its_progress(started):
    sweep(FROM_A_FILE)
    assert started == [1, 2, 2]
    assert times() == pytest.approx([1, 2], rel=1e-3)
    assert list(Path("cache/progress").iterdir()) == []


@pytest.mark.parametrize("changed", ["spec", "data"])
def test_a_changed_spec_or_data_file_reuses_no_point(started, changed):
    Path("b.csv").write_text("2" if changed == "data" else "1")
    sweep(FROM_A_FILE.replace("[-1, 1]", "[-2, 2]") if changed == "spec" else FROM_A_FILE)
    assert times() == pytest.approx([0.5, 1], rel=1e-3)


def from_files_that_are_then_removed():
    Path("model").mkdir()
    for name, gain in [("b", 1), ("half", 0.5), ("twice", 2)]:
        Path(f"model/{name}.csv").write_text(str(gain))
    Path("model/spec.toml").write_text(FROM_A_FILE + 'plant.B = ["half.csv", "twice.csv"]\n')
    checked = checked_sweep(Document.open(Path("model/spec.toml")))
    for path in Path("model").iterdir():
        path.unlink()
    return checked


def test_data_files_lie_beside_the_spec_and_are_flown_as_they_were_checked():
    trade = execution.run_sweep(from_files_that_are_then_removed())
    assert [row.requirements[0].worst for row in trade.rows] == pytest.approx([2, 0.5, 4, 1], 1e-3)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows_without_the_files():
    distributed = pytest.importorskip("distributed")
    checked = from_files_that_are_then_removed()
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        trade = execution.run_sweep(checked, scheduler=cluster.scheduler_address)
    assert trade.rows == execution.run_sweep(checked).rows


@pytest.mark.slow
def test_a_sweep_on_two_processes_that_is_sent_a_signal_resumes_to_the_same_files(monkeypatch):
    spec = PLAIN + f"[sweep]\nplant.parameters.b = {[1 + k / 8 for k in range(24)]}\n"
    sweep(spec)
    whole = {path.name: path.read_bytes() for path in Path("out").iterdir()}

    def kept():
        return len(list(Path("cache").glob("progress/*.entry")))

    words = [
        sys.executable,
        "-m",
        "ctrldesign",
        "sweep",
        "spec.toml",
        "--out",
        "out",
        "--jobs",
        "2",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(words, env=environment, stderr=subprocess.PIPE, text=True) as process:
        while kept() < 3 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in said) == (143, False)
    assert "resumes from the finished points" in said
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == whole
    left, again, rows_at = 24 - kept(), [], execution._rows
    monkeypatch.setattr(execution, "_rows", lambda *task: again.append(1) or rows_at(*task))
    sweep(spec)
    assert 0 < len(again) == left <= 21
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == whole


@pytest.mark.slow
def test_each_row_of_the_pyramid_trade_equals_a_plain_run_of_that_point(compiler):
    words = ["sweep", PROBLEMS / "pyramid_trade.toml", "--out", "out", "--jobs", "2"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-m", "ctrldesign", *words], env=environment, check=True)
    assert "PASSED: 3 of 6 points pass" in pages()[0]
    spec, found = tables("pyramid_trade"), {}
    del spec["sweep"]
    points = [(elevation, torque) for elevation in (25, 35, 45) for torque in (20, 50)]
    for row, (elevation, torque) in zip(rows(), points, strict=True):
        spec["plant"]["wheels"] |= {"elevation": f"{elevation} deg", "max_torque": f"{torque} mN m"}
        plain = ctrldesign.Problem(**spec).run()
        found[elevation, torque] = [float(row["R1"]), float(row["R2"])]
        assert found[elevation, torque] == [each.worst for each in plain.requirements]
        assert row["passed"] == str(plain.passed).lower() == str(torque == 50).lower()

    # What the study's conclusions say.
    assert min(found[elevation, 20][0] for elevation in (25, 35, 45)) >= 45
    assert [*found[25, 50], *found[45, 50]] == pytest.approx([29, 67.5, 32, 62.5], abs=0.5)
    assert min(found, key=lambda point: found[point][0]) == (25, 50)
    assert min(found, key=lambda point: found[point][1]) == (45, 50)
