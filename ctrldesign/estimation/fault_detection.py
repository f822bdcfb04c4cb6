"""Each wheel's health and bias, from what it was told and what its momentum did."""

from __future__ import annotations

from types import ModuleType

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.estimation.wheel_faults import hypotheses, single_filter
from ctrldesign.estimation.wheel_faults.wheel_filter import DEAD, LEAST_READING_NOISE, Sample
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant

_UNREAD = 1e6  # samples of full torque: the deviation of a momentum that is not known
_ADDED = AddedStage(
    "fault detection",
    "As its key asks, Kalman filters estimate each wheel's strength and bias. The allocation "
    "makes up for a weak or dead wheel, and a bias is subtracted from the wheel's command.",
    "fault_detection = false",
)


def design() -> Designed:
    """The mark by which a saved controller has the multiple-hypothesis detector."""
    return {"fault_hypotheses": np.array(1.0)}


def build(plant: SpacecraftPlant, numbers: Designed, sample_time: float) -> Filter:
    """The memory is that of the detector, once for each wheel."""
    detector: ModuleType = hypotheses if "fault_hypotheses" in numbers else single_filter
    wheels, count, layout = plant.vehicle.actuators, plant.wheel_count, detector.MEMORY
    unit = wheels.max_torque * sample_time
    noise = np.hypot(plant.vehicle.noise.wheel_momentum / unit, LEAST_READING_NOISE)
    of_noise = {each: _wheel_step(detector, each) for each in set(noise)}

    def step(memory: Expr, measurement: Expr, health: Expr, acted: Expr, first: Expr) -> Update:
        momenta = measurement[plant.wheels]
        friction = ca.sign(momenta) * wheels.drag(momenta) / wheels.max_torque
        commands = acted[:count] / wheels.max_torque
        kept = [
            of_noise[noise[i]](own, momenta[i] / unit[i], commands[i], friction[i], first)
            for i, own in enumerate(ca.vertsplit(memory, layout.size))
        ]
        found = layout.unpack(ca.hcat(kept))
        strength = found.health.T
        bias = ca.if_else(strength > 0, found.offset.T * wheels.max_torque, 0)
        believed = {"health": ca.fmin(health, strength), "offset": bias / ca.fmax(strength, DEAD)}
        return Update(ca.vcat(kept), believed, ca.vertcat(strength, bias))

    labels = [str(number + 1) for number in range(count)]
    channels = [
        Channel("health_estimate", "", labels),
        Channel("wheel_bias_estimate", "N m", labels, plotted=False),
    ]
    memory, gives = np.tile(np.hstack(detector.HEALTHY), count), ["health", "offset"]

    def settled(_: Array) -> Array:
        """With its verdict made. The next reading only tells it the momentum, and changes nothing."""
        healthy = layout.unpack(ca.DM(np.hstack(detector.HEALTHY)))
        unread = detector.started(healthy, Sample(0, 0, 0, noise=_UNREAD))
        return np.tile(flat(ca.vertcat(*unread)), count)

    return Filter(
        "fault detection",
        step,
        gives,
        memory,
        channels,
        passive=[slice(None)],
        settled=settled,
        adds=[_ADDED],
    )


def _wheel_step(detector: ModuleType, noise: float) -> ca.Function:
    """One wheel's memory a sample later. Like wheels call the same code, which saves flash."""
    memory = ca.SX.sym("memory", detector.MEMORY.size)
    momentum, command, friction, first = map(ca.SX.sym, ["h", "u", "friction", "first"])
    last, now = detector.MEMORY.unpack(memory), Sample(momentum, command, friction, noise)
    started, updated = detector.started(last, now), detector.updated(last, now)
    kept = ca.densify(ca.if_else(first, ca.vertcat(*started), ca.vertcat(*updated)))
    arguments = [memory, momentum, command, friction, first]
    return ca.Function("wheel_detector", arguments, [kept], {"cse": True, "never_inline": True})
