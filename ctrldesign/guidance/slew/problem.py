"""A spacecraft's slew to rest as a minimum-time transfer, rigid first and then with its modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation, as_key
from ctrldesign.guidance.planner import VibrationTolerance
from ctrldesign.guidance.reachability import (
    ON_TARGET,
    MomentumBudget,
    actuated_directions,
    holding_torque,
)
from ctrldesign.guidance.slew.free_modes import Oscillator, oscillators
from ctrldesign.guidance.slew.rigid_equations import SlewNumbers, nearness, rate_from, rigid_family
from ctrldesign.guidance.slew.size import SlewSize
from ctrldesign.plants.spacecraft.cones import clearances
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.recent import Recent
from ctrldesign.solvers.minimum_time import Solver, why_none
from ctrldesign.solvers.transfer import Family, Trajectory, Transfer

_STARTS = 12
SWITCH_STEPS = 4  # a bang-bang torque steps by 1, 2 and 1 times its limit
_MOST_PLANNED_MODES = 8
_NARROWEST = 0.03  # rad
_MOST_CYCLES = 50  # a mode that rings more often than this in a slew costs no measurable time


class Slew:
    """From a situation to rest at its target, which must be within reach."""

    def __init__(
        self,
        plant: SpacecraftPlant,
        situation: Situation,
        quiet: VibrationTolerance,
        by_stages: bool = False,
    ) -> None:
        """`by_stages` is the Solver's, for the rigid slew."""
        self._by_stages = by_stages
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
        nearest = flat(plant.targets.nearest(ca.DM(self._start), ca.DM(situation.target)))
        self._turn = self._rolled((attitude.inv() * Rotation.from_quat(nearest)).as_rotvec())
        self._spin = self._rolled(flat(self.rate_from(ca.DM(self._start), ca.DM(situation.target))))
        cones = plant.vehicle.cones
        self._depth = -clearances(cones, self._start[ATTITUDE]).min(initial=0) if cones else 0.0
        self._motions: dict[bool, list[Trajectory]] = {}

    def rate_from(self, state: Expr, target: Expr) -> Expr:
        """The body's rate less that of the target, which is at this attitude."""
        if not self.situation.moves:
            return self.plant.model.relative_rate(state)
        return rate_from(self.plant.model, state, target, self.situation.target_rate)

    def _rolled(self, turn: Array) -> Array:
        """On two axes, with the roll about the boresight that brings it into their plane."""
        if not self._rolls:
            return turn
        normal = np.linalg.svd(self._accelerations)[0][:, 2]
        boresight = self.plant.vehicle.boresight
        return turn - boresight * (normal @ turn) / (normal @ boresight)

    @property
    def _rolls(self) -> bool:
        return self._span.shape[1] == 2 and not float(
            self.plant.actuation.underactuated(ca.DM(self.situation.health))
        )

    @cached_property
    def excited_modes(self) -> list[Oscillator]:
        """The modes that the working actuators can drive."""
        found = oscillators(self.plant.vehicle) if self.plant.vehicle.modes else []
        return [each for each in found if self._worst(each) > 1e-4]

    @cached_property
    def planned(self) -> list[Oscillator]:
        """The modes that a bang-bang slew could leave ringing by more than `quiet`."""
        slow = [
            o
            for o in self.excited_modes
            if o.pole.imag * self.size.duration < 2 * np.pi * _MOST_CYCLES
        ]
        loud = sorted((o for o in slow if self._worst(o) > 1), key=self._worst, reverse=True)
        return sorted(loud[:_MOST_PLANNED_MODES], key=lambda each: each.pole.imag)

    def arrived(self, tolerance: float = ON_TARGET) -> bool:
        """Whether the vehicle is within `tolerance`, in rad, and would stop within it too."""
        if not self._working.size:
            return True
        stopping = self.size.stopping_time * np.linalg.norm(self._spin)
        return bool(np.linalg.norm(self._turn) + stopping + self._depth < tolerance)

    @property
    def starts_at_speed(self) -> bool:
        """Whether three axes work, and much of the slew will go on stopping the present motion."""
        return self._span.shape[1] == 3 and self.size.stopping_time > self.size.duration / 5

    @cached_property
    def rigid_optima(self) -> list[Trajectory]:
        amplitude, guesses = min(1.0, 3 * self.size.ramp_time / self.size.duration), []
        if self.plant.vehicle.cones and not self._depth:
            free = self.plant.with_vehicle(replace(self.plant.vehicle, cones=()))
            optima = slew_for(free, self.situation, self.quiet, self._by_stages).rigid_optima
            guesses = [self._with_cones(each) for each in optima]
            if self._clears_the_cones(guesses[0]):
                return [each for each in guesses if self._clears_the_cones(each)]
        solver = Solver(self._rigid_transfer, by_stages=self._by_stages)
        found = solver.search(2 * _STARTS if guesses else _STARTS, amplitude)
        found = sorted(found + solver.best_of(guesses[:1]), key=lambda motion: motion.duration)
        if self.size.stopping_time > self.size.duration / 10:
            # At speed, strong guesses overshoot and come back, where going on round may be quicker.
            braking = np.linalg.lstsq(self._accelerations, -self._spin / self.size.duration)[0]
            for pace in (1.0, self.size.duration / self.size.stopping_time):
                found += solver.search(_STARTS // 2, amplitude / 4, pace * braking, pace)
            found.sort(key=lambda motion: motion.duration)
        if not found and self.plant.feels_outside_torque:
            # Over a long guess, a torque that is not resisted spins the vehicle up.
            found = solver.search(_STARTS, amplitude, self._holding_inputs())
        if not found:
            raise DesignError(
                f"no slew of up to {30 * self.size.duration:.3g} s was found that ends at rest with "
                f"actuators {', '.join(str(i + 1) for i in self._working)} within their limits"
                f"{' and the cones' if self.plant.vehicle.cones else ''}. "
                f"{why_none(solver.failures)} Check the torque, momentum and rate limits against "
                "the initial rate."
            )
        return found

    def _holding_inputs(self) -> Array:
        """Those that balance the outside torque, at rest in the starting attitude."""
        torque = holding_torque(self.plant, self._start[ATTITUDE])
        acceleration = np.linalg.solve(self.plant.vehicle.inertia, torque)
        return np.linalg.lstsq(self._accelerations, acceleration)[0]

    def _with_cones(self, free: Trajectory) -> Trajectory:
        flown = self._rigid_transfer.flown(free.times, free.inputs)
        return replace(flown, doubt=free.doubt)

    def _clears_the_cones(self, motion: Trajectory) -> bool:
        times = np.union1d(motion.times, np.linspace(0, motion.duration, 200))
        times = times[np.append(True, np.diff(times) > 1e-9 * motion.duration)]
        states = self._rigid_transfer.flown(times, motion.on(times).inputs).states
        return bool((states[:, -len(self.plant.vehicle.cones) :] <= 1).all())

    def solver(self, robust: bool = False) -> Solver:
        """Made anew each time: a Slew is kept for long, and IPOPT's work space is large."""
        return Solver(self.transfer(self.planned, robust))

    def optimum(self, robust: bool = False) -> Trajectory:
        """The fastest slew at full torque that leaves the planned modes at rest."""
        if not self.planned:
            return self.rigid_optima[0]
        if robust not in self._motions:
            self._motions[robust] = self._with_modes(robust)
        return self._motions[robust][0]

    def _with_modes(self, robust: bool) -> list[Trajectory]:
        # Random starts do badly here, so the rigid optima, slowed a little, are the guesses.
        solver, period = self.solver(robust), 2 * np.pi / self.planned[0].pole.imag
        for cycles in (0.5, 1.0, 2.0, 4.0):
            guesses = []
            for rigid in self.rigid_optima[:2]:
                duration = math.hypot(rigid.duration, cycles * (2 if robust else 1) * period)
                times = np.linspace(0, duration, solver.transfer.intervals(duration, 48) + 1)
                inputs = rigid.stretched(duration).on(times).inputs
                guesses.append(solver.transfer.flown(times, inputs))
            if found := solver.best_of(guesses):
                return found
        names = ", ".join(each.name for each in self.planned)
        raise DesignError(
            f"the rigid vehicle slews in {self.rigid_optima[0].duration:.4g} s, but no torque within "
            f"the limits was found that also leaves {names} at rest. {why_none(solver.failures)} "
            "Loosen the guidance's quiet_angle and quiet_rate, or add damping."
        )

    def transfer(self, excited: Sequence[Oscillator], robust: bool = False) -> Transfer:
        """The rigid transfer, with two more states for each mode and for each one's sensitivity."""
        rigid = self._rigid_transfer
        if not excited:
            return rigid
        z, inputs, span = rigid.step.sx_in()
        moved, acceleration = rigid.step(z, inputs, span), self._accelerations @ inputs
        if self._carries_momentum:  # then the gyroscopic torque drives the modes too
            acceleration = self.size.rate * (moved[RATE] - z[RATE]) / span
        sizes = {each: each.kick(self._accelerations) for each in excited}
        insensitive = [each for each in excited if robust and each in self.planned]
        before = {each: ca.SX.sym("c", 4 if each in insensitive else 2) for each in excited}
        after = {
            each: each.step(size * before[each], acceleration, span) / size
            for each, size in sizes.items()
        }

        def stacked(first: Expr, modes: dict[Oscillator, Expr]) -> Expr:
            return ca.vertcat(
                first,
                *(modes[each][:2] for each in excited),
                *(modes[each][2:] for each in insensitive),
            )

        def encode(state: Array) -> Array:
            modes = state[self.plant.flexible]
            values = np.array([each.reading @ modes / size for each, size in sizes.items()])
            return np.append(rigid.encode(state), values.view(float))

        whole = stacked(z, before)
        quiet = [self.quiet.amplitude(each.pole) / sizes[each] for each in [*excited, *insensitive]]
        free, (lower, upper) = np.full(2 * len(quiet), np.inf), rigid.state_limits
        return replace(
            rigid,
            step=ca.Function("step", [whole, inputs, span], [stacked(moved, after)]),
            miss=ca.Function("miss", [whole], [stacked(rigid.miss(z), before)]),
            tolerance=np.append(rigid.tolerance, np.repeat(quiet, 2)),
            start=np.append(
                np.nan_to_num(encode(self.situation.state)), np.zeros(2 * len(insensitive))
            ),
            state_limits=(np.append(lower, -free), np.append(upper, free)),
            fastest_rate=max(rigid.fastest_rate, *(each.pole.imag / 2 for each in excited)),
            encode=encode,
            family=None,
            numbers=np.zeros(0),
        )

    @cached_property
    def _rigid_transfer(self) -> Transfer:
        """In the variables of `rigid_family`."""
        model, size, situation = self.plant.model, self.size, self.situation
        kept = np.r_[: RATE.stop, RATE.stop + self._working[: model.wheel_count]]
        frame = model.geometry.local_frame(ca.DM(model.rest_at(situation.target))).full()[:, kept]
        momenta = self._torques.sum(axis=0) * size.burn_time
        scale = np.r_[[size.excursion / 2] * 3, 1, [size.rate] * 3, momenta][: len(kept)]
        encode, (turning, resting) = (frame / scale).T, self._ending_directions()
        numbers = SlewNumbers(
            frame[ATTITUDE, ATTITUDE],
            scale,
            np.delete(self._start, kept),
            situation.target,
            situation.target_rate if situation.moves else np.zeros(0),
            np.array([size.duration, size.excursion, size.rate]),
            turning,
            resting,
        )
        key = _of_vehicle(self.plant), as_key(situation.health), tuple(map(np.shape, numbers))
        torques = self._torques[: len(model.inputs)]
        family = _families.get(key, lambda: rigid_family(model, kept.tolist(), torques, numbers))
        packed = np.concatenate([flat(each) for each in numbers])
        step, miss = family.member(packed)
        angle_tolerance = np.full(len(turning), self.quiet.angle / size.excursion)
        rate_tolerance = np.full(len(resting), min(self.quiet.rate / size.rate, angle_tolerance[0]))
        clock = np.full(1 if situation.moves else 0, np.nan)
        bound = np.append(model.state_limits[1][kept] / scale, np.full(len(clock), np.inf))
        edges = np.ones(len(model.vehicle.cones))

        def encoded(state: Array) -> Array:
            mean = self._mean(state)
            return np.r_[encode @ mean, clock, flat(nearness(model, ca.DM(mean)))]

        # The mesh must be finer than the smallest cone, or the slew would step over it.
        narrowest = min((each.angle for each in model.vehicle.cones), default=np.inf)
        return Transfer(
            step=step,
            miss=miss,
            tolerance=np.append(angle_tolerance, rate_tolerance),
            start=np.nan_to_num(encoded(self.situation.state)),
            input_limits=(-np.ones(len(self._working)), np.ones(len(self._working))),
            state_limits=(np.append(-bound, -np.inf * edges), np.append(bound, edges)),
            time_scale=size.duration,
            fastest_rate=max(self._gyroscopic_rate, size.rate / max(narrowest, _NARROWEST)),
            encode=encoded,
            to_plant=lambda rows: rows @ self._torques.T,
            family=family,
            numbers=packed,
        )

    def _ending_directions(self) -> tuple[Array, Array]:
        """Of the turn and the rate that must vanish. The solver needs full rank, so those that
        conservation of momentum implies are left out."""
        vehicle, rank = self.plant.vehicle, self._span.shape[1]
        turning = resting = np.eye(3)
        if vehicle.boresight is not None:
            turning = null_space(vehicle.boresight[None]).T
        if self._rolls:
            resting = turning
        elif self.plant.wheel_count and rank < 3:
            resting = np.linalg.qr(vehicle.inertia @ self._span)[0].T
            if rank == 1 and not self._carries_momentum:
                turning = resting = np.linalg.qr(np.linalg.solve(vehicle.inertia, self._span))[0].T
        return turning, resting

    def _mean(self, state: Array) -> Array:
        """The state of the rigid vehicle that has the same momentum and mean attitude."""
        plant, model = self.plant, self.plant.model
        rocking = np.linalg.solve(plant.vehicle.inertia, plant.vehicle.modes.coupling.T)
        turn, rate = rocking @ state[plant.modal], rocking @ state[plant.modal_rates]
        shift = np.concatenate([turn, rate, np.zeros(model.wheel_count)])
        return flat(model.displaced(ca.DM(state[: len(model.states)]), ca.DM(shift)))

    def _worst(self, oscillator: Oscillator) -> float:
        """What a slew could leave in a mode, in units of what counts as quiet."""
        return (
            SWITCH_STEPS
            * oscillator.kick(self._accelerations)
            / self.quiet.amplitude(oscillator.pole)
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
    def size(self) -> SlewSize:
        vehicle = self.plant.vehicle
        by_rate = vehicle.max_rate / np.maximum(abs(self._accelerations).sum(axis=1), 1e-300)
        capacity = vehicle.actuators.max_momentum[self._working[: self.plant.wheel_count]]
        by_momentum = capacity / self._torques.sum(axis=0)[: len(capacity)]
        ramp = float(min(np.median(by_rate), np.median(by_momentum) if capacity.size else np.inf))
        return SlewSize(
            self._accelerations, self._span.shape[1], ramp, self._turn, self._spin, self._depth
        )


_recent = Recent[Slew](16)
_families = Recent[Family](8)


def slew_for(
    plant: SpacecraftPlant, situation: Situation, quiet: VibrationTolerance, by_stages: bool = False
) -> Slew:
    """A Slew that keeps its solutions, since every controller and the verdict ask the same one."""
    key = _of_vehicle(plant), situation.key, quiet, by_stages
    return _recent.get(key, lambda: Slew(plant, situation, quiet, by_stages))


def _of_vehicle(plant: SpacecraftPlant) -> object:
    vehicle = plant.vehicle
    numbers = [plant.parameters, plant.input_limits[1], plant.state_limits[1], vehicle.across]
    numbers += [np.r_[each.axis, each.pole, each.side * each.angle] for each in vehicle.cones]
    return plant.dynamics, as_key(*numbers)
