"""Keep-out and keep-in cones, against geometry, IPOPT and a simulator that is written apart."""

import numpy as np
import pytest

import ctrldesign
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Situation
from tests.support.exported import built, replaying
from tests.support.fuzzing import EFFORT
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import designed, health, random_case_with_cones, run

INERTIA = np.diag([45.0, 40.0, 30.0])
PLANT = {
    "kind": "spacecraft",
    "inertia": [45, 40, 30],
    "wheels": {"layout": "pyramid", "elevation": "45 deg", "max_torque": 0.2},
}
X, IDENTITY = np.eye(3)[0], np.eye(4)[3]
PD, NMPC = ({"method": each, "sample_time": 0.25} for each in ("pd", "nmpc"))


def towards(longitude, latitude=0.0):
    a, b = np.radians([longitude, latitude])
    return [np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)]


def keep_out(longitude, latitude, angle, **keys):
    direction = towards(longitude, latitude)
    return {"axis": [1, 0, 0], "direction": direction, "min_angle": f"{angle} deg", **keys}


def with_cones(*cones):
    return PLANT | {"cones": list(cones)}


def yawed(angle):
    return {"attitude": {"yaw": f"{angle} deg"}}


@pytest.mark.parametrize("latitude", [pytest.param(6, marks=pytest.mark.slow), 25])
def test_a_law_that_knows_no_cones_is_judged_by_them_between_the_samples_too(latitude):
    # A pure yaw passes the cone's centre at its latitude. The samples are far from that point.
    plant = with_cones(keep_out(31, latitude, 20, name="sun"))
    need = [{"metric": "cone_clearance", "min": 0}]
    results = run(plant, PD | {"sample_time": 2}, need, duration=100, target=yawed(70))
    assert np.degrees(results.runs[0].metrics["cone_clearance"]) == pytest.approx(
        latitude - 20, abs=0.01
    )
    assert results.passed == (latitude > 20)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("method", ["nmpc", "time_optimal"])
