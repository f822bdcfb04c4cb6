"""Tables of attitudes that people type, or that a script writes by the million rows."""

import io

import numpy as np
import pytest

import ctrldesign
from tests.support import attitude_files as files
from tests.support.attitude_files import Followed, csv, random_history, yawing

LONG = np.arange(12_000) / 10
HISTORY = random_history(3)


def test_a_date_with_its_month_in_letters_is_read(tmp_path):
    text = "time,qx,qy,qz,qw\n4 Mar 2030 12:00:00,0,0,0,1\n4 Mar 2030 12:01:40,0,0,0,1\n"
    assert list(Followed(tmp_path, text, 100).table.times) == [0, 100]


def test_a_date_whose_month_may_be_either_number_is_refused(tmp_path):
    text = "time,qx,qy,qz,qw\n{0} 12:00:00,0,0,0,1\n{0} 12:01:40,0,0,0,1\n"
    assert Followed(tmp_path, text.format("25/03/2030"), 100).table.stop == 100
    with pytest.raises(ctrldesign.SpecError, match=r"txt:2: .*either number may be the month"):
        Followed(tmp_path, text.format("04/03/2030"), 100)


def test_rates_in_a_table_count_its_revolutions(tmp_path):
    spin, times = yawing(lambda times: 18.5 * times), np.arange(0, 121.0, 20)
    text = csv(spin, times, rates=("w{} (deg/s)", 180 / np.pi))
    assert max(Followed(tmp_path, text, 120).errors(spin, np.linspace(0, 120, 77))) < 1e-7
    with pytest.raises(ctrldesign.SpecError, match="rates contradict"):
        Followed(tmp_path, csv(spin, times, rates=("w{} (deg/s)", 150 / np.pi)), 120)


def test_columns_that_hold_some_other_rate_are_named_and_left_out(tmp_path):
    followed = Followed(tmp_path, csv(HISTORY, LONG[:600], rates=("rate_{}", 1.5)), 50)
    assert "So they are ignored" in followed.warnings
    assert max(followed.errors(HISTORY, np.linspace(0, 50, 77))) < 1e-7


@pytest.mark.parametrize(
    "options",
    [
        {"header": "time [ms],qw,qx,qy,qz", "delimiter": ","},
        {"header": "From the planner\ncolumns: time [ms], qw, qx, qy, qz\n"},
        {"header": "t [ms] q0 q1 q2 q3", "comments": "% "},
    ],
)
def test_headings_in_a_comment_are_read(tmp_path, options):
    rows = np.c_[1e3 * LONG[:100], HISTORY(LONG[:100]).as_quat(scalar_first=True)]
    np.savetxt(text := io.StringIO(), rows, **options)
    followed = Followed(tmp_path, text.getvalue(), 9)
    assert max(followed.errors(HISTORY, np.linspace(0, 9, 77))) < 1e-7
    assert not followed.warnings


def test_the_order_that_is_taken_without_headings_is_named(tmp_path):
    text = "# t a b c d\n" + csv(HISTORY, LONG[:100]).partition("\n")[2]
    assert "taken to be time, qx, qy, qz, qw" in Followed(tmp_path, text, 9).warnings


@pytest.mark.parametrize(
    "headings", ["p,q,r", "wx_dps,wy_dps,wz_dps", "gyro_x,gyro_y,gyro_z", "a,b,wz"]
)
def test_a_spin_under_other_headings_is_followed_or_named(tmp_path, headings):
    text = csv(yawing(lambda t: 18.5 * t), np.arange(0, 121.0, 20), rates=("w{}", 180 / np.pi))
    followed = Followed(tmp_path, text.replace("wx,wy,wz", headings), 120)
    if headings == "a,b,wz":
        assert '"wz" may be a rate' in followed.warnings
    else:
        assert np.degrees(followed.at([33])[1][0]) == pytest.approx([0, 0, 18.5])


LAYOUTS = {
    "commas": lambda: csv(HISTORY, LONG),
    "decimal commas": lambda: csv(HISTORY, LONG, between=";").replace(".", ","),
    "dates": lambda: csv(HISTORY, LONG, "UTC", files.iso, between=" ").replace("T2", " 2"),
    "words": lambda: csv(HISTORY, LONG).replace("\n", ",nadir\n"),
    "remarks": lambda: csv(HISTORY, LONG).replace("\n800.0", "\n\n# an eclipse, 2 of 3\n800.0"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_table_is_read_as_a_short_one_is(tmp_path, layout):
    followed = Followed(tmp_path, LAYOUTS[layout](), 1199)
    assert followed.table.times == pytest.approx(LONG, abs=1e-9)
    assert max(followed.errors(HISTORY, np.linspace(0, 1199, 20_011))) < 1e-7


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("900.000000,nan,", "not a number"),
        ("900.000000,0,0,", "beyond the last heading"),
        ("899.000000,0.1,", "length 1"),
        ("total,0,", "summary"),
    ],
)
def test_a_fault_far_into_a_long_table_has_its_line(tmp_path, fault, words):
    lines = csv(HISTORY, LONG).split("\n")
    lines[9001] = fault + lines[9001].split(",", 2)[2]
    with pytest.raises(ctrldesign.SpecError, match=f"txt:9002: .*{words}"):
        Followed(tmp_path, "\n".join(lines), 1199)


@pytest.mark.slow
def test_a_day_of_targets_at_10_hz_is_followed(tmp_path):
    history = yawing(lambda times: 30 * np.sin(times / 900))
    followed = Followed(tmp_path, csv(history, np.arange(864_001) / 10), 86400)
    assert max(followed.errors(history, np.linspace(0, 86400, 5003))) < 1e-8
    run = followed.problem().run().runs[0]
    assert run.times[-1] == pytest.approx(86400)
    assert np.degrees(run.metrics["final_error"]) < 1e-4
