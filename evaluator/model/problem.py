"""One window in the form that every method solves: each device a one-dimensional store."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evaluator.interface.band import Band
from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.reach import Dynamics


@dataclass(frozen=True)
class StorageModel(Dynamics):
    """The devices of all kinds. Two-dimensional arrays are minutes x devices.

    The state is a store's energy (B8, B13), a heated room's temperature or minus a cooled room's (B2),
    so it always rises with power. Limits that cannot be met have already given way, so every device
    has a feasible trajectory, and its floor and ceiling are finite.
    """

    new_step: Flags  # False where the power must equal that of the minute before
    baseline_kw: Floats
    bus: Ints
    move_blocking: Flags  # for each device; see `KindModel`
    stores_energy: Flags

    @property
    def minutes(self) -> int:
        return len(self.keep)

    @property
    def size(self) -> int:
        return len(self.initial)

    def flexible_kw(self, power_kw: Floats) -> Floats:
        """The fleet's flexible power (6) in each minute."""
        flexible: Floats = (power_kw - self.baseline_kw).sum(axis=1)
        return flexible


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """A feeder limit (9), linearised: weights . (absolute power at each bus) <= bound, in kW."""

    weights: Floats  # one for each bus; the largest is 1 in size
    first_min: int
    bound_kw: Floats  # for each minute from first_min on
    high: bool  # whether the upper trajectory meets it, or the lower. Two-stage methods apply it to all.
    tolerance_kw: float = 0.0  # by how much the bound may be passed before the AC flow counts a violation
    uncontrolled_excess_kw: Floats | float = 0.0  # by how much the uncontrolled fleet passes it


class Margin(NamedTuple):
    """How far a plan keeps from the devices' limits. Each field is minutes x devices, or broadcasts to that.

    Attributes
    ----------
    above_floor, below_ceiling : array_like
        The distance that the state keeps from its limits, in C or kWh.
    power_share : array_like
        The share of the way from the calm trajectory to each power limit that may be used.
    swing_kw : array_like
        The most by which the power may differ from the calm trajectory's.
    """

    above_floor: Any = 0.0
    below_ceiling: Any = 0.0
    power_share: Any = 1.0
    swing_kw: Any = np.inf


@dataclass(frozen=True)
class Narrowing:
    """How a band is narrowed for a rough channel and real devices. Its plan then favours small moves."""

    share: float = 1.0  # of the width that the plan could hold; the rest is a reserve
    step_kw: float = np.inf  # the most by which two commands in a row may differ
    # The same for a step that the devices share in the given proportions, where `step_kw` has even ones.
    uneven_step_kw: Callable[[Floats], float] | None = field(default=None, compare=False)
    first_step_kw: float = np.inf  # a further limit on the step into the window

    def steps_kw(self, periods: int) -> Floats:
        """The limit on the step into each period."""
        return np.append(min(self.first_step_kw, self.step_kw), np.full(periods - 1, self.step_kw))


@dataclass(frozen=True)
class Problem:
    """A window whose non-firm periods are settled, so that a band of zero width is known to be feasible.

    In minute k of period i the fleet's flexible power must be `command[i] + offset_kw[k]`, up to the
    allowance. A period that is not firm has `lower = upper = reference_kw`.
    """

    fleet: StorageModel
    period_min: int
    settling_min: int
    allowance_kw_min: Floats  # what each period may spend (7); zeros unless spend_allowance
    limits: tuple[LinearLimit, ...]
    firm: Flags
    offset_kw: Floats  # for each minute; 0 in firm periods
    reference_kw: Floats  # the feasible commands nearest zero
    reference_plan_kw: Floats  # a trajectory that holds them
    has_reference: bool = True  # False while `firm` is only a guess, which only `causal` is given
    within_kw: tuple[Floats, Floats] | None = None  # edges that `causal` must not pass
    narrowing: Narrowing | None = None
    previous_kw: float = 0.0  # with narrowing: the flexible power before the window
    resting_kw: Floats | None = None  # with narrowing: the powers that the plan keeps near
    # On a feeder: where the fast engine's solves ended, for those of the next round to start from.
    ends: dict[bytes, Any] | None = None

    @property
    def periods(self) -> int:
        return self.fleet.minutes // self.period_min


@dataclass(frozen=True)
class Answer:
    band: Band
    # The fleet trajectories (minutes x devices) that an AC flow must pass for the band to stand.
    extremes_kw: Sequence[Floats]


# A method takes the problem and the clock_s() by which to stop.
Method = Callable[[Problem, float], Answer]
