"""One controller written into a folder: as C, as an FMU, or as matrices for MATLAB."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ctrldesign.controllers.controller import Controller
from ctrldesign.export import c_code, fmu, matlab
from ctrldesign.export.budget import Budget, budget
from ctrldesign.export.folder import replace_files
from ctrldesign.export.names import file_stems
from ctrldesign.export.recorded_runs import record_runs
from ctrldesign.verification.requirements.study import Study

_PROPOSED_SAMPLES = 100  # of an FMU's run, if the spec has no scenario


@dataclass
class Written:
    summary: str = ""
    cautions: list[str] = field(default_factory=list)
    budget: Budget | None = None
    unsolved: bool = False  # whether a plan that is the design was not found


def write_controller(
    controller: Controller,
    name: str,
    study: Study,
    folder: Path,
    progress: Callable[[str, int, int], None],
    *,
    as_fmu: bool,
    as_mat: bool,
) -> Written:
    """As C, unless another form is asked for. It flies the controller, so give it a copy."""
    controller._saved.require_storable()
    step, written, files = controller._control_step, Written(), dict[str, bytes]()
    stem = dict(zip(study.controllers, file_stems(study.controllers), strict=True))[name]
    if as_mat:
        files[f"{stem}.plant.mat"] = matlab.plant_file(step.plant)
        matrices, caution = matlab.controller_file(controller)
        files |= {f"{stem}.mat": matrices} if matrices else {}
        if caution:
            written.cautions.append(caution)
        written.cautions += matlab.simplifications(step.plant)
    if as_fmu or not as_mat:
        recorded = record_runs(controller, study.cases(step.plant), progress)
        source = c_code.Source(step, name, study.controllers)
        written.cautions += [f"No plan: {failure}" for failure in recorded.failures]
        written.cautions += [f"Not robust: {shortfall}" for shortfall in recorded.shortfalls]
        written.unsolved = bool(recorded.failures) and step.method.plan_is_the_design
        if not as_fmu:
            written.budget = budget(source, recorded)
            replace_files(folder, c_code.files(source, recorded, study.title), "c")
            plans = f" with {len(recorded.plans)} plans" if recorded.plans else ""
            written.summary = f"Wrote {name} to {folder}{plans}. Next: make -C {folder} check"
            return written
        durations = [each.duration for each in study.scenarios.values()]
        duration = max(durations, default=_PROPOSED_SAMPLES * controller.sample_time)
        progress("Compiling", 0, 1)
        files[f"{stem}.fmu"], no_binary = fmu.packed(source, recorded, study.title, duration)
        progress("Compiling", 1, 1)
        if no_binary:
            written.cautions.append(
                f"{no_binary}, so the FMU holds its sources and no binary. Let the importing tool "
                "build them, or export again with a working C compiler."
            )
        if recorded.plans:
            written.cautions.append(
                f"It cannot plan on board. It holds {len(recorded.plans)} plans for the spec's "
                "scenarios, and regulates without a plan in any other."
            )
    replace_files(folder, files.items(), "models", keep_others=True)
    written.summary = f"Wrote {', '.join(str(folder / each) for each in files)}."
    return written
