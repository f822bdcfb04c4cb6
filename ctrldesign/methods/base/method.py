"""What a method consists of: settings, a design that yields numbers, and a law built from them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, NamedTuple, Self

from pydantic import Field, StrictStr

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.estimation.estimators import AnyEstimator, Ekf, Estimator
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.registry import AnyGuidance, NoGuidance
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.momentum_management import Managed, MomentumManagement, can_be_managed
from ctrldesign.methods.base.strain_rate import Switchable, with_strain_rate
from ctrldesign.plants.general.plant import require_general
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.plants.spacecraft.outside_allocation import Unloading
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.scales import Scales, natural_scales
from ctrldesign.spec.quantities import Duration, Flag
from ctrldesign.spec.settings import Settings
from ctrldesign.synthesis.linearised import Linearised

OPTIONAL_STAGES = ("predictor", "navigation_filter")  # the keys that leave a stage out


class LoopSignals(NamedTuple):
    """A loop's response at one frequency, with a column for each input of a Norm."""

    state: Array  # of the plant's effort model
    output: Array  # with the noise
    effort: Array  # without the disturbance


@dataclass(frozen=True)
class Norm:
    """The largest gain from disturbances, and then noises, to weighted signals of the loop.

    Its functions are objects that hold numbers alone, so that a design can be kept in the cache.
    """

    disturbance: Callable[[Linearised], Array]  # a true plant's model -> its E for these
    noise: Array  # what each adds to the outputs that the law sees
    weighted: Callable[[float, LoopSignals], Array]  # at a frequency, in rad/s


@dataclass(frozen=True)
class Design:
    """`numbers` are saved with the controller, and are all that `Method.law` may rely on."""

    numbers: Designed
    evidence: Evidence = field(default_factory=Evidence)
    norm: Norm | None = None  # what `gamma` means, if the method has one


class MarginGoal(NamedTuple):
    """What a design is to keep over the plant's uncertainty, and what its last check has taught."""

    gain: float  # in dB
    phase: float  # in rad
    plants: tuple[Array, ...] = ()  # the deviations at which the loop that flies was worst
    earlier: Designed | None = None  # the design that fell short there


def is_late(plant: Plant, sample_time: float) -> bool:
    """Whether a delay, a lag or a dead time lies between a state and the command that answers it."""
    return plant.sensing.latency(sample_time) > 0 or bool(plant.actuation.dead_times.any())