@pytest.mark.parametrize("side", [1, -1])
def test_it_passes_a_cone_on_the_nearer_side(method, side):
    controller = designed(with_cones(keep_out(35, 8 * side, 20)), method, 0.25)
    flight = Vehicle(INERTIA).fly(controller, IDENTITY, 40, attitude(yaw=70), steps=5)
    assert 0 < flight.angles(X, towards(35, 8 * side)).min() - 20 < 0.5
    assert (flight.angles(X, [0, 0, side]) > 89).all()
    assert flight.errors(attitude(yaw=70))[-1] < 0.01
    assert controller.fallbacks == 0


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_an_axis_that_must_keep_within_a_ring_goes_round_it():
    ring = {"axis": [1, 0, 0], "direction": [0, 0, 1], "min_angle": "50 deg", "max_angle": "65 deg"}
    start, target = attitude(pitch=-30), attitude(pitch=-30, yaw=150)
    controller = designed(with_cones(ring), "nmpc", 0.25)
    flight = Vehicle(INERTIA).fly(controller, start, 60, target)
    angles = flight.angles(X, [0, 0, 1])
    assert 50 < angles.min() < angles.max() < 65
    assert flight.errors(target)[-1] < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_nmpc_holds_a_cone_with_no_plan_to_help_it():
    flights = [
        Vehicle(INERTIA).fly(
            designed(plant, "nmpc", 0.5, guidance="none"), IDENTITY, 90, attitude(yaw=70)
        )
        for plant in (PLANT, with_cones(keep_out(35, 12, 20)))
    ]
    free, held = (each.angles(X, towards(35, 12)).min() for each in flights)
    assert free < 18
    assert held > 19.95
    assert flights[1].errors(attitude(yaw=70))[-1] < 0.1


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_start_inside_a_cone_leaves_it_by_the_quickest_way_and_is_reported():
    # The target lies across the cone, and the nearest edge is 8 deg the other way.
    results = run(with_cones(keep_out(12, 0, 20, name="sun")), NMPC, duration=70, target=yawed(70))
    found = results.runs[0]
    spare = found["cone_clearance"][:, 0]
    quickest = np.sqrt(2 * np.radians(8) / (4 * 0.2 * np.sqrt(0.5) / 30))
    assert np.degrees(found.metrics["cone_clearance"]) == pytest.approx(-8, abs=0.02)
    assert quickest <= found.times[spare < 0].max() + 0.25 < 1.3 * quickest
    assert found.metrics["settling_time"]
    assert any('8 deg beyond the edge of the cone "sun"' in each for each in found.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_target_on_the_edge_of_a_cone_is_reached():
    controller = designed(with_cones(keep_out(50, 0, 19.95)), "nmpc", 0.25)
    flight = Vehicle(INERTIA).fly(controller, IDENTITY, 40, attitude(yaw=30))
    assert flight.angles(X, towards(50)).min() > 19.94
    assert flight.errors(attitude(yaw=30))[-1] < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_callable_that_is_given_a_target_in_a_cone_stops_at_its_edge():
    controller = designed(with_cones(keep_out(50, 0, 20)), "nmpc", 0.25)
    flight = Vehicle(INERTIA).fly(controller, IDENTITY, 40, attitude(yaw=40))
    assert flight.angles(X, towards(50)).min() > 19.95
    assert flight.errors(attitude(yaw=30))[-1] < 0.5


@pytest.mark.parametrize(
    ("cones", "scenario", "message"),
    [
        ([keep_out(60, 0, 20, name="sun")], {"target": yawed(65)}, r'target.*"sun" by 15 deg'),
        (
            [keep_out(60, 0, 20)],
            {"targets": [yawed(0), {"at": 5, **yawed(30), "rate": "[0, 0, 1] deg/s"}]},
            r"targets\[2\].*from 15.0\d s on",
        ),
        (
            [
                keep_out(40, 0, 20),
                keep_out(220, 0, 20),
                {"axis": [1, 0, 0], "direction": [0, 0, 1]}
                | {"min_angle": "75 deg", "max_angle": "105 deg"},
            ],
            {"target": yawed(90)},
            "leave no way here from the start",
        ),
        ([keep_out(60, 0, 20, max_angle="10 deg")], {}, "min_angle.*no room"),
        ([{"axis": [1, 0, 0], "direction": [0, 1, 0]}], {}, "give min_angle"),
        ([keep_out(60, 0, 20, axis=[0, 0, 0])], {}, "axis.*cannot be zero"),
        ([keep_out(60, 0, 20, min_angle=20)], {}, "min_angle.*unit"),
        ([keep_out(60, 0, 20, name="a")] * 2, {}, "two cones are named"),
    ],
)
def test_what_the_cones_forbid_is_said_before_anything_is_solved(cones, scenario, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(with_cones(*cones), {"c": PD}, {"s": {"duration": 40, **scenario}})


def test_a_plant_with_no_cones_has_no_clearance_to_ask_for():
    with pytest.raises(ctrldesign.SpecError, match="cone"):
        run(PLANT, PD, [{"metric": "cone_clearance", "min": 0}], duration=1)


def _as_spec(value):
    if isinstance(value, dict):
        return {key: _as_spec(each) for key, each in value.items()}
    return [_as_spec(each) for each in value] if np.ndim(value) else np.array(value).item()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("seed", [1, 4, 6, 8, 10, 17, 2, 3, 11, 16, 23, 26][: 6 * EFFORT])
def test_random_vehicles_keep_out_and_settle_within_a_tenth_of_the_least_time(seed, tmp_path):
    plant, vehicle, start, target, failed, sample_time = random_case_with_cones(seed)
    law, working = {"method": "nmpc", "sample_time": sample_time}, health(failed, len(vehicle.axes))
    problem = ctrldesign.Problem(plant, {"c": law})
    situation = Situation(np.r_[start, 0, 0, 0, 0 * working], target, working)
    least = performance_bound(problem.plant, situation, True).minimum_time
    flights = [vehicle.fly(problem.design("c"), start, 1.4 * least, target, working, steps=5)]
    if seed in (4, 8, 17):
        built(tmp_path, _as_spec({"plant": plant, "controllers": {"c": law}}))
        with replaying(tmp_path, sample_time, len(working)) as exported:
            flights.append(vehicle.fly(exported, start, 1.4 * least, target, working, steps=5))
    for flight in flights:
        assert 0.97 * least < flight.settling_time(target) < 1.1 * least
        for cone in plant["cones"]:
            edge = np.degrees(float(cone["min_angle"].split()[0]))
            assert flight.angles(cone["axis"], cone["direction"]).min() > edge - 0.05
