"""The same spec, written in another way."""

import copy
import re

from tests.support.invariance.figures import Units
from tests.support.search.models import number


def substituted(formula, replacements):
    return re.sub(r"\b[a-z]\w*", lambda name: replacements.get(name[0], name[0]), str(formula))


def in_other_units(spec, signals, time=1.0):
    """`signals` gives a factor and an offset for each state, input and output of a general plant."""
    spec = copy.deepcopy(spec)
    plant = spec["plant"]
    factors = {name: factor for name, (factor, _) in signals.items()}
    old = {
        name: f"(({name} - {offset!r}) / {factor!r})" for name, (factor, offset) in signals.items()
    }
    old["t"] = f"(t / {time!r})"

    def new(name, value):
        return signals[name][0] * value + signals[name][1]

    def table(values):
        return {name: new(name, value) for name, value in values.items()}

    if plant["kind"] == "equations":
        for name, formula in plant["derivatives"].items():
            plant["derivatives"][name] = f"{factors[name] / time!r} * ({substituted(formula, old)})"
        for name, formula in plant.get("outputs", {}).items():
            plant["outputs"][name] = (
                f"{factors[name]!r} * ({substituted(formula, old)}) + {signals[name][1]!r}"
            )
    else:
        shapes = {
            "A": ("states", "states", time),
            "B": ("states", "inputs", time),
            "C": ("outputs", "states", 1),
        }
        for key in plant.keys() & shapes:
            rows, columns, span = shapes[key]
            plant[key] = [
                [
                    f"({entry}) * {factors[y] / factors[x] / span!r}"
                    for x, entry in zip(plant[columns], row, strict=True)
                ]
                for y, row in zip(plant[rows], plant[key], strict=True)
            ]
    plant["limits"] = {
        name: [new(name, end) for end in ends] for name, ends in plant["limits"].items()
    }
    plant["initial_input"] = table(plant["initial_input"])
    _scale(plant.get("delays", {}), time)
    for law in spec["controllers"].values():
        _scale(law, time, "sample_time", "integral_time")
        for weights in law.get("weights", {}).values():
            weights |= {name: weight / factors[name] ** 2 for name, weight in weights.items()}
    for scenario in spec["scenarios"].values():
        _scale(scenario, time, "duration", "window")
        for end in ("initial", "target"):
            scenario[end]["state"] = table(scenario[end]["state"])
        if loads := scenario.get("disturbance"):
            pairs = zip(plant["inputs"], loads, strict=True)
            scenario["disturbance"] = [
                f"{factors[name]!r} * ({substituted(load, old)})" for name, load in pairs
            ]
    tracked, first_input = next(iter(scenario["target"]["state"])), plant["inputs"][0]
    return spec, Units(
        {"[length]": factors[tracked], "[current]": factors[first_input], "[time]": time}, signals
    )


def similar_vehicle(spec, mass=1.0, time=1.0):
    """A spacecraft's numbers are SI, so this is the vehicle that has them in other units."""
    spec = copy.deepcopy(spec)
    plant, torque, momentum = spec["plant"], mass / time**2, mass / time
    actuators = plant.get("wheels") or plant["torquers"]
    _scale(plant, mass, "inertia")
    _scale(plant, 1 / time, "max_rate")
    _scale(plant.get("sensors", {}), time)
    _scale(actuators, torque, "max_torque")
    _scale(actuators, momentum, "max_momentum")
    _scale(actuators, time, "lag")
    for mode in plant.get("modes", []):
        _scale(mode, mass**0.5, "coupling")
        _scale(mode, 1 / time, "frequency")
    for law in spec["controllers"].values():
        _scale(law, time, "sample_time")
        _scale(law, 1 / time, "bandwidth")
    for scenario in spec["scenarios"].values():
        _scale(scenario, time, "duration", "window")
        _scale(scenario.get("initial", {}), momentum, "wheel_momentum")
        for fault in scenario.get("faults", []):
            _scale(fault, time, "at")
            _scale(fault, torque, "torque")
        if loads := scenario.get("disturbance"):
            old = {"t": f"(t / {time!r})"}
            scenario["disturbance"] = [f"{torque!r} * ({substituted(each, old)})" for each in loads]
    return spec, Units({"[mass]": mass, "[time]": time})


def _scale(table, factor, *keys):
    """Those keys that the table has, or all of them."""

    def times(value):
        if isinstance(value, list):
            return [times(each) for each in value]
        return (
            f"{factor * number(value)!r} {value.split()[1]}"
            if isinstance(value, str)
            else factor * value
        )

    table |= {key: times(table[key]) for key in keys or table if key in table}


def with_parts_reordered(spec, order):
    """Wheel i is the one that was `order[i]`, counted from 0. The modes are reversed and renamed."""
    spec = copy.deepcopy(spec)
    plant = spec["plant"]
    plant["wheels"]["axes"] = [plant["wheels"]["axes"][old] for old in order]
    plant["modes"] = [mode | {"name": f"panel {i}"} for i, mode in enumerate(plant["modes"][::-1])]
    for scenario in spec["scenarios"].values():
        if momenta := scenario.get("initial", {}).get("wheel_momentum"):
            scenario["initial"]["wheel_momentum"] = [momenta[old] for old in order]
        if failed := scenario.get("failed_wheels"):
            scenario["failed_wheels"] = [order.index(wheel - 1) + 1 for wheel in failed]
        for fault in scenario.get("faults", []):
            fault["wheel"] = order.index(fault["wheel"] - 1) + 1
    return spec


def doubled(spec):
    """An `equations` plant beside an uncoupled copy of itself, and the copy's names."""
    spec = copy.deepcopy(spec)
    plant = spec["plant"]
    twins = {
        name: f"twin{name}"
        for name in [*plant["states"], *plant["inputs"], *plant.get("outputs", {})]
    }

    def double(table):
        for name, value in list(table.items()):
            table[twins[name]] = substituted(value, twins) if isinstance(value, str) else value

    for key in plant.keys() & {"states", "inputs", "tracked"}:
        plant[key] = plant[key] + [twins[name] for name in plant[key]]
    for key in plant.keys() & {"derivatives", "outputs", "limits", "delays", "initial_input"}:
        double(plant[key])
    for law in spec["controllers"].values():
        for weights in law.get("weights", {}).values():
            double(weights)
    for scenario in spec["scenarios"].values():
        double(scenario["initial"]["state"])
        double(scenario["target"]["state"])
        if loads := scenario.get("disturbance"):
            scenario["disturbance"] = loads + [substituted(each, twins) for each in loads]
    return spec, twins
