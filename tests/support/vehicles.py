"""The vehicles that many tests share, as spec tables and as outside simulators."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.outside import Vehicle, attitude

PROBLEMS = Path(__file__).parents[2] / "problems"
INERTIA = np.diag([400.0, 1200.0, 1100.0])
WHEELS = {"layout": "pyramid", "elevation": "45 deg", "max_torque": 0.6}
RIGID = {"kind": "spacecraft", "inertia": INERTIA, "wheels": WHEELS}
START = attitude(20, -15, 25)
FROM_START = {"attitude": {"quaternion": START}}

# Best of 24 starts by an independent planner, in seconds, for each set of failed wheels.
MINIMUM_TIMES = {(): 44.2, (1,): 61.0, (2,): 46.2, (3,): 49.5, (4,): 61.3, (1, 2): 87.2}
MINIMUM_TIMES |= {(1, 3): 135.7, (1, 4): 119.6, (2, 3): 63.7, (2, 4): 69.8, (3, 4): 114.1}
# Of fastest_slew, with no wheel failed, then each one, then each pair.
RIGID_MINIMUM_TIMES = [17.55, 20.43, 24.75, 20.11, 22.99, 29.83, 24.81, 27.92, 29.69, 45.56, 27.72]
CLOSEST = {(2, 3, 4): 20.290, (1, 3, 4): 34.516, (1, 2, 4): 34.871, (1, 2, 3): 25.034}


def health(failed, count=4):
    return np.array([float(wheel not in failed) for wheel in range(1, count + 1)])


def designed(plant, method="nmpc", sample_time=1.0, **keys):
    settings = {"method": method, "sample_time": sample_time, **keys}
    return ctrldesign.Problem(plant, {"it": settings}).design("it")


def own_laws(moments, bandwidth):
    """By method, the keys of a user's own law that is critically damped at about this bandwidth."""
    kp, kd = bandwidth**2 * np.array(moments), 2 * bandwidth * np.array(moments)
    notch = {"kind": "notch", "frequency": f"{40 * bandwidth} rad/s", "damping": 0.7, "depth": 10}
    gains = {"kp": kp, "ki": 0.24 * bandwidth * kp, "kd": kd}
    lag = {"A": -20 * bandwidth * np.eye(3), "B": np.hstack([np.diag(kp), np.diag(kd)])}
    lag["C"] = -lag["A"]
    return {
        "pid": {key: each.tolist() for key, each in gains.items()} | {"filters": [notch]},
        "linear": {key: each.tolist() for key, each in lag.items()},
    }


def run(plant, controller, requirements=None, **scenario):
    return ctrldesign.Problem(plant, {"it": controller}, {"case": scenario}, requirements).run()


def least_time(plant, start, target, failed, sample_time):
    """The product's minimum time, which other tests hold to independent planners."""
    ends = {
        "initial": {"attitude": {"quaternion": start}},
        "target": {"attitude": {"quaternion": target}},
    }
    idle = {"method": "pd", "sample_time": sample_time}
    results = run(plant, idle, duration=sample_time, failed_wheels=failed, **ends)
    return results.runs[0].metrics["minimum_time"]


@cache
def intelsat():
    """The nine-mode satellite: its spec table, and the outside simulator of it."""
    table = np.loadtxt(
        PROBLEMS / "intelsat5_modes.csv", delimiter=",", skiprows=1, usecols=range(1, 6)
    )
    hub, coupling = np.diag([3026.0, 440.0, 3164.0]), table[:, 2:]
    modes = [{"frequency": f"{row[0]} rad/s", "coupling": row[2:]} for row in table]
    plant = {
        "kind": "spacecraft",
        "hub_inertia": hub,
        "modes": modes,
        "wheels": WHEELS | {"max_torque": 20},
    }
    return plant, Vehicle(hub + coupling.T @ coupling, frequencies=table[:, 0], coupling=coupling)


