"""Targets and cones from the orbit, against geometry that is written here with ERFA and SciPy."""

import math
import re

import erfa
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.simulation.scenario import Scenario

RADIUS, INCLINATION, NODE = 6378137.0 + 550e3, math.radians(97.6), math.radians(337.5)
RATE = math.sqrt(3.986004418e14 / RADIUS**3)
DRIFT = -1.5 * RATE * 1.08262668e-3 * (6378137.0 / RADIUS) ** 2 * math.cos(INCLINATION)
EPOCH = 2461485.0  # as a Julian date
ORBIT = {"altitude": "550 km", "inclination": "97.6 deg", "ascending_node": "337.5 deg"}
WHEELS = {"layout": "pyramid", "elevation": "35 deg", "max_torque": 0.02, "max_momentum": 0.4}
PLANT = {
    "kind": "spacecraft",
    "inertia": [14, 12, 9],
    "wheels": WHEELS,
    "orbit": ORBIT | {"epoch": "2027-03-20T12:00:00Z"},
}
SITE = {"latitude": "30 deg", "longitude": "-22 deg", "altitude": "1 km"}
SUN_CONE = {"name": "glare", "axis": [1, 0, 0], "direction": "sun", "min_angle": "30 deg"}
RODS = {"magnetorquers": {"max_dipole": 15}}
PD = {"method": "pd", "sample_time": 1}


def orbit_frame(times, node=0.0, argument=0.0):
    """To the GCRS, from x along the velocity and z to the nadir."""
    angles = np.broadcast_arrays(NODE + node + DRIFT * times, INCLINATION, argument + RATE * times)
    in_the_plane = Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])
    return Rotation.from_euler("ZXZ", np.column_stack(angles)) * in_the_plane


def terrestrial(times):
    return EPOCH, (times + 69.184) / 86400


def sun(times):
    return -erfa.epv00(*terrestrial(times))[0]["p"]


def site_and_zenith(times):
    """In the GCRS. The ellipsoid is written out, with the radius of its prime vertical."""
    latitude, longitude, squared = math.radians(30), math.radians(-22), 6.69437999014e-3
    zenith = Rotation.from_euler("ZY", [longitude, -latitude]).apply([1, 0, 0])
    vertical = 6378137.0 / math.sqrt(1 - squared * math.sin(latitude) ** 2)
    place = (vertical * np.array([1, 1, 1 - squared]) + 1e3) * zenith
    to_the_earth = erfa.c2t06a(*terrestrial(times), EPOCH, times / 86400, 0, 0)
    return place @ to_the_earth, zenith @ to_the_earth


def line_of_sight(times):
    return site_and_zenith(times)[0] - orbit_frame(times).apply([0, 0, -RADIUS])


def above_the_horizon(time):
    times = np.array([time])
    return -np.vdot(line_of_sight(times), site_and_zenith(times)[1])


def between(one, other):
    return np.arctan2(np.linalg.norm(np.cross(one, other), axis=-1), np.sum(one * other, axis=-1))


def problem(scenario, controller=PD, **plant):
    return ctrldesign.Problem(PLANT | plant, {"c": controller}, {"s": scenario})


def aims(entry, times, **plant):
    built = ctrldesign.Problem(PLANT | plant, {"c": PD}).plant
    targets, rates = Scenario(duration=1e7, targets=[entry]).timeline(built).rows(times)
    return Rotation.from_quat(targets), rates


def flown(run, **angles):
    return orbit_frame(run.times, **angles) * Rotation.from_quat(run["q"])


@pytest.mark.parametrize(
    ("axis", "north"),
    [
        ([0, 0, 1], [0, -1, 0]),
        ([0, 0, -1], [0, -1, 0]),
        ([3, 0, 4], [0, -1, 0]),
        ([0, 1, 0], [0, 0, 1]),
    ],
)
def test_a_sun_target_holds_its_axis_on_the_sun_and_another_on_the_ecliptics_pole(axis, north):
    times = np.linspace(0, 1e7, 23)
    inertial = orbit_frame(times) * aims({"pointing": "sun", "axis": axis}, times)[0]
    assert between(inertial.apply(axis), sun(times)).max() < 1e-8
    assert between(inertial.apply(north), erfa.ecm06(erfa.DJ00, 0)[2]).max() < 1e-4


