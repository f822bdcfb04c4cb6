"""A part that the design model cannot hold whole gives no false figure, and a slip in one is named."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest

import ctrldesign
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.spacecraft import part_kinds as kinds
from ctrldesign.plants.spacecraft.part import Effect, Part, Signal
from ctrldesign.plants.spacecraft.sensor_suite import Sensors
from tests.support.outside import PYRAMID
from tests.support.vehicles import INERTIA, RIGID

SHIPPED = kinds.part_kinds()
Z = np.array([0, 0, 1.0])
STATE = Signal(Channel("spin", "N m s", "z"))
PD = {"method": "pd", "sample_time": 0.5}
TURN = {"duration": 200, "initial": {"attitude": {"roll": "2 deg"}}}


def kind_of(effect, **members):
    fitted = classmethod(lambda *_: True)
    members = {"effect": staticmethod(effect), "is_fitted": fitted, **members}
    return type("Odd", (Part,), {"__module__": "torques.odd", **members})


def jet(rest):
    """A thruster about z, which pushes one way."""
    thrust = Signal(Channel("thrust", "N m", "z"), 0.0, 10.0, rest)
    return kind_of(lambda hub, own: Effect(outside_torque=Z * own["thrust"]), inputs=[thrust])


@pytest.fixture
def fit(monkeypatch):
    return lambda kind: monkeypatch.setattr(
        kinds, "part_kinds", lambda: sorted([*SHIPPED, kind], key=lambda each: each.order)
    )


def results_of(scenario=TURN, plant=RIGID):
    return ctrldesign.Problem(plant, {"pd": PD}, {"case": scenario}).run(jobs=1)


def test_an_input_that_no_law_commands_changes_no_margin(fit):
    late = RIGID | {"sensors": {"delay": 0.5}}
    without = results_of(plant=late).designs["pd"].analyser.nominal.figures
    fit(jet(rest=0.0))
    with_jet = results_of(plant=late).designs["pd"].analyser.nominal.figures
    assert with_jet == pytest.approx(without, rel=1e-4)  # the peaks are found by a search


def test_an_input_that_rests_above_what_the_wheels_can_give_puts_the_target_out_of_reach(fit):
    fit(jet(rest=5.0))
    assert results_of(TURN | {"duration": 5}).runs[0].reachable is False


def test_a_torque_that_varies_in_time_is_met_as_the_same_disturbance_would_be(fit):
    """The loop's response to a cosine has no mean. Fed forward from time zero, it would have."""
    fit(kind_of(lambda hub, own: Effect(outside_torque=Z * 0.02 * ca.cos(0.2 * np.pi * hub.time))))
    problem = ctrldesign.Problem(RIGID, {"pd": PD}, {"case": {"duration": 600}})
    yaw = 2 * problem.run(jobs=1).runs[0]["q"][-200:, 2]
    assert np.ptp(yaw) / 2 == pytest.approx(0.02 / (INERTIA[2][2] * (0.2 * np.pi) ** 2), rel=0.1)
    assert abs(yaw.mean()) < 0.01 * np.ptp(yaw)
    assert "depends on time" in " ".join(problem.plant.describe().notes)


@pytest.mark.parametrize(
    "change", [lambda hub, own: 1 - 0.1 * own["spin"], lambda hub, own: 0.01 * hub.time]
)
def test_a_rotor_that_spins_up_keeps_the_momentum_and_has_no_bound(fit, change):
    def effect(hub, own):
        return Effect(momentum=Z * own["spin"], derivatives={"spin": change(hub, own)})

    fit(kind_of(effect, states=[STATE]))
    results = results_of({"duration": 10})
    (run,) = results.runs
    assert run["spin"][-1] > 0.4
    momentum = run["rate"] @ INERTIA + run["wheel_momentum"] @ PYRAMID + run["spin"] * Z
    assert momentum == pytest.approx(0, abs=1e-8)
    assert run.reachable is None
    assert "spin does not stay at its value of rest" in run.limitation


def test_a_loop_is_analysed_where_a_rotor_has_spun_up_and_not_at_all_if_it_never_has(fit):
    def loop_with(change):
        def effect(hub, own):
            return Effect(momentum=Z * own["spin"], derivatives={"spin": change(hub, own)})

        fit(kind_of(effect, states=[STATE]))
        results = results_of({"duration": 1})
        analyser = results.designs["pd"].analyser
        return results.plant, analyser.loop(results.plant, analyser.typical)

    plant, loop = loop_with(lambda hub, own: 1 - 0.1 * own["spin"])
    (spin,) = loop.plant.point.state[plant.wheels.stop :]
    assert spin == pytest.approx(10)
    assert loop.plant.point.state[plant.wheels] @ PYRAMID == pytest.approx(-10 * Z, abs=1e-6)
    assert "spin changes with time" in loop_with(lambda hub, own: 0.01 * hub.time)[1].reason


def damper(viscosity):
    """A sphere of 1000 kg m^2 in a fluid."""

    def effect(hub, own):
        drag = viscosity * (hub.rate - own["sphere"]) / 1000
        change = drag - ca.cross(hub.rate, own["sphere"])
        return Effect(momentum=1000 * own["sphere"], derivatives={"sphere": change})

    return kind_of(effect, states=[Signal(Channel("sphere", "rad/s", "xyz"))])


def test_a_damper_that_adds_inertia_leaves_no_minimum_time_of_the_vehicle_without_it(fit):
    fit(damper(3000))
    results = results_of(TURN | {"duration": 5})
    (run,) = results.runs
    assert run.metrics["minimum_time"] is None
    assert run.reachable is None
    assert "sphere reacts to the motion" in run.limitation
    assert results.designs["pd"].analyser.nominal.figures["gain_margin"] > 0


