"""Fuzzy control: a table of rules on triangular sets gives the torque about each axis."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

import casadi as ca
import numpy as np
from pydantic import Field, model_validator

from ctrldesign.arrays import Designed, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Chart, Curve, Evidence, Scaling, Table
from ctrldesign.methods.base.law import GYROSCOPIC_CANCELLING, Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.fuzzy.rules import Inputs, RuleBase, RuleTable, memberships
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.scales import Scales
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.spec.quantities import Name, Unit
from ctrldesign.symbolic import rotations

_SHOWN_AS = {
    "error": ("Error, deg", math.degrees(1)),
    "rate": ("Rate, deg/s", math.degrees(1)),
    "time": ("Time, s", 1.0),
    "tip_deflection": ("Tip deflection, mm", 1000.0),
}


class Fuzzy(Method):
    """Product inference and the weighted mean. The default rules scale with the plant."""

    method: Literal["fuzzy"] = "fuzzy"
    inputs: Inputs = Inputs()
    """The signals' sets."""
    levels: dict[Name, Annotated[float, Unit("N m")]] = {}
    """The torques that rules name. A minus sign reverses one."""
    rules: Annotated[list[RuleTable], Field(max_length=50)] = []
    """Together they cover each combination of sets once."""
    axes: Annotated[list[Literal["x", "y", "z"]], Field(min_length=1)] = ["x", "y", "z"]
    """The axes that these rules turn. Default rules hold the others."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for name in self.levels:
            if name == "0" or name.startswith("-") or name.split() != [name]:
                cause = "a level's name is one word, with no sign, and not 0. Rename it."
                raise SpecError(cause, "levels", name)
        if self.rules:
            self._written()
        elif self.levels or self.inputs.given():
            raise SpecError("there are sets or levels, but no rules. Add them.", "rules")
        return self

    def _written(self) -> RuleBase:
        return RuleBase.written(self.inputs, self.levels, self.rules)

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if self.inputs.tip_deflection and _tip_sensor(plant) is None:
            cause = "nothing measures this. Give an appendage tip_sensor = true."
            raise SpecError(cause, "inputs", "tip_deflection")

    def further_sensors(self) -> list[str]:
        own = ["tip deflection"] if self.inputs.tip_deflection else []
        return super().further_sensors() + own

    def design(self, plant: Plant) -> Design:
        natural = self.scales(plant)
        numbers = {"acceleration": np.array(natural.acceleration), "band": np.array(natural.band)}
        built_in = Scaling(
            "built-in rules",
            "Their sets are spaced from this error, in rad, and their output is this acceleration, "
            "in rad/s^2. Both come from the torque limit and the sample time.",
            {"error": natural.band, "acceleration": natural.acceleration},
            "rules",
        )
        if not self.rules:
            note = "The built-in rules: seven sets each on error and rate, along a braking curve."
            return Design(numbers, Evidence([note], scalings=[built_in]))
        notes = [f"Fuzzy rules about {', '.join(self.axes)}: product inference, weighted mean."]
        if not self.inputs.rate:
            notes.append(
                "The rules read no rate, so they add no damping. They can be tuned for one "
                "manoeuvre, and promise nothing from another start or with another inertia."
            )
        levels = Table(
            "Levels, N m",
            list(self.levels),
            [list(self.levels.values())],
            "The torques that the rules name.",
        )
        tables = [levels] if self.levels else []
        tables += [self._table(each) for each in self.rules]
        charts = [self._chart(name) for name in self.inputs.given()]
        scalings = [built_in] if set(self.axes) != set("xyz") else []
        return Design(numbers, Evidence(notes, tables=tables, charts=charts, scalings=scalings))

    def law(self, plant: Plant, numbers: Designed) -> Law:
        model = as_spacecraft(plant).model
        built_in = _built_in(Scales(float(numbers["acceleration"]), float(numbers["band"])))
        written = self._written() if self.rules else None
        errors = self.inputs.error.centres if self.inputs.error else [0.0]
        middle, tip = (errors[0] + errors[-1]) / 2, _tip_sensor(plant)

        def step(samples: Expr, now: LawInput) -> LawOutput:
            samples *= 1 - now.restarted
            reference = now.reference.states[:, 0]
            turn = rotations.relative(now.state[ATTITUDE], reference[ATTITUDE])
            error, rate = rotations.rotation_vector(turn), now.state[RATE] - reference[RATE]
            shared = {"time": samples * self.sample_time}
            shared |= {} if tip is None else {"tip_deflection": now.measurement[tip]}
            torque, acceleration = ca.SX.zeros(3), ca.SX.zeros(3)
            for i, axis in enumerate("xyz"):
                if written and axis in self.axes:
                    laps = ca.floor((error[i] - middle) / (2 * math.pi) + 0.5)
                    own = {"error": error[i] - 2 * math.pi * laps, "rate": rate[i]}
                    torque[i] = written.infer(shared | own)
                else:
                    acceleration[i] = built_in.infer({"error": error[i], "rate": rate[i]})
            gyroscopic = [ca.cross(x[RATE], model.momentum(x)) for x in (now.state, reference)]
            torque += model.vehicle.inertia @ acceleration + gyroscopic[0] - gyroscopic[1]
            return LawOutput(now.reference.commands[:, 0], samples + 1, effort=torque)

        settling_time = 6 * math.sqrt(numbers["band"] / numbers["acceleration"])
        return Law(
            step,
            np.zeros(1),
            settling_time=settling_time,
            not_smooth="written rules have corners, and may change with time" if written else "",
            adds=[GYROSCOPIC_CANCELLING],
        )

    def _table(self, rules: RuleTable) -> Table:
        given = self.inputs.given()
        conditions = [f"{name} is {' or '.join(sets)}" for name, sets in rules.when.items()]
        title = f"Rules when {' and '.join(conditions)}" if conditions else "Rules"
        corner = f"{rules.rows} by {rules.columns}" if rules.columns else rules.rows
        header = [corner, *(given[rules.columns].sets if rules.columns else ["level"])]
        names = given[rules.rows].sets
        rows = [[name, *line.split()] for name, line in zip(names, rules.table, strict=True)]
        return Table(
            title.replace("_", " "),
            header,
            rows,
            "Each entry is the level that its row and column ask for.",
        )

    def _chart(self, name: str) -> Chart:
        partition, (label, factor) = self.inputs.given()[name], _SHOWN_AS[name]
        centres = partition.centres
        margin = (centres[-1] - centres[0]) / 10
        corners = np.r_[centres[0] - margin, centres, centres[-1] + margin]
        grades = np.array([flat(memberships(each, centres)) for each in corners]).T
        curves = [
            Curve(title, (factor * corners).tolist(), grade.tolist())
            for title, grade in zip(partition.sets, grades, strict=True)
        ]
        return Chart(
            f"Sets on the {name.replace('_', ' ')}",
            label,
            "Membership",
            curves,
            caption="Each set is 1 at its centre, and 0 at its neighbours' centres.",
        )


def _tip_sensor(plant: Plant) -> int | None:
    tips = (i for i, name in enumerate(plant.measurements) if name.startswith("tip_deflection"))
    return next(tips, None)


def _built_in(natural: Scales) -> RuleBase:
    """Accelerations: none where the error's and the rate's sets mirror each other, else all.

    The mirrored sets lie on a curve of braking at half the limit. The innermost lie below it, which
    gives the loop near rest a damping ratio of 0.83.
    """
    errors = np.geomspace(natural.band, max(1.2 * math.pi, 4 * natural.band), 3)
    rates = np.sqrt(natural.acceleration * errors) * [0.6, 0.8, 1]
    ranks = np.arange(-3, 4)
    outputs = -natural.acceleration * np.sign(np.add.outer(ranks, ranks))
    centres = {"error": errors, "rate": rates}
    return RuleBase({key: [*-each[::-1], 0.0, *each] for key, each in centres.items()}, outputs)
