import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.outside import PYRAMID, Flight, attitude
from tests.support.vehicles import (
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    RIGID,
    START,
    WHEELS,
    designed,
    health,
    run,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def basilisk():
    pytest.importorskip("Basilisk")
    from benchmarks.basilisk import BasiliskVehicle

    return BasiliskVehicle


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("failed", [(), (1,), (1, 3), (3, 4), (2, 3)])
def test_the_callable_flies_basilisks_spacecraft_near_the_minimum_time(basilisk, failed, late):
    """With `late`, each command reaches the wheels a tenth of a sample after its measurement."""
    vehicle, controller = basilisk(INERTIA, PYRAMID, START, 0.1).start(), designed(RIGID)
    times, measurements, commands = np.arange(2 * MINIMUM_TIMES[failed] // 1), [], [np.zeros(4)]
    for t in times:
        measurements.append(vehicle.measure())
        commands.append(controller(t, measurements[-1], health=health(failed)) * health(failed))
        vehicle.hold(commands[-2 if late else -1], 0.1)
        vehicle.hold(commands[-1], 0.9)
    assert (
        Flight(times, np.array(measurements), None, None, None).settling_time()
        <= 1.25 * MINIMUM_TIMES[failed]
    )


def test_the_same_torques_turn_both_plants_alike(basilisk):
    rate, momenta = np.radians([0.5, -0.3, 0.4]), np.array([12.0, -8, 5, 15])
    initial = FROM_START | {"rate": f"{rate.tolist()} rad/s", "wheel_momentum": momenta}
    law = {"method": "pd", "sample_time": 1}
    ours = run(RIGID, law, duration=300, initial=initial, faults=[{"wheel": 2, "at": 40}]).runs[0]
    vehicle, theirs = basilisk(INERTIA, PYRAMID, START, 0.05, rate, momenta).start(), []
    for torque in ours["torque"]:
        theirs.append(vehicle.measure())
        vehicle.hold(torque, 1.0)
    apart = Rotation.from_quat(ours["q"]).inv() * Rotation.from_quat(np.array(theirs)[:, :4])
    assert apart.magnitude().max() < 1e-6
    assert np.array(theirs)[:, 7:] == pytest.approx(ours["wheel_momentum"], abs=1e-6)
    assert not ours["torque"][40:, 1].any()


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("boresight", [None, [0, 0, 1]])
def test_the_callable_follows_basilisks_ground_location_pointing_through_a_pass(
    basilisk, boresight
):
    """The place is overhead after 200 s. Undamped, Basilisk's reference echoes the body's own roll."""
    from benchmarks.basilisk import GroundPass

    inertia, errors, rates = np.diag([45.0, 40, 30]), [], []
    vehicle = basilisk(inertia, PYRAMID, attitude(pitch=-70), 0.05)
    ground = GroundPass(vehicle, 600e3, latitude=1, longitude=12, damps_roll=not boresight)
    plant = RIGID | {"inertia": inertia, "wheels": WHEELS | {"max_torque": 0.2}}
    controller = designed(plant | {"boresight": boresight}, "nmpc", 0.25)
    vehicle.start()
    for t in np.arange(0, 400, 0.25):
        y, (target, rate) = vehicle.measure(), ground.reference()
        errors.append(ground.error())
        rates.append(np.linalg.norm(y[4:7]))
        vehicle.hold(controller(t, y, target=target, target_rate=rate), 0.25)
    assert np.degrees(errors[0]) > 60
    assert np.degrees(errors[4 * 60 :]).max() < 1e-3
    # The orbital speed over the range at the closest approach.
    assert max(rates[4 * 60 :]) == pytest.approx(7558 / np.hypot(600e3, 116e3), rel=0.01)
    assert controller.fallbacks == 0
