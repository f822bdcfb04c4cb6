import io
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter, ValidationError

from ctrldesign.errors import SpecError
from ctrldesign.spec.files import Files
from ctrldesign.spec.settings import Settings
from ctrldesign.spec.tables import read_matrix
from ctrldesign.structures.mode_table import ModeList

HEADER = "name,frequency [rad/s],damping,coupling_x,coupling_y,coupling_z\n"
ROWS = "OP-1,0.885,0.005,0,0,35.372\nT-1,5.534,0.02,0,-2.532,0\n"
CLEAN = HEADER + ROWS
MODES = [[0.885, 0.005, 0, 0, 35.372], [5.534, 0.02, 0, -2.532, 0]]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
GRID = [HEADER.strip().split(","), ["OP-1", *MODES[0]], ["T-1", *MODES[1]]]
ADAPTER = TypeAdapter(ModeList)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def saved(folder, content, name):
    (folder / name.partition("#")[0]).write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return name


def modes(folder, content, name="modes.csv"):
    try:
        found = ADAPTER.validate_python(saved(folder, content, name), context=Files(folder))
    except ValidationError as error:
        raise Settings.reworded(error) from None
    return np.array([[mode.frequency, mode.damping, *mode.coupling] for mode in found])


def matrix(folder, content, name="a.csv"):
    return read_matrix(saved(folder, content, name), Files(folder))


