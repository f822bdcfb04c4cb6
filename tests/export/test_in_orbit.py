"""Rods, thrusters and the time since the epoch, in every form that a controller is handed over in."""

import shutil
import subprocess

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import ctrldesign
from tests.export.test_fmu import exported
from tests.support.exported import IDENTITY, SANITIZED, STRICT, built, export, line, make, replay
from tests.support.low_orbit import (
    CUBESAT,
    HUB,
    IMAGER,
    ORBIT,
    RODS,
    THRUSTERS,
    WHEELS,
    wheels_along,
)
from tests.support.outside import attitude

pytestmark = pytest.mark.skipif(
    not (shutil.which("make") and shutil.which("cc")), reason="needs make and a C compiler"
)

X, Y = [1, 0, 0], [0, 1, 0]
NO_WHEELS = HUB | {"magnetorquers": RODS, "orbit": ORBIT}
CASES = {
    "bdot": (IMAGER, "bdot"),
    "bdot with no wheels": (NO_WHEELS, "bdot"),
    "nmpc with rods on one wheel": (CUBESAT, "nmpc"),
    "pd with rods on two wheels": (IMAGER | {"wheels": wheels_along(X, Y)}, "pd"),
    "noc with rods on one wheel": (IMAGER | {"wheels": wheels_along(Y)}, "noc"),
    "pid with thrusters": (HUB | {"wheels": WHEELS, "thrusters": THRUSTERS}, "pid"),
}
LATER = 4321.0  # s after the epoch

COUNTING = """
#include "ctrl_c.h"
#include <math.h>
#include <stdio.h>

static ctrl_c c;
static double y[CTRL_C_NY] = {0, 0, 0, 1}, u[CTRL_C_NU];

static void show(int status) {
    printf("%d %d\\n", status, u[CTRL_C_NU - 3] != 0);
    y[CTRL_C_NY - 3] += 1e-7;
}

int main(void) {
    const double no_attitude[4] = {0};
    y[CTRL_C_NY - 1] = 3e-5;
    ctrl_c_init(&c);
    show(ctrl_c_step(&c, y, NULL, NULL, u));
    show(ctrl_c_step_at(&c, 1, y, NULL, NULL, NULL, u));
    show(ctrl_c_step_at(&c, 500, y, NULL, NULL, NULL, u));
    show(ctrl_c_step_moving(&c, y, NULL, NULL, NULL, u));
    show(ctrl_c_step_at(&c, 502, y, NULL, NULL, NULL, u));
    show(ctrl_c_step_at(&c, NAN, y, NULL, NULL, NULL, u));
    show(ctrl_c_step(&c, y, no_attitude, NULL, u));
    show(ctrl_c_step(&c, y, NULL, NULL, u));
    show(ctrl_c_step_at(&c, 506, y, NULL, NULL, NULL, u));
    return 0;
}
"""


def spec_of(plant, method, **keys):
    law = {"method": method, "sample_time": 1, **keys}
    scenario = {"duration": 20, "initial": {"attitude": {"roll": "3 deg", "yaw": "2 deg"}}}
    return {"plant": plant, "controllers": {"c": law}, "scenarios": {"s": scenario}}


def readings(plant, count=30):
    """Of a vehicle that drifts, in a field that turns. They need not obey its equations."""
    wheels = plant.wheel_count
    for k in range(count):
        field = 3e-5 * np.array([np.cos(k / 100), np.sin(k / 100), 0.5])
        motion = [*attitude(0.2 + k / 1e3, -0.1, 0.3), 2e-5, -1e-3, 0]
        momenta = np.linspace(0.1, 0.6, wheels) * plant.vehicle.actuators.max_momentum
        yield np.r_[motion, momenta, field][: len(plant.measurements)]


def through_the_fmu(folder, times, measurements, sample_time):
    model = fmpy.read_model_description(folder / "out/c.fmu")
    y, u = (
        [each.valueReference for each in model.modelVariables if each.name.startswith(prefix)]
        for prefix in ("y.", "u.")
    )
    fmu = fmpy.instantiate_fmu(fmpy.extract(folder / "out/c.fmu", folder / "unpacked"), model)
    fmu.setupExperiment(startTime=times[0])
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for t, measurement in zip(times, measurements, strict=True):
        fmu.setReal(y, measurement.tolist())
        fmu.doStep(t, sample_time)
        yield fmu.getReal(u)


