"""One sample of a whole controller as one CasADi function: filters, supervision, law, limits.

If `status` holds NEEDS_PLAN, the caller drops the other outputs, plans from `situation`, and calls
again with `fresh` = 1. The callable, the simulation and the exported C all follow this rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.controllers import filter_chain
from ctrldesign.controllers.step_parts import (
    Bookkeeping,
    Known,
    Memory,
    Status,
    StepInputs,
    StepOutputs,
)
from ctrldesign.estimation import inertia
from ctrldesign.estimation.filter import Estimate, Filter, Reading, Rest
from ctrldesign.guidance.moving_target import Aim, MovingTarget
from ctrldesign.guidance.plan import NEVER, ReferenceRow
from ctrldesign.methods.base.law import LawInput, LawOutput, Reference
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import Layout, split
from ctrldesign.symbolic.loops import all_finite, scalar

NEW_HEALTH = 0.05  # a smaller change in an actuator's strength is left to feedback
_NEW_TARGET = 1e-7
_NEW_INERTIA = 0.008
REFUSED = 1e-4  # of a wheel's torque: less is a solver's rounding


class _Observation(NamedTuple):
    measurement: Expr
    known: Known
    offset: Expr
    load: Expr
    usable: Expr
    stale: Expr  # the Status with which a new plan is asked for, or 0
    restarted: Expr
    signals: Expr
    filter_memory: Expr
    aim: Aim | tuple[()]
    track: Expr
    parameters: Expr
    failed: Expr


class _Answer(NamedTuple):
    """What the law asks for, and how far that can be trusted."""

    command: Expr
    sound: Expr
    failed: Expr
    violating: Expr


class ControlStep:
    """`function` maps StepInputs to StepOutputs."""

    def __init__(
        self, plant: Plant, method: Method, numbers: Designed, further: Sequence[Filter] = ()
    ) -> None:
        """`further` filters run after the controller's own."""
        self.plant, self.method, self.numbers = plant, method, numbers
        self.law = law = method.whole_law(filter_chain.seen_by_law(plant, numbers), numbers)
        self.filters = filters = [*filter_chain.build(plant, method, numbers), *further]
        self.symbol = ca.MX if any(part.symbol is ca.MX for part in filters) else law.symbol
        self._dead = plant.dead_samples(method.sample_time)
        model = plant.model
        self.row = Layout(
            ReferenceRow(len(model.states), len(model.inputs), 1, 1, law.schedule_size)
        )
        self.row_width = self.row.size if method.guidance.plans else 0
        # A controller that was saved with plans from the ground keeps them.
        self.plans_on_board = "on_board" in numbers and method.guidance.plans_on_board(plant)
        # If so, a plan's last row is no reference in itself: rest takes a torque, or has a free roll.
        self.works_out_rest = "holding" in numbers or plant.free_turn is not None
        self.channels = [*law.channels, *(each for part in filters for each in part.channels)]
        self._moving = None
        if plant.target_rates:
            lead, meets = (
                plant.lag * ("predictor_gain" in numbers),
                method.guidance.meets_moving_targets,
            )
            self._moving = MovingTarget(as_spacecraft(plant), method.sample_time, lead, meets)
        first = Bookkeeping(
            started=np.zeros(1),
            law_started=np.zeros(1),
            command=plant.initial_input,
            state=plant.rest_state,
            target=plant.default_target,
            health=np.ones(plant.actuator_count),
            inertia_change=np.zeros(sum(part.inertia_terms for part in filters)),
            offset=np.zeros(len(plant.inputs)),
            friction=np.zeros(len(plant.inputs)),
            track=self._moving.memory if self._moving else np.zeros(0),
            planned=plant.model.rest_input,
            earlier=np.tile(plant.initial_input, max(self._dead)),
        )
        self.bookkeeping = Layout.of(first)
        limited = plant.inputs * bool(plant.rate_limits)
        self.known = Layout.of(
            Known(
                first.state,
                first.health,
                first.inertia_change,
                limited,
                first.target,
                plant.target_rates,
            )
        )
        of_filters = np.concatenate([np.zeros(0), *(part.memory for part in filters)])
        memory = Memory(np.concatenate(first), law.memory, of_filters)
        self.memory = Layout.of(memory)
        self.initial_memory: Array = np.concatenate(memory)
        self.function = self._assemble()

    def filter_places(self) -> list[slice]:
        """Where each filter's memory lies in the whole."""
        edges = self.memory.places.filters.start + np.cumsum(
            [0, *(len(f.memory) for f in self.filters)]
        )
        return [slice(*ends) for ends in pairwise(edges.tolist())]

    def memory_believing(self, estimate: Array | None) -> Array:
        """The memory after a reset, with the law's observer, if it has one, started at `estimate`."""
        memory = self.initial_memory.copy()
        if estimate is not None and self.law.memory_for:
            memory[self.memory.places.law] = self.law.memory_for(estimate)
        return memory

    def memory_at_rest(self, rest: Rest) -> Array:
        """After a reset, but with the commands in transit and the estimator as after long at rest."""
        memory = self.initial_memory.copy()
        if self.plant.takes_formulas:
            last = self.bookkeeping.columns(memory[self.memory.places.bookkeeping])
            last.command[:], last.earlier[:] = rest.command, np.tile(rest.command, max(self._dead))
        for part, place in zip(self.filters, self.filter_places(), strict=True):
            if part.resting:
                memory[place] = part.resting(rest)
        return memory

    def _assemble(self) -> ca.Function:
        plant, law = self.plant, self.law
        symbol, learns = self.symbol.sym, bool(self.method.estimate)
        given = StepInputs(
            memory=symbol("memory", self.memory.size),
            y=symbol("y", len(plant.measurements)),
            target=symbol("target", len(plant.default_target)),
            health=symbol("health", plant.actuator_count),
            reference=symbol("reference", self.row_width, law.horizon + 1),
            fresh=symbol("fresh"),
            target_rate=symbol("target_rate", len(plant.target_rates)),
        )
        memory, columns = self.memory.unpack(given.memory), given.reference
        if not self.row_width:
            columns = ca.repmat(scalar(self._holding, given.target), 1, law.horizon + 1)
        rows, last = self.row.unpack(columns), self.bookkeeping.unpack(memory.bookkeeping)

        present = given._replace(
            memory=self._advanced(memory.filters, given, last), reference=columns[:, 0]
        )
        seen = scalar(self._observe, present, last)
        if learns and law.needs_reference:
            rows = scalar(self._trimmed, rows, given.target, seen.parameters)
        if "holding" in self.numbers and not law.regulates_momentum:
            rows = scalar(self._held, rows, seen.known)
        state = seen.known.state[: len(plant.model.states)]
        if self._moving and seen.aim:
            rows = self._moving.followed(rows, seen.aim, state, seen.known.health)
        now = LawInput(
            measurement=seen.measurement,
            state=state,
            target=given.target,
            health=seen.known.health,
            last_command=last.command + last.offset + last.friction,
            restarted=seen.restarted,
            reference=Reference(rows.state, rows.command, rows.moving, rows.schedule),
            load=seen.load,
            dropped=seen.stale > 0,
            last_planned=last.planned,
            parameters=seen.parameters,
        )
        if law.symbol is self.symbol:
            step = law.step(memory.law, now)
        else:
            step = LawOutput(*scalar(self._law_step, memory.law, now))
        sound = all_finite(step.command) * all_finite(step.memory)
        law_memory = ca.if_else(seen.usable, ca.if_else(sound, step.memory, law.memory), memory.law)
        answer = _Answer(
            *map(self.symbol, [step.command, sound, step.failed + seen.failed, step.violating])
        )
        kept, status = scalar(self._conclude, seen, answer, last, given.target, rows.command[:, 0])
        outputs = StepOutputs(
            next_memory=ca.vertcat(*Memory(ca.vertcat(*kept), law_memory, seen.filter_memory)),
            u=self._held_back(kept) + 0.0,
            status=status,
            situation=ca.vertcat(*seen.known),
            signals=ca.vertcat(step.signals, seen.signals),
        )
        dense = [ca.densify(self.symbol(value)) for value in outputs]
        return ca.Function("control_step", list(given), dense, given._fields, outputs._fields)

    def _law_step(self, memory: Expr, now: LawInput) -> list[Expr]:
        return list(vars(self.law.step(memory, now)).values())

    def _in_transit(self, kept: Bookkeeping) -> list[Expr]:
        """The law's commands, the latest first. The last of them is the one that acts."""
        return ca.vertsplit(ca.vertcat(kept.command, kept.earlier), len(self.plant.inputs))

    def _held_back(self, kept: Bookkeeping) -> Expr:
        """Each input waits until its own dead time brings it in with the slowest."""
        if len(set(self._dead)) == 1:
            return kept.command
        commands = self._in_transit(kept)
        return ca.vertcat(*(commands[max(self._dead) - own][i] for i, own in enumerate(self._dead)))

    def _advanced(self, memory: Expr, given: StepInputs, last: Bookkeeping) -> Expr:
        """The filters' memory, after an estimator's own step."""
        if not any(part.advance for part in self.filters):
            return memory
        reading = Reading(*self.plant.cleaned(given.y), given.health * self._in_transit(last)[-1])
        parts = zip(
            self.filters, split(memory, [len(part.memory) for part in self.filters]), strict=True
        )
        return ca.vertcat(
            *(part.advance(own, reading) if part.advance else own for part, own in parts)
        )

    def _trimmed(self, rows: ReferenceRow, target: Expr, parameters: Expr) -> ReferenceRow:
        """Rest is that of the plant as estimated. A plan's commands shift as the trim does."""
        state, command = as_general(self.plant).resting_with(target, parameters)
        if not self.row_width:
            return rows._replace(state=state, command=command)
        count, shift = rows.moving.size2(), command - self.plant.resting_at(target)[1]
        moving = ca.repmat(rows.moving, state.size1(), 1)
        return rows._replace(
            state=ca.if_else(moving, rows.state, ca.repmat(state, 1, count)),
            command=rows.command + ca.repmat(shift, 1, count),
        )

    def _holding(self, target: Expr) -> Expr:
        model = self.plant.model
        worked_out = self.law.needs_reference and not self.method.estimate
        state, command = (
            model.resting_at(target) if worked_out else (model.rest_state, model.rest_input)
        )
        return ca.vertcat(*ReferenceRow(state, command, 0, 0, ca.DM.zeros(self.law.schedule_size)))

    def _held(self, rows: ReferenceRow, known: Known) -> ReferenceRow:
        """Once the reference is at rest, it takes the present momentum and the torque that holds it."""
        state, command = self.plant.holding(rows.state[:, 0], known.state, known.health)
        moving, count = rows.moving[0], rows.moving.size2()
        return rows._replace(
            state=ca.if_else(moving, rows.state, ca.repmat(state, 1, count)),
            command=ca.if_else(moving, rows.command, ca.repmat(command, 1, count)),
        )

    def _observe(self, given: StepInputs, last: Bookkeeping) -> _Observation:
        """Runs the filters, and decides whether the plan still serves.

        `given` holds only the filters' memory, and only this sample's row.
        """
        plant = self.plant
        y, usable = plant.cleaned(given.y)
        *since, delivered = self._in_transit(last)
        estimate = Estimate(
            measurement=y,
            state=plant.state_from(y),
            health=given.health,
            last_command=delivered,
            since=since[::-1],
            parameters=ca.SX(0, 1),
            first=1 - last.started,
            offset=ca.SX(plant.actuator_count, 1),
            inertia_change=last.inertia_change,
            load=ca.SX(plant.actuator_count, 1),
        )
        kept, signals = [ca.SX(0, 1)], [ca.SX(0, 1)]
        memories = split(given.memory, [len(part.memory) for part in self.filters])
        for part, memory in zip(self.filters, memories, strict=True):
            updated, estimate, more = part.step(memory, estimate)
            usable *= all_finite(updated)
            kept.append(updated)
            signals.append(more)
        state = ca.if_else(usable, estimate.state, last.state)
        health = ca.if_else(usable, estimate.health, ca.fmin(given.health, last.health))

        switched = (health > 0) != (last.health > 0)
        new_target = plant.target_distance(given.target, last.target) > _NEW_TARGET
        if self._moving:
            sighting = self._moving.sighted(last.track, given.target, given.target_rate, health)
            new_target = ca.if_else(sighting.given.moved, sighting.jumped, new_target)
        new_target = ca.logic_or(new_target, 1 - last.started)
        changed = new_target + ca.sum1(switched + (ca.fabs(health - last.health) > NEW_HEALTH)) > 0
        aim: Aim | tuple[()] = ()
        track, target = last.track, (given.target, given.target_rate)
        if self._moving:
            restarts = given.fresh if self.row_width else usable * changed
            aim, track = self._moving.aimed(sighting, new_target, restarts)
            target = aim.track.attitude, aim.track.rate
        stale, inertia_change = ca.SX(0), estimate.inertia_change
        limited = last.command[: self.known.sizes.command, 0]
        if inertia_change.numel():  # with three axes, it is not worth a plan from the ground
            wanted = self.plans_on_board or plant.underactuated(health)
            inertia_change = ca.if_else(usable * wanted, inertia_change, 0)
        if self.row_width:
            learned = self._has_learned(inertia_change - last.inertia_change, health)
            stale = self._request(self.row.unpack(given.reference), state, aim, changed, learned)
            stale, changed = usable * (1 - given.fresh) * stale, given.fresh
        return _Observation(
            measurement=estimate.measurement,
            known=Known(state, health, inertia_change, limited, *target),
            offset=ca.if_else(usable, estimate.offset, last.offset[: plant.actuator_count]),
            load=estimate.load,
            usable=usable,
            stale=stale,
            restarted=changed + (1 - last.law_started) > 0,
            signals=ca.vcat(signals),
            filter_memory=ca.vec(ca.if_else(usable, ca.vcat(kept), given.memory)),
            aim=aim,
            track=track,
            parameters=estimate.parameters,
            failed=estimate.failed,
        )

    def _request(
        self, row: ReferenceRow, state: Expr, aim: Aim | tuple[()], changed: Expr, learned: Expr
    ) -> Expr:
        """The Status with which a new plan is asked for, or 0."""
        model = self.plant.model
        wanted = model.target_of(row.state)
        if self._moving and aim:
            wanted = self._moving.attitude(row, aim.track)
            if (leeway := self.method.guidance.leeway(self.plant)) < NEVER:
                strayed = model.target_distance(aim.track.attitude, aim.track.planned)
                learned = ca.logic_or(learned, (strayed > leeway) * self.plans_on_board)
        astray = model.error(state[: len(model.states)], wanted) > ca.fabs(row.corridor)
        improvable = (
            int(Status.NEEDS_PLAN | Status.IMPROVABLE) * row.moving * learned * (row.corridor > 0)
        )
        return ca.if_else(changed + astray > 0, int(Status.NEEDS_PLAN), improvable)

    def _has_learned(self, change: Expr, health: Expr) -> Expr:
        """Whether the inertia's estimate has moved enough for a new plan."""
        if not (self.plans_on_board and change.numel()):
            return ca.norm_inf(ca.vertcat(change, 0)) > _NEW_INERTIA
        on_two_axes = inertia.resolution(self.plant, self.method.sample_time)
        worth = ca.if_else(self.plant.underactuated(health), on_two_axes, _NEW_INERTIA)
        return inertia.effect(self.plant, change, health) > worth

    def _conclude(
        self, seen: _Observation, answer: _Answer, last: Bookkeeping, target: Expr, planned: Expr
    ) -> tuple[Bookkeeping, Expr]:
        """Limits the command. If the law has no sound one, the reference's command stands in."""
        plant, known, usable, sound = self.plant, seen.known, seen.usable, answer.sound

        def padded(command: Expr, filling: float = 0.0) -> Expr:
            return ca.vertcat(command, filling * ca.DM.ones(len(plant.inputs) - command.size1()))

        planned = ca.if_else(all_finite(planned), planned, plant.model.rest_input)
        planned = planned if self.law.needs_reference else last.command
        command = ca.if_else(usable * sound, padded(answer.command), padded(planned))
        dt, working, count = self.method.sample_time, known.health > 0, plant.actuator_count
        if self.method.keeps_rate_limits:
            command = plant.within_rate_limits(command, last.command, dt)
        if "friction" in self.numbers:
            craft, strength = as_spacecraft(plant), ca.if_else(working, known.health, 1)
            wheels, momenta = craft.vehicle.actuators, known.state[craft.wheels]
            command[:count] = (
                wheels.against_friction(strength * command[:count], momenta, dt) / strength
            )
        asked = clip(command - padded(seen.offset), *plant.input_limits) * padded(working, 1)
        command, friction = plant.admissible(asked, known.state, dt), ca.SX(count, 1)
        refused = (
            ca.mmax(ca.fabs(command - asked) / plant.input_scale) > REFUSED
            if plant.wheel_count
            else 0
        )
        if "friction" in self.numbers:
            given = strength * (command[:count] + seen.offset)
            friction = working * (wheels.with_friction(given, momenta, dt) - given) / strength
        noted = usable * seen.restarted
        kept = Bookkeeping(
            started=ca.fmax(last.started, usable),
            law_started=ca.if_else(usable, sound, last.law_started),
            command=command,
            state=known.state,
            target=ca.if_else(noted, target, last.target),
            health=ca.if_else(noted, known.health, last.health),
            inertia_change=ca.vec(ca.if_else(noted, known.inertia_change, last.inertia_change)),
            offset=padded(seen.offset),
            friction=padded(friction),
            track=seen.track,
            planned=planned,
            earlier=ca.vertcat(last.command, last.earlier)[: last.earlier.size1(), 0],
        )
        status = (
            seen.stale
            + int(Status.BAD_MEASUREMENT) * (1 - usable)
            + int(Status.SOLVER_FAILED) * usable * ca.logic_or(1 - sound, answer.failed != 0)
            + int(Status.LIMIT_VIOLATED) * usable * sound * (answer.violating != 0)
            + int(Status.WHEEL_FULL) * refused
        )
        return kept, status
