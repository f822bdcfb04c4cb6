"""What should not matter to a study does not: every figure and every verdict stays, on random specs.

A new metric is compared with no change here, by the unit that the catalogue declares for it.
"""

import copy
import itertools
import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tomlkit
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.simulation import flight
from ctrldesign.verification.metrics import catalogue
from tests.support.documents import document_of, studied
from tests.support.fuzzing import seeds
from tests.support.invariance.figures import (
    compared,
    differences,
    figures_of,
    limits_on_every_metric,
    with_requirements,
)
from tests.support.invariance.rewriting import (
    doubled,
    in_other_units,
    similar_vehicle,
    with_parts_reordered,
)
from tests.support.search.models import as_equations
from tests.support.search.specs import (
    CONTROLLER,
    KINDS,
    Dice,
    general_spec,
    spacecraft_method,
    spacecraft_spec,
    vehicle,
)

GENERAL = ("linear", "equations")
SUMS = ("control_effort", "cost")  # over the inputs, so two plants have twice as much


def drawn(dice, kind, suits=lambda spec: True):
    """A random spec whose design exists and is stable. An unstable one magnifies rounding."""
    while True:
        spec = spacecraft_spec(dice) if kind == "spacecraft" else general_spec(dice, kind)
        if suits(spec) and _is_stable(spec):
            return spec


def _is_stable(spec):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            ctrldesign.Problem(**spec).design(CONTROLLER)
        except (ctrldesign.DesignError, RuntimeWarning):
            return False
    return True


def required(spec, dice):
    return with_requirements(spec, limits_on_every_metric(spec, dice))


def wide_study(dice, kind):
    """Two controllers and two scenarios, with a requirement on every metric in each of those."""
    spec = drawn(dice, kind, lambda each: kind == "spacecraft" or len(each["scenarios"]) == 2)
    plant, dt = spec["plant"], spec["controllers"][CONTROLLER]["sample_time"]
    first = next(iter(spec["scenarios"].values()))
    if kind == "spacecraft":
        spec["controllers"]["other"] = spacecraft_method(dice, dt)
        spec["scenarios"]["heavy"] = first | {"true_plant": {"inertia_scale": 1.2}}
    else:
        spec["controllers"]["other"] = {"method": "lqr", "sample_time": dt}
        # Unless these are given, the first scenario is part of the design.
        plant["typical_start"] = first["initial"]["state"]
        plant["operating_point"] = plant["typical_target"] = first["target"]["state"]
    spec = required(spec, dice)
    spec["requirements"] += [
        each | {"scenarios": [name]} for each in spec["requirements"] for name in spec["scenarios"]
    ]
    return spec


def of(figures, name):
    """Those of one controller or one scenario."""
    return {key: value for key, value in figures.items() if name in key or (name,) in key}


@pytest.mark.parametrize("seed", seeds(quick=0, total=3))
def test_the_order_and_the_names_of_tables_do_not_matter_nor_what_else_is_run(seed):
    spec = wide_study(Dice(seed, 10), KINDS[seed % 3])
    first = figures_of(studied(spec))
    new = dict(zip([*spec["controllers"], *spec["scenarios"]], "zyba", strict=True))
    other = {
        key: {new[name]: table for name, table in reversed(spec[key].items())}
        for key in ("controllers", "scenarios")
    }
    other["requirements"] = [
        each
        | ({"scenarios": [new[name] for name in each["scenarios"]]} if "scenarios" in each else {})
        for each in reversed(spec["requirements"])
    ]
    old = {value: key for key, value in new.items()}
    assert differences(spec, first, figures_of(studied(spec | other), old)) == []

    assert differences(spec, of(first, "other"), figures_of(studied(spec, only="other"))) == []

    last = list(spec["scenarios"])[-1]
    alone = {"scenarios": {last: spec["scenarios"][last]}}
    alone["requirements"] = [
        each for each in spec["requirements"] if each.get("scenarios") == [last]
    ]
    assert differences(spec, of(first, last), of(figures_of(studied(spec | alone)), last)) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=1))