def random_case(seed):
    """From a cubesat to three tonnes, on three to seven skewed wheels of which two or more work."""
    random = np.random.default_rng(seed)
    size, count = 10 ** random.uniform(-2, 3.6), int(random.integers(3, 8))
    spread, turn = random.uniform(0.15, 1, 3), Rotation.random(rng=random).as_matrix()
    inertia = size * turn @ np.diag(spread.sum() - spread) @ turn.T
    axes = Rotation.random(count, rng=random).apply([0, 0, 1])
    torques = size * 10 ** random.uniform(-3.3, -1.5) * random.uniform(0.7, 1.3, count)
    wheels = {"axes": axes, "max_torque": torques}
    timescale = np.sqrt(size / torques.mean())
    if seed % 3 == 0:
        wheels["max_momentum"] = torques * timescale * random.uniform(0.3, 1)
    working = 2 if seed % 2 else int(random.integers(3, count + 1))
    failed = sorted(int(wheel) + 1 for wheel in random.permutation(count)[working:])
    start = Rotation.random(rng=random)
    angle = np.pi if seed % 5 == 0 else np.exp(random.uniform(np.log(0.05), np.log(np.pi)))
    target = start * Rotation.from_rotvec(angle * Rotation.random(rng=random).apply([1, 0, 0]))
    plant = {"kind": "spacecraft", "inertia": inertia, "wheels": wheels}
    sample_time = float(timescale / random.uniform(10, 40))
    return plant, Vehicle(inertia, axes), start.as_quat(), target.as_quat(), failed, sample_time


SENSORS = {
    "gyro": {"noise": "0.01 deg/h^0.5", "bias_drift": "1 deg/h^1.5", "initial_bias": "2 deg/h"},
    "star_tracker": {"noise": "15 arcsec", "period": "2 s"},
    "tachometer": {"noise": "0.01 N m s"},
}
FRICTION = {"coulomb_friction": "8 mN m", "viscous_friction": 2e-5, "rotor_inertia": 0.05}
REALISTIC = RIGID | {"wheels": WHEELS | FRICTION, "sensors": SENSORS | {"delay": "1 s"}}


def random_case_with_cones(seed):
    """Four to six skewed wheels, of which up to two fail, and cones across the direct path."""
    random = np.random.default_rng([15, seed])
    size, count = 10 ** random.uniform(-2, 3.6), int(random.integers(4, 7)) if seed % 2 else 4
    spread, turn = random.uniform(0.15, 1, 3), Rotation.random(rng=random).as_matrix()
    inertia = size * turn @ np.diag(spread.sum() - spread) @ turn.T
    axes = Rotation.random(count, rng=random).apply([0, 0, 1])
    torques = size * 10 ** random.uniform(-3.3, -1.5) * random.uniform(0.7, 1.3, count)
    wheels, timescale = {"axes": axes, "max_torque": torques}, np.sqrt(size / torques.mean())
    if seed % 5 == 0:
        wheels["max_momentum"] = torques * timescale * random.uniform(0.4, 1)
    failed = sorted(int(wheel) + 1 for wheel in random.permutation(count)[: seed % 3])
    start = Rotation.random(rng=random)
    direct = random.uniform(1, 3) * Rotation.random(rng=random).apply([1, 0, 0])
    ends, cones = Rotation.concatenate([start, start * Rotation.from_rotvec(direct)]), []
    while len(cones) < 1 + seed // 3 % 3:
        axis, angle = Rotation.random(rng=random).apply([1, 0, 0]), random.uniform(0.15, 0.6)
        crossed = (start * Rotation.from_rotvec(random.uniform(0.3, 0.7) * direct)).apply(axis)
        aside = 0.7 * angle * random.uniform() * Rotation.random(rng=random).apply([1, 0, 0])
        pole = Rotation.from_rotvec(aside).apply(crossed)
        if (ends.apply(axis) @ pole < np.cos(angle + 0.03)).all():
            cones.append({"axis": axis, "direction": pole, "min_angle": f"{angle} rad"})
    plant = {"kind": "spacecraft", "inertia": inertia, "wheels": wheels, "cones": cones}
    sample_time = float(timescale / random.uniform(15, 40))
    return plant, Vehicle(inertia, axes), *ends.as_quat(), failed, sample_time
