"""From the raw measurement to the state, the health and the load. `Filter` lists the signals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.law import FALLBACK
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.estimation.filter import Filter, Reading
from ctrldesign.estimation.forecast import Forecast
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.stages import Signals, Stage, stage

# Every filter adds its own share to these.
_GATHERED = ["usable", "updated_memory", "filter_records"]


def stages(setup: Setup) -> Iterator[Stage]:
    if any(each.advance for each in setup.filters):
        yield _estimators_ahead(setup)
    yield _measurement(setup)
    yield _commands_sent(setup)
    yield _first_beliefs(setup)
    yield from map(_as_stage, setup.filters, setup.filter_places())
    yield _validation(setup)


def _estimators_ahead(setup: Setup) -> Stage:
    """An estimator may hold a solver, and must also move on over a sample that cannot be used."""

    @stage("estimator's step", gives=["filter_memory"], is_scalar=False)
    def step(filter_memory: Expr, y: Expr, told_health: Expr, last: Bookkeeping) -> Signals:
        delivered = told_health * setup.acting_commands(last)
        reading = Reading(*setup.plant.sensing.cleaned(y), delivered)
        memories = split(filter_memory, [len(each.memory) for each in setup.filters])
        advanced = [
            each.advance(own, reading) if each.advance else own
            for each, own in zip(setup.filters, memories, strict=True)
        ]
        return {"filter_memory": ca.vcat(advanced)}

    return step


def _measurement(setup: Setup) -> Stage:
    sensing = setup.plant.sensing

    @stage("measurement", gives=["measurement", "state", "usable", "first"])
    def step(y: Expr, last: Bookkeeping) -> Signals:
        measurement, usable = sensing.cleaned(setup.method.needed_readings(setup.plant, y))
        return {
            "measurement": measurement,
            "state": sensing.state_from(measurement),
            "usable": usable,
            "first": ca.logic_not(last.started),
        }

    return step


def _commands_sent(setup: Setup) -> Stage:
    @stage("commands sent", gives=["acted", "queued"], is_scalar=not setup.has_long_queue)
    def step(last: Bookkeeping) -> Signals:
        return {"acted": setup.acting_commands(last), "queued": setup.queued_commands(last)}

    return step


def _first_beliefs(setup: Setup) -> Stage:
    """What holds unless a filter knows better."""
    none_each, empty = ca.SX(setup.plant.actuator_count, 1), ca.SX(0, 1)
    defaults = {
        "actuator_output": 0,
        "offset": none_each,
        "load": none_each,
        "outside_torque": (),
        "parameters": empty,
        "estimator_failed": 0,
        "in_transit": [],
        "forecast": Forecast(empty, empty),
        "updated_memory": empty,
        "filter_records": empty,
    }

    @stage("first beliefs", gives=["health", "inertia_change", *defaults])
    def step(told_health: Expr, last: Bookkeeping) -> Signals:
        return {"health": told_health, "inertia_change": last.inertia_change, **defaults}

    return step


def _as_stage(each: Filter, place: slice) -> Stage:
    def step(
        filter_memory: Expr, usable: Expr, updated_memory: Expr, filter_records: Expr, **read: Any
    ) -> Signals:
        update = each.step(filter_memory[place, 0], **read)
        return {
            **update.gives,
            "usable": ca.logic_and(usable, all_finite(update.memory)),
            "updated_memory": ca.vertcat(updated_memory, update.memory),
            "filter_records": ca.vertcat(filter_records, update.recorded),
        }

    reads = [*each.reads, "filter_memory", *_GATHERED]
    return Stage(each.name, reads, [*each.gives, *_GATHERED], step, each.is_scalar, each.adds)


def _validation(setup: Setup) -> Stage:
    """On a sample that cannot be used, what was believed before stands."""

    @stage("validation", gives=["state", "health", "offset", "filter_memory"], adds=[FALLBACK])
    def step(
        usable: Expr,
        state: Expr,
        health: Expr,
        offset: Expr,
        told_health: Expr,
        last: Bookkeeping,
        filter_memory: Expr,
        updated_memory: Expr,
    ) -> Signals:
        return {
            "state": ca.if_else(usable, state, last.state),
            "health": ca.if_else(usable, health, ca.fmin(told_health, last.health)),
            "offset": ca.if_else(usable, offset, last.offset[: setup.plant.actuator_count]),
            "filter_memory": ca.vec(ca.if_else(usable, updated_memory, filter_memory)),
        }

    return step
