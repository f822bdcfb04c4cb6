"""A small imaging satellite on a sun-synchronous orbit, and the parts that it may have."""

import datetime as dt

import numpy as np

EPOCH = dt.datetime(2027, 3, 20, 12, tzinfo=dt.UTC)
ORBIT = {
    "altitude": "550 km",
    "inclination": "97.6 deg",
    "ascending_node": "337.5 deg",
    "epoch": "2027-03-20T12:00:00Z",
}
INERTIA = [14.0, 12.0, 9.0]
HUB = {"kind": "spacecraft", "inertia": INERTIA}
WHEELS = {"layout": "pyramid", "elevation": "35 deg", "max_torque": 0.02, "max_momentum": 0.4}
RODS = {"max_dipole": "15 A m^2"}
IMAGER = HUB | {"wheels": WHEELS, "magnetorquers": RODS, "orbit": ORBIT}
RESIDUAL_DIPOLE = [0.1, -0.1, 0.15]
SURFACES = [
    {"area": 1.0, "normal": [1, 0, 0], "centre": [0.4, 0, 0.08], "specular": 0.3, "diffuse": 0.4},
    {"area": 2.0, "normal": [0, 0, -1], "centre": [0, 1.2, -0.4], "both_sides": True},
]
DISTURBED = IMAGER | {"residual_dipole": RESIDUAL_DIPOLE, "surfaces": SURFACES}
# A pair for each axis, of 0.05 N m.
THRUSTERS = [
    {
        "position": (0.5 * np.eye(3)[axis - 2]).tolist(),
        "direction": (sign * np.eye(3)[axis - 1]).tolist(),
        "force": 0.1,
        "min_on_time": 0.02,
    }
    for axis in range(3)
    for sign in (1, -1)
]
CUBESAT = {
    "kind": "spacecraft",
    "inertia": [0.005256, 0.04939, 0.04939],
    "wheels": {"axes": [[0, 1, 0]], "max_torque": 2e-4, "max_momentum": 2e-3},
    "magnetorquers": {"max_dipole": [0.19, 0.57, 0.57]},
    "orbit": {"altitude": "429 km", "inclination": "51.5 deg", "epoch": ORBIT["epoch"]},
}


def wheels_along(*axes):
    return {"axes": list(axes), "max_torque": 0.02, "max_momentum": 0.4}
