"""The methods that a spec can name. A new one is its own file and one line here."""

from typing import TYPE_CHECKING, TypeAlias

from ctrldesign.controllers import (
    adaptive_robust,
    boundary,
    fuzzy,
    hinf,
    hybrid,
    lmi_state_feedback,
    lqr,
    nmpc,
    noc,
    pd,
    sliding_mode,
    super_twisting,
    time_optimal,
)
from ctrldesign.controllers.law import Method
from ctrldesign.spec.settings import one_of

METHODS: list[type[Method]] = [
    adaptive_robust.AdaptiveRobust,
    boundary.Boundary,
    fuzzy.Fuzzy,
    hinf.Hinf,
    hybrid.Hybrid,
    lmi_state_feedback.LmiStateFeedback,
    lqr.Lqr,
    nmpc.Nmpc,
    noc.Noc,
    pd.Pd,
    sliding_mode.SlidingMode,
    super_twisting.SuperTwisting,
    time_optimal.TimeOptimal,
]

if TYPE_CHECKING:
    AnyMethod: TypeAlias = Method
else:
    AnyMethod = one_of("method", METHODS)
