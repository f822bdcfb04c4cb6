"""Linear plants with uncertain parameters: a catalogue of ordinary ones, and seeded random ones."""

from typing import NamedTuple

import numpy as np

import ctrldesign


class Spec(NamedTuple):
    plant: dict
    controller: dict
    target: dict | None = None

    def problem(self):
        scenario = {"duration": 2 * self.controller["sample_time"]}
        if self.target:
            scenario["target"] = {"state": self.target}
        required = [{"metric": "stability_margin", "min": 1}]
        return ctrldesign.Problem(self.plant, {"it": self.controller}, {"case": scenario}, required)


def _uncertain(ranges, gain):
    """Each parameter's own value is the geometric mean of its ends, or their middle."""
    own = {
        name: float(np.sign(a) * np.sqrt(a * b)) if a * b > 0 else (a + b) / 2
        for name, (a, b) in ranges.items()
    }
    stated = {"parameters": ranges} if ranges else {}
    return {"parameters": own, "uncertainty": stated | ({"gain": gain} if gain else {})}


def linear(a, b, ranges, gain=0, **keys):
    return {"kind": "linear", "A": a, "B": b} | _uncertain(ranges, gain) | keys


def transfer(numerator, denominator, ranges, gain=0, **keys):
    given = {"kind": "linear", "numerator": numerator, "denominator": denominator}
    return given | _uncertain(ranges, gain) | keys


def equations(formulas, ranges, gain=0, **keys):
    given = {"kind": "equations", "states": list(formulas), "inputs": ["u"]}
    given["updates" if "sample_time" in keys else "derivatives"] = formulas
    return given | _uncertain(ranges, gain) | keys


def law(method, sample_time, **keys):
    return {"method": method, "sample_time": sample_time} | keys


def _limit(size, *names):
    return {name: [-size, size] for name in names or ["u1"]}


_SPRING = [[0, 1], ["-k / m", "-c / m"]], [0, "1 / m"]
_MKC = {"m": [0.8, 1.2], "k": [1.5, 2.5], "c": [0.1, 0.3]}
_TWO_MASSES = (
    [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        ["-k / m1", "k / m1", "-c / m1", "c / m1"],
        ["k / m2", "-k / m2", "c / m2", "-c / m2"],
    ],
    [0, 0, "1 / m1", 0],
)
_MASSES = {"k": [0.8, 1.2], "m1": [0.9, 1.1], "m2": [0.9, 1.1], "c": [0.002, 0.006]}
_MOTOR = [[0, 1, 0], [0, "-b / J", "K / J"], [0, "-K / L", "-R / L"]], [0, 0, "1 / L"]
_WINDING = {"J": [0.008, 0.012], "b": [0.05, 0.15], "K": [0.4, 0.6], "R": [0.8, 1.2]}
_CART = (
    [
        [0, 1, 0, 0],
        [0, 0, "-m * 9.81 / M", 0],
        [0, 0, 0, 1],
        [0, 0, "(M + m) * 9.81 / (M * l)", 0],
    ],
    [0, "1 / M", 0, "-1 / (M * l)"],
)
_POLE = {"M": [0.9, 1.1], "m": [0.15, 0.25], "l": [0.45, 0.55]}
_BICYCLE = (
    [
        ["-(cf + cr) / (m * v)", "(1.5 * cr - 1.2 * cf) / (m * v) - v"],
        ["(1.5 * cr - 1.2 * cf) / (J * v)", "-(1.44 * cf + 2.25 * cr) / (J * v)"],
    ],
    ["cf / m", "1.2 * cf / J"],
)
_TYRES = {"cf": [6e4, 9e4], "cr": [7e4, 1e5], "m": [1300, 1700], "J": [2200, 2800], "v": [15, 30]}
_LAGS = {"K": [1.5, 2.5], "tau": [4, 6]}
_MODE = (
    [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, "-w^2", "-2 * z * w"]],
    [0, "1 / J", 0, "0.3 / J"],
)

