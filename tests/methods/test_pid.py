"""A typed PID is the law that is written, as python-control computes it."""

import tomllib

import control
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support import general, heritage
from tests.support.documents import document_of
from tests.support.heritage import FILTERED, LOW_PASS, NOTCH, PLANT
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import INERTIA, RIGID, START, designed

LAG = {"kind": "linear", "numerator": [2], "denominator": [1, 3, 2]}
BY_AXIS = [
    {"kind": "low_pass", "frequency": "2 rad/s", "axes": ["x", "z"]},
    NOTCH | {"axes": ["z"]},
]
SLEWING = {
    "kp": np.diag(INERTIA) * 0.01,
    "ki": np.diag(INERTIA) * 2e-4,
    "kd": np.diag(INERTIA) * 0.2,
}


def wheel_axes(elevation):
    cosine, sine = np.cos(np.radians(elevation)), np.sin(np.radians(elevation))
    return np.array([[cosine, 0, -cosine, 0], [0, cosine, 0, -cosine], [sine] * 4])


@pytest.mark.filterwarnings("ignore:.*the loop is unstable")
@pytest.mark.parametrize("law", [FILTERED, FILTERED | {"filters": BY_AXIS}])
@pytest.mark.parametrize("health", [[1, 1, 1, 1], [1, 0, 1, 1]])
def test_the_commands_are_the_formulas_with_no_gyroscopic_friction_or_holding_torque(law, health):
    wheels = PLANT["wheels"] | {"max_torque": 100, "coulomb_friction": 0.01}
    controller = designed(PLANT | {"wheels": wheels}, **law)
    random, target = np.random.default_rng(0), Rotation.from_quat(START)
    turns, rates = (
        Rotation.from_rotvec(random.normal(0, 0.2, (40, 3))),
        random.normal(0, 1e-3, (40, 3)),
    )
    commands = [
        controller(0, np.hstack([(target * turn).as_quat(), rate, [5, -3, 2, 1]]), START, health)
        for turn, rate in zip(turns, rates, strict=True)
    ]
    errors = 2 * turns.as_quat(canonical=True)[:, :3]
    torques = [
        -control.forced_response(heritage.compensator(law, i), U=[errors[:, i], rates[:, i]]).y[0]
        for i in range(3)
    ]
    expected = np.linalg.pinv(wheel_axes(35) * health) @ torques
    assert np.transpose(commands) == pytest.approx(expected, abs=1e-8 * abs(expected).max())


def test_a_body_that_turns_with_its_target_in_orbit_gets_no_torque():
    plant = RIGID | {"orbit": {"altitude": "500 km"}}
    controller, rate = designed(plant, "pid", **SLEWING), np.array([1e-3, 2e-3, 0])
    orbit_rate = np.sqrt(3.986004418e14 / 6878137**3)
    inertial = rate + Rotation.from_quat(START).apply([0, -orbit_rate, 0], inverse=True)
    y = np.hstack([START, inertial, [1, 2, 3, 4]])
    assert abs(controller(0, y, START, target_rate=rate)).max() < 1e-6
    assert abs(controller(1, y, START)).max() > 0.1


def test_on_another_plant_it_gives_python_controls_step_response_with_no_derivative_kick():
    dt, (kp, ki, kd) = 0.05, (3.0, 2.0, 0.5)
    law = {"method": "pid", "sample_time": dt, "kp": kp, "ki": ki, "kd": kd}
    run = general.run(LAG, law, {"duration": 10, "target": {"y1": 1}})
    z, plant = control.tf([1, 0], 1, dt), control.c2d(control.tf(2, [1, 3, 2]), dt)
    damped = control.feedback(plant, kd * (z - 1) / (z * dt))
    closed = control.feedback((kp + ki * dt / 2 * (z + 1) / (z - 1)) * damped)
    assert run["y1"] == pytest.approx(control.step_response(closed, run.times).outputs, abs=1e-7)


def test_without_an_integrator_or_feedforward_it_rests_short_of_the_target():
    law, scenario = {"method": "pid", "kp": 3}, {"duration": 15, "target": {"y1": 1}}
    assert general.run(LAG, law, scenario)["y1"][-1] == pytest.approx(3 / 4)
    assert general.run(LAG, law | {"feedforward": True}, scenario)["y1"][-1] == pytest.approx(1)


def test_the_margins_are_found_where_only_the_integrator_lifts_the_input_off_its_limit():
    tank = {
        "kind": "equations",
        "states": ["level"],
        "inputs": ["feed"],
        "limits": {"feed": [1, 5]},
    }
    tank["derivatives"] = {"level": "feed - sqrt(level)"}
    scenario = {"duration": 60, "initial": {"level": 4}, "target": {"level": 9}}
    required = [{"metric": "gain_margin", "min": 6}]
    results = general.problem(tank, {"method": "pid", "kp": 1, "ki": 0.5}, scenario, required).run()
    law = control.c2d(control.tf([1, 0.5], [1, 0]), 0.1, "tustin")
    loop = law * control.c2d(control.tf(1, [1, 1 / 6]), 0.1)
    assert results.requirements[0].worst == pytest.approx(-control.mag2db(abs(loop(-1))), abs=0.01)


