"""A spec's plant in one scenario, as NumPy equations that share no code with the product.

A spec is a plain dict in SI units, with a unit only where the product insists on one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from tests.support.outside import cross

FUNCTIONS = {"sin": math.sin, "cos": math.cos, "tanh": math.tanh, "sqrt": math.sqrt, "max": max}
IDENTITY = [0.0, 0.0, 0.0, 1.0]


class Condition(NamedTuple):
    """Each actuator gives `strength` times its command, plus `bias`."""

    strength: np.ndarray
    bias: np.ndarray


def model_of(plant, scenario, changes=None):
    """`changes` gives uncertain quantities their values, by the names that the results use."""
    kind = Spacecraft if plant["kind"] == "spacecraft" else General
    return kind(plant, scenario, changes or {})


def number(text):
    """Of "2 rad/s", the 2."""
    return float(str(text).split()[0])


def _function(arguments, formulas):
    """The formulas are this folder's own, and Python reads them as they are."""
    body = ", ".join(str(each).replace("^", "**") for each in formulas)
    return eval(f"lambda {', '.join(arguments)}: [{body}]", dict(FUNCTIONS))


def _clipped(values, least, most):
    return np.minimum(np.maximum(values, least), most)  # a third of the time of np.clip


def _products(matrix, names):
    return [" + ".join(f"({a}) * {x}" for a, x in zip(row, names, strict=True)) for row in matrix]


def as_equations(plant):
    """A `linear` plant with named signals, rewritten as an `equations` plant."""
    if plant["kind"] == "equations":
        return plant
    states, rest = plant["states"], {k: v for k, v in plant.items() if k not in ("A", "B", "C")}
    rows = [a + b for a, b in zip(plant["A"], plant["B"], strict=True)]
    derivatives = dict(zip(states, _products(rows, states + plant["inputs"]), strict=True))
    if "C" in plant:
        rest["outputs"] = dict(zip(plant["outputs"], _products(plant["C"], states), strict=True))
    return rest | {"kind": "equations", "derivatives": derivatives}