def test_two_new_processes_with_a_cold_cache_agree_with_one_whose_caches_are_warm(
    seed, tmp_path, quick_compiler
):
    dice = Dice(seed, 11)
    spec = wide_study(dice, GENERAL[seed % 2])
    campaign = next(iter(spec["scenarios"].values()))
    campaign["dispersion"] = {"runs": 3, "gain": 0.1}
    # What a cache keeps of the first study is wrong for this one, if its key leaves anything out.
    neighbour = copy.deepcopy(spec)
    neighbour["plant"]["parameters"]["b"] *= 1.05
    for each in (neighbour, spec):
        warm = document_of(ctrldesign.Problem(**each).run(resume=True))
    resumed = document_of(ctrldesign.Problem(**spec).run(resume=True))
    (tmp_path / "spec.toml").write_text(tomlkit.dumps(spec))
    command = [sys.executable, "-m", "ctrldesign", "run", tmp_path / "spec.toml", "--no-report"]
    subprocess.run(
        [*command, "--out", tmp_path / "out", "--jobs", "2"],
        env=os.environ | {"CTRLDESIGN_CACHE": str(tmp_path / "cache")},
        capture_output=True,
    )
    cold = figures_of(json.loads((tmp_path / "out" / "results.json").read_text()))
    assert differences(spec, cold, figures_of(warm)) == []
    assert differences(spec, cold, figures_of(resumed)) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=1))
def test_the_order_of_wheels_and_modes_does_not_matter(seed):
    dice = Dice(seed, 12)
    spec = drawn(
        dice,
        "spacecraft",
        lambda each: "wheels" in each["plant"] and each["plant"].get("modes", [])[1:],
    )
    order = [1, 0, *reversed(range(2, len(spec["plant"]["wheels"]["axes"])))]
    assert compared(spec, with_parts_reordered(spec, order), dice) == []


def unchanged(plant):
    return dict.fromkeys(
        [*plant["states"], *plant["inputs"], *plant.get("outputs", [])], (1.0, 0.0)
    )


def has_input_limits(spec):
    """Without them, nothing in a spec gives the default designs a size."""
    return spec["plant"]["inputs"][0] in spec["plant"]["limits"]


@pytest.mark.parametrize("seed", seeds(quick=0, total=3))
def test_the_unit_of_a_state_does_not_matter(seed):
    dice = Dice(seed, 13)
    spec = drawn(dice, GENERAL[seed % 2], has_input_limits)
    plant, common = spec["plant"], dice.pick(1e-3, 1e3)
    signals = unchanged(plant) | {
        name: (dice.pick(1e-2, 0.3, 1e2), 0.0) for name in plant["states"]
    }
    # An error is the largest of several signals' own, which must therefore share a unit.
    alike = [*next(iter(spec["scenarios"].values()))["target"]["state"]]
    alike += plant["states"] if plant["kind"] == "equations" and "outputs" in plant else []
    other, units = in_other_units(spec, signals | dict.fromkeys(alike, (common, 0.0)))
    assert compared(spec, other, dice, units) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=2))
def test_the_unit_of_the_inputs_does_not_matter(seed):
    dice = Dice(seed, 14)
    spec = drawn(dice, GENERAL[seed % 2], has_input_limits)
    inputs = dict.fromkeys(spec["plant"]["inputs"], (dice.pick(1e-3, 1e3), 0.0))
    other, units = in_other_units(spec, unchanged(spec["plant"]) | inputs)
    assert compared(spec, other, dice, units) == []


@pytest.mark.parametrize("seed", seeds(quick=1, total=3))
def test_the_unit_of_time_does_not_matter(seed):
    dice = Dice(seed, 15)
    spec = drawn(dice, GENERAL[seed % 2], has_input_limits)
    other, units = in_other_units(spec, unchanged(spec["plant"]), time=dice.pick(1 / 60, 1e3))
    assert compared(spec, other, dice, units) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=1))
