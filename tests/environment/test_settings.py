"""What a spec may say of its orbit and of the parts that need one, and what it may not."""

import datetime as dt
import json

import pytest
import tomlkit
from typer.testing import CliRunner

import ctrldesign
from ctrldesign import Problem, Requirement, Scenario, SpecError
from ctrldesign.cli import app
from ctrldesign.spec.document import Document
from ctrldesign.trades.sweep.checks import checked_sweep
from tests.support.low_orbit import (
    DISTURBED,
    EPOCH,
    HUB,
    IMAGER,
    ORBIT,
    RODS,
    SURFACES,
    THRUSTERS,
    WHEELS,
)

PLAIN = HUB | {"wheels": WHEELS}
UNDATED = PLAIN | {"orbit": {"period": "100 min"}}
PD = {"c": {"method": "pd", "sample_time": 2}}
GIVE_AN_ORBIT = "Give [plant.orbit] altitude, inclination and epoch"


def orbiting(**keys):
    return DISTURBED | {"orbit": ORBIT | keys}


@pytest.mark.parametrize(
    ("plant", "place", "remedy"),
    [
        (PLAIN | {"magnetorquers": RODS}, "plant.magnetorquers", GIVE_AN_ORBIT),
        (UNDATED | {"magnetorquers": RODS}, "plant.magnetorquers", GIVE_AN_ORBIT),
        (PLAIN | {"surfaces": SURFACES}, "plant.surfaces", GIVE_AN_ORBIT),
        (PLAIN | {"residual_dipole": [1, 0, 0]}, "plant.residual_dipole", GIVE_AN_ORBIT),
        (PLAIN | {"sensors": {"magnetometer": {}}}, "plant.sensors.magnetometer", GIVE_AN_ORBIT),
        (orbiting(epoch="2030-01-01"), "plant.orbit.epoch", "Give the same day of a year within"),
        (orbiting(epoch="1899-12-31"), "plant.orbit.epoch", "from 1900 to the end of 2029"),
        (orbiting(altitude="1200 km"), "plant.orbit.altitude", "Set drag_coefficient = 0"),
        (orbiting(altitude="90 km"), "plant.orbit.altitude", "at least 100000 m"),
        (orbiting(local_time="10:30"), "plant.orbit.local_time", "Keep this or ascending_node"),
        (PLAIN | {"orbit": {"period": "1 orbit"}}, "plant.orbit.period", "Give a time"),
        (
            PLAIN | {"orbit": {"altitude": "550 km", "inclination": "98 deg"}},
            "plant.orbit.inclination",
            "Add one, as in epoch =",
        ),
        (
            IMAGER | {"surfaces": [SURFACES[0] | {"specular": 0.7}]},
            "plant.surfaces[1].diffuse",
            "Lower them to a sum of at most 1",
        ),
        (
            IMAGER | {"sensors": {"magnetometer": {"noise": 50}}},
            "plant.sensors.magnetometer.noise",
            "at most 0.0001 T",
        ),
        (
            PLAIN | {"thrusters": [THRUSTERS[0] | {"min_on_time": 3}]},
            "controllers.c.sample_time",
            "Give at least 3 s, or lower its min_on_time",
        ),
        (
            PLAIN | {"thrusters": [THRUSTERS[0] | {"position": [0, 0, 1]}]},
            "plant.thrusters[1].direction",
            "passes through the centre of mass",
        ),
    ],
)
def test_bad_input_is_refused_with_its_place_and_remedy(plant, place, remedy):
    with pytest.raises(SpecError) as refusal:
        Problem(plant, PD)
    assert str(refusal.value).startswith(f"{place}: ")
    assert remedy in str(refusal.value)


@pytest.mark.parametrize(
    "typed",
    [
        "2027-03-20T12:00:00Z",
        "2027-03-20 12:00:00",
        "2027-03-20T07:00:00-05:00",
        '"2027-03-20 12:00 UTC"',
        '"2027-03-20t12:00:00.000z"',
        '"20270320T140000+0200"',
    ],
)
def test_an_epoch_is_the_same_instant_however_it_is_spelled(tmp_path, typed):
    text = tomlkit.dumps({"plant": IMAGER}).replace(f'"{ORBIT["epoch"]}"', typed)
    (tmp_path / "spec.toml").write_text(text)
    assert ctrldesign.load(tmp_path / "spec.toml").plant.vehicle.ephemeris.epoch == EPOCH


@pytest.mark.parametrize("typed", ["03/04/2027", "2027-03-20+02:00", 2461485.0, dt.time(12)])
def test_an_epoch_that_could_be_misread_is_refused(typed):
    with pytest.raises(SpecError, match="as in 2027-03-20T12:00:00Z"):
        Problem(orbiting(epoch=typed))


