"""Small random specs, as plain dicts. A seed always gives the same one."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from tests.support.search.models import General

KINDS = ("linear", "equations", "spacecraft")
CONTROLLER = "law"


class Dice:
    def __init__(self, *seed):
        self.generator = np.random.default_rng(seed)

    def between(self, least, most):
        """With three digits, so that a spec that is printed can be read."""
        return float(f"{self.generator.uniform(least, most):.3g}")

    def signed(self, least, most):
        return self.pick(-1, 1) * self.between(least, most)

    def matrix(self, *shape, size=1.0):
        return self.generator.normal(0, size, shape).round(2)

    def chance(self, probability):
        return self.generator.random() < probability

    def pick(self, *choices):
        return choices[self.generator.integers(len(choices))]


def random_spec(seed):
    """One controller, and one or two scenarios. It has no requirements yet."""
    dice, kind = Dice(seed), KINDS[seed % len(KINDS)]
    return spacecraft_spec(dice) if kind == "spacecraft" else general_spec(dice, kind)


def linear_plant(dice, most_states=4):
    """Each plant below comes with the name of its first tracked signal, and a steady input."""
    count = dice.pick(*range(1, most_states + 1))
    inputs = min(count, dice.pick(1, 1, 2))
    while True:
        a, b, c = (
            dice.matrix(count, count) - np.eye(count),
            dice.matrix(count, inputs),
            dice.matrix(inputs, count),
        )
        gains = np.linalg.svd(c @ np.linalg.pinv(a) @ b, compute_uv=False)
        is_tame = np.linalg.eigvals(a).real.max() < 0.4 and np.linalg.cond(a) < 30
        if is_tame and gains.min() > 0.3 and gains.max() < 4:
            break
    plant = {
        "kind": "linear",
        "states": [f"x{i + 1}" for i in range(count)],
        "inputs": [f"u{i + 1}" for i in range(inputs)],
        "parameters": {"a": 1.0, "b": 1.0},
        "A": a.round(2).tolist(),
        "B": b.tolist(),
    }
    plant["A"][0][-1] = f"{plant['A'][0][-1]} + a - 1"
    plant["B"][-1][0] = f"{plant['B'][-1][0]} * b"
    if dice.chance(0.5):
        plant |= {"C": c.tolist(), "outputs": [f"y{i + 1}" for i in range(inputs)]}

    def rest(level):
        command = level * np.array([1, -0.5])[:inputs]
        return -np.linalg.solve(a, b @ command), command

    return plant, rest


def _equations(derivatives, inputs, parameters):
    return {
        "kind": "equations",
        "states": list(derivatives),
        "inputs": inputs,
        "parameters": parameters,
        "derivatives": derivatives,
    }


def pendulum(dice):
    """Upright or hanging."""
    a, drag = dice.signed(0.5, 2), dice.between(0.05, 0.5)
    slopes = {"angle": "speed", "speed": f"a * sin(angle) - {drag} * speed + b * torque"}
    return _equations(slopes, ["torque"], {"a": a, "b": 2.0}), lambda level: (
        [level, 0],
        [-a * math.sin(level) / 2],
    )


def rotor(dice):
    """Its weight moves its rest point, and with it the loop's gain."""
    a = dice.between(1, 3)
    slopes = {"height": "speed", "speed": "spin^2 - a", "spin": "b * (throttle - spin)"}
    plant = _equations(slopes, ["throttle"], {"a": a, "b": dice.between(2, 5)})
    return plant, lambda level: ([level, 0, math.sqrt(a)], [math.sqrt(a)])


def tanks(dice):
    a, b = dice.between(0.8, 2), dice.between(0.8, 2)
    upper, lower = "a * sqrt(max(upper, 0.01))", "b * sqrt(max(lower, 0.01))"
    plant = _equations(
        {"lower": f"{upper} - {lower}", "upper": f"feed - {upper}"}, ["feed"], {"a": a, "b": b}
    )
    return plant, lambda level: (
        [2 + level, (2 + level) * (b / a) ** 2],
        [b * math.sqrt(2 + level)],
    )


