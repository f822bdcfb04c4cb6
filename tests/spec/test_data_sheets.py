"""Units and workbooks as suppliers and their tools write them."""

import io
import math
import zipfile

import matplotlib as mpl
import numpy as np
import pytest
import xlsxwriter

import ctrldesign
from ctrldesign.errors import SpecError
from ctrldesign.report.figures import canvas
from ctrldesign.spec.units import to_si

DEG, POUND, INCH, G = math.pi / 180, 0.45359237, 0.0254, 9.80665
RIGID = {"kind": "spacecraft", "inertia": [10, 11, 12]}
WHEELS = {"layout": "orthogonal", "max_torque": 1}


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        *((f"1 {each}", "rad/s^0.5", DEG) for each in ["deg/s/sqrt(Hz)", "°/s/√Hz", "dps/rtHz"]),
        *((f"1 {each}", "rad/s^0.5", DEG) for each in ["(deg/s)/√(Hz)", "deg/(s √Hz)"]),
        *((f"60 {each}", "rad/s^0.5", DEG) for each in ["deg/√h", "°/√hr", "deg/rt-hr"]),
        *((f"60 {each}", "rad/s^0.5", DEG) for each in ["deg/sqrt(h)", "deg/h^(1/2)"]),
        ("3600 deg/h/√Hz", "rad/s^0.5", DEG),
        ("1000 mdps/Hz^0.5", "rad/s^0.5", DEG),
        ("1 deg/s/√kHz", "rad/s^0.5", DEG / math.sqrt(1000)),
        ("216000 deg/h/√h", "rad/s^1.5", DEG),
        ("1 deg/s^2/√Hz", "rad/s^1.5", DEG),
        ("2 √kg m", "kg^0.5 m", 2),
        ("1 Hz", "rad/s", 2 * math.pi),
        ("1 lbm", "kg", POUND),
        ("1 lbm in^2", "kg m^2", POUND * INCH**2),
        ("1 lbf s^2/in", "kg", POUND * G / INCH),
        ("5 Ncm", "N m", 0.05),
        ("5 Nmm", "N m", 0.005),
        ("5 mNms", "N m s", 0.005),
        ("16 ozf-in", "N m", POUND * G * INCH),
        ("1 gcm²", "kg m^2", 1e-7),
        ("3600 arc-sec", "rad", DEG),
    ],
)
def test_a_data_sheets_unit_has_its_defined_size(text, unit, value):
    assert to_si(text, unit) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("1 mil", "rad", "ambiguous"),
        ("1 mils/s", "rad/s", "ambiguous"),
        ("1 mil", "m", "ambiguous"),
        ("1 ton", "kg", "ambiguous"),
        ("6 dB", "", "not a proportional"),
        ("1 Np", "", "not a proportional"),
        ("1 oz-in", "N m", "ozf for a force"),
        ("1 deg/√Hz", "rad/s^0.5", "wrong kind"),
    ],
)
def test_an_ambiguous_or_logarithmic_unit_is_refused(text, unit, cause):
    with pytest.raises(SpecError, match=cause):
        to_si(text, unit)


def first_mode(folder, heading, write, edit=lambda text: text):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["frequency [Hz]", heading, *(f"coupling {a}" for a in "xyz")])
        sheet.write_row(1, 0, [1, 0.01, 0, 0, 1])
        write(book, sheet)
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(folder / "modes.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)))
    modes = str(folder / "modes.xlsx")
    return ctrldesign.Spacecraft(**RIGID, wheels=WHEELS, modes=modes).modes[0]


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_formula_that_nothing_calculated_is_refused_with_its_cell(tmp_path, mode):
    def write(book, sheet):
        book.set_calc_mode(mode)
        sheet.write_formula("E2", "=SQRT(4)")

    with pytest.raises(SpecError, match="formula in cell E2"):
        first_mode(tmp_path, "damping", write)


def test_a_formula_that_a_spreadsheet_calculated_is_read(tmp_path):
    mode = first_mode(
        tmp_path,
        "damping",
        lambda _, sheet: sheet.write_formula("E2", "=SQRT(4)", None, 2),
        lambda text: text.replace(b' fullCalcOnLoad="1"', b""),
    )
    assert mode.coupling == [0, 0, 2]


@pytest.mark.parametrize(
    ("heading", "number_format", "stored"),
    [
        ("damping [%]", "0.0_%", 0.5),
        ("damping [%]", "0.0*%", 0.5),
        ("damping [%]", "0.0;-0.0%", 0.5),
        ("damping [%]", "[$%-409]0.0", 0.5),
        ("damping [%]", "0.0%_)", 0.005),
        ("damping", '0.0" %"', 0.5),
        ("damping", "0.0\\%", 0.5),
        ("damping", "0.000_%", 0.005),
    ],
)
def test_a_cell_means_what_its_format_shows(tmp_path, heading, number_format, stored):
    def write(book, sheet):
        sheet.write("B2", stored, book.add_format({"num_format": number_format}))

    assert first_mode(tmp_path, heading, write).damping == pytest.approx(0.005)


def test_a_date_counted_in_days_is_not_taken_for_seconds(tmp_path):
    def times(heading):
        (tmp_path / "q.csv").write_text(f"{heading},qx,qy,qz,qw\n47485.5,0,0,0,1\n47486,0,0,0,1\n")
        scenario = ctrldesign.Scenario(duration=1e5, targets=[{"file": tmp_path / "q.csv"}])
        return list(scenario.targets[0].file.times)

    assert times("time [s]") == times("time_s") == [47485.5, 47486]
    with pytest.raises(SpecError, match="counted in days"):
        times("time")


def started(wheels, initial):
    problem = ctrldesign.Problem(
        RIGID | {"wheels": WHEELS | wheels}, {}, {"hold": {"duration": 1, "initial": initial}}
    )
    return problem.plant.initial_state(problem._study.scenarios["hold"].initial)[7:]


@pytest.mark.parametrize(
    "wheels", [{"rotor_inertia": 0.0795775}, {"max_speed": "6000 rpm", "max_momentum": 50}]
)
def test_wheels_start_at_a_speed_in_rpm(wheels):
    momenta = started(wheels, {"wheel_speed": "[6000, -3000, 0] rpm"})
    assert momenta == pytest.approx([50, -25, 0], rel=1e-6)


def test_a_starting_speed_needs_the_rotors_inertia():
    with pytest.raises(SpecError, match=r"wheel_speed: .*rotor_inertia"):
        started({}, {"wheel_speed": "100 rpm"})


def test_a_star_tracker_has_its_own_noise_about_each_body_axis():
    sensors = {"star_tracker": {"noise": "[0, 0, 400] arcsec"}, "gyro": {"noise": "1 deg/√h"}}
    turned = {"attitude": {"roll": "90 deg"}}
    problem = ctrldesign.Problem(
        RIGID | {"wheels": WHEELS, "sensors": sensors},
        {"pd": {"method": "pd", "sample_time": 0.1}},
        {"hold": {"duration": 20, "initial": turned, "target": turned}},
    )
    x, y, z = np.std(problem.run().runs[0]["axis_error"], axis=0)
    assert z > 5 * max(x, y)


def test_a_users_matplotlib_settings_leave_a_figure_as_it_is():
    def drawn():
        with canvas.style():
            figure, axes = canvas.panels(1, 1, 1.0, 0.2)
            axes[0, 0].plot([0, 15], [0, 1e7])
            return canvas.as_svg(figure)

    plain = drawn()
    own = {"axes.formatter.use_mathtext": True, "savefig.bbox": "tight", "text.color": "red"}
    with mpl.rc_context(own):
        assert drawn() == plain
