"""The field, the Sun and the air, against ppigrf, ERFA and published numbers."""

import datetime as dt

import casadi as ca
import erfa
import numpy as np
import pytest

import ctrldesign
from ctrldesign.environment import atmosphere, magnetic_field, surroundings
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.environment.orbit import Orbit
from tests.support.low_orbit import EPOCH, IMAGER, ORBIT
from tests.support.sky import EARTH, RADIUS, igrf, sky_at

YEAR = 365.2422 * 86400
# The exponential atmosphere of Vallado's Fundamentals of Astrodynamics and Applications, by km.
VALLADO = {100: 5.297e-7, 150: 2.070e-9, 200: 2.789e-10, 300: 2.418e-11, 400: 3.725e-12}
VALLADO |= {500: 6.967e-13, 600: 1.454e-13, 700: 3.614e-14, 800: 1.170e-14, 1000: 3.019e-15}


def ephemeris(**keys):
    given = {key: value for key, value in (ORBIT | keys).items() if value is not None}
    return Orbit.read(given).ephemeris()


def around(times, **keys):
    return surroundings.LAYOUT.columns(surroundings.at(ephemeris(**keys), np.array(times)))


def degrees_between(one, other):
    sines = np.linalg.norm(np.cross(one, other), axis=-1)
    return np.degrees(np.arctan2(sines, np.sum(one * other, axis=-1)))


def test_at_550_km_an_orbit_lasts_5739_s():
    assert ephemeris().period == pytest.approx(5739.0, abs=0.05)


def test_the_field_and_the_sun_are_those_worked_out_beforehand_with_ppigrf_and_erfa():
    found = around([0, 1000, 3000])
    microtesla = [[20.19, -1.24, -8.61], [10.66, 0.09, 40.33], [-27.42, 1.27, -17.01]]
    np.testing.assert_allclose(1e6 * found.field, microtesla, atol=0.006)
    np.testing.assert_allclose(found.sun[0], [-0.054, 0.368, -0.928], atol=6e-4)


def test_the_shadow_takes_the_share_of_the_orbit_that_a_cylinders_does():
    pressure = around(np.arange(5739.0)).solar_pressure
    assert 1 - pressure.mean() / pressure.max() == pytest.approx(0.362, abs=1e-3)


def test_a_dawn_dusk_orbit_has_no_eclipse_at_the_equinox():
    assert around(
        np.arange(0, 5739, 10), ascending_node=None, local_time="06:00"
    ).solar_pressure.all()


@pytest.mark.parametrize("year", [1900, 1968, 2003, 2025, 2029])
def test_the_field_is_ppigrfs_anywhere_and_at_the_poles(year):
    random = np.random.default_rng(year)
    epoch = dt.datetime(year, 1, 1, tzinfo=dt.UTC) + dt.timedelta(days=random.uniform(0, 365))
    directions = np.vstack([random.standard_normal((8, 3)), [[0, 0, 1], [0, 0, -1]]])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = EARTH + np.geomspace(3.6e7, 1e5, len(directions))
    gauss = magnetic_field.coefficients(epoch)
    found = [
        magnetic_field.field(gauss, ca.DM(direction), radius).full().ravel()
        for direction, radius in zip(directions, radii, strict=True)
    ]
    # ppigrf divides by the sine of the colatitude, so it is asked a metre aside.
    expected = igrf(directions * radii[:, None] + [1, 0, 0], epoch)
    errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 2e-6


def test_between_its_knots_the_table_keeps_to_the_models_for_a_day():
    times = np.random.default_rng(0).uniform(-6000, 86400, 300)
    found, expected = around(times), sky_at(times)
    np.testing.assert_allclose(found.field, expected.field, atol=0.5e-9)
    np.testing.assert_allclose(found.sun, expected.sun, atol=1e-6)
    np.testing.assert_allclose(found.air_velocity, expected.air_velocity, atol=0.01)
    pressure = 4.56e-6 / expected.sun_distance**2
    is_clear = abs(np.arccos(expected.sun[:, 2]) - np.arcsin(EARTH / RADIUS)) > np.radians(0.27)
    np.testing.assert_allclose(
        found.solar_pressure[is_clear, 0], (pressure * expected.is_lit)[is_clear], rtol=1e-6
    )


