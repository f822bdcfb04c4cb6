"""Whatever is typed, our parsers give a value or one of our errors."""

import copy
import json
import math
import tomllib
from contextlib import suppress

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctrldesign
from ctrldesign import examples
from ctrldesign.errors import Error, SpecError
from ctrldesign.spec import formulas, units
from ctrldesign.spec.files import Files
from ctrldesign.verification.study import Study

ODD_VALUES = [
    *(0, -1, 2, 10**9, 10**400, 0.5, 1e-300, 5e-324, 1e29, 1e300, math.inf, math.nan, True),
    *("", "x", "0", "1 s", "1e-20 s", "1 deg", "[1, 2] m", "[]", "t", "1/0", "none", "a.csv", "\0"),
    *([], [0], [0, 0, 0], [1, 2], [[1]], [[1], [1, 2]], [[]], ["x"], [{}], [1e29] * 3),
    *({}, {"x": 1}, {"kind": []}, {"": {}}),
]


def pieces(*words):
    return st.lists(st.sampled_from(words) | st.characters(), max_size=12).map("".join)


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


@settings(max_examples=400)
@given(
    st.sampled_from(["", "1 ", "[1, 2] ", "1e308 "]),
    pieces(*"m^*/()[],.-9 ²°%", "kg", "deg", "Hz", "**", "sqrt", "degC", "dB", "Nm", "Ym^9"),
    st.sampled_from(["", "rad", "rad/s", "kg m^2", "dB"]),
)
def test_any_quantity_is_finite_or_refused(number, text, unit):
    with suppress(SpecError):
        assert np.isfinite(np.hstack([0, *np.ravel(units.to_si(number + text, unit))])).all()


@settings(max_examples=400)
@given(pieces(*"x1+-*/^(),. ", "sin(", "atan2(", "1e30", "pi", "__import__", "²", "0"))
def test_any_formula_is_one_expression_or_refused(text):
    with suppress(SpecError):
        assert formulas.parse(text, {"x": ca.SX.sym("x")}).shape == (1, 1)


@given(st.data())
def test_a_spec_with_damaged_text_is_read_or_refused_with_its_file(folder, data):
    text = (examples.FOLDER / "wheel_failures.toml").read_bytes()
    start = data.draw(st.integers(0, len(text)))
    put = data.draw(pieces(*"\"'[]{}=.,#\n\\", '"""', "[[", "1979-05-27"))
    cut = data.draw(st.integers(0, 40))
    content = text[:start] + put.encode(errors="replace") + text[start + cut :]
    (folder / "spec.toml").write_bytes(content)
    try:
        ctrldesign.load(folder / "spec.toml")
    except SpecError as error:
        assert all(each.place.startswith(str(folder)) for each in error.complaints)


@pytest.mark.parametrize("count", [15, pytest.param(300, marks=pytest.mark.slow)])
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


@pytest.mark.parametrize("count", [30, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "controller"), [("wheel_failures", "noc"), ("reactor", "nmpc")])
def test_a_damaged_controller_is_refused_or_gives_a_finite_command(folder, name, controller, count):
    ctrldesign.load(examples.FOLDER / f"{name}.toml").design(controller).save(folder / "c.ctrl")
    saved, random = json.loads((folder / "c.ctrl").read_bytes()), np.random.default_rng(count)
    for _ in range(count):
        (folder / "c.ctrl").write_text(json.dumps(mutated(saved, random)))
        with suppress(Error):
            loaded = ctrldesign.load_controller(folder / "c.ctrl")
            y = np.full(len(loaded._control_step.plant.measurements), 0.5)
            assert np.isfinite(loaded(0, y)).all()
