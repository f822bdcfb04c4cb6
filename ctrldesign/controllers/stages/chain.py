"""The order of the stages.

A sample starts with these signals:

y, target, target_rate  as the caller gives them
clock                   a packed Clock, if the plant has an epoch
told_health             the caller's `health`
plan, fresh             the plan's packed rows from this sample on, and 1 if it is new
last                    the Bookkeeping of the sample before
law_memory, filter_memory
"""

from __future__ import annotations

from collections.abc import Sequence

from ctrldesign.controllers.stages import (
    allocation,
    bookkeeping,
    estimation,
    law,
    outside_actuators,
    reference,
)
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.stages.supervision import supervision
from ctrldesign.evidence import AddedStage
from ctrldesign.symbolic.stages import Stage


def stages_of(setup: Setup) -> list[Stage]:
    return [
        reference.plan_rows(setup),
        *estimation.stages(setup),  # navigation, fault detection and prediction
        *outside_actuators.stand_ins(setup),
        *supervision(setup),
        *reference.adjustments(setup),
        law.law(setup),
        *allocation.sharing(setup),
        law.soundness(setup),
        *allocation.limits(setup),
        *bookkeeping.stages(setup),
    ]


def added_stages(stages: Sequence[Stage]) -> list[AddedStage]:
    """What these stages add to the law, in the order in which they act.

    Raises LookupError if one changes what the law reads, or its command, and does not say so.
    """
    steering = {"command", *(name for each in stages if each.name == "law" for name in each.reads)}
    present: set[str] = set()
    for each in stages:
        present.update(each.reads)
        if (changed := steering & present & set(each.gives)) and not each.adds:
            raise LookupError(
                f'"{each.name}" changes {sorted(changed)}, and has no `adds` to say so'
            )
        present.update(each.gives)
    added = [one for each in stages for one in each.adds]
    # One that several stages share is listed where it acts last.
    return list(dict.fromkeys(reversed(added)))[::-1]
