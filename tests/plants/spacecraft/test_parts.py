"""Every kind of part keeps the total momentum, or changes it by the integral of its outside torque."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.environment import surroundings
from ctrldesign.plants.spacecraft.part_kinds import fitted_parts, part_kinds
from tests.support.outside import PYRAMID
from tests.support.vehicles import INERTIA, RIGID, START, WHEELS
from tests.support.vehicles_with_appendages import BEAM, PATCH

PERIOD = 600.0  # s: the shortest orbit, so that gravity's torque is large
ORBIT_RATE = 2 * np.pi / PERIOD
TORQUERS = {"kind": "spacecraft", "inertia": INERTIA, "torquers": {"max_torque": 1}}
FLEXIBLE = {"kind": "spacecraft", "hub_inertia": INERTIA, "wheels": WHEELS}
SENSORS = {
    "gyro": {"noise": "0.1 deg/√h"},
    "star_tracker": {"noise": "10 arcsec"},
    "tachometer": {"noise": 0.01},
}


def no_torque(attitude, command):
    return np.zeros(3)


def gravity(attitude, command):
    nadir = attitude.apply([0, 0, 1], inverse=True)
    return 3 * ORBIT_RATE**2 * np.cross(nadir, INERTIA @ nadir)


def in_low_orbit(torque, **keys):
    """Each part is outsized, so that its torque is far above the tolerance."""
    orbit = {"altitude": "150 km", "inclination": "50 deg", "epoch": "2027-03-20T12:00:00Z"}
    table = RIGID | {"orbit": orbit} | keys
    ephemeris = ctrldesign.Spacecraft(**table).orbit.ephemeris()
    around = surroundings.LAYOUT.columns(surroundings.at(ephemeris, np.zeros(1))[0])

    def with_gravity(attitude, command):
        vectors = (attitude.apply(each, inverse=True) for each in around[:3])
        in_body = surroundings.Surroundings(*vectors, *around[3:])
        share = (ephemeris.rate / ORBIT_RATE) ** 2
        return share * gravity(attitude, command) + torque(in_body, command)

    return table, with_gravity


def of_a_plate(around, command):
    """It is black, and both its sides are exposed."""
    area, velocity, sun = PLATE["area"], around.air_velocity, around.sun
    drag = -around.density * 2.2 * area * abs(velocity[2]) * velocity / 2
    return np.cross(PLATE["centre"], drag - around.solar_pressure * area * abs(sun[2]) * sun)


PLATE = {"area": 50, "normal": [0, 0, 1], "centre": [1, 2, 0], "both_sides": True}
RODS = in_low_orbit(
    lambda around, command: np.cross(command[4:], around.field), magnetorquers={"max_dipole": 2000}
)
DIPOLE = [500, -300, 800]
THRUSTER = {"position": [1, 0, 0], "direction": [0, 2, 0], "force": 0.1}

# For each kind of part, a vehicle that has it, and the outside torque on that in body axes.
CASES = {
    "ReactionWheels": (RIGID, no_torque),
    "BodyTorquers": (TORQUERS, lambda attitude, command: command),
    "Patches": (FLEXIBLE | {"appendages": [BEAM | {"modes": 2, "patches": [PATCH]}]}, no_torque),
    "GravityGradient": (RIGID | {"orbit": {"period": PERIOD}}, gravity),
    "TorqueRods": RODS,
    "FieldSensor": RODS,
    "Drag": in_low_orbit(of_a_plate, surfaces=[PLATE]),
    "SolarPressure": in_low_orbit(of_a_plate, surfaces=[PLATE]),
    "ResidualDipole": in_low_orbit(
        lambda around, command: np.cross(DIPOLE, around.field), residual_dipole=DIPOLE
    ),
    "Thrusters": (
        RIGID | {"thrusters": [THRUSTER]},
        lambda attitude, command: np.array([0, 0, 0.1 * command[4]]),
    ),
    "AttitudeSensor": (RIGID | {"sensors": SENSORS}, no_torque),
    "RateSensor": (RIGID | {"sensors": SENSORS}, no_torque),
    "WheelSensor": (RIGID | {"sensors": SENSORS}, no_torque),
    "TipSensors": (FLEXIBLE | {"appendages": [BEAM | {"modes": 2, "tip_sensor": True}]}, no_torque),
}


def momentum_in_body(plant, state):
    """H = J w + D h + B' n', from the textbook and not from the parts."""
    named = dict(zip(plant.states, state, strict=True))

    def channel(name):
        return np.array([each for key, each in named.items() if key.startswith(name)])

    total = plant.vehicle.inertia @ channel("rate_")
    total += channel("mode_rate") @ plant.vehicle.modes.coupling
    return total + channel("wheel_momentum") @ PYRAMID[: plant.wheel_count]


@pytest.mark.parametrize("disturbance", [(0, 0, 0), (0.05, -0.02, 0.03)], ids=["free", "pushed"])
@pytest.mark.parametrize("kind", part_kinds(), ids=lambda kind: kind.__name__)
def test_the_total_momentum_changes_by_the_integral_of_the_outside_torque(kind, disturbance):
    table, outside_torque = CASES[kind.__name__]
    plant = ctrldesign.Problem(table).plant
    assert kind in map(type, fitted_parts(plant.settings, plant.vehicle))
    random = np.random.default_rng(0)
    start = np.append(START, random.uniform(-0.05, 0.05, len(plant.states) - 4))
    frequencies = random.uniform(0.1, 1, len(plant.inputs))

    def in_space(time, state):
        frame = Rotation.from_rotvec([0, -plant.vehicle.orbit_rate * time, 0])
        return frame * Rotation.from_quat(state[:4])

    def motion(time, both):
        state, command = both[:-3], plant.input_limits[1] * np.cos(frequencies * time)
        derivative = plant.dynamics(time, state, command, disturbance, plant.parameters)
        torque = outside_torque(Rotation.from_quat(state[:4]), command) + disturbance
        return np.append(derivative.full(), in_space(time, state).apply(torque))

    solved = solve_ivp(
        motion, (0, 5), np.append(start, np.zeros(3)), "DOP853", rtol=1e-11, atol=1e-12
    )
    end, impulse = solved.y[:-3, -1], solved.y[-3:, -1]
    before = in_space(0, start).apply(momentum_in_body(plant, start))
    after = in_space(5, end).apply(momentum_in_body(plant, end))
    assert after - before == pytest.approx(impulse, abs=1e-7)
    assert (np.linalg.norm(impulse) > 0.01) == (outside_torque is not no_torque or any(disturbance))
    assert plant.momentum_of(end) == pytest.approx(momentum_in_body(plant, end), abs=1e-9)
