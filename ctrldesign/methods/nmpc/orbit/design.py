"""The design of the law that looks ahead along the orbit, and where it flies."""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError
from ctrldesign.estimation import orbit_torque
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.guidance.outside_reach import lacking_torques
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import quadratic_cost
from ctrldesign.methods.nmpc import cone_limits
from ctrldesign.methods.nmpc.orbit.model import FIELD_DEGREE, horizon_length
from ctrldesign.methods.nmpc.orbit.tuning import SLEW_GROWTH, Regime
from ctrldesign.methods.nmpc.settings import NmpcSettings
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import missing_torques
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.scales import accelerations, fastest_bandwidth, natural_scales
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, TURN, Vehicle

_NODES = 40
_ITERATIONS = 3
_FIRST_ITERATIONS = 20
_OF_AN_ORBIT = 0.25  # the field turns by half a turn in this, so a lost axis has come back
_FASTEST_ON_RODS = 0.15  # rad/s: a stiffer loop spends the rods on noise
_OF_THE_FASTEST = 0.7  # of the bandwidth that the sample time allows
_BELOW_THE_MODES = 0.2
_OBSERVER = 0.7  # of the bandwidth
_RESOLUTION = 0.01  # of the rate at the band
_MOMENTUM = 0.7  # of a wheel's capacity, which costs what an error of one band does
_UNLIMITED = 20.0  # s of its full torque, which stand for the capacity of a wheel without a limit
_OF_TRACKING = ("control_horizon", "terminal_cost", "integration_steps")  # keys that this law lacks


class Role(Enum):
    NONE = auto()
    ON_LOST_AXES = auto()  # the tracking law flies while the wheels span three axes
    ALONE = auto()


def role(method: NmpcSettings, plant: Plant) -> Role:
    if not plant.targets.frame:
        return Role.NONE
    vehicle = as_spacecraft(plant).vehicle
    if plant.limits.sun_cones or missing_torques(vehicle).size:
        return Role.ALONE
    if not (plant.actuation.wheel_count and uses_rods(method, plant)):
        return Role.NONE
    # Without a plan one law does for all, which halves the flight code.
    needs_tracking = method.guidance.plans or any(getattr(method, key) for key in _OF_TRACKING)
    return Role.ON_LOST_AXES if needs_tracking else Role.ALONE


def uses_rods(method: NmpcSettings, plant: Plant) -> bool:
    """This law fires no thrusters. So where those could save the vehicle, it must be asked for."""
    if not (plant.targets.frame and (vehicle := as_spacecraft(plant).vehicle).rods):
        return False
    unloading = method.unloading(plant)
    if unloading and unloading.by_rods != unloading.by_thrusters:
        return unloading.by_rods
    return not vehicle.thrusters or bool(lacking_torques(vehicle.thrusters, np.eye(3)))


def check(method: NmpcSettings, plant: Plant) -> None:
    if role(method, plant) is not Role.ALONE:
        return
    cause = "a cone follows the Sun" if plant.limits.sun_cones else "the wheels lack an axis"
    if method.guidance.plans:
        raise SpecError(f"{cause}, and no plan allows for that. Remove this.", "guidance")
    for key in _OF_TRACKING:
        if getattr(method, key):
            raise SpecError(f"{cause}, so nmpc chooses this itself. Remove it.", key)
    if method.weights and not plant.actuator_count:
        raise SpecError("these are set against the wheels' torque. Remove them.", "weights")


def design(method: NmpcSettings, plant: SpacecraftPlant) -> Design:
    vehicle, sample_time = plant.vehicle, method.sample_time
    horizon, rods = method.horizon or _NODES, vehicle.rods if uses_rods(method, plant) else None
    on_wheels = _on_wheels(method, vehicle, horizon)
    on_rods = _on_rods(method, vehicle, horizon) if rods else on_wheels
    others = rods.max_dipole if rods else np.linalg.norm(missing_torques(vehicle), axis=0)
    wheels, unloading = vehicle.actuators, method.unloading(plant)
    capacity = np.where(
        np.isfinite(wheels.max_momentum),
        wheels.max_momentum,
        _UNLIMITED * wheels.max_torque[: plant.wheel_count],
    )
    iterations = method.iterations or _ITERATIONS, method.first_iterations or _FIRST_ITERATIONS
    numbers = {
        "orbit_horizon": np.array(horizon),
        "orbit_iterations": np.array(iterations),
        "orbit_input_limits": np.append(wheels.max_torque, others),
        "on_wheels": np.array(on_wheels, float),
        "on_rods": np.array(on_rods, float),
        "wheel_capacity": capacity,
        "momentum_weights": (_MOMENTUM * capacity) ** -2 if unloading else 0 * capacity,
        "momentum_set_point": unloading.set_point if unloading else 0 * capacity,
    }
    if rods:
        numbers["commands_rods"] = np.array(1.0)
    if plant.limits.cones:
        numbers["cone_back_off"] = np.array(cone_limits.back_off(plant, sample_time))
    noise = vehicle.noise.angle_random_walk / math.sqrt(sample_time)
    resolution = max(noise, _RESOLUTION * on_rods.acceleration / on_rods.bandwidth)
    numbers |= orbit_torque.design(_OBSERVER * on_rods.bandwidth, resolution)
    numbers |= _typed(method, plant, numbers)
    return Design(numbers, _evidence(method, plant, numbers))


