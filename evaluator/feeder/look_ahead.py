"""Keep one window from dooming a later one.

A device's own floor assumes that it can draw full power later. Behind a weak line, or beside others with the
same idea, it cannot. Where drawing as late as possible would break a feeder limit, a schedule of the next two
days finds the lowest states with which the devices may end the window. The same, mirrored, finds the highest
states where the devices must take up power later, as under an overvoltage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from evaluator import tuning
from evaluator.feeder.background import FeederView
from evaluator.feeder.demand import Demand
from evaluator.feeder.schedule import Schedule, Scheduler
from evaluator.feeder.survey import Survey
from evaluator.feeder.watched import WatchedLimits
from evaluator.interface.window import Flags, Floats, Ints, Settings, Window
from evaluator.model.fleet import Duties
from evaluator.model.horizon import Horizon, horizons, joined
from evaluator.model.inputs import Inputs
from evaluator.solvers.program import sum_by


@dataclass(frozen=True)
class LookAhead:
    """What the two days after a window ask of it."""

    uncontrolled_kw: Floats  # the window's minutes x buses
    conceded: Floats  # those minutes x limits: what one that the background breaks becomes, or -inf
    duties: tuple[Duties, ...] = ()
    overloads_ahead: tuple[int, ...] = ()


def look_ahead(feeder: FeederView, inputs: Inputs, window: Window, settings: Settings) -> LookAhead:
    """Raise NoBand if a schedule is needed and the solver fails."""
    survey, minutes = Survey(feeder, inputs, window, settings), window.window_min

    def scheduled(modest: bool) -> list[tuple[_Side, Schedule]]:
        demands = survey.demands if settings.network and len(feeder.ratings) else ()
        sides = [_Side(survey, inputs, one, minutes, settings.load_step_min == 1, modest) for one in demands]
        return [(side, schedule) for side in sides if (schedule := side.schedule())]

    found = scheduled(modest=False)
    # What one side does for a device's limits may be just what the other has had to give up.
    if len(found) > 1 and any(side.eased for side, _ in found):
        found = scheduled(modest=True)
    overloaded = {column for side, schedule in found for column in side.overloaded(schedule)}
    return LookAhead(
        survey.uncontrolled_kw[:minutes],
        survey.conceded(np.arange(minutes)),
        tuple(side.duties(schedule) for side, schedule in found),
        tuple(sorted({column % len(feeder.grid.names) for column in overloaded})),
    )


class _Side:
    """The schedule for the limits that more consumption breaks, or for the sign -1 more feed-in.

    Powers here carry that sign, so that both sides are one problem. Where the devices' limits would add to an
    overload they are `eased`. The schedule still comes as near to them as it can, unless it is `modest`.
    """

    def __init__(
        self, survey: Survey, inputs: Inputs, demand: Demand, window_min: int, by_minute: bool, modest: bool
    ) -> None:
        self._by_minute, self._modest = by_minute, modest
        self._survey, self._inputs, self._demand, self._window_min = survey, inputs, demand, window_min
        self._buses, self._sign = survey.feeder.grid.buses, demand.sign
        self._limits = WatchedLimits(survey, demand.sign, window_min)
        self._scheduler: Scheduler | None = None
        self._fixed_kw = demand.latest_kw  # of the devices that are not scheduled, at each bus
        self._everyone, self.eased = False, modest
        self.columns: Ints = np.zeros(0, np.int64)

    def schedule(self) -> Schedule | None:
        """None if drawing as late as possible breaks nothing."""
        survey, demand, limits = self._survey, self._demand, self._limits
        minutes, points_kw = survey.checked_min, demand.peak_kw[survey.slot[survey.checked_min]]
        excess = limits.excess(minutes, points_kw)
        if not (broken := (excess > 0).any(axis=1)).any():
            return None
        # From the last threat on, any device can fall back on drawing as late as possible.
        last_slot = max(survey.slot[minutes[broken].max()], survey.slot[self._window_min - 1])
        self._edges = survey.edges[: last_slot + 2]
        limits.end_min = int(self._edges[-1])
        inside = minutes < limits.end_min
        limits.watch(minutes[inside], points_kw[inside], excess[inside], tuning.PARALLEL_COSINE)

        schedule = None
        for _ in range(tuning.LOOK_AHEAD_ROUNDS):
            if not limits.columns:
                break
            schedule = self._solve(last=self._everyone)
            if self._overloads(schedule).any() and not self._everyone:
                self._everyone, self._scheduler = True, None
                schedule = self._solve()
            overloads = zip(limits.columns, self._overloads(schedule).T, strict=True)
            conceded = [survey.concede(column, np.flatnonzero(when)) for column, when in overloads]
            if self._adds(schedule).any() and not self.eased:
                self.eased, self._scheduler = True, None
                schedule = self._solve()
            if self._adds(schedule)[: self._window_min].any() and self._split_window():
                schedule = self._solve()
            if not (self._correct(schedule) or any(conceded)):
                break
        else:
            schedule = self._solve()  # for the limits that the last round found
        return schedule

    def duties(self, schedule: Schedule) -> Duties:
        """What the window must keep to, so that the schedule stays open."""
        window = slice(self._window_min)
        end_range = np.array([schedule.end_floor, np.full(len(self.columns), np.inf)])
        power_kw, eased = schedule.power_kw[window], None
        if self._scheduler and self.eased:
            eased = joined([self._scheduler.devices], self._window_min)
            if self._scheduler.wanted is not None:
                reached = np.minimum(self._scheduler.wanted, schedule.states)[window]
                eased = replace(eased, floor=np.clip(reached, eased.floor, eased.ceiling))
            eased = self._signed(eased)
        changes = np.abs(np.diff(power_kw, axis=0, prepend=power_kw[:1])) > tuning.FIRM_KW
        return Duties(self.columns, (self._sign * end_range)[:: self._sign], changes, eased)

    def overloaded(self, schedule: Schedule) -> set[int]:
        """The limits that the schedule breaks after the window."""
        later = self._overloads(schedule)[self._window_min :].any(axis=0)
        return set(compress(self._limits.columns, np.atleast_1d(later)))

    def _overloads(self, schedule: Schedule) -> Flags:
        """Minutes x watched limits."""
        return schedule.overload_kw > self._limits.noise_kw

    def _adds(self, schedule: Schedule) -> Flags:
        """The minutes that are worse than uncontrolled."""
        return np.asarray((schedule.added_kw > self._limits.noise_kw).any(axis=1))

    def _split_window(self) -> bool:
        """Make each minute a slot, as in the plan of an earlier window. Return whether that is new."""
        edges = np.union1d(np.arange(self._window_min), self._edges)
        fits = self._window_min * len(self.columns) <= tuning.SCHEDULE_HELPER_CELLS
        if split := self._by_minute and fits and len(edges) > len(self._edges):
            self._edges, self._scheduler = edges, None
        return split

    def _solve(self, last: bool = True) -> Schedule:
        """Unless it is the `last` resort, an overloaded schedule is thrown away, and so not finished."""
        end, bus = self._edges[-1], self._inputs.bus
        weights, margin_kw = self._limits.weights, self._limits.margin_kw
        behind = (weights.max(axis=0) > tuning.LEAST_WEIGHT)[bus]
        chosen = self._demand.scheduled(behind, self._everyone, len(self._edges) - 1)
        if self._scheduler is None or not np.array_equal(np.flatnonzero(chosen), self.columns):
            self.columns = np.flatnonzero(chosen)
            self._fixed_kw, self._scheduler = self._demand.latest_kw[:end], None
            if chosen.any():
                devices, wanted = self._devices(chosen), None
                latest_kw = sum_by(devices.latest_kw(self._window_min), devices.bus, self._buses)
                self._fixed_kw = self._fixed_kw - latest_kw
                if self.eased:
                    devices.give_way()
                    devices, wanted = (
                        self._devices(chosen, eased=True),
                        None if self._modest else devices.floor,
                    )
                self._scheduler = Scheduler(devices, self._edges, self._window_min, self._by_minute, wanted)
        bound_kw = self._limits.bound_kw - margin_kw
        excess_kw = self._sign * self._survey.uncontrolled_kw[:end] @ weights.T - bound_kw
        room_kw = bound_kw - self._fixed_kw @ weights.T
        # In the window, a margin from the uncontrolled power would only put off energy to a later overload.
        excess_kw[self._window_min :] -= margin_kw[self._window_min :]
        excess_kw = np.maximum(excess_kw, 0)
        if self._scheduler is None:
            nobody, overload_kw = np.zeros((end, 0)), np.maximum(-room_kw, 0)
            return Schedule(nobody, np.zeros(0), overload_kw, np.maximum(overload_kw - excess_kw, 0), nobody)
        most_kw = np.inf if last else float(self._limits.noise_kw.max())
        return self._scheduler.solve(weights[:, bus[chosen]], room_kw, excess_kw, most_kw)

    def _devices(self, chosen: Flags, eased: bool = False) -> Horizon:
        return joined(map(self._signed, horizons(self._inputs, chosen, eased)), self._edges[-1])

    def _signed(self, devices: Horizon) -> Horizon:
        return devices if self._sign > 0 else devices.mirrored()

    def _correct(self, schedule: Schedule) -> bool:
        scheduled_kw = sum_by(schedule.power_kw, self._inputs.bus[self.columns], self._buses)
        overloaded = np.asarray((schedule.overload_kw > 0).any(axis=1))
        return self._limits.correct(self._fixed_kw + scheduled_kw, overloaded, self._edges)