def test_the_boresight_is_the_axis_that_points_unless_one_is_given():
    times = np.array([0.0, 1000.0])
    inertial = orbit_frame(times) * aims({"pointing": "sun"}, times, boresight=[1, 1, 0])[0]
    assert between(inertial.apply([1, 1, 0]), sun(times)).max() < 1e-8


@pytest.mark.parametrize("axis", [[0, 0, 1], [0, 0, -1], [1, 2, 3]])
def test_a_site_target_looks_at_the_site_by_the_smallest_turn_from_the_nadir(axis):
    times = np.linspace(0, 86400, 200)
    targets = aims({"site": SITE, "axis": axis}, times)[0]
    line = orbit_frame(times).apply(line_of_sight(times), inverse=True)
    assert between(targets.apply(axis), line).max() < 2e-6  # a day's precession and nutation
    down = Rotation.align_vectors([[0, 0, 1], [0, 1, 0]], [axis, [0, 1, 0]], [np.inf, 1])[0]
    assert (targets * down.inv()).magnitude() == pytest.approx(between(line, [0, 0, 1]), abs=2e-6)


def test_an_inertial_target_turns_at_its_own_rate_in_the_gcrs_while_the_node_drifts():
    times = np.linspace(100, 1e6, 30)
    entry = {"at": 100, "pointing": "inertial", "attitude": {"yaw": "40 deg", "roll": "10 deg"}}
    targets = aims(entry | {"rate": "[0, 1e-3, 0] rad/s"}, times)[0]
    turns = Rotation.from_rotvec(np.outer(times - 100, [0, 1e-3, 0]))
    wanted = Rotation.from_euler("ZYX", [40, 0, 10], degrees=True) * turns
    assert (wanted.inv() * orbit_frame(times) * targets).magnitude().max() < 1e-9


@pytest.mark.parametrize(
    "entry",
    [
        {"pointing": "sun", "axis": [1, 2, 3]},
        {"site": SITE, "axis": [1, 0, 0]},
        {"pointing": "inertial", "attitude": {"pitch": "70 deg"}, "rate": "[1, 2, 3] deg/min"},
    ],
)
def test_a_targets_rate_is_the_derivative_of_its_attitude(entry):
    times, step = np.linspace(1, 6000, 100), 0.01
    turns = aims(entry, times - step)[0].inv() * aims(entry, times + step)[0]
    # The node's drift is 200 times this tolerance.
    assert aims(entry, times)[1] == pytest.approx(turns.as_rotvec() / (2 * step), abs=1e-9)


def aem(folder, frame):
    """A turn of 0.1 deg/s about z."""
    turns = Rotation.from_rotvec(np.outer(range(6), [0, 0, 1]), degrees=True).as_quat()
    rows = [f"2027-03-20T12:00:{k}0 {' '.join(map(str, q))}" for k, q in enumerate(turns)]
    keys = f"REF_FRAME_A = {frame}\nREF_FRAME_B = SC_BODY_1\nATTITUDE_TYPE = QUATERNION"
    lines = ["CCSDS_AEM_VERS = 2.0", "META_START", keys, "META_STOP", "DATA_START", *rows]
    (folder / "turn.aem").write_text("\n".join([*lines, "DATA_STOP"]))
    return {"duration": 50, "targets": [{"file": str(folder / "turn.aem")}]}


def test_a_table_in_the_gcrs_is_followed_in_the_gcrs(tmp_path):
    scenario, times = aem(tmp_path, "EME2000"), np.linspace(0, 50, 8)
    targets = Scenario(**scenario).timeline(problem(scenario).plant).rows(times).targets
    turns = (orbit_frame(times) * Rotation.from_quat(targets)).as_rotvec(degrees=True)
    assert turns == pytest.approx(np.outer(times, [0, 0, 0.1]), abs=1e-7)
    with pytest.raises(ctrldesign.SpecError, match="TEME, whose axes are not those of the GCRS"):
        problem(aem(tmp_path, "TEME"))


