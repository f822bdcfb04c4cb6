"""A small rational model of the loop that flies, which is held against the exact loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag, schur

from ctrldesign.analysis.linear_loop import LinearLoop, closed_phases
from ctrldesign.arrays import Array, Complex
from ctrldesign.synthesis.frequency_response import Response
from ctrldesign.synthesis.mu import fast_modes, uncertain_plant
from ctrldesign.synthesis.mu.fast_modes import Envelope
from ctrldesign.synthesis.mu.small_gain import ON_THE_CIRCLE
from ctrldesign.synthesis.mu.truncation import UncertainLoop, balanced
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians
from ctrldesign.synthesis.realisation import System, equilibrated, in_series
from ctrldesign.synthesis.reduction import uncoupled

# At 95 % of the margin, an error of 5 % in a pole's decay moves the margin by about 0.25 %.
INSIDE = 0.95
REMAINDER = 0.05
_AIM = 0.6 * REMAINDER  # for the repeats alone
_MOST_SCALINGS = 56  # the sum of the squares of the repeats
_WEAK = 0.5  # the most loop gain of the modes that are only bounded
_SLOW = 0.7  # a pole that loses more in one sample is far from any instability


class RationalLoop:
    """`model` stands for the `exact` loops at these `points`: the middle first, and the worst last.

    The model's full block, if it has one, holds the fastest modes.
    """

    def __init__(
        self, jacobians: Jacobians, points: Sequence[Array], exact: Sequence[LinearLoop]
    ) -> None:
        self._points, self._exact, self._middle = points, exact, exact[0]
        self._plant, self._sample_time = exact[0].plant.plant, exact[0].sample_time
        self._jacobians = uncertain_plant.with_lag(self._plant, jacobians.dynamics)
        self._matrices = [self._jacobians.at(each) for each in points]
        n = len(self._jacobians.system.d)
        self._measured, self._is_linear = jacobians.measured.widened(n), jacobians.is_linear
        for count, whole in self._candidates():
            self._fast = count
            moved = [self._moved_poles(*each) for each in zip(exact, self._matrices, strict=True)]
            if self._fast:  # their effect there is the full block's to cover, and is no remainder
                moved[-1] = moved[-1][:0]
            self.model = self._simplest(whole)
            self.remainder = self._remainder(self.model, moved)
            if self.remainder <= REMAINDER:
                break

    def _candidates(self) -> Iterator[tuple[int, UncertainLoop]]:
        """The number of poles that are only bounded, and the loop without them.

        A linear plant is first tried whole, since a weak mode can still move a slow pole.
        """
        inputs, outputs = len(self._plant.inputs), len(self._measured.system.d)
        none = Envelope(np.zeros((outputs, 0)), np.zeros((0, inputs)))
        if self._is_linear:
            yield 0, self._closed(0, none)
        if found := self._without_weak_modes():
            yield found
        elif not self._is_linear:
            yield 0, self._closed(0, none)

    def _without_weak_modes(self) -> tuple[int, UncertainLoop] | None:
        plant, n = self._plant, len(self._jacobians.system.d)
        strengths = [each.plant.strength for each in self._exact]
        strong = [
            each * np.append(np.ones(n), strength)
            for each, strength in zip(self._matrices, strengths, strict=True)
        ]
        cuts, measured = fast_modes.cuts(strong[0][:, :n], self._sample_time), self._measured
        # The envelope is that of a mode whose input is held over a whole sample.
        is_split = bool(self._middle.dead_times.split_inputs)
        if plant.stepping.by_differences or len(measured.owners) or is_split:
            cuts = []
        modal = list(map(fast_modes.Modal.of, strong)) if cuts else []
        for count in cuts:
            bound = fast_modes.envelope(
                modal, measured.system.d, count, self._sample_time, plant.input_scale
            )
            if bound is None:
                continue
            loop = self._closed(count, bound)
            if Response(loop.keeping(np.zeros(0, int)).system, self._sample_time).peak() < _WEAK:
                return count, loop
        return None

    def _closed(self, count: int, bound: Envelope) -> UncertainLoop:
        """On the plant's whole state, since what conservation fixes depends on the parameters."""
        middle, plant = self._middle, self._plant
        lft, lift = fast_modes.residualised(self._jacobians, count)
        n = len(lift.T)
        # The states that hold the inputs are fast, and no deviation meets them.
        own = n if count else n - plant.stepping.held_inputs
        fastest = max(
            abs(np.linalg.eigvals(lft.at(each)[:own, :own])).max() for each in self._points
        )
        lft = uncertain_plant.sampled(plant, lft, self._sample_time, fastest)
        n = len(lft.system.d)  # with the older commands that a dead time leaves acting
        lift = lift @ np.eye(len(lift.T), n)
        (a, b, c, d), owners = uncertain_plant.with_gains(plant, lft, middle.plant.strength)
        sensor, owners = self._measured.system, np.append(owners, self._measured.owners)
        controller = [probed(each, np.hstack([sensor.c, bound.left])) for each in middle.controller]
        phases = closed_phases(d[:, :n], d[:, n:], sensor.d @ lift, controller)
        # A slow star tracker's corrections are spread over its period.
        whole, added, asked, direct = (np.mean(each, axis=0) for each in zip(*phases, strict=True))
        # The channels are the motion's, then the measurement's, and then the full block's.
        unread = np.zeros((len(sensor.a), len(asked)))
        of_input = np.vstack([b[:, n:], unread, bound.right])
        of_state = np.vstack([b[:, :n], sensor.b @ lift, np.zeros((len(bound.right), n))])
        feedback = block_diag(a, sensor.a, np.zeros((len(bound.right), len(bound.left.T))))
        embedding = np.eye(len(whole), n)
        system = System(
            whole,
            np.hstack([embedding @ c, added]),
            of_state @ embedding.T + of_input @ asked,
            feedback + of_input @ np.pad(direct, [(0, 0), (len(a), 0)]),
        )
        system = in_series(system, bound.weight(len(owners)))
        # Slower modes than the loop's are conserved, or no actuator moves them.
        edge = np.exp(0.3 * middle.poles.real.max() * self._sample_time)
        if self._is_linear:  # a parameter may make one of the latter grow
            edge = max(edge, 1 - ON_THE_CIRCLE)
        return UncertainLoop(without_modes(system, lambda pole: abs(pole) >= edge), owners)

    def _simplest(self, loop: UncertainLoop) -> UncertainLoop:
        """With the fewest repeats that follow it, or the most that can be afforded."""
        loop, weights = balanced(loop, self._points)
        order, model = np.argsort(-weights), loop.keeping(np.zeros(0, int))
        poles = [self._moved(self._multipliers(loop, each)) for each in self._points]
        for count in range(1, len(order) + 1):
            if self._remainder(model, poles, _AIM) <= _AIM:
                break
            if (np.bincount(loop.owners[order[:count]]) ** 2).sum() > _MOST_SCALINGS:
                break
            model = loop.keeping(np.sort(order[:count]))
        return model

    def _multipliers(self, model: UncertainLoop, point: Array) -> Complex:
        """Over the controller's period."""
        return np.linalg.eigvals(model.transition_at(point)).astype(complex) ** len(
            self._middle.phases
        )

    def _moved(self, multipliers: Complex) -> Complex:
        """The slow ones that differ from the middle's."""
        period = len(self._middle.phases)
        slow = multipliers[abs(multipliers) > _SLOW**period]
        apart = abs(slow[:, None] - np.exp(self._middle.poles * period * self._sample_time))
        return slow[apart.min(axis=1) > -REMAINDER * np.log(abs(slow))]

    def _moved_poles(self, loop: LinearLoop, matrices: Array) -> Complex:
        """Those of an exact loop, but for the bounded modes' own."""
        span = len(loop.phases) * self._sample_time
        exact, own = np.exp(loop.poles * span), np.linalg.eigvals(matrices[:, : len(matrices)])
        for pole in np.exp(own[fast_modes.fastest(own, self._fast)] * span):
            exact = exact[abs(exact - pole) > _WEAK * (1 - abs(pole))]
        return self._moved(exact)

    def _remainder(
        self, model: UncertainLoop, multipliers: Sequence[Complex], enough: float = np.inf
    ) -> float:
        """The model's largest relative error in the decay of these, which are given for each point."""
        worst = 0.0
        for point, exact in zip(self._points, multipliers, strict=True):
            own = np.append(self._multipliers(model, point), 0)
            nearest = own[abs(exact[:, None] - own).argmin(axis=1)]
            errors = abs(np.log(abs(nearest) + 1e-300) / np.log(abs(exact)) - 1)
            if (worst := max(worst, errors.max(initial=0))) > enough:
                break
        return float(worst)


def probed(controller: System, errors: Array) -> System:
    """With further inputs that add to the reading through `errors`, in place of any that it had."""
    inputs = np.hstack([np.eye(len(errors)), errors])
    a, b, c, d = controller
    return System(a, b[:, : len(errors)] @ inputs, c, d[:, : len(errors)] @ inputs)


def without_modes(system: System, is_left_out: Callable[[complex], bool]) -> System:
    system = equilibrated(system)
    form, turn, count = schur(
        system.a, sort=lambda real, imaginary: not is_left_out(complex(real, imaginary))
    )
    projection, lift = uncoupled(form, turn, count)
    return system.transformed(projection[:count], lift[:, :count])
