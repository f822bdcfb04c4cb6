"""When a wheel will be full, if the vehicle goes on holding its target after the run.

In body axes the total momentum obeys H' = T - w x H, with T the outside torque and w the steady
rate of the target. So only the part of T along w builds up, and the rest goes round.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.guidance.outside_reach import outside_actuators_of
from ctrldesign.guidance.reachability import actuated_directions
from ctrldesign.plants.spacecraft import torque_sources
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.simulation.fine_steps import MOST_STEPS, steps_for_disturbance
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.verification.metrics import precession
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import Observed
from ctrldesign.verification.metrics.torque_budget import torques_at
from ctrldesign.verification.metrics.trims import sharing

_NEVER = NoValue("no momentum builds up, so no wheel ever fills", never=True, at_least=math.inf)
_FOR_EVER = 1e12  # s: a wheel that takes longer is filled by rounding
_TRUSTED = 10  # times the time in which the drift of the orbit's plane begins to matter
_NO_TURN = 1e-10  # rad/s
_LEAST_SAMPLES = 8
_HELD = math.radians(2)  # a smaller error hardly moves momentum between the wheels
_IN_THE_BODY = 0.02  # of a wheel's capacity: more than this in the body's own motion is no rest
_AS_SHARED = 0.05  # of the wheels' motion, by which it may differ from the allocation's
_UNMOVED = 1e-6  # of a wheel's capacity
_UNDRIVEN = 1e-3  # the same where no torque acts, and only noise moves the wheels
_STEADY = 0.25  # the share by which a run's trend may differ between the halves of its time
_VERY_STEADY = 0.02  # the same for a trend under a torque that changes
_HORIZONS = (1000, 100, 10)  # times the run's length, for a torque that changes
_SPANS = 16  # of a horizon, each with up to MOST_STEPS
_LEAST_STEPS = 256  # in a span
_MOST_TURN = 0.1  # rad in a step
_POINTS_A_TURN = 2000
_ORBITS = (4, 16)  # the horizons in a dated orbit: a day in a low one, since the field is costly
_ORBITS_IF_REQUIRED = (*_ORBITS, 64, 256, 1024)
_STEPS_AN_ORBIT = 199.6  # not whole, so that the error at an eclipse's edge does not add up
_MOST_INSTANTS = 500_000


class _NoForecast(Exception):
    """Its text says why."""


class _Wheels(NamedTuple):
    """The working wheels after the run: h = momenta + shares (H - H at the end) + drift t."""

    momenta: Array
    shares: Array
    drift: Array  # against one another, which leaves the total as it is
    capacity: Array


def time_to_full_wheel(run: Observed) -> Measured:
    """In the run, or by forecast."""
    if run.full_wheel:
        return run.full_wheel.time
    end = float(run.flight.times[-1])
    try:
        later = _Forecast(run).time_left()
    except _NoForecast as cause:
        return NoValue(
            f"no wheel fills in the run, and there is no forecast: {cause}", at_least=end
        )
    holds_for = precession.time_to_matter(run.flight)
    if end + (later.at_least if isinstance(later, NoValue) else later) > _TRUSTED * holds_for:
        return NoValue(
            "no wheel fills in the run, and the forecast leaves out the drift of the orbit's plane, "
            "which turns the stored momentum too far by then",
            at_least=max(end, _TRUSTED * holds_for),
        )
    if isinstance(later, NoValue):
        return replace(later, at_least=end + later.at_least)
    return end + later if later < _FOR_EVER else _NEVER


class _Forecast:
    def __init__(self, run: Observed) -> None:
        self._run, self._flight = run, run.flight
        self._plant = plant = as_spacecraft(run.flight.plant)
        self._leg, count = run.flight.timeline.legs[-1], len(run.flight.times)
        since = max([self._leg.first_sample, *run.flight.fault_schedule.starts])
        self._late = slice((since + count) // 2, None)
        self._last = slice((since + 3 * count) // 4, None)
        self._condition = run.flight.fault_schedule.at(count)
        self._working = self._condition.strength > 0
        self._capacity = plant.vehicle.actuators.max_momentum[self._working]
        self._disturbance = run.scenario.disturbance_function(plant)
        self._is_driven = bool(self._disturbance or plant.feels_outside_torque)

    def time_left(self) -> Measured:
        if not np.isfinite(self._capacity).any():
            return math.inf
        plant = self._plant
        if self._run.may_unload or self._run.uses_outside_actuators:
            raise _NoForecast(
                f"the controller works {outside_actuators_of(plant)}, which change the momentum. For "
                "the wheels alone, fly three axes of them with momentum_management = false"
            )
        self._require_a_steady_hold()
        if actuated_directions(plant, self._condition.strength).shape[1] < 3:
            return self._by_the_trend()
        rate = self._steady_rate()
        resting = plant.rest_at(self._flight.states[-1, ATTITUDE])
        resting[RATE], resting[plant.wheels] = rate, 0.0
        wheels = self._wheels(resting, is_turning=bool(rate.any()))
        total = plant.momentum_of(self._flight.states[-1])
        if not self._torque_changes:
            return _under_a_steady_torque(
                wheels, total, rate, self._torques(resting, np.zeros(1))[0]
            )
        if torque_sources.environmental(plant):
            return self._along_the_orbit(wheels, total, rate, resting)
        ahead = self._instants_ahead(resting, rate)
        return _under_any_torque(wheels, total, rate, ahead, self._torques(resting, ahead))

    def _require_a_steady_hold(self) -> None:
        plant, leg = self._plant, self._leg
        if len(self._flight.times[self._late]) < _LEAST_SAMPLES:
            raise _NoForecast("the run ends too soon after its last target or fault")
        rates = self._run.traces["rate_error"].values[self._last]
        is_moving = abs(rates @ plant.vehicle.inertia).max() > _IN_THE_BODY * self._capacity.min()
        if is_moving or self._run.extremes.error[self._last].max() > _HELD:
            raise _NoForecast("the vehicle does not yet hold its target. Lengthen the run")
        reads = np.zeros(len(plant.states), dtype=bool)
        if self._disturbance:
            reads[self._disturbance.sparsity_jac(1, 0).get_col()] = True
        follows_attitude = plant.feels_outside_torque or reads[ATTITUDE].any()
        if leg.table or (leg.moves and follows_attitude):
            raise _NoForecast("the torque changes as the target moves")
        if reads[plant.wheels].any():
            raise _NoForecast("the disturbance depends on the wheels' momentum")
        if moving := plant.equilibria.unsettled(plant.rest_state):
            raise _NoForecast(f"{', '.join(moving)} does not stay at its value of rest")

    @property
    def _torque_changes(self) -> bool:
        functions = filter(None, [self._disturbance, self._plant.dynamics])
        is_timed = any(each.sparsity_jac(0, 0).nnz() for each in functions)
        return is_timed or bool(torque_sources.environmental(self._plant))

    def _steady_rate(self) -> Array:
        """The target's, with any roll about a boresight."""
        plant, states = self._plant, self._flight.states[self._last]
        rate = plant.rest_at(states[-1, ATTITUDE])[RATE] + self._leg.rate
        if not plant.vehicle.orbit_rate:
            across = plant.vehicle.across
            rate = across @ rate + (np.eye(3) - across) @ states[:, RATE].mean(axis=0)
        return rate if np.linalg.norm(rate) > _NO_TURN else np.zeros(3)

    def _wheels(self, resting: Array, is_turning: bool) -> _Wheels:
        """They share a change of momentum as the allocation does, if the run bears that out."""
        plant, flight, condition, working = (
            self._plant,
            self._flight,
            self._condition,
            self._working,
        )
        estimate = self._run.traces.get("health_estimate")
        believed = estimate.values[-1] if estimate else flight.told(len(flight.times))
        commands = sharing(as_spacecraft(self._run.design_model).vehicle, believed)
        given = ((condition.strength * condition.gain)[:, None] * commands)[working]
        axes = plant.vehicle.actuators.axes[:, working]
        shares = given @ np.linalg.pinv(axes @ given)
        history = flight.states[self._late, plant.wheels][:, working]
        moved = history - history[-1]
        otherwise = moved - moved @ (shares @ axes).T
        noise = (_UNMOVED if self._is_driven else _UNDRIVEN) * self._capacity.min()
        is_biased = condition.bias.any()
        drift: Array = np.zeros(len(shares))
        if abs(otherwise).max() > (0.0 if is_biased else _AS_SHARED * abs(moved).max() + noise):
            trend = _steady_trend(flight.times[self._late], otherwise, _STEADY)
            goes_round = (is_turning or self._torque_changes) and not is_biased
            if len(shares) > 3 and (trend is None or goes_round):
                raise _NoForecast("the law still moves momentum between the spare wheels")
            drift = drift if trend is None else trend
        # What the body's last motion and a seizing wheel hold will end in the working wheels.
        ended = resting.copy()
        ended[plant.wheels] = np.where(condition.slowing > 0, 0.0, flight.states[-1, plant.wheels])
        handed_over = plant.momentum_of(flight.states[-1]) - plant.momentum_of(ended)
        return _Wheels(history[-1] + shares @ handed_over, shares, drift, self._capacity)

    def _torques(self, resting: Array, ahead: Array) -> Array:
        """The outside torque at these times after the run: T = H' + w x H."""
        plant, times = self._plant, (self._flight.times[-1] + ahead)[:, None]
        torques = np.zeros((len(times), 3))
        if self._disturbance:
            torques += over_rows(self._disturbance, times, resting)
        if plant.feels_outside_torque:
            model = plant.model if not plant.dynamics.sparsity_jac(0, 0).nnz() else plant
            state = resting[: len(model.states)]
            given = (times, state, model.rest_input, np.zeros(3), model.parameters)
            symbol = ca.SX.sym("x", len(state))
            held = ca.Function("held", [symbol], [ca.jacobian(model.momentum(symbol), symbol)])
            torques += over_rows(model.dynamics, *given) @ held(state).full().T
            torques += np.cross(state[RATE], model.momentum_of(state))
        if not np.isfinite(torques).all():
            raise _NoForecast("the disturbance has no value after the run")
        return torques

    def _along_the_orbit(
        self, wheels: _Wheels, total: Array, rate: Array, resting: Array
    ) -> Measured:
        """In the field and the light to come. These change with the season, so no trend is followed."""
        self._require_to_be_wanted()
        plant, end, period = self._plant, self._flight.times[-1], self._plant.environment.period
        assert period is not None
        step = period / _STEPS_AN_ORBIT
        if plant.dynamics.sparsity_jac(0, 0).nnz():  # a part's torque, as the run saw it
            step = min(step, self._flight.timeline.sample_time)
        horizons = _ORBITS_IF_REQUIRED if self._run.requires_forecast else _ORBITS
        if self._disturbance:
            step /= steps_for_disturbance(self._disturbance, resting, horizons[-1] * period, step)

        def torques(ahead: Array) -> Array:
            found = torques_at(plant, self._disturbance, end + ahead, resting, plant.rest_input)
            return torque_sources.total(found, len(ahead))

        known, seen = np.zeros((0, 3)), 0.0
        for orbits in horizons:
            if (count := math.ceil(orbits * period / step) + 1) > _MOST_INSTANTS:
                break
            ahead = step * np.arange(count)
            new = ahead[len(known) :]
            known = np.vstack([known, *(torques(new[rows]) for rows in spool.blocks(new))])
            if not np.isfinite(known).all():
                raise _NoForecast("the disturbance has no value after the run")
            momenta = _momenta_ahead(wheels, total, rate, ahead, known)
            if (found := _when_full(wheels, ahead, momenta)) is not None:
                return found
            seen = float(ahead[-1])
        if not seen:
            raise _NoForecast("the torque changes too fast to be followed beyond the run")
        further = "" if self._run.requires_forecast else ". A requirement on it looks further"
        reason = f"no wheel fills within {seen / period:.0f} orbits of the run's end, and later is not known"
        return NoValue(reason + further, at_least=seen)

    def _require_to_be_wanted(self) -> None:
        if not self._run.wants_forecast:
            raise _NoForecast(
                "under a changing torque, a dispersed run has one only if it is required"
            )

    def _instants_ahead(self, resting: Array, rate: Array) -> Array:
        """Over the longest horizon in which they can follow the torque."""
        self._require_to_be_wanted()
        end, sample_time = self._flight.times[-1], self._flight.timeline.sample_time
        for factor in _HORIZONS:
            horizon, span = factor * end, factor * end / _SPANS
            steps = max(_LEAST_STEPS, math.ceil(span * np.linalg.norm(rate) / _MOST_TURN))
            if self._plant.dynamics.sparsity_jac(0, 0).nnz():  # a part's torque, as the run saw it
                steps = max(steps, math.ceil(span / sample_time))
            if self._disturbance:
                steps = max(steps, steps_for_disturbance(self._disturbance, resting, horizon, span))
            if steps <= MOST_STEPS:
                return np.linspace(0, horizon, _SPANS * steps + 1)
        raise _NoForecast("the torque changes too fast to be followed beyond the run")

    def _by_the_trend(self) -> float:
        """On fewer than three axes the vehicle's own motion takes a share, so the run must show it."""
        if self._plant.actuation.has_outside_actuators:
            raise _NoForecast(f"{outside_actuators_of(self._plant)} stand in for a lost axis")
        if self._plant.vehicle.orbit_rate or self._leg.moves or self._torque_changes:
            raise _NoForecast(
                "on fewer than three axes, it needs a constant torque and a still target"
            )
        momenta = self._flight.states[self._late, self._plant.wheels][:, self._working]
        is_still = (np.ptp(momenta, axis=0) < _UNDRIVEN * self._capacity).all()
        if is_still and not (self._is_driven or self._condition.bias.any()):
            return math.inf
        if (trend := _steady_trend(self._flight.times[self._late], momenta, _STEADY)) is None:
            raise _NoForecast("the wheels' momentum has no steady trend")
        return _when_filled(self._capacity - np.sign(trend) * momenta[-1], abs(trend))


