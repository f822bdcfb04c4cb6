import casadi as ca
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import ctrldesign
from ctrldesign.estimation import navigation
from tests.support.vehicles import FROM_START, REALISTIC, RIGID, SENSORS, designed, run

DT, SAMPLES, RUNS = 0.5, 200, 100


def test_the_filters_normalised_errors_lie_within_chi_square_bounds():
    plant = ctrldesign.Problem(RIGID | {"sensors": SENSORS}).plant
    part, gyro, tracker = (
        navigation.build(plant, DT),
        plant.settings.sensors.gyro,
        plant.settings.sensors.star_tracker,
    )
    memory, y = ca.SX.sym("memory", len(part.memory) + 1), ca.SX.sym("y", 11)
    after = part.step(memory[1:], y, y, 1 - memory[0]).memory
    fly = ca.Function("filter", [memory, y], [ca.vertcat(1, after)]).mapaccum(SAMPLES)

    times = np.arange(SAMPLES) * DT
    axis, angles, speeds = np.array([0.6, 0, 0.8]), 1e-4 * times**2, 2e-4 * times
    truth = Rotation.from_rotvec(np.outer(angles, axis))
    random, squares = np.random.default_rng(1), []
    for _ in range(RUNS):
        steps = gyro.bias_drift * DT**0.5 * random.normal(size=(SAMPLES, 3))
        bias = gyro.initial_bias * random.normal(size=3) + np.cumsum(steps, axis=0)
        rates = (
            np.outer(speeds, axis) + bias + gyro.noise / DT**0.5 * random.normal(size=(SAMPLES, 3))
        )
        read = (
            truth * Rotation.from_rotvec(tracker.noise * random.normal(size=(SAMPLES, 3)))
        ).as_quat()
        ys = np.hstack([read[np.arange(SAMPLES) // 4 * 4], rates, np.zeros((SAMPLES, 4))])
        kept = fly(np.append(0, part.memory), ys.T).full().T[:, 1:]
        errors = np.hstack(
            [(Rotation.from_quat(kept[:, :4]).inv() * truth).as_rotvec(), bias - kept[:, 4:7]]
        )
        covariances = kept[:, 10:91].reshape(-1, 9, 9)[:, :6, :6]
        squares.append(np.einsum("ki,kij,kj->k", errors, np.linalg.inv(covariances), errors))
    low, high = chi2.ppf([0.005, 0.995], 6 * RUNS) / RUNS
    mean = np.mean(squares, axis=0)
    assert np.mean((low < mean) & (mean < high)) > 0.95
    assert np.sqrt(covariances[-1, 0, 0]) < tracker.noise / 2


def test_sensors_read_with_the_spread_that_the_spec_gives():
    from ctrldesign.simulation.case import Case
    from ctrldesign.simulation.flight import Simulator

    sensors = SENSORS | {"gyro": {"noise": "0.06 deg/h^0.5"}, "delay": "1 s"}
    controller = designed(RIGID | {"sensors": sensors}, "pd", 0.25)
    case = Case("noise", ctrldesign.Scenario(duration=1000, initial=FROM_START), ())
    flight = Simulator(controller).fly(case, case.drawn(controller._control_step.plant))
    read, true = flight.measurements[4:], flight.states[:-4]
    assert np.std(read[:, 4:7] - true[:, 4:7]) == pytest.approx(
        np.radians(0.001) / 0.25**0.5, rel=0.03
    )
    assert np.std(read[:, 7:] - true[:, 7:]) == pytest.approx(0.01, rel=0.03)
    new = np.flatnonzero(np.diff(read[:, 0])) + 1
    assert set(np.diff(new)) == {8}
    turns = Rotation.from_quat(true[new, :4]).inv() * Rotation.from_quat(read[new, :4])
    assert np.std(turns.as_rotvec()) == pytest.approx(np.radians(15 / 3600), rel=0.06)


@pytest.mark.slow
def test_nmpc_slews_on_noisy_late_sensors_and_wheels_with_friction():
    flown = run(
        REALISTIC,
        {"method": "nmpc", "sample_time": 1},
        duration=200,
        initial=FROM_START,
        failed_wheels=[1],
    ).runs[0]
    assert flown.metrics["settling_time"] < 1.3 * flown.metrics["minimum_time"]
    assert (
        flown.metrics["plans"] <= 4
    )  # a few as the inertia is learned, and none for the noise itself


def test_the_filter_is_saved_with_the_controller(tmp_path):
    original = designed(REALISTIC, "pd")
    original.save(tmp_path / "pd.ctrl")
    ys = np.eye(11)[3] + 1e-4 * np.random.default_rng(0).normal(size=(9, 11))
    controllers = [
        original,
        ctrldesign.load_controller(tmp_path / "pd.ctrl"),
        designed(RIGID, "pd"),
    ]
    filtered, loaded, raw = (
        np.array([each(t, y) for t, y in enumerate(ys)]) for each in controllers
    )
    assert np.array_equal(filtered, loaded)
    assert not np.allclose(filtered, raw, rtol=0.01)
