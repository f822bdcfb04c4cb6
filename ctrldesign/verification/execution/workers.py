"""Work done side by side: in this process, in processes of their own, or on a Dask cluster."""

from __future__ import annotations

import logging
import os
import queue
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, suppress
from functools import cache, lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from ctrldesign.cache.code_version import code_version
from ctrldesign.cache.reuse import Tally, recording, tally
from ctrldesign.controllers.controller import Controller
from ctrldesign.errors import SpecError
from ctrldesign.orphans import end_with
from ctrldesign.scratch import scratch_folder
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.execution.parcels import packed, unpacked
from ctrldesign.verification.execution.shipping import Shipped, shipped
from ctrldesign.verification.metrics.runs import Run, RunRequest, run_case

Task = TypeVar("Task")
Answer = TypeVar("Answer")
_LOST_WORKERS = 3
_CONNECT_SECONDS = 10  # for the scheduler to answer
_WORKER_SECONDS = 60  # for its first worker to appear
_POLL_SECONDS = 1
_IN_FLIGHT = 256
# The last three are how a scheduler or a worker without this version fails to read a task.
_CLUSTER_ERRORS = OSError, ValueError, RuntimeError, ImportError, AttributeError
_one_at_a_time = threading.Lock()  # a Dask worker has threads, and a Simulator has state


class Order(NamedTuple):
    case: RunRequest
    controllers: Sequence[str]


def run_cases(
    controllers: Mapping[str, Controller],
    cases: Mapping[int, Order],
    jobs: int,
    scheduler: str | None = None,
) -> Iterator[tuple[int, list[Run]]]:
    """Each case's number and its runs, as they finish. The numbers do not depend on who flies."""
    if not (controllers and cases):
        return
    if _stays_here(cases, jobs, scheduler):
        simulators = {name: Simulator(controller) for name, controller in controllers.items()}
        yield from side_by_side(partial(_flown, simulators), cases, jobs)
        return
    work = partial(_flown_as_saved, {name: shipped(name, c) for name, c in controllers.items()})
    with ExitStack() as stack:
        folder = None
        with suppress(OSError):
            if scheduler is None:
                folder = stack.enter_context(scratch_folder())
        for index, parcel in side_by_side(partial(packed, work, folder), cases, jobs, scheduler):
            yield index, unpacked(parcel)


def side_by_side(
    work: Callable[[Task], Answer],
    tasks: Mapping[int, Task],
    jobs: int,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Answer]]:
    """Each task's number and its answer, as they finish. `work` is sent along with every task."""
    if not tasks:
        return
    if _stays_here(tasks, jobs, scheduler):
        yield from ((index, _on_one_thread(work, task)) for index, task in tasks.items())
        return
    tallied = partial(_tallied, work, tally().results)
    if scheduler is not None:
        answers = _on_cluster(tallied, tasks, scheduler)
    else:
        answers = _in_processes(tallied, dict(tasks), jobs)
    for index, (answer, theirs) in answers:
        tally().add(theirs)
        yield index, answer


def _tallied(work: Callable[[Task], Answer], reuses: bool, task: Task) -> tuple[Answer, Tally]:
    """A worker reuses results if the command does, and says which."""
    with recording(reuses) as own:
        return work(task), own


def _stays_here(tasks: Mapping[int, object], jobs: int, scheduler: str | None) -> bool:
    return scheduler is None and min(jobs, len(tasks)) <= 1


def process_pool(jobs: int, return_as: str) -> Any:
    """joblib's `Parallel`, with workers that end when this process does."""
    import joblib

    return joblib.Parallel(jobs, return_as=return_as, initializer=end_with, initargs=(os.getpid(),))