class General:
    """A `linear` or an `equations` plant."""

    sensor_delay = 0.0

    def __init__(self, plant, scenario, changes):
        plant = as_equations(plant)
        self.states, self.inputs = states, inputs = plant["states"], plant["inputs"]
        stated = plant.get("parameters", {})
        true = stated | scenario.get("true_plant", {}).get("parameters", {}) | changes
        self._stated, self._true = list(stated.values()), [true[name] for name in stated]
        self._gains = np.array([changes.get(f"gain of {name}", 1.0) for name in inputs])
        derivatives = [plant["derivatives"][name] for name in states]
        self._derivatives = _function([*states, *inputs, *stated], derivatives)
        self._load = _function(["t", *states], scenario.get("disturbance", [0] * len(inputs)))
        outputs = plant.get("outputs", {name: name for name in states})
        tracked = plant.get("tracked", list(outputs))
        self._outputs = _function(states, outputs.values())
        self._tracked = _function(states, [outputs[name] for name in tracked])
        self.target = np.array([scenario["target"]["state"][name] for name in tracked])
        self.start = np.array([scenario["initial"]["state"][name] for name in states])
        limits, unlimited = plant.get("limits", {}), (-np.inf, np.inf)
        self.input_limits = np.transpose([limits.get(name, unlimited) for name in inputs])
        self.limits = {name: limits[name] for name in states if name in limits}
        self.dead_times = [plant.get("delays", {}).get(name, 0.0) for name in inputs]
        self.initial_input = np.array([plant.get("initial_input", {}).get(u, 0.0) for u in inputs])

    def slope(self, t, x, drive):
        x = x.tolist()
        return np.array(self._derivatives(*x, *(drive + self._load(t, *x)).tolist(), *self._true))

    def measure(self, x):
        return np.array(self._outputs(*x.tolist()))

    def conditions(self):
        """Each condition of the actuators, with the time at which it begins."""
        return [(0.0, Condition(np.ones(len(self.inputs)), np.zeros(len(self.inputs))))]

    def effectiveness(self, condition):
        """What each actuator gives of a change in its command."""
        return self._gains

    def actuate(self, command, x, condition, sample_time):
        """The state and what drives it, over the next sample."""
        return x, self._gains * _clipped(command, *self.input_limits)

    def trim(self, condition):
        """The state and the command that rest on the target, by the plant as it is written."""
        count = len(self.states)

        def misses(guess):
            return [*self._derivatives(*guess, *self._stated), *self._errors(guess[:count])]

        first = np.append(self.start, self.initial_input)
        found = least_squares(misses, first, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        return found[:count], found[count:]

    def scales(self, sample_time):
        """The size of each state in a typical move."""
        return np.ones(len(self.states))

    def break_points(self, condition):
        """For each kind, the projections of the command on to what one error acts on."""
        units = np.eye(len(self.inputs))
        return {"actuators": [np.outer(each, each) for each in units], "together": [units]}

    def errors(self, states):
        """The error's components, and its size."""
        errors = np.array([self._errors(x) for x in states.tolist()])
        return errors, abs(errors).max(axis=1)

    def overshoot(self, errors):
        """The most by which a signal passes its own target, of those that start well away from it."""
        away = abs(errors[0]) > 0.02 * abs(errors[0]).max()
        return (-errors * np.sign(errors[0]))[:, away].max()

    def signals(self, states):
        return {name: states[:, [index]] for index, name in enumerate(self.states)}

    def commanded(self, commands):
        return {name: commands[:, [index]] for index, name in enumerate(self.inputs)}

    def _errors(self, x):
        return self._tracked(*x) - self.target


class Spacecraft:
    """Its state is (q, w, n, n', h, the motors' torques), and its mass matrix is inverted whole."""

    def __init__(self, plant, scenario, changes):
        self._scenario, initial = scenario, scenario.get("initial", {})
        self._has_wheels = "wheels" in plant
        actuators = plant["wheels"] if self._has_wheels else plant["torquers"]
        axes = np.array(actuators.get("axes", np.eye(3)), dtype=float)
        self.axes = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T
        count = len(axes)
        kind = "wheel" if self._has_wheels else "torquer"
        labels = range(1, count + 1) if self._has_wheels else "xyz"
        self._gains = np.array([changes.get(f"gain of {kind} {each}", 1.0) for each in labels])
        self._lag, self._capacity = actuators.get("lag", 0.0), actuators.get("max_momentum", np.inf)
        self.input_limits = np.outer([-1, 1], np.full(count, actuators["max_torque"]))
        self.dead_times, self.initial_input = [0.0] * count, np.zeros(count)
        self.sensor_delay = plant.get("sensors", {}).get("delay", 0.0)
        self.limits = {}
        if "max_rate" in plant:
            self.limits["rate"] = (-number(plant["max_rate"]), number(plant["max_rate"]))
        self._structure(plant, scenario.get("true_plant", {}), changes)
        modes, wheels = len(self._frequencies), count if self._has_wheels else 0
        edges = np.cumsum([4, 3, modes, modes, wheels, count if self._lag else 0])
        self._rate, self._mode, self._mode_rate, self._stored, self._motor = (
            slice(*pair) for pair in pairwise(edges)
        )
        self._spins = self.axes[:, :wheels]
        names = ["t", "q_x", "q_y", "q_z", "q_w", "rate_x", "rate_y", "rate_z"]
        self._load = _function(names, scenario.get("disturbance", [0, 0, 0]))
        self.target = np.array(
            scenario.get("target", {}).get("attitude", {}).get("quaternion", IDENTITY)
        )
        self.start = np.zeros(edges[-1])
        self.start[:4] = initial.get("attitude", {}).get("quaternion", IDENTITY)
        self.start[self._rate] = [number(each) for each in initial.get("rate", [0, 0, 0])]
        self.start[self._stored] = initial.get("wheel_momentum", 0.0)

    def _structure(self, plant, true, changes):
        modes = plant.get("modes", [])

        def of_modes(key, quantity, scale):
            return true.get(scale, 1.0) * np.array(
                [number(m[key]) * changes.get(f"{quantity} of {m['name']}", 1.0) for m in modes]
            )

        self._frequencies = of_modes("frequency", "frequency", "frequency_scale")
        self._dampers = 2 * self._frequencies * of_modes("damping", "damping", "damping_scale")
        # `true_plant` scales the modes' share too. Under `uncertainty` the hub takes all the change.
        scale = true.get("inertia_scale", 1.0)
        self._coupling = np.reshape([m["coupling"] for m in modes], (-1, 3)) * math.sqrt(scale)
        moments, principal = np.linalg.eigh(scale * np.array(plant["inertia"]))
        nearest = ["xyz"[index] for index in abs(principal).argmax(axis=0)]
        factors = [changes.get(f"inertia about {axis}", 1.0) for axis in nearest]
        self._inertia = principal @ np.diag(moments * factors) @ principal.T
        mass = np.block([[self._inertia, self._coupling.T], [self._coupling, np.eye(len(modes))]])
        self._inverse_mass = np.linalg.inv(mass)

    def slope(self, t, x, drive):
        a, b, c, d, p, q, r = hub = x[:7].tolist()
        mode_rate = x[self._mode_rate]
        torques = x[self._motor] if self._lag else drive
        on_hub = (
            self.axes @ torques + self._load(t, *hub) - cross(hub[4:], self._momentum(x).tolist())
        )
        on_modes = -self._dampers * mode_rate - self._frequencies**2 * x[self._mode]
        accelerations = self._inverse_mass @ np.concatenate([on_hub, on_modes])
        slope = np.empty(len(x))
        slope[:4] = (
            (d * p + b * r - c * q) / 2,
            (d * q + c * p - a * r) / 2,
            (d * r + a * q - b * p) / 2,
            -(a * p + b * q + c * r) / 2,
        )
        slope[self._rate], slope[self._mode_rate] = accelerations[:3], accelerations[3:]
        slope[self._mode] = mode_rate
        if self._has_wheels:
            slope[self._stored] = -torques
        if self._lag:
            slope[self._motor] = (drive - torques) / self._lag
        return slope

    def _momentum(self, x):
        flexing = x[self._mode_rate] @ self._coupling
        return self._inertia @ x[self._rate] + flexing + self._spins @ x[self._stored]

    def measure(self, x):
        return np.concatenate([x[:4] / math.sqrt(x[:4] @ x[:4]), x[self._rate], x[self._stored]])

    def conditions(self):
        strength, bias = np.ones(len(self._gains)), np.zeros(len(self._gains))
        strength[[wheel - 1 for wheel in self._scenario.get("failed_wheels", [])]] = 0
        found = [(0.0, Condition(strength, bias))]
        for fault in sorted(self._scenario.get("faults", []), key=lambda each: each["at"]):
            strength, bias, wheel = strength.copy(), bias.copy(), fault["wheel"] - 1
            if fault["kind"] == "biased":
                bias[wheel] = fault["torque"]
            else:
                strength[wheel] = fault["strength"] if fault["kind"] == "weakened" else 0.0
            found.append((fault["at"], Condition(strength, bias)))
        return found

    def effectiveness(self, condition):
        return self._gains * condition.strength

    def actuate(self, command, x, condition, sample_time):
        limited = _clipped(command, *self.input_limits)
        drive = self.effectiveness(condition) * limited + condition.bias
        if self._capacity < np.inf:
            room = (x[self._stored] + [[-self._capacity], [self._capacity]]) / sample_time
            drive = _clipped(drive, *room)
        if self._lag:  # a dead wheel's torque ends at once
            x = x.copy()
            x[self._motor] = np.where(condition.strength > 0, x[self._motor], 0.0)
        return x, drive

    def trim(self, condition):
        """On the target, the working wheels hold all the momentum with which the run began."""
        x = np.zeros(len(self.start))
        x[:4], x[self._stored] = self.target, self.start[self._stored]
        if self._has_wheels:
            turn = Rotation.from_quat(self.target).inv() * Rotation.from_quat(self.start[:4])
            missing = turn.apply(self._momentum(self.start)) - self._momentum(x)
            working = np.where(condition.strength > 0, self.axes, 0.0)
            x[self._stored] += np.linalg.pinv(working) @ missing
        return x, self.initial_input

    def scales(self, sample_time):
        """The wheels' momenta have none, since they need not come to rest."""
        angle = 0.1
        rate = angle / (10 * sample_time)
        scales = np.zeros(len(self.start))
        scales[:4], scales[self._rate], scales[self._motor] = angle, rate, self.input_limits.max()
        scales[self._mode_rate] = rate * math.sqrt(self._inertia.max())
        scales[self._mode] = scales[self._mode_rate] / self._frequencies
        return scales

    def break_points(self, condition):
        units, torques = np.eye(len(self._gains)), self.axes * self.effectiveness(condition)
        shares = np.linalg.pinv(torques)
        return {
            "actuators": [np.outer(each, each) for each in units[condition.strength > 0]],
            "axes": [np.outer(shares[:, axis], torques[axis]) for axis in range(3)],
            "together": [units],
        }

    def errors(self, states):
        turn = Rotation.from_quat(self.target).inv() * Rotation.from_quat(states[:, :4])
        return turn.as_rotvec(), turn.magnitude()

    def overshoot(self, errors):
        """Along the first error's axis."""
        return (-errors @ errors[0]).max() / np.linalg.norm(errors[0])

    def signals(self, states):
        found = {"rate": states[:, self._rate]}
        return found | ({"wheel_momentum": states[:, self._stored]} if self._has_wheels else {})

    def commanded(self, commands):
        return {"torque": commands}
