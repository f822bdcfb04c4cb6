"""The problem of `mu_synthesis`, which the tests share."""

import control
import numpy as np

BLOCKS = [("complex", 1), ("complex", 1), ("full", 2, 2)]
GAINS = np.array([[87.8, -86.4], [108.2, -109.6]])


def column_plant():
    """Skogestad and Postlethwaite's distillation column, from (input error, load, u) to (z, y)."""
    s, eye, none = control.tf("s"), np.eye(2), np.zeros((2, 2))
    lag, of_input, of_error = (
        control.append(*[control.ss(each)] * 2)
        for each in (1 / (75 * s + 1), (s + 0.2) / (0.5 * s + 1), (s / 2 + 0.05) / (s + 1e-6))
    )
    through = control.ss([], [], [], eye)
    spread = np.block([[none, none, eye], [none, eye, none], [eye, none, eye]])
    summed = np.block([[eye, none, none], [none, eye, eye], [none, -eye, -eye]])
    inner = control.append(through, through, lag * control.ss([], [], [], GAINS))
    outer = control.append(of_input, of_error, through)
    return outer * control.ss([], [], [], summed) * inner * control.ss([], [], [], spread)