@pytest.mark.parametrize("typed", ["15 Am^2", "15 Am²", "15000 mAm2", "15 J/T"])
def test_a_dipole_is_read_as_data_sheets_write_it(typed):
    rods = Problem(IMAGER | {"magnetorquers": {"max_dipole": typed}}).plant.vehicle.rods
    assert rods.max_dipole == pytest.approx(15)


SCENARIO = {
    "duration": "2 orbits",
    "window": [10, 11_900],
    "faults": [{"wheel": 1, "at": "1 orbit"}],
}
LIMIT = {"metric": "settling_time", "max": "0.5orbits"}


@pytest.mark.parametrize("form", ["toml", "dict", "objects"])
def test_an_orbit_is_as_long_as_the_plants(tmp_path, form):
    spec = {"plant": UNDATED, "controllers": PD, "scenarios": {"s": SCENARIO}}
    spec["requirements"] = [LIMIT]
    if form == "objects":
        spec |= {"scenarios": {"s": Scenario(**SCENARIO)}, "requirements": [Requirement(**LIMIT)]}
    if form == "toml":
        (tmp_path / "spec.toml").write_text(tomlkit.dumps(spec))
    problem = ctrldesign.load(tmp_path / "spec.toml") if form == "toml" else Problem(**spec)
    scenario, (requirement,) = problem._study.scenarios["s"], problem._study.requirements
    found = scenario.duration, scenario.faults[0].at, requirement.limits(problem.plant).upper
    assert found == pytest.approx((12_000, 6000, 3000))


def test_until_it_has_a_plant_a_scenario_keeps_its_orbits_as_typed():
    scenario = Scenario(duration="2 orbits")
    assert scenario.duration == "2 orbits"
    shorter = scenario.model_copy(update={"duration": "1 orbit"})
    assert Problem(UNDATED, PD, {"s": shorter})._study.scenarios["s"].duration == pytest.approx(
        6000
    )
    with pytest.raises(SpecError, match=r'scenarios\.s\.windw: .*"window"'):
        Problem(UNDATED, PD, {"s": Scenario(duration="2 orbits", windw=[0, 1])})


@pytest.mark.parametrize("make", [dict, Scenario])
def test_without_an_orbit_a_time_in_orbits_is_refused(make):
    with pytest.raises(SpecError, match=r"scenarios\.s\.duration: .* or add \[plant\.orbit\]"):
        Problem(PLAIN, PD, {"s": make(duration="3 orbits")})


def commanded(folder, command, spec, *words):
    (folder / "spec.toml").write_text(tomlkit.dumps(spec))
    return CliRunner().invoke(app, [command, str(folder / "spec.toml"), *words])


SWEPT = {
    "plant": UNDATED,
    "controllers": PD,
    "scenarios": {"s": {"duration": "0.01 orbits", "initial": {"rate": "[0.01, 0, 0] deg/s"}}},
    "requirements": [{"metric": "final_error", "max": "1 deg"}],
}
PERIODS = {"plant.orbit.period": [6000, 8000]}
DURATIONS = {"scenarios.s.duration": "[0.01, 0.02] orbits"}


def test_at_each_point_of_a_sweep_an_orbit_is_that_points_own(tmp_path):
    (tmp_path / "spec.toml").write_text(tomlkit.dumps(SWEPT | {"sweep": PERIODS}))
    sweep = checked_sweep(Document.open(tmp_path / "spec.toml"))
    durations = [sweep.grid.study(point).scenarios["s"].duration for point in sweep.points]
    assert durations == pytest.approx([60, 80])


@pytest.mark.slow
def test_a_sweep_over_orbits_is_written_in_seconds(tmp_path):
    out = tmp_path / "out"
    commanded(tmp_path, "sweep", SWEPT | {"sweep": DURATIONS}, "--no-report", "--out", str(out))
    (key,) = json.loads((out / "sweep.json").read_text())["keys"]
    assert (key["unit"], key["values"]) == ("s", pytest.approx([60, 120]))


def test_a_sweep_over_orbits_of_a_length_that_is_swept_too_is_refused(tmp_path):
    result = commanded(tmp_path, "sweep", SWEPT | {"sweep": PERIODS | DURATIONS})
    assert (result.exit_code, "Give them in s" in result.output) == (2, True)


def test_a_range_to_tune_is_given_in_seconds(tmp_path):
    spec = {"plant": UNDATED, "controllers": PD, "scenarios": {"s": {"duration": "0.1 orbits"}}}
    assert (
        commanded(tmp_path, "check", spec | {"tune": {"c": {"sample_time": [1, 3]}}}).exit_code == 0
    )
    result = commanded(tmp_path, "check", spec | {"tune": {"c": {"sample_time": "[1, 3] orbits"}}})
    assert (result.exit_code, "cannot be counted in orbits" in result.output) == (2, True)
