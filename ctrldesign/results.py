"""A study's findings and runs, with the methods that write and plot them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ctrldesign.cache.reuse import recording
from ctrldesign.export import ephemeris, records
from ctrldesign.export.folder import Content, replace_files
from ctrldesign.report.wording import headline, verdict_row
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics import runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(runs.Run):
    """One controller on one case."""

    def plot(self) -> Figure:
        """The histories against their limits, as the report draws them."""
        from ctrldesign.report.figures import canvas, histories

        self.require_history()
        labels = [label for each in self.traces.values() for label in each.channel.labels]
        with canvas.style([self.controller, *self.traces, *labels]) as fonts:
            fonts.warn()
            return histories.histories([self], canvas.colours([self.controller]), self.time_unit)


@dataclass(frozen=True, repr=False)
class Results(Findings):
    """What `Problem.run` found: `passed`, `runs`, `requirements`, `campaigns`, `errors`."""

    _checkpoint: Checkpoint | None = None
    _reuses: bool = False  # figures too

    def forget_progress(self) -> None:
        """Drops the finished runs that `run(resume=True)` kept. Call it once they are written."""
        if self._checkpoint:
            self._checkpoint.remove()

    def write(
        self, folder: str | os.PathLike[str], report: bool = True, *, aem: str | None = None
    ) -> None:
        """Writes report.pdf, results.json, runs/*.csv and controllers/*.ctrl, all or none.

        With `aem`, a time in UTC such as "2030-01-31T12:00:00", it adds runs/*.aem that start then.
        In an orbit that has a date, give "epoch".
        """
        with recording(self._reuses):
            replace_files(Path(folder), self._files(report, aem), "results")

    def _files(self, report: bool, aem: str | None) -> Iterator[tuple[str, Content]]:
        if aem is not None:
            yield from ephemeris.files(self, aem)
        yield from records.files(self)
        if report:
            from ctrldesign.report.document import pdf

            yield "report.pdf", pdf(self)

    def __repr__(self) -> str:
        rows = map(verdict_row, self.requirements)
        lines = [f"  {row[-1]}: {row[0]} {row[1]}, worst {row[3]} ({row[5]})" for row in rows]
        return "\n".join([self.study.title, headline(self), *self.errors, *self.warnings, *lines])
