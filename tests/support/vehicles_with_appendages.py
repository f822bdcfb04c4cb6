"""The vehicles of the two structure papers, and what tests measure on them."""

import numpy as np

from ctrldesign import Spacecraft
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.metrics.runs import run_case

BEAM = {
    "root": [0.3, 0, 0],
    "direction": [1, 0, 0],
    "normal": [0, 1, 0],
    "length": 4,
    "width": 0.3,
    "thickness": 0.02,
    "density": 1850,
    "youngs_modulus": "1.015e7 psi",
}
BEAM_EI = 1.015e7 * 6894.757293168 * 0.3 * 0.02**3 / 12
BEAM_MASS_PER_LENGTH = 1850 * 0.3 * 0.02
PATCH = {
    "start": 0.0,
    "length": 0.0635,
    "width": 0.0635,
    "thickness": 1.905e-4,
    "d31": 125e-12,
    "max_voltage": 200,
}


def on_hub(*appendages, hub=23.67, max_torque=12, **keys):
    inertia = [hub] * 3 if np.ndim(hub) == 0 else np.asarray(hub).tolist()
    actuators = {} if "wheels" in keys else {"torquers": {"max_torque": max_torque}}
    return Spacecraft(hub_inertia=inertia, appendages=list(appendages), **actuators, **keys)


def panel(side, **keys):
    hinged = {"length": 0.8, "hinge": {"stiffness": 200, "damping": 0.2}}
    return {
        "root": [0.3 * side, 0, 0],
        "direction": [side, 0, 0],
        "normal": [0, side, 0],
        "segments": [hinged, hinged],
        "mass_per_length": 20,
        "bending_stiffness": 3e4,
        "torsional_stiffness": 1e4,
        "polar_inertia": 0.4,
        "tip_damping": 0.01,
        "elements": 5,
    } | keys


def hinged_panels(**keys):
    return on_hub(panel(1, **keys), panel(-1, **keys), hub=5, max_torque=100)


def flown(problem):
    """Controller "c" in scenario "s", without the minimum time, which takes longer than the run."""
    case, simulator = problem._study.cases(problem.plant)[0], Simulator(problem.design("c"))
    return run_case(problem.plant, case, {"c": simulator}, timed=False)[0]


def free_frequencies(settings):
    poles = np.linalg.eigvals(settings.build().jacobians()[0])
    return np.sort(abs(poles[poles.imag > 1e-4]))


def nearest(values, wanted):
    return np.array([values[abs(values - each).argmin()] for each in wanted])