def test_the_units_of_a_spacecrafts_mass_and_time_do_not_matter(seed):
    dice = Dice(seed, 16)
    spec = drawn(dice, "spacecraft")
    other, units = similar_vehicle(spec, mass=dice.pick(0.01, 100), time=dice.pick(0.25, 4))
    assert compared(spec, other, dice, units) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=2))
def test_the_zero_of_a_states_unit_does_not_matter(seed):
    dice = Dice(seed, 17)
    spec = drawn(dice, GENERAL[seed % 2], has_input_limits)
    spec["plant"] = plant = as_equations(spec["plant"])
    moved = [*plant["states"], *plant.get("outputs", [])]
    # A peak is a magnitude, so it moves with the zero only while the signal stays positive.
    celsius, _ = in_other_units(spec, unchanged(plant) | dict.fromkeys(moved, (1.0, 20.0)))
    kelvin, units = in_other_units(celsius, unchanged(plant) | dict.fromkeys(moved, (1.0, 273.15)))
    assert compared(celsius, kelvin, dice, units) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=3))
def test_one_law_has_the_same_margins_about_the_axes_on_torquers_three_wheels_and_a_pyramid(seed):
    dice, dt = Dice(seed, 18), 0.25
    plant = vehicle(dice, dt, wheels=3, modes=seed % 3)
    skewed = plant.pop("wheels") | {"lag": dice.pick(0, 0.5) * dt}
    common = {key: skewed[key] for key in ("max_torque", "lag")}
    pyramid = common | {"layout": "pyramid", "elevation": f"{dice.between(20, 55)} deg"}
    law = {"method": "pd", "sample_time": dt, "predictor": seed % 2 == 1}
    law |= {"bandwidth": f"{dice.between(0.1, 0.3)} rad/s", "damping": dice.between(0.5, 1)}
    specs = [
        {
            "plant": plant | each,
            "controllers": {CONTROLLER: law},
            "scenarios": {"s": {"duration": 1}},
        }
        for each in ({"torquers": common}, {"wheels": skewed}, {"wheels": pyramid})
    ]
    first, *others = (of(figures_of(studied(spec)), "axes") for spec in specs)
    assert None not in first.values()
    for other in others:
        assert differences(specs[0], first, other) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=2))
def test_two_uncoupled_copies_of_a_plant_have_the_figures_of_one(seed):
    def suits(spec):
        """Default weights follow the number of outputs. Of over six states, not all have metrics."""
        return "weights" in spec["controllers"][CONTROLLER] and len(spec["plant"]["states"]) <= 3

    dice = Dice(seed, 19)
    spec = drawn(dice, GENERAL[seed % 2], suits)
    spec["plant"] = as_equations(spec["plant"])
    pair, twins = doubled(spec)
    limits = limits_on_every_metric(spec, dice)
    twice = {name: 2 * limit if name in SUMS else limit for name, limit in limits.items()}
    one = figures_of(studied(with_requirements(spec, limits)))
    for key, value in list(one.items()):
        kind, _, signal = key[-1].partition("_")
        if key[-1] in SUMS and key[0] != "passed":
            one[key] = 2 * value
        if key[0] == "run" and signal in twins:
            one[*key[:-1], f"{kind}_{twins[signal]}"] = value
    assert differences(pair, one, figures_of(studied(with_requirements(pair, twice)))) == []


def weighted_lqr(spec):
    """The same law on each kind of plant, whose defaults and observers differ."""
    law = spec["controllers"][CONTROLLER]
    return law["method"] == "lqr" and "weights" in law and "C" not in spec["plant"]


@pytest.mark.parametrize("seed", seeds(quick=0, total=2))
def test_a_linear_plant_has_the_figures_of_its_equations(seed):
    dice = Dice(seed, 20)
    spec = drawn(dice, "linear", weighted_lqr)
    assert compared(spec, spec | {"plant": as_equations(spec["plant"])}, dice) == []


