"""The sample's derivatives at a point of rest, joined as the sample joins its parts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance, schur

from ctrldesign.analysis.resting_plant import GROWTH, ON_THE_CIRCLE, RestingPlant
from ctrldesign.arrays import Array, Complex
from ctrldesign.plants.dead_times import DeadTimes
from ctrldesign.simulation.sample import Carried
from ctrldesign.synthesis.frequency_response import (
    Response,
    SchurForm,
    monodromy,
    periodic_response,
)
from ctrldesign.synthesis.realisation import System
from ctrldesign.synthesis.reduction import uncoupled

_NO_EFFECT = 1e-6
_LASTING_ERROR = 0.01  # of an error at the start: a mode that keeps more of it is a pole
_ROLL_ALONE = 0.01  # a mode with less pointing error than this, for each unit of roll


def closed_phases(
    transition: Array, effect: Array, measured: Array, controller: Sequence[System]
) -> list[System]:
    """From the probes to the command that arrives, for each phase. The plant's state comes first."""
    p, phases = len(measured), []
    for a, b, c, d in controller:
        of_state, of_probes = d[:, :p] @ measured, d[:, p:]
        whole = np.block([[transition + effect @ of_state, effect @ c], [b[:, :p] @ measured, a]])
        probed = np.vstack([effect @ of_probes, b[:, p:]])
        phases.append(System(whole, probed, np.hstack([of_state, c]), of_probes))
    return phases


def with_older_commands(plant: RestingPlant, late: DeadTimes) -> System:
    """With further states for the commands that go on acting for a fraction of the next sample.

    x+ = A x + B1 u(k - 1) + (B - B1) u(k), where B1 is the part of B from that fraction.
    """
    split = late.split_inputs
    picked, older = np.eye(len(late.whole))[split], np.zeros((len(plant.a), len(split)))
    for column, index in enumerate(split):
        older[:, column] = plant.early_part(late.fractions[index])[:, index]
    return System(
        np.pad(np.hstack([plant.a, older]), [(0, len(split)), (0, 0)]),
        np.vstack([plant.b - older @ picked, picked]),
        np.pad(plant.c, [(0, 0), (0, len(split))]),
        np.zeros((len(plant.c), len(late.whole))),
    )


