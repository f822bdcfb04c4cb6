"""Whatever is typed, our parsers give a value or a SpecError, in bounded time."""

import copy
import json
import math
import tomllib
from contextlib import contextmanager, suppress
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctrldesign
from ctrldesign import examples
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.spec import formulas, units
from ctrldesign.spec.files import Files
from ctrldesign.verification.requirements.study import Study
from tests.support.fuzzing import EFFORT, examples_of, in_bounded_time, pieces, stretched

ODD_VALUES = [
    *(0, -1, 2, 10**9, 10**400, 0.5, 1e-300, 5e-324, 1e29, 1e300, math.inf, math.nan, True),
    *("", "x", "0", "1 s", "1e-20 s", "1 deg", "[1, 2] m", "[]", "t", "1/0", "none", "a.csv", "\0"),
    *([], [0], [0, 0, 0], [1, 2], [[1]], [[1], [1, 2]], [[]], ["x"], [{}], [1e29] * 3),
    *({}, {"x": 1}, {"kind": []}, {"": {}}),
]


QUANTITY = [*"m^*/()[],.-9 ²°%", "kg", "deg", "Hz", "**", "sqrt", "degC", "dB", "Nm", "Ym^9"]
FORMULA = [*"x1+-*/^(),. <=", "sin(", "atan2(", "1e30", "pi", "__import__", "²", "0", "x*x+"]
CELL = [
    *"109.,;' \t\n\"#%-=[]()|e٫",
    "1,234",
    "1 000",
    "Hz",
    "nan",
    "sep=",
    "\ufeff",
    "\0",
    "1e999",
]
MODES = "frequency [Hz],damping,coupling_x,coupling_y,coupling_z\n1.5,0.01,0.1,0,0\n3,1 %,0,0.2,0\n"
TURNS = "t,qx,qy,qz,qw\n0,0,0,0,1\n5,0,0,0.01,1\n10,0,0,0.02,1\n"
EPHEMERIS = """CCSDS_AEM_VERS = 2.0
META_START
REF_FRAME_A = EME2000
REF_FRAME_B = SC_BODY_1
ATTITUDE_TYPE = QUATERNION
META_STOP
DATA_START
2030-01-01T00:00:00 0 0 0 1
2030-01-01T00:00:10 0 0 0.01 1
DATA_STOP
"""
# A sound table of each kind, and the settings that read it.
TABLES = {
    "matrix": ("0,1.5\n-4,-1\n", ctrldesign.Linear, {"A": "table.csv", "B": [0, 1]}),
    "modes": (
        MODES,
        ctrldesign.Spacecraft,
        {"inertia": [4, 6, 5], "torquers": {"max_torque": 1}, "modes": "table.csv"},
    ),
    "attitudes": (TURNS, TargetEntry, {"at": 0, "file": "table.csv"}),
    "ephemeris": (EPHEMERIS, TargetEntry, {"at": 0, "file": "table.csv"}),
}


def texts(words, **options):
    """Mostly short ones."""
    return st.one_of(*(pieces(*words) for _ in range(15)), stretched(*words, **options))


@st.composite
def damaged(draw, text, insertions):
    start = draw(st.integers(0, len(text)))
    whole = text[:start] + draw(insertions) + text[start + draw(st.integers(0, 40) | st.just(0)) :]
    return whole.encode(errors="replace")


@contextmanager
def value_or_refusal():
    with in_bounded_time(), suppress(SpecError):
        yield


def paths(node, above=()):
    steps = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for step in list(steps)[: 3 if isinstance(node, list) else None]:
        yield (*above, step)
        yield from paths(node[step], (*above, step))


def mutated(document, random):
    """With one value removed, or replaced by an odd one."""
    document = node = copy.deepcopy(document)
    options = list(paths(document))
    *above, last = options[random.integers(len(options))]
    for step in above:
        node = node[step]
    if (choice := random.integers(len(ODD_VALUES) + 4)) < len(ODD_VALUES):
        node[last] = copy.deepcopy(ODD_VALUES[choice])
    else:
        del node[last]
    return document


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@examples_of(300)
@given(
    st.sampled_from(["", "1 ", "[1, 2] ", "1e308 ", "[[1"]),
    texts(QUANTITY),
    st.sampled_from(["", "rad", "rad/s", "kg m^2", "dB"]),
)
def test_any_quantity_is_finite_or_refused(number, text, unit):
    with value_or_refusal():
        assert np.isfinite(np.hstack([0, *np.ravel(units.to_si(number + text, unit))])).all()


