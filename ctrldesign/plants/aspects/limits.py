"""What limits the motion, beside the bounds on single states and inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.aspects.aspect import Aspect


class Limits(Aspect):
    @property
    def cones(self) -> Sequence[Any]:
        """The edges of the cones that a body axis must keep to."""
        return ()

    def cone_slack(self, state: Expr) -> Expr:
        """For each of `cones`, what must not be negative."""
        return ca.SX(0, 1)

    @property
    def constraints(self) -> Sequence[str]:
        """One text for each entry of `margins`."""
        return ()

    def margins(self, state: Expr, command: Expr, parameters: Expr) -> Expr:
        """By how much each of `constraints` holds. It is negative where one is broken."""
        return ca.SX(0, 1)
