import math

import pytest

import ctrldesign
from ctrldesign.errors import SpecError
from ctrldesign.spec import units

TYPED = """\
title = "Größe à 45°"
[plant]
kind = "spacecraft"
inertia = "[400, 1200, 1100] kg m^2"
[plant.wheels]
layout = "pyramid"
elevation = "45 deg"
max_torque = "0.6 N m"
max_momentum = "50 N m s"
[scenarios.turn]
duration = "5 min"
initial.attitude = { pitch = "-15 deg" }
"""
TYPESET = (
    TYPED.replace("kg m^2", "kg·m²")
    .replace("45 deg", "45°")
    .replace("N m s", "Nms")
    .replace("N m", "Nm")
)
SAVED_FORMS = {
    "utf-8": TYPESET.encode(),
    "byte-order mark": TYPESET.encode("utf-8-sig"),
    "utf-16": TYPESET.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + TYPESET).encode("utf-16-be"),
    "utf-16 with no mark": TYPESET.encode("utf-16-le"),
    "windows-1252": TYPESET.encode("cp1252"),
    "crlf": TYPED.replace("\n", "\r\n").encode(),
    "notepad": TYPESET.replace("\n", "\r\n").encode("utf-16"),
    "python": TYPED.replace("kg m^2", "kg*m**2").encode(),
    "unicode minus": TYPED.replace("-15", "−15").encode(),
    "no-break spaces": TYPED.replace("0.6 N m", "0.6\u00a0N\u202fm").encode(),
}


def loaded(folder, content):
    (folder / "spec.toml").write_bytes(content)
    return ctrldesign.load(folder / "spec.toml")._study


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_same_study(tmp_path, form):
    study = loaded(tmp_path, SAVED_FORMS[form])
    wheels, turn = study.plant.wheels, study.scenarios["turn"]
    assert study.title == "Größe à 45°"
    assert study.plant.inertia == pytest.approx([400, 1200, 1100], rel=1e-14)
    found = [wheels.elevation, wheels.max_torque, wheels.max_momentum, turn.duration]
    assert found == pytest.approx([math.pi / 4, 0.6, 50, 300], rel=1e-14)
    assert turn.initial.attitude.pitch == pytest.approx(-math.pi / 12, rel=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TYPED.replace("Größe à", "Разворот").encode("cp1251"), "line 1 is not Windows-1252"),
        (TYPED.encode() + b"# \xe9", "the file is not UTF-8"),
        (TYPED.replace("kind = ", "kind =\u00a0").encode(), ":3: .* no-break"),
        (TYPED.replace('"pyramid"', "“pyramid”").encode(), ":6: .* straight quotes"),
        (TYPED.replace('"5 min"', "5 min").encode(), ":11: .* straight quotes"),
        (TYPED.replace("[plant]", '[plant]\nmodes = "C:\\Users\\m.csv"').encode(), ":3: .* path"),
        (TYPED.replace("0.6", "0,6").encode(), ":8: .* decimal point"),
        (bytes(range(256)), "not text"),
    ],
    ids=range(8),
)
def test_a_form_that_cannot_be_read_names_its_cause(tmp_path, content, message):
    with pytest.raises(SpecError, match=message):
        loaded(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "si", "value"),
    [
        ("6000 rpm", "rad/s", 200 * math.pi),
        ("1 Hz", "rad/s", math.tau),
        ("2 mNm", "N m", 2e-3),
        ("2 kgm2", "kg m^2", 2),
        ("2 N·m·s", "N m s", 2),
        ("2 N·m⁻¹·s⁻¹", "N/(m s)", 2),
        ("2 sqrt(kg) m", "kg^0.5 m", 2),
        ("−3′", "rad", -math.pi / 3600),
        ("0.5 %", "", 0.005),
        ("1 slug ft^2", "kg m^2", 1.3558179483314),
        ("1 lbf-in", "N m", 0.1129848290276),
    ],
)
def test_units_have_their_defined_sizes(text, si, value):
    assert units.to_si(text, si) == pytest.approx(value, rel=1e-12)
