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
    """A figure from the source, which the report sets beside ours."""

    label: StrictStr
    """What the source calls the case."""
    metric: StrictStr
    """The metric that it corresponds to."""
    value: Late
    """The source's value."""
    scenario: StrictStr
    """The scenario that reproduces it."""

    def in_si(self, plant: Plant) -> float:
        metrics = metrics_for(plant)
        if self.metric not in metrics:
            raise SpecError(unknown("metric", self.metric, metrics), "metric")
        with under("value"):
            return float(Unit(metrics[self.metric].unit).read(self.value))


class Source(Settings):
    """The paper or report that a study comes from."""

    citation: StrictStr | None = None
    """Its authors and title."""
    claims: list[StrictStr] = []
    """What it finds."""
    conclusions: list[StrictStr] = []
    """What the spec's author concludes from this study. The report opens with it, as typed."""
    assumed: list[StrictStr] = []
    """Values and choices that it does not give, and that this spec assumes."""
    remarks: list[StrictStr] = []
    """Anything else that a reader should know, such as its misprints."""
    figures: list[Published] = []
    """Its numbers, to set beside ours."""

    def check(self, plant: Plant, scenarios: Collection[str]) -> None:
        for index, figure in enumerate(self.figures):
            with under("figures", index):
                figure.in_si(plant)
                if figure.scenario not in scenarios:
                    raise SpecError(unknown("scenario", figure.scenario, scenarios), "scenario")
