"""Words in, exit code out. Everything heavy is imported within a command, so --help is quick."""

from __future__ import annotations

import atexit
import gc
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ctrldesign.errors import DesignError, Error, SpecError
from ctrldesign.interrupts import Terminated, raise_on_signals, reraise
from ctrldesign.spec import limits

if TYPE_CHECKING:
    from ctrldesign.cache.reuse import Tally
    from ctrldesign.problem import Problem
    from ctrldesign.trades.sweep.checks import Sweep

REQUIREMENT_FAILED = 1
BAD_INPUT = 2
NO_SOLUTION = 3
INTERRUPTED = 130
TERMINATED = 143
_OBJECTS_A_COLLECTION = 50_000

app = typer.Typer(
    help="Design controllers from one spec, verify them in closed loop, and write a report.",
    epilog="Exit code: 0 every requirement holds, 1 one fails, 2 bad input, 3 no solution.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The problem's TOML file.")]
Named = Annotated[str, typer.Argument(metavar="CONTROLLER", help="Its name in the spec.")]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Processes. By default, one a core, up to 8.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="By default, reports/<spec name>.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip the PDF.")]
NoReuse = Annotated[
    bool, typer.Option("--no-reuse", help="Take nothing from the cache, and leave nothing in it.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Fly on this Dask scheduler's workers.")
]


