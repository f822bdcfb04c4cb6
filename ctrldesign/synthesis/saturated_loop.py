"""The free motion of a sampled linear plant under u = -K x, with limits on u."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array

_STRIDE = 32  # samples


class SaturatedLoop(NamedTuple):
    """x+ = A x + B u and y = C x. Each of the `limits` has a column for each start."""

    a: Array
    b: Array
    c: Array
    gain: Array
    limits: tuple[Array, Array]

    def outputs(self, starts: Array, count: int) -> Array:
        """y in so many samples, with a column for each start.

        A stride of samples that meets no limit is one matrix product.
        """
        a, b, c, gain, (lower, upper) = self
        closed, ahead = a - b @ gain, [np.vstack([c, -gain])]
        while len(ahead) < _STRIDE:
            ahead.append(ahead[-1] @ closed)
        over_a_stride, readings = np.linalg.matrix_power(closed, _STRIDE), np.array(ahead)
        states, found = starts, list[Array]()
        for _ in range(math.ceil(count / _STRIDE)):
            outputs, commands = np.split(readings @ states, [len(c)], axis=1)
            if not ((commands < lower) | (commands > upper)).any():
                found.extend(outputs)
                states = over_a_stride @ states
                continue
            for _ in range(_STRIDE):
                found.append(c @ states)
                states = a @ states + b @ np.clip(-gain @ states, lower, upper)
        return np.array(found[:count])
