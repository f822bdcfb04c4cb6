"""What CCSDS 504.0 says of segments, useable times, rates and interpolation."""

import datetime as dt
import json
import re

import numpy as np
import pytest
from scipy.interpolate import KroghInterpolator
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support import attitude_files as files
from tests.support.attitude_files import STRONG, Followed, Form, iso, kvn, kvn_segment, yawing

MINUTE = np.arange(0, 61.0, 10)
WITH_RATES = Form("QUATERNION/ANGVEL")
IN_ORBIT = STRONG | {
    "orbit": {"altitude": "550 km", "inclination": "97.6 deg", "epoch": "2027-03-20T12:00:00Z"}
}


def held(angle):
    return yawing(lambda times: angle + 0 * times)


def steady(rate):
    return yawing(lambda times: rate * times)


def refusal(folder, text, duration=60, **entry):
    with pytest.raises(ctrldesign.SpecError) as raised:
        Followed(folder, text, duration, **entry).problem()
    return str(raised.value)


def test_no_curve_joins_two_segments(tmp_path):
    text = kvn(kvn_segment(held(0), MINUTE), kvn_segment(held(20), 60 + MINUTE))
    followed = Followed(tmp_path, text, 120)
    assert followed.yaw([45, 55, 59.9, 60, 65]) == pytest.approx([0, 0, 0, 20, 20], abs=1e-9)
    results = followed.problem().run()
    run = results.runs[0]
    assert abs(run["rate"][run.times < 60]).max() < 1e-12
    assert [each.at for each in run.targets] == [0, 60]
    assert 0 < run.targets[1].metrics["settling_time"] < 60


@pytest.mark.slow
def test_the_report_lists_each_segment_and_what_is_ignored(tmp_path):
    from pypdf import PdfReader

    segments = kvn_segment(held(0), MINUTE), kvn_segment(held(20), 60 + MINUTE, COLOUR="RED")
    Followed(tmp_path, kvn(*segments), 120).problem().run().write(tmp_path / "out")
    pages = PdfReader(tmp_path / "out" / "report.pdf").pages
    text = " ".join(" ".join(page.extract_text().split()) for page in pages)
    for words in ["segment 2 of the table", "COLOUR", "ORIGINATOR"]:
        assert words in text


def test_segments_may_space_their_rows_differently(tmp_path):
    text = kvn(
        kvn_segment(steady(0.1), np.arange(0, 31.0)),
        kvn_segment(steady(0.1), np.array([30.0, 90])),
        kvn_segment(steady(0.1), np.arange(90, 100.1, 0.5)),
    )
    assert Followed(tmp_path, text, 100).yaw([29.5, 47, 95.2]) == pytest.approx([2.95, 4.7, 9.52])


def test_only_the_segments_within_an_entry_are_flown(tmp_path):
    text = kvn(*(kvn_segment(held(10 * n), 60 * n + MINUTE) for n in range(3)))
    followed = Followed(tmp_path, text, 130, at=10)
    assert followed.yaw([69, 71, 130]) == pytest.approx([0, 10, 10])


@pytest.mark.parametrize(("start", "yaw", "way"), [(70, 6.5, "last rate"), (200, 6, "rests")])
def test_the_time_between_two_segments_is_filled_and_named(tmp_path, start, yaw, way):
    text = kvn(kvn_segment(steady(0.1), MINUTE), kvn_segment(held(30), start + MINUTE))
    followed = Followed(tmp_path, text, start + 60)
    assert followed.yaw([65, start]) == pytest.approx([yaw, 30])
    assert re.search(f"no attitude for {start - 60} s.*{way}", followed.warnings)


def test_useable_times_cut_the_target_and_not_the_rows(tmp_path):
    history = yawing(lambda times: 20 * np.sin(times / 40))
    keys = {"USEABLE_START_TIME": iso(21), "USEABLE_STOP_TIME": iso(99)}
    text = kvn(kvn_segment(history, np.arange(0, 121.0, 10), **keys))
    since = np.linspace(0, 78, 40)
    wanted = 20 * np.sin((since + 21) / 40)
    assert Followed(tmp_path, text, 78).yaw(since) == pytest.approx(wanted, abs=2e-3)
    assert "covers 78 s" in refusal(tmp_path, text, 79)


