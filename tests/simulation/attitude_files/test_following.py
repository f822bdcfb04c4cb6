"""A target from a table of times and quaternions, as CSV or as a CCSDS attitude ephemeris."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.attitude_files import angular_velocity
from tests.support.vehicles import RIGID, run

TIMES = np.arange(0, 121, 2.0)
HEADINGS = "time,qx,qy,qz,qw"


def truth(times):
    angles = np.column_stack([0.3 + 0.004 * times, 0.05 * np.sin(times / 30), 1e-5 * times**2])
    return Rotation.from_euler("ZYX", angles)


Q = truth(TIMES).as_quat()


def date(t):
    seconds = 86340 + t  # it passes midnight, and the year's end
    day = "2030-12-31" if seconds < 86400 else "2031-01-01"
    return (
        f"{day}T{seconds % 86400 // 3600:02.0f}:{seconds % 3600 // 60:02.0f}:{seconds % 60:06.3f}"
    )


def lines(quaternions=Q, times=TIMES, between=","):
    pairs = zip(times, quaternions, strict=True)
    return "".join(between.join([str(t), *(f"{x:.12f}" for x in q)]) + "\n" for t, q in pairs)


def aem(quaternions=Q, version="1.0", **keys):
    meta = {"REF_FRAME_A": "EME2000", "REF_FRAME_B": "SC_BODY_1", "TIME_SYSTEM": "UTC"}
    meta |= {"ATTITUDE_TYPE": "QUATERNION"}
    meta |= {"ATTITUDE_DIR": "A2B", "QUATERNION_TYPE": "LAST"} if version == "1.0" else {}
    block = "".join(f"{key} = {value}\n" for key, value in (meta | keys).items() if value)
    data = lines(quaternions, map(date, TIMES), " ")
    return (
        f"CCSDS_AEM_VERS = {version}\nMETA_START\n{block}META_STOP\nDATA_START\n{data}DATA_STOP\n"
    )


def xml():
    states = "".join(
        f"<attitudeState><quaternionEphemeris><EPOCH>{date(t)}</EPOCH><quaternion><Q1>{x}</Q1>"
        f"<Q2>{y}</Q2><Q3>{z}</Q3><QC>{w}</QC></quaternion></quaternionEphemeris></attitudeState>\n"
        for t, (x, y, z, w) in zip(TIMES, Q, strict=True)
    )
    meta = "<REF_FRAME_A>ICRF</REF_FRAME_A><REF_FRAME_B>SC_BODY_1</REF_FRAME_B>"
    meta += "<ATTITUDE_TYPE>QUATERNION</ATTITUDE_TYPE>"
    body = f"<body><segment><metadata>{meta}</metadata><data>{states}</data></segment></body>"
    return f'<?xml version="1.0"?>\n<aem id="CCSDS_AEM_VERS" version="2.0">{body}</aem>'


def scenario(folder, text, **keys):
    (folder / "table.txt").write_text(text, encoding="utf-8")
    return {"duration": 120, "targets": [{"file": str(folder / "table.txt"), **keys}]}


def problem(scenario, plant=RIGID):
    return ctrldesign.Problem(plant, {"c": {"method": "pd", "sample_time": 1}}, {"s": scenario})


INVERSE, FIRST = Q * [-1, -1, -1, 1], np.roll(Q, 1, axis=1)
SOUND = {
    "plain": f"{HEADINGS}\n{lines()}",
    "no headings": lines(),
    "sign flips": f"{HEADINGS}\n{lines(Q * (-1) ** (TIMES[:, None] // 6))}",
    "scalar first": f"t,qw,qx,qy,qz\n{lines(FIRST)}",
    "q0 to q3": f"t,q0,q1,q2,q3\n{lines(FIRST)}",
    "q1 to q4": f"t,q1,q2,q3,q4\n{lines()}",
    "minutes": f"time (min),x,y,z,w\n{lines(times=TIMES / 60)}",
    "dates": f"UTC,qx,qy,qz,qw\n{lines(times=map(date, TIMES))}",
    "decimal commas": f"{HEADINGS}\n{lines()}".replace(",", ";").replace(".", ","),
    "aem 1": aem(),
    "aem 2": aem(version="2.0"),
    "aem, scalar first": aem(FIRST, QUATERNION_TYPE="FIRST"),
    "aem, B2A": aem(INVERSE, ATTITUDE_DIR="B2A"),
    "aem, from the body": aem(INVERSE, "2.0", REF_FRAME_A="SC_BODY_1", REF_FRAME_B="ICRF"),
    "aem with rates": aem(
        np.c_[Q, np.degrees(angular_velocity(truth, TIMES))], ATTITUDE_TYPE="QUATERNION/RATE"
    ),
    "aem as xml": xml(),
}


@pytest.mark.parametrize("form", SOUND)
def test_every_form_gives_the_attitude_and_its_rate_between_the_rows(tmp_path, form):
    made, times = problem(scenario(tmp_path, SOUND[form])), np.linspace(0, 120, 77)
    targets, rates = made._study.scenarios["s"].timeline(made.plant).rows(times)
    assert (Rotation.from_quat(targets).inv() * truth(times)).magnitude().max() < 1e-6
    expected = (truth(times - 1e-3).inv() * truth(times + 1e-3)).as_rotvec() / 2e-3
    np.testing.assert_allclose(rates, expected, atol=3e-6)


def test_a_table_is_followed_from_its_entrys_time_on(tmp_path):
    late = scenario(tmp_path, aem(), at=30)
    late |= {"duration": 150, "targets": [{}, *late["targets"]]}
    found = run(RIGID, {"method": "time_optimal", "sample_time": 0.5}, **late).runs[0]
    apart = Rotation.from_quat(found["q"][-40:]).inv() * truth(found.times[-40:] - 30)
    assert np.degrees(apart.magnitude()).max() < 1e-3
    assert found.targets[1].metrics["settling_time"] < 60


def changed(row, quaternion):
    return np.vstack([Q[:row], quaternion, Q[row + 1 :]])


BAD = {
    "a gap": (
        lines(*(np.delete(each, range(9, 19), 0) for each in (Q, TIMES))),
        ":10.*gap of 22 s",
    ),
    "not of unit length": (lines(changed(4, 1.1 * Q[4])), ":5.*has 1.1"),
    "not a number": (lines(changed(4, [np.nan] * 4)), ":5"),
    "out of order": (lines(times=np.r_[0, 4, 2, TIMES[3:]]), ":3.*2 s before"),
    "a time twice": (lines(times=np.r_[0, 0, TIMES[2:]]), ":2.*the same as"),
    "too short": (lines(Q[:30], TIMES[:30]), "covers 58 s, and the entry lasts 120 s"),
    "a column missing": (f"t,qx,qy,qz\n{lines(Q[:, :3])}", "expected the columns"),
    "too fast": (lines(truth(TIMES * 9).as_quat()), "N m.*% of this speed"),
    "aem, cut off": (aem()[:-300], "whole"),
    "aem of angles": (aem(ATTITUDE_TYPE="EULER_ANGLE"), "EULER_ANGLE"),
    "aem, order unknown": (aem(QUATERNION_TYPE=None), "QUATERNION_TYPE"),
    "aem, turning frame": (aem(REF_FRAME_A="ITRF-97"), "ITRF-97"),
    "aem, orbit frame": (aem(REF_FRAME_A="LVLH"), "has no orbit"),
    "xml with entities": (xml().replace("\n", '<!DOCTYPE a [<!ENTITY b "c">]>', 1), "DOCTYPE"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_table_is_refused_with_its_line_and_its_cause(tmp_path, fault):
    text, message = BAD[fault]
    with pytest.raises(ctrldesign.SpecError, match=message) as refusal:
        problem(scenario(tmp_path, text))
    assert "targets[1]" in str(refusal.value)
