"""Uncertain systems with answers that are known without the product."""

from itertools import product

import control
import numpy as np
from scipy.linalg import block_diag

from benchmarks.column import GAINS, column_plant


def column_loop():
    """Under the inverse-based controller 0.7 inv(G) / s."""
    inverse = 0.7 * np.linalg.inv(GAINS)
    return column_plant().lft(control.ss(np.zeros((2, 2)), np.eye(2), inverse, 75 * inverse), 2, 2)


def lightly_damped(seed, modes=None):
    """One to three modes with damping down to 0.001, and how often each real parameter repeats."""
    random = np.random.default_rng(seed)
    repeats = [1 + int(random.random() < 0.25) for _ in range(1 + seed % 3)]
    modes, size = modes or random.integers(1, 4), sum(repeats)
    frequencies, dampings = (
        10 ** random.uniform(-0.5, 1, modes),
        10 ** random.uniform(-3, -1.3, modes),
    )
    a = block_diag(
        *([[0, w], [-w, -2 * z * w]] for w, z in zip(frequencies, dampings, strict=True))
    )
    b, c = random.normal(size=(2 * modes, size)), random.normal(size=(size, 2 * modes))
    if seed % 2:  # stiffnesses alone, which move the poles along the axis
        b[::2], c[:, 1::2] = 0, 0
    return control.ss(a, b, c, 0), repeats


def exact_margin(system, repeats, most):
    """The least size, up to `most`, at which a point of a dense grid on the box's faces is unstable."""
    ticks = np.linspace(-1, 1, [2, 101, 21][len(repeats) - 1])
    points = np.array(
        [each for each in product(ticks, repeat=len(repeats)) if max(map(abs, each)) == 1]
    )
    changes = (system.B * np.repeat(points, repeats, axis=1)[:, None, :]) @ system.C

    def unstable(size):
        return np.linalg.eigvals(system.A + size * changes).real.max() >= 0

    sizes = np.linspace(0, most, 14)
    high = next((each for each in sizes if unstable(each)), np.inf)
    low = high - sizes[1]
    for _ in range(10 * (high < np.inf)):
        middle = (low + high) / 2
        low, high = (low, middle) if unstable(middle) else (middle, high)
    return high


def one_mode_plant():
    """A mode whose stiffness is 1 + 0.6 delta: (stiffness, load, noise, u) -> (z, y)."""
    through = [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0.02, 0]]
    b, c = [[0, 0, 0, 0], [-0.6, 0.1, 0, 1]], [[1, 0], [1, 0], [0, 0], [1, 0]]
    return control.ss([[0, 1], [-1, -0.02]], b, c, through)
