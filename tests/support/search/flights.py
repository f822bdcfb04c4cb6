"""The callable flown through a scenario round an outside model, and what that flight measures."""

import math
from dataclasses import dataclass

import numpy as np

from tests.support.search.models import number

DIVERGED = 1e6
DEFAULT_BAND = 0.02  # of the first error
ON_A_LIMIT = 1e-9  # of an input's range
PAST_A_LIMIT = 1e-3  # of the range through which a state moves


class Wiring:
    """What lies between the plant's state and the command that reaches it: delays and the callable."""

    def __init__(self, model, controller, announced, in_transit=None):
        """`in_transit` is what the dead times hold at first, if not the plant's initial input."""
        self._in_transit = model.initial_input if in_transit is None else in_transit
        self._model, self._controller, self._announced = model, controller, announced
        dt = controller.sample_time
        self._late = math.ceil(model.sensor_delay / dt - 1e-9)
        self._dead = [round(each / dt) for each in model.dead_times]
        self._readings, self.commands = [], []
        controller.reset()

    def arriving(self, x, condition):
        """Takes one sample."""
        sample, controller = len(self.commands), self._controller
        self._readings.append(self._model.measure(x))
        reading = self._readings[max(sample - self._late, 0)]
        health = condition.strength if self._announced else None
        time = sample * controller.sample_time
        self.commands.append(controller(time, reading, self._model.target, health))
        if not any(self._dead):
            return self.commands[-1]
        return np.array(
            [
                self.commands[sample - dead][i] if sample >= dead else self._in_transit[i]
                for i, dead in enumerate(self._dead)
            ]
        )


@dataclass
class Flight:
    """`times` and `states` have `steps` rows to a sample, and `commands` has one."""

    times: np.ndarray
    states: np.ndarray
    commands: np.ndarray
    steps: int
    diverged: bool


def flown(model, controller, scenario, duration, steps):
    dt, conditions = controller.sample_time, model.conditions()
    wiring = Wiring(model, controller, scenario.get("announced", True))
    times, states, diverged = [0.0], [model.start], False
    for sample in range(math.ceil(duration / dt - 1e-9)):
        condition = [each for at, each in conditions if at <= (sample + 1e-9) * dt][-1]
        x, drive = model.actuate(wiring.arriving(states[-1], condition), states[-1], condition, dt)
        h = dt / steps
        for step in range(steps):
            t = sample * dt + step * h
            k1 = model.slope(t, x, drive)
            k2 = model.slope(t + h / 2, x + h / 2 * k1, drive)
            k3 = model.slope(t + h / 2, x + h / 2 * k2, drive)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + model.slope(t + h, x + h * k3, drive))
            times.append(t + h)
            states.append(x)
            if diverged := not abs(x).max() < DIVERGED:
                break
        if diverged:
            break
    return Flight(np.array(times), np.array(states), np.array(wiring.commands), steps, diverged)


@dataclass
class Measured:
    """A metric's value lies from `least` to `most`, whichever way a tie or an edge is read."""

    least: float
    most: float
    size: float  # of the signal that it comes from, to which a limit's slack is in proportion


def measured(model, flight, scenario, sample_time):
    """The metrics of the scenario's duration, which must end on a step. Settling takes the rest too."""
    end = scenario["duration"]
    if flight.diverged and flight.times[-1] <= end:
        return {}
    during = flight.times <= end * (1 + 1e-12)
    times, states = flight.times[during], flight.states[during]
    commands = flight.commands[: math.ceil(end / sample_time - 1e-9)]
    errors, size = model.errors(states)
    largest = size.max()

    def exactly(value, scale):
        return Measured(value, value, scale)

    found = {
        "final_error": exactly(size[-1], size[-1] + 1e-3 * largest),
        "peak_error": exactly(largest, largest),
        "settling_time": _settling_time(model, flight, scenario, sample_time),
        "limit_violations": _limit_violations(model, states, flight.steps),
        "saturated_time": _saturated_time(model, commands, end, sample_time),
    }
    if size[0] > 0:
        overshoot = max(model.overshoot(errors), 0.0)
        found["overshoot"] = exactly(overshoot, overshoot + 0.05 * size[0])
    if "window" in scenario:
        first, last = scenario["window"]
        inside = size[(times >= first - 1e-9) & (times <= last + 1e-9)].max()
        found["window_error"] = found["ape"] = exactly(inside, inside + 1e-3 * largest)
    for name, values in model.signals(states).items():
        found[f"peak_{name}"] = exactly(abs(values).max(), np.ptp(values))
        if values.shape[1] == 1:
            found[f"final_{name}"] = exactly(values[-1, 0], 0.1 * np.ptp(values))
    # The command at the run's last instant may count, though it never acts.
    with_last = model.commanded(flight.commands[: len(commands) + 1])
    for name, values in model.commanded(commands).items():
        peak = abs(values).max()
        found[f"peak_{name}"] = Measured(peak, abs(with_last[name]).max(), peak)
    return found


def _settling_time(model, flight, scenario, sample_time):
    """Settled means that it stays, so this is the last exit from the band in the whole flight."""
    if flight.diverged:
        return Measured(math.inf, math.inf, 0.0)
    size = model.errors(flight.states)[1]
    band = number(scenario.get("settle_within", DEFAULT_BAND * size[0]))
    outside = flight.times[size > 1.002 * band]
    return Measured(outside.max(initial=0.0), math.inf, sample_time)


def _limit_violations(model, states, steps):
    beyond = np.zeros(len(states), dtype=bool)
    for name, (least, most) in model.limits.items():
        values = model.signals(states)[name]
        slack = PAST_A_LIMIT * np.ptp(values)
        beyond |= ((values < least - slack) | (values > most + slack)).any(axis=1)
    # The product looks at every fourth of a sample, and may step over a shorter excursion.
    samples = np.flatnonzero(beyond)
    return Measured(len(set(samples[samples % (steps // 4) == 0] // steps)), math.inf, 0.0)


def _saturated_time(model, commands, end, sample_time):
    least, most = model.input_limits
    near = ON_A_LIMIT * np.where(np.isfinite(most - least), most - least, 0.0)
    held = ((commands <= least + near) | (commands >= most - near)).any(axis=1)
    spans = np.minimum(sample_time, end - sample_time * np.arange(len(commands)))
    return Measured(spans[held].sum(), math.inf, sample_time)
