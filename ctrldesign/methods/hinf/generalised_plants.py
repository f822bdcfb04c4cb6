"""The two sampled H-infinity problems that `hinf` poses, each as a generalised plant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.evidence import Chart, Curve
from ctrldesign.methods.base.method import LoopSignals, Norm
from ctrldesign.synthesis.charts import sensitivity_chart
from ctrldesign.synthesis.frequency_response import Response
from ctrldesign.synthesis.hinf.sampled import closed_loop, tustin
from ctrldesign.synthesis.linearised import Linearised
from ctrldesign.synthesis.realisation import System, square_root

_FAR_LIMIT = 0.01  # the limit on T, far above its roll-off


@dataclass(frozen=True)
class Rejection:
    """From (disturbance, noise) to the root of x' Q x + u' R u. The sizes make each about 1."""

    noise: Array
    r: Array

    def plant(self, sampled: Linearised, q: Array) -> System:
        a, b, e, c = sampled
        n, m, k, p = len(a), len(b.T), len(e.T), len(c)
        d = np.zeros((n + m + p, k + p + m))
        d[n : n + m, k + p :], d[n + m :, k : k + p] = np.eye(m), np.eye(p)
        return System(
            a,
            np.hstack([e, np.zeros((n, p)), b @ self._inputs]),
            np.vstack([square_root(q).T, np.zeros((m, n)), c / self.noise[:, None]]),
            d,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """How many measurements and controls the generalised plant has."""
        return len(self.noise), len(self.r)

    def unscaled(self, controller: System) -> System:
        return _between(self._inputs, controller, np.diag(1 / self.noise))

    def charts(self, sampled: Linearised, controller: System) -> list[Chart]:
        return []

    @property
    def _inputs(self) -> Array:
        return np.linalg.inv(square_root(self.r)).T


@dataclass(frozen=True)
class MixedSensitivity:
    """|S| < 1 / |W1|, |K S| < `effort` and |T| < 1 / |W3|, for the plant `outputs` G `inputs`.

    W1 = (s / peak + bandwidth) / (s + bandwidth steady_error), and
    W3 = (s + roll_off / peak) / (0.01 s + roll_off). With more outputs than inputs S cannot be
    small in every direction, so the transposed problem is solved: S and T are then at the input.
    """

    outputs: Array
    inputs: Array
    bandwidth: float
    peak: float
    steady_error: float
    effort: float
    roll_off: float | None
    input_disturbance: float
    sample_time: float

    @property
    def _transposed(self) -> bool:
        return len(self.outputs) > len(self.inputs)

    @property
    def shape(self) -> tuple[int, int]:
        sizes = len(self.outputs), len(self.inputs)
        return min(sizes), max(sizes)

    def plant(self, sampled: Linearised, q: Array) -> System:
        """From (r, d, u) to (W1 y, u / effort, W3 C x, y), with y = C x + r."""
        a, b, c = self._scaled(sampled)
        p, m = self.shape
        pushed = [self.input_disturbance * b] if self.input_disturbance else []
        b = np.hstack([np.zeros((len(a), p)), *pushed, b])
        r, u = np.eye(p, len(b.T)), np.eye(len(b.T))[-m:]
        weights = self._weights()
        signals = [(c, r), (c, 0 * r)][: len(weights)]
        seen, direct = (np.vstack(each) for each in zip(*signals, strict=True))
        wa, wb, wc, wd = (
            np.kron(block_diag(*parts), np.eye(p)) for parts in zip(*weights, strict=True)
        )
        plain = np.hstack([np.vstack([np.zeros((m, len(a))), c]), np.zeros((m + p, len(wa)))])
        return System(
            np.block([[a, np.zeros((len(a), len(wa)))], [wb @ seen, wa]]),
            np.vstack([b, wb @ direct]),
            np.vstack([np.hstack([wd @ seen, wc]), plain]),
            np.vstack([wd @ direct, u / self.effort, r]),
        )

    def unscaled(self, controller: System) -> System:
        a, b, c, d = controller
        controller = System(a.T, c.T, b.T, d.T) if self._transposed else controller
        return _between(self.inputs, controller, self.outputs)

    def charts(self, sampled: Linearised, controller: System) -> list[Chart]:
        """S, T and K S against their weights, for the controller as it was synthesised."""
        (a, b, c), (p, m) = self._scaled(sampled), self.shape
        inputs = np.hstack([np.zeros((len(a), p)), b])
        loops = [
            Response(closed_loop(System(a, inputs, seen, direct), controller), self.sample_time)
            for seen, direct in [
                (np.vstack([c, c]), np.vstack([np.eye(p, p + m)] * 2)),
                (np.vstack([0 * b.T, c]), np.roll(np.eye(p + m), m, axis=0)),
            ]
        ]
        title = f"S and T at the {'input' if self._transposed else 'output'}, and their limits"
        shaped = sensitivity_chart(title, loops[0])
        grid = shaped.curves[0].x
        limits = [
            Curve("", grid, [1 / abs(weight(each).item()) for each in grid], "limit")
            for weight in (Response(each, self.sample_time) for each in self._weights())
        ]
        used = [float(np.linalg.norm(loops[1](each), 2)) / self.effort for each in grid]
        curves = [Curve("", grid, used), Curve("", [grid[0], grid[-1]], [1, 1], "limit")]
        return [
            sensitivity_chart(title, loops[0], tuple(limits)),
            Chart(
                "K S and its limit",
                shaped.x_label,
                "Share of the limit",
                curves,
                True,
                True,
                caption="Each curve should stay below its dashed limit, times gamma.",
            ),
        ]

    def norm(self) -> Norm:
        """Of W1 S, K S / effort and W3 T, stacked, or side by side where they are at the input."""
        weights = [Response(each, self.sample_time) for each in self._weights()]
        per_limit, noise = np.linalg.inv(self.inputs) / self.effort, np.linalg.pinv(self.outputs)
        if self._transposed:
            return Norm(_Through(self.inputs), noise, _AtInput(weights, per_limit, self.effort))
        return Norm(
            _Through(self.inputs[:, :0]), noise, _AtOutput(weights, per_limit, self.outputs)
        )

    def _scaled(self, sampled: Linearised) -> tuple[Array, Array, Array]:
        a, b, c = sampled.a, sampled.b @ self.inputs, self.outputs @ sampled.c
        return (a.T, c.T, b.T) if self._transposed else (a, b, c)

    def _weights(self) -> list[System]:
        """W1, and W3 if there is one, from (gain at infinity, zero, pole)."""
        shapes = [(1 / self.peak, self.bandwidth * self.peak, self.bandwidth * self.steady_error)]
        if self.roll_off:
            shapes.append((1 / _FAR_LIMIT, self.roll_off / self.peak, self.roll_off / _FAR_LIMIT))
        return [
            tustin(
                System(*np.reshape([-pole, 1, gain * (zero - pole), gain], (4, 1, 1))),
                self.sample_time,
            )
            for gain, zero, pole in shapes
        ]


def _between(left: Array, system: System, right: Array) -> System:
    return System(system.a, system.b @ right, left @ system.c, left @ system.d @ right)


@dataclass(frozen=True)
class _Through:
    """Disturbances that enter as these mixtures of the efforts do."""

    mixtures: Array

    def __call__(self, true: Linearised) -> Array:
        return true.b @ self.mixtures


@dataclass(frozen=True)
class _AtOutput:
    weights: list[Response]
    per_limit: Array
    outputs: Array

    def __call__(self, frequency: float, loop: LoopSignals) -> Array:
        s = self.outputs @ loop.output
        shaped = _shaped(self.weights, frequency, s, s - np.eye(len(s)))
        return np.vstack([*shaped, self.per_limit @ loop.effort])


@dataclass(frozen=True)
class _AtInput:
    weights: list[Response]
    per_limit: Array
    effort: float

    def __call__(self, frequency: float, loop: LoopSignals) -> Array:
        m = len(self.per_limit)
        t = self.effort * self.per_limit @ loop.effort[:, :m]
        shaped = _shaped(self.weights, frequency, t + np.eye(m), t)
        return np.hstack([*shaped, self.per_limit @ loop.effort[:, m:]])


def _shaped(weights: list[Response], frequency: float, s: Array, t: Array) -> list[Array]:
    return [weight(frequency) * part for weight, part in zip(weights, [s, t], strict=False)]
