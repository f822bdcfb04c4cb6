"""The callable flown near its rest point, with a wrong gain or a delay: does a small kick die away?

The loop is first flown to rest by the exponential Euler step x + integral(exp(A s)) f(x, u), which
has the outside model's own rest points. The kick is then flown on that model's Jacobians there.
"""

import math
from enum import Enum
from itertools import islice

import numpy as np
from scipy.linalg import expm

from tests.support.search.flights import DIVERGED, Wiring

WINDOW = 32  # samples: the first over which the motion is measured. Each later one is twice as long
DOUBLINGS = 5
LONGEST = 2048  # samples that are waited for rest, or flown for a decay rate
RAMP = 128  # samples over which the loads and the plant's errors come on
GENTLE_RAMP = 16 * RAMP
KICK = 1e-5  # of each state's scale
STILL = 1e-8  # of that scale in a sample: a loop that moves less is at rest
NEARLY_STILL = 1e-6
RESTLESS = 1e-3  # a loop that keeps moving by more is cycling, or running away
ROUNDING = 1e-12
NUDGE = 1e-6


class Fate(Enum):
    DECAYS = "decays"
    GROWS = "grows"
    UNDECIDED = "undecided"


class NearRest:
    """One condition of the actuators. It is first flown from the target until it comes to rest."""

    def __init__(self, model, controller, condition, announced=True):
        self._model, self._controller = model, controller
        self._condition, self._announced = condition, announced
        self._dt = controller.sample_time
        self._scales = model.scales(self._dt)
        self._weights = np.divide(1, self._scales, out=0 * self._scales, where=self._scales > 0)
        self._approach = []  # the state at each sample, which brings the callable back to this rest
        self.has_run_off = False  # whether it left a rest point that repels, for another
        self.arrival = self._come_to_rest(RAMP)
        if self.arrival is Fate.GROWS:  # the transient alone may have saturated an unstable plant
            self.arrival = self._come_to_rest(GENTLE_RAMP)

    @property
    def break_points(self):
        return self._model.break_points(self._condition)

    def fate(self, projection=None, gain=1.0, delay=0.0):
        """The part of the command that `projection` picks has its change from rest scaled and delayed."""
        if self.arrival is not Fate.DECAYS:
            return self.arrival
        states = self._states(self._kick, projection, gain, delay)
        first = max(WINDOW, math.ceil(4 * delay / self._dt))
        peaks = [self._peak(states, first)]
        for doubling in range(DOUBLINGS):
            peaks.append(self._peak(states, first * 2**doubling, stop_above=1e3 * peaks[0]))
            if peaks[-1] > 1e3 * peaks[0]:
                return Fate.GROWS
            if peaks[-1] < 1e-3 * max(peaks) and peaks[-1] < peaks[-2]:
                return Fate.DECAYS
        earlier, previous, last = peaks[-3:]
        if last > 3 * previous > 3 * earlier:
            return Fate.GROWS
        return Fate.DECAYS if last < 0.9 * previous else Fate.UNDECIDED

    def decay_rate(self, expected):
        """Measured from 6 to 14 of the expected time constants, or None if that takes too long."""
        early, late, end = (math.ceil(count / (expected * self._dt)) for count in (6, 14, 17))
        if self.arrival is not Fate.DECAYS or end > LONGEST:
            return None
        kicked, left = (
            np.array(list(islice(self._states(share * self._kick), end + 1))) for share in (1, 0)
        )
        motion = self._motion(kicked - left)
        if motion[late:].max() < ROUNDING:
            return math.inf
        return math.log(motion[early:].max() / motion[late:].max()) / ((late - early) * self._dt)

    def _come_to_rest(self, ramp):
        """A fading load makes the target a rest point at first, so that the flight stays near rest."""
        model, condition = self._model, self._condition
        x, trim = model.trim(condition)
        drive = model.actuate(trim, x, condition, self._dt)[1]
        imbalance = model.slope(0.0, x, drive)
        wiring, peaks = Wiring(model, self._controller, self._announced, in_transit=trim), []
        self._approach, ramping = [], ramp // RAMP
        for _ in range(ramping + LONGEST // RAMP):
            peaks.append(0.0)
            for _ in range(RAMP):
                sample = len(self._approach)
                if sample % WINDOW == 0:
                    integral = _integral(self._jacobians(x, drive)[0], self._dt)
                self._approach.append(x)
                self._command = wiring.arriving(x, condition)
                x, drive = model.actuate(self._command, x, condition, self._dt)
                fading = (1 + math.cos(math.pi * min(sample / ramp, 1))) / 2
                change = integral @ (model.slope(0.0, x, drive) - fading * imbalance)
                x, peaks[-1] = x + change, max(peaks[-1], abs(change * self._weights).max())
                if not abs(x).max() < DIVERGED:
                    return Fate.GROWS
            if peaks[-1] < STILL and len(peaks) >= ramping:
                break
        self._state, self._drive = x, drive
        # It would follow a rest point that attracts, and so be slow once the fading load is gone.
        self.has_run_off = max(peaks[ramping:], default=0.0) > max(peaks[:ramping])
        signs = np.random.default_rng(0).choice([-1, -0.6, 0.7, 1], len(x))
        self._kick = max(KICK, 100 * peaks[-1]) * self._scales * signs
        if peaks[-1] < NEARLY_STILL:
            return Fate.DECAYS
        quarter = LONGEST // RAMP // 4
        previous, last = max(peaks[-3 * quarter : -2 * quarter]), max(peaks[-quarter:])
        keeps_moving = last > RESTLESS and last > 0.98 * previous
        return Fate.GROWS if keeps_moving or last > 3 * previous else Fate.UNDECIDED

    def _jacobians(self, x, drive):
        """In the state and in the drive, by central differences."""
        point, size = np.append(x, drive), len(x)

        def slope(at):
            return self._model.slope(0.0, at[:size], at[size:])

        nudges = NUDGE * np.eye(len(point))
        columns = [(slope(point + each) - slope(point - each)) / (2 * NUDGE) for each in nudges]
        return np.hsplit(np.transpose(columns), [size])

    def _sampled(self, projection, gain, part):
        """The matrix from (x, 1, the latest command, a late one, the one before that) to the next x.

        All are changes from rest. For the first `part` of each sample the oldest command still acts.
        """
        a, by_drive = self._jacobians(self._state, self._drive)
        b = by_drive * self._model.effectiveness(self._condition)
        whole, later = _integral(a, self._dt), _integral(a, (1 - part) * self._dt)
        drift = self._model.slope(0.0, self._state, self._drive)
        untouched, changed = b - b @ projection, gain * b @ projection
        free = np.eye(len(a)) + whole @ a
        return np.column_stack(
            [free, whole @ drift, whole @ untouched, later @ changed, (whole - later) @ changed]
        )

    def _states(self, kick, projection=None, gain=1.0, delay=0.0):
        """The state's change from rest at each sample after the kick."""
        wiring = Wiring(self._model, self._controller, self._announced)
        for x in self._approach:
            wiring.arriving(x, self._condition)
        count, age = len(self._command), math.floor(delay / self._dt)
        projection = np.eye(count) if projection is None else projection
        step = self._sampled(projection, gain, delay / self._dt - age)
        x, commands, one = kick, [np.zeros(count)] * (age + 1), np.ones(1)
        while True:
            yield x
            commands.append(wiring.arriving(self._state + x, self._condition) - self._command)
            x = step @ np.concatenate(
                [x, one, commands[-1], commands[-1 - age], commands[-2 - age]]
            )

    def _motion(self, states):
        """How far it moves in each sample."""
        return abs(np.diff(states, axis=0) * self._weights).max(axis=1)

    def _peak(self, states, samples, stop_above=math.inf):
        peak = 0.0
        for _ in range(math.ceil(samples / WINDOW)):
            peak = max(peak, self._motion(list(islice(states, WINDOW))).max())
            if peak > stop_above:
                break
        return peak


def _integral(a, span):
    """Of exp(A s), from 0 to `span`."""
    size = len(a)
    return expm(span * np.block([[a, np.eye(size)], [np.zeros((size, 2 * size))]]))[:size, size:]
