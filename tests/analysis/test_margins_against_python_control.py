"""The margins of random flexible vehicles, against python-control's for the same law and plant."""

import math
import operator
from functools import reduce

import control
import numpy as np
import pytest
from scipy.optimize import brentq, linear_sum_assignment

import ctrldesign
from tests.support.documents import document_of
from tests.support.fuzzing import seeds
from tests.support.search.models import number
from tests.support.search.specs import Dice, vehicle

MARGINS = ("gain_margin", "phase_margin", "delay_margin")
PLACES = ("axes", "actuators", "together")
TOLERANCE = 0.03
FREQUENCIES = 3000
SHORT_DELAY = 4  # samples: less is more than a lag of phase, so its margin is found on the poles


def random_study(seed):
    """Three to six wheels, and a law with no stage added to it."""
    dice = Dice(seed, 3)
    dt = dice.pick(0.1, 0.25, 1.0)
    plant = vehicle(dice, dt, wheels=3 + seed % 4, modes=dice.pick(1, 2, 3))
    law = {"method": "pd" if seed % 3 < 2 else dice.pick("lqr", "hinf"), "sample_time": dt}
    law |= {"predictor": False, "navigation_filter": False}
    if law["method"] == "pd":
        law["bandwidth"] = f"{dice.between(0.02, 0.06) / dt:.3g} rad/s"
        law["damping"] = dice.between(0.5, 1)
        plant["wheels"]["lag"] = dice.pick(0, 0.5, 1) * dt
        plant["sensors"] = {"delay": dice.pick(0, 0, 1) * dt}
    for mode in plant["modes"]:
        mode["damping"] = max(mode["damping"], 0.02)  # less, and a late loop is seldom stable
    return plant, law


def continuous_plant(plant):
    """From the wheels' commands to the small angles and their rates."""
    inertia, modes = np.array(plant["inertia"]), plant["modes"]
    coupling = np.array([mode["coupling"] for mode in modes])
    frequencies = np.array([number(mode["frequency"]) for mode in modes])
    dampings = np.array([mode["damping"] for mode in modes])
    size, axes = 3 + len(modes), wheel_axes(plant)
    inverse = np.linalg.inv(np.block([[inertia, coupling.T], [coupling, np.eye(len(modes))]]))
    stiffness = np.diag([0, 0, 0, *frequencies**2])
    dampers = np.diag([0, 0, 0, *(2 * dampings * frequencies)])
    a = np.block([[0 * inverse, np.eye(size)], [-inverse @ stiffness, -inverse @ dampers]])
    b = np.vstack([np.zeros((size, axes.shape[1])), inverse[:, :3] @ axes])
    system = control.ss(a, b, np.eye(2 * size)[[0, 1, 2, size, size + 1, size + 2]], 0)
    each = np.eye(axes.shape[1])
    if lag := plant["wheels"].get("lag"):
        system *= control.ss(-each / lag, each / lag, each, 0)
    return system


def late_by(samples, count, dt):
    each = np.eye(count)
    one = control.ss(0 * each, each, each, 0, dt)
    return reduce(operator.mul, [one] * samples, control.ss([], [], [], each, dt))


def sampled_plant(plant, dt, projection=None, delay=0.0):
    """The part of the command that `projection` picks is late, by any fraction of a sample."""
    system = continuous_plant(plant)
    count, (whole, part) = system.ninputs, divmod(delay / dt, 1)
    sampled, picked = control.c2d(system, dt), np.eye(count) if projection is None else projection
    newer = control.c2d(system, (1 - part) * dt).B
    by_age = np.hstack(
        [sampled.B @ (np.eye(count) - picked), newer @ picked, (sampled.B - newer) @ picked]
    )
    ages = control.append(*(late_by(age, count, dt) for age in (0, int(whole), int(whole) + 1)))
    sensed = late_by(round(plant.get("sensors", {}).get("delay", 0) / dt), count, dt)
    return (
        control.ss(sampled.A, by_age, sampled.C, 0, dt)
        * ages
        * np.vstack([np.eye(count)] * 3)
        * sensed
    )


def growth(loop):
    """Positive if the closed loop is unstable."""
    return abs(control.feedback(loop, np.eye(loop.ninputs)).poles()).max() - 1


