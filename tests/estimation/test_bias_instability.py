"""A gyro's bias instability, from the data sheet's number to the filter, the loop and the report."""

import shutil

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.estimation import navigation
from tests.support.exported import built, replaying
from tests.support.vehicles import RIGID, designed, run

DEG_H = np.radians(1 / 3600)
DT, TIME, FLOOR = 0.5, 10.0, 20 * DEG_H
DEVIATION = FLOOR / 0.6174  # the plateau of a Gauss-Markov process, 0.437 q sqrt(T) in IEEE 952
GYRO = {"bias_instability": "20 deg/h", "correlation_time": "10 s"}
TRACKER = {"noise": "15 arcsec"}
PD = {"method": "pd", "sample_time": DT}


def vehicle(gyro=GYRO):
    return RIGID | {"sensors": {"gyro": gyro, "star_tracker": TRACKER}}


def readings_at_rest(count, random, gyro=GYRO):
    sensors = ctrldesign.Problem(vehicle(gyro)).plant.sensing.errors(DT)
    (errors,) = [each for each in sensors if each.size == 3]
    first = errors.start(random.standard_normal)
    memory, noise = ca.SX.sym("memory", len(first)), ca.SX.sym("noise", errors.noise_size)
    read = ca.Function("read", [memory, noise], errors.read(memory, ca.SX(3, 1), noise))
    draws = random.standard_normal((errors.noise_size, count))
    return read.mapaccum(count)(first, draws)[1].full().T, errors


@pytest.fixture(scope="module")
def rates():
    return readings_at_rest(100_000, np.random.default_rng(0))[0]


def allan_deviation(rates, samples):
    angles = np.cumsum(rates, axis=0)
    means = (angles[samples:] - angles[:-samples]) / samples
    return np.sqrt(np.mean((means[samples:] - means[:-samples]) ** 2) / 2)


def test_the_allan_deviation_is_flat_at_the_data_sheets_number(rates):
    found = {count: allan_deviation(rates, count) for count in (8, 19, 38, 76, 200)}
    assert found[38] == max(found.values()) == pytest.approx(FLOOR, rel=0.02)
    for count, deviation in found.items():
        x = count * DT / TIME
        variance = DEVIATION**2 * (2 * x - 3 + 4 * np.exp(-x) - np.exp(-2 * x)) / x**2
        assert deviation == pytest.approx(np.sqrt(variance), rel=0.03)


def test_the_bias_forgets_itself_over_its_correlation_time(rates):
    for lag in (0, 10, 20, 40):
        product = np.mean(rates[lag:] * rates[: len(rates) - lag]) / DEVIATION**2
        assert product == pytest.approx(np.exp(-lag * DT / TIME), abs=0.03)
    assert abs(np.corrcoef(rates.T) - np.eye(3)).max() < 0.05


def test_the_bias_has_its_whole_spread_from_the_start_and_adds_to_the_first_bias():
    random = np.random.default_rng(1)
    _, errors = readings_at_rest(1, random, GYRO | {"initial_bias": "30 deg/h"})
    starts = (ca.DM(errors.start(random.standard_normal)) for _ in range(1000))
    first = [errors.read(each, ca.DM(3, 1), ca.DM(errors.noise_size, 1))[1] for each in starts]
    assert np.std(first) == pytest.approx(np.hypot(DEVIATION, 30 * DEG_H), rel=0.04)


@pytest.mark.slow
def test_the_filter_is_as_good_as_the_riccati_equation_allows(rates):
    """For each axis the angle integrates the bias by the trapezoidal rule, and the tracker reads it."""
    kept, tracker = np.exp(-DT / TIME), np.radians(15 / 3600)
    transition, fresh = np.array([[1, -DT * (1 + kept) / 2], [0, kept]]), np.array([-DT / 2, 1])
    process = np.outer(fresh, fresh) * (DEVIATION / tracker) ** 2 * (1 - kept**2)
    prior = solve_discrete_are(transition.T, np.eye(2, 1), process, 1)
    best = tracker * np.sqrt(np.diag(prior - np.outer(prior[0], prior[0]) / (prior[0, 0] + 1)))

    part, count = navigation.build(ctrldesign.Problem(vehicle()).plant, DT), 10_000
    memory, y, first = ca.SX.sym("m", len(part.memory)), ca.SX.sym("y", 11), ca.SX.sym("first")
    step = ca.Function("filter", [memory, y, first], [part.step(memory, y, y, first).memory])
    read = Rotation.from_rotvec(tracker * np.random.default_rng(2).normal(size=(count, 3)))
    ys = np.hstack([read.as_quat(), rates[:count], np.zeros((count, 4))])
    kept = step.mapaccum(count)(part.memory, ys.T, np.eye(1, count)).full().T
    errors = [2 * kept[:, :3], kept[:, 4:7] - rates[:count]]
    assert np.std(errors, axis=(1, 2)) == pytest.approx(best, rel=0.03)
    believed = np.sqrt(kept[-1, 10:154].reshape(12, 12).diagonal()[[0, 3]])
    assert believed == pytest.approx(best, rel=1e-3)


