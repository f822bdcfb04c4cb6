"""The order of the stages.

A sample starts with these signals:

y, target, target_rate  as the caller gives them
told_health             the caller's `health`
plan, fresh             the plan's packed rows from this sample on, and 1 if it is new
last                    the Bookkeeping of the sample before
law_memory, filter_memory
"""

from __future__ import annotations

from ctrldesign.controllers.stages import allocation, bookkeeping, estimation, law, reference
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.stages.supervision import supervision
from ctrldesign.symbolic.stages import Stage


def stages_of(setup: Setup) -> list[Stage]:
    return [
        reference.plan_rows(setup),
        *estimation.stages(setup),  # navigation, fault detection and prediction
        *supervision(setup),
        *reference.adjustments(setup),
        law.law(setup),
        allocation.sharing(setup),
        law.soundness(setup),
        *allocation.limits(setup),
        *bookkeeping.stages(setup),
    ]