@pytest.mark.parametrize("seed", seeds(quick=0, total=2))
def test_for_small_errors_a_spacecraft_has_the_figures_of_its_linear_model(seed):
    dice, dt, angle = Dice(seed, 21), 0.5, 1e-3
    moments, axis = [dice.between(20, 35) for _ in range(3)], dice.pick(0, 1, 2)
    weights = {"attitude": dice.between(2, 20), "rate": dice.between(1, 50), "torque": 1.0}
    angles, rates, torques = ([f"{name}{each}" for each in "xyz"] for name in ("turn", "w", "push"))
    scenario = {"duration": 100 * dt, "window": [5 * dt, 30 * dt], "settle_within": "2 %"}
    turned = {"quaternion": Rotation.from_rotvec(angle * np.eye(3)[axis]).as_quat().tolist()}
    limit, law = weights["attitude"] ** 0.5 * angle * 2, {"method": "lqr", "sample_time": dt}
    spacecraft = {
        "plant": {"kind": "spacecraft", "inertia": moments, "torquers": {"max_torque": limit}},
        "controllers": {CONTROLLER: law | {"weights": weights}},
        "scenarios": {"s": scenario | {"initial": {"attitude": turned}}},
    }
    plant = {"kind": "linear", "states": angles + rates, "inputs": torques, "tracked": angles}
    plant |= {
        "A": np.eye(6, k=3),
        "B": np.vstack([np.zeros((3, 3)), np.diag(np.reciprocal(moments))]),
    }
    plant["limits"] = dict.fromkeys(torques, (-limit, limit))
    by_state = dict.fromkeys(angles, weights["attitude"]) | dict.fromkeys(rates, weights["rate"])
    linear = {
        "plant": plant,
        "controllers": {
            CONTROLLER: law | {"weights": {"state": by_state, "input": dict.fromkeys(torques, 1.0)}}
        },
        "scenarios": {"s": scenario | {"initial": {"state": {angles[axis]: angle}}}},
    }
    first, second = (figures_of(studied(spec)) for spec in (spacecraft, linear))
    # With `tracked` the error is a spacecraft's, but the least time need not end at rest.
    del plant["tracked"]
    second |= of(figures_of(studied(linear)), "minimum_time")
    theirs = {f"peak_{rates[axis]}": "peak_rate", f"peak_{torques[axis]}": "peak_torque"}
    second = {(*key[:-1], theirs.get(key[-1], key[-1])): value for key, value in second.items()}
    # Each kind has metrics of its own signals, and only a spacecraft has axes and a `closest_error`.
    shared = [key for key in first if first[key] is not None and second.get(key) is not None]
    assert {"settling_time", "minimum_time", "peak_rate", "gain_margin"} <= {
        key[-1] for key in shared
    }
    assert (
        differences(spacecraft, *({key: each[key] for key in shared} for each in (first, second)))
        == []
    )


@pytest.mark.parametrize("seed", seeds(quick=0, total=1))
def test_a_true_plants_modes_count_as_if_the_vehicle_were_written_with_them(seed):
    """The law of `pd` knows no modes, so both vehicles get the same controller."""

    def suits(spec):
        return "modes" in spec["plant"] and "bandwidth" in spec["controllers"][CONTROLLER]

    dice = Dice(seed, 22)
    spec = drawn(dice, "spacecraft", suits)
    spec["controllers"][CONTROLLER]["predictor"] = False
    spec["plant"].pop("uncertainty", None)
    spec["scenarios"]["slew"].pop("true_plant", None)
    written, factor = copy.deepcopy(spec), dice.between(0.6, 0.9)
    spec["scenarios"]["slew"]["true_plant"] = {"frequency_scale": factor, "damping_scale": 2}
    for mode in written["plant"]["modes"]:
        frequency = factor * float(mode["frequency"].split()[0])
        mode |= {"frequency": f"{frequency!r} rad/s", "damping": 2 * mode["damping"]}
    assert compared(written, spec, dice) == []


