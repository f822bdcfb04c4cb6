"""Whatever is refused, and wherever, the message is ours and not pydantic's."""

import copy
import datetime
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pydantic_core import ValidationError
from pydantic_core._pydantic_core import list_all_errors
from typer.testing import CliRunner

import ctrldesign
from ctrldesign import Pd, SpecError, examples
from ctrldesign.cli import app
from ctrldesign.spec import wording
from ctrldesign.spec.files import Files
from ctrldesign.spec.schema import json_schema
from ctrldesign.spec.settings import Settings
from ctrldesign.verification.requirements.study import Study
from docs.spec_reference import settings_classes
from tests.spec.test_fuzz import ODD_VALUES

pytestmark = pytest.mark.filterwarnings("error:::pydantic", "error:::ctrldesign.spec.settings")

ERRORS = {each["type"]: each for each in list_all_errors()}
# The first three words of each of its messages, and the words that many of them share.
OPENINGS = {
    " ".join(words)
    for each in ERRORS.values()
    if "{" not in " ".join(words := each["message_template_python"].split()[:3])
}
PHRASES = [
    *OPENINGS,
    "should have",
    "should be",
    "a valid",
    "validation",
    "pydantic",
    "Value error",
]
THEIRS = re.compile("|".join(map(re.escape, PHRASES)))
LONG = [[1] * 1001, ["x"] * 1001, [{}] * 201, dict.fromkeys(map(str, range(1001)), 1), "x" * 501]
IN_PYTHON = [None, b"\xff", {1: 1}, {"x": None}, {"x": "y"}, {"x": [[]]}, [None], [True], (1, "x")]
IN_PYTHON += [1j, datetime.date(2030, 1, 1), np.eye(2), {3}, object(), "\ud800", 2**63, 1.0]
VALUES = [*ODD_VALUES, *LONG, *IN_PYTHON]


def assert_ours(error):
    assert not THEIRS.search(str(error)), str(error)


@pytest.mark.parametrize("kind", ERRORS)
def test_every_type_of_finding_is_reworded_with_its_key_a_cause_and_a_remedy(kind):
    finding = {"type": kind, "loc": ("damping",), "input": "x"}
    if bounds := ERRORS[kind]["example_context"]:
        finding["ctx"] = bounds
    theirs = ValidationError.from_exception_data("Pd", [finding])
    (complaint,) = Pd.reworded(theirs).complaints
    assert complaint.key == ("damping",)
    assert re.fullmatch(r"[a-z].+\. [A-Z].+[.?]", complaint.cause)
    assert theirs.errors()[0]["msg"].lower() not in complaint.cause.lower()
    assert_ours(complaint)


def tables_in(value):
    if isinstance(value, Settings):
        yield value
        value = dict(value)
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from tables_in(each)


@pytest.fixture(scope="module")
def shipped():
    """Every table of every shipped problem."""
    specs = [(examples.FOLDER / f"{name}.toml").read_text("utf-8") for name in examples.titles()]
    return list(
        tables_in([dict(Study.read(tomllib.loads(each), Files(examples.FOLDER))) for each in specs])
    )


def names_in(value):
    if isinstance(value, str):
        yield value
    if isinstance(value, dict):
        yield from value
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from names_in(each)


@pytest.mark.parametrize("count", [1, pytest.param(len(VALUES), marks=pytest.mark.slow)])
def test_any_value_of_any_key_is_taken_or_refused_in_our_words(shipped, count):
    random, schema = np.random.default_rng(0), json_schema(Study)
    sound = {type(each): each for each in shipped}
    tables = schema["$defs"] | {"Study": schema}
    keys, refused = {key for each in settings_classes().values() for key in each.model_fields}, 0
    for name, described in tables.items():
        cls = settings_classes()[name]
        others = sound[cls].as_table() if cls in sound else {}
        for key in described["properties"]:
            for choice in random.permutation(len(VALUES))[:count]:
                table = others | {key: VALUES[choice]}
                try:
                    cls.read(table, Files(None))
                except SpecError as error:
                    refused += 1
                    assert_ours(error)
                    assert wording.FALLBACK not in str(error), (name, key, VALUES[choice])
                    said = {
                        part
                        for each in error.complaints
                        for part in each.key
                        if isinstance(part, str)
                    }
                    assert said <= keys or said - keys <= set(names_in(table)), (name, key)
    assert refused > count * len(keys)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (
            lambda: ctrldesign.Scenario(duration=1, targets=[{}] * 201),
            "targets: there are more entries than the limit of 200. Remove some.",
        ),
        (
            lambda: ctrldesign.Nmpc(sample_time=1, horizon="5"),
            'horizon: expected a whole number, not "5". Write it without quotes or a decimal point.',
        ),
        (
            lambda: ctrldesign.Nmpc(sample_time=1, terminal_cost="lq"),
            'terminal_cost: expected "riccati" or "stage", not "lq". Give one of those.',
        ),
        (
            lambda: ctrldesign.Equations(
                states=["x"], inputs=["u"], derivatives={"x": "u"}, outputs=1
            ),
            "outputs: expected a table or a list. Give one of those.",
        ),
        (
            lambda: ctrldesign.Equations(
                states=["x"], inputs=["u"], derivatives={"x": "u"}, outputs=[1]
            ),
            "outputs[1]: expected text. Put it in quotes.",
        ),
    ],
)
def test_a_message_names_the_key_the_cause_and_the_remedy(make, said):
    with pytest.raises(SpecError) as raised:
        make()
    assert str(raised.value) == said


