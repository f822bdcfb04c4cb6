import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.methods.fuzzy.rules import RuleBase
from tests.support.vehicles_with_appendages import BEAM, flown, on_hub

INPUTS = {
    "error": {"sets": ["far", "near", "past"], "centres": "[-150, -20, 10] deg"},
    "time": {"sets": ["early", "late"], "centres": [1, 3]},
    "tip_deflection": {"sets": ["down", "calm", "up"], "centres": "[-1, 0, 2] mm"},
}
LEVELS = {"L": 1.0, "H": 3.0}
CALM = {"rows": "error", "columns": "time", "table": ["H L", "-H 0", "L -L"]}
CALM["when"] = {"tip_deflection": "calm"}
RINGING = {"rows": "error", "table": ["L", "-L", "0"], "when": {"tip_deflection": ["down", "up"]}}
TABLE = {"method": "fuzzy", "sample_time": 0.5, "axes": ["z"], "inputs": INPUTS, "levels": LEVELS}
TABLE["rules"] = [CALM, RINGING]
SENSED = on_hub(BEAM | {"tip_sensor": True, "modes": 1})


def controller(plant=SENSED, **keys):
    return ctrldesign.Problem(plant, {"c": TABLE | keys}).design("c")


def measurement(yaw, tip=0.0):
    return [*Rotation.from_euler("z", yaw, degrees=True).as_quat(), 0, 0, 0, tip]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_inference_is_that_of_scikit_fuzzy():
    """There each level is a narrow rectangle, whose centroid makes the weighted mean."""
    skfuzzy = pytest.importorskip("skfuzzy")
    control = pytest.importorskip("skfuzzy.control")
    method, variables = ctrldesign.Fuzzy(**TABLE), {}
    for name, partition in method.inputs.given().items():
        knots = np.r_[-10, partition.centres, 10]
        variables[name] = control.Antecedent(knots, name)
        for i, label in enumerate(partition.sets):
            low, high = knots[i], knots[i + 2]
            flat = (low if i == 0 else knots[i + 1], high if high == 10 else knots[i + 1])
            variables[name][label] = skfuzzy.trapmf(knots, [low, *flat, high])
    levels = {"0": 0, **LEVELS, **{f"-{name}": -value for name, value in LEVELS.items()}}
    edges = np.sort(
        np.add.outer(list(levels.values()), [-0.1 - 1e-9, -0.1, 0.1, 0.1 + 1e-9]).ravel()
    )
    torque = control.Consequent(edges, "torque")
    torque.accumulation_method = np.add
    for name, value in levels.items():
        torque[name] = 1.0 * (abs(edges - value) < 0.1 + 5e-10)
    rules = []
    for table in method.rules:
        for tip in table.when["tip_deflection"]:
            for error, line in zip(INPUTS["error"]["sets"], table.table, strict=True):
                for time, level in zip(["early", "late"], line.split() * 2, strict=False):
                    case = variables["error"][error] & variables["time"][time]
                    case &= variables["tip_deflection"][tip]
                    rules.append(control.Rule(case, torque[level], and_func=np.multiply))
    theirs = control.ControlSystemSimulation(control.ControlSystem(rules))
    ours = RuleBase.written(method.inputs, method.levels, method.rules)
    for point in np.random.default_rng(0).uniform([-3, 0, -2e-3], [0.5, 4, 3e-3], (25, 3)):
        signals = dict(zip(INPUTS, point, strict=True))
        theirs.inputs(signals)
        theirs.compute()
        assert float(ours.infer(signals)) == pytest.approx(theirs.output["torque"], abs=1e-6)


def test_at_the_centres_the_torque_is_the_tables_entry_and_time_starts_with_each_target():
    fuzzy = controller()
    assert [fuzzy(0, measurement(-150))[2] for _ in range(8)] == pytest.approx(
        [3, 3, 3, 2.5, 2, 1.5, 1, 1]
    )
    assert fuzzy(0, measurement(-150), target=measurement(-130)[:4]) == pytest.approx([0, 0, -3])
    assert fuzzy(0, measurement(-20, tip=0.002)) == pytest.approx([0, 0, -1])


@pytest.mark.parametrize("yaw", [179.9, 180, -180, -179.9])
def test_near_half_a_turn_the_error_stays_on_the_side_that_the_sets_cover(yaw):
    assert controller()(0, measurement(yaw))[2] == pytest.approx(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rules": [CALM]}, "rules: 0 rules apply when error is far"),
        ({"rules": [CALM, RINGING | {"when": {}}]}, "rules: 2 rules apply"),
        ({"rules": [CALM | {"table": ["H L"]}]}, r"rules\[1\].table: there are 1 rows"),
        ({"rules": [CALM | {"table": ["H L", "H", "0 0"]}]}, r"table\[2\]: this row has 1"),
        ({"rules": [CALM | {"table": ["H VM", "0 0", "0 0"]}]}, 'unknown level "VM"'),
        ({"rules": [CALM | {"columns": "rate"}]}, 'columns: there are no sets for "rate"'),
        ({"rules": [CALM | {"columns": "error"}]}, "twice"),
        ({"rules": [CALM | {"when": {"tip_deflection": "clam"}}]}, 'Did you mean "calm"'),
        ({"rules": []}, "no rules"),
        ({"levels": LEVELS | {"-L": 2}}, "levels.-L"),
        ({"inputs": INPUTS | {"time": {"sets": ["a", "b"], "centres": [3, 1]}}}, "time.centres"),
        ({"plant": on_hub(BEAM)}, "tip_sensor = true"),
    ],
)
def test_rules_that_do_not_fit_are_refused_with_their_key(change, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        controller(**change)


@pytest.mark.parametrize(
    ("inertia", "torque", "sample_time"),
    [([0.03, 0.04, 0.02], 1e-3, 0.1), ([3000, 1200, 3200], 0.2, 1)],
)
def test_the_built_in_rules_settle_any_vehicle_from_afar(inertia, torque, sample_time):
    shortest = 2 * np.sqrt(2.5 * max(inertia) / torque)
    turn = Rotation.from_rotvec(2.5 * np.array([1, 2, -2]) / 3).as_quat()
    scenario = {"duration": 4 * shortest, "target": {"attitude": {"quaternion": list(turn)}}}
    controllers = {"c": {"method": "fuzzy", "sample_time": sample_time}}
    study = ctrldesign.Problem(on_hub(hub=inertia, max_torque=torque), controllers, {"s": scenario})
    metrics = flown(study).metrics
    assert metrics["settling_time"] < 3 * shortest
    assert metrics["overshoot"] < np.radians(1)
