"""The loop of an uncertain linear plant, assembled from the spec's text, the callable and SciPy."""

from itertools import product

import numpy as np
from scipy.linalg import expm

from ctrldesign.arrays import flat

_WARM_UP = 400  # samples, in which a Kalman filter's gain settles
_BLOCKS = 100  # rows of the Hankel matrix
_NUDGE = 1e-6
_FLIGHT = 40_000  # samples
_GROWTH = 1e-6  # in a sample: the identified integrators are no more accurate


class Loop:
    def __init__(self, spec, problem):
        self.plant, self.sample_time = spec.plant, spec.controller["sample_time"]
        stated = self.plant["uncertainty"]
        self.ranges, self.gain = stated.get("parameters", {}), stated.get("gain", 0)
        self.inputs = problem.plant.inputs
        self.count = len(self.ranges) + (len(self.inputs) if self.gain else 0)
        state, self.command = problem.plant.trim(spec.target or {})
        self.reading = flat(problem.plant.measure(state))
        delays = self.plant.get("delays", {})
        self.late = round(max(delays.values(), default=0) / self.sample_time)
        # Only a plant with an offset does not rest at zero, where rounding is least.
        at_zero = not self._matrices(np.zeros((1, self.count)))[0][..., -1].any()
        state = 0 * state if at_zero else state
        self._controller, self._target = problem.design("it"), flat(problem.plant.target_of(state))
        self.law = _identified(self._controller, flat(problem.plant.measure(state)), self._target)

    @np.errstate(all="ignore")
    def lost(self, points, growth=_GROWTH):
        """For each row of deviations, whether the loop grows or an input rests beyond its limit."""
        step, measured = self._matrices(points)
        (a, b, c, d), n, m = self.law, step.shape[1], len(self.inputs)
        # The state is the plant's, the commands of the last samples, the law's, and the constant 1.
        past = m * (self.late + 1)
        x, commands, memory, (one,) = np.split(
            np.eye(n + past + len(a) + 1), np.cumsum([n, past, len(a)])
        )
        error = measured @ np.vstack([x, commands[-m:], one]) - np.outer(self.reading, one)
        asked = np.outer(self.command, one) + c @ memory + d @ error
        queue = np.concatenate([asked, _each(commands[:-m], points)], axis=1)
        given = np.concatenate([_each(x, points), queue[:, -m:], _each([one], points)], axis=1)
        whole = np.concatenate([step @ given, queue, a @ memory + b @ error], axis=1)
        loop, forcing = whole[..., :-1], whole[..., -1:]
        sound = np.isfinite(whole).all(axis=(1, 2))
        loop[~sound] = 0
        grows = abs(np.linalg.eigvals(loop)).max(axis=1) > 1 + growth
        loop[grows] = 0
        # The leak leaves a conserved quantity at zero.
        rest = np.linalg.solve((1 + 1e-9) * np.eye(loop.shape[1]) - loop, forcing)[:, n : n + m, 0]
        limits = self.plant.get("limits", {})
        lower, upper = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in self.inputs])
        return ~sound | grows | ((rest < lower) | (rest > upper)).any(axis=1)

    def lost_within(self, size, number=1500):
        """Of the corners, points along each edge, and seeded ones in a box of this size."""
        random = np.random.default_rng(0)
        corners = np.array(list(product([-1.0, 1.0], repeat=self.count)))
        edges = corners[random.integers(len(corners), size=number // 2)]
        along = random.integers(self.count, size=len(edges))
        edges[np.arange(len(edges)), along] = random.uniform(-1, 1, len(edges))
        inside = random.uniform(-1.3, 1.3, (number // 2, self.count)).clip(-1, 1)
        points = size * np.vstack([corners, edges, inside])
        return points[self.lost(points)]

    def decays_in_flight(self, point):
        """Whether the callable itself brings a kick back to zero. The identified law can be far off."""
        (step,), (measured,) = self._matrices(point[None])
        self._controller.reset()
        x, sent = np.full(len(step), _NUDGE), [np.zeros(len(self.inputs))] * (self.late + 1)
        sizes = []
        for sample in range(_FLIGHT):
            reading = measured @ np.r_[x, sent[-1], 1]
            sent = [self._controller(sample * self.sample_time, reading, self._target), *sent[:-1]]
            x = step @ np.r_[x, sent[-1], 1]
            sizes.append(abs(x).max())
        *_, earlier, last = map(np.max, np.array_split(sizes, 4))
        return last < max(0.9 * earlier, _NUDGE**3)

    def _matrices(self, points):
        """The next state and the reading, from (x, u, 1). The reading's u is the last sample's."""
        values = {
            name: (low + high) / 2 + (high - low) / 2 * column
            for (name, (low, high)), column in zip(self.ranges.items(), points.T, strict=False)
        }

        def table(rows, **signals):
            found = [
                [_value(entry, values | signals) + 0 * points[:, 0] for entry in row]
                for row in rows
            ]
            return np.moveaxis(found, -1, 0)

        form = self._of_equations if self.plant["kind"] == "equations" else self._of_matrices
        motion, measured = form(table)
        n, size = motion.shape[1:]
        if self.gain:
            for each in (motion, measured):
                each[..., n:-1] *= 1 + self.gain * points[:, None, len(self.ranges) :]
        square = np.pad(motion, [(0, 0), (0, size - n), (0, 0)])
        if period := self.plant.get("sample_time"):
            square[:, n:, n:] = np.eye(size - n)
            return np.linalg.matrix_power(square, round(self.sample_time / period))[:, :n], measured
        # SciPy's shortcut for a triangular matrix fails on nearly equal lags. A swap apart avoids it.
        square = np.pad(np.nan_to_num(square * self.sample_time), [(0, 0), (0, 2), (0, 2)])
        square[:, -1, -2] = square[:, -2, -1] = 1
        return expm(square)[:, :n, :size], measured

    def _of_equations(self, table):
        states = self.plant["states"]
        formulas = self.plant.get("derivatives") or self.plant["updates"]
        outputs = self.plant.get("outputs", states)
        outputs = outputs.values() if isinstance(outputs, dict) else outputs
        rows, names = [[each] for each in (*formulas.values(), *outputs)], states + self.inputs
        *columns, offset = (
            table(rows, **dict(zip(names, unit, strict=True)))
            for unit in np.eye(len(names) + 1, len(names))
        )
        whole = np.concatenate([*(each - offset for each in columns), offset], axis=2)
        return np.split(whole, [len(states)], axis=1)

    def _of_matrices(self, table):
        plant = self.plant if "A" in self.plant else _controllable_form(self.plant)
        n, m = len(plant["A"]), len(self.inputs)
        c = np.atleast_2d(np.array(plant.get("C", np.eye(n)), dtype=object))
        b, d = (
            np.array(plant["B"], dtype=object).reshape(n, m),
            np.full((len(c), m), plant.get("D", 0)),
        )
        return (
            table([[*left, *right, 0] for left, right in zip(*pair, strict=True)])
            for pair in [(plant["A"], b), (c, d)]
        )


def _each(matrix, points):
    return np.tile(matrix, (len(points), 1, 1))


def _value(entry, names):
    return eval(entry.replace("^", "**"), {}, names) if isinstance(entry, str) else entry


def _controllable_form(plant):
    lead, *below = plant["denominator"]
    n = len(below)
    through, *above = [0] * (n + 1 - len(plant["numerator"])) + plant["numerator"]
    through = through and through / lead
    below = [f"({each}) / ({lead})" for each in below]
    c = [f"({b}) / ({lead}) - {through} * {a}" for a, b in zip(below, above, strict=True)]
    a = [[f"-{each}" for each in below], *np.eye(n - 1, n).tolist()]
    return {"A": a, "B": np.eye(n)[0], "C": c, "D": through}


def _identified(controller, reading, target):
    """A realisation of the callable's impulse response about this reading (Ho and Kalman)."""

    def answers(nudge):
        controller.reset()
        readings = np.tile(reading, (_WARM_UP + 2 * _BLOCKS + 1, 1))
        readings[_WARM_UP] += nudge
        times = controller.sample_time * np.arange(len(readings))
        return np.array([controller(*each, target) for each in zip(times, readings, strict=True)])

    nudges, still = _NUDGE * np.eye(len(reading)), answers(0)
    pulses = np.stack([(answers(each) - still)[_WARM_UP:] for each in nudges], axis=2) / _NUDGE
    # An unstable law is followed only while it stays far from its limits.
    sizes = abs(pulses).max(axis=(1, 2))
    pulses = pulses[: np.append(sizes > 1e3 * sizes[:3].max(), True).argmax()]
    (m, p), blocks = pulses.shape[1:], (len(pulses) - 1) // 2
    hankel, shifted = (
        np.block([[pulses[i + j + k] for j in range(blocks)] for i in range(blocks)])
        for k in (1, 2)
    )
    left, values, right = np.linalg.svd(hankel)
    noise = 1e-7 if reading.any() else 1e-12
    order = (values > noise * max(values[0], sizes[0])).sum()
    left, root, right = left[:, :order], np.sqrt(values[:order]), right[:order]
    a = (left / root).T @ shifted @ (right.T / root)
    return a, root[:, None] * right[:, :p], left[:m] * root, pulses[0]