@pytest.mark.parametrize("rate", [18.5, -18.5, 9, 36, 54])
@pytest.mark.parametrize(
    "form",
    [WITH_RATES, Form("QUATERNION/DERIVATIVE"), Form("EULER_ANGLE/DERIVATIVE"), Form("SPIN")],
    ids=lambda form: form.kind,
)
def test_the_rates_count_the_revolutions_between_rows(tmp_path, form, rate):
    tilt = Rotation.from_euler("ZY", [0.3, 0.5])

    def history(times):
        return tilt * steady(rate)(times)

    followed = Followed(tmp_path, kvn(kvn_segment(history, np.arange(0, 121.0, 20), form)), 120)
    assert max(followed.errors(history, np.linspace(0, 120, 77))) < 1e-7
    assert not followed.warnings


def test_a_spin_that_the_rows_alias_is_flown_at_its_rate(tmp_path):
    text = kvn(kvn_segment(steady(18.5), np.arange(0, 121.0, 20), WITH_RATES))
    run = Followed(tmp_path, text, 120).problem().run().runs[0]
    assert np.degrees(run["rate"][-1]) == pytest.approx([0, 0, 18.5], abs=1e-4)


def test_a_spin_up_of_many_revolutions_a_row_is_exact(tmp_path):
    history = yawing(lambda times: 0.4 * times**2)
    text = kvn(kvn_segment(history, np.arange(0, 121.0, 20), WITH_RATES))
    assert max(Followed(tmp_path, text, 120).errors(history, np.linspace(0, 120, 77))) < 1e-6


def test_sparse_rows_of_a_spin_whose_axis_moves_say_how_sure_they_are(tmp_path):
    def history(times):
        return Rotation.from_rotvec(np.outer(times, [2e-4, 0, 0])) * steady(18.5)(times)

    followed = Followed(
        tmp_path, kvn(kvn_segment(history, np.arange(0, 121.0, 20), WITH_RATES)), 120
    )
    stated = float(re.search(r"uncertain by about (\S+) deg", followed.warnings)[1])
    error = np.degrees(followed.errors(history, np.linspace(0, 120, 500))[0])
    assert stated / 10 < error < stated


@pytest.mark.parametrize("kind", ["SPIN/NUTATION", "SPIN/NUTATION_MOM"])
def test_a_nutating_spinner_turns_as_a_free_top_does(tmp_path, kind):
    momentum = Rotation.from_euler("ZXZ", [40 + 90, 90 - 25, 0], degrees=True)

    def history(times):
        angles = np.column_stack([12 * times, 8 + 0 * times, 5 * times])
        return momentum * Rotation.from_euler("ZXZ", angles, degrees=True)

    times = np.arange(0, 61.0, 2)
    text = kvn(kvn_segment(history, times, Form(kind)))
    for time, (node, tilt, angle) in zip(times, history(times).as_euler("ZXZ", True), strict=True):
        last = [8, 360 / 12, 5 * time - 90] if kind == "SPIN/NUTATION" else [40, 25, 12]
        row = files.numbers([node - 90, 90 - tilt, angle, 5, *last])
        text = re.sub(f"(?m)^{iso(time)} .*", f"{iso(time)} {row}", text)
    followed = Followed(tmp_path, text, 60)
    assert followed.errors(history, times)[1] < 1e-8
    assert np.degrees(followed.errors(history, times[1:] - 1)[0]) < 0.005
    assert not followed.warnings


def with_rates(text, change):
    def changed(found):
        return found[1] + files.numbers(change(np.array(found[2].split(), float)))

    return re.sub(r"(?m)^(\d{4}-(?:\S+ ){5})(.*)", changed, text)