def test_a_saved_controller_keeps_its_tuning_for_the_instability(tmp_path):
    original = designed(vehicle(), "pd", DT)
    original.save(tmp_path / "pd.ctrl")
    ys = np.eye(11)[3] + 1e-4 * np.random.default_rng(0).normal(size=(9, 11))
    tuned, loaded, untuned = (
        [each(k * DT, y) for k, y in enumerate(ys)]
        for each in (
            original,
            ctrldesign.load_controller(tmp_path / "pd.ctrl"),
            designed(vehicle({}), "pd", DT),
        )
    )
    assert np.array_equal(tuned, loaded)
    assert not np.allclose(tuned, untuned, rtol=1e-3)


def test_a_slow_bias_is_no_pole_of_the_loop():
    """It is an input. With the same density of steps, it is the rate random walk of its limit."""
    time = 1e5
    walk = DEVIATION * np.sqrt(2 / time)
    noise = {"noise": "0.01 deg/h^0.5"}
    slow, drifting = (
        run(vehicle(gyro), PD, duration=10).loops["it"][0].loop.figures
        for gyro in (
            noise | GYRO | {"correlation_time": time},
            noise | {"bias_drift": walk, "initial_bias": f"{DEVIATION} rad/s"},
        )
    )
    for name in ("decay_rate", "gain_margin", "phase_margin"):
        assert slow[name] == pytest.approx(drifting[name], rel=0.01)


def test_a_gyro_without_instability_flies_as_if_the_key_were_not_there():
    gyro = {"noise": "0.01 deg/h^0.5", "initial_bias": "1 deg/h"}
    plain, zero = (
        readings_at_rest(50, np.random.default_rng(3), each)[0]
        for each in (gyro, gyro | GYRO | {"bias_instability": 0})
    )
    assert np.array_equal(plain, zero)


@pytest.mark.parametrize(
    ("gyro", "said"),
    [
        ({"bias_instability": "1 deg/h"}, "gyro.correlation_time: bias_instability needs this"),
        ({"correlation_time": 100}, "gyro.correlation_time: this is the time constant of"),
        (GYRO | {"bias_instability": 0.5}, "gyro.bias_instability: .*unit"),
        (GYRO | {"correlation_time": 0.4}, "it.sample_time: .* 0.4 s is less than a sample"),
    ],
)
def test_an_instability_that_cannot_be_modelled_is_refused(gyro, said):
    with pytest.raises(ctrldesign.SpecError, match=said):
        ctrldesign.Problem(vehicle(gyro), {"it": PD})


def test_the_report_gives_the_floor_and_the_process_that_stands_for_it():
    tables = ctrldesign.Problem(vehicle()).plant.describe().tables
    (rows,) = [dict(each.rows) for each in tables if each.title == "Sensors"]
    assert rows["Gyro's bias instability (Allan floor), deg/h"] == pytest.approx(20)
    assert rows["Gyro's Gauss-Markov bias, deg/h"] == pytest.approx(DEVIATION / DEG_H, rel=1e-3)
    assert rows["Gyro's correlation time, s"] == TIME


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("make") and shutil.which("cc")), reason="needs a C compiler")
def test_the_c_filters_a_biased_gyro_as_python_does(tmp_path, rates):
    tables = {"controllers": {"c": PD}, "scenarios": {"hold": {"duration": 10}}}
    controller = built(tmp_path, {"plant": vehicle() | {"inertia": [4, 6, 5]}, **tables})
    ys = np.hstack(
        [
            np.eye(4)[3] + 1e-5 * np.sin(rates[:60, [0, 1, 2, 0]] / FLOOR),
            rates[:60],
            np.zeros((60, 4)),
        ]
    )
    with replaying(tmp_path, DT) as c:
        in_c = [c(k * DT, y) for k, y in enumerate(ys)]
    assert np.allclose(in_c, [controller(k * DT, y) for k, y in enumerate(ys)], rtol=1e-9, atol=0)
