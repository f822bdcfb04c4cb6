"""How far a command has come: bars on a terminal, and a line now and then in a log."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TaskID,
    TimeElapsedColumn,
)
from rich.text import Text

from ctrldesign.progress import Activities, watched

_SECONDS_A_LINE = 5.0  # at first. Hours of work must not fill a log, so the wait grows
_LONGER = 1.2
_MOST_SECONDS = 120.0


class _ActivityColumn(ProgressColumn):
    def __init__(self, activities: Activities) -> None:
        super().__init__()
        self._activities = activities

    def render(self, task: Task) -> Text:
        return Text("" if task.finished else str(self._activities), no_wrap=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields the function that takes (stage, done, total)."""
    tasks: dict[str, TaskID] = {}
    with watched() as activities, ExitStack() as shown:
        bar = Progress(
            "{task.description:10}",
            BarColumn(20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            _ActivityColumn(activities),
            console=Console(stderr=True),
        )

        def update(stage: str, done: int, total: int) -> None:
            if not tasks:  # a bar that has no stage would leave an empty line
                shown.enter_context(bar)
                if not bar.console.is_interactive:
                    shown.enter_context(_logged(bar, activities))
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage)
            bar.update(tasks[stage], completed=done, total=total)

        yield update


@contextmanager
def _logged(bar: Progress, activities: Activities) -> Iterator[None]:
    """Off a terminal, the bars appear only at the end."""
    ended = threading.Event()

    def log() -> None:
        wait = _SECONDS_A_LINE
        while not ended.wait(wait):
            wait = min(_LONGER * wait, _MOST_SECONDS)
            for task in bar.tasks[-1:]:
                stage = f"{task.description} {task.completed:g}/{task.total:g}"
                parts = [f"{stage} after {task.elapsed or 0:.0f} s", str(activities)]
                print(", ".join(filter(None, parts)), file=sys.stderr, flush=True)

    thread = threading.Thread(target=log, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