def wheel_axes(plant):
    axes = np.array(plant["wheels"]["axes"])
    return (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T


def sampled_law(plant, law, problem):
    """From the angles and the rates to the wheels' commands. `pd` is as the manual writes it."""
    if law["method"] != "pd":
        return problem.design("law").state_space()[:, :6]
    bandwidth, inertia = number(law["bandwidth"]), np.array(plant["inertia"])
    torque = -np.hstack([bandwidth**2 * inertia, 2 * law["damping"] * bandwidth * inertia])
    return control.ss([], [], [], np.linalg.pinv(wheel_axes(plant)) @ torque, law["sample_time"])


def margins_of(response, frequencies):
    """The least of python-control's margins, over every crossing of one loop's response."""
    data = control.frd(response, frequencies, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(data, returnall=True)
    # At half the sample rate the response of a real loop is real, so it touches the axis and ends.
    if response[-1].real < 0 and abs(response[-1].imag) < 1e-6 * abs(response[-1]):
        gains = np.append(gains, 1 / abs(response[-1]))
    lags = np.radians(phases) % (2 * math.pi)
    return {
        "gain_margin": min(abs(20 * np.log10(gains)), default=math.inf),
        "phase_margin": min(abs(np.radians(phases)), default=math.pi),
        "delay_margin": min(lags / crossovers, default=math.inf),
    }


def one_at_a_time(loop):
    """Each channel's response with the others closed is 1 / S_ii - 1."""
    sensitivity = np.linalg.inv(np.eye(loop.shape[1]) + loop)
    return (1 / np.diagonal(sensitivity, axis1=1, axis2=2) - 1).T


def characteristic_loci(loop):
    """The eigenvalues, each followed over frequency. An error common to all channels moves each alike."""
    loci = np.linalg.eigvals(loop)
    for row in range(2, len(loci)):
        expected = loci[row - 1] ** 2 / loci[row - 2] if row > 2 else loci[row - 1]
        loci[row] = loci[row, linear_sum_assignment(abs(expected[:, None] - loci[row]))[1]]
    return loci[1:].T


def both(seed):
    """The product's results, and python-control's margins by break point. Those need a stable loop."""
    plant, law = random_study(seed)
    dt, axes = law["sample_time"], wheel_axes(plant)
    places = [{}, *({"at": place} for place in PLACES)]
    requirements = [{"metric": name, "min": 0} | at for name in MARGINS for at in places]
    problem = ctrldesign.Problem(plant, {"law": law}, {"hold": {"duration": 4 * dt}}, requirements)
    document = document_of(problem.run())
    worst = {
        (each["metric"], each.get("at")): verdict["worst"]
        for each, verdict in zip(requirements, document["requirements"], strict=True)
    }
    (found,) = document["designs"]["law"]["loops"]
    controller = -sampled_law(plant, law, problem)
    loop = controller * sampled_plant(plant, dt)
    if growth(loop) > 0:
        return found, worst, None
    frequencies = np.geomspace(1e-3, math.pi, FREQUENCIES) / dt
    at_wheels = np.moveaxis(loop(np.exp(1j * frequencies * dt)), -1, 0)
    at_axes = axes @ at_wheels @ np.linalg.pinv(axes)
    responses = {
        "axes": one_at_a_time(at_axes),
        "actuators": one_at_a_time(at_wheels),
        "together": characteristic_loci(at_axes),
    }
    units, shares = np.eye(axes.shape[1]), np.linalg.pinv(axes)
    projections = {
        "axes": [np.outer(shares[:, axis], axes[axis]) for axis in range(3)],
        "actuators": [np.outer(each, each) for each in units],
        "together": [units] * 3,
    }
    theirs = {}
    for place, channels in responses.items():
        margins = [margins_of(each, frequencies[-len(each) :]) for each in channels]
        theirs[place] = {name: min(each[name] for each in margins) for name in MARGINS}
        if (by_phase := theirs[place]["delay_margin"]) < SHORT_DELAY * dt:
            picked = projections[place][np.argmin([each["delay_margin"] for each in margins])]
            theirs[place]["delay_margin"] = brentq(
                lambda delay, picked=picked: growth(
                    controller * sampled_plant(plant, dt, picked, delay)
                ),
                0.9 * by_phase,
                1.1 * by_phase,
                rtol=1e-3,
            )
    return found, worst, theirs


@pytest.mark.parametrize("seed", seeds(quick=1, total=16))
def test_the_margins_at_each_break_point_are_python_controls_and_the_default_is_their_least(seed):
    found, worst, theirs = both(seed)
    assert found["stable"] is (theirs is not None)
    if theirs is None:
        assert set(worst.values()) == {None}
        return
    for name in MARGINS:
        for place in PLACES:
            assert worst[name, place] == pytest.approx(theirs[place][name], rel=TOLERANCE), (
                name,
                place,
            )
            assert found["margins"][place][name] == worst[name, place]
        least = min(theirs[place][name] for place in PLACES)
        assert worst[name, None] == pytest.approx(least, rel=TOLERANCE)
        assert worst[name, None] == found["figures"][name] <= worst[name, "axes"]
