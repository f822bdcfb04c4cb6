"""A sweep's points, run side by side. One worker designs, flies and judges a whole point."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial

from ctrldesign.errors import DesignError, SpecError
from ctrldesign.trades.sweep.checks import Sweep
from ctrldesign.trades.sweep.grid import Grid, Point
from ctrldesign.trades.sweep.rows import Row, rows_of
from ctrldesign.trades.sweep.trade import Trade
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.study_steps import designed, verified
from ctrldesign.verification.execution.worker_pool import WorkerPool, completed
from ctrldesign.verification.execution.workers import side_by_side


def checkpoint_of(sweep: Sweep) -> Checkpoint:
    """It is another one as soon as the spec or any data file differs."""
    digests = [hashlib.sha256(each).hexdigest() for each in sweep.contents]
    return Checkpoint(f"sweep {digests}")


def run_sweep(
    sweep: Sweep,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], None] = lambda *_: None,
    checkpoint: Checkpoint | None = None,
) -> Trade:
    """The points that the checkpoint holds are not run again."""
    by_point = completed(
        list(enumerate(sweep.points, start=1)),
        lambda left: side_by_side(partial(_rows, sweep.grid), left, jobs, scheduler),
        lambda done: progress("Sweeping", done, len(sweep.points)),
        checkpoint,
    )
    rows = [row for own in by_point for row in own]
    return Trade(sweep.grid.plain, sweep.digest, sweep.values, sweep.points, rows)


def _rows(grid: Grid, numbered: tuple[int, Point]) -> list[Row]:
    number, point = numbered
    study = grid.study(point)
    plant = study.plant.build()
    try:
        designs = {name: designed(study, plant, name) for name in study.controllers}
        designs = {name: each.with_loop_figures() for name, each in designs.items()}
        cases, pool = study.cases(plant), WorkerPool.of(designs)
        return rows_of(number, verified(study, plant, designs, cases, pool, digest=""))
    except (
        SpecError,
        DesignError,
    ) as error:  # what only solving shows must not cost the other points
        unjudged = [None] * len(study.requirements)
        return [
            Row(number, name, False, "no design", unjudged, str(error))
            for name in study.controllers
        ]
