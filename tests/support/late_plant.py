"""Plants behind any dead time, flown and sampled with none of the product's code."""

import io
from itertools import pairwise

import control
import numpy as np
from scipy.integrate import solve_ivp
from scipy.io import loadmat

from ctrldesign.export.matlab import controller_file


def flown_late(controller, slope, start, delays, samples, target, measure=lambda x, u: x):
    """The states at the samples and the commands, in SciPy's integrator. u(t) is that of t - delay."""
    dt, delays = controller.sample_time, np.array(delays)
    states, commands, held = [np.array(start, dtype=float)], [], 0 * delays
    for k in range(samples):
        commands.append(controller(k * dt, measure(states[-1], held), target=target))
        x = states[-1]
        for begin, end in pairwise(k * dt + np.unique([0, *delays % dt, dt])):
            if end - begin > 1e-9:
                sent = np.floor(((begin + end) / 2 - delays) / dt).astype(int)
                held = np.array([commands[j][i] if j >= 0 else 0 for i, j in enumerate(sent)])
                x = solve_ivp(
                    lambda _, x, u=held: slope(x, u),
                    (begin, end),
                    x,
                    "DOP853",
                    rtol=1e-11,
                    atol=1e-13,
                ).y[:, -1]
        states.append(x)
    return np.array(states), np.array(commands)


def sampled_late(a, b, c, delays, dt):
    """Astrom and Wittenmark's sampled system, whose further states are the commands in transit."""
    a, b, c = map(np.atleast_2d, (a, b, c))
    (n, m), depth = b.shape, int(max(delays) / dt) + 1

    def held(span):
        found = control.c2d(control.ss(a, b, c, 0), span)
        return found.A, found.B

    effect = np.zeros((n, m * (depth + 1)))  # of the commands, the present one first
    for i, delay in enumerate(delays):
        whole, fraction = divmod(delay / dt, 1)
        newer = held((1 - fraction) * dt)[1][:, i]
        effect[:, int(whole) * m + i] = newer
        effect[:, int(whole + 1) * m + i] = held(dt)[1][:, i] - newer
    transition = np.block(
        [[held(dt)[0], effect[:, m:]], [np.zeros((m * depth, n)), np.eye(m * depth, k=-m)]]
    )
    into = np.vstack([effect[:, :m], np.eye(m * depth, m)])
    return control.ss(transition, into, np.pad(c, [(0, 0), (0, m * depth)]), 0, dt)


def exported_law(controller):
    """u = K y, as MATLAB would read it."""
    file = loadmat(io.BytesIO(controller_file(controller).content))
    return control.ss(*(file[name] for name in "ABCD"), controller.sample_time)


def radius(plant, law):
    return abs(control.feedback(plant, law, +1).poles()).max()
