"""Problems of mu synthesis with complex blocks, and a judge that shares no code with the product."""

from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag
from slycot import ab13md

from benchmarks.column import BLOCKS, column_plant

_COMPLEX = 2  # AB13MD's code for a full complex block


class Problem(NamedTuple):
    """The arguments of `musyn`."""

    plant: control.StateSpace
    measurements: int
    controls: int
    blocks: list[tuple]


def column():
    return Problem(column_plant(), 2, 2, BLOCKS)


def _gain(matrix):
    return control.ss([], [], [], matrix)


def _diagonal(*entries):
    return control.append(*(control.ss(each * control.tf(1, 1)) for each in entries))


def _picks(*sizes):
    """For each part of a vector, the matrix that picks it out."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def _stage(system, *rows):
    """The outputs of a system that these rows of a vector drive, and then the vector itself."""
    eye = np.eye(rows[0].shape[1])
    return control.append(system, _gain(eye)) * _gain(np.vstack([*rows, eye]))


def aircraft():
    """The lateral motion of an aircraft whose rudder and ailerons are uncertain.

    It is from section 14.1 of Mackenroth's "Robust Control Systems" (2004), with the numbers that
    dkpy's sixth example gives for it. The block for performance has 7 rows and 8 columns.
    """
    s, inputs = control.tf("s"), [2, 1, 4, 2, 2]
    dynamics = [
        [-0.0869, 0, 0.039, -1],
        [-4.424, -1.184, 0, 0.335],
        [0, 1, 0, 0],
        [2.148, -0.021, 0, -0.228],
    ]
    of_wind = [[0.0869, 0], [4.424, 1.184], [0, -1], [-2.148, 0.021]]
    of_surfaces = [[0.0223, 0], [0.547, 2.12], [0, 0], [-1.169, 0.065]]
    airframe = control.ss(dynamics, np.hstack([of_wind, of_surfaces]), np.eye(4), 0)
    servo = control.ss([[0, 1], [-1600, -56]], [[0], [1600]], np.eye(2), 0)
    model, sensor = 2.25 / (s**2 + 2.1 * s + 2.25), 0.0005 * (50 * s + 1) / (s + 1)

    input_error, reference, noise, wind, command = _picks(*inputs)
    filters = control.append(servo, servo, _diagonal(model, *[sensor] * 4))
    first = _stage(filters, command + input_error, reference, noise)

    surfaces, _, _, _, _, _, wind, _ = _picks(4, 1, 4, *inputs)
    second = _stage(airframe, wind, surfaces[::2])

    states, surfaces, wanted, noise, _, reference, _, _, command = _picks(4, 4, 1, 4, *inputs)
    sideslip, roll_rate, roll, yaw_rate = states
    measured = np.vstack([roll, sideslip, roll_rate, yaw_rate]) + noise
    weighted = [
        (command, (0.25 * s + 0.05) / (0.125 * s + 1)),
        (np.vstack([wanted - roll, sideslip]), (s + 1.5) / (1.5 * s + 0.015)),
        (np.vstack([roll_rate, yaw_rate]), (s + 1.5) / (10 * s + 20)),
        (command, 1 / 20),
        (surfaces[1::2], 1 / 60),
        (np.vstack([reference, measured]), 1),
    ]
    return Problem(_outputs(weighted) * second * first, 5, 2, [("full", 2, 2), ("full", 7, 8)])


def _outputs(weighted):
    """From pairs of the rows that make a signal, and the weight on each of its channels."""
    weights = _diagonal(*(weight for rows, weight in weighted for _ in rows))
    return weights * _gain(np.vstack([rows for rows, _ in weighted]))


def flexible_beam():
    """A made-up beam with five lightly damped modes, one uncertain actuator and two sensors.

    The best scaling of its actuator has a peak at each mode, which a low order cannot follow.
    """
    s, inputs = control.tf("s"), [1, 1, 2, 1]
    frequencies, damping = np.array([1, 2.7, 5.2, 8.6, 13]), 0.02
    dynamics = block_diag(*(each * np.array([[0, 1], [-1, -2 * damping]]) for each in frequencies))
    numbers = np.arange(1, len(frequencies) + 1)

    def shape_at(*places):
        return np.sin(np.pi * np.outer(places, numbers))

    into = np.kron((shape_at(0.15, 0.7) * np.sqrt(frequencies)).T, [[0], [1]])
    beam = control.ss(dynamics, into, np.kron(shape_at(0.15, 0.55), [1, 0]), 0)

    input_error, load, _, command = _picks(*inputs)
    first = _stage(beam, command + input_error, load)

    deflection, _, _, noise, command = _picks(2, *inputs)
    weighted = [
        (command, (1.5 * s + 3) / (s + 10)),
        (deflection[1:], 0.3),
        (command, 0.05),
        (deflection + 0.05 * noise, 1),
    ]
    blocks = [("full", 1, 1), ("full", 3, 2)]
    return Problem(_outputs(weighted) * first, 2, 1, blocks)


def random_problem(seed):
    """A plant with more sensors than controls or fewer, an additive error, and an input error.

    Odd seeds have a lightly damped mode, and every third seed has an unstable pole. The blocks for
    the additive error and for performance are not square.
    """
    random, s = np.random.default_rng(seed), control.tf("s")

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    sensors, controls = [(3, 2), (2, 3), (1, 2)][random.integers(3)]
    frequency, damping = between(1, 6), between(0.02, 0.08) if seed % 2 else between(0.3, 0.8)
    mode = frequency * np.array([[0, 1], [-1, -2 * damping]])
    poles = [between(0.05, 0.3) * (-1 if seed % 3 else 1), -between(0.3, 3), -between(1, 10)]
    dynamics = block_diag(mode, *poles)
    rates = np.array([0.3 * frequency] * 2 + [max(abs(each), 0.5) for each in poles])
    into = rates[:, None] * random.normal(size=(len(rates), controls))
    plant = control.ss(dynamics, into, random.normal(size=(sensors, len(rates))), 0)

    inputs = [controls, sensors, 1, sensors, controls]
    input_error, _, load, _, command = _picks(*inputs)
    first = _stage(plant, command + input_error + random.uniform(0.2, 1, (controls, 1)) @ load)

    response, _, added, _, noise, command = _picks(sensors, *inputs)
    corner, bandwidth = between(2, 20), between(0.2, 2)
    weighted = [
        (command, (s + between(0.1, 0.4) * corner) / (0.5 * s + corner)),
        (command, between(0.05, 0.3) * (s + between(0.3, 3)) / (s + between(0.3, 3))),
        (response + added, (s / 2 + bandwidth) / (s + bandwidth / between(5, 50))),
        (command, between(0.05, 0.3)),
        (response + added + between(0.02, 0.1) * noise, 1),
    ]
    blocks = [
        ("full", controls, controls),
        ("full", sensors, controls),
        ("full", 1 + sensors, sensors + controls),
    ]
    return Problem(_outputs(weighted) * first, sensors, controls, blocks)


def shapes(blocks):
    """The rows and columns of each block. A complex scalar must not be repeated."""
    return [(block[1], block[-1]) for block in blocks]


def scaled_bound(matrix, block_shapes):
    """AB13MD's upper bound on mu, and each block's scaling.

    It takes square blocks only, so each is filled out with channels that carry nothing.
    """
    sizes = np.max(block_shapes, axis=1)
    into, out = (block_diag(*map(np.eye, side, sizes)) for side in np.transpose(block_shapes))
    bound, scalings, *_ = ab13md(out.T @ matrix @ into, sizes, np.full(len(sizes), _COMPLEX))
    return bound, scalings[np.cumsum(sizes) - 1]


def peak_of_mu(problem, controller, points=600):
    """On a grid that also has each of the closed loop's resonances. Infinite if that is unstable."""
    loop = problem.plant.lft(controller, problem.controls, problem.measurements)
    poles = loop.poles()
    if poles.real.max() >= 0:
        return np.inf
    frequencies = np.union1d(np.geomspace(1e-4, 1e4, points), abs(poles.imag))
    return max(scaled_bound(loop(1j * each), shapes(problem.blocks))[0] for each in frequencies)