def _in_processes(
    work: Callable[[Task], Answer], left: dict[int, Task], jobs: int
) -> Iterator[tuple[int, Answer]]:
    import joblib

    for _ in range(_LOST_WORKERS):
        parallel = process_pool(min(jobs, len(left)), "generator_unordered")
        try:
            for index, answer in parallel(
                joblib.delayed(_work)(work, *each) for each in list(left.items())
            ):
                del left[index]
                yield index, answer
        except BrokenProcessPool:
            if left:
                continue
        return
    cause = "worker processes keep dying, perhaps for want of memory. Use fewer; no finished run is lost."
    raise SpecError(cause, "jobs")


def _on_cluster(
    work: Callable[[Task], Answer], tasks: Mapping[int, Task], address: str
) -> Iterator[tuple[int, Answer]]:
    try:
        import distributed
    except ImportError:
        raise SpecError(
            'this needs Dask. Install ctrldesign with its extra "dask".', "scheduler"
        ) from None
    from distributed.client import FutureCancelledError

    waiting, finished, own = iter(tasks.items()), queue.SimpleQueue[Any](), code_version()
    try:
        with distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False) as client:

            def submit(count: int) -> None:
                for each in islice(waiting, count):
                    future = client.submit(_work_as, own, work, *each, pure=False)
                    future.add_done_callback(finished.put)

            _await_a_worker(client)
            for worker, theirs in client.run(code_version, on_error="return").items():
                _require_same(own, theirs, f"the worker at {worker}")
            submit(_IN_FLIGHT)
            for _ in tasks:
                yield _next(finished, client)
                submit(1)
    except SpecError:
        raise
    except (*_CLUSTER_ERRORS, distributed.KilledWorker, FutureCancelledError) as error:
        raise SpecError(
            f"the cluster at {address} failed ({error}). Check that its scheduler and workers run, "
            "with this version of ctrldesign. No finished run is lost.",
            "scheduler",
        ) from None


def _next(finished: queue.SimpleQueue[Any], client: Any) -> tuple[int, Any]:
    """A scheduler that has lost its last worker would wait for another for ever."""
    future = None
    while True:
        try:
            future = future or finished.get(timeout=_POLL_SECONDS)
            return future.result(_WORKER_SECONDS)  # a result is lost with the worker that holds it
        except (queue.Empty, TimeoutError):
            _await_a_worker(client)


def _await_a_worker(client: Any) -> None:
    if not client.nthreads():
        logging.getLogger("ctrldesign").warning(
            "The cluster has no worker. Waiting %g s for one.", _WORKER_SECONDS
        )
        client.wait_for_workers(1, _WORKER_SECONDS)


def _require_same(own: str, theirs: object, who: str) -> None:
    """`theirs` is an error where the package is missing, or too old to answer."""
    if theirs != own:
        has = theirs if isinstance(theirs, str) else "no ctrldesign, or an older one"
        raise SpecError(
            f"{who} has {has}, and this machine has {own}. Install the same on both.", "scheduler"
        )


def _work_as(
    wanted: str, work: Callable[[Task], Answer], index: int, task: Task
) -> tuple[int, Answer]:
    _require_same(wanted, code_version(), "a worker that joined later")
    return _work(work, index, task)


def _work(work: Callable[[Task], Answer], index: int, task: Task) -> tuple[int, Answer]:
    with _one_at_a_time:
        return index, _on_one_thread(work, task)


def _on_one_thread(work: Callable[[Task], Answer], task: Task) -> Answer:
    with _thread_pools().limit(limits=1):  # sums in another order would change the last bits
        return work(task)


def _flown_as_saved(saved: Mapping[str, Shipped], order: Order) -> list[Run]:
    return _flown({name: _simulator(saved[name]) for name in order.controllers}, order)


def _flown(every: Mapping[str, Simulator], order: Order) -> list[Run]:
    case, simulators = order.case, {name: every[name] for name in order.controllers}
    plant = next(iter(simulators.values())).controller._control_step.plant
    runs = run_case(plant, case, simulators)
    return runs if case.keep_history else [run.without_history() for run in runs]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@lru_cache(maxsize=32)
def _simulator(content: Shipped) -> Simulator:
    return Simulator(content.controller())
