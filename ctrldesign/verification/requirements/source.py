"""What a spec says about the study that it reproduces. The report prints it as typed."""

from __future__ import annotations

from collections.abc import Collection

from pydantic import StrictStr

from ctrldesign.errors import SpecError, under
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Late, Unit
from ctrldesign.spec.settings import Settings, unknown
from ctrldesign.verification.metrics.catalogue import metrics_for


class Published(Settings):
    """A figure that the report sets beside ours."""

    label: StrictStr
    """The source's name for the case."""
    metric: StrictStr
    """The name in this spec that corresponds to it."""
    value: Late
    """The source's value."""
    scenario: StrictStr
    """The name in this spec that corresponds to it."""

    def in_si(self, plant: Plant) -> float:
        metrics = metrics_for(plant)
        if self.metric not in metrics:
            raise SpecError(unknown("metric", self.metric, metrics), "metric")
        with under("value"):
            return float(Unit(metrics[self.metric].unit).read(self.value))


class Source(Settings):
    """The study's origin."""

    citation: StrictStr | None = None
    """Its authors and title."""
    claims: list[StrictStr] = []
    """What it finds."""
    conclusions: list[StrictStr] = []
    """Your conclusions, which open the report."""
    assumed: list[StrictStr] = []
    """What it omits and this spec assumes."""
    remarks: list[StrictStr] = []
    """Anything else, such as misprints."""
    figures: list[Published] = []
    """Its numbers."""

    def check(self, plant: Plant, scenarios: Collection[str]) -> None:
        for index, figure in enumerate(self.figures):
            with under("figures", index):
                figure.in_si(plant)
                if figure.scenario not in scenarios:
                    raise SpecError(unknown("scenario", figure.scenario, scenarios), "scenario")
