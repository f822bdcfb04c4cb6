"""A flexible vehicle under a PID, and its loops as python-control builds them from the textbook."""

import control
import numpy as np

SAMPLE_TIME, LATE = 0.25, 2
INERTIA = [28000, 4500, 29500]
MODES = [(0.25, 135), (0.9, 20), (0.35, 140)]  # Hz and coupling, one about each axis
PLANT = {
    "kind": "spacecraft",
    "inertia": INERTIA,
    "wheels": {"layout": "pyramid", "elevation": "35 deg", "max_torque": 0.2},
    "sensors": {"delay": LATE * SAMPLE_TIME},
    "uncertainty": {"inertia": "5 %", "frequencies": "15 %"},
    "modes": [
        {"name": name, "frequency": f"{hertz} Hz", "damping": 0.005, "coupling": coupling * axis}
        for name, (hertz, coupling), axis in zip("xyz", MODES, np.eye(3), strict=True)
    ],
}
BARE = {"method": "pid", "sample_time": SAMPLE_TIME, "navigation_filter": False}
GAINS = {"kp": [44.8, 7.2, 47.2], "ki": [0.224, 0.036, 0.236], "kd": [1568, 252, 1652]}
NOTCH = {"kind": "notch", "frequency": f"{np.pi} rad/s", "damping": 0.7, "depth": "20 dB"}
LOW_PASS = {"kind": "low_pass", "frequency": "1.5 rad/s", "damping": 0.7}
NOTCHED = BARE | GAINS | {"filters": [NOTCH]}
FILTERED = BARE | GAINS | {"filters": [LOW_PASS, NOTCH]}


def filters(law, axis):
    """F of one axis, from tables whose frequencies are in rad/s and whose depths are in dB."""
    s, dt = control.tf("s"), law["sample_time"]
    whole = control.ss([], [], [], 1, dt)
    for each in law.get("filters", []):
        if "xyz"[axis] in each.get("axes", "xyz"):
            w, z = float(each["frequency"].split()[0]), each.get("damping")
            own = w / (s + w) if z is None else w**2 / (s**2 + 2 * z * w * s + w**2)
            if each["kind"] == "notch":
                depth = 10 ** (float(each["depth"].split()[0]) / 20)
                own = (s**2 + 2 * z * w * s / depth + w**2) / (s**2 + 2 * z * w * s + w**2)
            whole = whole * control.c2d(control.ss(own), dt, "tustin", prewarp_frequency=w)
    return whole


def compensator(law, axis):
    """From the angle and the rate to minus the torque."""
    kp, ki, kd = (np.broadcast_to(law.get(key, 0), 3)[axis] for key in ("kp", "ki", "kd"))
    pid = control.c2d(control.ss(0, [[1, 0]], ki, [[kp, kd]]), law["sample_time"], "tustin")
    return filters(law, axis) * pid


def vehicle(inertia, frequencies, dampings, coupling, sample_time, late):
    """From the torques to the late angles and rates: J w' + B' n'' = T, n'' + 2 z f n' + f^2 n = -B w'."""
    axes, none = len(inertia), np.zeros(len(inertia))
    mass = np.block([[inertia, coupling.T], [coupling, np.eye(len(coupling))]])
    restoring = [np.diag([*none, *each]) for each in (frequencies**2, 2 * dampings * frequencies)]
    size, inverse = len(mass), np.linalg.inv(mass)
    a = np.vstack([np.eye(size, 2 * size, size), -inverse @ np.hstack(restoring)])
    b = np.vstack([np.zeros((size, axes)), inverse[:, :axes]])
    c = np.eye(2 * size)[[*range(axes), *range(size, size + axes)]]
    plant = control.c2d(control.ss(a, b, c, 0), sample_time)
    for _ in range(late):
        plant = plant * control.ss(
            np.zeros((axes, axes)), np.eye(axes), np.eye(axes), 0, sample_time
        )
    return plant


def axis_loop(law, axis, inertia=1.0, frequency=1.0):
    """Of the heritage vehicle, with these factors."""
    hertz, coupling = MODES[axis]
    modes = np.array([2 * np.pi * hertz * frequency]), np.array([0.005]), np.array([[coupling]])
    moment = np.array([[INERTIA[axis] * inertia]])
    return compensator(law, axis) * vehicle(moment, *modes, SAMPLE_TIME, LATE)


def response(loop):
    """On a grid that resolves each resonance."""
    poles, nyquist = np.log(loop.poles().astype(complex) + 1e-300) / loop.dt, np.pi / loop.dt
    close = poles.imag[:, None] + np.outer(poles.real, np.tan(np.linspace(-1.55, 1.55, 150)))
    grid = np.union1d(np.geomspace(1e-4, nyquist, 600), close[(close > 1e-4) & (close < nyquist)])
    shifted = np.exp(1j * grid * loop.dt)[:, None, None] * np.eye(loop.nstates) - loop.A
    return grid, loop.C @ np.linalg.solve(shifted, loop.B) + loop.D


