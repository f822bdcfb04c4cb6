"""A run's attitude as an AEM, read back by ccsds-ndm."""

import json
import re

import numpy as np
import pytest
from ccsds_ndm.ndm_io import NdmIo

import ctrldesign

CRAFT = {"kind": "spacecraft", "inertia": [4, 6, 5], "torquers": {"max_torque": 1}}
PD = {"c": {"method": "pd", "sample_time": 0.25, "guidance": "none"}}
TURN = {"s": {"duration": 60, "target": {"attitude": {"yaw": "60 deg"}}}}


def read_back(results, folder, start):
    results.write(folder, report=False, aem=start)
    (segment,) = NdmIo().from_path(folder / "runs/c-s.aem").body.segment
    return segment.metadata, [each.quaternion_state for each in segment.data.attitude_state]


@pytest.fixture(scope="module")
def results():
    return ctrldesign.Problem(CRAFT, PD, TURN, title="ماهواره [1]\nMETA_STOP = x").run()


def test_a_turn_about_z_ends_in_the_standards_quaternion_for_it(results, tmp_path):
    about, states = read_back(results, tmp_path, "2031-01-01T01:59:30+02:00")
    frames = about.ref_frame_a, about.ref_frame_b, about.attitude_dir.value
    assert frames == ("EME2000", "SC_BODY_1", "A2B")
    assert [states[k].epoch for k in (0, 1, -1)] == [
        "2030-12-31T23:59:30.000000",
        "2030-12-31T23:59:30.250000",
        "2031-01-01T00:00:30.000000",
    ]
    assert (about.start_time, about.stop_time) == (states[0].epoch, states[-1].epoch)
    read = [[getattr(each.quaternion, key) for key in ("q1", "q2", "q3", "qc")] for each in states]
    # Frame A turns into frame B by an angle about an axis: (axis sin(angle / 2), cos(angle / 2)).
    np.testing.assert_allclose(read[-1], [0, 0, 0.5, 0.75**0.5], atol=1e-4)
    np.testing.assert_allclose(read, results.runs[0]["q"], atol=1e-9)


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("Müller", "Muller"),
        ("卫星", "WeiXing"),
        ('Straße [a=1] "\\u0041"', 'Strasse (a-1) "\\u0041"'),
        (300 * "é", 200 * "e"),
    ],
)
def test_a_title_is_spelt_in_ascii_and_kept_whole_in_a_comment(title, name, tmp_path):
    short = {"s": {"duration": 1}}
    flown = ctrldesign.Problem(CRAFT, PD, short, title=title).run()
    about, _ = read_back(flown, tmp_path, "2030-01-01T00:00:00")
    assert about.object_name == name
    text = (tmp_path / "runs/c-s.aem").read_text("ascii")
    assert "".join(map(json.loads, re.findall("COMMENT As typed: (.*)", text))) == title
    assert max(map(len, text.splitlines())) <= 254


@pytest.mark.slow
def test_in_orbit_the_frame_is_the_orbits_and_the_file_serves_as_a_target(tmp_path):
    plant = CRAFT | {"orbit": {"altitude": "700 km"}}
    flown = ctrldesign.Problem(plant, PD, TURN).run()
    assert read_back(flown, tmp_path, "2030-001T00:00:00")[0].ref_frame_a == "LVLH"
    follow = {"duration": 60, "targets": [{"at": 0, "file": str(tmp_path / "runs/c-s.aem")}]}
    stronger = plant | {"torquers": {"max_torque": 3}}
    (again,) = ctrldesign.Problem(stronger, PD, {"s": follow}).run().runs
    assert again["angle"][-1] == pytest.approx(np.radians([0, 0, 60]), abs=1e-3)


@pytest.mark.parametrize("start", ["", "tomorrow", "2030-02-30T00:00:00"])
def test_a_start_that_is_no_time_is_refused_and_nothing_is_written(results, tmp_path, start):
    with pytest.raises(ctrldesign.SpecError, match=r"^aem: "):
        results.write(tmp_path / "out", aem=start)
    assert not (tmp_path / "out").exists()
