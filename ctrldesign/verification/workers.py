"""Cases flown side by side, in processes of their own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import joblib
from threadpoolctl import threadpool_limits

from ctrldesign.controllers.blueprint import Blueprint
from ctrldesign.controllers.controller import Controller
from ctrldesign.simulation.flight import Simulator
from ctrldesign.simulation.scenario import Case
from ctrldesign.verification.runs import Run, run_case


def run_cases(
    controllers: Mapping[str, Controller], cases: Sequence[Case], jobs: int
) -> Iterator[list[Run]]:
    """Each case's runs, in order. One thread each keeps the numbers the same for any `jobs`."""
    if not controllers:
        return
    if min(jobs, len(cases)) <= 1:
        simulators = {name: Simulator(controller) for name, controller in controllers.items()}
        yield from (_flown(simulators, case) for case in cases)
        return
    saved = {name: controller._blueprint.as_bytes() for name, controller in controllers.items()}
    parallel = joblib.Parallel(min(jobs, len(cases)), return_as="generator", batch_size=1)
    yield from parallel(joblib.delayed(_flown_by_worker)(saved, case) for case in cases)


def _flown(simulators: Mapping[str, Simulator], case: Case) -> list[Run]:
    plant = next(iter(simulators.values())).controller._assembly.plant
    with threadpool_limits(1):
        return run_case(plant, case, simulators)


def _flown_by_worker(saved: Mapping[str, bytes], case: Case) -> list[Run]:
    return _flown({name: _simulator(content) for name, content in saved.items()}, case)


@lru_cache(maxsize=32)
def _simulator(content: bytes) -> Simulator:
    return Simulator(Controller(Blueprint.from_bytes(content)))
