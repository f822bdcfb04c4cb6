"""The torque and momentum budget of a run: what each source gave, and what the wheels can hold.

Momentum is the integral of the torque, in the axes that the reference frame has at time zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.guidance.reachability import actuated_directions
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import torque_sources
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.simulation.fine_steps import Piece
from ctrldesign.simulation.flight import Flight
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.verification.metrics.trims import sharing

DISTURBANCE = "disturbance"
UNCOMMANDED = "all but the actuators"
MOST_IMBALANCE = 0.01
_SMALL_TURN = 0.1  # rad in a sample: the midpoint rule then errs by 0.04 %
_SMALL_TURN_FOR_PULSES = 0.01  # a pulse is not in the middle of its sample
_ROUNDING = 1e-6  # of the momentum on board: what the simulation itself may lose
_NO_MOMENTUM = 1e-12  # N m s


@dataclass(frozen=True)
class Source:
    """Sizes are lengths of vectors. Without a whole orbit there is no growth and no cyclic part."""

    name: str
    peak_torque: float
    peak_momentum: float
    net_momentum: list[float]  # at the end
    growth: float | None  # in an orbit
    cyclic: float | None  # the greatest distance from its mean, once the growth is taken out


@dataclass(frozen=True)
class Budget:
    sources: Sequence[Source]
    orbits: int  # the whole ones that were flown
    wheel_capacity: float | None  # in the worst direction, of the wheels that work at the end
    cyclic_share: float | None  # of that, for all but the actuators
    growth_share: float | None
    rod_duty: list[float] | None  # each rod's mean dipole, as a share of its limit
    thruster_impulses: list[float] | None
    imbalance: (
        float  # between the total momentum and the integral, as a share of the largest source
    )

    @property
    def uncommanded(self) -> Source:
        return next(each for each in self.sources if each.name == UNCOMMANDED)


def has_budget(plant: Plant) -> bool:
    return bool(plant.environment.period or plant.actuation.pulsed)


def torques_at(
    plant: SpacecraftPlant,
    disturbance: ca.Function | None,
    times: Array,
    states: Array,
    inputs: Array,
) -> dict[str, Array]:
    """Every outside torque, by its source, in body axes."""
    found = torque_sources.by_source(plant, times, states, inputs)
    if disturbance:
        found[DISTURBANCE] = over_rows(disturbance, times[:, None], states)
    return found


def torque_budget(flight: Flight, disturbance: ca.Function | None) -> Budget | None:
    """A run that diverged, or whose disturbance is too fast for the integrator, has none."""
    if flight.diverged or not flight.resolved or len(flight.times) < 2:
        return None
    plant = as_spacecraft(flight.plant)
    period = math.tau / plant.vehicle.orbit_rate if plant.vehicle.orbit_rate else math.inf
    orbits = math.floor(flight.times[-1] / period + 1e-6)
    peaks, momenta = _integrated(flight, disturbance)
    sources = {
        name: _source(name, peaks[name], flight.times, momenta[name], orbits, period)
        for name in momenta
    }
    capacity = _wheel_capacity(plant, flight.fault_schedule.at(len(flight.times)).strength)

    def of_capacity(momentum: float | None) -> float | None:
        return momentum / capacity if capacity and momentum is not None else None

    largest = max(each.peak_momentum for each in sources.values())
    return Budget(
        sources=list(sources.values()),
        orbits=orbits,
        wheel_capacity=capacity,
        cyclic_share=of_capacity(sources[UNCOMMANDED].cyclic),
        growth_share=of_capacity(sources[UNCOMMANDED].growth),
        rod_duty=_rod_duty(flight),
        thruster_impulses=thruster_impulses(flight).tolist() if plant.vehicle.thrusters else None,
        imbalance=_imbalance(flight, momenta, largest),
    )


def _integrated(
    flight: Flight, disturbance: ca.Function | None
) -> tuple[dict[str, float], dict[str, Array]]:
    """Each source's peak torque, and its momentum at each sample, by the midpoint rule."""
    plant, peaks, momenta = as_spacecraft(flight.plant), dict[str, float](), dict[str, Array]()
    actuators, sample_time = torque_sources.commanded(plant), flight.timeline.sample_time
    for piece in _pieces(flight, disturbance):
        spans, times = np.diff(piece.times), (piece.times[1:] + piece.times[:-1]) / 2
        states = (piece.states[1:] + piece.states[:-1]) / 2
        states[:, ATTITUDE] /= np.linalg.norm(states[:, ATTITUDE], axis=1, keepdims=True)
        inputs = piece.inputs.copy()
        since = piece.times[:-1] - np.repeat(flight.times[piece.samples], piece.steps)
        burns = sample_time * inputs[:, plant.thrusts] - since[:, None]
        inputs[:, plant.thrusts] = (burns / spans[:, None]).clip(0, 1)
        torques = torques_at(plant, disturbance, times, states, inputs)
        others = {name: each for name, each in torques.items() if name not in actuators}
        torques = others | {UNCOMMANDED: torque_sources.total(others, len(times))} | torques
        impulses = torque_sources.to_inertial(plant, times, states) * spans[:, None, None]
        for name, torque in torques.items():
            if name not in momenta:
                peaks[name], momenta[name] = 0.0, spool.zeros(len(flight.times), 3)
            peaks[name] = max(peaks[name], _longest(torque))
            gained = np.einsum("kij,kj->ki", impulses, torque).cumsum(axis=0)
            first, stop = piece.samples.start, piece.samples.stop
            at_samples = gained[piece.steps - 1 :: piece.steps]
            momenta[name][first + 1 : stop + 1] = momenta[name][first] + at_samples
        spool.release()
    if plant.vehicle.thrusters:
        peaks["thrusters"] = _while_firing(flight)
    return peaks, momenta


