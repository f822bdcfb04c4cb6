"""Appendages and components in the report: what was kept of them, mode shapes, and motion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.evidence import Chart, Curve, Evidence, Table
from ctrldesign.structures.elements import Field
from ctrldesign.structures.modal_model import PlacedComponent
from ctrldesign.structures.modes import Modes

_SHAPES_DRAWN = 4
_CHARTS = 3
_MOTION_AXES = {
    "bending": "Deflection, mm",
    "edgewise": "Edgewise deflection, mm",
    "torsion": "Twist, deg",
}
_DISTANCE = "Distance from the root, m"


def summary(modes: Modes) -> Evidence:
    structure = modes.structure
    if not (structure.size or structure.components):
        return Evidence([])
    note = "The inertia that the modes leave out turns with the hub, which "
    if structure.mass is None:
        note += "has a fixed centre."
    else:
        centre = _listed(structure.centre)
        note += f"is free to move. The vehicle has {structure.mass:.5g} kg, centred at {centre} m."
    evidence = Evidence([note])
    if structure.components:
        evidence += _components(structure.components)
    return evidence + _appendages(modes) if structure.size else evidence


def _listed(position: Array) -> str:
    return f"[{', '.join(f'{each:.4g}' for each in position.round(9) + 0.0)}]"


def _components(components: Sequence[PlacedComponent]) -> Evidence:
    masses: list[list[str | float | None]] = []
    inertias: list[list[str | float | None]] = []
    for each in components:
        model = each.model
        centre, hertz = model.first_moment / model.mass, model.frequencies / (2 * np.pi)
        masses.append([each.name, model.mass, _listed(centre), str(len(hertz)), *hertz[[0, -1]]])
        whole, held = np.diag(model.inertia), np.diag(model.effective_mass)[3:]
        inertias += [
            [each.name, axis, moment, part, 100 * part / moment]
            if moment > 1e-9 * whole.max()
            else [each.name, axis, 0.0, 0.0, None]
            for axis, moment, part in zip("xyz", whole, held, strict=True)
        ]
    tables = [
        Table(
            "Finite-element components",
            ["Component", "Mass, kg", "Centre of mass, m", "Modes", "Lowest, Hz", "Highest, Hz"],
            masses,
            "Compare each mass with the model's own: a wrong unit shows here. "
            "The frequencies are those with the interface fixed.",
        ),
        Table(
            "Effective inertia of the kept modes",
            ["Component", "Axis", "Inertia, kg m²", "In the modes, kg m²", "Share, %"],
            inertias,
            "The axes are the body's, through the hub's centre.",
        ),
    ]
    notes = [f'"{each.name}" is read from {each.source}.' for each in components]
    return Evidence(notes, tables=tables)


def _appendages(modes: Modes) -> Evidence:
    structure = modes.structure
    rows: list[list[str | float | None]] = []
    charts: dict[tuple[object, ...], Chart] = {}
    for field, shapes in zip(structure.fields, structure.split(modes.shapes), strict=True):
        line, kept = field.line, np.linalg.matrix_rank(shapes) if shapes.size else 0
        sizes, counts = [line.length, float(line.masses.sum())], [len(line.nodes) - 1, kept]
        share = 100 * inertia_kept(field, kept)
        rows.append([str(field.number), field.motion, *sizes, *map(str, counts), share])
        if kept:
            frequencies, clamped = field.lowest_modes(min(kept, _SHAPES_DRAWN))
            twin = (field.motion, *(f"{each:.4g}" for each in frequencies))
            charts.setdefault(twin, _shape_chart(field, frequencies, clamped))
    header = [
        "Appendage",
        "Motion",
        "Length, m",
        "Mass, kg",
        "Elements",
        "Modes",
        "Inertia kept, %",
    ]
    tables = [
        Table(
            "Appendages",
            header,
            rows,
            "The last column shows how much of each motion the kept modes hold.",
        )
    ]
    slowest = modes.frequencies[modes.shapes.any(axis=1)].min(initial=np.inf)
    linear = (
        "The appendages are linear in their deflection. The centrifugal terms that this leaves out "
        f"would move the lowest frequency by about 1 % at {np.degrees(0.1 * slowest):.3g} deg/s."
    )
    return Evidence([linear], tables=tables, charts=list(charts.values())[:_CHARTS])


def inertia_kept(field: Field, count: int) -> float:
    """The lowest modes' share of the inertia that all the modes of this motion would hold."""
    if not count:
        return 0.0
    return float(np.sum((field.lowest_modes(count)[1] @ field.coupling) ** 2) / field.inertia)


def snapshots(modes: Modes, times: Array, coordinates: Array) -> list[Chart]:
    """For each motion that shows, the appendage that moves most, when it does and at other times."""
    structure = modes.structure
    found: dict[str, tuple[float, Field, list[int], Array]] = {}
    for field, shapes in zip(structure.fields, structure.split(modes.shapes), strict=True):
        tips = coordinates @ (shapes @ field.tip)
        size = abs(tips).max() / (1.0 if field.twists else field.line.length)
        if size > 1e-9 and size > found.get(field.motion, (0.0,))[0] * (1 + 1e-6):
            later = [len(times) // 10, len(times) // 3, len(times) - 1]
            picked = np.unique([0, tips.argmax(), tips.argmin(), *later]).tolist()
            found[field.motion] = size, field, picked, coordinates[picked] @ shapes
    largest = max((each[0] for each in found.values()), default=0.0)
    return [
        _chart(
            f"Appendage {field.number}, {field.motion}",
            _MOTION_AXES[field.motion],
            field,
            [f"{time:.4g} s" for time in times[picked]],
            np.degrees(shapes) if field.twists else 1000 * shapes,
            "The shape at its largest either way, and at other times.",
        )
        for size, field, picked, shapes in found.values()
        if size > 1e-3 * largest
    ]


def _shape_chart(field: Field, frequencies: Array, shapes: Array) -> Chart:
    peaks = abs(shapes @ field.at(field.line.nodes).T).max(axis=1, keepdims=True)
    title = f"Appendage {field.number}, {field.motion} modes, hub held"
    labels = [f"{each:.4g} rad/s" for each in frequencies]
    return _chart(
        title,
        "Share of the peak",
        field,
        labels,
        shapes / peaks,
        "The lowest mode shapes, each with its frequency.",
    )


def _chart(
    title: str, y_label: str, field: Field, labels: list[str], shapes: Array, caption: str
) -> Chart:
    stations = np.union1d(np.linspace(0, field.line.length, 61), field.line.joints)
    values = shapes @ field.at(stations).T
    curves = [
        Curve(label, stations.tolist(), each.tolist())
        for label, each in zip(labels, values, strict=True)
    ]
    return Chart(title, _DISTANCE, y_label, curves, caption=caption)
