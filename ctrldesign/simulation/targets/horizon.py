"""What must be said of a site that is below the horizon in its entry's time."""

from __future__ import annotations

from collections.abc import Sequence

from ctrldesign.environment.earth import DAY
from ctrldesign.simulation.targets.orbit_targets import SiteTarget
from ctrldesign.simulation.targets.site import Pass
from ctrldesign.simulation.targets.timeline import Leg, instants

_LISTED = 3  # passes in a message


def why_never_in_view(leg: Leg) -> str:
    """Empty unless the entry has a site, and the Earth hides it throughout."""
    if not isinstance(target := leg.orbit_target, SiteTarget):
        return ""
    if _passes(target, leg.start, leg.end):
        return ""
    hidden = f"the site is below the horizon throughout, from {leg.start:.0f} to {leg.end:.0f} s"
    if not (others := _passes(target, max(leg.start - DAY, 0), leg.end + DAY)):
        return f"{hidden}, and for a day after. Check the site and the orbit's inclination."
    others.sort(key=lambda each: max(each.rises - leg.end, leg.start - each.sets))
    nearest = _in_words(sorted(others[:_LISTED]))
    return f"{hidden}. It is in view {nearest}. Move the entry, or change the orbit."


def when_hidden(leg: Leg) -> str:
    """Empty unless the entry has a site, and the Earth hides it for a part of the time."""
    if not isinstance(target := leg.orbit_target, SiteTarget):
        return ""
    passes = _passes(target, leg.start, leg.end)
    if passes in ([], [Pass(leg.start, leg.end)]):
        return ""
    more = f", and in {len(passes) - _LISTED} more passes" if len(passes) > _LISTED else ""
    return (
        f"The site is in view only {_in_words(passes[:_LISTED])}{more}. For the rest of the entry it "
        "is below the horizon, and the axis points at it through the Earth."
    )


def _passes(target: SiteTarget, start: float, end: float) -> list[Pass]:
    return target.site.passes(target.ephemeris, instants(start, end, target.ephemeris.period))


def _in_words(passes: Sequence[Pass]) -> str:
    return " and ".join(f"from {each.rises:.0f} to {each.sets:.0f} s" for each in passes)
