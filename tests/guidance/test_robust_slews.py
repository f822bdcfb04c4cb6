"""Slews shaped in closed loop, flown on other frequencies in a simulator that shares no code."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from pypdf import PdfReader

import ctrldesign
from tests.support import exported
from tests.support.outside import PYRAMID, Vehicle, attitude
from tests.support.studies import tables
from tests.support.vehicles import PROBLEMS, RIGID_MINIMUM_TIMES

IDENTITY = [0, 0, 0, 1]
INERTIA, COUPLING, YAW = np.diag([90.0, 110, 130]), np.array([[0.0, 0, 7]]), attitude(yaw=40)
PLANT = {
    "kind": "spacecraft",
    "inertia": [90, 110, 130],
    "modes": [{"frequency": "1.5 rad/s", "damping": 0, "coupling": [0, 0, 7]}],
    "wheels": {"layout": "pyramid", "elevation": "45 deg", "max_torque": 2},
    "uncertainty": {"frequencies": "10 %"},
}
SCENARIO = {"duration": 40, "target": {"attitude": {"yaw": "40 deg"}}, "window": [20, 40]}
QUIET = 0.01, 0.002  # the default quiet_angle and quiet_rate, in degrees


def method(**guidance):
    guidance = {"kind": "minimum_time", "robust": True} | guidance
    return {"method": "time_optimal", "sample_time": 0.2, "guidance": guidance}


@cache
def robust():
    return ctrldesign.Problem(PLANT, {"c": method()}).design("c")


def flown(controller, factor, **more):
    vehicle = Vehicle(INERTIA, PYRAMID, np.array([1.5 * factor]), COUPLING)
    return vehicle.fly(controller, IDENTITY, 40, YAW, **more)


@pytest.mark.parametrize("factor", [0.9, 0.937, 1.1])
def test_the_hub_is_quiet_anywhere_in_the_range(factor):
    flight = flown(robust(), factor)
    assert np.less(flight.left_from(20, YAW), QUIET).all()
    assert abs(flight.commands).max() < 2
    assert robust().fallbacks == 0


def test_a_saved_controller_gives_the_same_commands(tmp_path):
    robust().save(tmp_path / "c.ctrl")
    loaded = ctrldesign.load_controller(tmp_path / "c.ctrl")
    assert (flown(loaded, 1.1).commands == flown(robust(), 1.1).commands).all()


def test_it_cannot_be_spread_over_samples_on_board():
    with pytest.raises(ctrldesign.SpecError, match=r"samples_to_plan.*only on the ground"):
        ctrldesign.Problem(PLANT, {"c": method(samples_to_plan=5)})


@pytest.mark.slow
def test_a_zero_slope_in_open_loop_is_not_enough():
    plant = {key: value for key, value in PLANT.items() if key != "uncertainty"}
    controller = ctrldesign.Problem(plant, {"c": method(on_board=False)}).design("c")
    assert flown(controller, 0.9).left_from(20, YAW)[1] > QUIET[1]


@pytest.mark.slow
def test_it_keeps_out_of_a_cone_and_within_a_rate_limit_at_both_ends_of_the_range():
    centre = [np.cos(0.35), np.sin(0.35), 0.03]
    cone = {"axis": [1, 0, 0], "direction": centre, "min_angle": "8 deg"}
    plant = PLANT | {"cones": [cone], "max_rate": "4 deg/s"}
    controller = ctrldesign.Problem(plant, {"c": method()}).design("c")
    for flight in (flown(controller, factor) for factor in (0.9, 1.1)):
        assert flight.angles([1, 0, 0], centre).min() > 8
        assert np.degrees(abs(flight.measurements[:, 4:7]).max()) < 4
        assert np.less(flight.left_from(30, YAW), QUIET).all()
        assert controller.fallbacks == 0


@pytest.mark.slow
def test_a_tolerance_below_rounding_is_reported_as_missed_and_the_slew_still_arrives():
    controllers = {"c": method(quiet_angle="1e-7 deg", quiet_rate="1e-16 deg/s")}
    results = ctrldesign.Problem(PLANT, controllers, {"s": SCENARIO | {"duration": 150}}).run()
    assert any(each.startswith("c: Not robust in s: no plan") for each in results.warnings)
    assert results.runs[0].metrics["solver_failures"] == 1
    assert np.degrees(results.runs[0].metrics["final_error"]) < 0.01


@pytest.mark.slow
def test_the_exported_c_flies_the_stored_plan(tmp_path):
    spec = {"plant": PLANT, "controllers": {"c": method()}, "scenarios": {"s": SCENARIO}}
    exported.built(tmp_path, spec, f"{exported.STRICT} -O0")
    with exported.replaying(tmp_path, 0.2) as in_c:
        flight = flown(in_c, 1.1)
    assert np.less(flight.left_from(20, YAW), QUIET).all()


@pytest.mark.slow
def test_the_report_shows_the_residual_that_another_simulator_finds(tmp_path):
    controllers = {"c": method(), "plain": method(robust=False, on_board=False)}
    problem = ctrldesign.Problem(PLANT, controllers, {"s": SCENARIO})
    results = problem.run()
    sweep = results.frequency_sweep
    for name in controllers:
        metrics = sweep.runs[name][sweep.errors.index(-0.1)].metrics
        shown = np.degrees([metrics["window_error"], metrics["window_rate_error"]])
        assert shown == pytest.approx(flown(problem.design(name), 0.9).left_from(20, YAW), rel=0.05)
    results.write(tmp_path)
    text = " ".join(page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages)
    for words in ("Residual against frequency error", "Price in time", "only on the ground"):
        assert words in " ".join(text.split())


def of_study(name):
    spec = tables(name)
    return ctrldesign.Problem(spec["plant"], {"c": spec["controllers"]["robust"]}).design("c")


def detuned(modes, factors, **actuators):
    """Intelsat 5's hub, with these rows of frequency, damping and coupling. No mode is damped."""
    coupling = modes[:, 2:]
    inertia = np.diag([3026.0, 440, 3164]) + coupling.T @ coupling
    return Vehicle(inertia, frequencies=modes[:, 0] * factors, coupling=coupling, **actuators)


