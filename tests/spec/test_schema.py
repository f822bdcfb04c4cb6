import json
import re
import tomllib

import pytest
from typer.testing import CliRunner

from ctrldesign import examples
from ctrldesign.cli import app
from ctrldesign.spec.quantities import Unit
from docs import spec_reference


@pytest.fixture(scope="module")
def schema():
    return json.loads(CliRunner().invoke(app, ["schema"]).stdout)


@pytest.fixture(scope="module")
def validator(schema):
    validator = pytest.importorskip("jsonschema").Draft202012Validator
    validator.check_schema(schema)
    return validator(schema)


def shipped(name):
    return (examples.FOLDER / f"{name}.toml").read_text("utf-8")


def as_an_editor_reads(text):
    """JSON has no dates, so a schema sees them as text."""
    return json.loads(json.dumps(tomllib.loads(text), default=str))


@pytest.mark.parametrize("name", examples.titles())
def test_an_editor_accepts_every_shipped_problem(validator, name):
    validator.validate(as_an_editor_reads(shipped(name)))


@pytest.mark.parametrize(
    "change",
    [
        ("max_torque", "max_tork"),
        ('method = "noc"', ""),
        ('"noc"', '"nco"'),
        ("horizon = 30", "horizon = 0"),
        ('guidance = "none"', 'guidance = "no"'),
    ],
)
def test_an_editor_marks_a_mistake(validator, change):
    assert not validator.is_valid(tomllib.loads(shipped("wheel_failures").replace(*change)))


def test_every_key_is_explained(schema):
    unexplained = [
        f"{name}.{key}"
        for name, table in schema["$defs"].items()
        for key, field in table["properties"].items()
        if "description" not in field and "const" not in field
    ]
    assert unexplained == []


def test_the_spec_reference_is_not_stale():
    current = spec_reference.PAGE.read_text("utf-8") == spec_reference.page()
    assert current, "Run: python -m docs.spec_reference"


def lines_for(heading):
    """The lines of a section of the reference, and then those of the sections that it extends."""
    page = spec_reference.PAGE.read_text("utf-8")
    section = page.split(f"\n### {heading}\n")[1].split("\n#")[0]
    lines = section.splitlines()
    for extended in re.findall(r"\[([^]]+)\]\(#", "".join(re.findall("It extends.*", section))):
        lines += lines_for(extended)
    return lines


def test_every_key_stands_under_its_table_with_its_meaning_and_its_default(schema):
    for name, table in (schema["$defs"] | {"Study": schema}).items():
        lines = lines_for(name)
        for key, field in table["properties"].items():
            naming = re.compile(rf"(?:- |\*\*)[^:]*?`{key}(?:=([^`]*))?`")
            found = next(filter(None, map(naming.match, lines)), None)
            assert found, f"{name}.{key}"
            if "const" not in field:
                assert found.string.endswith(" ".join(field["description"].split())), (
                    f"{name}.{key}"
                )
            default = field.get("default")
            if isinstance(default, dict):
                default = default.get("kind")
            if isinstance(default, float):
                shown = Unit(field["x-unit"]).read(json.loads(found[1]))
                assert shown == pytest.approx(default), f"{name}.{key}"
            elif default not in (None, []):
                assert json.loads(found[1]) == default, f"{name}.{key}"


def test_the_reference_states_the_keys_of_every_method_once():
    page = spec_reference.PAGE.read_text("utf-8")
    assert page.count("`fault_detection=false`") == page.count("- `design_modes`") == 1
