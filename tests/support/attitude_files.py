"""Writes a history of attitudes as other tools do, from the formats' definitions alone.

Every rate is a central difference of what the file holds, so none of the product's kinematics is here.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign

START = dt.datetime(2030, 12, 31, 23, 59, 20)  # a history passes the year's end
SEQUENCES = [a + b + c for a in "XYZ" for b in "XYZ" for c in "XYZ" if b not in (a, c)]
STRONG = {"kind": "spacecraft", "inertia": [4, 6, 5], "torquers": {"max_torque": 50}}
_STEP = 1e-4


def random_history(seed):
    """Times to the body's attitudes. It turns at about a degree a second, about an axis that moves."""
    random = np.random.default_rng(seed)
    first, rate = Rotation.random(rng=random), random.normal(0, 0.008, 3)
    sizes, periods = random.uniform(0.03, 0.1, 3), random.uniform(60, 150, 3)

    def history(times):
        times = np.asarray(times, float)[:, None]
        swing = Rotation.from_rotvec(sizes * np.sin(2 * np.pi * times / periods))
        return first * Rotation.from_rotvec(times * rate) * swing

    return history


def yawing(angle):
    """From a function of time, in degrees."""
    return lambda times: Rotation.from_rotvec(np.outer(angle(times), [0, 0, 1]), degrees=True)


def angular_velocity(history, times):
    """In rad/s, in the turned axes."""
    return (history(times - _STEP).inv() * history(times + _STEP)).as_rotvec() / (2 * _STEP)


def angle_rates(angles, times):
    return ((angles(times + _STEP) - angles(times - _STEP) + 180) % 360 - 180) / (2 * _STEP)


def iso(seconds, start=START):
    return (start + dt.timedelta(seconds=float(seconds))).isoformat(timespec="milliseconds")


def numbers(row, between=" "):
    return between.join(f"{each:.13g}" for each in row)


def digits(sequence):
    return sequence.translate(str.maketrans("XYZ", "123"))


@dataclass
class Form:
    """One way of writing an AEM."""

    kind: str = "QUATERNION"
    version: int = 2
    body: str = "B"
    way: str = "A2B"
    sequence: str = "ZYX"
    scalar: str = "LAST"
    rate_frame: str = "B"
    euler_rates: bool = False  # what version 1's RATE is
    reference: str = "EME2000"


def _columns(history, times, form):
    """The XML element of each number, and the numbers."""

    def turn(when):
        return history(when) if form.way[2] == form.body else history(when).inv()

    def euler(when):
        return turn(when).as_euler(form.sequence, degrees=True)

    family, _, extra = form.kind.partition("/")
    if family == "SPIN":
        return _spin(turn, times, extra)
    if family == "QUATERNION":
        names, values = ["Q1", "Q2", "Q3", "QC"], turn(times).as_quat()
        values *= np.where(np.arange(len(times)) % 3, 1, -1)[:, None]
    else:
        names, values = ["ANGLE_1", "ANGLE_2", "ANGLE_3"], euler(times)
    found = dict(zip(names, values.T, strict=True))
    if form.kind == "QUATERNION/DERIVATIVE":
        before, after = (turn(times + each).as_quat() for each in (-_STEP, _STEP))
        before, after = (
            each * np.sign(np.sum(each * values, 1))[:, None] for each in (before, after)
        )
        names, rates = [f"{each}_DOT" for each in names], (after - before) / (2 * _STEP)
    elif extra == "DERIVATIVE" or (extra == "RATE" and form.euler_rates):
        names, rates = [f"ANGLE_{n}_DOT" for n in "123"], angle_rates(euler, times)
    elif extra:
        names, rates = [f"ANGVEL_{n}" for n in "XYZ"], np.degrees(angular_velocity(turn, times))
        rates = rates if form.rate_frame == form.way[2] else turn(times).apply(rates)
    return found | dict(zip(names, rates.T, strict=True)) if extra else found


def _spin(turn, times, extra):
    """With no nutation."""
    node, tilt, angle = turn(times).as_euler("ZXZ", degrees=True).T
    found = {"SPIN_ALPHA": node - 90, "SPIN_DELTA": 90 - tilt, "SPIN_ANGLE": angle}
    found["SPIN_ANGLE_VEL"], none = np.degrees(angular_velocity(turn, times)[:, 2]), 0 * times
    if extra == "NUTATION":
        found |= {"NUTATION": none, "NUTATION_PER": none, "NUTATION_PHASE": none}
    if extra == "NUTATION_MOM":
        found |= {"MOMENTUM_ALPHA": node - 90, "MOMENTUM_DELTA": 90 - tilt, "NUTATION_VEL": none}
    return found


