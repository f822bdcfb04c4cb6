"""A spacecraft's slew to rest as a minimum-time transfer, rigid first and then with its modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation, as_key
from ctrldesign.guidance.reachability import ON_TARGET, MomentumBudget, actuated_directions
from ctrldesign.guidance.ringing import Oscillator, oscillators
from ctrldesign.guidance.transfer import Motion, Solver, Transfer
from ctrldesign.plants.spacecraft import ATTITUDE, RATE, SpacecraftPlant
from ctrldesign.symbolic.integrators import runge_kutta

_STARTS = 12
_SWITCH_STEPS = 4  # a bang-bang torque steps by 1, 2 and 1 times its limit
_MOST_PLANNED_MODES = 8
_MOST_CYCLES = 50  # a mode that rings more often than this in a slew costs no measurable time


@dataclass(frozen=True)
class Quiet:
    """The hub's motion, in rad and rad/s, below which a mode counts as at rest."""

    angle: float = math.radians(0.01)
    rate: float = math.radians(0.002)

    def amplitude(self, oscillator: Oscillator) -> float:
        return min(self.angle, self.rate / abs(oscillator.pole))


class Slew:
    """From a situation to rest at its target, which must be within reach."""

    def __init__(self, plant: SpacecraftPlant, situation: Situation, quiet: Quiet) -> None:
        self.plant, self.situation, self.quiet = plant, situation, quiet
        actuators, health = plant.vehicle.actuators, situation.health
        self._working = np.flatnonzero(health > 0)
        self._torques = np.eye(len(plant.inputs), len(health)) * actuators.max_torque * health
        self._torques = self._torques[:, self._working]
        authority = actuators.axes @ self._torques[: len(health)]
        self._accelerations = np.linalg.solve(plant.vehicle.inertia, authority)
        self._span = actuated_directions(plant, health)
        self._start = self._mean(situation.state)
        attitude = Rotation.from_quat(self._start[ATTITUDE])
        self._turn = (attitude.inv() * Rotation.from_quat(situation.target)).as_rotvec()
        self._spin = flat(plant.relative_rate(ca.DM(self._start)))
        self._motions: dict[bool, list[Motion]] = {}

    @cached_property
    def ringing(self) -> list[Oscillator]:
        """The modes that the working actuators can drive."""
        found = oscillators(self.plant.vehicle) if self.plant.vehicle.modes else []
        return [each for each in found if self._worst(each) > 1e-4]

    @cached_property
    def planned(self) -> list[Oscillator]:
        """The modes that a bang-bang slew could leave ringing by more than `quiet`."""
        slow = [o for o in self.ringing if o.pole.imag * self.time_scale < 2 * np.pi * _MOST_CYCLES]
        loud = sorted((o for o in slow if self._worst(o) > 1), key=self._worst, reverse=True)
        return sorted(loud[:_MOST_PLANNED_MODES], key=lambda each: each.pole.imag)

    def arrived(self, tolerance: float = ON_TARGET) -> bool:
        """Whether the vehicle is within `tolerance`, in rad, and would stop within it too."""
        stopping = self._stopping_time * np.linalg.norm(self._spin)
        return not self._working.size or np.linalg.norm(self._turn) + stopping < tolerance

    @cached_property
    def rigid_optima(self) -> list[Motion]:
        amplitude = min(1.0, 3 * self._ramp_time / self.time_scale)
        found = self._rigid_solver.search(_STARTS, amplitude)
        if not found:
            raise DesignError(
                f"no slew of up to {30 * self.time_scale:.3g} s was found that ends at rest with "
                f"actuators {', '.join(str(i + 1) for i in self._working)} within their limits. "
                "Check the torque, momentum and rate limits against the initial rate."
            )
        return found

    def solver(self, robust: bool = False) -> Solver:
        return Solver(self.transfer(self.planned, robust)) if self.planned else self._rigid_solver

    def optimum(self, robust: bool = False) -> Motion:
        """The fastest slew at full torque that leaves the planned modes at rest."""
        if not self.planned:
            return self.rigid_optima[0]
        if robust not in self._motions:
            self._motions[robust] = self._with_modes(robust)
        return self._motions[robust][0]

    def _with_modes(self, robust: bool) -> list[Motion]:
        # Random starts do badly here, so the rigid optima, slowed a little, are the guesses.
        solver, period = self.solver(robust), 2 * np.pi / self.planned[0].pole.imag
        for cycles in (0.5, 1.0, 2.0, 4.0):
            guesses = []
            for rigid in self.rigid_optima[:2]:
                duration = math.hypot(rigid.duration, cycles * (1 + robust) * period)
                times = np.linspace(0, duration, solver.transfer.intervals(duration, 48) + 1)
                inputs = rigid.stretched(duration).on(times).inputs
                guesses.append(solver.transfer.flown(times, inputs))
            if found := solver.best_of(guesses):
                return found
        names = ", ".join(each.name for each in self.planned)
        raise DesignError(
            f"the rigid vehicle slews in {self.rigid_optima[0].duration:.4g} s, but no torque within "
            f"the limits was found that also leaves {names} at rest. Loosen the guidance's "
            "quiet_angle and quiet_rate, or add damping."
        )

    @cached_property
    def _rigid_solver(self) -> Solver:
        return Solver(self.transfer([]))

    def transfer(self, ringing: Sequence[Oscillator], robust: bool = False) -> Transfer:
        """z holds the attitude from the target, the mean rate, the working wheels and the modes."""
        model, target = self.plant.model, self.situation.target
        kept = np.r_[0:7, 7 + self._working[: model.wheel_count]]
        frame = model.local_frame(ca.DM(np.append(target, self._start[4:]))).full()
        rate_scale = 2 * self._excursion / self.time_scale
        momenta = self._torques.sum(axis=0) * min(self._ramp_time, self.time_scale / 2)
        scale = np.r_[[self._excursion / 2] * 3, 1, [rate_scale] * 3, momenta][: len(kept)]
        constant = self._start * ~np.isin(np.arange(len(self._start)), kept)
        decode, encode_rigid = frame[:, kept] * scale, (frame[:, kept] / scale).T
        sizes = [each.kick(self._accelerations) for each in ringing]
        insensitive = [each for each in ringing if robust and any(each is p for p in self.planned)]

        rigid, inputs = ca.SX.sym("z", len(kept)), ca.SX.sym("v", len(self._working))
        span, command = ca.SX.sym("span"), self._torques[: len(model.inputs)] @ inputs
        moved = runge_kutta(
            lambda z: encode_rigid @ model.slope(decode @ z + constant, command), rigid, span
        )
        acceleration = rate_scale * (moved[RATE] - rigid[RATE]) / span
        if not self._carries_momentum:  # the same, without the cost of the gyroscopic terms
            acceleration = self._accelerations @ inputs
        before, after = [[rigid], []], [[moved], []]
        for each, size in zip(ringing, sizes, strict=True):
            state = ca.SX.sym("c", 4 if any(each is other for other in insensitive) else 2)
            following = each.step(size * state, acceleration, span) / size
            for parts, value in [(before, state), (after, following)]:
                parts[0].append(value[:2])
                parts[1].append(value[2:])
        z = ca.vertcat(*before[0], *before[1])
        rigid_miss, tolerance = self._end_condition(rigid, decode @ rigid + constant, rate_scale)
        modal = {id(o): self.quiet.amplitude(o) / s for o, s in zip(ringing, sizes, strict=True)}
        modal_tolerance = np.repeat([modal[id(each)] for each in [*ringing, *insensitive]], 2)

        def encode(state: Array) -> Array:
            modes = state[self.plant.modal.start :]
            values = [
                each.reading @ modes / size for each, size in zip(ringing, sizes, strict=True)
            ]
            return np.append(
                encode_rigid @ self._mean(state), np.array(values, complex).view(float)
            )

        start = np.append(encode(self.situation.state), np.zeros(2 * len(insensitive)))
        bound = np.append(
            model.state_limits[1][kept] / scale, np.full(len(start) - len(kept), np.inf)
        )
        return Transfer(
            step=ca.Function("step", [z, inputs, span], [ca.vertcat(*after[0], *after[1])]),
            miss=ca.Function("miss", [z], [ca.vertcat(rigid_miss, z[len(kept) :])]),
            tolerance=np.append(tolerance, modal_tolerance),
            start=start,
            input_limits=(-np.ones(len(self._working)), np.ones(len(self._working))),
            state_limits=(np.minimum(-bound, start), np.maximum(bound, start)),
            time_scale=self.time_scale,
            fastest_rate=max([self._gyroscopic_rate, *(each.pole.imag / 2 for each in ringing)]),
            encode=encode,
            to_plant=lambda rows: rows @ self._torques.T,
        )

    def _end_condition(self, z: Expr, state: Expr, rate_scale: float) -> tuple[Expr, Array]:
        """Rest at the target, less what conservation of momentum implies: IPOPT needs full rank."""
        inertia, rank = self.plant.vehicle.inertia, self._span.shape[1]
        turning = resting = np.eye(3)
        if self.plant.wheel_count and rank < 3:
            resting = np.linalg.qr(inertia @ self._span)[0].T
            if rank == 1 and not self._carries_momentum:
                turning = resting = np.linalg.qr(np.linalg.solve(inertia, self._span))[0].T
        rate = self.plant.model.relative_rate(state) / rate_scale
        angle_tolerance = np.full(len(turning), self.quiet.angle / self._excursion)
        rate_tolerance = np.full(
            len(resting), min(self.quiet.rate / rate_scale, angle_tolerance[0])
        )
        return ca.vertcat(turning @ z[:3], resting @ rate), np.append(
            angle_tolerance, rate_tolerance
        )

    def _mean(self, state: Array) -> Array:
        """The state of the rigid vehicle that has the same momentum and mean attitude."""
        vehicle, modal = self.plant.vehicle, self.plant.modal
        rocking = np.linalg.solve(vehicle.inertia, vehicle.modes.coupling.T)
        shift = np.zeros(modal.start - 1)
        shift[:3], shift[3:6] = rocking @ state[modal], rocking @ state[modal.stop :]
        return flat(self.plant.model.displaced(ca.DM(state[: modal.start]), ca.DM(shift)))

    def _worst(self, oscillator: Oscillator) -> float:
        """What a slew could leave in a mode, in units of what counts as quiet."""
        return (
            _SWITCH_STEPS * oscillator.kick(self._accelerations) / self.quiet.amplitude(oscillator)
        )

    @cached_property
    def _gyroscopic_rate(self) -> float:
        momentum = np.linalg.norm(self.plant.momentum_of(self.situation.state))
        moments = np.linalg.eigvalsh(self.plant.vehicle.inertia)
        return float(momentum / math.sqrt(moments[0] * moments[1]) + np.linalg.norm(self._spin))

    @cached_property
    def _carries_momentum(self) -> bool:
        if not self.plant.wheel_count:
            return True
        budget = MomentumBudget(self.plant, self.situation)
        return not budget.is_still(budget.total)

    @cached_property
    def _ramp_time(self) -> float:
        """About how long full torque can last before a momentum or a rate limit is met."""
        vehicle = self.plant.vehicle
        by_rate = vehicle.max_rate / np.maximum(abs(self._accelerations).sum(axis=1), 1e-300)
        capacity = vehicle.actuators.max_momentum[self._working[: self.plant.wheel_count]]
        by_momentum = capacity / self._torques.sum(axis=0)[: len(capacity)]
        return float(min(np.median(by_rate), np.median(by_momentum) if capacity.size else np.inf))

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The directions in which the vehicle accelerates most and least, and by how much."""
        directions, sizes, _ = np.linalg.svd(self._accelerations)
        return directions.T, sizes[: self._span.shape[1]]

    @cached_property
    def _stopping_time(self) -> float:
        directions, sizes = self._principal
        return float(np.max(abs(directions @ self._spin)[: len(sizes)] / sizes, initial=0))

    @cached_property
    def time_scale(self) -> float:
        """A rough slew time: straight there, or by parking to and fro if that is quicker."""
        angles = abs(self._principal[0] @ (self._turn - self._spin * self._stopping_time / 2))
        rank = self._span.shape[1]
        direct = max(self.turning_time(angles[axis], axis) for axis in range(rank))
        if rank >= 2:
            flat_part = max(self.turning_time(angles[axis], axis) for axis in range(2))
            parking = sum(self.turning_time(math.sqrt(angles[2]), axis) for axis in range(2))
            direct = min(math.hypot(flat_part, parking), direct if rank == 3 else math.inf)
        return max(direct + self._stopping_time, self.turning_time(ON_TARGET, 0))

    def turning_time(self, angle: float, axis: int) -> float:
        """Rest to rest about one of the principal directions, coasting if a limit is met."""
        acceleration = self._principal[1][axis]
        ramp = min(math.sqrt(angle / acceleration), self._ramp_time)
        return ramp + angle / (acceleration * ramp) if angle else 0.0

    @cached_property
    def _excursion(self) -> float:
        """About how far the vehicle turns on the way, in rad, up to one."""
        acceleration = math.exp(np.log(self._principal[1][:2]).mean())
        ramp = min(self._ramp_time, self.time_scale / 2)
        return min(1.0, acceleration * ramp * self.time_scale / 2)


_recent: dict[object, Slew] = {}


def slew_for(plant: SpacecraftPlant, situation: Situation, quiet: Quiet) -> Slew:
    """A Slew that keeps its solutions, since every controller and the verdict ask the same one."""
    numbers = [plant.parameters, plant.input_limits[1], plant.state_limits[1]]
    key = (as_key(*numbers, situation.state, situation.target, situation.health), quiet)
    _recent[key] = _recent.pop(key) if key in _recent else Slew(plant, situation, quiet)
    if len(_recent) > 16:
        del _recent[next(iter(_recent))]
    return _recent[key]
