"""What a slew leaves in closed loop over a range of frequencies, and a step that makes it less."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Plan, Tracking
from ctrldesign.guidance.robust.detuned_loops import DetunedLoops, LoopModel, Outcome, Path
from ctrldesign.guidance.robust.path_limits import PathLimits
from ctrldesign.guidance.robust.spline import Spline
from ctrldesign.guidance.slew.problem import Slew
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, RIGID
from ctrldesign.plants.stepper import Stepper
from ctrldesign.solvers.least_squares import bounded_step
from ctrldesign.spec import limits
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.native import compiled
from ctrldesign.synthesis import unit_box

MOST_MODES = 12
CHECKED = 192  # vehicles
_LEVELS = 12  # of the frequencies, for the first vehicles in the least squares
_ADDED = 4  # of the worst checked vehicles join them in a round
_MOST_DESIGNED = 34  # vehicles in the least squares
_SMOOTHING = 0.01  # what a bend of a whole limit in the commands weighs, in tolerances
_SHORT_STEP = 0.1  # the damping from which a step counts as short
_FEEDBACK_SLACK = 1.1  # times the most feedback on the vehicles that are designed for
_NEARLY_QUIET = 3000  # tolerances. Until then the feedback says little of what it will be


class Loop(NamedTuple):
    """What the law and the settings ask of a slew. `as_plan` takes states and delivered inputs."""

    sample_time: float
    tracking: Tracking
    as_plan: Callable[[Array, Array], Plan]
    torque_share: float
    cone_margin: float


class Trial(NamedTuple):
    """Commands, as shares of the working actuators' limits, flown on the design model."""

    spline: Spline
    plan: Plan
    states: Array
    path: Path
    miss: Array  # the last state's deviation from rest at the target
    outcome: Outcome  # on the vehicles that are designed for


class Verdict(NamedTuple):
    """The most that a trial leaves on the vehicles that it is checked on."""

    trial: Trial
    angle: float
    rate: float
    excess: float  # the larger of those over its tolerance, or infinite if a limit is broken