def _pieces(flight: Flight, disturbance: ca.Function | None) -> Iterator[Piece]:
    """The samples themselves, where nothing changes much within one. Fine steps cost far more."""
    plant = as_spacecraft(flight.plant)
    fastest = np.linalg.norm(abs(flight.state_range[:, RATE]).max(axis=0))
    small = _SMALL_TURN_FOR_PULSES if plant.vehicle.thrusters else _SMALL_TURN
    changes = disturbance and any(disturbance.sparsity_jac(each, 0).nnz() for each in (0, 1))
    if changes or plant._assembly.timed_parts or fastest * flight.timeline.sample_time > small:
        yield from flight.between_samples()
        return
    for rows in spool.blocks(flight.states[:-1]):
        ends = slice(rows.start, rows.stop + 1)
        times = flight.times[ends]
        is_regular = np.ones(len(times), dtype=bool)
        yield Piece(rows, 1, times, flight.states[ends], flight.delivered[rows], is_regular)


def _while_firing(flight: Flight) -> float:
    """The thrusters' greatest torque. All pulses begin together, and then end one by one."""
    plant = as_spacecraft(flight.plant)
    assert plant.vehicle.thrusters is not None
    shares, peak = flight.delivered[:-1, plant.thrusts], 0.0
    for rows in spool.blocks(shares):
        for own in shares[rows].T:
            is_on = (shares[rows] >= own[:, None]) & (shares[rows] > 0)
            peak = max(
                peak, _longest(np.where(is_on, 1.0, 0.0) @ plant.vehicle.thrusters.torques.T)
            )
    return peak


def _source(
    name: str, peak: float, times: Array, momentum: Array, orbits: int, period: float
) -> Source:
    largest = max(_longest(momentum[rows]) for rows in spool.blocks(momentum))
    if not orbits:
        return Source(name, peak, largest, momentum[-1].tolist(), None, None)
    span = orbits * period
    count = int(np.searchsorted(times, span))
    around = slice(count - 1, count + 1)
    mean_torque = np.array([np.interp(span, times[around], h) for h in momentum[around].T]) / span

    def without_growth() -> Iterator[Array]:
        for rows in spool.blocks(momentum[:count]):
            yield momentum[rows] - np.outer(times[rows], mean_torque)

    mean = sum(each.sum(axis=0) for each in without_growth()) / count
    cyclic = max(_longest(each - mean) for each in without_growth())
    growth = float(np.linalg.norm(mean_torque)) * period
    return Source(name, peak, largest, momentum[-1].tolist(), growth, cyclic)


def _imbalance(flight: Flight, momenta: Mapping[str, Array], largest: float) -> float:
    """The total comes from the simulated rates and wheels, and so owes nothing to the integrals."""
    plant, worst, held = as_spacecraft(flight.plant), 0.0, 0.0
    sources = [each for name, each in momenta.items() if name != UNCOMMANDED]
    for rows in spool.blocks(flight.states):
        states = flight.states[rows]
        in_body = over_rows(plant._assembly.motion.momentum, states, plant.parameters)
        turns = torque_sources.to_inertial(plant, flight.times[rows], states)
        total = np.einsum("kij,kj->ki", turns, in_body)
        if not rows.start:
            first = total[0]
        worst = max(worst, _longest(total - first - sum(each[rows] for each in sources)))
        held = max(held, _longest(total), _longest(states[:, RATE] @ plant.vehicle.inertia))
    return worst / max(largest, _ROUNDING / MOST_IMBALANCE * held, _NO_MOMENTUM)


def _wheel_capacity(plant: SpacecraftPlant, health: Array) -> float | None:
    """The least momentum, over all directions, that fills a wheel when the allocation shares it."""
    if not plant.wheel_count or actuated_directions(plant, health).shape[1] < 3:
        return None
    shares = np.linalg.norm(health[:, None] * sharing(plant.vehicle, health), axis=1)
    fullest = (shares / plant.vehicle.actuators.max_momentum).max()
    return float(1 / fullest) if fullest else None


def _rod_duty(flight: Flight) -> list[float] | None:
    plant = as_spacecraft(flight.plant)
    if not (rods := plant.vehicle.rods):
        return None
    dipoles, spans = flight.delivered[:-1, plant.dipoles], np.diff(flight.times)
    spent = sum(spans[rows] @ abs(dipoles[rows]) for rows in spool.blocks(dipoles))
    return list(map(float, spent / (spans.sum() * rods.max_dipole)))


def thruster_impulses(flight: Flight) -> Array:
    """Each one's force, times the time for which it fired."""
    plant = as_spacecraft(flight.plant)
    assert plant.vehicle.thrusters is not None
    burnt = np.zeros(len(plant.actuation.pulsed))
    for _, burns in burn_times(flight):
        burnt += burns.sum(axis=0)
    return burnt * plant.vehicle.thrusters.forces


def burn_times(flight: Flight) -> Iterator[tuple[slice, Array]]:
    """Blocks of samples, and how long each thruster fires in each. The run may end within a pulse."""
    shares = flight.delivered[:-1, as_spacecraft(flight.plant).thrusts]
    spans = np.diff(flight.times)[:, None]
    for rows in spool.blocks(shares):
        yield rows, np.minimum(flight.timeline.sample_time * shares[rows], spans[rows])


def _longest(vectors: Array) -> float:
    return math.sqrt(np.einsum("ij,ij->i", vectors, vectors).max(initial=0.0))