def _metadata(times, form, keys):
    frames = {each: "SC_BODY_1" if each == form.body else form.reference for each in "AB"}
    found = {"OBJECT_NAME": "TEST", "OBJECT_ID": "2030-001A"}
    found |= {f"REF_FRAME_{letter}": name for letter, name in frames.items()}
    found |= {"ATTITUDE_DIR": form.way if form.version == 1 else None, "TIME_SYSTEM": "UTC"}
    found |= {"START_TIME": iso(times[0]), "STOP_TIME": iso(times[-1]), "ATTITUDE_TYPE": form.kind}
    if form.version == 1 and form.kind.startswith("QUATERNION"):
        found["QUATERNION_TYPE"] = form.scalar
    if "EULER" in form.kind or form.euler_rates:
        found["EULER_ROT_SEQ"] = digits(form.sequence) if form.version == 1 else form.sequence
    if form.kind.endswith("RATE"):
        found["RATE_FRAME"] = f"REF_FRAME_{form.rate_frame}"
    if form.kind.endswith("ANGVEL"):
        found["ANGVEL_FRAME"] = frames[form.rate_frame]
    return {key: value for key, value in (found | keys).items() if value}


def kvn_segment(history, times, form=None, **keys):
    form = form or Form()
    columns = _columns(history, times, form)
    names = list(columns)
    if form.scalar == "FIRST":
        for name, place in [("QC", 0), ("QC_DOT", 4)]:
            if name in names:
                names.insert(place, names.pop(names.index(name)))
    rows = np.column_stack([columns[each] for each in names])
    return "\n".join(
        [
            "META_START",
            *(f"{key} = {value}" for key, value in _metadata(times, form, keys).items()),
            "META_STOP\nDATA_START",
            *(f"{iso(time)} {numbers(row)}" for time, row in zip(times, rows, strict=True)),
            "DATA_STOP\n",
        ]
    )


def kvn(*segments, version=2):
    header = f"CCSDS_AEM_VERS = {version}.0\nCREATION_DATE = {iso(0)}\nORIGINATOR = TEST\n"
    return header + "".join(segments)


_STATES = {
    "QUATERNION": ("quaternionState", "quaternionEphemeris"),
    "QUATERNION/DERIVATIVE": ("quaternionDerivative", "quaternionDerivative"),
    "QUATERNION/RATE": ("quaternionEulerRate", None),
    "QUATERNION/ANGVEL": (None, "quaternionAngVel"),
    "EULER_ANGLE": ("eulerAngle", "eulerAngle"),
    "EULER_ANGLE/RATE": ("eulerAngleRate", None),
    "EULER_ANGLE/DERIVATIVE": (None, "eulerAngleDerivative"),
    "EULER_ANGLE/ANGVEL": (None, "eulerAngleAngVel"),
    "SPIN": ("spin", "spin"),
    "SPIN/NUTATION": ("spinNutation", "spinNutation"),
    "SPIN/NUTATION_MOM": (None, "spinNutationMom"),
}
KINDS = {n: [kind for kind, tags in _STATES.items() if tags[n - 1]] for n in (1, 2)}


def _tag(name, content, attributes=""):
    return f"<{name}{attributes}>{content}</{name}>"


def _state(row, form):
    def plain(names):
        return "".join(_tag(name, f"{row.pop(name):.13g}") for name in names)

    def rotations(names, axes, word):
        return "".join(
            _tag(f"rotation{n}", f"{row.pop(name):.13g}", f' {word}="{axis}_{word.upper()}"')
            for n, name, axis in zip("123", names, axes, strict=True)
        )

    parts, is_first = "", form.version == 1
    order = ["QC", "Q1", "Q2", "Q3"] if is_first else ["Q1", "Q2", "Q3", "QC"]
    if "QC" in row:
        parts += _tag("quaternion", plain(order))
    if "QC_DOT" in row:
        group = "quaternionRate" if is_first else "quaternionDot"
        parts += _tag(group, plain([f"{each}_DOT" for each in order]))
    if is_first and "ANGLE_1" in row:
        parts += _tag("rotationAngles", rotations(list(row)[:3], form.sequence, "angle"))
    if form.kind.endswith("RATE"):
        axes = form.sequence if form.euler_rates else "XYZ"
        parts += _tag("rotationRates", rotations(list(row), axes, "rate"))
    if form.kind == "QUATERNION/ANGVEL":
        parts += _tag("angVel", plain(list(row)))
    return parts + plain(list(row))


