"""Each study passes as shipped. Here one feature at a time is taken out, and a requirement must fail."""

import pytest

from tests.support.studies import alone

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiler")]
ONE_PAIR = {"failure_counts": None, "failed_wheels": [3, 4]}
WITHOUT = {
    "the growth of the weights": (
        "wheel_failures",
        "nmpc_plain",
        "recover",
        {"weight_growth": 1},
        "settling_time",
        ONE_PAIR,
    ),
    "the plan of noc": (
        "wheel_failures",
        "noc",
        "recover",
        {"guidance": "none"},
        "settling_time",
        ONE_PAIR,
    ),
    "prediction": (
        "wheel_failures",
        "nmpc_plain",
        "recover",
        {"method": "noc", "terminal_cost": None},
        "settling_time",
        ONE_PAIR,
    ),
    "foresight of the field": (
        "orbit_pointing",
        "nmpc",
        "nadir",
        {"method": "noc"},
        "window_error",
        {"failure_counts": None, "failed_wheels": [2, 3, 4]},
    ),
    "unloading by thrusters": (
        "two_wheels_thrusters",
        "lqr",
        "mapping",
        {"momentum_management": False},
        "peak_wheel_momentum",
    ),
    "fault detection": (
        "wheel_failures",
        "noc",
        "realistic",
        {"fault_detection": False},
        "jitter",
    ),
    "the way round the cone": (
        "imaging_pass",
        "nmpc",
        "realistic",
        {"method": "time_optimal", "guidance": "smooth"},
        "cone_clearance",
    ),
    "the free roll": (
        "two_wheel_stare",
        "nmpc",
        "realistic",
        {},
        "window_error",
        {},
        {"boresight": None},
    ),
    "the shaper": (
        "imaging_slew",
        "paper_shaped",
        "yaw",
        {"guidance": {"kind": "smooth", "duration": 25}},
        "settling_time",
    ),
    "adaptation": ("imaging_slew", "learning", "heavier", {"adaptation_gain": 0}, "overshoot"),
    "the torque budget": (
        "imaging_slew",
        "ours",
        "yaw",
        {"guidance": "minimum_time"},
        "peak_torque",
    ),
    "the hybrid's sliding mode": (
        "hinf_sliding",
        "hybrid",
        "regulate",
        {"switch_below": "170 deg", "switch_above": "175 deg"},
        "settling_time",
    ),
    "the hybrid's H-infinity": (
        "hinf_sliding",
        "hybrid",
        "regulate",
        {"method": "sliding_mode", "weights": {"attitude": 1, "rate": 12, "torque": 0.003}}
        | dict.fromkeys(["hinf", "sliding_mode", "switch_below", "switch_above"]),
        "delay_margin",
    ),
    "the boundary gains": (
        "hinged_panels",
        "boundary",
        "bending",
        {"kbc": 0, "ktc": 0},
        "settling_time",
    ),
    "the twist gains": (
        "hinged_panels",
        "boundary",
        "torsion",
        {"ktp": 3, "ktd": 10},
        "window_rate_error",
    ),
    "the patches": (
        "piezo_beam",
        "patches",
        "slew",
        {"strain_rate_feedback": None},
        "residual_tip_deflection",
    ),
    "the beam's plan": (
        "beam_on_hub",
        "slew",
        "turn",
        {"method": "pd", "guidance": "smooth"},
        "settling_time",
    ),
    "the fastest slew's plan": (
        "fastest_slew",
        "shaped",
        "realistic",
        {"method": "pd"},
        "settling_time",
    ),
    "the variations": (
        "two_masses",
        "robust",
        "soft_spring",
        {"variations": None, "method": "lqr", "decay_rate": None},
        "overshoot",
    ),
    "the two masses' plan": ("two_masses", "fastest", "move", {"method": "lqr"}, "settling_time"),
    "the scenario tree": (
        "robust_reactor",
        "tree",
        "other_kinetics",
        {"variations": None},
        "peak_reactor",
    ),
    "the reactor's prediction": (
        "reactor",
        "nmpc",
        "realistic",
        {"method": "lqr"},
        "peak_temperature",
    ),
}


@pytest.mark.parametrize("feature", WITHOUT)
def test_a_requirement_fails_without(feature):
    study, controller, scenario, changes, metric, *more = WITHOUT[feature]
    results = alone(study, controller, scenario, changes, *more)
    assert not results.errors
    assert metric in [each.metric for each in results.requirements if not each.passed]