def intelsat_modes():
    return np.genfromtxt(PROBLEMS / "intelsat5_modes.csv", delimiter=",", skip_header=1)[:, 1:]


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
def test_the_imaging_slew_keeps_its_bands_with_each_frequency_within_5_percent():
    controller, target = of_study("imaging_slew"), attitude(yaw=60)
    random, modes = np.random.default_rng(31), intelsat_modes()[[0, 1, 2, 4]]
    for off in [*random.uniform(-1, 1, (4, 4)), [-1, 1, -1, 1], [1, -1, 1, -1]]:
        vehicle = detuned(modes, 1 + 0.05 * np.array(off), axes=np.eye(3), stores_momentum=False)
        flight = vehicle.fly(controller, IDENTITY, 60, target)
        assert np.less(flight.left_from(30, target), (3e-4, 2e-4)).all()
        assert abs(flight.commands).max() <= 38


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
def test_the_fastest_slew_is_quiet_from_one_and_a_half_times_the_rigid_floor_on_any_two_wheels():
    controller, target = of_study("fastest_slew"), attitude(20, 30, 60)
    random, modes = np.random.default_rng(32), intelsat_modes()
    failures = [each for count in range(3) for each in combinations(range(4), count)]
    for failed, floor in zip(failures, RIGID_MINIMUM_TIMES, strict=True):
        health = 1.0 - np.isin(range(4), failed)
        vehicle = detuned(modes, 1 + 0.05 * random.choice([-1, 1, random.uniform(-1, 1)], 9))
        flight = vehicle.fly(controller, IDENTITY, 1.5 * floor + 15, target, health)
        assert np.less(flight.left_from(1.5 * floor, target), QUIET).all(), failed
        assert controller.fallbacks == 0
