"""What the plant leaves out of the beam paper's model, measured at the fastest slew it allows."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support.vehicles_with_appendages import BEAM, on_hub


def slews():
    """The hub's angle and the tip's deflection in a bang-bang half turn: linear, and nonlinear.

    (J + n'n) a'' + b'n'' + 2 (n'v) a' = u   and   b a'' + n'' + C v + (K - a'^2) n = 0,  v = n'
    """
    plant = on_hub(BEAM | {"damping": 0.005, "motions": ["bending"], "modes": 2}).build()
    modes, inertia = plant.vehicle.modes, plant.vehicle.inertia[2, 2]
    b, half = modes.coupling[:, 2], np.sqrt(np.pi * inertia / 12)

    def slope(_, z, torque, kept):
        n, rate, v = z[1:3], z[3], z[4:]
        mass = np.block([[inertia + kept * n @ n, b], [b[:, None], np.eye(2)]])
        elastic = modes.damping @ v + (modes.frequencies**2 - kept * rate**2) * n
        return np.r_[
            z[3:], np.linalg.solve(mass, np.r_[torque - kept * 2 * n @ v * rate, -elastic])
        ]

    def flown(kept):
        parts, times = [np.zeros((6, 1))], np.linspace(0, half, 2000)
        for torque in (12, -12):
            options = {"args": (torque, kept), "rtol": 1e-8, "atol": 1e-11}
            parts.append(
                solve_ivp(slope, (0, half), parts[-1][:, -1], "DOP853", times, **options).y
            )
        states = np.hstack(parts)
        return states[0], plant.tip_readings()[0][1][0] @ states[1:3]

    return flown(0), flown(1)


@pytest.mark.slow
def test_the_nonlinear_terms_move_the_hub_by_thousandths_of_a_degree_in_the_fastest_half_turn():
    (angle, tip), (full_angle, full_tip) = slews()
    assert 0 < np.degrees(abs(full_angle - angle).max()) < 0.003
    assert abs(abs(full_tip).max() / abs(tip).max() - 1) < 0.005
    assert abs(full_tip - tip).max() < 0.03 * abs(tip).max()