def test_a_pass_is_tracked_and_the_time_below_the_horizon_is_said():
    (run,) = problem({"duration": 900, "targets": [{"site": SITE}]}).run().runs
    misses = between(flown(run).apply([0, 0, 1]), line_of_sight(run.times))
    assert np.degrees(misses[200:]).max() < 0.03
    said = re.search(r"in view only from (\d+) to (\d+) s.*through the Earth", run.limitation)
    edges = [brentq(above_the_horizon, *span) for span in ((0, 450), (450, 900))]
    assert [float(each) for each in said.groups()] == pytest.approx(edges, abs=0.51)
    assert run.metrics["settling_time"] < 200
    assert "rate changes" in run.missing["minimum_time"].reason


def test_a_site_that_stays_below_the_horizon_is_refused_with_its_passes():
    rises = brentq(above_the_horizon, 0, 450)
    with pytest.raises(
        ctrldesign.SpecError, match=f"below the horizon.*in view from {rises:.0f} to"
    ):
        problem({"duration": 2000, "targets": [{"at": 1500, "site": SITE}]})


def test_each_drawn_orbit_has_its_own_sun_for_the_target_and_the_cone():
    dispersion = {"runs": 2, "orbit_phase": True, "keep_histories": True}
    scenario = {"duration": 400, "targets": [{"pointing": "sun"}], "dispersion": dispersion}
    runs = [run for run in problem(scenario, cones=[SUN_CONE]).run().all_runs if run.number]
    assert len(runs) == 2
    for run in runs:
        node, argument = (
            run.draws[f"orbit_{key}"] for key in ("ascending_node", "argument_of_latitude")
        )
        attitudes, towards = flown(run, node=node, argument=argument), sun(run.times)
        assert np.degrees(between(attitudes.apply([0, 0, 1]), towards))[-1] < 0.001
        spare = between(attitudes.apply([1, 0, 0]), towards) - math.radians(30)
        assert run["cone_clearance"].ravel() == pytest.approx(spare, abs=1e-7)
        assert "moves with the Sun" in run.missing["minimum_time"].reason


def test_a_drawn_orbit_that_hides_the_site_is_out_of_reach():
    dispersion = {"runs": 1, "orbit_phase": True}
    scenario = {"duration": 200, "targets": [{"site": SITE}], "dispersion": dispersion}
    (run,) = [run for run in problem(scenario).run().all_runs if run.number]
    assert run.reachable is False
    assert "drawn, the site is below the horizon throughout" in run.limitation


def test_the_least_clearance_from_the_sun_is_found_between_the_samples():
    """At rest in the orbit frame, the velocity comes as near the Sun as the orbit's plane does."""
    cone = SUN_CONE | {"min_angle": "15 deg"}
    (run,) = problem({"duration": 5000}, PD | {"sample_time": 20}, cones=[cone]).run().runs
    times = np.arange(4000, 4500, 0.5)
    least = between(orbit_frame(times).apply([1, 0, 0]), sun(times)).min() - math.radians(15)
    assert run.metrics["cone_clearance"] == pytest.approx(least, abs=2e-7)
    assert run["cone_clearance"].min() > least + 1e-6


def test_a_target_at_rest_is_refused_from_when_the_sun_reaches_its_cone():
    def spare(time):
        times = np.array([time])
        return between(orbit_frame(times).apply([1, 0, 0]), sun(times))[0] - math.radians(30)

    with pytest.raises(ctrldesign.SpecError, match='breaks the cone "glare"') as refusal:
        problem({"duration": "20 orbits"}, cones=[SUN_CONE])
    said = float(re.search(r"from (\d+) s on", str(refusal.value))[1])
    assert said == pytest.approx(brentq(spare, 3000, 4200), abs=4)


def test_a_hold_under_a_cone_round_the_sun_is_still_flown_on_to_see_that_it_stays():
    """The wheels fill soon after the run's end, and long before the Sun comes near."""
    scenario = {"duration": 200, "disturbance": "[0, 0, 3] mN m", "settle_within": "10 deg"}
    (run,) = problem(scenario, cones=[SUN_CONE]).run().runs
    assert "flown on, it leaves the band" in run.missing["settling_time"].reason


def test_a_wide_cone_round_the_sun_or_the_nadir_is_measured_from_that_body():
    cones = [SUN_CONE | {"min_angle": None, "max_angle": "120 deg"}]
    cones += [{"axis": [0, 0, -1], "direction": "nadir", "min_angle": "100 deg"}]
    scenario = {"duration": 2, "initial": {"attitude": {"roll": "10 deg"}}}
    (run,) = problem(scenario, cones=cones).run().runs
    from_the_sun = between(flown(run).apply([1, 0, 0]), sun(run.times))[0]
    assert np.degrees(run["cone_clearance"][0]) == pytest.approx(
        [120 - np.degrees(from_the_sun), 70]
    )


