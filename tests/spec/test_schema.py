import json
import tomllib

import pytest
from typer.testing import CliRunner

from ctrldesign import examples
from ctrldesign.cli import app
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
