"""A part's effect on symbols: checked for slips, and as the design model takes it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.environment import surroundings
from ctrldesign.errors import SpecError
from ctrldesign.plants.spacecraft.part import Effect, Hub, Named

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # a name and a shape for each
Equations = Callable[[Hub, Named], Effect]


class PartShape(NamedTuple):
    """All that the equations depend on. Vehicles whose parts have the same shapes share them."""

    place: str  # its class and its file, for messages
    effect: Equations
    states: Shapes
    inputs: Shapes
    parameters: Shapes
    needs_environment: bool

    def symbols(self) -> Named:
        shapes = self.states + self.inputs + self.parameters
        own = {name: ca.SX.sym(name, *shape) for name, shape in shapes}
        if len(own) < len(shapes):
            raise self.error("two of its states, inputs and parameters share a name. Rename one.")
        return own

    def error(self, cause: str) -> SpecError:
        return part_error(self.place, cause)


def part_error(place: str, cause: str) -> SpecError:
    return SpecError(f"the part {place}: {cause}")


def hub_symbols() -> Hub:
    sym = ca.SX.sym
    around = surroundings.LAYOUT.unpack(sym("surroundings", surroundings.LAYOUT.size))
    return Hub(sym("t"), sym("q", 4), sym("w", 3), sym("J", 3, 3), sym("orbit_rate"), around)


def checked_effect(part: PartShape, hub: Hub, own: Named, modes: int) -> Effect:
    """With each field a column of its full size. CasADi would spread a scalar over every axis."""
    given = part.effect(hub, own)
    sizes = {name: shape[0] for name, shape in part.states}
    if unmatched := sizes.keys() ^ given.derivatives.keys():
        raise part.error(
            f'"{min(unmatched)}" is in only one of its states and its derivatives. Put it in both.'
        )
    effect = Effect(
        _column(part, "momentum", given.momentum, 3),
        _column(part, "outside_torque", given.outside_torque, 3),
        _column(part, "modal_force", given.modal_force, modes),
        {
            name: _column(part, f"derivative of {name}", given.derivatives[name], size)
            for name, size in sizes.items()
        },
    )
    inputs = [own[name] for name, _ in part.inputs]
    if ca.depends_on(effect.momentum, ca.vertcat(hub.time, hub.attitude, hub.rate, *inputs)):
        raise part.error(
            "its momentum depends on the time, the hub's motion or an input. "
            "Make the momentum a state, and give its derivative."
        )
    if not part.needs_environment and ca.depends_on(_stacked(effect), ca.vcat(hub.surroundings)):
        raise part.error("it reads the surroundings. Make it a subclass of InTheEnvironment.")
    if _holds_nan(_stacked(effect)):
        raise part.error(
            "its effect is not a number. Use CasADi's functions, such as ca.sin, and not math's."
        )
    return effect


@cache
def depends_on_time(part: PartShape, modes: int) -> bool:
    hub = hub_symbols()
    return ca.depends_on(_stacked(checked_effect(part, hub, part.symbols(), modes)), hub.time)


@cache
def reacts_to_the_hub(part: PartShape, modes: int) -> bool:
    """Whether the hub's motion drives its states, and those act back, as in a damper or a slosh."""
    if not part.states:
        return False
    hub, own = hub_symbols(), part.symbols()
    effect = checked_effect(part, hub, own, modes)
    derivatives = ca.vcat(list(effect.derivatives.values()))
    is_driven = ca.depends_on(derivatives, ca.vertcat(hub.attitude, hub.rate))
    states = ca.vcat([own[name] for name, _ in part.states])
    return is_driven and ca.depends_on(_on_the_hub(effect), states)


@dataclass(frozen=True)
class AsDesigned:
    """Nothing in the part moves. A design has no clock, so a load that varies in time is left out."""

    equations: Equations

    def __call__(self, hub: Hub, own: Named) -> Effect:
        def if_steady(load: Expr) -> Expr:
            return 0 if ca.depends_on(ca.SX(load), hub.time) else load

        effect = self.equations(hub, own)
        return Effect(
            effect.momentum, if_steady(effect.outside_torque), if_steady(effect.modal_force)
        )


def _column(part: PartShape, name: str, value: Expr, size: int) -> Expr:
    given = ca.SX(value)
    if given.is_zero():
        return ca.SX(size, 1)
    if given.shape != (size, 1):
        rows, columns = given.shape
        raise part.error(f"its {name} is {rows} by {columns}. Give a column of {size}.")
    return given


def _on_the_hub(effect: Effect) -> Expr:
    return ca.vertcat(effect.momentum, effect.outside_torque, effect.modal_force)


def _stacked(effect: Effect) -> Expr:
    return ca.vertcat(_on_the_hub(effect), *effect.derivatives.values())


def _holds_nan(expression: Expr) -> bool:
    function = ca.Function("effect", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(index) == ca.OP_CONST
        and math.isnan(function.instruction_constant(index))
        for index in range(function.n_instructions())
    )
