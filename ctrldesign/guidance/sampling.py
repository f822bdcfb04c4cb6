"""A planned motion moved onto the controller's samples, so that flying it open loop arrives.

A switch seldom falls on a sample, and the planner's model leaves out small terms. Two wheels,
or an undamped mode, would keep the error that results, so it is corrected here on the full plant.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Stepper
from ctrldesign.solvers.transfer import Trajectory, Transfer
from ctrldesign.spec import limits

_CORRECTIONS = 8
_LENGTHENINGS = 10
_WORTH = 0.02  # the share of the input, rms, that removing a miss of one tolerance is worth
_ARRIVED = 1e-4  # of the tolerance


def on_samples(
    plant: Plant, state: Array, transfer: Transfer, motion: Trajectory, sample_time: float
) -> tuple[Array, Array]:
    """The plant's states, and its inputs, one row a sample. It takes more samples if it must."""
    count = max(2, math.floor(motion.duration / sample_time + 0.25))
    require_few_samples(motion.duration, sample_time)
    corrector = _Corrector(plant, state, transfer, sample_time)
    for attempt in range(_LENGTHENINGS):
        times = np.arange(count + 1) * sample_time
        if arrived := corrector.corrected(times, motion.stretched(times[-1]).on(times).inputs):
            return arrived
        count += max(1, round(count * 0.01 * 2**attempt))
    if held := plant.equilibria.held_in_plans:
        raise DesignError(
            f"a plan takes {', '.join(held)} to stay at rest, and its reaction to the motion is too "
            'strong to correct for. Use guidance = "smooth" or "none", with a method that allows it.'
        )
    raise DesignError(
        f"no input that is held for {sample_time:g} s at a time arrives at rest, although one that "
        f"switches freely does, in {motion.duration:.4g} s. Shorten sample_time, or lower torque_share."
    )


def require_few_samples(duration: float, sample_time: float) -> None:
    if duration > limits.PLAN_SAMPLES * sample_time:
        raise DesignError(
            f"the manoeuvre takes {duration:.4g} s, which is over {limits.PLAN_SAMPLES} samples. "
            "Lengthen sample_time, or check the actuators' limits."
        )


class _Corrector:
    def __init__(self, plant: Plant, state: Array, transfer: Transfer, sample_time: float) -> None:
        self._state, self._transfer = state, transfer
        substeps = int(np.clip(math.ceil(20 * sample_time / transfer.time_scale), 2, 16))
        stepper = Stepper(plant, sample_time, substeps)
        clocked, command = ca.MX.sym("clocked", 1 + len(state)), ca.MX.sym("u", len(plant.inputs))
        after = stepper.sample(clocked, command, plant.parameters, stepper.weights(plant))
        self._sample = ca.Function("sample", [clocked, command], [after])
        z, v = ca.SX.sym("z", len(transfer.start)), ca.SX.sym("v", len(transfer.input_limits[0]))
        jacobians = ca.jacobian(transfer.step(z, v, sample_time), ca.vertcat(z, v))
        self._jacobians = ca.Function("jacobians", [z, v], [jacobians])
        miss = transfer.miss(z) / transfer.tolerance
        self._miss = ca.Function("miss", [z], [miss, ca.jacobian(miss, z)])

    def corrected(self, times: Array, inputs: Array) -> tuple[Array, Array] | None:
        """Damped Gauss-Newton steps on the miss, each the smallest change within the limits."""
        transfer, best, least = self._transfer, None, 1.0
        inputs = np.clip(inputs, *transfer.input_limits)
        for _ in range(_CORRECTIONS):
            commands = transfer.to_plant(inputs)
            flown = self._sample.mapaccum(len(inputs))(np.append(0, self._state), commands.T)
            states = np.vstack([self._state, flown.full()[1:].T])
            if not np.isfinite(states).all():
                break
            modelled = transfer.flown(times, inputs).states
            end = transfer.encode(states[-1])
            end = np.append(end, np.full(len(transfer.start) - len(end), np.nan))
            miss, sensitivity = self._miss(np.where(np.isnan(end), modelled[-1], end))
            lower, upper = (
                transfer.state_limits
            )  # a start beyond a limit comes back in its own time
            lower = np.where(transfer.beyond < 0, -np.inf, np.minimum(lower, transfer.start))
            upper = np.where(transfer.beyond > 0, np.inf, np.maximum(upper, transfer.start))
            within = ((modelled >= lower - 1e-6) & (modelled <= upper + 1e-6)).all()
            size = abs(flat(miss)).max()
            stalled = best is not None and size > least / 2
            if within and size < least:
                best, least = (states, commands), size
            if stalled or least < _ARRIVED:
                break
            effect = self._effect(sensitivity.full(), modelled, inputs)
            if not (np.isfinite(effect).all() and np.isfinite(size)):
                break
            inputs = _nearest(inputs, effect, flat(miss), transfer.input_limits)
        return best

    def _effect(self, sensitivity: Array, states: Array, inputs: Array) -> Array:
        """The derivative of the miss in every input, by one backward sweep."""
        count, size = len(inputs), states.shape[1]
        jacobians = (
            self._jacobians.map(count)(states[:-1].T, inputs.T).full().reshape(size, count, -1)
        )
        effect = np.empty((len(sensitivity), *inputs.shape))
        for k in reversed(range(count)):
            both = sensitivity @ jacobians[:, k]
            sensitivity, effect[:, k] = both[:, :size], both[:, size:]
        return effect.reshape(len(effect), -1)


def _nearest(inputs: Array, effect: Array, miss: Array, limits: tuple[Array, Array]) -> Array:
    """The least change that cancels `miss`, with inputs that reach a limit held there."""
    lower, upper = ((np.broadcast_to(limit, inputs.shape) - inputs).ravel() for limit in limits)
    change, free = np.zeros(inputs.size), np.ones(inputs.size, dtype=bool)
    damping = 1 / (_WORTH**2 * len(inputs))
    for _ in range(12):
        left, values, right = np.linalg.svd(effect[:, free], full_matrices=False)
        wanted = -miss - effect[:, ~free] @ change[~free]
        change[free] = right.T @ (values / (values**2 + damping) * (left.T @ wanted))
        beyond = (change < lower) | (change > upper)
        change, free = np.clip(change, lower, upper), free & ~beyond
        if not beyond.any() or not free.any():
            break
    return inputs + change.reshape(inputs.shape)