@pytest.mark.parametrize("step", [0.1, 5])
@pytest.mark.parametrize(
    "fault",
    [np.radians, np.negative, np.zeros_like, lambda rates: rates[::-1], lambda rates: rates + 0.06],
    ids=["rad/s", "sign", "zeros", "axes", "the orbit's rate"],
)
def test_rates_that_contradict_the_attitudes_are_refused_or_left_out(tmp_path, fault, step):
    times = np.arange(0, 60.01, step)
    text = with_rates(kvn(kvn_segment(steady(0.2), times, WITH_RATES)), fault)
    assert re.search(r"txt:\d+.*rates contradict.*use_rates = false", refusal(tmp_path, text))
    followed = Followed(tmp_path, text, 60, use_rates=False)
    assert followed.yaw([33.3]) == pytest.approx([6.66])
    assert "the rates" in followed.table.ignored


def test_the_rates_of_a_bang_bang_slew_and_of_noisy_telemetry_agree_with_it(tmp_path):
    def angle(times):
        speeding, braking = times.clip(3, 17) - 3, times.clip(17, 31) - 17
        return 0.1 * speeding**2 + 2.8 * braking - 0.1 * braking**2

    random, times = np.random.default_rng(1), np.arange(0, 61.0, 5)
    text = kvn(kvn_segment(yawing(angle), times, WITH_RATES))
    text = with_rates(text, lambda rates: rates + random.normal(0.001, 0.001, 3))
    since = np.linspace(0, 60, 121)
    # A cubic rounds off each switch of the acceleration.
    assert Followed(tmp_path, text, 60).yaw(since) == pytest.approx(angle(since), abs=0.15)


def test_the_rounding_of_rates_does_not_roughen_close_rows(tmp_path):
    text = kvn(kvn_segment(steady(0.2004), np.arange(0, 60.01, 0.1), WITH_RATES))
    followed = Followed(tmp_path, with_rates(text, lambda rates: rates.round(3)), 60)
    rates = np.degrees(followed.at(np.linspace(0, 60, 777))[1][:, 2])
    assert rates == pytest.approx(0.2004, abs=1e-7)


def test_linear_interpolation_joins_the_rows_by_steady_turns(tmp_path):
    history = yawing(lambda times: np.interp(times, [0, 20, 30, 200], [0, 0, 10, 10]))
    text = kvn(
        kvn_segment(history, np.array([0.0, 10, 20, 30, 200]), INTERPOLATION_METHOD="linear")
    )
    followed = Followed(tmp_path, text, 200)
    assert followed.yaw([15, 22, 35]) == pytest.approx([0, 2, 10], abs=1e-9)
    assert "steps by up to 1 deg/s" in followed.warnings


@pytest.mark.parametrize(
    ("method", "degree", "rows"),
    [("LAGRANGE", 3, [2, 3, 4, 5]), ("LAGRANGE", 5, range(1, 7)), ("HERMITE", 7, [2, 3, 4, 5])],
)
def test_the_polynomial_that_a_file_asks_for_is_scipys(tmp_path, method, degree, rows):
    history, times = yawing(lambda times: 9 * np.sin(times / 9)), np.arange(0, 81.0, 10)
    form = WITH_RATES if method == "HERMITE" else Form()
    keys = {"INTERPOLATION_METHOD": method, "INTERPOLATION_DEGREE": degree}
    followed = Followed(tmp_path, kvn(kvn_segment(history, times, form, **keys)), 80)
    nodes = times[list(rows)]
    values = history(nodes).as_quat()
    if method == "HERMITE":
        slopes = (history(nodes + 1e-4).as_quat() - history(nodes - 1e-4).as_quat()) / 2e-4
        nodes, values = nodes.repeat(2), np.stack([values, slopes], axis=1).reshape(-1, 4)
    curve = KroghInterpolator(nodes, values)
    between = np.linspace(31, 39, 5)
    assert max(followed.errors(lambda when: Rotation.from_quat(curve(when)), between)) < 1e-9
    assert not followed.warnings


