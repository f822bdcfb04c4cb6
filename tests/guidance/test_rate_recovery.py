"""From beyond a rate limit, a vehicle comes back as fast as it can, and stays within it."""

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support.exported import SANITIZED, built, replaying
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import designed, run

pytestmark = pytest.mark.slow
INERTIA, LIMIT, TORQUE, SAMPLE = np.diag([40.0, 50, 60]), np.radians(1), 0.5, 0.5
SKEWED = np.array([[1, 0.3, 0.2], [0.4, 1, -0.3], [-0.2, 0.5, 1], [0.6, -0.6, 0.5]])
SKEWED /= np.linalg.norm(SKEWED, axis=1, keepdims=True)
PLANT = {
    "kind": "spacecraft",
    "inertia": INERTIA.tolist(),
    "wheels": {"axes": SKEWED.tolist(), "max_torque": TORQUE},
    "max_rate": "1 deg/s",
}
STARTS = [([0, 3, 0], (0, 80, 0)), ([0, -3, 0], (0, 80, 0)), ([4, -2, 0.5], (70, -30, 10))]
STILL = [0, 0, 0, 1]


def least_return_time(rate, axes=SKEWED):
    """A linear programme in each wheel's impulse and the time, without the gyroscopic torque."""
    effect, eye = np.linalg.solve(INERTIA, TORQUE * axes.T), np.eye(len(axes))
    time = np.repeat([0, -1], [6, 2 * len(axes)])
    rows = np.column_stack([np.vstack([effect, -effect, eye, -eye]), time])
    most = np.concatenate([LIMIT - rate, LIMIT + rate, np.zeros(2 * len(axes))])
    return linprog(np.eye(len(axes) + 1)[-1], rows, most, bounds=(None, None)).fun


def last_beyond(times, rates):
    return times[abs(rates).max(axis=1) > 1.001 * LIMIT].max()


@pytest.mark.parametrize(
    ("method", "keys", "spare"),
    [
        ("time_optimal", {}, 1),
        ("time_optimal", {"guidance": {"kind": "minimum_time", "samples_to_plan": 4}}, 2),
        ("nmpc", {}, 1),
        ("nmpc", {"guidance": "none"}, 1),
    ],
)
def test_it_is_back_within_a_sample_or_two_of_the_linear_programme(method, keys, spare):
    controller = designed(PLANT, method, SAMPLE, **keys)
    for rate, angles in STARTS:
        rate, target = np.radians(rate), attitude(*angles)
        flight = Vehicle(INERTIA, SKEWED).fly(controller, STILL, 120, target, rate=rate)
        latest = least_return_time(rate) + (spare - 1) * SAMPLE + 0.1
        assert last_beyond(flight.times, flight.measurements[:, 4:7]) < latest
        assert flight.settling_time(target) < 110
        assert controller.fallbacks == 0


def test_the_c_brakes_as_the_callable_does(tmp_path):
    spec = {"plant": PLANT, "controllers": {"c": {"method": "time_optimal", "sample_time": SAMPLE}}}
    controller, vehicle = built(tmp_path, spec, SANITIZED), Vehicle(INERTIA, SKEWED)
    flown = {"target": attitude(70, -30, 10), "rate": np.radians([4, -2, 0.5])}
    with replaying(tmp_path, SAMPLE) as code:
        ours = vehicle.fly(code, STILL, 10, **flown)
    assert ours.commands == pytest.approx(
        vehicle.fly(controller, STILL, 10, **flown).commands, abs=1e-6
    )


def test_stored_momentum_does_not_take_the_rate_beyond_its_limit_between_the_knots():
    controller = designed(PLANT, "time_optimal", SAMPLE)
    target = attitude(yaw=170)
    flight = Vehicle(INERTIA, SKEWED).fly(controller, STILL, 200, target, momenta=[3, 0, 4, 2])
    assert abs(flight.measurements[:, 4:7]).max() < LIMIT
    assert flight.settling_time(target) < 200


# A plan leaves 8 % of the input to feedback.
@pytest.mark.parametrize(("method", "share"), [("time_optimal", 0.92), ("nmpc", 1)])
def test_a_mass_that_is_too_fast_is_back_at_its_limit_after_full_braking(method, share):
    plant = {
        "kind": "linear",
        "A": [[0, 1], [0, 0]],
        "B": [0, 1],
        "limits": {"x2": [-1, 1], "u1": [-0.5, 0.5]},
    }
    scenario = {"initial": {"state": {"x2": 3}}, "target": {"state": {"x1": 30}}}
    flown = run(plant, {"method": method, "sample_time": 0.25}, duration=50, **scenario).runs[0]
    assert flown.times[abs(flown["x2"]).ravel() > 1.001].max() <= (3 - 1) / (0.5 * share)
    assert flown.metrics["final_error"] < 0.01
