"""What a case's magnetorquers and thrusters cannot do, whatever the controller, in physical words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.guidance.outside_reach import (
    HARDLY_TURNS,
    INSTANTS,
    field_along,
    independent_rods,
    lacking_torques,
    outside_actuators_of,
    over_an_orbit,
    steadiest_field,
)
from ctrldesign.guidance.reachability import COPLANAR, actuated_directions
from ctrldesign.plants.spacecraft import torque_sources
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.simulation.flight import Flight
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.verification.metrics.torque_budget import torques_at

_TOO_FAST = math.radians(45)  # in a sample
_ALONG = math.radians(12)  # rms: the rods then have a fifth of their torque about a lost axis


def forbidden(flight: Flight, disturbance: ca.Function | None, has_target: bool) -> list[str]:
    """With the wheels that work at the end. Each says what is possible instead, the gravest first."""
    if not flight.plant.actuation.has_outside_actuators:
        return []
    plant = as_spacecraft(flight.plant)
    health = flight.fault_schedule.at(math.inf).strength
    lost = null_space(actuated_directions(plant, health).T)
    found = [*_of_rods(plant), *_of_thrusters(plant, lost), *_of_pulses(plant, health)]
    found = [*_thrusters_too_weak(flight, disturbance), *_spun_up(flight, has_target), *found]
    for leg in _held_for_an_orbit(flight) if has_target else []:
        lead = f"Target {leg.number}: " if len(flight.timeline.entries) > 1 else ""
        # Its last orbit, so that a load which passes does not count as lasting.
        times = over_an_orbit(plant, max(leg.end - (plant.environment.period or 0.0), leg.start))
        attitudes = np.array(leg.rows(times).targets)
        field = Rotation.from_quat(attitudes).apply(field_along(plant, times), inverse=True)
        found += [lead + each for each in _of_a_lost_axis(plant, lost, field)]
        found[:0] = [lead + each for each in _too_weak(plant, disturbance, times, attitudes, field)]
    return found


def _spun_up(flight: Flight, has_target: bool) -> Iterator[str]:
    """Of a law that only damps the rate."""
    first, last = np.linalg.norm(flight.states[[0, -1], RATE], axis=1)
    sample_time = flight.timeline.sample_time
    turn = first * sample_time * (1 + flight.plant.sensing.delay_samples(sample_time))
    if not has_target and last > first and turn > _TOO_FAST:
        yield (
            f"The vehicle starts turning by {math.degrees(turn):.0f} deg in a sample and the sensors' "
            "delay, so the rods act on a field that has moved on, and spin it up to "
            f"{math.degrees(last):.3g} deg/s. A sample and a delay that add up to less than "
            f"{_TOO_FAST / first:.2g} s would slow it."
        )


def _held_for_an_orbit(flight: Flight) -> list[Leg]:
    """The last target, if it stands still, counts as held for good."""
    period, entries = flight.plant.environment.period, flight.timeline.entries
    if not (period and as_spacecraft(flight.plant).vehicle.rods):
        return []
    return [
        leg
        for leg in entries
        if leg.end - leg.start >= period * (1 - 1e-6) or (leg is entries[-1] and not leg.moves)
    ]


def _has_thrusters_for(plant: SpacecraftPlant, axes: Array) -> bool:
    thrusters = plant.vehicle.thrusters
    return thrusters is not None and not lacking_torques(thrusters, axes)


def _of_rods(plant: SpacecraftPlant) -> Iterator[str]:
    count = independent_rods(plant)
    if not count or _has_thrusters_for(plant, np.eye(3)):
        return
    if count == 1:
        yield (
            "The magnetorquers lie along one axis, so they give torque about one direction at a "
            "time, and none while the field is along them. Three independent rods give any torque "
            "across the field."
        )
    if count == 2:
        yield (
            "The magnetorquers lie in one plane. While the field is near that plane, they give torque "
            "only about its normal. A third rod out of the plane gives any torque across the field."
        )
    if (field := steadiest_field(plant)).across < HARDLY_TURNS:
        off_normal = math.degrees(math.acos(min(abs(field.direction[1]), 1.0)))
        yield (
            f"Over the first orbit the field stays within {math.degrees(field.widest):.0f} deg of one "
            f"direction in space, {off_normal:.0f} deg from the orbit's normal, and magnetorquers give no "
            f"torque about the field. They remove momentum or a spin about that direction about "
            f"{1 / field.across:.0f} times more slowly than across it. Thrusters, or a more inclined "
            "orbit, would remove it as fast as the rest."
        )


def _of_thrusters(plant: SpacecraftPlant, lost: Array) -> Iterator[str]:
    """Rods make up for a torque that they lack, as the field turns."""
    if not (thrusters := plant.vehicle.thrusters) or plant.vehicle.rods:
        return

    def torque_about(directions: list[Array]) -> str:
        return f"a positive torque about the body axis {' or '.join(map(_vector, directions))}"

    if lost.size and (directions := lacking_torques(thrusters, lost)):
        yield (
            f"No working wheel and no thruster gives {torque_about(directions)}, so a turn against "
            "that cannot be stopped directly. Further thrusters that give such torque would stop it."
        )
    elif plant.wheel_count and (directions := lacking_torques(thrusters, np.eye(3))):
        yield (
            f"No thruster gives {torque_about(directions)}. Momentum that needs it stays in the "
            "wheels until the vehicle has turned. Further thrusters that give such torque would "
            "unload it."
        )


def _thrusters_too_weak(flight: Flight, disturbance: ca.Function | None) -> Iterator[str]:
    """On a vehicle without rods, against the mean outside torque of the run's second half."""
    plant = as_spacecraft(flight.plant)
    if not (thrusters := plant.vehicle.thrusters) or plant.vehicle.rods or flight.diverged:
        return
    if plant.actuator_count > plant.wheel_count:
        return  # torquers resist it themselves
    rows = np.linspace(len(flight.times) // 2, len(flight.times) - 1, INSTANTS).astype(int)
    mean, against = _mean_outside_torque(
        plant, disturbance, flight.times[rows], flight.states[rows]
    )
    most = float((against @ thrusters.torques).clip(min=0).sum(axis=1).mean())
    if 0 < most < mean:
        yield (
            f"In the run's second half the outside torque has a mean of {mean:.3g} N m, and the "
            f"thrusters can oppose at most {most:.3g} N m of it. While it lasts, momentum builds up, "
            "whatever the law. Stronger thrusters, or longer arms, would stop that."
        )


def _mean_outside_torque(
    plant: SpacecraftPlant, disturbance: ca.Function | None, times: Array, states: Array
) -> tuple[float, Array]:
    """Its size in inertial axes, and for each instant the direction against it in body axes."""
    torques = torques_at(plant, disturbance, times, states, plant.rest_input)
    turns = torque_sources.to_inertial(plant, times, states)
    mean = np.einsum("kij,kj->i", turns, torque_sources.total(torques, len(times))) / len(times)
    size = float(np.linalg.norm(mean))
    return size, -mean / (size or 1.0) @ turns


def _of_pulses(plant: SpacecraftPlant, health: Array) -> Iterator[str]:
    thrusters, wheels = plant.vehicle.thrusters, plant.vehicle.actuators
    if not (thrusters and plant.wheel_count):
        return
    pulses = thrusters.torques * thrusters.min_on_time
    taken = abs(np.linalg.pinv(wheels.working_axes(health), COPLANAR) @ pulses)
    shares = taken / wheels.max_momentum[:, None]
    wheel, thruster = np.unravel_index(shares.argmax(), shares.shape)
    if shares.max() > 1:
        yield (
            f"The shortest pulse of thruster {thruster + 1} puts {taken[wheel, thruster]:.3g} N m s "
            f"on wheel {wheel + 1}, which holds {wheels.max_momentum[wheel]:.3g}. So it cannot empty "
            f"that wheel, and may turn the vehicle. A pulse well below "
            f"{thrusters.min_on_time[thruster] / shares.max():.3g} s, or a weaker thruster, would fit."
        )


def _of_a_lost_axis(plant: SpacecraftPlant, lost: Array, field: Array) -> Iterator[str]:
    """`field` is in the target's axes, over an orbit."""
    if not lost.size or _has_thrusters_for(plant, lost):
        return
    if lost.shape[1] == 3:
        yield (
            "No wheel works, and magnetorquers give no torque about the field. So one axis coasts at "
            "every instant, and can be corrected only as the field turns. Rates can be damped, but "
            "fine pointing needs a wheel or thrusters."
        )
        return
    within = np.linalg.norm(field @ lost, axis=1) / np.linalg.norm(field, axis=1)
    angles = np.arccos(within.clip(0, 1))
    if math.sqrt(np.mean(angles**2)) < _ALONG:
        yield (
            f"At the target, the field stays within {math.degrees(angles.max()):.0f} deg of a right "
            "angle to every working wheel for a whole orbit, and magnetorquers give no torque about "
            "the field. So little torque about it is left. An attitude that turns a working wheel "
            "towards the field has torque about all three axes."
        )


def _too_weak(
    plant: SpacecraftPlant,
    disturbance: ca.Function | None,
    times: Array,
    attitudes: Array,
    field: Array,
) -> Iterator[str]:
    """Against the mean outside torque, each actuator is given its whole limit at every instant."""
    rods, thrusters = plant.vehicle.rods, plant.vehicle.thrusters
    if not (rods and (plant.wheel_count or not plant.actuator_count)):
        return  # torquers resist it themselves
    states = np.tile(plant.rest_state, (len(times), 1))
    states[:, ATTITUDE] = attitudes
    orbit_rate = [0, -plant.vehicle.orbit_rate, 0]
    states[:, RATE] = Rotation.from_quat(attitudes).apply(orbit_rate, inverse=True)
    needed, against = _mean_outside_torque(plant, disturbance, times, states)
    most = abs(np.cross(field, against) @ rods.axes) @ rods.max_dipole
    if thrusters:
        most += (against @ thrusters.torques).clip(min=0).sum(axis=1)
    if most.mean() < needed:
        yield (
            f"At the target, the outside torque has a mean of {needed:.3g} N m over an orbit, and "
            f"{outside_actuators_of(plant)} can oppose at most {most.mean():.3g} N m of it. So while it "
            "lasts, momentum builds up, whatever the law. Stronger rods, or an attitude with less "
            "torque, would stop that."
        )


def _vector(values: Array) -> str:
    return f"[{', '.join(f'{each + 0.0:.3g}' for each in values.round(3))}]"