def classical(loop):
    """Gain margin in dB, phase margin in deg, the crossover and the highest peak above it in dB."""
    if abs(control.feedback(loop).poles()).max() >= 1:
        return np.zeros(4)
    grid, values = response(loop)
    values = values.ravel()

    def crossings(signed):
        at = np.flatnonzero(np.diff(np.sign(signed)))
        share = signed[at] / (signed[at] - signed[at + 1])
        return (each[at] + share * np.diff(each)[at] for each in (values, grid))

    (real, _), (unit, frequencies) = crossings(values.imag), crossings(abs(values) - 1)
    gain = abs(20 * np.log10(-real.real[real.real < 0])).min()
    peak = 20 * np.log10(abs(values[grid > 1.5]).max())
    return np.array([gain, np.degrees(abs(np.angle(-unit))).min(), frequencies[0], peak])


def over_the_ranges(law, levels=25):
    """`classical` for each axis alone, on a grid of the heritage vehicle's ranges."""
    return np.array(
        [
            classical(axis_loop(law, axis, inertia, frequency))
            for axis in range(3)
            for inertia in (0.95, 1, 1.05)
            for frequency in np.linspace(0.85, 1.15, levels)
        ]
    )


def random_vehicle(seed):
    """Its table, the sample time, and a function from deviations to python-control's plant."""
    random = np.random.default_rng(seed)
    moments = 10 ** random.uniform(1, 4) * random.uniform(0.6, 1, 3)
    count, late = random.integers(1, 5), int(random.integers(0, 3))
    frequencies = 10 ** random.uniform(0, 0.7) * np.cumprod(random.uniform(1.1, 2, count))
    dampings, sample_time = (
        random.uniform(0.002, 0.02, count),
        float(random.choice([0.05, 0.1, 0.2])),
    )
    directions = random.normal(size=(count, 3)) ** 3
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shares = random.uniform(0.1, 0.6) * random.dirichlet(np.ones(count))
    coupling = np.sqrt(np.outer(shares, moments)) * directions
    table = {
        "kind": "spacecraft",
        "inertia": moments,
        "wheels": {"layout": "pyramid", "elevation": "35 deg", "max_torque": 1},
        "sensors": {"delay": late * sample_time},
        "uncertainty": {"inertia": 0.05, "frequencies": 0.15},
        "modes": [
            {"frequency": f"{w} rad/s", "damping": z, "coupling": row}
            for w, z, row in zip(frequencies, dampings, coupling, strict=True)
        ],
    }

    def plant(deviations):
        inertia = np.diag(moments * (1 + 0.05 * deviations[:3]))
        tuned = frequencies * (1 + 0.15 * deviations[3:])
        return vehicle(inertia, tuned, dampings, coupling, sample_time, late)

    return table, sample_time, plant


def whole_loop(law, plant):
    """At the three torques."""
    each = control.append(*(compensator(law, axis) for axis in range(3)))
    return each * control.ss([], [], [], np.eye(6)[[0, 3, 1, 4, 2, 5]], plant.dt) * plant


def keeps_margins(loop, decibels, degrees):
    """By the poles, with an error in each axis alone and in all together."""
    errors = [
        *10 ** (np.linspace(-decibels, decibels, 9) / 20),
        *np.exp(1j * np.radians(np.linspace(-degrees, degrees, 9))),
    ]
    for where in [*np.eye(3), np.ones(3)]:
        for error in errors:
            closed = loop.A - loop.B @ np.diag(1 + where * (error - 1)) @ loop.C
            if abs(np.linalg.eigvals(closed)).max() >= 1:
                return False
    return True


def three_modes(frequencies, couplings, law, metrics=("gain_margin", "phase_margin")):
    """A problem whose modes are all about x, with nine uncertain quantities."""
    modes = [
        {"frequency": f"{w} rad/s", "damping": 0.003, "coupling": [coupling, 0, 0]}
        for w, coupling in zip(frequencies, couplings, strict=True)
    ]
    plant = {"kind": "spacecraft", "inertia": [1000] * 3, "torquers": {"max_torque": 5}}
    plant |= {"modes": modes, "sensors": {"delay": law["sample_time"]}}
    plant["uncertainty"] = {"frequencies": 0.15, "damping": 0.3, "gain": 0.1}
    return {
        "plant": plant,
        "controllers": {"c": law},
        "scenarios": {"hold": {"duration": 1}},
        "requirements": [{"metric": each, "min": 0, "over": "uncertainty"} for each in metrics],
    }