@app.command()
def run(
    spec: Spec,
    out: Out = None,
    no_report: NoReport = False,
    only: Annotated[
        str | None, typer.Option(metavar="CONTROLLER", help="Design and fly this one alone.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    replay: Annotated[
        str | None,
        typer.Option(
            metavar="RUN", help="Fly one run of a campaign alone: its number, or SCENARIO:NUMBER."
        ),
    ] = None,
    aem: Annotated[
        str | None,
        typer.Option(
            metavar="EPOCH",
            help="Also write each run's attitude as a CCSDS AEM that starts at this UTC time. "
            'In a dated orbit, give the word "epoch".',
        ),
    ] = None,
    no_reuse: NoReuse = False,
) -> None:
    """Design every controller, fly every scenario, judge the runs and write the report."""
    with _plain_errors(resumes_from="" if no_reuse else "runs"), _reuse(not no_reuse) as tally:
        from ctrldesign import terminal
        from ctrldesign.export import ephemeris
        from ctrldesign.export.folder import require_writable, restore

        folder = out or Path("reports", spec.stem if replay is None else f"{spec.stem}-replay")
        restore(folder)
        problem = _runnable(spec)
        outputs = ["results.json"] if no_report else ["results.json", "report.pdf"]
        require_writable(folder, "results", outputs)
        if aem is not None:
            ephemeris.start_of(aem, problem.plant)
        with _progress_bar() as progress:
            results = problem.run(
                only,
                _processes(jobs),
                progress,
                scheduler=scheduler,
                replay=replay,
                resume=not no_reuse,
                reuse=not no_reuse,
            )
            progress("Writing", 0, 1)
            results.write(folder, report=not no_report, aem=aem)
            results.forget_progress()
            progress("Writing", 1, 1)
    terminal.print_reuse(tally.reused)
    terminal.print_verdict(results)
    print(
        f"Results: {folder / 'results.json'}" if no_report else f"Report: {folder / 'report.pdf'}"
    )
    raise typer.Exit(NO_SOLUTION if results.errors else 0 if results.passed else REQUIREMENT_FAILED)


@app.command()
def check(spec: Spec) -> None:
    """Read and validate a spec. Nothing is solved, and nothing is written."""
    with _plain_errors():
        from ctrldesign.simulation.targets import file_notes
        from ctrldesign.spec.document import Document

        swept = _checked_sweep(spec) if "sweep" in Document.open(spec).tables else None
        problem = _runnable(spec)
    study = problem._study
    cases = study.cases(problem.plant)
    runs = sum(bool(case.number or not case.scenario.dispersion) for case in cases) * len(
        study.controllers
    )
    counts = {"controllers": len(study.controllers), "scenarios": len(study.scenarios)}
    counts |= {"runs": runs, "requirements": len(study.requirements)}
    print(
        f"{spec} is valid. " + ", ".join(f"{name}: {n}" for name, n in counts.items()).capitalize()
    )
    if swept:
        print(f"Its sweep is valid. Points: {len(swept.points)}")
    for note in file_notes.ignored(study.target_entries):
        print(note)
    for warning in file_notes.warnings(problem.plant, study.target_entries):
        print(f"Warning: {warning}", file=sys.stderr)


@app.command()
def sweep(
    spec: Spec,
    out: Out = None,
    no_report: NoReport = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    no_reuse: NoReuse = False,
) -> None:
    """Run every combination of the values in [sweep]. The exit code is 0 if any of them passes."""
    with _plain_errors(resumes_from="" if no_reuse else "points"), _reuse(not no_reuse) as tally:
        from ctrldesign import terminal
        from ctrldesign.export import sweep_records
        from ctrldesign.export.folder import replace_files, require_writable, restore
        from ctrldesign.trades.sweep import execution

        folder = out or Path("reports", spec.stem)
        restore(folder)
        swept = _checked_sweep(spec)
        outputs = sweep_records.NAMES if no_report else [*sweep_records.NAMES, "report.pdf"]
        require_writable(folder, "sweep", outputs)
        checkpoint = execution.checkpoint_of(swept)
        with _progress_bar() as progress:
            trade = execution.run_sweep(swept, _processes(jobs), scheduler, progress, checkpoint)
            progress("Writing", 0, 1)
            files = sweep_records.files(trade)
            if not no_report:
                from ctrldesign.report.sweep.document import pdf

                files["report.pdf"] = pdf(trade)
            replace_files(folder, files.items(), "sweep")
            checkpoint.remove()
            progress("Writing", 1, 1)
    terminal.print_reuse(tally.reused)
    terminal.print_sweep(trade)
    print(f"Results: {folder / 'sweep.csv'}" if no_report else f"Report: {folder / 'report.pdf'}")
    if not trade.passed:
        raise typer.Exit(REQUIREMENT_FAILED if trade.designed else NO_SOLUTION)


@app.command()
def tune(
    spec: Spec,
    controller: Named,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="One seed, one answer.")] = 0,
    budget: Annotated[
        int, typer.Option(metavar="N", min=5, max=limits.RUNS, help="The most candidates to try.")
    ] = 200,
    jobs: Jobs = None,
) -> None:
    """Search the ranges in [tune.CONTROLLER] for the settings that best meet the requirements."""
    with _plain_errors():
        from ctrldesign import terminal
        from ctrldesign.export.folder import require_writable
        from ctrldesign.spec.document import Document
        from ctrldesign.trades.tuning import rewrite, search

        document, study = Document.open(spec), _runnable(spec)._study
        require_writable(spec.parent)
        with _located(spec), _progress_bar() as progress:
            found = search.tune(study, controller, seed, budget, _processes(jobs), progress)
        terminal.print_tuning(study, controller, found)
        if found.values:
            method = study.controllers[controller]
            tuned = rewrite.write_beside(document, controller, method, found.values)
            print(f"Wrote {tuned}. Next: ctrldesign run {tuned}")
        else:
            print("None beat the spec's own settings, so nothing was written.")
    after = found.after
    raise typer.Exit(NO_SOLUTION if after.error else 0 if after.passed else REQUIREMENT_FAILED)


