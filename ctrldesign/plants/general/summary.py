"""The report's page on a linear or an equations plant."""

from __future__ import annotations

from typing import Any

import numpy as np

from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.plants.plant import Plant

_MATRIX_STATES = 6
_LISTED = 12


def described(plant: Plant, settings: GeneralSettings) -> Evidence:
    poles = plant.stepping.poles(plant.jacobians()[0])
    poles = np.sort_complex(poles[poles.imag >= 0])[::-1][:_LISTED]
    least = 1e-7 * abs(poles).max()  # rounding splits a double pole by about this
    values = np.append(plant.rest_state, plant.rest_input)
    signals: list[list[Any]] = [
        [name, value, *(str(end) for end in settings.limits.get(name, ("", "")))]
        for index, (name, value) in enumerate(zip(plant.states + plant.inputs, values, strict=True))
        if index < _LISTED or name in plant.inputs
    ]
    tables = [
        Table(
            "The operating point, and the limits",
            ["Signal", "Value", "Least", "Most"],
            signals,
            "The plant is linearised at these values.",
        ),
        Table(
            "Poles there, least stable first",
            ["Real", "± imaginary"],
            [
                [p.real if abs(p.real) > least else 0.0, p.imag if p.imag > least else 0.0]
                for p in poles
            ],
            "A positive real part is unstable without control.",
        ),
    ]
    if len(plant.states) <= _MATRIX_STATES:
        a, b = plant.jacobians()[:2]
        step = (
            "change in a period, over the period"
            if plant.stepping.by_differences
            else "rate of change"
        )
        caption = f"Each row gives a state's {step}."
        entries = [
            [name, *row] for name, row in zip(plant.states, np.hstack([a, b]).tolist(), strict=True)
        ]
        tables.insert(
            1,
            Table(
                "The matrices A and B there", ["", *plant.states, *plant.inputs], entries, caption
            ),
        )
    if settings.parameters:
        rows = list(settings.parameters.items())
        tables.append(
            Table(
                "Parameters",
                ["Name", "Value"],
                rows,
                "The designs take these. A scenario may fly others.",
            )
        )
    if noise := settings.noise:
        caption = "It is drawn anew in every sample."
        tables.append(
            Table("Sensor noise", ["On", "Standard deviation"], list(noise.items()), caption)
        )
    tables += _further_limits(plant, settings)
    sizes = f"States: {len(plant.states)}, inputs: {len(plant.inputs)}"
    return Evidence([f"{sizes}, measurements: {len(plant.measurements)}."], tables=tables)


def _further_limits(plant: Plant, settings: GeneralSettings) -> list[Table]:
    rows = [[f"Constraint {i}", text] for i, text in enumerate(plant.limits.constraints, start=1)]
    rows += [
        [f"Rate of {name}", f"from {lower:g} to {upper:g}"]
        for name, (lower, upper) in (settings.rate_limits or {}).items()
    ]
    rows += [
        [f"Dead time of {name}", f"{delay:g}"] for name, delay in (settings.delays or {}).items()
    ]
    caption = "Every controller is flown with these, and judged by them."
    return [Table("Constraints and dead times", ["", "Value"], rows, caption)] if rows else []