def oven(dice):
    """Its temperature is far from zero, as in kelvin."""
    a = dice.between(0.1, 0.8)
    slopes = {"temperature": "heat - a * (temperature - 299)", "heat": "b * (power - heat)"}
    plant = _equations(slopes, ["power"], {"a": a, "b": dice.between(1, 4)})
    return plant, lambda level: ([300 + level, a * (1 + level)], [a * (1 + level)])


def springs(dice):
    """A hardening spring, whose damper has a state and an input of its own."""
    a, b = dice.between(0.3, 1.5), dice.between(0.3, 1.5)
    slopes = {
        "place": "speed",
        "speed": "force - a * place - place^3 - 0.3 * speed + 0.5 * creep",
        "creep": "pull - b * creep + tanh(speed)",
    }
    return _equations(slopes, ["force", "pull"], {"a": a, "b": b}), lambda level: (
        [level, 0, level / 2],
        [(a - 0.25) * level + level**3, b * level / 2],
    )


def equations_plant(dice):
    plant, rest = dice.pick(pendulum, rotor, tanks, oven, springs)(dice)
    if len(plant["inputs"]) == 1 and dice.chance(0.4):
        plant["outputs"] = {"reading": plant["states"][0]}
    return plant, rest


def general_method(dice, plant, sample_time):
    method = dice.pick("lqr", "lqr", "lqr", "lqr", "hinf", "hinf", "sliding_mode", "nmpc")
    law = {"method": method, "sample_time": sample_time}
    if method == "nmpc":
        law |= {"horizon": dice.pick(4, 8), "guidance": "none"}
    if method in ("lqr", "nmpc") and dice.chance(0.5):
        law["weights"] = {
            "state": {name: dice.between(0.2, 5) for name in plant["states"]},
            "input": {name: dice.pick(0.02, 0.2, 1.0) for name in plant["inputs"]},
        }
    if method != "nmpc" and dice.chance(0.3):
        law["integral_time"] = dice.between(1, 4)
    return law


def general_spec(dice, kind):
    plant, rest = linear_plant(dice) if kind == "linear" else equations_plant(dice)
    states, inputs, dt = plant["states"], plant["inputs"], dice.pick(0.05, 0.1, 0.2)
    if "outputs" not in plant and dice.chance(0.4):
        plant["tracked"] = states[: len(inputs)]
    law = general_method(dice, plant, dt)
    begin, *levels = dice.between(-0.5, 0), dice.between(0.3, 0.8), dice.between(0.05, 0.3)
    levels = levels[: dice.pick(1, 1, 1, 2)][:: dice.pick(1, -1)]
    (start, held), (goal, needed) = rest(begin), rest(max(levels))
    plant["initial_input"] = dict(zip(inputs, map(float, held), strict=True))
    plant["limits"], room = {}, dice.pick(0.3, 1, 3)
    if dice.chance(0.85):
        for name, *ends in zip(inputs, held, needed, strict=True):
            plant["limits"][name] = [round(min(ends) - room, 2), round(max(ends) + room, 2)]
    if dice.chance(0.4) and goal[0] > start[0]:  # so near the target that an overshoot may pass it
        ceiling = goal[0] + dice.pick(0.005, 0.03, 0.1) * (goal[0] - start[0])
        plant["limits"][states[0]] = [-math.inf, float(ceiling)]
    if dice.chance(0.3):
        plant["delays"] = {inputs[0]: round(dice.pick(1, 2, 4) * dt, 9)}
        law |= {"predictor": False} if dice.chance(0.4) else {}
    if dice.chance(0.4):
        name, spread = dice.pick("a", "b"), dice.pick(0.1, 0.3, 0.6)
        ends = sorted(round(plant["parameters"][name] * (1 + side * spread), 4) for side in (-1, 1))
        plant["uncertainty"] = {"parameters": {name: ends}}
        plant["uncertainty"] |= {"gain": 0.2} if dice.chance(0.4) else {}
    scenarios = {
        f"move_{number}": _general_scenario(dice, plant, dt, start, rest(level)[0], room)
        for number, level in enumerate(levels, start=1)
    }
    return {"plant": plant, "controllers": {CONTROLLER: law}, "scenarios": scenarios}