def test_anti_windup_holds_the_integrator_in_saturation_and_nowhere_else():
    plant = {"kind": "linear", "A": [[0]], "B": [1], "limits": {"u1": [-1, 1]}}

    def flown(target, anti_windup):
        law = {"method": "pid", "kp": 2, "ki": 1, "anti_windup": anti_windup}
        return general.run(plant, law, {"duration": 40, "target": {"x1": target}})["x1"]

    assert np.array_equal(flown(0.3, True), flown(0.3, False))
    # It leaves the limit half a unit from the target, with next to nothing in the integrator.
    assert flown(10, True).max() < 10.5
    assert flown(10, False).max() > 15


@pytest.mark.parametrize("guidance", ["none", "smooth", "minimum_time"])
def test_it_slews_through_a_wheel_failure_in_another_simulator(guidance):
    controller = designed(RIGID, "pid", guidance=guidance, **SLEWING)
    vehicle = Vehicle(INERTIA, torque=(1e-3, 0, 1e-3))
    flight = vehicle.fly(controller, attitude(10, -5, 8), 350, health=lambda t: [1, 1, t < 30, 1])
    assert flight.errors()[-1] < 0.01
    assert controller.fallbacks == 0


def test_its_state_space_is_the_formulas():
    system = designed(PLANT, **FILTERED).state_space()
    torque = wheel_axes(35) @ system(np.exp(0.3j))
    expected = -heritage.compensator(FILTERED, 2)(np.exp(0.3j)).ravel()
    assert torque[2, [2, 5]] == pytest.approx(expected)
    assert system.nstates == 3 * 5


def test_only_what_any_actuator_needs_is_added_and_the_listing_gives_the_same_law():
    law = FILTERED | {"filters": [LOW_PASS, *BY_AXIS, LOW_PASS]}
    certain = {key: each for key, each in PLANT.items() if key != "uncertainty"}
    problem = ctrldesign.Problem(certain, {"c": law}, {"s": {"duration": 1}})
    design = document_of(problem.run())["designs"]["c"]
    added = [each["name"] for each in design["stages"]]
    assert added == ["anti-windup", "control allocation", "fallback", "saturation"]
    pasted = heritage.BARE | tomllib.loads(design["listings"]["Gains and filters"])
    ours, theirs = problem.design("c").state_space(), designed(PLANT, **pasted).state_space()
    assert theirs(np.exp(0.3j)) == pytest.approx(ours(np.exp(0.3j)), rel=1e-8)


def test_gains_and_depths_take_units():
    in_degrees = {"kp": f"{np.radians(1)} N m/deg", "filters": [NOTCH | {"depth": 10}]}
    one, other = (
        designed(RIGID, "pid", 0.25, kd=5, **keys).state_space()(np.exp(0.7j))
        for keys in (in_degrees, {"kp": 1, "filters": [NOTCH]})
    )
    assert one == pytest.approx(other)


@pytest.mark.parametrize(
    ("plant", "keys", "said"),
    [
        (
            RIGID,
            {"kp": [1, 2]},
            r"c\.kp: there are 2 values for 3 body axes\. Give one value, or 3",
        ),
        (LAG, {"ki": [1, 2]}, r"c\.ki: there are 2 values for 1 tracked outputs"),
        (RIGID, {"kp": 1, "filters": [NOTCH]}, r"filters\[1\]\.frequency: .* Nyquist .* Lower it"),
        (RIGID, {"filters": [LOW_PASS | {"axes": ["roll"]}]}, 'unknown axis "roll"'),
        (RIGID, {"filters": [LOW_PASS | {"depth": 3}]}, "only a notch has a depth"),
        (RIGID, {"filters": [LOW_PASS | {"kind": "notch"}]}, "depth: a notch needs this"),
        (RIGID, {"filters": [NOTCH | {"depth": "-20 dB"}]}, "would be a peak"),
        (RIGID, {"kp": 1, "gain_margin": "8 dB"}, "gain_margin: only a design takes this"),
        (general.CART, {"kp": 1}, "List one output for each input in the plant's `tracked`"),
        (general.CART | {"outputs": ["speed"], "tracked": ["position"]}, {"kp": 1}, "no sensor"),
    ],
)
def test_bad_input_names_its_place_and_a_remedy(plant, keys, said):
    with pytest.raises(ctrldesign.SpecError, match=said):
        ctrldesign.Problem(plant, {"c": {"method": "pid", "sample_time": 1, **keys}})