class LinearLoop:
    """The `closed_phases` of a resting plant, without the modes that count as no pole.

    `controller` leads from the true reading to the command that arrives, and `into` adds to that.
    """

    def __init__(self, plant: RestingPlant) -> None:
        self.plant, self.sample_time = plant, plant.sample_time
        sample = plant.point.sample
        self.dead_times = late = sample.functions.step.dead_times
        self.controller, places = plant.point.feedback
        oldest = np.array(late.places(late.ages[0] - 1))[late.split_inputs]
        self._places = np.append(sample.layout.places.in_transit.start + oldest, places)
        a, b, c, _ = with_older_commands(plant, late)
        self.phases = closed_phases(a, b, c, self.controller)
        self.embedding = np.eye(len(self.phases[0].a), len(plant.a))
        self.into = np.eye(len(self.embedding), len(a)) @ b
        self.monodromy = monodromy([each.a for each in self.phases])
        change = self.monodromy - np.eye(len(self.monodromy))
        self.units = matrix_balance(change, permute=False, separate=True)[1][0]
        self.down, self.up, self._multipliers = self._without_idle_modes()

    @property
    def idle_modes(self) -> int:
        return len(self.up) - len(self.down)

    def displaced(self, state: Array) -> Carried:
        """What the simulator carries, where this loop has that state."""
        point, count = self.plant.point, len(self.plant.a)
        change, (copies, originals) = np.zeros(point.sample.layout.size), point.copies
        change[self._places] = state[count:]
        # An older command that still acts is a state of its own, even if it is remembered too.
        change[copies] = np.where(np.isin(copies, self._places), change[copies], change[originals])
        carried = point.sample.layout.columns(np.concatenate(point.carried) + change)
        return point.sample.displaced(carried, self.plant.up @ state[:count])

    def state_between(self, carried: Carried, origin: Carried) -> Array:
        """The inverse of `displaced`."""
        motion = self.plant.point.sample.motion_between(carried, origin)
        others = np.concatenate(carried)[self._places] - np.concatenate(origin)[self._places]
        return np.append(self.plant.down @ motion, others)

    @cached_property
    def poles(self) -> Complex:
        """log(z) / time, with the plant's hidden modes only if they grow."""
        period = len(self.phases)
        multipliers = self._multipliers
        for mode in self.plant.fixed:
            size, fixed = abs(1 + mode.pole), (1 + mode.pole) ** period
            for _ in mode.rows:
                if size > 1 + GROWTH:
                    multipliers = np.append(multipliers, fixed)
                elif size <= 1 - GROWTH:
                    multipliers = np.delete(multipliers, abs(multipliers - fixed).argmin())
        return np.log(multipliers + 1e-300j) / (period * self.sample_time)

    @property
    def grows(self) -> bool:
        return bool(self.poles.real.max(initial=-np.inf) * self.sample_time > GROWTH)

    @cached_property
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
        """Of other inputs and outputs: each A is the loop's own."""
        if len(phases) > 1:
            return periodic_response(phases, self.sample_time, self.down, self.up)
        ((_, b, c, d),) = phases
        return Response(
            (self._reduced, self.down @ b, c @ self.up, d), self.sample_time, self._form
        )

    @cached_property
    def state_to_command(self) -> Response:
        """From what is added to the plant's next state, to the newest command that arrives."""
        none = np.zeros((self.into.shape[1], len(self.plant.a)))
        return self.response([System(each.a, self.embedding, each.c, none) for each in self.phases])

    @cached_property
    def _reduced(self) -> Array:
        return self.down @ self.monodromy @ self.up

    @cached_property
    def _form(self) -> SchurForm:
        return SchurForm.of(self._reduced)

    def _without_roll(self, whole: Array, down: Array, up: Array) -> tuple[Array, Array]:
        """Stored momentum makes a free roll creep towards some angle, or away. Neither is an error."""
        multipliers, shapes = np.linalg.eig(down @ whole @ up)
        shapes = self.embedding.T @ up @ shapes
        rolls = np.linalg.norm(self.plant.tracked @ shapes, axis=0) < _ROLL_ALONE * abs(
            self.plant.roll @ shapes
        )
        slowest = min(multipliers[rolls], key=lambda each: abs(each - 1), default=1.0)
        if abs(abs(slowest) - 1) < ON_THE_CIRCLE * len(self.phases):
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

    def _without_idle_modes(self) -> tuple[Array, Array, Complex]:
        """Projection and lift past the modes on the unit circle that the loop leaves alone,
        and the multipliers of the others.

        Such a mode, like an integrator on wheels that cancel, links no actuator to any error, and
        keeps no error of the plant's for ever.
        """
        whole, units = self.monodromy, self.units
        seen, into = self.plant.tracked @ self.embedding.T, self.into
        down, up = np.diag(1 / units), np.diag(units)
        if self.plant.roll is not None:
            down, up = self._without_roll(whole, down, up)
        multipliers = np.linalg.eigvals(down @ whole @ up)
        lasting = abs(abs(multipliers) - 1) < ON_THE_CIRCLE * len(self.phases)
        away = (1 - abs(multipliers[~lasting])).clip(1e-6).min(initial=0.5)
        for angle in np.unique(abs(np.angle(multipliers[lasting])).round(5)):
            point, reach = np.exp(1j * angle), 1e-5 + ON_THE_CIRCLE * len(self.phases)

            def is_near(
                real: float, imaginary: float, point: complex = point, reach: float = reach
            ) -> bool:
                pole = complex(real, abs(imaginary))
                return abs(pole - point) < reach and abs(abs(pole) - 1) < ON_THE_CIRCLE * len(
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
            of_plant = self.embedding * units[: len(self.plant.a)]
            kept_error = np.linalg.norm(seen @ right[:, :count] @ left[:count] @ of_plant)
            lasts = kept_error > _LASTING_ERROR * np.linalg.norm(seen @ of_plant)
            if effects[0] <= _NO_EFFECT * effects[1] and not lasts:
                down, up = left[count:], right[:, count:]
        if len(down) < len(multipliers):
            multipliers = np.linalg.eigvals(down @ whole @ up)
        return down, up, multipliers.astype(complex)