@pytest.mark.parametrize(
    "text",
    ["[[1]" + " " * 10**6 + "x]", "1 m" + "\u0301\u0316" * 300_000],
    ids=["spaces", "accents"],
)
def test_a_quantity_as_long_as_a_spec_is_refused_in_time(text):
    with in_bounded_time(), pytest.raises(SpecError):
        units.to_si(text, "m")


@examples_of(200)
@given(texts(FORMULA, length=19_000), st.booleans())
def test_any_formula_is_one_expression_or_refused(text, compared):
    names = {"x": ca.SX.sym("x")}
    with value_or_refusal():
        found = (
            formulas.inequalities(f"{text} <= 1", names)
            if compared
            else [formulas.parse(text, names)]
        )
        assert {each.shape for each in found} == {(1, 1)}


@pytest.mark.parametrize("kind", TABLES)
def test_each_undamaged_table_is_read(folder, kind):
    text, settings, table = TABLES[kind]
    (folder / "table.csv").write_text(text)
    settings.read(table, Files(folder))


@examples_of(40)
@given(data=st.data())
@pytest.mark.parametrize("kind", TABLES)
def test_a_damaged_table_is_read_or_refused(folder, kind, data):
    text, settings, table = TABLES[kind]
    (folder / "table.csv").write_bytes(data.draw(damaged(text, texts(CELL, length=60_000))))
    with value_or_refusal():
        settings.read(table, Files(folder))


@examples_of(25)
@given(data=st.data())
def test_a_controller_with_damaged_text_is_loaded_or_refused(folder, data):
    text = (Path(__file__).parents[1] / "formats/1/pd.ctrl").read_text()
    words = [*'"[]{},:-9.e\\', "NaN", "null", "\\ud800", '{"a":']
    (folder / "c.ctrl").write_bytes(data.draw(damaged(text, texts(words))))
    with value_or_refusal():
        ctrldesign.load_controller(folder / "c.ctrl")


@given(st.data())
def test_a_spec_with_damaged_text_is_read_or_refused_with_its_file(folder, data):
    text = (examples.FOLDER / "wheel_failures.toml").read_text("utf-8")
    insertions = pieces(*"\"'[]{}=.,#\n\\", '"""', "[[", "1979-05-27")
    (folder / "spec.toml").write_bytes(data.draw(damaged(text, insertions)))
    try:
        with in_bounded_time():
            ctrldesign.load(folder / "spec.toml")
    except SpecError as error:
        assert all(each.place.startswith(str(folder)) for each in error.complaints)


@pytest.mark.parametrize("count", [15, pytest.param(100 * EFFORT, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", examples.titles())
def test_a_spec_with_an_odd_value_is_read_or_refused_with_a_key(name, count):
    spec = tomllib.loads((examples.FOLDER / f"{name}.toml").read_text("utf-8"))
    random, refused = np.random.default_rng(count), 0
    for _ in range(count):
        try:
            Study.read(mutated(spec, random), Files(examples.FOLDER))
        except SpecError as error:
            assert all(each.key for each in error.complaints)
            refused += 1
    assert refused > count / 4


@pytest.mark.parametrize("count", [30, pytest.param(200 * EFFORT, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "controller"), [("wheel_failures", "noc"), ("reactor", "nmpc")])
def test_a_damaged_controller_is_refused_or_gives_a_finite_command(folder, name, controller, count):
    ctrldesign.load(examples.FOLDER / f"{name}.toml").design(controller).save(folder / "c.ctrl")
    saved, random = json.loads((folder / "c.ctrl").read_bytes()), np.random.default_rng(count)
    for _ in range(count):
        (folder / "c.ctrl").write_text(json.dumps(mutated(saved, random)))
        with value_or_refusal():
            loaded = ctrldesign.load_controller(folder / "c.ctrl")
            y = np.full(len(loaded._control_step.plant.measurements), 0.5)
            assert np.isfinite(loaded(0, y)).all()
