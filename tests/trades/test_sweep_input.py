"""What a [sweep] table means, and how a faulty one is refused."""

import math
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.spec import limits
from ctrldesign.spec.document import Document
from ctrldesign.trades.sweep.checks import checked_sweep
from ctrldesign.trades.sweep.grid import Grid
from ctrldesign.verification.requirements.study import Study

SPEC = """\
[plant]
kind = "spacecraft"
inertia = "[4, 6, 5] kg m^2"
wheels = { layout = "pyramid", elevation = "35 deg", max_torque = "0.2 N m" }

[controllers.c]
method = "pd"
sample_time = "0.5 s"
guidance = "smooth"

[controllers."c 0.5"]
method = "nmpc"
sample_time = "0.5 s"

[scenarios.hold]
duration = "10 s"

[[requirements]]
metric = "final_error"
max = "1 deg"

[sweep]
"""
LINEAR = """\
plant = { kind = "linear", parameters = { mass = 1 }, A = [[0]], B = ["1 / mass"] }
controllers.c = { method = "lqr", sample_time = 1 }
scenarios.s.duration = 5
[sweep]
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(verb, spec):
    Path("spec.toml").write_text(spec, encoding="utf-8")
    return CliRunner().invoke(app, [verb, "spec.toml"], catch_exceptions=False)


def refusal(lines, spec=SPEC):
    """What `check` and `sweep` both say, once each has ended with 2 and written nothing."""
    checked, swept = command("check", spec + lines), command("sweep", spec + lines)
    assert (checked.exit_code, swept.exit_code, checked.stderr) == (2, 2, swept.stderr)
    assert not Path("reports").exists()
    return swept.stderr.splitlines()


# The sweep's line, the same value typed into the spec, and the value in SI with its unit.
TYPED = {
    "quantity": (
        '"plant.wheels.elevation" = "[45] deg"',
        ('"35 deg"', '"45 deg"'),
        (math.pi / 4, "rad"),
    ),
    "nested tables": (
        "[sweep.plant.wheels]\nmax_torque = [0.3]",
        ('"0.2 N m"', "0.3"),
        (0.3, "N m"),
    ),
    "default": (
        'controllers.c.bandwidth = "[0.1] Hz"',
        ('"pd"', '"pd"\nbandwidth = "0.1 Hz"'),
        (0.2 * math.pi, "rad/s"),
    ),
    "count, and a name with a dot": (
        '"controllers.c 0.5.horizon" = "[12]"',
        ('"nmpc"', '"nmpc"\nhorizon = 12'),
        (12, ""),
    ),
    "vector": (
        'plant.inertia = "[[5000, 6000, 7000]] g m^2"',
        ("[4, 6, 5] kg", "[5000, 6000, 7000] g"),
        ([5, 6, 7], "kg m^2"),
    ),
    "entry": ('"plant.inertia[2]" = [7]', ("4, 6, 5", "4, 7, 5"), (7, "kg m^2")),
    "word": ('controllers.c.guidance = ["none"]', ('"smooth"', '"none"'), ("none", "")),
    "flag": (
        "controllers.c.fault_detection = [true]",
        ('"pd"', '"pd"\nfault_detection = true'),
        (True, ""),
    ),
    "within a short form": (
        'controllers.c.guidance.duration = "[0.1] min"',
        ('"smooth"', '{ kind = "smooth", duration = "0.1 min" }'),
        (6, "s"),
    ),
    "within a table that is not there": (
        'scenarios.hold.target.attitude.yaw = "[90] deg"',
        ('"10 s"', '"10 s"\ntarget.attitude.yaw = "90 deg"'),
        (math.pi / 2, "rad"),
    ),
    "whole table": (
        'plant.orbit = [{ altitude = "500 km" }]',
        ("wheels =", 'orbit.altitude = "500 km"\nwheels ='),
        ({"altitude": 5e5}, ""),
    ),
    "limit": ('"requirements[1].max" = "[180] deg"', ('"1 deg"', '"180 deg"'), (math.pi, "rad")),
    "band": (
        'scenarios.hold.settle_within = "[1] deg"',
        ('"10 s"', '"10 s"\nsettle_within = "1 deg"'),
        (math.pi / 180, "rad"),
    ),
}


@pytest.mark.parametrize("kind", TYPED)
def test_a_point_is_the_spec_with_its_value_typed_in(kind):
    line, change, (si, unit) = TYPED[kind]
    Path("spec.toml").write_text(SPEC + line)
    sweep = checked_sweep(Document.open(Path("spec.toml")))
    typed = Study.read(tomllib.loads(SPEC.replace(*change).removesuffix("[sweep]\n")))
    assert sweep.grid.study((0,)).as_table() == typed.as_table() != sweep.grid.plain.as_table()
    ((value,),) = sweep.values.values()
    assert (value.si, value.unit) == (pytest.approx(si), unit)


FAULTS = {
    '"plant.wheels.elevaton" = "[25, 35] deg"': 'unknown key "elevaton". Did you mean "elevation"?',
    'plant.wheel.elevation = "[25, 35] deg"': 'unknown key "wheel". Did you mean "wheels"?',
    "plnt.inertia = [1]": 'unknown table "plnt". Did you mean "plant"?',
    "scenarios.hodl.duration = [5]": 'unknown scenario "hodl". Did you mean "hold"?',
    '"requirements[2].max" = ["1 deg"]': "there is no entry 2",
    'requirements.max = ["1 deg"]': "requirements go by their number",
    '"plant..inertia" = [1]': "cannot read this path",
    "plant.inertia.x = [1]": 'there is no table here to hold "x"',
    'plant.wheels.elevation = "[25, 95] deg"': 'with "95 deg": the value must be below',
    "plant.wheels.elevation = [25]": "with 25: a bare 25 is ambiguous",
    'plant.wheels.elevation = "25 deg"': 'expected a list of values, not "25 deg"',
    "plant.wheels.elevation = []": "the list is empty",
    'plant.wheels.elevation = "[] deg"': "the list is empty",
    'plant.wheels.max_torque = [0.02, "20 mN m"]': '"20 mN m" repeats the value 0.02',
    '"plant.inertia[2]" = [6, 16]': "with 16: plant.inertia: no rigid body",
    "controllers.c.sample_time = [0.5, 1e-6]": "with 1e-06: scenarios.hold.duration: ",
    "sweep.x = [1]": "this changes no result",
    "controllers = [{}]": "this is a whole section",
}


@pytest.mark.parametrize("line", FAULTS)
def test_a_fault_is_named_once_with_its_line_key_value_and_cause(line):
    (message,) = refusal(f"scenarios.hold.noise_scale = [0, 1]\n{line}\n")
    key = line.partition(" =")[0].strip('"')
    assert message.startswith(f"spec.toml:24: sweep.{key}: {FAULTS[line]}")


def test_a_notchs_depth_in_decibels_is_written_as_its_factor():
    notch = '{ kind = "notch", frequency = "2 rad/s", damping = 0.7, depth = "20 dB" }'
    spec = LINEAR.replace('"lqr"', f'"pid", kp = 0.1, filters = [{notch}]')
    assert (
        command("sweep", spec + '"controllers.c.filters[1].depth" = "[20, 40] dB"').exit_code == 0
    )
    rows = Path("reports/spec/sweep.csv").read_text().splitlines()[1:]
    assert [float(row.split(",")[0]) for row in rows] == pytest.approx([10, 100])


def test_a_misspelt_parameter_does_not_become_a_new_one():
    (message,) = refusal("plant.parameters.mas = [1, 2]", LINEAR)
    assert 'Did you mean "mass"?' in message


def test_values_that_are_faulty_only_together_are_named_together():
    (message,) = refusal('"plant.inertia[1]" = [4, 2]\n"plant.inertia[2]" = [6, 8]\n')
    assert "with (plant.inertia[1] = 2, plant.inertia[2] = 8): plant.inertia: " in message


@pytest.mark.parametrize(
    ("second", "cause"),
    [('"plant.inertia[1]"', "overlaps plant.inertia"), ('"plant.inertia"', "swept already")],
)
def test_keys_that_overlap_are_refused(second, cause):
    (message,) = refusal(f"plant.inertia = [[4, 5, 6]]\n{second} = [5]\n")
    assert cause in message


def test_the_specs_own_faults_and_the_sweeps_are_named_at_once():
    messages = refusal("plant.inertia = []\n", SPEC.replace("final_error", "final_eror"))
    assert [each.split(":")[1] for each in messages] == ["19", "23"]


def test_there_must_be_something_to_sweep():
    assert "nothing to sweep" in refusal("")[0]
    without = command("sweep", SPEC.removesuffix("[sweep]\n"))
    assert (without.exit_code, "nothing to sweep" in without.stderr) == (2, True)


def over(count):
    return f"plant.parameters.mass = {list(range(1, count + 1))}\n"


CAMPAIGN = LINEAR.replace("= 5", "= 5\nscenarios.s.dispersion = { runs = 9999, gain = 0.1 }")


@pytest.mark.parametrize(
    ("spec", "lines", "cause"),
    [
        (LINEAR, over(3000) + f"plant.A = {list(range(3000))}", "make 9000000 points, over"),
        # Beside its draws, a campaign flies its nominal run, and its three worst again.
        (CAMPAIGN, over(101), "101 points make 1010303 runs in all, over"),
        (CAMPAIGN.replace("= 5", "= 1e5"), over(11), "make 11003300000 samples in all, over"),
    ],
    ids=["points", "runs", "samples"],
)
def test_a_sweep_past_a_limit_is_refused_before_any_point_is_read(spec, lines, cause, monkeypatch):
    monkeypatch.delattr(Grid, "study")
    assert cause in refusal(lines, spec)[0]


def test_a_swept_size_counts_as_it_is_at_each_point(monkeypatch):
    monkeypatch.setattr(limits, "SWEEP_RUNS", 16)
    assert command("check", CAMPAIGN + "scenarios.s.dispersion.runs = [3, 5]").exit_code == 0
    assert "make 17 runs" in refusal("scenarios.s.dispersion.runs = [4, 5]", CAMPAIGN)[0]


def test_check_counts_the_points():
    assert "Points: 6" in command("check", LINEAR + over(3) + "plant.A = [0, 1]").stdout


def test_the_other_commands_ignore_even_a_faulty_sweep():
    Path("spec.toml").write_text(LINEAR + "plant.nothing = 3")
    assert ctrldesign.load("spec.toml").run().passed
