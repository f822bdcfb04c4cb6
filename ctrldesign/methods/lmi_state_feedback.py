"""One gain with a certified H-infinity bound and pole region, over a range of plants."""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import combinations
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictInt
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence, Scaling, numbered
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.linear.checks import stable_loop
from ctrldesign.methods.linear.design_model import Cost, DesignModel, Pushes, cost_norm
from ctrldesign.methods.linear.state_feedback import StateFeedback, observed, observed_controller
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Damping, Frequency, Positive, Unit
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.linearised import Linearised, linearised
from ctrldesign.synthesis.norms import hinf_norm
from ctrldesign.synthesis.polytope import Region, Vertex, robust_gain
from ctrldesign.synthesis.realisation import square_root

_INERTIA_SPREAD = 0.2
_MOST_WORK = 5e5  # vertices times states^4: the solver's time grows about so


class LmiStateFeedback(StateFeedback):
    """State feedback for every plant between the `variations`."""

    method: Literal["lmi_state_feedback"] = "lmi_state_feedback"
    weights: Weights | None = None
    """Gamma bounds the root of this cost, for a disturbance of unit energy."""
    inertia_spread: Annotated[float, Unit(least=0, below=1)] | None = None
    """Each moment of inertia's relative error: 20 % by default."""
    wheel_failures: Annotated[StrictInt, Field(ge=0)] | None = None
    """How many may fail unannounced: by default 1, if any one can be spared."""
    decay_rate: Annotated[float, Unit("1/s", least=0)] | None = None
    """Every pole's least. By default 0.7 of `lqr`'s with these weights, as far as one gain can
    certify."""
    damping: Damping = 0.0
    """Every pole's least damping ratio."""
    max_frequency: Frequency | None = None
    """Every pole's greatest size. By default about 1 / sample_time, or above the model's poles."""
    tolerance: Positive = 0.3
    """Gamma's excess over the least. Less raises the gain."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if self.max_frequency and self.max_frequency <= (self.decay_rate or 0):
            raise SpecError("no pole this small decays at decay_rate. Raise it.", "max_frequency")
        if "inertia" in plant.variation.dispersible:
            self._failures(as_spacecraft(plant))
            return
        for key in ("inertia_spread", "wheel_failures"):
            if getattr(self, key) is not None:
                raise SpecError("this key is for a spacecraft. Use variations.", key)

    def synthesised(self, model: DesignModel) -> Design:
        plants, cost = self._polytope(model), model.cost(self.weights)
        if not self.affordable(model):
            raise DesignError(
                f"{len(plants)} vertices of {len(cost.q)} states would take the solver minutes. "
                "Lower design_modes or order, or ask for fewer variations and failures."
            )
        sizes = model.disturbance_sizes
        vertices = [(a, b, e * sizes) for a, b, e, _ in map(model.reduce, plants.values())]
        weighted = block_diag(square_root(cost.q).T, square_root(cost.r).T)
        c, d = np.hsplit(weighted, [len(cost.q)])
        *ambitious, modest = self._regions(model, cost, vertices)
        for region in ambitious:
            with suppress(DesignError):
                robust = robust_gain(vertices, c, d, region, self.tolerance)
                break
        else:
            region, robust = modest, robust_gain(vertices, c, d, modest, self.tolerance)
        found = observed(model, robust.gain)
        numbers = self.with_integral_action(model, found).numbers
        for name, each in plants.items():
            stable_loop(model, self.whole(observed_controller(numbers), numbers), each, name)
        note = (
            f"One gain and one Lyapunov function serve {len(vertices)} vertices, and so every plant "
            "between them. The certificate is for continuous feedback of the design model's state. "
            "The sampled loop is checked apart, on the whole plant at each vertex."
        )
        if not robust.is_least:
            note += " The solver could not minimise gamma, so a lower one may exist."
        checks = [
            Check("Gamma, certified by eigenvalues", robust.gamma, "", True, "gamma"),
            *_at_vertices(vertices, c - d @ robust.gain, robust.gain, region, robust.gamma),
        ]
        scaling = Scaling(
            "signals of gamma",
            "Each disturbance is divided by this size, which is that of a full effort.",
            numbered("disturbance", np.atleast_1d(sizes)),
        )
        scalings = [scaling] if np.any(sizes != 1) else []
        evidence = Evidence([note], checks, scalings=scalings) + cost.evidence + found.evidence
        return Design(
            found.numbers,
            evidence,
            cost_norm(cost, Pushes(sizes, model.whole.e[:, :0]), np.zeros((len(model.whole.c), 0))),
        )

    def affordable(self, model: DesignModel) -> bool:
        return len(self._polytope(model)) * len(model.projection) ** 4 <= _MOST_WORK

    def _regions(self, model: DesignModel, cost: Cost, vertices: list[Vertex]) -> list[Region]:
        """Fastest first. Left to itself, the least gamma buys a flat response with a slow pole."""
        decays = [self.decay_rate or 0.0]
        if self.decay_rate is None:
            a, b, _, _ = model.sampled
            slowest = -math.log(abs(np.linalg.eigvals(a - b @ model.regulator(cost))).max())
            decays = [share * max(slowest, 0) / self.sample_time for share in (0.7, 0.2, 0)]
        own = max(abs(np.linalg.eigvals(a)).max() for a, _, _ in vertices)
        radius = self.max_frequency or max(model.fastest, 1.5 * own, 4 * decays[0])
        return [Region(decay, self.damping, radius) for decay in decays]

    def _polytope(self, model: DesignModel) -> dict[str, Linearised]:
        plant = model.plant
        plants = {"the plant": model.whole}
        if "inertia" not in plant.variation.dispersible:
            return plants | self.varied(plant)
        if spread := _INERTIA_SPREAD if self.inertia_spread is None else self.inertia_spread:
            plants = {
                f"inertia times {', '.join(f'{each:g}' for each in scale)}": linearised(
                    plant.varied(TruePlant(inertia_scale=scale.tolist()))
                )
                for scale in 1 + spread * unit_box.corners(3)
            }
        return {
            name + failed: each._replace(b=each.b @ share)
            for name, each in (plants | self.varied(plant)).items()
            for failed, share in self._failures(as_spacecraft(plant)).items()
        }

    def _failures(self, plant: SpacecraftPlant) -> dict[str, Array]:
        """The torque that arrives for a torque asked, when wheels fail and the law is not told."""
        actuators, wheels = plant.vehicle.actuators, plant.actuation.wheel_count
        authority = actuators.axes * actuators.max_torque
        most = min(wheels, 1) if self.wheel_failures is None else self.wheel_failures
        if most > wheels or math.comb(wheels, most) > limits.FAILURE_SETS:
            cause = (
                f"with {wheels} wheels this is too many: at most {limits.FAILURE_SETS} sets "
                "of them may fail. Lower it."
            )
            raise SpecError(cause, "wheel_failures")
        found: dict[str, Array] = {"": np.eye(3)}
        for failed in (each for k in range(most) for each in combinations(range(wheels), k + 1)):
            left = authority * ~np.isin(np.arange(wheels), failed)
            numbers = " and ".join(str(index + 1) for index in failed)
            if np.linalg.matrix_rank(left, rtol=1e-4) == 3:
                found[f" without wheel {numbers}"] = left @ np.linalg.pinv(authority)
            elif self.wheel_failures is None:
                return {"": np.eye(3)}
            else:
                raise SpecError(
                    f"without wheel {numbers} an axis has no torque, and no linear law can hold "
                    'it. Lower this, or use "nmpc".',
                    "wheel_failures",
                )
        return found


def _at_vertices(
    vertices: list[Vertex], output: Array, gain: Array, region: Region, gamma: float
) -> list[Check]:
    """The certificate's claims, recomputed at each vertex without it."""
    norm = max(hinf_norm(a - b @ gain, e, output) for a, b, e in vertices)
    poles = np.concatenate([np.linalg.eigvals(a - b @ gain) for a, b, _ in vertices])
    decay, size = float(-poles.real.max()), float(np.abs(poles).max())
    damping = float((-poles.real / np.abs(poles)).min())
    return [
        Check("Largest norm at a vertex", norm, "", norm <= gamma * (1 + 1e-5)),
        Check("Least decay rate at a vertex", decay, "1/s", decay >= region.decay),
        Check("Least damping ratio at a vertex", damping, "", damping >= region.damping),
        Check("Largest pole at a vertex", size, "1/s", size <= region.radius),
    ]
