"""Every size that is refused is in the manual: beside its key, or in the list of limits."""

import ast
import importlib
import re
from pathlib import Path
from typing import get_args

import pytest

import ctrldesign
from ctrldesign.spec import limits
from ctrldesign.spec.schema import json_schema
from ctrldesign.verification.requirements.study import Study
from docs import spec_reference
from tests.spec.test_schema import lines_for

PACKAGE = Path(ctrldesign.__file__).parent
SMALL = 4  # the axes of space and the entries of a quaternion are no limits
ORDERINGS = (ast.Gt, ast.GtE, ast.Lt, ast.LtE)
# Where a model ends. The key's own line says so.
RANGES = {
    "environment.orbit: 100000.0": ("Orbit", "≥100000"),
    "environment.orbit: _FURTHEST": ("Orbit", "100,000 km"),
    "plants.spacecraft.settings: HIGHEST": ("Orbit", "1,000 km"),
    "plants.spacecraft.aspects.actuation: _SAMPLES_AN_ORBIT": ("Orbit", "40 samples"),
    "synthesis.hinf.hinfsyn: 10": ("HinfTuning", "from 1e-6 to 10"),
}
# Numbers that take part in a refusal, and bound no size of the input.
NO_SIZES = {
    "controllers.reference_generator: _ABSURD",  # a measurement, in flight
    "guidance.insensitive_shaper: _LEAST_POINTS",
    "guidance.insensitive_shaper: _POINTS_A_PERIOD",
    "guidance.shapers: _POINTS_A_PERIOD",
    "methods.hinf.method: _HOPELESS",  # a design's result
    "plants.general.matrix_files: 1000000000000.0",  # the condition of a singular matrix
    *(f"spec.dates: {each}" for each in (12, 59, 60, 61)),  # the calendar and the clock
    "spec.document: _MOST_COMPLAINTS",
    "spec.units: 100",  # decades, at which a unit's size would overflow
    "structures.imported.bulk_data: 8",  # the format's own
    "verification.metrics.momentum_forecast: _LEAST_SAMPLES",
}


def refuses(statements):
    said = (ast.unparse(each) for each in statements if not hasattr(each, "body"))
    return any(re.search(r"^raise |\bComplaint\(", each) for each in said)


def guards(function):
    """The conditions under which it refuses, or returns before it would."""
    for node in ast.walk(function):
        for part in ("body", "orelse"):
            block = getattr(node, part, None)
            for place, each in enumerate(block if isinstance(block, list) else []):
                if not isinstance(each, ast.If):
                    continue
                returns = isinstance(each.body[-1], ast.Return) and refuses(block[place + 1 :])
                if returns or refuses(each.body) or refuses(each.orelse):
                    yield each.test


def deciding(function):
    """What its guards compare, and the names that its messages quote."""
    assigned = {
        each.targets[0].id: each.value
        for each in ast.walk(function)
        if isinstance(each, ast.Assign) and isinstance(each.targets[0], ast.Name)
    }
    for guard in guards(function):
        for each in ast.walk(guard):
            if isinstance(each, ast.Compare) and isinstance(each.ops[0], ORDERINGS):
                for side in (each.left, *each.comparators):
                    yield assigned.get(getattr(side, "id", None), side)
    for statement in (each for each in ast.walk(function) if isinstance(each, ast.Raise)):
        yield from (
            each.value for each in ast.walk(statement) if isinstance(each, ast.FormattedValue)
        )


def unlisted(source, names):
    """The literals and the constants from elsewhere than `limits` that decide a refusal."""
    tree, found = ast.parse(source), {}
    for function in (each for each in ast.walk(tree) if isinstance(each, ast.FunctionDef)):
        for expression in deciding(function):
            if isinstance(expression, ast.Constant):
                found[repr(expression.value)] = expression.value
            for node in ast.walk(expression):
                if isinstance(node, ast.Name):
                    found[node.id] = names.get(node.id)
                elif isinstance(node, ast.Attribute) and node.attr.isupper():
                    owner = names.get(ast.unparse(node.value))
                    found[node.attr] = None if owner is limits else getattr(owner, node.attr, None)
    return {
        name
        for name, value in found.items()
        if type(value) in (int, float) and value > SMALL and getattr(limits, name, None) != value
    }


def test_the_search_finds_a_limit_however_it_guards_a_refusal():
    source = """
def check(rows):
    most = MOST // 2
    if len(rows) > most or len(rows[0]) > limits.COLUMNS:
        raise SpecError("too many")
    if len(rows[1]) <= 77:
        return
    raise SpecError("too long")
"""
    assert unlisted(source, {"MOST": 50, "limits": limits}) == {"MOST", "77"}


@pytest.mark.slow
def test_no_module_refuses_by_a_limit_of_its_own():
    found = set()
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        if "raise " in source or "Complaint(" in source:
            module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
            names = vars(importlib.import_module(f"ctrldesign.{module}"))
            found |= {f"{module}: {name}" for name in unlisted(source, names)}
    assert sorted(found - NO_SIZES - set(RANGES)) == [], "Move each to spec/limits.py."
    for table, words in RANGES.values():
        assert words in "\n".join(lines_for(table))


def test_the_manual_lists_every_limit():
    listed = spec_reference.PAGE.read_text("utf-8").partition("\n## Limits\n")[2]
    values = [
        float(each.replace(",", "")) for each in re.findall(r": (\S+)$", listed, re.MULTILINE)
    ]
    assert values == [value for name, value in vars(limits).items() if name.isupper()]


def upper_bounds(annotation):
    """At any depth of a key's type, short of the tables that it holds."""
    for name in ("max_length", "le", "lt"):
        if type(bound := getattr(annotation, name, None)) is int:
            yield bound
    metadata = () if isinstance(annotation, type) else getattr(annotation, "metadata", ())
    for part in (*get_args(annotation), *metadata):
        yield from upper_bounds(part)


def test_a_size_that_a_key_refuses_stands_beside_that_key():
    classes, count = spec_reference.settings_classes(), 0
    for name in [*json_schema(Study)["$defs"], "Study"]:
        lines = lines_for(name)
        for key, field in classes[name].model_fields.items():
            for bound in upper_bounds(field.rebuild_annotation()):
                line = next(each for each in lines if re.match(rf"- [^:]*`{key}[`=]", each))
                assert re.search(rf"[≤<]{bound:,}\b", line), f"{name}.{key}"
                count += 1
    assert count > 50
