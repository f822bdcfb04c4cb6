"""A computation as a chain of stages that pass named signals on."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeAlias

from ctrldesign.evidence import AddedStage
from ctrldesign.symbolic.loops import scalar

Signals: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Stage:
    """`step` takes the signals that it `reads` as keyword arguments, and returns those it `gives`.

    A signal that it gives replaces an earlier one of the same name.
    """

    name: str
    reads: Sequence[str]
    gives: Sequence[str]
    step: Callable[..., Signals]
    is_scalar: bool = True  # false if it holds a solver or a branch, or only passes long vectors on
    adds: Sequence[AddedStage] = ()  # what it does to a control law, as the user is told

    def run(self, signals: Signals) -> Signals:
        if missing := [name for name in self.reads if name not in signals]:
            raise LookupError(f'"{self.name}" reads {missing}, which no stage before it gives')
        given = self.step(**{name: signals[name] for name in self.reads})
        if set(given) != set(self.gives):
            raise LookupError(f'"{self.name}" gives {list(given)}, and declares {self.gives}')
        return {**signals, **given}


def stage(
    name: str, gives: Sequence[str], is_scalar: bool = True, adds: Sequence[AddedStage] = ()
) -> Callable[[Callable[..., Signals]], Stage]:
    """A decorator. The stage reads the signals that the function's parameters name."""
    return lambda step: Stage(name, parameter_names(step), gives, step, is_scalar, adds)


def parameter_names(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def run_chain(stages: Sequence[Stage], signals: Signals, wanted: Collection[str]) -> Signals:
    """The `wanted` signals after the last stage."""
    later = list(stages)
    for is_scalar, group in groupby(stages, lambda each: each.is_scalar):
        neighbours = list(group)
        later = later[len(neighbours) :]
        if is_scalar:
            needed = {*wanted, *(name for each in later for name in each.reads)}
            signals = {**signals, **_as_one_function(neighbours, signals, needed)}
        else:
            signals = _in_turn(neighbours, signals)
    return {name: signals[name] for name in wanted}


def _in_turn(stages: Sequence[Stage], signals: Signals) -> Signals:
    for each in stages:
        signals = each.run(signals)
    return signals


def _as_one_function(stages: Sequence[Stage], signals: Signals, needed: set[str]) -> Signals:
    """Neighbours share their common terms, and what only they pass on is never copied."""
    inputs: dict[str, Any] = {}
    given: list[str] = []
    for each in stages:
        inputs |= {
            name: signals[name] for name in each.reads if name in signals and name not in given
        }
        given += [name for name in each.gives if name not in given]
    outputs = [name for name in given if name in needed]

    def traced(*values: Any) -> list[Any]:
        after = _in_turn(stages, dict(zip(inputs, values, strict=True)))
        return [after[name] for name in outputs]

    traced.__name__ = re.sub(r"\W+", "_", stages[0].name)
    return dict(zip(outputs, scalar(traced, *inputs.values()), strict=True))
