"""The methods that a spec can name. A new one is its own file and one import here."""

# ruff: noqa: F401

from typing import TYPE_CHECKING, TypeAlias

from ctrldesign.methods.adaptive_robust import AdaptiveRobust
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.bdot import Bdot
from ctrldesign.methods.boundary import Boundary
from ctrldesign.methods.custom import Custom
from ctrldesign.methods.fuzzy.method import Fuzzy
from ctrldesign.methods.hinf.method import Hinf
from ctrldesign.methods.hinf.mu import Mu
from ctrldesign.methods.hybrid import Hybrid
from ctrldesign.methods.linear_controller import LinearController
from ctrldesign.methods.lmi_state_feedback import LmiStateFeedback
from ctrldesign.methods.lqr import Lqr
from ctrldesign.methods.nmpc.method import Nmpc
from ctrldesign.methods.noc import Noc
from ctrldesign.methods.pd import Pd
from ctrldesign.methods.pid.method import Pid
from ctrldesign.methods.sliding_mode import SlidingMode
from ctrldesign.methods.super_twisting import SuperTwisting
from ctrldesign.methods.time_optimal import TimeOptimal
from ctrldesign.spec.settings import one_of

METHODS: list[type[Method]] = [
    each
    for each in list(globals().values())
    if isinstance(each, type) and issubclass(each, Method) and each not in (Method, Custom)
]

if TYPE_CHECKING:
    AnyMethod: TypeAlias = Method
else:
    AnyMethod = one_of("method", METHODS, only_in_python=[Custom])
