"""The settings and the design procedure that the linear methods share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import casadi as ca
import numpy as np
from pydantic import Field, StrictInt

from ctrldesign.arrays import Designed
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import SETTLING
from ctrldesign.methods.base.variations import Variations, varied_plants
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.linear.attitude_model import AttitudeModel
from ctrldesign.methods.linear.checks import GOOD_DISK_MARGIN, Loops
from ctrldesign.methods.linear.design_model import DesignModel, Reducing
from ctrldesign.methods.linear.integral_action import disturbance_observer, rejecting, with_observer
from ctrldesign.methods.linear.law import Compensator, Feedback, linear_law, with_integral
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Count, Duration, Weight
from ctrldesign.synthesis.linearised import Linearised, linearised
from ctrldesign.synthesis.realisation import System

_MODELS: dict[str, type[DesignModel]] = {"order": DesignModel, "design_modes": AttitudeModel}
_UNROLLED_ENTRIES = 5000  # of a matrix: a larger one is multiplied in a loop


class LinearMethod(Method):
    design_modes: Annotated[StrictInt, Field(ge=0)] | None = None
    """How many of a spacecraft's lowest modes it is designed on. By default, the fewest of 0, 2, 4, 8
    and 16 that leave a disk margin of 0.4 with all modes, 15 % off in frequency."""
    vibration: Weight | None = None
    """The weight on their energy, relative to the hub's rate: 0.1 by default."""
    order: Count | None = None
    """For general plants: the design model's most states. By default, the fewest of 20, 40 and 80
    that leave that margin."""
    reduction: Literal["balanced", "modal"] = "balanced"
    """How it reaches that order."""
    integral_time: Duration | None = None
    """The time constant of cancelling a steady load. Without it, only `lqr` with default weights does
    so."""
    variations: Variations = []
    """Other plants that it must stabilise. Margins are the worst over them."""

    plant_kinds: ClassVar[tuple[str, ...] | None] = None
    reads_state: ClassVar[bool] = False
    linear: ClassVar[bool] = True  # false if it is linear only near the target

    @abstractmethod
    def synthesised(self, model: DesignModel) -> Design:
        """The numbers of `feedback`."""

    @abstractmethod
    def near_rest(self, numbers: Designed) -> Mapping[str, System]:
        """Each sampled controller, from errors to effort, that it can be near the target."""

    @abstractmethod
    def feedback(self, plant: Plant, numbers: Designed) -> Feedback: ...

    def affordable(self, model: DesignModel) -> bool:
        """Whether a synthesis of this size ends in reasonable time."""
        return True

    def check(self, plant: Plant) -> None:
        super().check(plant)
        kind = _MODELS[plant.defaults.reduced_by]
        for key in (key for other in _MODELS.values() if other is not kind for key in other.keys):
            if getattr(self, key) is not None:
                raise SpecError(f"this key is not for this kind of plant. Use {kind.remedy}.", key)
        modes = plant.sensing.unmeasured_modes
        if (self.design_modes or 0) > modes:
            raise SpecError(f"the plant has {modes} modes. Ask for no more.", "design_modes")
        if self.integral_time and self.integral_time < 2 * self.sample_time:
            raise SpecError("this is under two samples. Lengthen it.", "integral_time")
        check_weights(getattr(self, "weights", None), plant)
        self.true_plants(plant)

    def design(self, plant: Plant) -> Design:
        variations = self.varied(plant)
        tried: list[tuple[tuple[float, float], DesignModel, Design, dict[str, Loops]]] = []
        failures = []
        for model in self._models(plant):
            try:
                design = self.with_integral_action(model, self.synthesised(model))
                loops = {
                    part: Loops.closed(model, self.whole(controller, design.numbers), variations)
                    for part, controller in self.near_rest(design.numbers).items()
                }
            except DesignError as error:
                failures.append(error)
                continue
            tried.append((min(each.rank for each in loops.values()), model, design, loops))
            if tried[-1][0][0] >= GOOD_DISK_MARGIN:
                break
        if not tried:
            raise failures[-1]
        _, model, design, loops = max(tried, key=lambda each: each[0])
        evidence = design.evidence + Evidence([model.description])
        for part, each in loops.items():
            evidence += each.evidence(part)
        settling_time = np.array(SETTLING / self._bandwidth(model))
        return Design({**design.numbers, "settling_time": settling_time}, evidence, design.norm)

    def load_rate(self, bandwidth: float) -> float:
        """The rate at which a steady load is cancelled, or 0 for no integral action."""
        return 1 / self.integral_time if self.integral_time else 0.0

    def with_integral_action(self, model: DesignModel, design: Design) -> Design:
        bandwidth = self._bandwidth(model)
        if not (rate := self.load_rate(bandwidth)):
            return design
        controller = next(iter(self.near_rest(design.numbers).values()))
        observer = disturbance_observer(model, controller, bandwidth, rate)
        check = Check("Time constant of the integral action", 1 / rate, model.plant.time_unit)
        numbers = {**design.numbers, **observer.numbers("load")}
        return Design(numbers, design.evidence + Evidence(checks=[check]), design.norm)

    def whole(self, controller: System, numbers: Designed) -> System:
        """A controller of `near_rest`, with its integral action."""
        if "load_a" in numbers:
            return with_observer(controller, Compensator.read(numbers, "load"))
        return with_integral(controller, self._drift(numbers))

    def _bandwidth(self, model: DesignModel) -> float:
        return model.cost(getattr(self, "weights", None)).bandwidth

    def _drift(self, numbers: Designed) -> float:
        """The `share` of `linear_law`."""
        if self.integral_time is None or "load_a" in numbers:
            return 0.0
        return self.sample_time / self.integral_time

    def law(self, plant: Plant, numbers: Designed) -> Law:
        controller = self.whole(self.near_rest(numbers)[""], numbers) if self.linear else None
        feedback = self.feedback(plant, numbers)
        if "load_a" in numbers:
            feedback = rejecting(feedback, Compensator.read(numbers, "load"))
        law = linear_law(plant, feedback, self._drift(numbers), controller)
        if self.linear and max(each.size for each in numbers.values()) > _UNROLLED_ENTRIES:
            law = replace(law, symbol=ca.MX, has_derivatives=True)
        return replace(law, settling_time=float(numbers["settling_time"]))

    def varied(self, plant: Plant) -> dict[str, Linearised]:
        return {name: linearised(each) for name, each in self.true_plants(plant).items()}

    def true_plants(self, plant: Plant) -> dict[str, Plant]:
        return varied_plants(plant, self.variations)

    def _models(self, plant: Plant) -> Iterator[DesignModel]:
        """The models to try, smallest first."""
        given = Reducing(self.order, self.reduction, self.design_modes, self.vibration)
        models = _MODELS[plant.defaults.reduced_by].candidates(plant, self, given)
        seen: set[int] = set()
        for model in models:
            if seen and not self.affordable(model):
                return
            if len(model.projection) not in seen:
                seen.add(len(model.projection))
                yield model


def check_weights(weights: Weights | None, plant: Plant) -> None:
    if weights is None:
        return
    weights.check(plant)
    if weights.wheel_momentum:
        cause = 'this method leaves the wheels\' momenta alone. Remove this, or use "nmpc".'
        raise SpecError(cause, "weights", "wheel_momentum")