@pytest.mark.parametrize(
    ("form", "keys", "words"),
    [
        (Form(), {"INTERPOLATION_METHOD": "HERMITE"}, "HERMITE interpolation is not used, since"),
        (Form(), {"INTERPOLATION_METHOD": "AKIMA"}, "AKIMA interpolation is not used"),
        (WITH_RATES, {"INTERPOLATION_METHOD": "LINEAR"}, "LINEAR interpolation is not used"),
        (Form(), {"USEABLE_START": iso(10)}, 'the key "USEABLE_START" is ignored'),
        (Form(), {"STOP_TIME": iso(90)}, "STOP_TIME is 30 s from"),
        (Form(), {"USEABLE_STOP_TIME": iso(90)}, "USEABLE_STOP_TIME is 30 s beyond"),
        (Form(), {"TIME_SYSTEM": "SCLK"}, '"SCLK" are taken as SI seconds'),
    ],
)
def test_a_key_that_is_not_honoured_is_named_with_its_line(tmp_path, form, keys, words):
    text = kvn(kvn_segment(steady(0.1), MINUTE, form, **keys))
    line = text[: text.index(f"\n{next(iter(keys))} =")].count("\n") + 2
    assert re.fullmatch(f".*txt:{line}: .*{words}.*", Followed(tmp_path, text, 60).warnings)


def test_the_results_name_every_key_that_is_ignored(tmp_path):
    text = kvn(kvn_segment(steady(0.1), MINUTE, CENTER_NAME="EARTH", COLOUR="RED"))
    Followed(tmp_path, text, 60).problem().run().write(tmp_path / "out", report=False)
    found = json.loads((tmp_path / "out" / "results.json").read_text())
    assert any('"COLOUR" is ignored' in each for each in found["warnings"])
    names = "CREATION_DATE, ORIGINATOR, OBJECT_NAME, OBJECT_ID, CENTER_NAME."
    assert any(each.endswith(names) for each in found["runs"][0]["notes"])


@pytest.mark.parametrize("stamps", [["59", "60"], ["58", "59"]], ids=["in it", "across it"])
@pytest.mark.parametrize("system", ["UTC", "TAI"])
def test_a_leap_second_counts_in_utc_alone(tmp_path, system, stamps):
    epochs = [f"2016-12-31T23:59:{each}.5" for each in stamps] + ["2017-01-01T00:00:01"]
    if system == "TAI" and "60" in stamps:
        epochs[1] = "2017-01-01T00:00:00.5"
    keys = {"TIME_SYSTEM": system, "START_TIME": None, "STOP_TIME": None}
    text = kvn(kvn_segment(held(0), MINUTE[:3], **keys))
    for time, epoch in zip(MINUTE, epochs, strict=False):
        text = text.replace(f"\n{iso(time)}", f"\n{epoch}")
    last = 61 - float(stamps[0]) - 0.5 + (1 if system == "UTC" else 0)
    assert Followed(tmp_path, text, 1).table.times == pytest.approx([0, 1, last])


def test_mission_elapsed_time_is_read(tmp_path):
    text = kvn(kvn_segment(steady(0.1), MINUTE, TIME_SYSTEM="MET", START_TIME=None, STOP_TIME=None))
    for spelling in ["0000-003T00:{:02.0f}:{:02.0f}", "{:.0f}{:02.0f}"]:
        own = text
        for time in MINUTE:
            parts = divmod(time, 60) if ":" in spelling.format(0, 0) else (1, time)
            own = own.replace(f"\n{iso(time)}", "\n" + spelling.format(*parts))
        assert Followed(tmp_path, own, 60).yaw([25]) == pytest.approx([2.5])


@pytest.mark.parametrize(
    ("frame", "axes"),
    [("LVLH", "v -n -r"), ("RTN", "r v n"), ("QSW", "r v n"), ("TNW", "v -r n"), ("VNC", "v n r")],
)
def test_an_orbit_frames_axes_are_where_its_name_says(tmp_path, frame, axes):
    directions = {"v": [1, 0, 0], "n": [0, -1, 0], "r": [0, 0, -1]}
    wanted = [np.multiply(directions[each[-1]], -1 if "-" in each else 1) for each in axes.split()]
    text = kvn(kvn_segment(held(0), MINUTE, Form(reference=frame)))
    attitude = Followed(tmp_path, text, 60, IN_ORBIT).at([30])[0]
    assert attitude[0].apply(np.eye(3)) == pytest.approx(np.array(wanted), abs=1e-12)


