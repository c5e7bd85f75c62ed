"""What an aggregator is, what it is told each minute, and the open-loop one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from evaluator import Grid
from scenarios.arrays import Flags, Floats, Ints
from scenarios.study import Study
from simulators.estimation.estimator import Estimate

TABLES = ("goal_kw", "plan_kw", "low_kw", "high_kw", "present", "baseline_kw", "declared_kw")


@dataclass(frozen=True)
class Situation:
    """All that an aggregator may know in one minute. The arrays are read-only.

    Tables have a row for this minute and for each that is left of the period, and a column for each device:
    the TCLs, the batteries, then the cars. Powers are in kW, and absolute unless they are the fleet's.
    """

    minute: int
    new_band: bool  # whether the band was evaluated in this minute
    command_kw: float  # the fleet's flexible power
    goal_kw: Floats  # for each row: the command, or the plan's flexible power where that is meant to differ
    plan_kw: Floats  # for a device that is off or away, what the plan gives it when it comes
    low_kw: Floats  # the plan for the band's lower edge
    high_kw: Floats
    present: Flags  # as the plan has it
    baseline_kw: Floats  # as the plan has it, whether on or not
    estimate: Estimate
    grid: Grid | None  # the feeder's model, unless there is none or the band ignores it
    # For each row: the fleet's baseline as declared with the band. None if the true baseline is scored.
    declared_kw: Floats | None = None
    known_min: float = 0  # when the command arrived; inf while `command_kw` stands in for one that is late
    ahead: tuple[Situation, ...] = ()  # the next periods whose commands have arrived, each from its start
    # For each device: the second of this minute at which its message leaves, and the period that it is meant
    # for, where 0 is this one and 1 is `ahead[0]`.
    leaves_s: Floats = field(default_factory=lambda: np.zeros(1))
    meant_for: Ints = field(default_factory=lambda: np.zeros(1, np.int64))

    def minutes(self, count: int) -> Iterator[Situation]:
        """So many minutes from this one on, each as a situation of its own, as far as commands are known."""
        each = (one.after(row) for one in (self, *self.ahead) for row in range(len(one.goal_kw)))
        return islice(each, count)

    def after(self, rows: int, **changes: Any) -> Situation:
        """The plan so many minutes later in the period. But for `changes`, nothing else is new or ahead."""
        fields = {name: table[rows:] for name in TABLES if (table := getattr(self, name)) is not None}
        fields |= {"estimate": self.estimate, "grid": self.grid, "known_min": self.known_min, **changes}
        return Situation(self.minute + rows, self.new_band and not rows, self.command_kw, **fields)

    def joined(self) -> Situation:
        """With tables that go on through the periods ahead."""
        tables: dict[str, Any] = {
            name: np.concatenate([getattr(one, name) for one in (self, *self.ahead)])
            for name in TABLES
            if getattr(self, name) is not None
        }
        return replace(self, ahead=(), **tables)

    @property
    def level(self) -> Floats:
        """Each device's estimated temperature (C) or energy (kWh)."""
        return self.estimate.body.level.copy()

    @property
    def reported_present(self) -> Flags:
        return self.estimate.conditions.present.copy()


class Aggregator(Protocol):
    """Shares each command among the devices. Its class is called with the study, once for each run.

    To be resumed it also needs `snapshot()`, which returns a dict of numbers or arrays, and `restore(state)`.
    """

    def setpoints_kw(self, now: Situation) -> ArrayLike:
        """Give the setpoints of one minute.

        Parameters
        ----------
        now : Situation
            The command, the plan for the rest of the period, and the devices' estimated state.

        Returns
        -------
        array_like
            One absolute power for each device, in kW and in the order of `now.plan_kw`'s columns.
            Positive is consumption.
        """


AggregatorClass = Callable[[Study], Aggregator]


class OpenLoop:
    """Sends the plan."""

    def __init__(self, study: Study) -> None:
        pass

    def setpoints_kw(self, now: Situation) -> Floats:
        plan_kw: Floats = now.plan_kw[0]
        for place, later in enumerate(now.ahead, 1):
            plan_kw = np.where(now.meant_for == place, later.plan_kw[0], plan_kw)
        return plan_kw
