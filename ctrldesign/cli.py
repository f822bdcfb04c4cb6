"""Words in, exit code out. Everything heavy is imported within a command, so --help is quick."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ctrldesign.errors import DesignError, SpecError

if TYPE_CHECKING:
    from ctrldesign.problem import Problem
    from ctrldesign.results import Results

REQUIREMENT_FAILED, BAD_INPUT, NO_SOLUTION, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(
    help="Design controllers from one spec, verify them in closed loop, and write a report.",
    epilog="Exit code: 0 every requirement holds, 1 one fails, 2 bad input, 3 no solution.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The problem's TOML file.")]


@app.command()
def run(
    spec: Spec,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, reports/<spec name>.")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip the PDF.")] = False,
    only: Annotated[
        str | None, typer.Option(metavar="CONTROLLER", help="Design and fly this one alone.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Processes. By default, one a core.")
    ] = None,
) -> None:
    """Design every controller, fly every scenario, judge the runs and write the report."""
    with _plain_errors():
        from joblib import cpu_count

        from ctrldesign.export.folder import require_writable

        problem, folder = _runnable(spec), out or Path("reports", spec.stem)
        require_writable(folder)
        with _progress_bar() as progress:
            results = problem.run(only, jobs or min(cpu_count(), 8), progress)
            progress("Writing", 0, 1)
            results.write(folder, report=not no_report)
            progress("Writing", 1, 1)
    _print_verdict(results)
    print(
        f"Results: {folder / 'results.json'}" if no_report else f"Report: {folder / 'report.pdf'}"
    )
    raise typer.Exit(NO_SOLUTION if results.errors else 0 if results.passed else REQUIREMENT_FAILED)


@app.command()
def check(spec: Spec) -> None:
    """Read and validate a spec. Nothing is solved, and nothing is written."""
    with _plain_errors():
        problem = _runnable(spec)
    study = problem._study
    runs = len(study.cases(problem.plant)) * len(study.controllers)
    counts = {"controllers": len(study.controllers), "scenarios": len(study.scenarios)}
    counts |= {"runs": runs, "requirements": len(study.requirements)}
    print(
        f"{spec} is valid. " + ", ".join(f"{name}: {n}" for name, n in counts.items()).capitalize()
    )


@app.command()
def new(
    example: Annotated[str | None, typer.Argument(metavar="[EXAMPLE]", help="Its name.")] = None,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Where to put it.")] = None,
) -> None:
    """List the shipped problems, or copy one to edit."""
    from ctrldesign import examples

    if example is None:
        for name, title in examples.titles().items():
            print(f"{name:16}{title}")
        return
    with _plain_errors():
        written = examples.copy(example, file)
    print(f"Wrote {', '.join(map(str, written))}. Next: ctrldesign run {written[0]}")


def main() -> None:
    # The matrices are small: threads within BLAS only fight the worker processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    app()


def _runnable(spec: Path) -> Problem:
    from ctrldesign.problem import load
    from ctrldesign.spec.document import Document

    problem = load(spec)
    try:
        problem._require_something_to_run()
    except SpecError as error:
        raise Document.open(spec).located(error) from None
    return problem


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (SpecError, DesignError) as error:
        print(error, file=sys.stderr)
        raise typer.Exit(BAD_INPUT if isinstance(error, SpecError) else NO_SOLUTION) from None
    except KeyboardInterrupt:
        print("Interrupted. Earlier output is whole.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None


@contextmanager
def _progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn

    columns = ["{task.description:10}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()]
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True)) as bar:  # type: ignore[arg-type]

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage)
            bar.update(tasks[stage], completed=done, total=total)

        yield update


def _print_verdict(results: Results) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from ctrldesign.report.wording import VERDICT_HEADER, headline, verdict_row

    console = Console(width=None if sys.stdout.isatty() else 160)
    if results.requirements:
        table = Table(*(Column(name, overflow="fold") for name in VERDICT_HEADER), box=box.SIMPLE)
        for verdict in results.requirements:
            table.add_row(*map(Text, verdict_row(verdict)), style=None if verdict.passed else "red")
        console.print(table)
    for error in results.errors:
        print(f"No solution: {error}", file=sys.stderr)
    console.print(Text(headline(results), "bold green" if results.passed else "bold red"))