def test_each_segment_has_its_own_frame(tmp_path):
    text = kvn(
        kvn_segment(held(0), MINUTE, Form(reference="LVLH")), kvn_segment(held(0), 60 + MINUTE)
    )
    rates = Followed(tmp_path, text, 120, IN_ORBIT).at([30, 90])[1]
    assert np.linalg.norm(rates, axis=1) == pytest.approx([0, 2 * np.pi / 5739], rel=3e-3)


@pytest.mark.parametrize(
    ("system", "ahead"), [("UTC", 0), ("TAI", 37), ("GPS", 18), ("TT", 69.184)]
)
def test_a_file_that_is_flown_at_another_date_says_so(tmp_path, system, ahead):
    from ctrldesign.simulation.targets import file_notes

    shift = (dt.datetime(2027, 3, 20, 12) - files.START).total_seconds() + ahead
    text = kvn(kvn_segment(held(0), shift + 30 + MINUTE, TIME_SYSTEM=system))
    plant = ctrldesign.Problem(IN_ORBIT).plant
    on_time, early = (Followed(tmp_path, text, 60, at=at).scenario.targets for at in (30, 0))
    assert not file_notes.warnings(plant, on_time)
    assert "starts at 2027-03-20T12:00:30 UTC" in file_notes.warnings(plant, early)[0]


def test_segments_that_join_smoothly_are_judged_as_one_target(tmp_path):
    history = yawing(lambda times: 30 + 0.1 * times)
    times = [np.linspace(start, start + 0.2, 3) for start in np.arange(300) / 5]
    run = (
        Followed(tmp_path, kvn(*(kvn_segment(history, each) for each in times)), 60).problem().run()
    )
    assert len(run.runs[0].targets) == 1
    assert np.degrees(run.runs[0].metrics["final_error"]) < 1e-3


def test_a_segment_is_not_judged_on_the_rest_that_follows_it(tmp_path):
    moving = kvn_segment(steady(3), MINUTE)
    alone = Followed(tmp_path, kvn(moving), 60).problem().run().runs[0]
    text = kvn(moving, kvn_segment(held(0), 100 + MINUTE))
    first = Followed(tmp_path, text, 160).problem().run().runs[0].targets[0]
    assert first.metrics["settling_time"] == alone.metrics["settling_time"] < 30


def test_missing_rows_are_named_even_where_the_rates_agree(tmp_path):
    times = np.r_[0:61, 120:181].astype(float)
    swinging = yawing(lambda times: 10 * (1 - np.cos(2 * np.pi * times / 60)))
    followed = Followed(tmp_path, kvn(kvn_segment(swinging, times, WITH_RATES)), 180)
    assert "gap of 60 s" in followed.warnings
    text = kvn(kvn_segment(yawing(lambda t: 30 * np.sin(np.pi * t / 120) ** 2), times, WITH_RATES))
    assert "gap of 60 s" in refusal(tmp_path, text)


def test_angles_that_are_not_wrapped_show_a_turn_that_the_rows_would_hide(tmp_path):
    text = kvn(kvn_segment(held(0), MINUTE, Form("EULER_ANGLE")))
    for time in MINUTE:
        text = re.sub(f"(?m)^{iso(time)} .*", f"{iso(time)} {37 * time} 0 0", text)
    assert "an angle changes by 370 deg" in refusal(tmp_path, text)


@pytest.mark.parametrize("method", [None, "LAGRANGE", "HERMITE"])
def test_a_gyros_bias_does_not_bend_exact_attitudes_in_silence(tmp_path, method):
    text = kvn(
        kvn_segment(held(0), np.arange(0, 121.0, 10), WITH_RATES, INTERPOLATION_METHOD=method)
    )
    followed = Followed(tmp_path, with_rates(text, lambda rates: rates + 0.001), 120)
    assert "less exact than the attitudes" in followed.warnings
    is_still = abs(followed.yaw(np.linspace(0, 120, 77))).max() < 1e-12
    assert is_still == (method != "HERMITE")