CATALOGUE = {
    "spring": Spec(linear(*_SPRING, _MKC), law("lqr", 0.05)),
    "spring, off zero": Spec(
        linear(*_SPRING, _MKC, 0.1, C=[1, 0], limits=_limit(5)), law("lqr", 0.05), {"y1": 1}
    ),
    "spring, hinf": Spec(linear(*_SPRING, _MKC, C=[1, 0]), law("hinf", 0.05), {"y1": 1}),
    "spring, nmpc": Spec(linear(*_SPRING, _MKC, limits=_limit(5)), law("nmpc", 0.1), {"x1": 0.5}),
    "spring, lmi": Spec(linear(*_SPRING, _MKC, 0.2), law("lmi_state_feedback", 0.02)),
    "spring, ekf": Spec(
        linear(*_SPRING, _MKC, C=[1, 0], noise={"y1": 0.01}), law("lqr", 0.1, estimator="ekf")
    ),
    "mass alone": Spec(linear([[0, 1], [0, 0]], [0, "1 / m"], {"m": [0.5, 2]}), law("lqr", 0.01)),
    "wide mass": Spec(
        linear([[0, 1], [0, "-1 / m"]], [0, "1 / m"], {"m": [0.1, 10]}), law("lqr", 0.05)
    ),
    "narrow range": Spec(linear([["-a"]], [1], {"a": [0.999, 1.001]}), law("lqr", 0.1)),
    "gain alone": Spec(linear([[0, 1], [-1, -1]], [0, 1], {}, 0.05), law("hinf", 0.05)),
    "lag": Spec(transfer(["K"], ["tau", 1], _LAGS, limits=_limit(2)), law("lqr", 0.2), {"y1": 1}),
    "lag with dead time": Spec(
        transfer(["K"], ["tau", 1], _LAGS, delays={"u1": 3}), law("lqr", 0.25), {"y1": 1}
    ),
    "three equal lags": Spec(
        transfer(["K"], ["tau^3", "3 * tau^2", "3 * tau", 1], _LAGS), law("hinf", 0.5)
    ),
    "inverse response": Spec(
        transfer(["-K * z", "K"], ["2 * tau", "2 + tau", 1], _LAGS | {"z": [0.5, 1.5]}),
        law("lqr", 0.2),
    ),
    "resonance": Spec(
        transfer(["w^2"], [1, "2 * z * w", "w^2", 0], {"w": [4, 6], "z": [0.01, 0.05]}),
        law("lqr", 0.05),
    ),
    "feedthrough": Spec(
        transfer([0.5, "b"], [1, "a"], {"a": [0.5, 1.5], "b": [1.5, 2.5]}), law("lqr", 0.1)
    ),
    "discrete": Spec(
        linear([["a", 0.1], [0, "b"]], [0, "0.1 * a"], {"a": [0.9, 1.05], "b": [0.6, 0.9]})
        | {"sample_time": 0.1},
        law("lqr", 0.1),
    ),
    "discrete, every fifth step": Spec(
        transfer(["b"], [1, "-1 - a", "a"], {"a": [0.7, 0.9], "b": [0.01, 0.02]}, sample_time=0.1),
        law("lqr", 0.5),
    ),
    "difference equations": Spec(
        equations(
            {"x": "a * x + v / m", "v": "0.5 * v + u"},
            {"a": [1, 1.1], "m": [5, 8]},
            sample_time=1,
        ),
        law("lqr", 1),
    ),
    "two masses": Spec(linear(*_TWO_MASSES, _MASSES, C=[0, 1, 0, 0]), law("hinf", 0.2)),
    "two masses, all measured": Spec(linear(*_TWO_MASSES, _MASSES, 0.1), law("lqr", 0.1)),
    "two masses, mu": Spec(
        linear(
            [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]],
            [0, 0, 1, 0],
            {"k": [0.7, 1.4]},
            C=[0, 1, 0, 0],
        ),
        law("mu", 0.2),
    ),
    "stiff motor": Spec(
        linear(*_MOTOR, _WINDING | {"L": [5e-5, 2e-4]}, 0.1, C=[1, 0, 0], limits=_limit(12)),
        law("lqr", 0.01),
        {"y1": 1},
    ),
    "motor": Spec(linear(*_MOTOR, _WINDING | {"L": [0.04, 0.06]}), law("lqr", 0.001)),
    "pendulum on a cart": Spec(linear(*_CART, _POLE, limits=_limit(20)), law("lqr", 0.02)),
    "pendulum, observed": Spec(
        linear(*_CART, _POLE, 0.1, C=[[1, 0, 0, 0], [0, 0, 1, 0]]), law("hinf", 0.01)
    ),
    "levitation": Spec(
        equations(
            {"x": "v", "v": "2 * 9.81 / gap * x - k * i", "i": "(u - R * i) / L"},
            {"gap": [0.008, 0.012], "k": [15, 25], "R": [8, 12], "L": [0.08, 0.12]},
            outputs=["x"],
            limits=_limit(24, "u"),
        ),
        law("lqr", 0.001),
    ),
    "bicycle": Spec(
        linear(*_BICYCLE, _TYRES, 0.1, C=[0, 1], limits=_limit(0.5)), law("lqr", 0.02), {"y1": 0.2}
    ),
    "sensor gain": Spec(
        equations(
            {"x": "v", "v": "-k * x - 0.5 * v + u"},
            {"k": [1, 3], "s": [0.7, 1.3]},
            outputs={"y": "s * x"},
        ),
        law("lqr", 0.05),
        {"y": 1},
    ),
    "sensor's place": Spec(
        equations(
            {"x": "v", "v": "u", "q": "r", "r": "-25 * q - 0.2 * r + u"},
            {"s": [0.1, 0.5]},
            0.2,
            outputs={"y": "x + s^2 * q"},
        ),
        law("hinf", 0.05),
    ),
    "room, with an offset": Spec(
        equations(
            {"air": "(u + (wall - air) / r) / c", "wall": "((air - wall) / r + out - wall) / 50"},
            {"r": [0.4, 0.6], "c": [4, 8], "out": [-5, 10]},
            outputs=["air"],
            limits=_limit(30, "u"),
        ),
        law("lqr", 1),
        {"air": 15},
    ),
    "converter": Spec(
        equations(
            {"i": "(E * u - v) / L", "v": "(i - v / R) / C"},
            {"E": [20, 28], "L": [8e-5, 1.2e-4], "C": [8e-5, 1.2e-4], "R": [2, 20]},
            limits=_limit(1, "u"),
        ),
        law("lqr", 1e-5),
        {"v": 12},
    ),
    "slow sampling": Spec(linear(*_SPRING, _MKC), law("lqr", 1.5)),
    "fast sampling": Spec(linear(*_SPRING, _MKC, C=[1, 0]), law("lqr", 0.0005)),
    "folded mode": Spec(
        linear(*_MODE, {"w": [50, 90], "z": [0.005, 0.02], "J": [0.9, 1.1]}, C=[1, 0, 1, 0]),
        law("lqr", 0.1),
    ),
    "undamped": Spec(
        linear([[0, 1], ["-w^2", 0]], [0, 1], {"w": [0.5, 3]}, C=[1, 0]), law("hinf", 0.1)
    ),
    "unstable, wide": Spec(
        linear([["a"]], ["b"], {"a": [-10, 20], "b": [0.2, 3]}), law("lqr", 0.02)
    ),
    "two tanks, two pumps": Spec(
        linear(
            [["-(p + q) / s", "p / s"], ["p / s", "-p / s - 0.1"]],
            [["g / s", "(1 - g) / s"], ["(1 - g) / s", "g / s"]],
            {"p": [0.1, 0.3], "q": [0.05, 0.15], "s": [1.5, 2.5], "g": [0.6, 0.8]},
            0.1,
            limits=_limit(2, "u1", "u2"),
        ),
        law("lqr", 0.5),
        {"x1": 1, "x2": 0.8},
    ),
    "a chain of equal lags": Spec(
        linear(
            [
                ["-1 / T" if i == j else "1 / T" if i == j + 1 else 0 for j in range(8)]
                for i in range(8)
            ],
            ["1 / T", *[0] * 7],
            {"T": [0.7, 1.4]},
            C=[*[0] * 7, 1],
        ),
        law("lqr", 0.3),
    ),
    "high powers": Spec(
        linear(
            [[0, 1], ["-1.5 * d^4 / l^3", "-0.2 / (1 + d^2)"]],
            [0, "1 / (d^2 * l)"],
            {"d": [0.9, 1.1], "l": [0.9, 1.1]},
        ),
        law("lqr", 0.05),
    ),
    "a mode that nothing moves": Spec(
        linear([["-a", 1], [0, "-b"]], [1, 0], {"a": [0.5, 1.5], "b": [0.01, 0.03]}),
        law("lqr", 0.1),
    ),
    "an integrator that nothing sees": Spec(
        linear([[0, 1], [0, "-c / m"]], [0, "1 / m"], {"c": [0.5, 1], "m": [1, 2]}, C=[0, 1]),
        law("lqr", 0.1),
        {"y1": 1},
    ),
    "a conserved sum with uncertain weights": Spec(
        linear(
            [["-a / s", "1 / s"], ["a", -1]],
            ["1 / s", -1],
            {"a": [0.8, 1.2], "s": [1, 2]},
            C=[1, 0],
        ),
        law("lqr", 0.1),
    ),
    "a limit on a state, nmpc": Spec(
        transfer(["K"], ["tau", "1 + tau", 1], _LAGS, limits=_limit(9) | {"x2": [-1.5, 1.5]}),
        law("nmpc", 0.5),
        {"y1": 1},
    ),
    "spring, mhe": Spec(
        linear(*_SPRING, _MKC, C=[1, 0], noise={"y1": 0.01}), law("lqr", 0.1, estimator="mhe")
    ),
    "cruise control": Spec(
        equations(
            {"x": "v", "v": "(u - c * v) / m"},
            {"c": [40, 60], "m": [1000, 1500]},
            tracked=["v"],
            limits=_limit(3000, "u"),
        ),
        law("lqr", 0.1),
        {"v": 20},
    ),
    "a conserved sum": Spec(
        linear([["-a", "b"], ["a", "-b"]], [1, -1], {"a": [0.5, 1], "b": [1, 2]}, C=[1, 0]),
        law("lqr", 0.1),
    ),
}