@app.command()
def export(
    spec: Spec,
    controller: Named,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    fmu: Annotated[
        bool, typer.Option("--fmu", help="In place of the C: an FMI 2.0 co-simulation FMU.")
    ] = False,
    mat: Annotated[
        bool,
        typer.Option("--mat", help="In place of the C: it and the plant, linearised, for MATLAB."),
    ] = False,
    no_reuse: NoReuse = False,
) -> None:
    """Write one controller as self-contained C99, as an FMU, or as matrices for MATLAB."""
    with _plain_errors(), _reuse(not no_reuse) as tally:
        from ctrldesign import terminal
        from ctrldesign.export.controller_files import write_controller
        from ctrldesign.export.folder import require_writable, restore
        from ctrldesign.problem import load

        restore(out)
        problem = load(spec)
        require_writable(out)
        with _located(spec), _progress_bar() as progress:
            progress("Designing", 0, 1)
            designed = problem.design(controller)
            progress("Designing", 1, 1)
            written = write_controller(
                designed, controller, problem._study, out, progress, as_fmu=fmu, as_mat=mat
            )
    terminal.print_reuse(tally.reused)
    for caution in written.cautions:
        print(caution, file=sys.stderr)
    if written.budget:
        terminal.print_budget(written.budget, designed._control_step)
    print(written.summary)
    if written.unsolved:
        raise typer.Exit(NO_SOLUTION)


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
    command = examples.command_for(example)
    print(f"Wrote {', '.join(map(str, written))}. Next: ctrldesign {command} {written[0]}")


@app.command()
def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove all that it holds.")] = False,
) -> None:
    """Show where the cache of compiled code and results is, and how large it is, or clear it."""
    from ctrldesign.cache import folder

    if clear:
        folder.clear()
    files, size = folder.usage()
    most = folder.most_bytes() / 1e6
    print(f"{folder.location()} holds {size / 1e6:.1f} of at most {most:g} MB. Files: {files}")
    if clear and files:
        print("These could not be removed. Check the folder's permissions.", file=sys.stderr)
        raise typer.Exit(BAD_INPUT)


@app.command()
def schema() -> None:
    """Print the spec's JSON Schema, for completion in editors."""
    from ctrldesign.spec.schema import json_schema
    from ctrldesign.verification.requirements.study import Study

    print(json.dumps(json_schema(Study), indent=1))


def main() -> None:
    # The matrices are small: threads within BLAS only fight the worker processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing makes many objects that all stay, and collecting among them took a fifth of `check`.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    raise_on_signals()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    app()


def _runnable(spec: Path) -> Problem:
    from ctrldesign.problem import load

    problem = load(spec)
    with _located(spec):
        problem._study.require_something_to_run()
    return problem


def _checked_sweep(spec: Path) -> Sweep:
    from ctrldesign.spec.document import Document
    from ctrldesign.trades.sweep.checks import checked_sweep

    with _progress_bar() as progress:
        return checked_sweep(Document.open(spec), progress)


def _progress_bar() -> AbstractContextManager[Callable[[str, int, int], None]]:
    from ctrldesign.progress_bar import progress_bar

    return progress_bar()


@contextmanager
def _reuse(wanted: bool) -> Iterator[Tally]:
    from ctrldesign.cache.folder import set_aside
    from ctrldesign.cache.reuse import recording

    with nullcontext() if wanted else set_aside(), recording(wanted) as tally:
        yield tally


def _processes(jobs: int | None) -> int:
    if jobs:
        return jobs
    from joblib import cpu_count

    return min(cpu_count(), 8)


@contextmanager
def _located(spec: Path) -> Iterator[None]:
    from ctrldesign.spec.document import Document

    try:
        yield
    except SpecError as error:
        raise Document.open(spec).located(error) from None


@contextmanager
def _plain_errors(resumes_from: str = "") -> Iterator[None]:
    try:
        try:
            yield
        finally:
            reraise()
    except Error as error:
        print(error, file=sys.stderr)
        raise typer.Exit(NO_SOLUTION if isinstance(error, DesignError) else BAD_INPUT) from None
    except MemoryError:
        print(
            "This machine ran out of memory. Use fewer --jobs, fewer or shorter runs, or a smaller "
            "model. Earlier output is whole.",
            file=sys.stderr,
        )
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt as interrupt:
        more = resumes_from and f", and the same command resumes from the finished {resumes_from}"
        print(f"Interrupted. Earlier output is whole{more}.", file=sys.stderr)
        raise typer.Exit(TERMINATED if isinstance(interrupt, Terminated) else INTERRUPTED) from None