def workbook(formats=(), **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for place, number_format in formats:
            sheet[place].number_format = number_format
    book.save(content)
    return content.getvalue()


def in_percent(heading):
    return CLEAN.replace("damping", heading).replace("0.005", "0.5").replace("0.02", "2")


SAVED_FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": ("Modes à 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CONTINENTAL,
    "decimal commas and tabs": CONTINENTAL.replace(";", "\t"),
    "quoted decimal commas": '"' + CONTINENTAL.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared separator": "sep=;\n" + CONTINENTAL,
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "title": "Intelsat V; modes, issue 2\n\n" + CLEAN,
    "padded title": "Frequency table;;;;;\n;;;;;\n" + CONTINENTAL,
    "blank and separator-only rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "comments": '# from "FEM, run 3\n' + CLEAN + "# end, checked\n",
    "empty margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "fenced": f"```csv\n{CLEAN}```\n",
    "upper case": HEADER.upper() + ROWS,
    "words": "Name,Frequency (rad/s),Damping ratio,Coupling X,Coupling Y,Coupling Z\n" + ROWS,
    "another order": "coupling_z,coupling_y,damping,coupling_x,frequency_rad_s\n"
    "35.372,0,0.005,0,0.885\n0,-2.532,0.02,0,5.534",
    "hertz": CLEAN.replace("[rad/s]", "(Hz)")
    .replace("0.885", repr(0.885 / math.tau))
    .replace("5.534", repr(5.534 / math.tau)),
    "units row": HEADER.replace(" [rad/s]", "") + ",[rad/s],-,kg^0.5 m,,\n" + ROWS,
    "units in cells": CLEAN.replace(" [rad/s]", "")
    .replace("885", "885 rad/s")
    .replace("534", "534rad/s"),
    "coupling unit": CLEAN.replace("coupling_z", "coupling_z [sqrt(kg) m]"),
    "percent heading": in_percent("Damping (%)"),
    "percent suffix": in_percent("damping_pct"),
    "percent prefix": in_percent("% damping"),
    "percent cells": CLEAN.replace("0.005", "0.5%").replace("0.02", "2 %"),
    "unicode minus": CLEAN.replace("-2", "−2"),
    "exponents": CLEAN.replace("0.885", "8.85E-01").replace("35.372", "3.5372D+01"),
    "persian digits": CLEAN.replace("0.885", "۰٫۸۸۵"),
    "a column of remarks": CLEAN.replace("\n", ",remark\n"),
    "workbook": workbook(Modes=[["Intelsat V"], [], *GRID], Notes=[["From the FEM"]]),
    "workbook of text": workbook(Modes=[line.split(";") for line in CONTINENTAL.splitlines()]),
    "workbook shown in percent": workbook(
        [("C2", "0.0%"), ("C3", "0%")],
        Modes=[HEADER.replace("damping", "damping [%]").split(","), *GRID[1:]],
    ),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_modes_of_the_clean_table(folder, form):
    np.testing.assert_allclose(modes(folder, SAVED_FORMS[form]), MODES, rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(" [rad/s]", ""), "modes.csv:1: column 2: the frequency has no unit"),
        (CLEAN.replace("rad/s", "1/s"), ":1: column 2: .* wrong kind of unit"),
        (in_percent("damping"), ":2: column 3: 0.5 may be a percentage"),
        (CLEAN.replace("damping", "dampng"), ':1: column 3: unknown column "dampng"'),
        (CLEAN.replace("35.372", '"1,234"'), ':2: column 6: "1,234" may be 1234'),
        (CONTINENTAL.replace("35,372", "1.234"), ':2: column 6: "1.234" may be 1234'),
        (HEADER.replace(",", ";") + "a;1,234;0;0;0;1", ':2: column 2: "1,234" may be 1234'),
        (CLEAN.replace(".", ","), ":2: column 9: this cell is beyond the last heading"),
        (CLEAN.replace("0.02", ""), ":3: column 3: this cell is empty"),
        (CLEAN.replace("5.534", "#REF!"), ':3: column 2: "#REF!" is not a number'),
        (CLEAN.replace("5.534", "-5.534"), ":3: column 2: the value must be above 0"),
        (CLEAN.replace("5.534", "5.5.34"), ":3: column 2: cannot read"),
        (CLEAN.replace(",coupling_y", ",y"), "no column headed coupling_y"),
        (CLEAN.replace("name", "f [Hz]"), "second column of frequency"),
        (CLEAN.replace("OP-1", '"OP-1'), "line 2 is not CSV"),
        (CLEAN + "Total,6.4,0,0,2.5,35.4\n", ':4: column 1: "Total" marks a summary'),
        (HEADER + ",Hz\n" + ROWS, ":2: column 2: .* another unit"),
        (CLEAN.replace("OP-1", "Крыло").encode("cp1251"), "line 2 is not Windows-1252"),
        (CLEAN.replace("OP-1", "OP-1\0"), "line 2 has a NUL"),
        (HEADER, "there are 0 modes"),
        (HEADER + ROWS * 101, "limit of 200"),
        (ROWS, "no row of headings"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls or a locked workbook"),
        (workbook(Modes=GRID)[:900], "cannot read this as a workbook"),
        (workbook(Stowed=GRID, Deployed=GRID), r"several sheets .*Stowed, Deployed"),
        (workbook(Modes=[*GRID, ["x", "=B2*2", 0, 0, 0, 1]]), "cell B4 has no stored value"),
    ],
    ids=lambda each: each[:30] if isinstance(each, str) and "\n" not in each else "",
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_place(folder, content, message):
    with pytest.raises(SpecError, match=message):
        modes(folder, content)


def test_a_sheet_is_picked_by_name(folder):
    book = workbook(Stowed=GRID[:2], Deployed=GRID)
    np.testing.assert_allclose(modes(folder, book, "book.xlsx#Deployed"), MODES)


@pytest.mark.parametrize(
    "content",
    [
        "0,1.5\n-2000.25,3e-3\n",
        "0;1,5\r\n-2.000,25;3e-3\r\n;\r\n",
        "0\t1,5\n−2 000,25\t0,003",
        '0,1.5\n"-2,000.25",.003',
        "  0.0000000e+00   1.5000000e+00\n  -2.0002500e+03   3.0000000e-03\n",
        "State matrix, at trim\n\nx1,x2\n0,1.5\n-2000.25,0.003",
        ",x1,x2\nx1,0,1.5\nx2,-2000.25,0.003",
        ",0,1\n0,0,1.5\n1,-2000.25,0.003",
        workbook(A=[["A"], [None, 0, 1.5], [None, -2000.25, 0.003]]),
    ],
    ids=range(9),
)
def test_every_saved_form_gives_the_same_matrix(folder, content):
    assert matrix(folder, content).tolist() == [[0, 1.5], [-2000.25, 0.003]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [("0\n1.5\n", [[0], [1.5]]), ("1,0", [[1, 0]]), ("0,1\n0,0", [[0, 1], [0, 0]]), ("7", [[7]])],
)
def test_a_row_a_column_and_one_number_keep_their_shape(folder, content, expected):
    assert matrix(folder, content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,25\n", "a.csv:1: column 1: .* one number or two"),
        ("1,2,3\n4,5\n", ":2: column 2: this row has 2 numbers"),
        ("1,,3\n4,5,6\n", ":1: column 2: this cell is empty"),
        ("NaN,1\nNaN,2\n", ':1: column 1: "NaN" is not a number'),
        ("nan\n1\n", ':1: column 1: "nan" is not a number'),
        ("1,2+3i\n4,5\n", ":1: column 2: .* not a plain number"),
        ("1\n#N/A\n2\n", ':2: column 1: "#N/A" is not a number'),
        ("1e999,0\n", "finite"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_place(folder, content, message):
    with pytest.raises(SpecError, match=message):
        matrix(folder, content)


@given(
    st.integers(1, 4).flatmap(
        lambda n: st.lists(
            st.lists(st.floats(-1e9, 1e9), min_size=n, max_size=n), min_size=1, max_size=4
        )
    ),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    st.sampled_from([".6g", ".3f", ".4e"]),
)
def test_a_matrix_is_read_as_written_or_refused_as_ambiguous(folder, rows, marks, style):
    texts = [[format(number, style) for number in row] for row in rows]
    content = "\n".join(marks[0].join(each.replace(".", marks[1]) for each in row) for row in texts)
    try:
        assert matrix(folder, content).tolist() == [[float(each) for each in row] for row in texts]
    except SpecError as error:
        assert "may be" in str(error)


@given(st.lists(st.sampled_from([*',;\t\n"#%[]().-e 019²°\0', HEADER, ROWS, "Hz", "sep="])))
def test_any_text_gives_finite_numbers_or_our_error(folder, pieces):
    for read in (modes, matrix):
        try:
            assert np.isfinite(read(folder, "".join(pieces))).all()
        except SpecError as error:
            assert ".csv" in str(error)
