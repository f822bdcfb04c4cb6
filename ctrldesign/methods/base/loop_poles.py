"""The poles of a smooth attitude law without its filters, by which a design picks its gains."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Designed
from ctrldesign.methods.base.law import LawInput, Reference, allocated
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.base.strain_rate import with_strain_rate
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import in_deviations
from ctrldesign.symbolic.integrators import zero_order_hold

Poles = NDArray[np.complex128]
_ROUNDING = 1e-9  # growth in one sample that an undamped mode may seem to have


def loop_poles(
    plant: SpacecraftPlant, method: Method, numbers: Designed, detuning: float = 1.0
) -> Poles:
    """log(z) / sample_time, one of each pair, the least stable first. Wheels count as torquers,
    and the other parts' own motion is left out.

    The true modes' frequencies are `detuning` times those that the law was designed for.
    """
    law = method.law(plant, numbers)
    if method.strain_rate_feedback:
        patches, _ = method.strain_rate_feedback.design(plant, method.sample_time)
        law = with_strain_rate(law, plant, patches)
    true = plant.with_vehicle(plant.vehicle.retuned(detuning, 1.0))
    a, b = zero_order_hold(*true.jacobians()[:2], method.sample_time)
    sizes = [len(a), len(law.memory), len(plant.inputs)]
    deviation, memory, last_command = parts = [ca.SX.sym("z", size) for size in sizes]
    y = plant.measure(plant.displaced(ca.DM(plant.rest_state), deviation))
    rest = plant.model.resting_at(ca.DM(plant.default_target))
    target, health = ca.DM(plant.default_target), ca.DM.ones(plant.actuator_count)
    reference = Reference(*rest, ca.DM(0), ca.DM(0, 1))
    state = y[: len(plant.model.states)]
    step = law.step(memory, LawInput(y, state, target, health, last_command, 0, reference))
    command = plant.actuation.completed(allocated(plant, step.command, step.effort, health))
    now, after = ca.vertcat(*parts), ca.vertcat(a @ deviation + b @ command, step.memory, command)
    loop = ca.Function("loop", [now], [after, ca.jacobian(after, now)])
    started = loop(np.concatenate([np.zeros(len(a)), law.memory, plant.rest_input]))[0]
    kept = np.delete(
        np.arange(sum(sizes)),
        np.r_[in_deviations(plant.wheels).start : in_deviations(plant.flexible).start],
    )
    multipliers = np.linalg.eigvals(loop(started)[1].full()[np.ix_(kept, kept)]).astype(complex)
    poles = np.log(multipliers[(abs(multipliers) > 1e-9) & (multipliers.imag >= 0)])
    return poles[np.argsort(-poles.real)] / method.sample_time


def is_stable(poles: Poles, sample_time: float) -> bool:
    return bool(poles[0].real < _ROUNDING / sample_time)