@pytest.mark.parametrize(
    "change",
    [
        lambda pd: setattr(pd, "damping", 1),
        lambda pd: delattr(pd, "damping"),
        lambda pd: pd.model_copy(update={"damping": "much"}),
        lambda pd: pd.model_copy(update={"damping": -1}),
        lambda pd: pd.model_copy(update={"dampng": 1}),
        lambda pd: pd.model_validate({"sample_time": 1, "damping": []}),
        lambda pd: pd.model_validate_json('{"sample_time": 1, "damping": []}'),
        lambda pd: pd.model_validate_strings({"sample_time": "1", "damping": "x"}),
    ],
)
def test_a_bad_assignment_or_copy_is_refused_in_our_words(change):
    pd = Pd(sample_time=1)
    with pytest.raises(SpecError, match=r"^damp") as raised:
        change(pd)
    assert_ours(raised.value)
    assert pd.damping == 0.9


def test_a_copy_takes_units_and_bare_numbers_in_si():
    pd = Pd(sample_time=1, bandwidth="1 Hz")
    assert pd.model_copy(update={"sample_time": "20 ms"}) == Pd(sample_time=0.02, bandwidth="1 Hz")
    assert pd.model_copy(update={"bandwidth": 0.5}) == Pd(sample_time=1, bandwidth="0.5 rad/s")
    own = ctrldesign.Custom(sample_time=1, law=print).model_copy(update={"sample_time": 2})
    assert (own.sample_time, own.function) == (2, print)


@pytest.mark.parametrize("key", ["system", "denominator"])
def test_a_copy_does_not_keep_the_old_model_when_it_is_given_a_new_one(key):
    plant = ctrldesign.Linear(numerator=[1], denominator=[1, 1])
    with pytest.raises(SpecError, match=f"^{key}: .*Make a new Linear"):
        plant.model_copy(update={key: [1, -5]})


def test_a_copy_changes_nothing_but_what_it_is_given(shipped):
    for table in shipped:
        for key in sorted(table.model_fields_set)[:1]:
            same = table.model_copy(update={key: getattr(table, key)})
            assert same.as_table() == table.as_table() == copy.deepcopy(table).as_table()


@pytest.mark.parametrize("command", ["run", "check", "sweep", "tune", "export"])
def test_each_command_words_a_spec_that_is_too_long(tmp_path, command):
    spec = (examples.FOLDER / "wheel_failures.toml").read_text("utf-8")
    spec += f"\n[scenarios.long]\nduration = 1\ntargets = [{'{}, ' * 201}]\n"
    (tmp_path / "spec.toml").write_text(spec, "utf-8")
    further = {"export": ["nmpc", "--out", str(tmp_path / "out")], "tune": ["nmpc"]}
    result = CliRunner().invoke(
        app, [command, str(tmp_path / "spec.toml"), *further.get(command, [])]
    )
    assert result.exit_code == 2
    assert "more entries than the limit of 200" in " ".join(result.output.split())


@pytest.mark.parametrize("key", ["format", "plant", "controller", "numbers"])
def test_an_edited_controller_is_refused_in_our_words(tmp_path, key):
    saved = json.loads((Path(__file__).parents[1] / "formats/1/pd.ctrl").read_bytes())
    for value in (0, "x", [1], None, {"kind": 1, "method": 1, "x": "y"}):
        (tmp_path / "c.ctrl").write_text(json.dumps(saved | {key: value}))
        with pytest.raises(SpecError, match=r"c\.ctrl") as raised:
            ctrldesign.load_controller(tmp_path / "c.ctrl")
        assert_ours(raised.value)
