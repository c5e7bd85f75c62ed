"""Keep one window from dooming a later one.

A device's own floor assumes that it can draw full power later. Behind a weak line, or beside others with the
same idea, it cannot. Where drawing as late as possible would break a feeder limit, a schedule of the next two
days finds the lowest states with which the devices may end the window. The same, mirrored, finds the highest
states where the devices must take up power later, as under an overvoltage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from evaluator import tuning
from evaluator.feeder.background import FeederView, distinct, normalised
from evaluator.feeder.schedule import Schedule, Scheduler, worst_minutes
from evaluator.feeder.survey import Demand, Survey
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


@dataclass
class _Watched:
    """One limit, linearised: weights . (power at each bus) <= bound, with the side's sign on the power."""

    column: int
    weights: Floats
    scale: float  # of the limit's value, for each kW
    rated_kw: Floats  # the bound in each minute, where the limit has not given way
    shift_kw: Floats  # by how much the AC flow has corrected it


class _Side:
    """The limits that more consumption breaks, or for the sign -1 those that more feed-in breaks.

    Powers here carry that sign, so that both sides are one problem. Where the devices' limits would add to an
    overload they are `eased`. The schedule still comes as near to them as it can, unless it is `modest`.
    """

    def __init__(
        self, survey: Survey, inputs: Inputs, demand: Demand, window_min: int, by_minute: bool, modest: bool
    ) -> None:
        self._by_minute, self._modest = by_minute, modest
        self._survey, self._inputs, self._demand, self._window_min = survey, inputs, demand, window_min
        self._feeder, self._sign = survey.feeder, demand.sign
        self._watched: list[_Watched] = []
        self._scheduler: Scheduler | None = None
        self._fixed_kw = demand.latest_kw  # of the devices that are not scheduled, at each bus
        self._everyone, self.eased = False, modest
        self.columns: Ints = np.zeros(0, np.int64)

    def schedule(self) -> Schedule | None:
        """None if drawing as late as possible breaks nothing."""
        survey, demand = self._survey, self._demand
        minutes, points_kw = survey.checked_min, demand.peak_kw[survey.slot[survey.checked_min]]
        excess = self._excess(minutes, points_kw)
        if not (broken := (excess > 0).any(axis=1)).any():
            return None
        # From the last threat on, any device can fall back on drawing as late as possible.
        last_slot = max(survey.slot[minutes[broken].max()], survey.slot[self._window_min - 1])
        self._edges = survey.edges[: last_slot + 2]
        inside = minutes < self._edges[-1]
        self._watch(minutes[inside], points_kw[inside], excess[inside], tuning.PARALLEL_COSINE)

        schedule = None
        for _ in range(tuning.LOOK_AHEAD_ROUNDS):
            if not self._watched:
                break
            schedule = self._solve()
            if self._short(schedule) and not self._everyone:
                self._everyone, self._scheduler = True, None
                schedule = self._solve()
            conceded = [
                survey.concede(one.column, self._overloaded_min(schedule, row))
                for row, one in enumerate(self._watched)
            ]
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
        return {
            one.column
            for row, one in enumerate(self._watched)
            if self._overloaded_min(schedule, row).max(initial=0) >= self._window_min
        }

    def _overloaded_min(self, schedule: Schedule, row: int) -> Ints:
        return np.flatnonzero(schedule.overload_kw[:, row] > self._noise_kw(self._watched[row]))

    def _adds(self, schedule: Schedule) -> Flags:
        """The minutes that are worse than uncontrolled."""
        return np.asarray(([self._noise_kw(one) for one in self._watched] < schedule.added_kw.T).any(axis=0))

    def _split_window(self) -> bool:
        """Make each minute a slot, as in the plan of an earlier window. Return whether that is new."""
        edges = np.union1d(np.arange(self._window_min), self._edges)
        fits = self._window_min * len(self.columns) <= tuning.SCHEDULE_HELPER_CELLS
        if split := self._by_minute and fits and len(edges) > len(self._edges):
            self._edges, self._scheduler = edges, None
        return split

    def _noise_kw(self, one: _Watched) -> Floats:
        """The overload of a schedule that is none on the feeder."""
        return self._margin_kw(one) + 0.5 * self._tolerance_kw(one)

    def _short(self, schedule: Schedule) -> bool:
        return any(len(self._overloaded_min(schedule, row)) for row in range(len(self._watched)))

    def _tolerance_kw(self, one: _Watched) -> float:
        return float(self._feeder.tolerance[one.column] / one.scale)

    def _margin_kw(self, one: _Watched) -> Floats:
        """Larger after the window than in it, so that the next window finds this schedule open."""
        minutes = np.arange(self._edges[-1])
        unit_kw = min(self._tolerance_kw(one), tuning.LOOK_AHEAD_MARGIN_SHARE * self._survey.reach_kw)
        margin_kw = unit_kw * np.where(minutes < self._window_min, *tuning.LOOK_AHEAD_MARGINS)
        # The uncontrolled fleet lies exactly on a limit that gave way.
        return np.asarray(margin_kw * ~self._survey.gave_way(one.column)[: len(minutes)])

    def _bound_kw(self, one: _Watched) -> Floats:
        end = self._edges[-1]
        uncontrolled_kw = self._sign * self._survey.uncontrolled_kw[:end] @ one.weights
        gave_way = self._survey.gave_way(one.column)[:end]
        return np.where(gave_way, np.maximum(one.rated_kw, uncontrolled_kw), one.rated_kw) - one.shift_kw

    def _solve(self) -> Schedule:
        end, bus = self._edges[-1], self._inputs.bus
        weights = np.array([one.weights for one in self._watched])
        behind = (weights.max(axis=0) > tuning.LEAST_WEIGHT)[bus]
        chosen = self._demand.scheduled(behind, self._everyone, len(self._edges) - 1)
        if self._scheduler is None or not np.array_equal(np.flatnonzero(chosen), self.columns):
            self.columns = np.flatnonzero(chosen)
            self._fixed_kw, self._scheduler = self._demand.latest_kw[:end], None
            if chosen.any():
                devices, wanted = self._devices(chosen), None
                latest_kw = sum_by(devices.latest_kw(self._window_min), devices.bus, self._feeder.grid.buses)
                self._fixed_kw = self._fixed_kw - latest_kw
                if self.eased:
                    devices.give_way()
                    devices, wanted = (
                        self._devices(chosen, eased=True),
                        None if self._modest else devices.floor,
                    )
                self._scheduler = Scheduler(devices, self._edges, self._window_min, self._by_minute, wanted)
        bound_kw = np.array([self._bound_kw(one) - self._margin_kw(one) for one in self._watched]).T
        excess_kw = self._sign * self._survey.uncontrolled_kw[:end] @ weights.T - bound_kw
        margin_kw = np.array([self._margin_kw(one) for one in self._watched]).T
        room_kw = bound_kw - self._fixed_kw @ weights.T
        # In the window, a margin from the uncontrolled power would only put off energy to a later overload.
        excess_kw[self._window_min :] -= margin_kw[self._window_min :]
        excess_kw = np.maximum(excess_kw, 0)
        if self._scheduler is None:
            nobody, overload_kw = np.zeros((end, 0)), np.maximum(-room_kw, 0)
            return Schedule(nobody, np.zeros(0), overload_kw, np.maximum(overload_kw - excess_kw, 0), nobody)
        return self._scheduler.solve(weights[:, bus[chosen]], room_kw, excess_kw)

    def _devices(self, chosen: Flags, eased: bool = False) -> Horizon:
        return joined(map(self._signed, horizons(self._inputs, chosen, eased)), self._edges[-1])

    def _signed(self, devices: Horizon) -> Horizon:
        return devices if self._sign > 0 else devices.mirrored()

    def _correct(self, schedule: Schedule) -> bool:
        """Hold the schedule against the AC flow in its tightest minutes. Return if a limit was changed."""
        edges, watched = self._edges, self._watched
        power_kw = self._fixed_kw + sum_by(
            schedule.power_kw, self._inputs.bus[self.columns], self._feeder.grid.buses
        )
        linear_kw = np.array([power_kw @ one.weights - self._bound_kw(one) for one in watched]).T
        worst = worst_minutes(np.column_stack([linear_kw, power_kw.sum(axis=1)]), edges)
        minutes = np.unique(worst)
        excess = self._excess(minutes, power_kw[minutes])
        changed = False
        for row, one in enumerate(watched):
            true_kw = excess[np.searchsorted(minutes, worst[:, row]), one.column] / one.scale
            error_kw = np.where(
                np.isfinite(true_kw) & (true_kw > 0), true_kw - linear_kw[worst[:, row], row], 0.0
            )
            error_kw = np.where(
                true_kw == np.inf,
                tuning.DIVERGED_SHARE * np.abs(power_kw[worst[:, row]] @ one.weights),
                error_kw,
            )
            if (error_kw > 0.5 * self._tolerance_kw(one)).any():
                one.shift_kw, changed = (
                    one.shift_kw + np.repeat(np.maximum(error_kw, 0), np.diff(edges)),
                    True,
                )
        # Where a watched limit gives way, others may too, but only as far as without control. Or else the
        # schedule would relieve one element by overloading another.
        if len(cases := np.flatnonzero((schedule.overload_kw[minutes] > 0).any(axis=1))):
            uncontrolled = self._feeder.values(minutes[cases], self._survey.uncontrolled_kw[minutes[cases]])
            shared = np.maximum(uncontrolled - self._survey.limits(minutes[cases]), 0)
            excess[cases] = np.where(np.isnan(shared), 0.0, excess[cases] - shared)
        excess[:, [one.column for one in watched]] = 0
        return (
            self._watch(
                minutes, power_kw[minutes], excess - 0.5 * self._feeder.tolerance, tuning.PARALLEL_COSINE_LAST
            )
            or changed
        )

    def _excess(self, minutes: Ints, power_kw: Floats) -> Floats:
        """Minutes x limits: how far the AC flow is beyond each limit that less power would relieve.

        It is inf for every limit where that power makes the flow diverge.
        """
        feeder, survey = self._feeder, self._survey
        values = feeder.values(minutes, self._sign * power_kw)
        excess = values - survey.limits(minutes)
        if len(cases := np.flatnonzero((excess > 0).any(axis=1))):
            # Less everywhere, or just where it is drawn: a load on one phase raises another's voltage.
            drawn_kw = np.maximum(power_kw[cases], 0)
            where_drawn = drawn_kw / np.maximum(drawn_kw.sum(axis=1, keepdims=True), tuning.PROBE_KW)
            probed = [
                feeder.values(minutes[cases], self._sign * (power_kw[cases] - tuning.PROBE_KW * shares))
                for shares in (1 / feeder.grid.buses, where_drawn)
            ]
            excess[cases] = np.where(np.fmin(*probed) < values[cases], excess[cases], -np.inf)
        diverged = np.asarray(np.isnan(values).any(axis=1))
        by_fleet = (power_kw.sum(axis=1) > 0) & ~survey.diverges(minutes)
        excess[diverged] = np.where(by_fleet[diverged, None] & np.isfinite(feeder.ratings), np.inf, -np.inf)
        return excess

    def _watch(self, minutes: Ints, power_kw: Floats, excess: Floats, alike: float) -> bool:
        """Linearise the most urgent of each set of alike limits that are broken. Return if any is new."""
        feeder, end, before = self._feeder, self._edges[-1], len(self._watched)
        urgency = np.where(excess > 0, excess / feeder.tolerance, 0.0)
        urgency[:, [one.column for one in self._watched]] = 0
        while urgency.any() and len(self._watched) < tuning.MOST_WATCHED_LIMITS:
            case = int(urgency.max(axis=1).argmax())
            point_kw, broken = self._onto_limit(int(minutes[case]), power_kw[case], urgency[case] > 0)
            weights, scale = normalised(self._sign * feeder.slopes(minutes[case], self._sign * point_kw))
            checked = self._survey.checked_min[self._survey.checked_min < end]
            values = feeder.values(checked, np.tile(self._sign * point_kw, (len(checked), 1)))
            room = np.nan_to_num(feeder.ratings - values, nan=np.inf, posinf=np.inf)
            candidates = np.flatnonzero(broken & (weights > 0).any(axis=1))
            tightest = (
                -room[np.searchsorted(checked, minutes[case], "right") - 1, candidates] / scale[candidates]
            )
            for column in candidates[distinct(weights[candidates], tightest, alike)]:
                own = np.maximum(weights[column], 0)
                rated_kw = own @ point_kw + np.minimum(room[:, column] / scale[column], 1e9)
                by_minute = np.repeat(rated_kw, np.diff(checked, append=end))
                self._watched.append(_Watched(int(column), own, scale[column], by_minute, np.zeros(end)))
            urgency[:, broken] = 0
            urgency[np.isinf(urgency)] = 0
            urgency[case] = 0
        return len(self._watched) > before

    def _onto_limit(self, minute: int, power_kw: Floats, suspects: Flags) -> tuple[Floats, Flags]:
        """Scale a point down until it only just breaks a suspect. Also give those that it breaks."""
        feeder, shares = self._feeder, np.geomspace(1, 0.02, 40)
        values = feeder.values(np.full(len(shares), minute), self._sign * shares[:, None] * power_kw)
        broken = (values > feeder.ratings) & suspects
        solved = np.flatnonzero(~np.isnan(values).any(axis=1))
        if not len(solved):
            return power_kw, suspects & False
        nearest = 0 if broken[-1].any() else np.flatnonzero(broken.any(axis=1)).max(initial=solved[0])
        return shares[max(nearest, solved[0])] * power_kw, broken[solved[0]]