@pytest.mark.parametrize("seed", seeds(quick=1, total=2))
def test_a_true_plants_parameter_counts_as_if_the_plant_were_written_with_it(seed):
    """The design at the origin does not see the cubic spring. The load moves the rest to where it acts."""
    dice = Dice(seed, 23)
    drag, true = dice.between(0.1, 1), dice.between(2, 6)
    slopes = {"place": "speed", "speed": f"force - {drag} * speed - hardening * place^3"}
    plant = {
        "kind": "equations",
        "states": list(slopes),
        "inputs": ["force"],
        "derivatives": slopes,
    }
    weights = {"state": {"place": dice.between(1, 4), "speed": 1}, "input": {"force": 1}}
    law = {"method": dice.pick("lqr", "sliding_mode"), "sample_time": 0.1, "weights": weights}
    scenario = {"duration": 12, "window": [2, 9], "disturbance": [dice.between(0.4, 0.8)]}
    scenario |= {"initial": {"state": {"place": -0.5}}, "target": {"state": {"place": 0}}}

    def spec(stated, **further):
        own = plant | {"parameters": {"hardening": stated}, "limits": {"force": [-3, 3]}}
        return {
            "plant": own,
            "controllers": {CONTROLLER: law},
            "scenarios": {"s": scenario | further},
        }

    assert (
        compared(spec(true), spec(0.1, true_plant={"parameters": {"hardening": true}}), dice) == []
    )


@pytest.mark.parametrize("seed", seeds(quick=0, total=3))
def test_twice_the_integrators_steps_change_nothing(seed, monkeypatch):
    dice = Dice(seed, 24)
    spec = required(drawn(dice, KINDS[seed % 3]), dice)
    first, loops, closed_loop = figures_of(studied(spec)), [], flight.ClosedLoop

    def finer(plant, controller, disturbance, substeps):
        loops.append(substeps)
        return closed_loop(plant, controller, disturbance, 2 * substeps)

    monkeypatch.setattr(flight, "ClosedLoop", finer)  # no key of a spec sets the steps
    assert differences(spec, first, figures_of(studied(spec))) == []
    assert loops


@pytest.mark.parametrize("seed", seeds(quick=0, total=3))
def test_what_had_settled_has_the_same_settling_time_and_loop_in_a_longer_run(seed):
    dice = Dice(seed, 25)
    for spec in (drawn(dice, KINDS[seed % 3]) for _ in itertools.count()):
        first = figures_of(studied(spec))
        if None not in of(first, "settling_time").values():
            break
    longer = {
        name: each | {"duration": 3 * each["duration"]} for name, each in spec["scenarios"].items()
    }
    second = figures_of(studied(spec | {"scenarios": longer}))
    metrics = catalogue.metrics_for(ctrldesign.Problem(spec["plant"]).plant)
    over = {"settling_time", *(name for name, metric in metrics.items() if metric.needs_window)}
    kept = [key for key in first if key[0] == "loop" or key[-1] in over]
    assert differences(spec, *({key: each[key] for key in kept} for each in (first, second))) == []


@pytest.mark.parametrize(
    ("is_declared_rightly", "failing"), [(True, set()), (False, {"error_integral"})]
)
def test_a_new_metric_is_compared_by_its_declared_unit(is_declared_rightly, failing, monkeypatch):
    known = catalogue._of_formulas

    def with_another(plant):
        unit = f"{plant.error_unit} {plant.time_unit}" if is_declared_rightly else plant.error_unit
        metric = catalogue.Metric(
            unit.strip(), lambda run: np.trapezoid(run.size("error"), run.flight.times)
        )
        return known(plant) | {"error_integral": metric}

    monkeypatch.setattr(catalogue, "_of_formulas", with_another)
    plant = {"kind": "equations", "states": ["x"], "inputs": ["u"], "derivatives": {"x": "u - x"}}
    law = {"method": "lqr", "sample_time": 0.1, "weights": {"state": {"x": 1}, "input": {"u": 1}}}
    scenario = {"duration": 2, "initial": {"state": {"x": 1}}, "target": {"state": {"x": 0}}}
    spec = {
        "plant": plant | {"limits": {}, "initial_input": {}},
        "controllers": {CONTROLLER: law},
        "scenarios": {"s": scenario},
    }
    other, units = in_other_units(spec, unchanged(plant), time=60.0)
    found = compared(spec, other, Dice(0), units)
    assert {each.split("'): ")[0].split("'")[-1] for each in found} == failing
