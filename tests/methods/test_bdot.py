"""B-dot, against its formula."""

import numpy as np
import pytest

import ctrldesign
from tests.support.low_orbit import HUB, IMAGER, ORBIT, RODS, WHEELS
from tests.support.vehicles import designed

FIELD, CHANGE = np.array([2e-5, -1e-5, 3e-5]), np.array([1e-7, 2e-7, -1e-7])


def reading(field, others=11):
    """Nothing but the magnetometer works."""
    return np.append(np.full(others, np.nan), field)


def test_the_dipole_opposes_the_change_of_the_field_with_the_published_gain():
    controller = designed(IMAGER, method="bdot", sample_time=2)
    assert not controller(0, reading(FIELD - CHANGE)).any()
    u = controller(2, reading(FIELD))
    gain = 2 * (2 * np.pi / 5738.99) * (1 + np.sin(np.radians(97.6))) * 9
    assert u[4:] == pytest.approx(-gain * CHANGE / 2 / (FIELD @ FIELD), rel=1e-5)
    assert not u[:4].any()
    assert controller.fallbacks == 0


def test_no_derivative_is_taken_across_a_lost_reading():
    controller = designed(
        HUB | {"magnetorquers": RODS, "orbit": ORBIT}, method="bdot", sample_time=1, gain=1
    )
    fields = [FIELD, np.full(3, np.nan), FIELD + CHANGE, FIELD + 2 * CHANGE]
    commands = [controller(t, reading(each, 7)) for t, each in enumerate(fields)]
    assert not np.any(commands[:3])
    assert commands[3] == pytest.approx(-15 * np.sign(CHANGE))


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (HUB | {"wheels": WHEELS}, {}, "bdot needs rods"),
        (IMAGER, {"momentum_management": True}, "commands the rods alone"),
        (IMAGER, {"guidance": "minimum_time"}, "commands the rods alone"),
    ],
)
def test_what_it_cannot_use_is_refused(plant, keys, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(plant, {"c": {"method": "bdot", "sample_time": 1} | keys})
