import numpy as np
import pytest

from tests.support.fuzzing import seeds
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import (
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    RIGID,
    START,
    WHEELS,
    designed,
    health,
    intelsat,
    least_time,
    random_case,
    run,
)

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", seeds(1, 30))
def test_default_nmpc_settles_within_a_fifth_of_the_minimum_time_on_any_vehicle(seed):
    plant, outside, start, target, failed, sample_time = random_case(seed)
    fastest = least_time(plant, start, target, failed, sample_time)
    controller = designed(plant, sample_time=sample_time)
    flight = outside.fly(
        controller, start, 1.5 * fastest, target, health(failed, len(outside.axes))
    )
    assert flight.settling_time(target) <= 1.2 * fastest
    assert flight.settling_time(target, within=1e-3) >= 0.98 * fastest
    assert (abs(flight.commands) <= plant["wheels"]["max_torque"]).all()
    assert (
        abs(flight.measurements[:, 7:]) <= plant["wheels"].get("max_momentum", np.inf) * (1 + 1e-9)
    ).all()
    assert controller.fallbacks == 0


def test_it_settles_a_tumbling_vehicle_that_carries_momentum():
    controller = designed(RIGID | {"wheels": WHEELS | {"max_momentum": 40}})
    rate, momenta = np.radians([1, -0.5, 0.7]), [10, -4, 6, 12]
    flight = Vehicle(INERTIA).fly(
        controller, START, 200, health=[1, 1, 1, 0], rate=rate, momenta=momenta
    )
    assert flight.settling_time() < 150
    assert len(controller._references.plans) == 1


def test_without_guidance_it_holds_momentum_and_rate_limits():
    plant = RIGID | {"wheels": WHEELS | {"max_momentum": 5}, "max_rate": "0.3 deg/s"}
    controller = designed(plant, guidance="none", horizon=15)
    flight = Vehicle(INERTIA).fly(controller, START, 250)
    assert abs(flight.measurements[:, 7:]).max() == pytest.approx(5, rel=1e-6)
    assert np.degrees(abs(flight.measurements[:, 4:7]).max()) == pytest.approx(0.3, rel=1e-3)
    assert flight.errors()[-1] < 0.1
    assert controller.fallbacks == controller.limit_violations == 0


def test_a_steady_outside_torque_leaves_no_steady_error():
    flight = Vehicle(INERTIA, torque=(0.02, -0.03, 0.01)).fly(designed(RIGID), START, 400)
    assert flight.errors()[-1] < 0.005


def test_two_wheels_report_the_drift_that_an_outside_torque_causes():
    pd = {"method": "pd", "sample_time": 1}
    flown = run(RIGID, pd, duration=40, failed_wheels=[2, 4], disturbance="[0, 10, 0] mN m").runs[0]
    assert flown.metrics["final_rate_error"] == pytest.approx(0.01 * 40 / 1200, rel=1e-2)
    assert "0.0191 deg/s" in flown.limitation


@slow
@pytest.mark.parametrize("failed", [(3, 4), (1, 3)])
def test_two_wheels_learn_an_inertia_that_is_ten_per_cent_off(failed):
    outside = Vehicle(INERTIA * [1.1, 0.92, 1.05])
    flight = outside.fly(designed(RIGID), START, 260, health=health(failed))
    assert flight.settling_time() < 1.5 * MINIMUM_TIMES[failed]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "duration"), [("nmpc", 40), ("noc", 80), ("pd", 80)])
def test_the_rigid_methods_fly_a_flexible_vehicle(method, duration):
    plant, outside = intelsat()
    flight = outside.fly(designed(plant, method, 0.2), attitude(yaw=20), duration)
    assert flight.errors()[-20:].max() < 0.1


def test_the_state_dependent_riccati_law_says_when_it_has_no_solution():
    noc = {"method": "noc", "sample_time": 1}
    healthy, two_wheels = (
        run(RIGID, noc, duration=5, initial=FROM_START, failed_wheels=each).runs[0]
        for each in ([], [3, 4])
    )
    assert not healthy.notes
    assert "finite horizon" in two_wheels.notes[0]


def test_the_state_dependent_riccati_law_is_lqr_near_rest():
    import control

    weights = {"attitude": 1000, "rate": 1000, "torque": 0.1}
    b = np.vstack([np.zeros((3, 4)), np.linalg.solve(INERTIA, Vehicle(INERTIA).axes.T)])
    system = control.c2d(control.ss(np.eye(6, k=3), b, np.eye(6), 0), 1.0)
    gain = control.dlqr(system, 1000 * np.eye(6), 0.1 * np.eye(4))[0]
    x = 1e-6 * np.array([1, -2, 3, 0.4, 0.1, -0.2])
    y = np.concatenate([x[:3] / 2, [1], x[3:], np.zeros(4)])
    assert designed(RIGID, "noc", weights=weights)(0, y) == pytest.approx(-gain @ x, rel=1e-4)