def target_at(plant, state):
    """The tracked signals at that state."""
    names = plant.get("tracked") or list(plant.get("outputs", plant["states"]))
    scenario = {
        "initial": {"state": dict(zip(plant["states"], state, strict=True))},
        "target": {"state": dict.fromkeys(names, 0.0)},
    }
    values = General(plant, scenario, {}).errors(np.array([state], dtype=float))[0][0]
    return dict(zip(names, values.tolist(), strict=True))


def _timing(dice, sample_time, samples):
    """Some runs end between two samples."""
    duration = round((samples + dice.pick(0, 0, 0.25, 0.5)) * sample_time, 9)
    window = [round(share * samples * sample_time, 9) for share in (0.5, 0.9)]
    return {"duration": duration, "window": window}


def _general_scenario(dice, plant, sample_time, start, goal, room):
    scenario = _timing(dice, sample_time, dice.pick(20, 100, 150, 200)) | {
        "initial": {"state": dict(zip(plant["states"], map(float, start), strict=True))},
        "target": {"state": target_at(plant, goal)},
    }
    terms = [
        (0.35, f"{dice.signed(0.02, 0.25) * room:.3g}"),
        (0.15, f"{dice.between(0.01, 0.05)} * sin({dice.between(0.3, 3)} * t)"),
        (0.3, f"{dice.signed(0.1, 2)} * ({plant['states'][0]} - {float(goal[0])!r})"),
    ]
    if load := " + ".join(term for probability, term in terms if dice.chance(probability)):
        scenario["disturbance"] = [load] + [0] * (len(plant["inputs"]) - 1)
    if dice.chance(0.35):
        name = dice.pick("a", "b")
        scenario["true_plant"] = {
            "parameters": {name: plant["parameters"][name] * dice.between(0.6, 1.5)}
        }
    return scenario


def wheel_axes(dice, count):
    """A skewed cone of them, of which any three span the body's axes."""
    turns = 2 * np.pi * np.arange(count) / count + dice.between(0, 1.5)
    axes = np.column_stack([np.cos(turns), np.sin(turns), np.full(count, dice.between(0.5, 1))])
    return (axes + dice.matrix(count, 3, size=0.05)).round(3).tolist()


def vehicle(dice, sample_time, wheels, modes):
    """With torquers if it has no wheels. Its torque suits a bandwidth near 0.1 / `sample_time`."""
    size = dice.pick(0.1, 20, 3000)
    moments = size * np.array([dice.between(0.7, 1.3) for _ in range(3)])
    products = size * dice.matrix(3, 3, size=0.02)
    torque = float(f"{size * dice.between(0.001, 0.004) / sample_time**2:.3g}")
    plant = {
        "kind": "spacecraft",
        "inertia": (np.diag(moments) + products + products.T).round(6).tolist(),
    }
    if wheels:
        plant["wheels"] = {"axes": wheel_axes(dice, wheels), "max_torque": torque}
    else:
        plant["torquers"] = {"max_torque": torque}
    for number in range(1, modes + 1):
        direction = dice.matrix(3) + 0.005
        coupling = direction * math.sqrt(
            size * dice.between(0.05, 0.4) / modes / (direction @ direction)
        )
        mode = {
            "name": f"mode {number}",
            "frequency": f"{number * dice.between(0.2, 0.4) / sample_time:.3g} rad/s",
            "damping": dice.pick(0.005, 0.02, 0.05),
            "coupling": coupling.round(4).tolist(),
        }
        plant.setdefault("modes", []).append(mode)
    return plant


def spacecraft_method(dice, sample_time):
    others = ("lqr", "lqr", "hinf", "sliding_mode", "noc", "adaptive_robust", "super_twisting")
    law = {
        "method": dice.pick(*["pd"] * 5, *others),
        "sample_time": sample_time,
        "guidance": "none",
    }
    if law["method"] == "pd" and dice.chance(0.7):
        law["bandwidth"] = f"{dice.between(0.05, 0.25) / sample_time:.3g} rad/s"
        law["damping"] = dice.between(0.4, 1)
    return law


