"""Runs that an earlier command flew, with the same controller in the same case."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ctrldesign.cache.reuse import Entry, tally
from ctrldesign.controllers.controller import Controller
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import Simulator
from ctrldesign.symbolic.native import compiler_setting
from ctrldesign.verification.metrics.runs import Run, RunRequest, run_case


class KeptRuns:
    """Of one case. `purpose` holds whatever else its runs depend on."""

    def __init__(
        self,
        controllers: Mapping[str, Controller],
        case: RunRequest,
        purpose: object = None,
        afresh: bool = False,
    ) -> None:
        self._names = list(controllers)
        self._runs: dict[str, Run] = {}
        self._absent: list[tuple[Sequence[str], Entry[list[Run]]]] = []
        for names in _flown_together(controllers, case) if tally().results and not afresh else ():
            identities = [controllers[name]._identity for name in names]
            if all(identities):
                timing = compiler_setting(), platform.machine()  # for `step_time`
                entry = Entry[list[Run]]("run", (identities, case, purpose, timing), len(names))
                if not (found := entry.found()):
                    self._absent.append((names, entry))
                for name, run in zip(names, found[0] if found else [], strict=False):
                    self._runs[name] = replace(run, controller=name)

    @property
    def missing(self) -> list[str]:
        """The controllers that have yet to fly it."""
        return [name for name in self._names if name not in self._runs]

    def completed(self, flown: Sequence[Run]) -> list[Run]:
        """Every controller's run, given those that were missing, which are now kept."""
        self._runs |= {run.controller: run for run in flown}
        for names, entry in self._absent:
            entry.keep([self._runs[name] for name in names])
        return [self._runs[name] for name in self._names]


def flown_here(
    plant: Plant, case: RunRequest, simulators: Mapping[str, Simulator], timed: bool = True
) -> list[Run]:
    """`run_case`, for the controllers whose run is not kept."""
    controllers = {name: each.controller for name, each in simulators.items()}
    kept = KeptRuns(controllers, case, (plant.parameters, timed))
    left = {name: simulators[name] for name in kept.missing}
    runs = run_case(plant, case, left, timed) if left else []
    return kept.completed([run if case.keep_history else run.without_history() for run in runs])


def _flown_together(controllers: Mapping[str, Controller], case: RunRequest) -> Iterator[list[str]]:
    """On a timeline, a run takes its minimum times from an earlier one that begins an entry alike."""
    if case.scenario.targets:
        yield list(controllers)
    else:
        yield from ([name] for name in controllers)
