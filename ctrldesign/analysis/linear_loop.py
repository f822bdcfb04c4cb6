"""The whole plant at rest, closed by a linearised controller: its poles and its responses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, matrix_balance, null_space, schur

from ctrldesign.analysis.rest_point import RestPoint
from ctrldesign.arrays import Array, Complex
from ctrldesign.synthesis.hidden_modes import HiddenMode, unreachable_modes
from ctrldesign.synthesis.margins import Response, monodromy, periodic_response
from ctrldesign.synthesis.realisation import System, state_scales
from ctrldesign.synthesis.reduction import uncoupled

GROWTH = 1e-9  # in a sample: less is what rounding gives to a pole on the unit circle
_ON_THE_CIRCLE = 1e-7
_NO_EFFECT = 1e-6
_ROLL_ALONE = 0.01  # a mode with less pointing error than this, for each unit of roll
_NAMED = 3


class RestingPlant:
    """The true plant about a state of rest, without what conservation fixes or no actuator moves.

    `a` and `b` are sampled. `down` and `up` lead from the plant's deviations to its state and back.
    """

    def __init__(self, point: RestPoint, sample_time: float, keep_spare: bool) -> None:
        plant, state, health = point.plant, point.state, point.health
        self.point, self.plant, self.sample_time = point, plant, sample_time
        strength = np.append(plant.gains * health, np.ones(len(plant.inputs) - len(health)))
        self.strength = np.where(plant.actuation.commanded, strength, 0.0)
        a, b, _, _ = point.jacobians
        down, up = plant.equilibria.conserved(state, health, keep_spare)
        a, b = plant.actuation.with_lag(down @ a @ up, down @ b)
        up = up @ np.eye(len(down), len(a))
        down, b = np.eye(len(a), len(down)) @ down, b * self.strength
        self._continuous, tracked = (a, b), plant.targets.tracked_rows(state) @ up
        transition, effect = plant.stepping.discretised(a, b, sample_time)
        change = transition - np.eye(len(a))
        units = state_scales(change, effect * plant.input_scale, tracked)
        change, effect = change * units / units[:, None], effect / units[:, None]
        self.fixed = unreachable_modes(
            change, effect * plant.input_scale, lambda pole: abs(1 + pole) > 0.5
        )
        unseen = unreachable_modes(
            change.T, (tracked * units).T, lambda pole: abs(pole) < _ON_THE_CIRCLE
        )
        self.notes = self._named(self.fixed, up * units, "No working actuator can move")
        if not plant.actuation.wheel_count:
            self.notes += self._named(unseen, up * units, "No tracked output shows")
        lasting = [each.rows for each in self.fixed if abs(1 + each.pole) > 1 - GROWTH]
        rows = np.vstack([np.zeros((0, len(a))), *lasting])
        basis = null_space(np.vstack([rows.real, rows.imag]), 1e-6) if lasting else np.eye(len(a))
        self._reduce = basis.T / units
        self.down, self.up = self._reduce @ down, up * units @ basis
        self.a, self.b = np.eye(basis.shape[1]) + basis.T @ change @ basis, basis.T @ effect
        self.tracked = tracked * units @ basis
        deviation = ca.SX.sym("deviation", len(plant.deviations))
        jacobian = ca.jacobian(plant.measure(plant.displaced(ca.DM(state), deviation)), deviation)
        self.measured = ca.Function("measured", [deviation], [jacobian])(0).full()
        self.c = self.measured @ self.up
        self._into = down
        self.roll = None if plant.targets.free_turn is None else plant.targets.free_turn @ self.up

    def pushed(self, forces: Array) -> Array:
        """The sampled input matrix of held forces, given on the plant's deviations."""
        a, _ = self._continuous
        _, effect = self.plant.stepping.discretised(a, self._into @ forces, self.sample_time)
        return self._reduce @ effect

    def early_part(self, fraction: float) -> Array:
        """The part of `b` that comes from this fraction at the start of the sample."""
        remainder = (1 - fraction) * self.sample_time
        _, late = self.plant.stepping.discretised(*self._continuous, remainder)
        return self.b - self._reduce @ late

    def _named(self, modes: list[HiddenMode], up: Array, lead: str) -> list[str]:
        found = []
        for mode in sorted(modes, key=lambda each: -abs(1 + each.pole)):
            pole = complex(np.log(1 + mode.pole)) / self.sample_time
            shares = np.linalg.norm(
                mode.rows @ (up / (np.linalg.norm(up, axis=0) + 1e-300)).T, axis=0
            )
            names = [
                self.plant.deviations[i]
                for i in np.argsort(-shares)
                if shares[i] > 0.3 * shares.max()
            ]
            names = [name for name in names if not name.startswith("wheel_momentum")][:4]
            if names and pole.imag >= -1e-7 * abs(pole):
                at = f"{pole.real + 0:.3g}"
                if abs(mode.pole) < GROWTH:
                    at = "0"
                elif pole.imag > 1e-7 * abs(pole):
                    at += f" ± {pole.imag:.3g}j"
                grows = abs(1 + mode.pole) > 1 + GROWTH
                counted = "It grows." if grows else "The loop's figures leave it out."
                found.append(f"{lead} the hidden mode at {at}, in {', '.join(names)}. {counted}")
        if len(found) > _NAMED:
            found[_NAMED:] = [f"{lead} {len(found) - _NAMED} more modes."]
        return found