class Method(Settings):
    """A [controllers.<name>] table."""

    method: str
    sample_time: Duration
    """The time that each command is held."""
    guidance: AnyGuidance = NoGuidance()
    """The reference: a kind's name, or its table."""
    strain_rate_feedback: Switchable = None
    """Damps the appendages through their patches."""
    fault_detection: Flag = False
    """Estimates the wheels' health from their commands and momenta, instead of being told."""
    estimator: AnyEstimator | None = None
    """For general plants: the law acts on its estimate. By default "ekf", if `outputs` lack a state
    that the law needs."""
    estimate: Annotated[list[StrictStr], Field(min_length=1)] | None = None
    """The parameters that the estimator learns, starting from the plant's values."""
    predictor: Flag | None = None
    """Predicts the state over any sensor delay, actuator lag or dead time. It is on by default,
    except in typed controllers and `bdot`."""
    navigation_filter: Flag | None = None
    """Filters the attitude and rate, given `plant.sensors`. It is on by default."""
    momentum_management: Managed | None = None
    """It is on by default for wheels with magnetorquers or thrusters."""

    plant_kinds: ClassVar[tuple[str, ...] | None] = ("spacecraft",)  # None for any
    reads_state: ClassVar[bool] = True  # false if the law needs only `LawInput.measurement`
    reads_load: ClassVar[bool] = False  # whether the law acts on `LawInput.load`
    constrains_states: ClassVar[bool] = False  # whether the state limits are constraints of the law
    keeps_rate_limits: ClassVar[bool] = False
    needs_wheels_or_torquers: ClassVar[bool] = True  # on a spacecraft, for the scale of its design
    predicts_by_default: ClassVar[bool] = True
    has_default_bandwidth: ClassVar[bool] = True  # which `softened` changes
    _softness: float = 1.0
    plan_is_the_design: ClassVar[bool] = False  # if so, having no first plan is a DesignError

    def fitted(self, plant: PlantSettings) -> Self:
        """The settings with the defaults that depend on the kind of plant."""
        return self

    @property
    def has_own_cost(self) -> bool:
        """Whether the user typed the cost as a formula."""
        return False

    @property
    def needs_target(self) -> bool:
        """If not, a run whose scenario gives no target has no error."""
        return True

    @property
    def feeds_forward(self) -> bool:
        """Whether the model's trim, friction and holding torque are added to the law's command."""
        return True

    @property
    def margin_goal(self) -> MarginGoal | None:
        """The margins that the design promises, if it does. They are checked on the loop that flies."""
        return None

    def aiming_at(self, goal: MarginGoal) -> Self:
        """The same settings, to be designed again after that check has failed."""
        return self

    @property
    def why_not_stored(self) -> str:
        """Why the controller can be neither saved nor exported, if it cannot."""
        return ""

    @property
    def predicts(self) -> bool:
        """Whether it has a predictor, on a plant that needs one."""
        return self.predicts_by_default if self.predictor is None else self.predictor

    def predicts_dead_time(self, plant: Plant) -> bool:
        return self.predicts and bool(plant.actuation.dead_times.any())

    def navigates(self, plant: Plant) -> bool:
        """Whether it has the navigation filter."""
        return plant.sensing.is_instrumented and self.navigation_filter is not False

    def unloading(self, plant: Plant) -> Unloading | None:
        """How the wheels' momentum is managed, if it is."""
        if self.momentum_management is False or not can_be_managed(plant):
            return None
        return self._management.unloading(as_spacecraft(plant), self.sample_time)

    @property
    def _management(self) -> MomentumManagement:
        given = self.momentum_management
        return given if isinstance(given, MomentumManagement) else MomentumManagement()

    def commands_outside_actuators(self, plant: Plant) -> bool:
        """Whether its law sees to the rods and the wheels' momentum in every sample."""
        return False

    def takes_stand_ins(self, plant: Plant) -> bool:
        """Whether rods or thrusters give the torque that its law asks of lost wheels."""
        return plant.actuation.has_outside_actuators and not self.commands_outside_actuators(plant)

    def needed_readings(self, plant: Plant, measurement: Expr) -> Expr:
        """The measurement, with values of rest in place of any that the controller must not need."""
        return measurement

    def left_out(self, plant: Plant) -> list[str]:
        """The stages that this plant calls for, and that the controller goes without."""
        stages = ["predictor"] if is_late(plant, self.sample_time) and not self.predicts else []
        if plant.sensing.is_instrumented and not self.navigates(plant):
            stages.append("navigation filter")
        return stages

    def estimator_for(self, plant: Plant) -> Estimator | None:
        if self.estimator or self.estimate:
            return self.estimator or Ekf()
        needs_state = self.reads_state or self.guidance.plans or self.predicts_dead_time(plant)
        # Any other has a steady Kalman filter instead.
        nonlinear = self.has_own_cost or not plant.stepping.linear_enough
        if needs_state and nonlinear and not plant.sensing.state_is_measured:
            return Ekf()
        return None

    def softened(self, factor: float) -> Self:
        """The same settings, with the default bandwidths times `factor`."""
        softer = self.model_copy()
        softer._softness = factor
        return softer

    def why_on_the_ground(self, plant: Plant) -> str:
        """Why the flight code cannot make this controller's plans itself, if it cannot."""
        return self.guidance.why_on_the_ground(plant)

    def plan(self, plant: Plant, situation: Situation, law: Law) -> Plan:
        """The guidance's plan, unless the method fits it to its own law."""
        return self.guidance.plan(plant, situation, self.sample_time)

    def further_sensors(self) -> list[str]:
        """What it reads beyond what every method does, in words."""
        return ["patch currents"] if self.strain_rate_feedback else []

    def true_plants(self, plant: Plant) -> dict[str, Plant]:
        """Other plants on which the loop must hold, by a name that says what differs."""
        return {}

    def check(self, plant: Plant) -> None:
        """Raises SpecError if these settings do not fit the plant. It solves nothing."""
        if self.plant_kinds is not None:
            plant.settings.require_kind(self.plant_kinds, self.method)
        if not plant.actuator_count and (self.needs_wheels_or_torquers or self.guidance.plans):
            raise SpecError(
                'this is designed on wheels or torquers, and the vehicle has neither. Use "nmpc", '
                '"pd", "pid" or "bdot", without guidance.',
                "method" if self.needs_wheels_or_torquers else "guidance",
            )
        if self.fault_detection and not plant.actuation.wheel_count:
            raise SpecError(
                "this watches wheels, and the plant has none. Remove it.", "fault_detection"
            )
        plant.as_flown(self.sample_time)
        plant.sensing.check_sample_time(self.sample_time)
        plant.actuation.check_sample_time(self.sample_time)
        with under("guidance"):
            self.guidance.check(plant)
        if self.strain_rate_feedback:
            with under("strain_rate_feedback"):
                self.strain_rate_feedback.check(plant)
        if self.momentum_management:
            with under("momentum_management"):
                self._management.check(plant, self.sample_time)
        if self.estimate:
            require_general(plant, "estimate")
        if estimator := self.estimator_for(plant):
            estimator.check(
                plant, self.sample_time, self.estimate or [], self.estimator is not None
            )
        self.check_weights(plant)

    def check_weights(self, plant: Plant) -> None:
        if hasattr(weights := getattr(self, "weights", None), "check"):
            weights.check(plant)  # type: ignore[union-attr]

    @abstractmethod
    def design(self, plant: Plant) -> Design:
        """All the synthesis. Raises DesignError, with the physical reason, if there is none."""

    @abstractmethod
    def law(self, plant: Plant, numbers: Designed) -> Law: ...

    def whole_law(self, plant: Plant, numbers: Designed) -> Law:
        """`law`, with the feedback that any method can have beside it."""
        law = self.law(plant, numbers)
        return with_strain_rate(law, plant, numbers) if self.strain_rate_feedback else law

    def scales(self, plant: Plant) -> Scales:
        """A spacecraft's natural sizes at this sample time and with this guidance."""
        natural = natural_scales(
            as_spacecraft(plant).vehicle, self.sample_time, self.guidance.plans
        )
        return replace(natural, band=natural.band / self._softness**2)