def test_a_plan_that_a_damper_spoils_is_refused_with_that_cause(fit):
    fit(damper(3000))
    optimal = {"method": "time_optimal", "sample_time": 0.5}
    results = ctrldesign.Problem(RIGID, {"c": optimal}, {"case": TURN}).run(jobs=1)
    assert "takes sphere to stay at rest" in " ".join(results.errors)


def test_a_state_that_follows_the_hub_and_does_not_act_on_it_keeps_the_minimum_time(fit):
    without = results_of(TURN | {"duration": 5}).runs[0].metrics["minimum_time"]

    def lag(hub, own):
        return Effect(derivatives={"spin": hub.rate[2] - own["spin"]})

    fit(kind_of(lag, states=[STATE]))
    (run,) = results_of(TURN | {"duration": 5}).runs
    assert run.metrics["minimum_time"] == pytest.approx(without, rel=1e-6)


def test_a_turn_about_one_axis_under_a_steady_torque_takes_the_closed_forms_time(fit):
    """With the accelerations a and b, rest to rest takes sqrt(2 angle (1/a + 1/b))."""
    fit(kind_of(lambda hub, own: Effect(outside_torque=0.02 * Z)))
    plant = {
        "kind": "spacecraft",
        "inertia": [45, 40, 30],
        "torquers": {"max_torque": 0.2},
        "max_rate": "[0.01, 0.01, 30] deg/s",
    }
    (run,) = results_of({"duration": 5, "target": {"attitude": {"yaw": "30 deg"}}}, plant).runs
    least = math.sqrt(2 * math.radians(30) * 30 * (1 / 0.22 + 1 / 0.18))
    assert run.metrics["minimum_time"] == pytest.approx(least, rel=2e-3)


class Spinner(Part):
    states = [Signal(Channel("spin", "N m s", "z"), rest=3.0)]
    is_fitted = classmethod(lambda *_: True)

    @staticmethod
    def effect(hub, own):
        return Effect(momentum=Z * own["spin"], derivatives={"spin": 0})


def test_the_design_model_of_a_part_with_a_state_can_be_sent_to_a_worker(fit):
    fit(Spinner)
    copied = pickle.loads(pickle.dumps(ctrldesign.Problem(RIGID).plant.model))
    assert copied.bias_momentum == pytest.approx(3 * Z)


def idle(**members):
    return kind_of(lambda hub, own: Effect(), **members)


def tracing(name, labels="x", width=1):
    def traces(self, history):
        return [Trace(Channel(name, "", labels), history["rate"][:, :width])]

    return idle(traces=traces)


READING = [Channel("sun", "", "xyz")]
SLIPS = {
    '"torque" is taken': tracing("torque"),
    '"error" is taken': tracing("error"),
    '"rate_x" is taken': tracing("rate_x", [""]),
    '"health_estimate" is taken': tracing("health_estimate"),
    '"angle" is taken': idle(inputs=[Signal(Channel("angle", "rad", "z"))]),
    "Give a row of 3": tracing("load", "xyz", width=2),
    "measure gives 4 by 1": idle(measurements=READING, measure=lambda self, state: state["q"]),
    "Use one of q, rate": idle(measurements=READING, measure=lambda self, state: state["attitude"]),
    "outside_torque is 1 by 1": kind_of(lambda hub, own: Effect(outside_torque=0.1)),
    "momentum is 2 by 1": kind_of(lambda hub, own: Effect(momentum=np.ones(2))),
    '"spin" is in only one': kind_of(lambda hub, own: Effect(), states=[STATE]),
    '"other" is in only one': kind_of(lambda hub, own: Effect(derivatives={"other": 1})),
    "Make the momentum a state": kind_of(lambda hub, own: Effect(momentum=Z * hub.time)),
    "ca.sin": kind_of(lambda hub, own: Effect(outside_torque=hub.rate * math.sin(hub.time))),
    "an order above 10": kind_of(lambda hub, own: Effect(), inputs=[STATE], order=1),
    "share a name": kind_of(lambda hub, own: Effect(), states=[STATE], inputs=[STATE]),
}


@pytest.mark.parametrize("said", SLIPS)
def test_a_slip_in_an_effect_or_a_signal_is_refused_with_the_parts_file(fit, said):
    fit(SLIPS[said])
    with pytest.raises(ctrldesign.SpecError, match=f"Odd in torques/odd.py: .*{said}"):
        ctrldesign.Problem(RIGID)


@pytest.mark.parametrize(
    ("members", "said"),
    [
        ({"settings_type": float}, "no key"),
        ({"is_fitted": vars(Part)["is_fitted"]}, "nothing fits it"),
        ({"key": "gyro"}, "has the key gyro too"),
    ],
)
def test_a_part_that_would_never_be_fitted_as_meant_is_refused(members, said):
    with pytest.raises(TypeError, match=f"Odd in torques/odd.py: .*{said}"):
        kinds.check_kind(kind_of(lambda hub, own: Effect(), **members), SHIPPED)


def test_a_part_whose_effect_is_misspelt_is_refused():
    with pytest.raises(TypeError, match="Give it the method effect"):
        kinds.check_kind(kind_of(Part.effect), SHIPPED)


@pytest.mark.parametrize(
    ("members", "said"),
    [({"key": "delay", "settings_type": float}, "is taken"), ({"key": "sun"}, "no settings_type")],
)
def test_a_key_that_the_table_cannot_gain_is_refused(fit, members, said):
    fit(type("Odd", (kinds.Sensor,), {"__module__": "sensors.odd", **members}))
    with pytest.raises(TypeError, match=f"Odd in sensors/odd.py: .*{said}"):
        kinds.with_keys_of_parts(of_sensors=True)(Sensors)