def closed_phases(
    transition: Array, effect: Array, measured: Array, controller: Sequence[System], late: int
) -> list[System]:
    """From the probes to the command that arrives, for each phase of the controller.

    The state is the plant's, the commands in transit, and the controller's. A late measurement acts as
    a late command does, which takes fewer states.
    """
    (n, m), p, own = effect.shape, len(measured), len(controller[0].a)
    size, phases = n + late * m + own, []
    for a, b, c, d in controller:
        asked = np.hstack([d[:, :p] @ measured, np.zeros((m, late * m)), c, d[:, p:]])
        queue = np.vstack([np.eye(late * m, asked.shape[1], n), asked])
        moved = transition @ np.eye(n, asked.shape[1])
        memory = np.hstack([b[:, :p] @ measured, np.zeros((own, late * m)), a, b[:, p:]])
        whole = np.vstack([moved + effect @ queue[:m], queue[m:], memory])
        phases.append(System(whole[:, :size], whole[:, size:], queue[:m, :size], queue[:m, size:]))
    return phases


class LinearLoop:
    """The `closed_phases` of a resting plant, without the modes that count as no pole."""

    def __init__(self, plant: RestingPlant, controller: Sequence[System], late: int) -> None:
        self.plant, self.sample_time = plant, plant.sample_time
        self.controller, self.late = controller, late
        self.phases = closed_phases(plant.a, plant.b, plant.c, controller, late)
        self.embedding = np.eye(len(self.phases[0].a), len(plant.a))
        self.into = self.embedding @ plant.b
        self.down, self.up = self._without_idle_modes()

    @cached_property
    def poles(self) -> Complex:
        """log(z) / time, with the plant's hidden modes only if they grow."""
        period = len(self.phases)
        multipliers = np.linalg.eigvals(
            self.down @ monodromy([each.a for each in self.phases]) @ self.up
        ).astype(complex)
        for mode in self.plant.fixed:
            size, fixed = abs(1 + mode.pole), (1 + mode.pole) ** period
            for _ in mode.rows:
                if size > 1 + GROWTH:
                    multipliers = np.append(multipliers, fixed)
                elif size <= 1 - GROWTH:
                    multipliers = np.delete(multipliers, abs(multipliers - fixed).argmin())
        return np.log(multipliers + 1e-300j) / (period * self.sample_time)

    def sensitivity(self) -> Response:
        """S at the actuators, each in its own full input."""
        scale, identity = self.plant.plant.input_scale, np.eye(self.into.shape[1])
        return self.response(
            [
                System(each.a, self.into * scale, each.c / scale[:, None], identity)
                for each in self.phases
            ]
        )

    def rejects_steady_load(self) -> bool:
        """Whether the tracked outputs' response to a load vanishes towards zero frequency."""
        seen = self.plant.tracked @ self.embedding.T
        none = np.zeros((len(seen), self.into.shape[1]))
        response = self.response([System(each.a, self.into, seen, none) for each in self.phases])
        slow = response.frequencies[0] / 10
        return bool(np.linalg.norm(response(slow / 10)) < 0.3 * np.linalg.norm(response(slow)))

    def response(self, phases: Sequence[System]) -> Response:
        return periodic_response(phases, self.sample_time, self.down, self.up)

    def is_stable_with_delay(self, actuator: int, delay: float) -> bool:
        """Exactly, also for a part of a sample: the input is then the older command at first."""
        whole, fraction = divmod(delay / self.sample_time, 1)
        count, size = int(whole) + 1, len(self.into)
        early = self.embedding @ self.plant.early_part(fraction)[:, actuator]
        phases = []
        for a, _, c, _ in self.phases:
            past = np.vstack(
                [np.append(c[actuator], np.zeros(count)), np.eye(count, size + count, size)]
            )
            change = np.outer(self.into[:, actuator], past[-2] - past[0]) + np.outer(
                early, past[-1] - past[-2]
            )
            phases.append(np.vstack([a @ np.eye(size, size + count) + change, past[:-1]]))
        down, up = (block_diag(each, np.eye(count)) for each in (self.down, self.up))
        radius = abs(np.linalg.eigvals(down @ monodromy(phases) @ up)).max()
        return bool(radius < 1 + 10 * GROWTH * len(phases))

    def _without_roll(self, whole: Array, down: Array, up: Array) -> tuple[Array, Array]:
        """Stored momentum makes a free roll creep towards some angle, or away. Neither is an error."""
        multipliers, shapes = np.linalg.eig(down @ whole @ up)
        shapes = self.embedding.T @ up @ shapes
        rolls = np.linalg.norm(self.plant.tracked @ shapes, axis=0) < _ROLL_ALONE * abs(
            self.plant.roll @ shapes
        )
        slowest = min(multipliers[rolls], key=lambda each: abs(each - 1), default=1.0)
        if abs(abs(slowest) - 1) < _ON_THE_CIRCLE * len(self.phases):
            return down, up
        form, turn, count = schur(
            down @ whole @ up,
            sort=lambda real, imaginary: (
                abs(complex(real, abs(imaginary)) - complex(slowest.real, abs(slowest.imag)))
                < 1e-3 * abs(slowest - 1)
            ),
        )
        left, right = uncoupled(form, turn, count)
        return (left @ down)[count:], (up @ right)[:, count:]

    def _without_idle_modes(self) -> tuple[Array, Array]:
        """Projection and lift past the modes on the unit circle that the loop leaves alone.

        Such a mode, like an integrator on wheels that cancel, links no actuator to any error.
        """
        whole = monodromy([each.a for each in self.phases])
        seen, into = self.plant.tracked @ self.embedding.T, self.into
        units = matrix_balance(whole - np.eye(len(whole)), permute=False, separate=True)[1][0]
        down, up = np.diag(1 / units), np.diag(units)
        if self.plant.roll is not None:
            down, up = self._without_roll(whole, down, up)
        multipliers = np.linalg.eigvals(down @ whole @ up)
        lasting = abs(abs(multipliers) - 1) < _ON_THE_CIRCLE * len(self.phases)
        away = (1 - abs(multipliers[~lasting])).clip(1e-6).min(initial=0.5)
        for angle in np.unique(abs(np.angle(multipliers[lasting])).round(5)):
            point, reach = np.exp(1j * angle), 1e-5 + _ON_THE_CIRCLE * len(self.phases)

            def is_near(
                real: float, imaginary: float, point: complex = point, reach: float = reach
            ) -> bool:
                pole = complex(real, abs(imaginary))
                return abs(pole - point) < reach and abs(abs(pole) - 1) < _ON_THE_CIRCLE * len(
                    self.phases
                )

            form, turn, count = schur(down @ whole @ up, sort=is_near)
            left, right = uncoupled(form, turn, count)
            left, right = left @ down, up @ right
            effects = [
                np.linalg.norm(
                    seen
                    @ right[:, part]
                    @ np.linalg.solve(
                        point * (1 + away) * np.eye(len(form[part])) - form[part, part],
                        left[part] @ into,
                    )
                )
                for part in (slice(count), slice(count, None))
            ]
            if effects[0] <= _NO_EFFECT * effects[1]:
                down, up = left[count:], right[:, count:]
        return down, up
