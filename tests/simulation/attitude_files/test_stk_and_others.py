"""STK's attitude files, and the formats that are named and not read."""

import gzip
import io
import re

import numpy as np
import pytest
import scipy.io

import ctrldesign
from tests.support import attitude_files as files
from tests.support.attitude_files import STRONG, Followed, stk, stk_rows, yawing

TIMES = np.arange(0, 121.0, 20)
ROWS = stk_rows(yawing(lambda times: times / 20), TIMES)


def test_a_run_ends_at_the_last_attitude(tmp_path):
    run = Followed(tmp_path, stk(ROWS), 120).problem().run().runs[0]
    assert 2 * np.degrees(np.arcsin(run["q"][-1, 2])) == pytest.approx(6, abs=1e-3)


def test_yaw_pitch_and_roll_turn_about_the_reference_axes(tmp_path):
    """Yaw takes x to y, and a roll about the reference x then takes that to z."""
    text = stk([[0, 90, 0, 90], [60, 90, 0, 90]], "YPRAngles", Sequence=321)
    assert Followed(tmp_path, text, 60).at([30])[0].apply([1, 0, 0])[0] == pytest.approx([0, 0, 1])


@pytest.mark.parametrize(
    ("axes", "x"), [("AWB VVLH Satellite/A", [1, 0, 0]), ("Custom LVLH Satellite/A", [0, 0, -1])]
)
def test_stks_lvlh_has_x_up_and_its_vvlh_has_x_ahead(tmp_path, axes, x):
    plant = STRONG | {"orbit": {"altitude": "500 km"}}
    attitude = Followed(tmp_path, stk(ROWS, CoordinateAxes=axes), 120, plant).at([0])[0]
    assert attitude.apply([1, 0, 0])[0] == pytest.approx(x)


def test_the_first_order_is_a_steady_turn_between_rows(tmp_path):
    rows = stk_rows(yawing(lambda times: times**2 / 400), TIMES)
    assert Followed(tmp_path, stk(rows, InterpolationOrder=1), 120).yaw([30]) == pytest.approx(
        [2.5]
    )


def test_without_an_order_the_difference_from_stks_default_is_named(tmp_path):
    """A chord of the parabola t^2 / 400 over 20 s lies 0.25 deg from it."""
    rows = stk_rows(yawing(lambda times: times**2 / 400), TIMES)
    assert "up to 0.25 deg" in Followed(tmp_path, stk(rows), 120).warnings
    with_a_method = Followed(tmp_path, stk(rows, InterpolationMethod="Lagrange"), 120)
    assert with_a_method.yaw([30]) == pytest.approx([2.5])


def test_a_boundary_time_ends_a_segment(tmp_path):
    later = stk_rows(yawing(lambda times: 40 + 0 * times), 120 + TIMES)
    text = stk([*ROWS, *later], BEGIN="SegmentBoundaryTimes\n0\n120\n240\nEND SegmentBoundaryTimes")
    assert Followed(tmp_path, text, 240).yaw([110, 121]) == pytest.approx([5.5, 40])


def test_every_key_is_honoured_or_named(tmp_path):
    keys = {"NumberOfAttitudePoints": 4, "BlockingFactor": 20, "RepeatPattern": ""}
    followed = Followed(tmp_path, stk(ROWS, CoordinateAxes=None, **keys), 60)
    assert followed.table.stop == 60
    assert followed.table.ignored == ["BlockingFactor"]
    for words in ["only the first 4", '"RepeatPattern" is ignored', "no CoordinateAxes"]:
        assert words in followed.warnings


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


ELEMENTS = (
    "1 99999U 30001A   30031.50000000  .00000000  00000-0  00000-0 0  9990\n2 99999  97.6000 "
)
REFUSED = {
    "Earth-fixed axes": (stk(ROWS, CoordinateAxes="Fixed"), '"FIXED" is no plant'),
    "rates alone": (stk(ROWS[:, :4], "AngVels"), "AttitudeTimeAngVels is not read"),
    "a vector": (stk(ROWS[:, :4], "ECIVector"), "AttitudeTimeECIVector is not read"),
    "Julian dates": (stk(ROWS, TimeFormat="JDate"), '"JDATE" is not read'),
    "cut off": (stk(ROWS).rpartition("120.0")[0], "Is it whole"),
    "no format": (stk(ROWS).replace("AttitudeTimeQuaternions", ""), "is not named"),
    "a mirror": (stk([[t, -1, 0, 0, 0, 1, 0, 0, 0, 1] for t in TIMES], "DCM"), "no rotation"),
    "STK ephemeris": ("stk.v.11.0\nBEGIN Ephemeris\n0 1 2 3 4\n", "STK ephemeris file"),
    "APM": ("CCSDS_APM_VERS = 1.0\n", "attitude parameter message"),
    "ACM": ("COMMENT not CCSDS_AEM_VERS\nCCSDS_ACM_VERS = 2.0\n", "comprehensive message"),
    "OEM": ('<?xml version="1.0"?><oem version="2.0"></oem>', "orbit ephemeris message"),
    "CIC": ("CIC_AEM_VERS = 1.0\n", "CIC"),
    "C-kernel": (b"DAF/CK  " + bytes(range(256)), "SPICE C-kernel"),
    "elements": (f"TEST\n{ELEMENTS}", "two-line element set"),
    "CZML": ('[\n {"id": "document"}]', "CZML"),
    "MATLAB": (saved(lambda file: scipy.io.savemat(file, {"q": ROWS})), "MATLAB file"),
    "NumPy": (saved(lambda file: np.save(file, ROWS)), "NumPy file"),
    "gzip": (gzip.compress(files.csv(yawing(lambda t: t), TIMES).encode()), "gzip"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_not_read_is_named(tmp_path, kind):
    content, words = REFUSED[kind]
    with pytest.raises(ctrldesign.SpecError) as raised:
        Followed(tmp_path, content, 120)
    assert re.search(rf"txt:\d+: .*{words}", str(raised.value))