@pytest.mark.parametrize(("sample_time", "nanotesla"), [(2, 0.5), (143, 50)])
def test_within_a_sample_the_parabola_keeps_to_the_field(sample_time, nanotesla):
    plant, times = ctrldesign.Problem(IMAGER).plant, np.arange(0, 5739.0, 100)
    change, rate, acceleration = np.hsplit(plant.environment.expansions(times, sample_time), 3)
    later = 0.21 * sample_time  # where a cubic is furthest from its parabola
    start = plant.parameters[-plant.environment.size :] + change
    found = surroundings.LAYOUT.columns(start + rate * later + acceleration * later**2 / 2)
    np.testing.assert_allclose(found.field, sky_at(times + later).field, atol=1e-9 * nanotesla)


@pytest.mark.parametrize("epoch", ["1900-01-02", "2025-07-04", "2027-03-20T12:00", "2029-10-01"])
def test_the_flight_codes_sun_is_within_a_twentieth_of_a_degree_for_a_year(epoch):
    orbit, times = ephemeris(epoch=epoch), np.linspace(0, YEAR, 40)
    clocks = list(map(Clock, times))
    found = [(orbit.frame(each) @ orbit.approximate_sun(each)).full().ravel() for each in clocks]
    days = (orbit.timestamp + times) / 86400
    expected = -erfa.ufunc.epv00(2440587.5, days)[0]["p"]
    assert degrees_between(np.array(found), expected).max() < 0.05


def test_the_node_of_a_sun_synchronous_orbit_goes_round_once_a_year():
    """Landsat 8 flies at 705 km and 98.2 deg."""
    orbit = ephemeris(altitude="705 km", inclination="98.2 deg")
    assert orbit.node_rate * YEAR == pytest.approx(2 * np.pi, rel=3e-3)


@pytest.mark.parametrize(
    ("epoch", "suns_lead"),  # the equation of time, in minutes
    [("2027-04-15T03:00", 0.0), ("2027-11-03T20:00", 16.4), ("2027-02-11", -14.2)],
)
@pytest.mark.parametrize(("local_time", "hours"), [("10:30", 10.5), ("23:45", 23.75)])
def test_the_node_is_at_the_given_mean_solar_time(epoch, suns_lead, local_time, hours):
    orbit = ephemeris(ascending_node=None, local_time=local_time, epoch=epoch)
    x, y, _ = -erfa.epv00(2440587.5, orbit.timestamp / 86400)[0]["p"]
    apparent = (12 + np.degrees(orbit.node - np.arctan2(y, x)) / 15) % 24
    assert (60 * (apparent - hours) + 720) % 1440 - 720 == pytest.approx(suns_lead, abs=0.3)


def test_a_quarter_of_an_orbit_after_the_node_it_is_at_its_highest_latitude():
    frame = ephemeris(argument_of_latitude="90 deg").frame(Clock(0.0)).full()
    assert np.degrees(np.arcsin(-frame[2, 2])) == pytest.approx(180 - 97.6)
    assert ephemeris().epoch == EPOCH


@pytest.mark.parametrize(("altitude", "published"), VALLADO.items())
def test_at_mean_activity_the_density_is_near_the_textbooks(altitude, published):
    """Two models of the thermosphere differ by this much."""
    within = 0.1 if altitude <= 500 else 0.4
    assert atmosphere.density(1e3 * altitude, "mean") == pytest.approx(published, rel=within, abs=0)


def test_an_active_sun_thickens_the_air_at_550_km():
    low, mean, high = (ephemeris(solar_activity=each).density for each in ("low", "mean", "high"))
    assert 5 * low < mean == ephemeris().density < high / 3