def attitude(dice, angle):
    axis = dice.matrix(3) + 0.005
    return {
        "quaternion": Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_quat().tolist()
    }


def spacecraft_spec(dice):
    dt = dice.pick(0.1, 0.25, 1.0)
    plant = vehicle(dice, dt, dice.pick(0, 0, 3, 4, 4, 5), dice.pick(0, 0, 1, 1, 2))
    actuators, law = plant.get("wheels") or plant["torquers"], spacecraft_method(dice, dt)
    if dice.chance(0.3):
        actuators["lag"] = round(dice.between(0.5, 3) * dt, 4)
    if dice.chance(0.3):
        plant["sensors"] = {"delay": round(dice.pick(1, 2, 3.5) * dt, 9)}
        law |= {"navigation_filter": False} if dice.chance(0.4) else {}
    if ("lag" in actuators or "sensors" in plant) and dice.chance(0.5):
        law["predictor"] = False
    if dice.chance(0.2):
        plant["max_rate"] = f"{dice.between(0.005, 0.02) / dt:.3g} rad/s"
    scenario = _spacecraft_scenario(dice, plant, dt)
    if dice.chance(0.25):
        keys = ["inertia", "gain", *(["frequencies"] if "modes" in plant else [])]
        plant["uncertainty"] = {dice.pick(*keys): dice.pick(0.1, 0.25)}
    elif dice.chance(0.4):
        scenario["true_plant"] = {"inertia_scale": dice.between(0.5, 1.5)}
        scenario["true_plant"] |= (
            {"frequency_scale": dice.between(0.7, 1.3)} if "modes" in plant else {}
        )
    return {"plant": plant, "controllers": {CONTROLLER: law}, "scenarios": {"slew": scenario}}


def _spacecraft_scenario(dice, plant, sample_time):
    angle, wheels = dice.pick(0.01, 0.1, 0.6), plant.get("wheels")
    torque = (wheels or plant["torquers"])["max_torque"]
    scenario = _timing(dice, sample_time, dice.pick(60, 120, 200)) | {
        "initial": {"attitude": attitude(dice, angle)},
        "settle_within": f"{angle / 30:.3g} rad",
    }
    # Under more than a slight steady torque, wheels gather so much momentum that nothing rests.
    steady = torque * dice.signed(0.02, 0.2) * (1e-3 if wheels else 1)
    axis = dice.pick(0, 1, 2)
    terms = [
        (0.25, f"{steady:.3g}"),
        (0.15, f"{0.01 * torque:.3g} * sin({dice.between(0.02, 0.3) / sample_time:.3g} * t)"),
        (0.25, f"{torque * dice.signed(1, 12):.3g} * q_{'xyz'[axis]}"),
    ]
    if load := " + ".join(term for probability, term in terms if dice.chance(probability)):
        scenario["disturbance"] = [load if each == axis else 0 for each in range(3)]
    elif dice.chance(0.5):
        scenario["target"] = scenario.pop("initial")
    if not wheels:
        return scenario
    count = len(wheels["axes"])
    if dice.chance(0.3):
        momenta = 5 * torque * sample_time * dice.matrix(count)
        scenario.setdefault("initial", {})["wheel_momentum"] = momenta.tolist()
    if count > 3 and dice.chance(0.2):
        scenario["failed_wheels"] = [dice.pick(*range(1, count + 1))]
    elif dice.chance(0.4):
        kinds = [{"kind": "weakened", "strength": dice.between(0.3, 0.8)}]
        kinds += [{"kind": "biased", "torque": torque * dice.signed(0.02, 0.1)}]
        kinds += [{"kind": "dead"}] if count > 3 else []
        when = {"wheel": dice.pick(*range(1, count + 1)), "at": dice.between(2, 30) * sample_time}
        scenario |= {"faults": [when | dice.pick(*kinds)], "announced": dice.chance(0.6)}
    elif "lag" not in wheels and dice.chance(0.3):
        wheels["max_momentum"] = round(20 * torque * sample_time, 9)
    return scenario