def test_rows_too_far_apart_for_lagrange_still_give_a_steady_spin(tmp_path):
    text = kvn(kvn_segment(steady(10), MINUTE, INTERPOLATION_METHOD="LAGRANGE"))
    followed = Followed(tmp_path, text, 60)
    assert max(followed.errors(steady(10), np.linspace(0, 60, 77))) < 1e-7
    assert "too far apart" in followed.warnings


def test_rates_that_fit_the_rows_either_way_round_are_named(tmp_path):
    form = Form("QUATERNION/RATE", 1, way="B2A")
    text = kvn(kvn_segment(steady(18), MINUTE, form), version=1)
    assert "turns another way" in Followed(tmp_path, text, 60).warnings


def one(form=None, **keys):
    return kvn(kvn_segment(steady(0.1), MINUTE, form, **keys), version=form.version if form else 2)


def two(start, form=None, **keys):
    return kvn(kvn_segment(held(0), MINUTE), kvn_segment(held(0), start + MINUTE, form, **keys))


AS_XML = files.xml(files.xml_segment(steady(0.1), MINUTE, Form("EULER_ANGLE", 1)), version=1)
BAD = {
    "version 1 without a direction": (one(Form(version=1), ATTITUDE_DIR=None), "ATTITUDE_DIR"),
    "so in XML": (AS_XML.replace("<ATTITUDE_DIR>A2B</ATTITUDE_DIR>", ""), "ATTITUDE_DIR"),
    "a later version": (one().replace("VERS = 2", "VERS = 3"), 'version "3"'),
    "no sequence": (one(Form("EULER_ANGLE"), EULER_ROT_SEQ=None), "EULER_ROT_SEQ"),
    "an axis twice running": (one(Form("EULER_ANGLE"), EULER_ROT_SEQ="331"), "no sequence"),
    "two sequences": (AS_XML.replace(">321<", ">123<"), "angles are about ZYX"),
    "other units": (AS_XML.replace(" angle=", ' units="rad" angle='), "standard has deg"),
    "another type's elements": (AS_XML.replace(">EULER_ANGLE<", ">QUATERNION<"), "has no QC"),
    "a third frame": (one(WITH_RATES, ANGVEL_FRAME="GYRO_1"), "GYRO_1"),
    "no body": (one(REF_FRAME_B="INSTRUMENT_A"), "INSTRUMENT_A"),
    "a frozen orbit frame": (one(REF_FRAME_A="LVLH_INERTIAL"), "no plant's frame"),
    "an overlap": (two(50), "starts 10 s before"),
    "two time systems": (two(60, TIME_SYSTEM="TAI"), "another time system"),
    "two inertial frames": (two(60, Form(reference="TOD")), "another inertial frame"),
    "two bodies": (two(60, REF_FRAME_B="SC_BODY_2"), "another body frame"),
    "nothing useable": (one(USEABLE_START_TIME=iso(70)), "useable"),
    "a degree in words": (one(INTERPOLATION_DEGREE="seven"), "whole number"),
    "no such day": (one().replace("2030-12-31", "2030-366"), "no date"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_faulty_message_is_refused_with_its_line(tmp_path, fault):
    text, words = BAD[fault]
    assert re.search(rf"txt:\d+: .*{words}", refusal(tmp_path, text))


def test_a_table_is_the_same_when_its_settings_are_read_again(tmp_path):
    segments = kvn_segment(steady(18.5), MINUTE, WITH_RATES), kvn_segment(held(3), 60 + MINUTE)
    scenario = Followed(tmp_path, kvn(*segments), 120).scenario
    assert ctrldesign.Scenario(**json.loads(json.dumps(scenario.as_table()))) == scenario


def test_a_table_given_as_its_times_and_quaternions_is_one_segment():
    table = {"name": "t", "times": [0, 10], "quaternions": [[0, 0, 0, 1], [0, 0, 0.6, 0.8]]}
    entry = ctrldesign.Scenario(duration=10, targets=[{"file": table | {"frame": None}}]).targets[0]
    assert list(entry.file.times) == [0, 10]
    assert entry.file.motions[0].at(np.array([5.0])).rates[0, 2] == pytest.approx(
        np.arcsin(0.6) / 5
    )
