import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.guidance.test_minimum_time import LEVEL, bound_of
from tests.support.fuzzing import seeds
from tests.support.outside import attitude
from tests.support.vehicles import MINIMUM_TIMES, designed, health, intelsat, run

slow = pytest.mark.slow


def at_rest_from(flight, target, start):
    late = flight.times >= start
    rates = np.degrees(np.linalg.norm(flight.measurements[late, 4:7], axis=1))
    return flight.errors(target)[late].max() < 0.05 and rates.max() < 0.005


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("seed", seeds(0, 11))
def test_nine_undamped_modes_are_at_rest_from_1_15_times_the_rigid_floor(seed):
    plant, outside = intelsat()
    random, failed = np.random.default_rng(seed), list(MINIMUM_TIMES)[seed % 11]
    axis = Rotation.random(rng=random).apply([1, 0, 0])
    target = Rotation.from_rotvec(np.radians(random.uniform(25, 180)) * axis).as_quat()
    rigid = bound_of(
        plant | {"modes": [], "hub_inertia": outside.inertia}, target=target, failed=failed
    )
    controller = designed(plant, "time_optimal", 0.05)
    flight = outside.fly(controller, LEVEL, 1.15 * rigid.minimum_time + 15, target, health(failed))
    assert at_rest_from(flight, target, 1.15 * rigid.minimum_time)
    assert abs(flight.commands).max() <= 20


@slow
def test_one_wheel_stops_at_the_closest_attitude_with_the_panels_quiet():
    plant, outside = intelsat()
    target, axis = attitude(20, 30, 60), np.linalg.solve(outside.inertia, outside.axes[0])
    flight = outside.fly(designed(plant, "time_optimal", 0.05), LEVEL, 40, target, [1, 0, 0, 0])
    turns = Rotation.from_rotvec(
        np.outer(np.linspace(-np.pi, np.pi, 20001), axis / np.linalg.norm(axis))
    )
    closest = np.degrees((Rotation.from_quat(target).inv() * turns).magnitude().min())
    assert flight.errors(target)[-100:] == pytest.approx(closest, abs=0.01)
    assert abs(flight.modes[-100:]).max() < 1e-2 * abs(flight.modes).max()


@slow
def test_a_new_target_and_a_fault_in_mid_slew_still_end_with_the_modes_at_rest():
    plant, outside = intelsat()
    first, second = attitude(20, 30, 60), attitude(-20, 10, 0)
    flight = outside.fly(
        designed(plant, "time_optimal", 0.05),
        LEVEL,
        60,
        target=lambda t: first if t < 6 else second,
        health=lambda t: [1, float(t < 9), 1, 1],
    )
    assert at_rest_from(flight, second, 45)


@slow
def test_a_robust_plan_leaves_far_less_vibration_when_the_frequency_is_wrong():
    mode = {"frequency": "0.885 rad/s", "coupling": [0, 0, 35.372]}
    plant = {"kind": "spacecraft", "hub_inertia": [3026, 440, 3164], "modes": [mode]}
    plant["torquers"] = {"max_torque": [0.1, 0.1, 50]}
    feeble = {"attitude": 1e-6, "rate": 1e-6, "torque": 1}  # so that feedback hides nothing
    left = [
        run(
            plant,
            {
                "method": "time_optimal",
                "sample_time": 0.1,
                "weights": feeble,
                "guidance": {"kind": "minimum_time", "robust": robust},
            },
            duration=50,
            target={"attitude": {"yaw": "60 deg"}},
            true_plant={"frequency_scale": 1.02},
        )
        .runs[0]
        .metrics["residual_vibration"]
        for robust in (False, True)
    ]
    assert left[1] < left[0] / 4
