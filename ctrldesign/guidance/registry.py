"""The kinds of guidance that a controller can name."""

from typing import TYPE_CHECKING, ClassVar, Literal, TypeAlias

from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.plan import Guidance, Plan, Situation
from ctrldesign.guidance.smooth import Smooth
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.settings import one_of


class NoGuidance(Guidance):
    """The law regulates straight to the target."""

    kind: Literal["none"] = "none"
    plans: ClassVar[bool] = False

    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        return Plan.hold(plant, situation)


KINDS: list[type[Guidance]] = [NoGuidance, MinimumTime, Smooth]

if TYPE_CHECKING:
    AnyGuidance: TypeAlias = Guidance
else:
    AnyGuidance = one_of("kind", KINDS, shorthand=True)
