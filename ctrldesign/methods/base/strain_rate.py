"""Strain-rate feedback: each patch's voltage opposes its sensor's current, beside any attitude law."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, TypeAlias

import casadi as ca
import numpy as np
from pydantic import BeforeValidator

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import AddedStage, Check, Evidence, Table
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import in_deviations
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.integrators import zero_order_hold

_MOST_DAMPING = 0.1  # added to the lowest mode that the patches feel
_LEAST_DAMPING = 1e-5  # the search for a stable gain stops here
_MARGIN = 2
_DETUNINGS = np.linspace(
    0.85, 1.15, 13
)  # a small error moves a fast mode past the Nyquist frequency
_SPILLOVER_MODES = 20
_ROWS_SHOWN = 4
_ADDED = AddedStage(
    "strain-rate feedback",
    "As its key asks, each patch's voltage opposes the current of its sensor.",
    "strain_rate_feedback = false",
)


class StrainRateFeedback(Settings):
    """Each patch's voltage is minus the gain times its current."""

    gain: Annotated[float, Unit("V/A", above=0)] | None = None
    """By default, half of what sampling allows with frequencies 15 % off, adding at most 0.1 of
    damping."""

    def check(self, plant: Plant) -> None:
        if not any(each.name == "patch_voltage" for each in plant.input_channels):
            raise SpecError("the plant has no patches. Add some to an appendage, or remove this.")

    def design(self, plant: Plant, sample_time: float) -> tuple[Designed, Evidence]:
        plant = as_spacecraft(plant)
        loops = _Loops(plant, sample_time, [1.0] if self.gain else _DETUNINGS.tolist())
        modes, forces = plant.vehicle.modes, plant.vehicle.modes.patch_forces
        added = (forces**2).sum(axis=0) / (2 * modes.frequencies)  # damping ratio for a unit gain
        felt = np.flatnonzero(added > 1e-9 * added.max())
        if not felt.size:
            raise DesignError("the patches move none of the modes that are kept. Keep more modes.")
        gain = self.gain or loops.stable_gain(_MOST_DAMPING / added[felt[0]], _MARGIN)
        if (pole := loops.growing_pole(gain)) is not None:
            raise DesignError(
                f"sampled every {sample_time:g} s, a strain-rate gain of {gain:.3g} V/A drives a "
                f"mode that it should damp: it grows at {pole.real:.3g} 1/s. Lower the gain, or "
                "leave it out for a safe one, or shorten sample_time."
            )
        own = np.diag(modes.damping) / (2 * modes.frequencies)
        rows = [
            [modes.names[i], modes.frequencies[i], own[i], gain * added[i] * np.sinc(turns)]
            for i in felt[:_ROWS_SHOWN]
            for turns in [modes.frequencies[i] * sample_time / np.pi]
        ]
        header = ["Mode", "Cantilever, rad/s", "Own damping", "Added, to first order"]
        note = (
            f"Strain-rate feedback. Its sampled loop is stable with the hub free, and with the hub "
            f"held on up to {_SPILLOVER_MODES} bending modes of each appendage that has patches."
        )
        checks = [Check("Strain-rate gain", gain, "V/A")]
        evidence = Evidence(
            [note],
            checks,
            [
                Table(
                    "Damping from the patches",
                    header,
                    rows,
                    "Compare the added damping ratio with the mode's own.",
                )
            ],
        )
        return {"strain_rate_gain": np.array(gain)}, evidence


def _switched(value: Any) -> Any:
    return {True: {}, False: None}[value] if isinstance(value, bool) else value


Switchable: TypeAlias = Annotated[StrainRateFeedback | None, BeforeValidator(_switched)]


def with_strain_rate(law: Law, plant: Plant, numbers: Designed) -> Law:
    """The same law, with the patches' voltages added to its command."""
    gain, spacecraft = float(numbers["strain_rate_gain"]), as_spacecraft(plant)

    def step(memory: Expr, now: LawInput) -> LawOutput:
        answer = law.step(memory, now)
        voltages = -gain * now.measurement[spacecraft.currents]
        added = ca.vertcat(ca.DM.zeros(spacecraft.voltages.start), voltages)
        others = ca.DM.zeros(len(plant.inputs) - spacecraft.voltages.stop)
        command = plant.actuation.completed(answer.command) + ca.vertcat(added, others)
        return replace(answer, command=command)

    return replace(law, step=step, adds=[*law.adds, _ADDED])


class _Loops:
    """The patches' sampled loops. Held for a sample, a voltage feeds modes that are fast enough.

    Those are often modes that the plant does not keep, so each beam is also checked on many more.
    """

    def __init__(self, plant: SpacecraftPlant, sample_time: float, detunings: list[float]) -> None:
        self._sample_time, self._detunings = sample_time, detunings
        a, b = plant.jacobians()[:2]
        modal, forces = in_deviations(plant.flexible), plant.vehicle.modes.patch_forces
        self._loops = self._sampled(a[modal, modal], b[modal, plant.voltages], forces)
        for field in plant.vehicle.modes.structure.fields:
            appendage = field.line.appendage
            if field.motion == "bending" and appendage.patches:
                frequencies, shapes = field.lowest_modes(_SPILLOVER_MODES)
                count, material = len(shapes), np.diag(2 * appendage.damping * frequencies)
                restoring = [np.diag(frequencies**2), material + shapes @ field.dampers @ shapes.T]
                a = np.vstack([np.eye(count, 2 * count, count), -np.hstack(restoring)])
                forces = np.array([shapes @ field.patch_force(each) for each in appendage.patches])
                self._loops += self._sampled(a, np.vstack([0 * forces.T, forces.T]), forces)

    def _sampled(self, a: Array, b: Array, forces: Array) -> list[tuple[Array, Array]]:
        """One loop for each detuning. Modes faster by a factor are as these in a longer sample."""
        held = (zero_order_hold(a, b / each, each * self._sample_time) for each in self._detunings)
        return [(a, b @ np.hstack([0 * forces, forces])) for a, b in held]

    def growing_pole(self, gain: float) -> complex | None:
        poles = np.concatenate([np.linalg.eigvals(a - gain * loop) for a, loop in self._loops])
        worst = complex(poles[np.abs(poles).argmax()])
        return complex(np.log(worst)) / self._sample_time if abs(worst) > 1 + 1e-10 else None

    def stable_gain(self, most: float, margin: float) -> float:
        """The highest gain, to a fifth, that could be `margin` times higher."""
        gain = most
        while gain > most * _LEAST_DAMPING / _MOST_DAMPING:
            if self.growing_pole(margin * gain) is None:
                return gain
            gain /= 1.2
        raise DesignError(
            f"sampled every {self._sample_time:g} s, any useful strain-rate gain drives a fast mode "
            "harder than its own damping can bear. Give the appendage its damping, or shorten "
            "sample_time."
        )