def test_rods_lift_the_refusal_of_a_target_that_two_wheels_cannot_hold():
    scenario = {"duration": 3000, "targets": [{"pointing": "sun"}], "failed_wheels": [1, 2]}
    with pytest.raises(ctrldesign.SpecError, match=r"in the orbit frame, which takes .* N m s"):
        problem(scenario)
    problem(scenario, **RODS)


def test_rods_do_not_lift_the_refusal_of_a_turn_that_takes_more_torque_than_all_give():
    # A steady turn about no principal axis takes w x J w, here 0.3 N m.
    scenario = {"duration": 10, "targets": [{"rate": "[20, 0, 20] deg/s"}]}
    with pytest.raises(ctrldesign.SpecError, match="more than the working actuators give"):
        problem(scenario, **RODS)


UNDATED = {"orbit": {"altitude": "550 km"}}


@pytest.mark.parametrize(
    ("entry", "plant", "message"),
    [
        ({"pointing": "sun"}, UNDATED, "pointing: .*needs an orbit that has a date"),
        ({"pointing": "inertial"}, UNDATED, "pointing: .*needs an orbit that has a date"),
        ({"site": SITE}, {"orbit": None}, "site: .*needs an orbit that has a date"),
        ({"site": SITE | {"latitude": "91 deg"}}, {}, "latitude: .*from -90 to 90 deg"),
        ({"site": SITE, "pointing": "sun"}, {}, "Keep this or pointing"),
        ({"site": SITE, "attitude": {"yaw": "1 deg"}}, {}, "the site sets the attitude"),
        ({"axis": [1, 0, 0]}, {}, "nothing to point at"),
        ({"pointing": "sun", "axis": [0, 0, 0]}, {}, "cannot be zero"),
        ({"pointing": "sun", "axis": [0, 0, 1]}, {"boresight": [1, 0, 0]}, "no other axis"),
        ({}, UNDATED | {"cones": [SUN_CONE]}, "direction: .*needs an orbit that has a date"),
        ({}, {"orbit": None, "cones": [SUN_CONE | {"direction": "nadir"}]}, "no nadir without"),
        ({}, {"cones": [SUN_CONE | {"direction": "Sun"}]}, 'Did you mean "sun"'),
    ],
)
def test_bad_input_is_refused_with_its_remedy(entry, plant, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        problem({"duration": 100, "targets": [entry]}, **plant)


def test_minimum_time_guidance_refuses_a_cone_that_moves():
    with pytest.raises(ctrldesign.SpecError, match='"glare" follows the Sun'):
        problem({"duration": 100}, PD | {"guidance": "minimum_time"}, cones=[SUN_CONE])


def test_an_attitude_ephemeris_starts_at_the_orbits_epoch(tmp_path):
    results = problem({"duration": 2}).run()
    results.write(tmp_path, report=False, aem="epoch")
    assert "START_TIME = 2027-03-20T12:00:00.0" in (tmp_path / "runs/c-s.aem").read_text()
    with pytest.raises(ctrldesign.SpecError, match="hold for no other time"):
        results.write(tmp_path, report=False, aem="2030-01-31T12:00:00")


@pytest.mark.slow
def test_nmpc_tracks_a_site_then_the_sun_then_the_stars_no_sooner_than_physics_allows(compiler):
    entries = [{"site": SITE}, {"at": 700, "pointing": "sun"}, {"at": 1100, "pointing": "inertial"}]
    nmpc = {"method": "nmpc", "sample_time": 1}
    (run,) = problem({"duration": 1500, "targets": entries}, nmpc).run().runs
    attitudes, times = flown(run), run.times
    sight = attitudes.apply([0, 0, 1])
    assert np.degrees(between(sight, line_of_sight(times)))[200:700].max() < 0.01
    assert np.degrees(between(sight, sun(times)))[1000:1100].max() < 0.001
    assert np.degrees(attitudes.magnitude())[1400:].max() < 0.001
    for entry in run.targets[1:]:
        assert 0.95 < entry.metrics["settling_time"] / entry.metrics["minimum_time"] < 1.2