def _slowed(method: NmpcSettings, vehicle: Vehicle, bandwidth: float) -> float:
    """The model is rigid, so the loop stays well below the modes."""
    of_modes = _BELOW_THE_MODES * vehicle.modes.frequencies.min(initial=np.inf)
    of_sampling = _OF_THE_FASTEST * fastest_bandwidth(vehicle, method.sample_time)
    return method._softness * float(min(bandwidth, of_modes, of_sampling))


def _on_wheels(method: NmpcSettings, vehicle: Vehicle, horizon: int) -> Regime:
    bandwidth = natural_scales(vehicle, method.sample_time, guided=True).bandwidth
    regime = Regime(accelerations(vehicle)[0], _slowed(method, vehicle, bandwidth), 0.0)
    looks_ahead = max(float(regime.slew_time()), 8 / regime.bandwidth)
    return regime._replace(holding_span=looks_ahead / horizon)


def _on_rods(method: NmpcSettings, vehicle: Vehicle, horizon: int) -> Regime:
    assert vehicle.rods and vehicle.ephemeris
    torque = np.median(vehicle.rods.max_dipole) * vehicle.ephemeris.weakest_field
    acceleration = float(torque / np.linalg.eigvalsh(vehicle.inertia)[2])
    regime = Regime(acceleration, _slowed(method, vehicle, _FASTEST_ON_RODS), 0.0)
    looks_ahead = max(float(regime.slew_time()), _OF_AN_ORBIT * vehicle.ephemeris.period)
    return regime._replace(holding_span=looks_ahead / horizon)


def _typed(method: NmpcSettings, plant: SpacecraftPlant, numbers: Designed) -> dict[str, Array]:
    """What the spec says replaces what would follow the error."""
    typed = {"typed_span": method.prediction_step, "typed_growth": method.weight_growth}
    found = {key: np.array(value) for key, value in typed.items() if value}
    if not method.weights:
        return found
    cost, vehicle = quadratic_cost(plant, method, method.weights).numbers, plant.vehicle
    torques = numbers["orbit_input_limits"].copy()
    if "commands_rods" in numbers and vehicle.ephemeris:
        torques[plant.actuator_count :] *= vehicle.ephemeris.weakest_field
    others = np.full(len(torques) - plant.actuator_count, cost["input_weights"].mean())
    of_inputs = np.append(cost["input_weights"], others) * torques**2
    attitude, rate = (cost["state_weights"][each.start] for each in (TURN, RATE_ERROR))
    of_state = np.array([attitude, rate, method.weights.wheel_momentum or 0.0])
    # As in the defaults, the cheapest input's weight is 1.
    return found | {
        "typed_state_weights": of_state / of_inputs.min(),
        "typed_input_weights": of_inputs / of_inputs.min(),
    }


def _evidence(method: NmpcSettings, plant: SpacecraftPlant, numbers: Designed) -> Evidence:
    regime, horizon = Regime(*numbers["on_rods"]), int(numbers["orbit_horizon"])
    first = method.prediction_step or method.sample_time
    holding, slewing = (
        horizon_length(horizon, first, method.prediction_step or each)
        for each in (regime.holding_span, float(regime.slew_time()) / horizon)
    )
    iterations, first_iterations = numbers["orbit_iterations"]
    when = "It" if role(method, plant) is Role.ALONE else "While the wheels lack an axis, it"
    notes = [
        f"{when} follows no plan, and looks ahead over {horizon} nodes: {holding:.4g} s while it "
        f"holds the target, and {slewing:.4g} s in a slew. It takes up to {iterations} Gauss-Newton "
        f"steps a sample, and {first_iterations} for a new target."
    ]
    if "commands_rods" in numbers:
        notes.append(
            "On fewer than three axes it commands the wheels and the rods together, and manages the "
            f"wheels' momentum through its cost. It foresees the field by IGRF-14 "
            f"to degree {FIELD_DEGREE}, which the magnetometer corrects."
            + (" The thrusters then stay idle." if plant.vehicle.thrusters else "")
        )
    if method.weights:
        return Evidence(notes)
    band = regime.acceleration / regime.bandwidth**2
    reason = (
        "Without a plan, an error of these sizes costs what a full input does. In a slew the sizes "
        f"grow with the error, and the weights by up to {SLEW_GROWTH:g} from a node to the next."
    )
    sizes = {"attitude": float(band), "rate": float(band * regime.bandwidth)}
    return Evidence(notes, scalings=[Scaling("weights along the orbit", reason, sizes, "weights")])
