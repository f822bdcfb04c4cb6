"""A scenario's torque and momentum budget, and what its rods and thrusters spent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ctrldesign.report.blocks import Block, Cell, figure, label, paragraph, table
from ctrldesign.report.figures import histories
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.figures.torques import drawn_sources, torques
from ctrldesign.report.summary import failed_wheels
from ctrldesign.report.wording import figure_of, number, quantity
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.metrics.torque_budget import UNCOMMANDED, Budget, Source

_MOST_ROWS = 200
_Column = tuple[str, Callable[[Run, Budget], Cell | str]]


def budget_pages(cases: Sequence[Sequence[Run]], palette: Mapping[str, str]) -> list[Block]:
    """In full for the run that keeps closest to its target in the first case, and briefly for all."""
    runs = [(run, run.budget) for alike in cases for run in alike if run.budget]
    if not runs:
        return []
    first = [each for each in runs if each[0].case == runs[0][0].case]
    run, budget = min(first, key=lambda each: each[0].metrics.get("final_error") or 0.0)
    blocks = [_sources(run, budget), *(_sizing(budget) if run.has_target else [])]
    if drawn_sources(run):
        drawn = drawing(torques, run)
        caption = f"Each curve is the length of a torque. {histories.key_to(drawn)}"
        blocks.append(
            figure(drawn.svg, f"Outside torques on {run.controller} in {run.case}", caption)
        )
    return [*blocks, _spent(runs[:_MOST_ROWS], palette)]


def _sources(run: Run, budget: Budget) -> Block:
    header = ["Source", "Peak torque, N m", "Peak momentum, N m s"]
    caption = (
        "Momentum is the integral of the torque in inertial axes, along the attitude that was flown. "
        "The sizes are lengths of vectors, and do not add up. "
    )
    if budget.orbits:
        header += ["Cyclic, N m s", "Growth in an orbit, N m s"]
        orbits = "the first orbit" if budget.orbits == 1 else f"{budget.orbits} whole orbits"
        caption += (
            f"The growth is the mean over {orbits}. The cyclic part is the greatest distance of the "
            "rest from its own mean. "
        )
    else:
        caption += "The run lasts no whole orbit, so growth and cyclic part cannot be told apart. "
    caption += (
        "The vehicle's total momentum follows the sum of the sources to within "
        f"{number(max(100 * budget.imbalance, 0.001), 1)} % of the largest."
    )

    def row(source: Source) -> list[str]:
        parts = [each for each in (source.cyclic, source.growth) if each is not None]
        momenta = [figure_of(each, "N m s") for each in (source.peak_momentum, *parts)]
        return [source.name.capitalize(), figure_of(source.peak_torque, "N m"), *momenta]

    title = f"Torque and momentum budget of {run.controller} in {run.case}"
    return table(header, map(row, budget.sources), title, caption, label("budget", run.scenario))


def _sizing(budget: Budget) -> list[Block]:
    if not budget.wheel_capacity:
        return []
    text = (
        f"The working wheels hold {quantity(budget.wheel_capacity, 'N m s')} in any direction, as the "
        "allocation shares it."
    )
    if budget.cyclic_share is not None and budget.growth_share is not None:
        text += (
            f" From {UNCOMMANDED}, the cyclic part takes {_percent(budget.cyclic_share)} % of "
            f"that, and the growth a further {_percent(budget.growth_share)} % in each orbit unless it "
            "is unloaded. A start at a crest of the cycle can take twice the cyclic part, and slews "
            "need room of their own."
        )
    return [paragraph(text)]


def _spent(runs: Sequence[tuple[Run, Budget]], palette: Mapping[str, str]) -> Block:
    columns: list[_Column] = [
        ("Controller", lambda run, _: Cell(run.controller, colour=palette[run.controller]))
    ]
    if any(run.failed_wheels for run, _ in runs):
        columns.insert(0, ("Failed wheels", lambda run, _: failed_wheels(run)))
    first, example = runs[0]
    caption = "The momentum is that from all sources but the actuators."
    if example.orbits:
        columns += [
            ("Cyclic, N m s", lambda _, own: _momentum(own.uncommanded.cyclic)),
            ("Growth in an orbit, N m s", lambda _, own: _momentum(own.uncommanded.growth)),
        ]
    else:
        columns += [
            ("Peak momentum, N m s", lambda _, own: _momentum(own.uncommanded.peak_momentum))
        ]
    if any(own.wheel_capacity for _, own in runs):
        columns += [("Wheels' capacity, N m s", lambda _, own: _momentum(own.wheel_capacity))]
        caption += " Wheels that lack an axis have no capacity in their worst direction."
    if example.rod_duty:
        rods = ", ".join(first.traces["dipole"].channel.labels)
        columns += [(f"Duty of rods {rods}, %", _duties)]
        caption += " A rod's duty is the mean size of its dipole, as a share of its limit."
    if example.thruster_impulses:
        columns += [
            (
                "Thrusters' impulse, N s",
                lambda run, _: number(run.metrics["thruster_impulse"] or 0),
            ),
            ("Of the busiest, N s", lambda _, own: number(max(own.thruster_impulses or [0]))),
        ]
    rows = [[cell(*each) for _, cell in columns] for each in runs]
    title = f"Momentum and the actuators' use in {first.scenario}"
    return table(
        [name for name, _ in columns], rows, title, caption, label("spent", first.scenario)
    )


def _duties(_: Run, budget: Budget) -> str:
    return ", ".join(f"{100 * each:.1f}" for each in budget.rod_duty or [])


def _momentum(value: float | None) -> str:
    return "none" if value is None else figure_of(value, "N m s")


def _percent(share: float) -> str:
    return number(100 * share, 2)
