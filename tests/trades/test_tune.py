import math
import tomllib

import pytest
from pydantic import TypeAdapter
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.methods.registry import AnyMethod
from ctrldesign.spec.document import Document
from ctrldesign.spec.ranges import changed, read_ranges
from ctrldesign.trades.tuning.rewrite import write_beside
from ctrldesign.trades.tuning.search import tune
from ctrldesign.trades.tuning.trial import tried

SPEC = """\
# A small slew
[plant]
kind = "spacecraft"
inertia = [10, 10, 10]
torquers = { max_torque = "100 N m" }

[controllers.slow]   # to be tuned
method = "pd"
sample_time = "0.1 s"
bandwidth = "0.01 rad/s"  # a first guess

[scenarios.turn]
duration = "20 s"
initial.attitude = { roll = "5 deg" }

[[requirements]]
metric = "settling_time"
max = "12 s"

[[requirements]]
metric = "peak_torque"
max = "0.5 N m"

[tune.slow]
bandwidth = "[0.01, 3] rad/s"
damping = [0.3, 2]
"""


def written(folder, text=SPEC):
    (folder / "slew.toml").write_text(text)
    return folder / "slew.toml"


def tune_command(spec, *more):
    return CliRunner().invoke(app, ["tune", str(spec), "slow", "--jobs", "1", *more])


@pytest.mark.slow
def test_a_loop_that_never_settles_is_tuned_until_run_passes_it(tmp_path):
    spec = written(tmp_path)
    (tmp_path / "slew_tuned.toml").write_text("mine")
    result = tune_command(spec, "--budget", "40")
    assert result.exit_code == 0
    assert "never" in result.stdout
    assert (spec.read_text(), (tmp_path / "slew_tuned.toml").read_text()) == (SPEC, "mine")
    tuned = tmp_path / "slew_tuned2.toml"
    assert all(each in tuned.read_text() for each in ["# A small", "# to be", "# a first guess"])
    assert ctrldesign.load(tuned).run().passed
    # The first torque is J w0^2 times the angle.
    bandwidth = float(tomllib.loads(tuned.read_text())["controllers"]["slow"]["bandwidth"][:-5])
    assert bandwidth <= math.sqrt(0.5 / 10 / math.radians(5)) * 1.001


def test_of_runs_that_never_settle_the_nearer_one_costs_less(tmp_path):
    study = ctrldesign.load(written(tmp_path))._study
    trials = [
        tried(study, "slow", changed(study.controllers["slow"], {("bandwidth",): each}), False)
        for each in ["0.01 rad/s", "0.05 rad/s", "0.1 rad/s", "0.25 rad/s", "0.6 rad/s"]
    ]
    assert [trial.verdicts[0].worst for trial in trials[:3]] == [None] * 3
    assert [trial.cost for trial in trials] == sorted({t.cost for t in trials}, reverse=True)
    assert [trial.passed for trial in trials] == [False] * 4 + [True]


def test_a_seed_gives_one_answer_within_the_budget(tmp_path):
    study = ctrldesign.load(written(tmp_path))._study
    first, again, other = (tune(study, "slow", seed, budget=7) for seed in (1, 1, 2))
    assert first.values == again.values != other.values
    assert first.candidates <= 7


@pytest.mark.slow
def test_the_answer_is_the_same_in_two_processes(tmp_path):
    study = ctrldesign.load(written(tmp_path))._study
    assert tune(study, "slow", 1, 10, jobs=2).values == tune(study, "slow", 1, 10).values


def test_refused_candidates_only_score_badly(tmp_path):
    spec = written(tmp_path, SPEC + 'sample_time = "[0.1, 4000] s"\n')
    found = tune(ctrldesign.load(spec)._study, "slow", 0, 10)
    assert 0 < found.refused < found.candidates
    assert found.after.error is None


def test_nothing_is_written_if_nothing_is_better(tmp_path):
    result = tune_command(written(tmp_path, SPEC.replace("0.01, 3", "1e-4, 1e-3")), "--budget", "5")
    assert result.exit_code == 1
    assert [each.name for each in tmp_path.iterdir()] == ["slew.toml"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dampng = [1, 2]", 'tune.slow.dampng: unknown key "dampng". Did you mean "damping"'),
        ('sample_time = "[1, 2] kg"', "wrong kind of unit"),
        ('sample_time = ["1 ms", "2 s"]', "differ in their unit"),
        ("sample_time = [2, 1]", "lower end first"),
        ("sample_time = [0, 1]", "must be above 0"),
        ("sample_time = 1", "expected a range"),
        ('"damping[2]" = [1, 2]', "no entry 2"),
        ('"damping[0]" = [1, 2]', "cannot read this path"),
        ("method = [1, 2]", "tune.slow.method"),
        ("[tune.slo]", 'unknown controller "slo"'),
    ],
)
def test_check_names_the_line_of_a_faulty_range(tmp_path, line, message):
    result = CliRunner().invoke(app, ["check", str(written(tmp_path, SPEC + line))])
    assert result.exit_code == 2
    assert f"slew.toml:{SPEC.count(chr(10)) + 1}: " in result.stderr
    assert message in result.stderr


def test_tuning_needs_ranges(tmp_path):
    result = tune_command(written(tmp_path, SPEC.partition("[tune")[0]))
    assert result.exit_code == 2
    assert "Add a [tune.slow] table" in result.stderr


@pytest.mark.parametrize(
    "table",
    [
        '[controllers.c]\nmethod = "nmpc"\nsample_time = 1\n# next\n[other]\n',
        '[controllers.c]\nmethod = "nmpc"\nguidance = "minimum_time" # next\nsample_time = 1',
        'controllers.c.method = "nmpc"\ncontrollers.c.sample_time = 1 # next\n',
        '[controllers]\nc = { method = "nmpc", sample_time = 1, weights = { torque = 2 } } # next',
        '[controllers.c]\nmethod = "nmpc"\nsample_time = 1\n[other]\n'
        "[controllers.c.weights]\nrate = 3 # next\n",
    ],
    ids=["defaults", "shorthand", "dotted", "inline", "split"],
)
def test_the_new_spec_holds_the_settings_that_were_flown_however_it_is_laid_out(tmp_path, table):
    def method(path):
        tables = Document.open(path).tables
        return TypeAdapter(AnyMethod).validate_python(tables["controllers"]["c"])

    spec = written(tmp_path, table)
    marked = {"horizon": [10, 40], "weights": {"rate": [1, 1e4]}, "guidance.corridor": "[1, 3] deg"}
    values = {each.path: each.at(0.5) for each in read_ranges(marked, method(spec))}
    assert list(values.values()) == [25, 100.0, "2 deg"]
    new = write_beside(Document.open(spec), "c", method(spec), values)
    assert method(new) == changed(method(spec), values)
    assert "# next" in new.read_text()
