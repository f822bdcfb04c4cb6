"""The minimum-time problem, solved on a mesh that adapts, and checked by finer steps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ctrldesign import progress
from ctrldesign.arrays import Array
from ctrldesign.recent import Recent
from ctrldesign.solvers.path_limits import PathLimits
from ctrldesign.solvers.transcription import Attempt, Transcription
from ctrldesign.solvers.transfer import (
    MOST_INTERVALS,
    RADIANS_AN_INTERVAL,
    Family,
    Trajectory,
    Transfer,
)

SHORTEST = 1e-3  # duration, in a transfer's time scale
_LONGEST = 30.0
_COARSE_INTERVALS = 16
_MESH_ROUNDS = 10
_SETTLED = 3e-4  # a finer mesh that changes the time by less than this ends the refinement
_RIVALS = 3  # coarse optima that are refined
_RIVAL_GAP = 0.02  # one this close to the best may overtake it when refined
_STEP_ERROR = 2e-4  # the share of the time that the integration's error may cost
_MOST_SUBSTEPS = 16
_BULGE = 2e-3  # of a limit, by which a state may pass it between the nodes
_INFEASIBLE = "Infeasible_Problem_Detected"
_shared = Recent[tuple[Family, Transcription]](4)


class Solver:
    """From many guesses, on finer and finer meshes."""

    def __init__(
        self,
        transfer: Transfer,
        most_intervals: int = MOST_INTERVALS,
        midway: bool = False,
        patience: int = 1,
        by_stages: bool = False,
    ) -> None:
        """With `midway`, state limits also hold at the middle of each interval.

        `patience` is a factor on the iterations that a solve may take. With `by_stages`, which
        needs equations that are finite everywhere, fatrop tries first. Compiled, it takes half as long
        as IPOPT. It is slower under state limits, and is given up once it has failed.
        """
        self.transfer, self._most_intervals, self._patience = transfer, most_intervals, patience
        self._by_stages = by_stages and not np.isfinite(transfer.state_limits).any()
        self.failures = Counter[str]()
        self._pose(1, midway)

    def _pose(self, substeps: int, midway: bool) -> None:
        self._substeps, self._midway = substeps, midway
        self._path = PathLimits(self.transfer, substeps, midway)
        family, path = self.transfer.family, self._path
        if family and path.shape:
            key = *map(hash, family), path.shape
            self._transcription = _shared.get(key, lambda: (family, Transcription(family, path)))[1]
        else:
            self._transcription = Transcription(family or Family.of_one(self.transfer), path)

    def search(
        self, starts: int, amplitude: float = 1.0, about: Array | float = 0.0, pace: float = 1.0
    ) -> list[Trajectory]:
        """The best local optima, fastest first, from seeded guesses of three cosine waves.

        One start is not enough: local optima run to 2.5 times the best, and the eigenaxis is one.
        The waves are added to the inputs `about`, and last about the time scale over `pace`.
        """
        transfer, random = self.transfer, np.random.default_rng(0)
        count = transfer.intervals(transfer.time_scale, _COARSE_INTERVALS)
        waves = np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, [1, 2, 3]))
        found: list[Trajectory] = []
        for attempt in range(2 * starts):
            times = np.linspace(
                0, transfer.time_scale / pace * 2 ** random.uniform(-0.5, 0.7), count + 1
            )
            inputs = about + amplitude / 2 * waves @ random.normal(
                size=(3, len(transfer.input_limits[0]))
            )
            guess = transfer.flown(times, np.clip(inputs, *transfer.input_limits))
            if motion := self.solve(guess, near=False):
                found.append(motion)
            best = min((each.duration for each in found), default=0.0)
            hits = sum(each.duration < 1.001 * best for each in found)
            if hits >= 2 * starts // 3 or (attempt + 1 >= starts and hits >= 3):
                break
        return self.best_of(rivals(found))

    def best_of(self, guesses: Iterable[Trajectory]) -> list[Trajectory]:
        """Each guess refined until a finer mesh gains nothing; those that solve, fastest first."""
        refined = filter(None, map(self._refined, guesses))
        return sorted(refined, key=lambda motion: motion.duration)

    def solve(
        self, guess: Trajectory, near: bool, limits: Transfer | None = None
    ) -> Trajectory | None:
        """The local optimum on the guess's mesh, or None. `limits` may draw the limits in."""
        return self._solved(guess, near, limits or self.transfer)[0]

    def _solved(
        self, guess: Trajectory, near: bool, limits: Transfer
    ) -> tuple[Trajectory | None, Array]:
        """With the costates: the gradient of the time in each interval's end state."""
        count, size, scale = len(guess.inputs), self._path.size, self.transfer.time_scale
        if not np.isfinite(guess.states).all():
            return None, np.zeros(0)
        states, inputs = self._path.lifted(guess)
        own, width = len(limits.start), inputs.shape[1]

        def packed(states: Array, inputs: Array, duration: float, start: Array) -> Array:
            nodes = np.empty((count + 1, size + 1 + width))
            nodes[:, :size], nodes[:, size], nodes[:-1, size + 1 :] = states, duration, inputs
            nodes[0, :size] = start
            return nodes.ravel()[:-width]

        start = self._path.start(limits)
        lower, upper = (
            packed(*self._path.bounds(limits, side), reach, start)
            for side, reach in enumerate([SHORTEST, _LONGEST])
        )
        first = packed(states, inputs, guess.duration / scale, start)
        fractions = np.diff(guess.times) / guess.duration
        parameters = np.concatenate([fractions, [scale], self.transfer.numbers])
        attempt = Attempt(count, near, self._patience * (200 if near else 100), self._by_stages)
        solution = self._transcription.solve(attempt, first, (lower, upper), parameters)
        if solution.failure and self._by_stages:  # IPOPT recovers from more, and says why it fails
            self._by_stages = False
            return self._solved(guess, near, limits)
        progress.step()
        if solution.failure:
            self.failures[solution.failure] += 1
            return None, np.zeros(0)
        nodes = np.append(solution.nodes, inputs[0]).reshape(count + 1, -1)
        times = guess.times * (nodes[-1, size] * scale / guess.duration)
        found = Trajectory(
            times, nodes[:, :own], nodes[:-1, size + 1 : size + 1 + guess.inputs.shape[1]]
        )
        of_gaps = solution.multipliers[: count * (size + 1)].reshape(count, -1)
        return found, scale * of_gaps[:, :own]

    def _refined(self, guess: Trajectory) -> Trajectory | None:
        """On finer meshes. The result is integrated again in finer steps, which may ask for more."""
        count = self.transfer.intervals(guess.duration, 2 * _COARSE_INTERVALS)
        if len(guess.inputs) < count:
            guess = guess.on(np.linspace(0, guess.duration, count + 1))
        coarser = np.inf  # the time with half the steps
        while True:
            motion, costates = self._on_finer_meshes(guess)
            if motion is None:
                return None
            error, bulges = self._checked(motion, costates)
            # Where the least time has a corner its costates are huge, and only a trial tells.
            error = min(error, abs(coarser / motion.duration - 1))
            finer = error > _STEP_ERROR and self._substeps < _MOST_SUBSTEPS
            if not finer and (self._midway or not bulges):
                return replace(motion, doubt=motion.doubt + error)
            coarser = motion.duration if finer else np.inf
            self._pose(2 * self._substeps if finer else self._substeps, self._midway or bulges)
            guess = motion if len(motion.inputs) <= self._most_intervals / 2 else guess

    def _on_finer_meshes(self, guess: Trajectory) -> tuple[Trajectory | None, Array]:
        motion, costates = self._solved(guess, True, self.transfer)
        if motion is None:
            motion, costates = self._solved(guess, False, self.transfer)
        change = 1.0
        for _ in range(_MESH_ROUNDS):
            if motion is None or len(motion.inputs) > self._most_intervals:
                break
            guess = motion.on(self._finer_mesh(motion))
            finer, finer_costates = self._solved(guess, True, self.transfer)
            if finer is None:
                finer, finer_costates = self._solved(guess, False, self.transfer)
            if finer is None:
                break
            change = abs(finer.duration / motion.duration - 1)
            motion, costates = finer, finer_costates
            if change < _SETTLED:
                break
        return motion and replace(motion, doubt=change), costates

    def _checked(self, motion: Trajectory, costates: Array) -> tuple[float, bool]:
        """The share of the time that integration errors cost, and whether a limit is passed."""
        step, count = self.transfer.step.map(len(motion.inputs)), 4 * self._substeps
        path, spans = [motion.states[:-1].T], np.diff(motion.times)[None, :] / count
        for _ in range(count):
            path.append(step(path[-1], motion.inputs.T, spans).full())
        error = abs(np.sum(costates * (path[-1].T - motion.states[1:]))) / motion.duration
        lower, upper = self.transfer.state_limits
        states, held = np.array(path).swapaxes(1, 2), self.transfer.beyond == 0
        allowance = _BULGE * np.minimum(
            np.where(upper > 1e-9, upper, 1), np.where(lower < -1e-9, -lower, 1)
        )
        bulges = ((states > upper + allowance) | (states < lower - allowance))[..., held].any()
        return float(np.nan_to_num(error, nan=1.0)), bool(bulges)

    def _finer_mesh(self, motion: Trajectory) -> Array:
        """Halves the intervals next to a switch, and those too long for the dynamics."""
        jumps = abs(np.diff(np.pad(motion.inputs, [(1, 1), (0, 0)]), axis=0)).max(axis=1)
        spans = np.diff(motion.times)
        split = np.maximum(jumps[:-1], jumps[1:]) > 0.1 * jumps.max()
        split |= spans * self.transfer.fastest_rate > 1.5 * RADIANS_AN_INTERVAL
        return np.sort(np.append(motion.times, (motion.times[:-1] + spans / 2)[split]))


def rivals(found: list[Trajectory]) -> list[Trajectory]:
    """The distinct optima that are close to the best."""
    distinct: list[Trajectory] = []
    for motion in sorted(found, key=lambda motion: motion.duration):
        if not distinct or (
            1.0005 * distinct[-1].duration
            < motion.duration
            < (1 + _RIVAL_GAP) * distinct[0].duration
        ):
            distinct.append(motion)
    return distinct[:_RIVALS]


def why_none(failures: Counter[str]) -> str:
    """What the solver's failures show, in words."""
    numerical = sum(failures.values()) - failures[_INFEASIBLE]
    if failures[_INFEASIBLE] > numerical:
        return (
            "Most starts ended where no small change meets the limits, so there is probably none."
        )
    reasons = ", ".join(each.replace("_", " ").lower() for each in failures if each != _INFEASIBLE)
    return (
        f"The solver failed numerically ({reasons or 'no finite guess'}), which does not show that "
        "none exists."
    )
