"""The names that a plant's members had in earlier releases, for the programs that use them."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any

# Members that kept their name, by the aspect that now holds them.
_MOVED = {
    "actuation": """admissible dead_samples dead_times initial_input lag least_response_time
        rate_limits underactuated wheel_count with_lag within_rate_limits""",
    "defaults": "planner reduced_by weight_keys",
    "equilibria": "conserved holding rest_after resting_near trim_at typical_error typical_goal",
    "geometry": "aligned coordinates local_frame",
    "limits": "constraints margins",
    "sensing": """cleaned initial_estimate latency linear_output output_noise state_from
        state_is_measured state_noise""",
    "stepping": "by_differences discretised held_inputs least_substeps linear_enough poles stiff",
    "targets": "free_turn must_arrive settling_band tracked tracked_rows without_free_turn",
    "variation": """can_vary dispersible implicit own_deviations parameters_with perturbed uncertain
        uncertain_values""",
}
_RENAMED = {
    "checked_target": "targets.checked",
    "distance": "targets.state_distance",
    "nearest_target": "targets.nearest",
    "room": "limits.cone_slack",
    "slope": "derivative",
    "standard_target": "targets.standard",
    "target_distance": "targets.distance",
    "target_rates": "targets.rates",
    "target_remarks": "targets.remarks",
    "target_vector": "targets.vector",
}
_MEMBERS: dict[str, Callable[[Any], Any]] = {
    **{
        name: attrgetter(f"{aspect}.{name}")
        for aspect, names in _MOVED.items()
        for name in names.split()
    },
    **{name: attrgetter(path) for name, path in _RENAMED.items()},
    "deviations_slope": lambda plant: (
        lambda state, point, slope: plant.geometry.deviation_derivative(state, point, slope)
    ),
    "error_is_a_turn": lambda plant: plant.targets.frame is not None,
    "has_further_limits": lambda plant: bool(plant.limits.cones),
    "sensors": lambda plant: getattr(plant.settings, "sensors", None),
    "takes_formulas": lambda plant: bool(plant.formula_names),
}


def released_member(plant: object, name: str) -> Any:
    if name in _MEMBERS:
        return _MEMBERS[name](plant)
    return object.__getattribute__(plant, name)  # which raises Python's own AttributeError
