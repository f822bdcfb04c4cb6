"""An FMU's variables, and the modelDescription.xml that lists them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple
from xml.etree import ElementTree

import casadi as ca
import numpy as np

from ctrldesign.arrays import flat
from ctrldesign.export.c_code import Source, about_time, argument_names, rest_input, signal_units
from ctrldesign.export.names import distinct, xml_text
from ctrldesign.plants.plant import Plant

# The powers of the base units, by which an importer checks a connection.
_BASE_UNITS = {
    "1": {},
    "m": {"m": 1},
    "A": {"A": 1},
    "rad/s": {"s": -1, "rad": 1},
    "N.m": {"kg": 1, "m": 2, "s": -2},
    "N.m.s": {"kg": 1, "m": 2, "s": -1},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    "T": {"kg": 1, "s": -2, "A": -1},
    "A.m2": {"m": 2, "A": 1},
}
_ROLES = {
    "input": {"causality": "input", "variability": "continuous"},
    "output": {"causality": "output", "variability": "discrete", "initial": "exact"},
    "parameter": {"causality": "parameter", "variability": "tunable", "initial": "exact"},
}
_STRUCTURED = re.compile(r"\w+(\.[^\W\d]\w*)*", re.ASCII)
_STATUS = "The sum of the flags that the C header lists, or 0 if all is well"


class Variable(NamedTuple):
    name: str
    role: str
    start: float
    unit: str
    description: str


def variables(plant: Plant) -> list[Variable]:
    """In the order of their value references, which c/fmu.c counts on."""
    names, units = argument_names(plant), signal_units(plant)
    # Only a spacecraft's signals have known units, so only there does none mean a pure number.
    pure = "1" if plant.error_unit else ""

    def group(array: str, role: str, starts: Sequence[float], about: str) -> list[Variable]:
        return [
            Variable(
                f"{array}.{name}",
                role,
                float(start) + 0.0,
                "1" if array == "health" else _spelled(units.get(name, "")) or pure,
                about,
            )
            for name, start in zip(distinct(map(xml_text, names[array])), starts, strict=True)
        ]

    at_rest = np.nan_to_num(flat(plant.measure(ca.DM(plant.rest_state))))
    return [
        *group("y", "input", at_rest.tolist(), "Measurement"),
        *group("target", "input", plant.default_target.tolist(), "Target"),
        *group("health", "input", [1] * plant.actuator_count, "Actuator: 1 working, 0 failed"),
        *group("u", "output", rest_input(plant).tolist(), "Command, held for one sample"),
        Variable("status", "output", 0, "", _STATUS),
        *group("target_rate", "parameter", [0] * len(plant.targets.rates), "In the target's axes"),
    ]


def _spelled(unit: str) -> str:
    """As the standard spells it: A m^2 is A.m2."""
    return unit.replace(" ", ".").replace("^", "")


def document(
    source: Source,
    title: str,
    guid: str,
    listed: Sequence[Variable],
    source_files: Sequence[str],
    duration: float,
) -> bytes:
    method, add = source.control_step.method, ElementTree.SubElement
    structured = all(_STRUCTURED.fullmatch(each.name) for each in listed)
    description = f"{title}: {method.method}, sampled every {method.sample_time!r}"
    if time := about_time(source.control_step.plant):
        description += f". {time}"
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=xml_text(source.name),
        guid=guid,
        description=xml_text(description),
        generationTool=f"ctrldesign {version('ctrldesign')}",
        variableNamingConvention="structured" if structured else "flat",
    )
    interface = add(
        root,
        "CoSimulation",
        modelIdentifier=source.prefix,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    files = add(interface, "SourceFiles")
    for name in source_files:
        add(files, "File", name=name)
    definitions = add(root, "UnitDefinitions")
    for name in sorted({each.unit for each in listed} - {""}):
        unit = add(definitions, "Unit", name=name)
        if name in _BASE_UNITS:
            add(unit, "BaseUnit", {base: str(power) for base, power in _BASE_UNITS[name].items()})
    categories = add(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=name)
    times = {"startTime": 0.0, "stopTime": duration, "stepSize": method.sample_time}
    add(root, "DefaultExperiment", {key: repr(value) for key, value in times.items()})
    table, outputs = add(root, "ModelVariables"), add(add(root, "ModelStructure"), "Outputs")
    for reference, each in enumerate(listed):
        known_by = {"name": each.name, "valueReference": str(reference)}
        entry = add(table, "ScalarVariable", known_by | _ROLES[each.role])
        entry.set("description", each.description)
        value = add(entry, "Integer" if each.name == "status" else "Real", start=repr(each.start))
        if each.unit:
            value.set("unit", each.unit)
        if each.role == "output":  # it changes in a step alone, so it closes no algebraic loop
            add(outputs, "Unknown", index=str(reference + 1), dependencies="")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
