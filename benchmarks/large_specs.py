"""Specs of the sizes that real projects bring. Each takes a folder for its files, and its size."""

import numpy as np
from scipy.io import savemat
from scipy.linalg import block_diag

_VEHICLE = {
    "kind": "spacecraft",
    "inertia": [400, 1200, 1100],
    "wheels": {"layout": "pyramid", "elevation": "45 deg", "max_torque": "0.6 N m"},
}
_OFF_TARGET = {"initial": {"attitude": {"roll": "20 deg", "pitch": "-15 deg", "yaw": "25 deg"}}}
_ARRIVES = {"metric": "final_error", "max": "1 deg"}


def _spec(plant, law, scenario, *requirements):
    tables = {"plant": plant, "controllers": {"law": law}, "scenarios": {"run": scenario}}
    return tables | {"requirements": list(requirements)}


def slew(limit=160, **keys):
    """The README's study."""
    scenario = _OFF_TARGET | {"duration": 300, "failure_counts": [0, 1, 2]}
    law = {"method": "nmpc", "sample_time": 1, **keys}
    return _spec(_VEHICLE, law, scenario, {"metric": "settling_time", "max": limit})


def timeline(_, count):
    """A new attitude every 200 s."""
    angles = np.random.default_rng(2).uniform(-15, 15, (count, 2)).round(1)
    targets = [
        {"at": 200 * number, "attitude": {"roll": f"{roll} deg", "pitch": f"{pitch} deg"}}
        for number, (roll, pitch) in enumerate(angles)
    ]
    scenario = _OFF_TARGET | {"duration": 200 * count, "targets": targets}
    return _spec(_VEHICLE, {"method": "pd", "sample_time": 1}, scenario, _ARRIVES)


def day(_, seconds):
    """In orbit, at 10 Hz."""
    plant = _VEHICLE | {"orbit": {"altitude": "550 km"}}
    law = {"method": "pd", "sample_time": 0.1}
    return _spec(plant, law, _OFF_TARGET | {"duration": seconds}, _ARRIVES)


def modes(_, count):
    """From 0.3 Hz up, with couplings that fall as the inverse of a mode's number."""
    directions = np.random.default_rng(1).normal(size=(count, 3))
    table = [
        {
            "frequency": f"{0.3 * number**1.1:.5f} Hz",
            "damping": 0.005,
            "coupling": (6 * direction / number).round(5).tolist(),
        }
        for number, direction in enumerate(directions, start=1)
    ]
    law = {"method": "lqr", "sample_time": 1}
    return _spec(_VEHICLE | {"modes": table}, law, _OFF_TARGET | {"duration": 300}, _ARRIVES)


def margin(folder, count):
    """The same, with each moment and each frequency uncertain."""
    spec = modes(folder, count)
    spec["plant"]["uncertainty"] = {"inertia": 0.1, "frequencies": 0.1}
    return spec | {"requirements": [{"metric": "stability_margin", "min": 1}]}


def order(folder, states):
    """A structure with two forces, each with a position sensor beside it."""
    numbers = np.arange(1, states // 2 + 1)
    shapes = np.random.default_rng(3).normal(size=(len(numbers), 2)) / numbers[:, None]
    a = block_diag(*(rate * np.array([[0, 1], [-1, -0.04]]) for rate in numbers**0.9))
    b, c = np.zeros((states, 2)), np.zeros((2, states))
    b[1::2], c[:, ::2] = shapes, shapes.T
    savemat(folder / "structure.mat", {"A": a, "B": b, "C": c})
    scenario = {"duration": 30, "target": {"state": {"y1": 1, "y2": 0}}}
    plant = {"kind": "linear", "system": "structure.mat"}
    return _spec(plant, {"method": "lqr", "sample_time": 0.05}, scenario)