def assert_every_form_gives_the_callables_commands(folder, spec):
    controller = built(folder, spec)
    plant = ctrldesign.load(folder / "spec.toml").plant
    measurements = list(readings(plant))
    times = LATER + controller.sample_time * np.arange(len(measurements))
    expected = np.array(list(map(controller, times, measurements)))
    assert expected[:, plant.wheel_count :].any()
    if controller.method == "nmpc":  # it foresees the field, so a wrong time would show
        controller.reset()
        assert not np.allclose(controller(0, measurements[0]), expected[0], rtol=1e-3)

    def assert_agrees(commands):
        np.testing.assert_allclose(list(commands), expected, rtol=1e-6, atol=1e-12)

    controller.save(folder / "c.ctrl")
    assert_agrees(map(ctrldesign.load_controller(folder / "c.ctrl"), times, measurements))
    rest = IDENTITY, np.ones(plant.wheel_count)
    lines = "".join(line(t, y, *rest) for t, y in zip(times, measurements, strict=True))
    assert_agrees(np.loadtxt(replay(folder, lines).stdout.splitlines()))
    exported(folder, spec)
    assert validate_fmu(str(folder / "out/c.fmu")) == []
    assert_agrees(through_the_fmu(folder, times, measurements, controller.sample_time))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_c_the_fmu_and_the_saved_file_give_the_callables_commands(tmp_path, case, request):
    plant, method = CASES[case]
    if method == "nmpc":
        request.getfixturevalue("quick_compiler")
    gains = {"kp": 0.03, "ki": 3e-4, "kd": 1.2} if method == "pid" else {}
    spec = spec_of(plant, method, guidance="none", **gains)
    assert_every_form_gives_the_callables_commands(tmp_path, spec)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_the_c_of_nmpc_hands_over_to_the_rods_when_three_of_four_wheels_fail(tmp_path):
    spec = spec_of(IMAGER, "nmpc", guidance="none")
    spec["scenarios"]["s"]["faults"] = [{"wheel": each, "at": 8} for each in (1, 3, 4)]
    assert export(tmp_path, spec).exit_code == 0
    made = make(tmp_path, f"CFLAGS={STRICT}", "check")
    assert (made.returncode, made.stderr) == (0, "")


@pytest.fixture(scope="module")
def detumbler(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bdot")
    built(folder, spec_of(IMAGER, "bdot"))
    return folder


def test_the_header_names_the_epoch(detumbler):
    assert "epoch, 2027-03-20T12:00:00Z" in (detumbler / "out/ctrl_c.h").read_text()


def test_a_step_with_no_time_comes_a_sample_after_the_last_even_if_that_was_refused(detumbler):
    """B-dot gives a dipole only if its last reading is one sample old."""
    (detumbler / "main.c").write_text(COUNTING)
    command = ["cc", *STRICT.split(), "-Iout", "main.c", "out/libctrl_c.a", "-lm", "-o", "main"]
    subprocess.run(command, cwd=detumbler, check=True)
    statuses, has_dipole = np.loadtxt(
        subprocess.check_output(detumbler / "main", text=True).splitlines()
    ).T
    assert statuses.tolist() == [0, 0, 0, 0, 0, 32, 32, 0, 0]
    assert has_dipole.tolist() == [0, 1, 0, 1, 1, 0, 0, 0, 1]


def test_replay_refuses_a_time_that_is_not_finite(detumbler):
    result = replay(detumbler, line(np.nan, IDENTITY, np.zeros(10), IDENTITY, np.ones(4)))
    assert (result.returncode, "line 1: t and the target" in result.stderr) == (2, True)


@pytest.mark.slow
def test_an_fmu_gives_the_field_and_the_dipoles_their_si_units(tmp_path):
    exported(tmp_path, spec_of(IMAGER, "bdot"))
    model = fmpy.read_model_description(tmp_path / "out/c.fmu")
    units = {each.name: each.baseUnit for each in model.unitDefinitions}
    of = {each.name: units.get(each.unit) for each in model.modelVariables}
    tesla, dipole = of["y.magnetic_field_x"], of["u.dipole_x"]
    assert (tesla.kg, tesla.m, tesla.s, tesla.A) == (1, 0, -2, -1)
    assert (dipole.kg, dipole.m, dipole.s, dipole.A) == (0, 2, 0, 1)
    assert "2027-03-20T12:00:00Z" in model.description


@pytest.mark.slow
def test_with_thrusters_for_lost_wheels_it_follows_its_stored_plans(tmp_path):
    guidance = {"kind": "minimum_time", "on_board": False}
    spec = spec_of(IMAGER | {"thrusters": THRUSTERS}, "lqr", guidance=guidance)
    spec["scenarios"]["s"] |= {"failed_wheels": [3, 4]}
    built(tmp_path, spec, SANITIZED)