def _under_a_steady_torque(wheels: _Wheels, total: Array, rate: Array, torque: Array) -> float:
    """Each wheel holds m + g t + p cos(w t) + q sin(w t)."""
    if not (speed := float(np.linalg.norm(rate))):
        growth = wheels.shares @ torque + wheels.drift
        return _when_filled(wheels.capacity - np.sign(growth) * wheels.momenta, abs(growth))
    axis = rate / speed
    radius = total - axis * (axis @ total) - np.cross(torque, axis) / speed
    cosine, sine = wheels.shares @ radius, wheels.shares @ np.cross(radius, axis)
    mean, growth = wheels.momenta - cosine, wheels.shares @ axis * (axis @ torque) + wheels.drift
    soonest, turn = math.inf, np.linspace(0, 2 * math.pi / speed, _POINTS_A_TURN)
    for sign in (1, -1):
        rooms = wheels.capacity - sign * mean - np.hypot(cosine, sine)
        for index, (room, rise) in enumerate(zip(rooms, sign * growth, strict=True)):
            # The crest that fills it comes within a turn of the time at which the envelope does.
            start = _when_filled(np.array([room]), np.array([rise]))
            if start >= _FOR_EVER:
                continue
            times = start + turn
            waves = cosine[index] * np.cos(speed * times) + sine[index] * np.sin(speed * times)
            held = sign * (mean[index] + growth[index] * times + waves)
            found = _first_crossing(times, held - wheels.capacity[index])
            if found is not None:
                soonest = min(soonest, found)
            elif rise > 0:  # the crest lies between two of the points
                soonest = min(soonest, times[held.argmax()])
    return float(soonest)


