"""`nmpc` looks ahead along the orbit. Its flights are in a simulator that shares no code with it."""

import numpy as np
import pytest

import ctrldesign
from tests.support import orbit_flight
from tests.support.low_orbit import CUBESAT, HUB, IMAGER, ORBIT, THRUSTERS, WHEELS, wheels_along
from tests.support.vehicles import designed

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("seed", [0, 3])
def test_it_holds_the_nadir_down_to_the_last_wheel(seed, compiler):
    table, satellite, order = orbit_flight.random_satellite(seed)
    controller = designed(table, method="nmpc", sample_time=2)
    flights = orbit_flight.nadir_on_fewer_wheels(controller, satellite, order)
    for flown, limit in zip(flights, [0.02, 0.02, 0.1], strict=True):
        assert flown.errors.max() < limit
        assert abs(flown.momenta).max() < table["wheels"]["max_momentum"] / 5
        assert controller.fallbacks == 0
    step = controller._control_step
    names = [name for each in step.channels for name in each.columns]
    signals = dict(zip(names, controller._step.outputs["signals"], strict=True))
    estimate = [signals[f"residual_dipole_estimate_{axis}"] for axis in "xyz"]
    truth = satellite.residual_dipole
    assert np.linalg.norm(estimate - truth) < 0.2 * np.linalg.norm(truth)


@slow
def test_the_cubesat_turns_half_way_round_about_any_axis(compiler):
    times = orbit_flight.half_turn_times(
        designed(CUBESAT, method="nmpc", sample_time=1), 20, seed=0
    )
    assert times.max() <= 500
    assert np.median(times) <= 300


@slow
def test_a_saved_controller_and_either_sign_of_the_quaternion_give_the_same_commands(
    tmp_path, compiler
):
    controller = designed(CUBESAT, method="nmpc", sample_time=1)
    controller.save(tmp_path / "c.ctrl")
    loaded = ctrldesign.load_controller(tmp_path / "c.ctrl")
    for t in range(5):
        attitude, others = np.array([0.6, 0, 0.8, 0]), [0, 0, 1e-3 * t, 0, 2e-5, 0, 1e-5]
        u = controller(t, np.append(attitude, others))
        assert abs(u / [2e-4, 0.19, 0.57, 0.57]).max() > 0.9
        assert loaded(t, np.append((-1) ** t * attitude, others)) == pytest.approx(u, abs=0)


@slow
def test_it_goes_round_a_cone_that_follows_the_sun(compiler):
    """At the epoch the Sun is 22 deg from the zenith, towards +y. The shortest roll leads +z through it."""
    cone = {"axis": [0, 0, 1], "direction": "sun", "min_angle": "25 deg"}
    scenario = {
        "duration": 400,
        "initial": {"attitude": {"roll": "-100 deg"}},
        "target": {"attitude": {"roll": "140 deg"}},
    }
    controllers = {name: {"method": name, "sample_time": 1} for name in ("nmpc", "pd")}
    around, straight = (
        ctrldesign.Problem(IMAGER | {"cones": [cone]}, controllers, {"roll": scenario}).run().runs
    )
    assert straight.metrics["cone_clearance"] < -np.radians(15)
    assert 0 <= around.metrics["cone_clearance"] < np.radians(3)
    assert around.metrics["settling_time"] < 200


@slow
def test_thrusters_turn_it_about_the_axis_that_has_no_wheel(compiler):
    plant = HUB | {"wheels": wheels_along([1, 0, 0], [0, 1, 0]), "thrusters": THRUSTERS}
    scenario = {
        "duration": 300,
        "initial": {"attitude": {"yaw": "30 deg"}},
        "settle_within": "0.5 deg",
    }
    (run,) = (
        ctrldesign.Problem(plant, {"c": {"method": "nmpc", "sample_time": 1}}, {"s": scenario})
        .run()
        .runs
    )
    assert run.metrics["settling_time"] < 100
    assert not run["thruster"][:, :4].any()


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (CUBESAT, {"guidance": "minimum_time"}, "guidance: the wheels lack an axis"),
        (CUBESAT, {"control_horizon": 3}, "control_horizon: the wheels lack an axis"),
        (
            HUB
            | {
                "wheels": WHEELS,
                "orbit": ORBIT,
                "cones": [{"axis": [0, 0, 1], "direction": "sun", "min_angle": "9 deg"}],
            },
            {"guidance": "minimum_time"},
            "guidance: a cone follows the Sun",
        ),
    ],
)
def test_a_key_that_it_cannot_honour_is_refused(plant, keys, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(plant, {"c": {"method": "nmpc", "sample_time": 1} | keys})