class ShapingProblem:
    """`fastest` holds the commands of the rigid optimum, one row a sample."""

    def __init__(self, slew: Slew, spread: float, loop: Loop) -> None:
        self.slew, self.loop = slew, loop
        plant, modes, dt = slew.plant, _loudest(slew.plant), loop.sample_time
        rigid = slew.rigid_optima[0]
        if rigid.duration > limits.SHAPED_SAMPLES / 2 * dt:
            raise DesignError(
                f"the slew takes over {limits.SHAPED_SAMPLES // 2} samples, which is too many to shape in "
                "closed loop. Lengthen sample_time, or remove robust."
            )
        self._kept = np.r_[
            : plant.wheels.stop, plant.modal.start + modes, plant.modal_rates.start + modes
        ]
        self._tolerance = np.array([slew.quiet.angle, slew.quiet.rate])
        self._model = LoopModel(
            plant.with_modes(modes.tolist()), slew.situation.health, dt, self._tolerance
        )
        self._most = plant.input_limits[1][self._model.working]
        self._designed, self._checked = (
            DetunedLoops(self._model, 1 + spread * each) for each in _deviations(len(modes))
        )
        stepper = Stepper(plant, dt, 2)
        self._sample = BoundFunction(compiled(stepper.sample))
        *_, parameters, weights = self._sample.inputs.values()
        parameters[:], weights[:] = plant.parameters, stepper.weights(plant)
        times = np.arange(max(math.ceil(rigid.duration / dt), 2) + 1) * dt
        self.fastest = rigid.stretched(times[-1]).on(times).inputs
        self._limits = PathLimits(plant.model, self._flown(self.fastest), loop.cone_margin)

    def first_guess(self, commands: Array, count: int) -> Spline:
        """These commands in `count` samples: slowed down, which suits a start at rest, or as they are."""

        def missed(spline: Spline) -> float:
            miss = self._miss(self._flown(spline.commands))
            turn, rate = np.linalg.norm(miss[:RIGID].reshape(2, 3), axis=1)
            return float(turn + rate * count * self.loop.sample_time / 4)

        return min(Spline.stretched(commands, count), Spline.padded(commands, count), key=missed)

    def tried(self, spline: Spline) -> Trial:
        states = self._flown(spline.commands)
        if not np.isfinite(states).all():
            raise DesignError("shaping the slew in closed loop met a motion that is not finite.")
        plan = self.loop.as_plan(states, self._delivered(spline.commands))
        feedback = self.loop.tracking(plan, self.slew.situation.health)
        path = self._model.path(states[:, self._kept], spline.commands * self._most, feedback)
        miss = self._miss(states)
        return Trial(spline, plan, states, path, miss, self._designed.flown(path, miss))

    def checked(self, trial: Trial, aim: float) -> tuple[Verdict, Trial]:
        """The worst vehicles that exceed `aim` are designed for from now on, as in the trial returned."""
        outcome, designed = self._checked.flown(trial.path, trial.miss), self._designed.factors
        peaks = outcome.peaks()
        totals = abs(trial.path.commands + outcome.feedback_range) / self._most
        kept = totals.max() <= 1 and self._limits.are_kept(trial.states, outcome.strays)
        angle, rate = peaks.max(axis=0) * self._tolerance
        verdict = Verdict(trial, angle, rate, peaks.max() if kept else math.inf)
        if peaks.max() > aim and len(designed) < _MOST_DESIGNED:
            worst = self._checked.factors[np.argsort(-peaks.max(axis=1))[:_ADDED]]
            self._designed = DetunedLoops(self._model, np.vstack([designed, worst]))
            trial = trial._replace(outcome=self._designed.flown(trial.path, trial.miss))
        return verdict, trial._replace(
            outcome=trial.outcome._replace(
                feedback_range=outcome.feedback_range, strays=outcome.strays
            )
        )

    def improved(self, trial: Trial, damping: float) -> tuple[Spline, float]:
        """A Gauss-Newton step, and the peak that it should leave. The gains are taken as fixed."""
        spline, path, outcome = trial.spline, trial.path, trial.outcome
        weights, (loops, looks, _, size) = spline.weights.ravel(), outcome.readings.shape
        sensitivities = self._model.sensitivities(path, spline.basis, self._most)
        pushes = path.gains[:-1] @ sensitivities[:-1] + np.kron(
            spline.basis[:, None], np.diag(self._most)
        )
        effects = self._designed.effects(path, pushes)
        roots = np.asarray(np.linalg.qr(outcome.readings.reshape(loops, -1, size), "r"))
        roots /= math.sqrt(loops * looks)
        bending = _SMOOTHING * spline.bending
        lower, upper = self._bounds(trial)
        # A step that is kept short only corrects, and does not smooth what is already there.
        bent = bending @ weights if damping < _SHORT_STEP else np.zeros(len(bending))
        step = bounded_step(
            np.vstack([*(roots @ effects), bending, damping * np.eye(weights.size)]),
            np.r_[(roots @ outcome.ends[..., None]).ravel(), bent, 0 * weights],
            (lower - weights, upper - weights),
            *self._limits.linearised(
                trial.states, _allowance(outcome) * outcome.strays, sensitivities
            ),
        )
        if step is None:
            return spline, math.inf
        expected = outcome._replace(ends=outcome.ends + effects @ step).peaks().max()
        return spline.moved(step), float(expected)

    def _bounds(self, trial: Trial) -> tuple[Array, Array]:
        """On the weights: the plan's share of each limit, or less where feedback needs the room."""
        share = self.loop.torque_share
        least, most = _allowance(trial.outcome) * trial.outcome.feedback_range / self._most
        below, above = (
            np.clip(0.995 - trial.spline.largest_under_each(each), share / 2, share)
            for each in (-least, most)
        )
        return -below.ravel(), above.ravel()

    def _miss(self, states: Array) -> Array:
        """From rest at the target, or from turning with it. The wheels' momenta are free."""
        plant, state = self._model.plant, states[-1, self._kept]
        target = ca.DM(self.slew.situation.target_at((len(states) - 1) * self.loop.sample_time))
        rest = plant.rest_at(flat(plant.targets.nearest(ca.DM(state), target)))
        rest[plant.wheels] = state[plant.wheels]
        miss = flat(plant.difference(ca.DM(state), ca.DM(rest)))
        miss[RATE_ERROR] = flat(self.slew.rate_from(ca.DM(state), target))
        return miss

    def _delivered(self, commands: Array) -> Array:
        working = self._model.working
        inputs = np.zeros((len(commands), len(self.slew.plant.inputs)))
        inputs[:, working] = commands * self._most * self.slew.situation.health[working]
        return inputs

    def _flown(self, commands: Array) -> Array:
        (clocked, held, *_), (after,) = self._sample.inputs.values(), self._sample.outputs.values()
        states = np.zeros((len(commands) + 1, len(clocked)))
        states[0, 1:] = self.slew.situation.state
        for k, inputs in enumerate(self._delivered(commands)):
            clocked[:], held[:] = states[k], inputs
            self._sample.evaluate()
            states[k + 1] = after
        return states[:, 1:]


def _allowance(outcome: Outcome) -> float:
    """The factor on a trial's feedback and errors by which the next keeps clear of its limits."""
    return _FEEDBACK_SLACK if outcome.peaks().max() < _NEARLY_QUIET else 0.0


def _loudest(plant: SpacecraftPlant) -> Array:
    """The modes whose ringing, after a step in torque, gives the hub the most rate."""
    modes = plant.vehicle.modes
    rocking = np.linalg.solve(plant.vehicle.hub_inertia, modes.coupling.T)
    return np.sort(np.argsort(-(rocking**2).sum(axis=0) / modes.frequencies)[:MOST_MODES])


def _deviations(modes: int) -> tuple[Array, Array]:
    """Rows within -1 and 1, to design for and to check on. Each mode takes its levels in its own order."""
    random, ends = np.random.default_rng(0), unit_box.ends(modes)

    def shuffled(count: int) -> Array:
        levels = np.cos(np.linspace(0, np.pi, count))
        return random.permuted(np.tile(levels[:, None], modes), axis=0)

    corners = unit_box.random_corners(modes, CHECKED // 4 - 2, random)
    checked = np.vstack([ends, corners, shuffled(3 * CHECKED // 4)])
    return np.vstack([ends, shuffled(_LEVELS)]), checked
