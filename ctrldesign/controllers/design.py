"""From a plant and a method to a controller: the estimator, the law and the filters, in turn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctrldesign.controllers import filter_chain
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.saved_controller import SavedController
from ctrldesign.controllers.stages.chain import added_stages
from ctrldesign.errors import DesignError
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import Method, Norm, is_late
from ctrldesign.plants.plant import Plant

_WITHOUT = {
    "predictor": "The law makes no allowance for the plant's delay, lag or dead time.",
    "navigation filter": "The law acts on the raw readings of the attitude and the rate.",
}


class DesignedController(NamedTuple):
    controller: Controller
    evidence: Evidence
    norm: Norm | None


def designed_controller(plant: Plant, method: Method, softness: float = 1.0) -> DesignedController:
    """`softness` is a factor on the default bandwidths. Raises DesignError if there is none."""
    softened = method.softened(softness)
    try:
        estimator = filter_chain.design_estimator(plant, method)
        designed = softened.design(filter_chain.seen_by_law(plant, estimator.numbers))
        numbers = {**designed.numbers, **estimator.numbers}
        numbers |= filter_chain.design(plant, softened, numbers)
    except np.linalg.LinAlgError:
        raise DesignError(
            "the design met a singular matrix. Check that the inputs can move every state, and that "
            "the plant's numbers are in consistent units."
        ) from None
    numbers |= plant.designed_numbers()
    if method.guidance.plans and not method.why_on_the_ground(plant):
        numbers["on_board"] = numbers["guards_rate_limits"] = np.array(1.0)
    evidence = (
        designed.evidence + estimator.evidence + method.guidance.evidence(plant, method.sample_time)
    )
    if method.strain_rate_feedback:
        gain, damping = method.strain_rate_feedback.design(plant, method.sample_time)
        numbers, evidence = {**numbers, **gain}, evidence + damping
    if not all(np.isfinite(value).all() for value in numbers.values()):
        raise DesignError("the design overflowed. Check the plant's numbers and sample_time.")
    controller = Controller(
        SavedController(plant=plant.settings, controller=method, numbers=numbers)
    )
    stages = added_stages(controller._control_step.stages)
    evidence += Evidence(list(_on_optional_stages(plant, method)), stages=stages)
    return DesignedController(controller, evidence, designed.norm)


def _on_optional_stages(plant: Plant, method: Method) -> Iterator[str]:
    """Notes on a stage that the plant calls for and does not get, or that is asked for in vain."""
    for name in method.left_out(plant):
        yield f"It has no {name}. {_WITHOUT[name]}"
    if method.predictor and not is_late(plant, method.sample_time):
        yield "predictor = true adds nothing, since the plant has no delay, lag or dead time."
    if method.navigation_filter and not plant.sensing.is_instrumented:
        yield "navigation_filter = true adds nothing, since the plant has no [plant.sensors]."
