"""What the stages of one controller are built from."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, Indices, flat
from ctrldesign.controllers import filter_chain
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.estimation.dead_time import UNROLLED
from ctrldesign.estimation.filter import Filter
from ctrldesign.guidance.moving_target import MovingTarget
from ctrldesign.guidance.plan import ReferenceRow
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import stand_in_strengths, with_stand_ins
from ctrldesign.plants.spacecraft.outside_allocation import OutsideAllocation
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.symbolic.layout import Layout


class Setup:
    def __init__(
        self, plant: Plant, method: Method, numbers: Designed, further: Sequence[Filter] = ()
    ) -> None:
        """`further` filters run after the controller's own."""
        self.plant, self.method, self.numbers = plant, method, numbers
        self.law = law = method.whole_law(filter_chain.seen_by_law(plant, numbers), numbers)
        self.filters = [*filter_chain.build(plant, method, numbers), *further]
        self.dead_times = late = plant.actuation.sampled_dead_times(method.sample_time)
        # A predictor looks one time ahead, so every input must arrive after about the same time.
        self.holds_back = method.predicts and bool(late.waits.any())
        self.delays = late.held_back() if self.holds_back else late  # from the law to the plant
        self.has_long_queue = self.delays.oldest > UNROLLED
        is_graph = self.has_long_queue or any(each.symbol is ca.MX for each in self.filters)
        self.symbol = ca.MX if is_graph else law.symbol
        self.has_derivatives = not is_graph and (law.symbol is ca.SX or law.has_derivatives)
        model = plant.model
        self.row = Layout(
            ReferenceRow(len(model.states), len(model.inputs), 1, 1, law.schedule_size)
        )
        self.row_width = self.row.size if method.guidance.plans else 0
        # A controller that was saved with plans from the ground keeps them.
        self.plans_on_board = "on_board" in numbers and method.guidance.plans_on_board(plant)
        self.outside, self.stands_in = None, method.takes_stand_ins(plant)
        if plant.actuation.has_outside_actuators:
            unloading = (
                None if method.commands_outside_actuators(plant) else method.unloading(plant)
            )
            self.outside = OutsideAllocation(as_spacecraft(plant), method.sample_time, unloading)
        self.moving_target = None
        if plant.targets.rates:
            lead = plant.actuation.lag if method.predicts and "predictor_gain" in numbers else 0.0
            meets = method.guidance.meets_moving_targets
            self.moving_target = MovingTarget(as_spacecraft(plant), method.sample_time, lead, meets)

    def seen_health(self, health: Array) -> Array:
        """What guidance and the law are told of the wheels."""
        if not self.stands_in:
            return health
        return flat(with_stand_ins(as_spacecraft(self.plant).vehicle, ca.DM(health)))

    def wheel_health(self, seen: Array) -> Array:
        """The inverse of `seen_health`."""
        if not self.stands_in:
            return seen
        return np.where(seen == stand_in_strengths(as_spacecraft(self.plant).vehicle), 0.0, seen)

    def filter_places(self, start: int = 0) -> list[slice]:
        """Where each filter's memory lies, if the first begins at `start`."""
        edges = np.cumsum([start, *(len(each.memory) for each in self.filters)])
        return [slice(*ends) for ends in pairwise(edges.tolist())]

    def sent_commands(self, kept: Bookkeeping, ages: Indices) -> Expr:
        """A column for each row of `ages`, in which 0 stands for the command of `kept` itself."""
        queue = ca.vertcat(kept.command, kept.earlier)
        return ca.reshape(queue[self.delays.places(ages), 0], len(self.plant.inputs), len(ages))

    def acting_commands(self, kept: Bookkeeping) -> Expr:
        """Those that reach the plant over the sample that left `kept`, with a column for each part."""
        return self.sent_commands(kept, self.delays.ages)

    def queued_commands(self, kept: Bookkeeping) -> Expr:
        """The same over the samples after that, until the next command first acts."""
        ages, (samples, parts) = self.delays.ages, self.delays.shortest
        coming = np.vstack([ages - k for k in range(1, samples + 2)])
        return self.sent_commands(kept, coming[: samples * len(ages) + parts])