def _under_any_torque(
    wheels: _Wheels, total: Array, rate: Array, times: Array, torques: Array
) -> Measured:
    """Beyond `times`, only a very steady trend is followed."""
    momenta = _momenta_ahead(wheels, total, rate, times, torques)
    if (found := _when_full(wheels, times, momenta)) is not None:
        return found
    if (trend := _steady_trend(times, momenta, _VERY_STEADY)) is None:
        reason = f"no wheel fills within {times[-1]:.3g} s of the run's end, and later is not known"
        return NoValue(reason, at_least=float(times[-1]))
    crests = (np.sign(trend) * (momenta - np.outer(times, trend))).max(axis=0)
    return max(_when_filled(wheels.capacity - crests, abs(trend)), float(times[-1]))


def _momenta_ahead(
    wheels: _Wheels, total: Array, rate: Array, times: Array, torques: Array
) -> Array:
    """The torque is integrated in axes that do not turn."""
    turned = Rotation.from_rotvec(np.outer(times, rate))
    gained = scipy.integrate.cumulative_trapezoid(turned.apply(torques), times, axis=0, initial=0)
    change = turned.apply(total + gained, inverse=True) - total
    return np.asarray(wheels.momenta + change @ wheels.shares.T + np.outer(times, wheels.drift))


def _when_full(wheels: _Wheels, times: Array, momenta: Array) -> float | None:
    return _first_crossing(times, (abs(momenta) / wheels.capacity).max(axis=1) - 1)


def _when_filled(rooms: Array, rises: Array) -> float:
    """The first time at which any room is used up."""
    if (rooms <= 0).any():
        return 0.0
    return float(np.min(rooms[rises > 0] / rises[rises > 0], initial=math.inf))


def _first_crossing(times: Array, excess: Array) -> float | None:
    if not (over := np.flatnonzero(excess >= 0)).size:
        return None
    around = slice(max(over[0] - 1, 0), over[0] + 1)
    return float(np.interp(0.0, excess[around], times[around]))


def _steady_trend(times: Array, values: Array, tolerance: float) -> Array | None:
    """The slope of each column, if both halves of the time agree on it."""
    middle = len(times) // 2
    early, later, trend = (
        np.polyfit(times[rows] - times[0], values[rows], 1)[0]
        for rows in (slice(middle), slice(middle, None), slice(None))
    )
    return trend if np.linalg.norm(later - early) < tolerance * np.linalg.norm(trend) else None
