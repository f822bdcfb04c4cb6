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

    @property
    def sun_cones(self) -> Sequence[Any]:
        """Those of `cones` that follow the Sun."""
        return [each for each in self.cones if each.follows_sun]

    def cone_slack(self, state: Expr, sun: Expr | None = None) -> Expr:
        """For each of `cones`, what must not be negative. `sun_cones` need the Sun's direction."""
        return ca.SX(0, 1)

    @property
    def constraints(self) -> Sequence[str]:
        """One text for each entry of `margins`."""
        return ()

    def margins(self, state: Expr, command: Expr, parameters: Expr) -> Expr:
        """By how much each of `constraints` holds. It is negative where one is broken."""
        return ca.SX(0, 1)
