"""Nothing is added to a law without a word, and the two keys that leave a stage out."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tomlkit
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.controllers.stages.chain import added_stages
from tests.support.exported import built, replaying
from tests.support.vehicles import REALISTIC, RIGID, SENSORS, WHEELS, designed, run

MOMENTS = np.array([18.0, 16.0, 12.0])
PROMPT = {"kind": "spacecraft", "inertia": MOMENTS.tolist(), "torquers": {"max_torque": 0.05}}
LATE = PROMPT | {"sensors": {"delay": 1}}
SLUGGISH = PROMPT | {
    "sensors": SENSORS | {"delay": 1},
    "torquers": {"max_torque": 0.05, "lag": 0.4},
}
PD = {"method": "pd", "sample_time": 0.25, "bandwidth": "0.7 rad/s", "damping": 0.7}
BARE = {"predictor": False, "navigation_filter": False}
TANKS = {
    "kind": "linear",
    "A": [[-0.5, 0], [0, -0.2]],
    "B": [[1, 0], [0, 1]],
    "delays": {"u1": 0.1, "u2": 0.4},
    "limits": {"u1": [-3, 3], "u2": [-20, 20]},
}


def evidence(plant, **settings):
    return ctrldesign.Problem(plant, {"it": settings})._designed("it").evidence


def names(plant, **settings):
    return {each.name for each in evidence(plant, **settings).stages}


def small_motions(count):
    random = np.random.default_rng(0)
    turns = Rotation.from_rotvec(1e-3 * random.normal(size=(count, 3))).as_quat()
    return np.hstack([turns, 3e-4 * random.normal(size=(count, 3))])


def textbook_pd(y):
    rate = y[4:]
    return -MOMENTS * (0.7**2 * 2 * y[:3] + 2 * 0.7 * 0.7 * rate) + np.cross(rate, MOMENTS * rate)


@pytest.mark.filterwarnings("ignore:.*the loop is unstable")
def test_without_the_two_stages_a_saved_pd_gives_the_textbook_torque(tmp_path):
    designed(SLUGGISH, **PD, **BARE).save(tmp_path / "pd.ctrl")
    controller = ctrldesign.load_controller(tmp_path / "pd.ctrl")
    for k, y in enumerate(small_motions(12)):
        assert controller(0.25 * k, y) == pytest.approx(textbook_pd(y), abs=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the loop is unstable")
@pytest.mark.parametrize("kept", BARE)
def test_each_stage_that_stays_changes_the_torque_and_is_named(kept):
    settings = PD | BARE | {kept: True}
    controller, readings = designed(SLUGGISH, **settings), small_motions(12)
    commands = [controller(0.25 * k, y) for k, y in enumerate(readings)]
    assert abs(commands[-1] - textbook_pd(readings[-1])).max() > 1e-4
    optional = {each.left_out_by for each in evidence(SLUGGISH, **settings).stages}
    assert optional == {None, f"{kept} = false"}


@pytest.mark.slow
def test_the_c_without_the_two_stages_gives_the_textbook_torque(tmp_path):
    built(tmp_path, {"plant": SLUGGISH, "controllers": {"c": PD | BARE}})
    with replaying(tmp_path, 0.25, wheels=3) as code:
        for k, y in enumerate(small_motions(12)):
            assert code(0.25 * k, y) == pytest.approx(textbook_pd(y), abs=1e-12)


@pytest.mark.slow
def test_without_a_predictor_a_law_that_observes_the_load_does_not_lead_a_moving_target():
    """On its target and at its rate, a sphere needs no torque. Aimed ahead, it is 4 mrad off."""
    sphere = SLUGGISH | {"inertia": [15, 15, 15]}
    controller = designed(sphere, "nmpc", 0.25, guidance="none", **BARE)
    rate = np.array([0, 0, 0.01])
    for t in 0.25 * np.arange(8):
        target = Rotation.from_rotvec(t * rate).as_quat()
        assert abs(controller(t, [*target, *rate], target, target_rate=rate)).max() < 1e-4


def test_without_a_predictor_lqr_is_the_riccati_gain_on_the_late_state():
    a = np.diag(np.exp([-0.05, -0.02]))
    b = (np.eye(2) - a) / [0.5, 0.2]
    cost = solve_discrete_are(a, b, np.eye(2), np.eye(2))
    gain = np.linalg.solve(np.eye(2) + b.T @ cost @ b, b.T @ cost @ a)
    weights = {"state": {"x1": 1, "x2": 1}, "input": {"u1": 1, "u2": 1}}
    controller = designed(TANKS, "lqr", 0.1, weights=weights, predictor=False)
    for k, x in enumerate(np.random.default_rng(0).normal(size=(8, 2))):
        assert controller(0.1 * k, x) == pytest.approx(-gain @ x, abs=1e-9)
    assert np.allclose(controller.state_space().D, -gain)


def test_without_hold_back_an_estimator_pairs_each_input_with_its_own_dead_time():
    """The model is exact, so the filter then has no error to make."""
    plant = TANKS | {"C": [[1, 1]]}
    settings = {"method": "lqr", "sample_time": 0.1, "estimator": "ekf", "predictor": False}
    flown = run(plant, settings, duration=3, target={"state": {"y1": 1}}).runs[0]
    for state in ("x1", "x2"):
        assert np.ptp(flown[state]) > 1e-3
        assert flown[f"{state}_estimate"] == pytest.approx(flown[state], abs=1e-7)


def test_the_terminal_and_the_results_name_a_predictor_that_makes_an_unstable_law_pass(tmp_path):
    spec = {
        "plant": LATE,
        "controllers": {"helped": PD, "bare": PD | {"predictor": False}},
        "scenarios": {"hold": {"duration": 2, "initial": {"attitude": {"roll": "0.05 deg"}}}},
    }
    (tmp_path / "spec.toml").write_text(tomlkit.dumps(spec))
    words = ["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out"), "--no-report"]
    lines = CliRunner().invoke(app, [*words, "--jobs", "1"]).output.splitlines()
    assert any(
        "helped:" in line and "predictor (unless predictor = false)" in line for line in lines
    )
    assert "Left out of bare: predictor." in lines
    helped, bare = json.loads((tmp_path / "out/results.json").read_text())["designs"].values()
    (predictor,) = [each for each in helped["stages"] if each["name"] == "predictor"]
    assert "1 s late" in predictor["reason"]
    assert (helped["stages_left_out"], bare["stages_left_out"]) == ([], ["predictor"])
    # A held double integrator under this PD, four samples late: z^4 (z - 1)^2 + ... = 0.
    dt, spring, damper = 0.25, 0.7**2, 2 * 0.7 * 0.7
    feedback = spring * dt**2 / 2 * np.array([1, 1]) + damper * dt * np.array([1, -1])
    assert abs(np.roots([1, -2, 1, 0, 0, *feedback])).max() > 1.01
    assert (helped["loops"][0]["stable"], bare["loops"][0]["stable"]) == (True, False)


def test_a_stage_that_is_asked_for_and_does_not_apply_is_said_to_add_nothing():
    found = evidence(PROMPT, **PD, predictor=True, navigation_filter=True)
    assert sum("= true adds nothing" in note for note in found.notes) == 2
    assert all(each.left_out_by is None for each in found.stages)


def test_no_stage_that_changes_what_the_law_reads_or_commands_can_go_unnamed():
    plant = REALISTIC | {"orbit": {"altitude": "600 km"}}
    stages = designed(plant, "pd", fault_detection=True)._control_step.stages
    named = [index for index, each in enumerate(stages) if each.adds and each.name != "law"]
    assert len(named) >= 10
    for index in named:
        silent = [*stages[:index], replace(stages[index], adds=()), *stages[index + 1 :]]
        with pytest.raises(LookupError, match=stages[index].name):
            added_stages(silent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "settings", "present", "absent"),
    [
        (TANKS, {"method": "lqr"}, ["Smith predictor", "command hold-back", "integral action"], []),
        (TANKS, {"method": "hinf", "predictor": False}, ["anti-windup"], ["command hold-back"]),
        (TANKS, {"method": "lqr", "weights": {"state": {"x1": 1}}}, [], ["integral action"]),
        (RIGID, {"method": "lqr"}, ["braking curve", "gyroscopic cancelling"], ["Kalman filter"]),
        (RIGID, {"method": "adaptive_robust"}, ["smooth guidance"], ["trim feedforward"]),
        (
            RIGID | {"max_rate": "1 deg/s", "wheels": WHEELS | {"coulomb_friction": 0.01}},
            {"method": "time_optimal"},
            ["reference governor", "inertia estimator", "friction feedforward"],
            ["control allocation"],
        ),
    ],
)
def test_a_controller_names_the_stages_that_its_plant_and_method_call_for(
    plant, settings, present, absent
):
    found = names(plant, sample_time=0.1, **settings)
    assert set(present) <= found
    assert not set(absent) & found


def test_default_weights_divide_each_input_by_half_its_range_and_say_so():
    plant = {key: value for key, value in TANKS.items() if key != "delays"}

    def scalings(**keys):
        found = evidence(plant, method="lqr", sample_time=0.1, **keys).scalings
        return [each.factors for each in found if each.name == "default weights"]

    (factors,) = scalings()
    assert [factors["u1"], factors["u2"]] == pytest.approx([3, 20])
    assert scalings(weights={"state": {"x1": 1, "x2": 1}, "input": {"u1": 1, "u2": 1}}) == []


def test_a_design_says_what_it_takes_from_the_first_of_several_scenarios():
    plant = {key: value for key, value in TANKS.items() if key != "delays"}
    scenarios = {
        name: {"duration": 1, "target": {"state": {"x1": level}}}
        for name, level in [("low", 1), ("high", 2)]
    }

    def taken(plant, *order):
        controllers = {"it": {"method": "lqr", "sample_time": 0.1}}
        problem = ctrldesign.Problem(plant, controllers, {name: scenarios[name] for name in order})
        found = problem._designed("it").evidence.scalings
        return [each.factors for each in found if each.name == "the first scenario's move"]

    assert taken(plant, "high", "low") == [{"x1 of operating_point": 2, "x1 of typical_target": 2}]
    assert taken(plant | {"operating_point": {"x1": 0}}, "low", "high") == [
        {"x1 of typical_target": 1}
    ]
    assert taken(plant, "low") == []