_TERMS = [
    "{0}",
    "{0}",
    "1 / {0}",
    "{0} * {1}",
    "{0} / {1}",
    "{0}^2",
    "2 * {0} / ({0} + {1})",
    "{0}^3",
]


def random_spec(seed):
    """Every parameter is near 1, and stands in several entries."""
    random = np.random.default_rng(seed)
    n, names = random.integers(1, 6), [f"p{i}" for i in range(random.integers(1, 7))]
    spreads = 10 ** random.uniform(-1.7, -0.15) * random.uniform(0.4, 1, len(names))
    ranges = {name: [1 - each, 1 + each] for name, each in zip(names, spreads, strict=True)}

    def entry(value, chance=0.5):
        if not value or random.random() > chance:
            return float(value)
        return f"({value:.6g}) * " + random.choice(_TERMS).format(*random.choice(names, 2))

    shape = random.choice(["lags", "modes", "dense", "stiff"])
    a = np.eye(n, k=1) - np.diag(random.choice([0, 0.3, 1, 3, -0.3], n))
    b, c = np.eye(n)[-1], np.eye(n)[0]
    if shape == "dense":
        a = random.normal(size=(n, n)) * (random.random((n, n)) < 0.6) + np.eye(n, k=1) - np.eye(n)
    if shape == "stiff":
        rate = 10 ** random.uniform(2, 4)
        a[-1, -1], b = -rate, rate * b
    if shape == "modes":
        n = 2 * random.integers(1, 4)
        a, b, c = np.zeros((n, n)), np.tile([0.0, 1], n // 2), np.tile([1.0, 0], n // 2)
        for i in range(0, n, 2):
            frequency = random.uniform(0.7, 1.3) * 2.0**i
            a[i : i + 2, i : i + 2] = frequency * np.array(
                [[0, 1], [-1, -(10 ** random.uniform(-2.3, -0.7))]]
            )
    sample_time = float(random.choice([0.005, 0.02, 0.1, 0.1, 0.3]))
    keys, target = {}, None
    if shape != "stiff" and shape != "modes" and random.random() < 0.2:
        keys["sample_time"] = sample_time = max(sample_time, 0.1)
    step = keys.get("sample_time")
    rows = [[entry(each * (step or 1)) for each in row] for row in a]
    for i in range(n if step else 0):
        rows[i][i] = f"1 + {rows[i][i]}"
    column = [entry(each * (step or 1)) for each in b]
    observed = random.random() < 0.6
    if random.random() < 0.2:
        keys["delays"] = {"u": sample_time * int(random.integers(1, 5))}
    if random.random() < 0.6:
        keys["limits"] = _limit(float(random.choice([3, 10, 100])), "u")
    if observed and random.random() < 0.5:
        target = {"y": 0.3}
    gain = float(random.choice([0, 0, 0.05, 0.3]))
    if random.random() < 0.3:
        states = [f"x{i}" for i in range(n)]

        def summed(entries):
            return " + ".join(f"({e}) * {x}" for e, x in zip(entries, states, strict=True) if e)

        formulas = {
            x: f"{summed(row) or 0} + ({into}) * u"
            for x, row, into in zip(states, rows, column, strict=True)
        }
        if observed:
            keys["outputs"] = {"y": summed([entry(each, 0.4) for each in c])}
        plant = equations(formulas, ranges, gain, **keys)
    else:
        if observed:
            keys |= {"C": c.tolist(), "outputs": ["y"], "D": float(random.choice([0, 0, 0, 0.2]))}
        plant = linear(rows, column, ranges, gain, inputs=["u"], **keys)
    method = str(random.choice(["lqr", "lqr", "lqr", "hinf", "hinf", "nmpc", "lmi_state_feedback"]))
    return Spec(plant, law(method, sample_time), target)