def xml_segment(history, times, form=None, **keys):
    form = form or Form()
    columns, states = _columns(history, times, form), []
    for index, time in enumerate(times):
        row = {name: values[index] for name, values in columns.items()}
        content = _tag("EPOCH", iso(time)) + _state(row, form)
        states.append(_tag("attitudeState", _tag(_STATES[form.kind][form.version - 1], content)))
    metadata = "\n".join(_tag(*each) for each in _metadata(times, form, keys).items())
    return _tag("segment", _tag("metadata", metadata) + _tag("data", "\n".join(states)))


def xml(*segments, version=2):
    header = _tag("header", _tag("CREATION_DATE", iso(0)) + _tag("ORIGINATOR", "TEST"))
    content = header + _tag("body", "\n".join(segments))
    root = _tag("aem", content, f' id="CCSDS_AEM_VERS" version="{version}.0"')
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'


def stk_rows(history, times, kind="Quaternions", sequence="ZYX"):
    def angles(when):
        if kind.startswith("Euler"):
            return history(when).as_euler(sequence, degrees=True)
        about_fixed_axes = history(when).as_euler(sequence.lower(), degrees=True)
        return about_fixed_axes[:, [sequence.index(axis) for axis in "ZYX"]]

    if kind.startswith("Quat"):
        values = history(times).as_quat(scalar_first=kind == "QuatScalarFirst")
    elif kind.startswith("DCM"):
        values = history(times).inv().as_matrix().reshape(-1, 9)
    else:
        values = angles(times)
    if kind.endswith("AngVels"):
        values = np.c_[values, np.degrees(angular_velocity(history, times))]
    if kind.endswith("Rates"):
        values = np.c_[values, angle_rates(angles, times)]
    return np.c_[times, values]


def stk(rows, kind="Quaternions", stamp=lambda time: f"{time:.6f}", **keys):
    found = {"NumberOfAttitudePoints": len(rows), "ScenarioEpoch": f"{START:%d %b %Y %H:%M:%S}.000"}
    found |= {"CentralBody": "Earth", "CoordinateAxes": "J2000"} | keys
    return "\n".join(
        [
            "stk.v.12.0\n# written by a test\nBEGIN Attitude",
            *(f"{key} {value}" for key, value in found.items() if value is not None),
            f"AttitudeTime{kind}",
            *(f"{stamp(time)} {numbers(row)}" for time, *row in rows),
            "END Attitude\n",
        ]
    )


def csv(history, times, heading="time", stamp=lambda time: f"{time:.6f}", rates=None, between=","):
    """`rates` is a pattern for their headings, and what 1 rad/s is in their unit."""
    headings, values = [heading, "qx", "qy", "qz", "qw"], history(times).as_quat()
    if rates:
        headings += [rates[0].format(axis) for axis in "xyz"]
        values = np.c_[values, rates[1] * angular_velocity(history, times)]
    rows = (
        stamp(t) + between + numbers(row, between) for t, row in zip(times, values, strict=True)
    )
    return "\n".join([between.join(headings), *rows, ""])


class Followed:
    """The target of a scenario that follows this file."""

    def __init__(self, folder, content, duration, plant=STRONG, **entry):
        path = folder / "attitudes.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        scenario = {"duration": duration, "targets": [{"file": str(path), **entry}]}
        self.scenario = ctrldesign.Scenario(**scenario)
        self.table, self._plant = self.scenario.targets[0].file, plant

    @property
    def warnings(self):
        return "\n".join(self.table.warnings)

    def problem(self):
        controller = {"method": "lqr", "sample_time": 0.1, "guidance": "none"}
        return ctrldesign.Problem(self._plant, {"c": controller}, {"s": self.scenario})

    def at(self, times):
        plant = _built(self._plant)
        targets, rates = self.scenario.timeline(plant).sampled(1e-3).rows(np.array(times, float))
        return Rotation.from_quat(targets), rates

    def yaw(self, times):
        return self.at(times)[0].as_rotvec(degrees=True)[:, 2]

    def errors(self, history, times):
        """The largest of the attitude and of its rate, in rad and rad/s."""
        attitudes, rates = self.at(times)
        apart = (attitudes.inv() * history(times)).magnitude()
        return apart.max(), abs(rates - angular_velocity(history, times)).max()


_PLANTS = {}


def _built(plant):
    if repr(plant) not in _PLANTS:
        _PLANTS[repr(plant)] = ctrldesign.Problem(plant).plant
    return _PLANTS[repr(plant)]
