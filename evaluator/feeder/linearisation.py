"""Turn the feeder limits that a plan breaks into linear rows: the paper's equation (9).

A row bounds a weighted sum of the fleet's power at each bus. Its weights are AC sensitivities ("slopes").
Only a limit that some plan has broken gets rows, and it is "watched" from then on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from evaluator import tuning
from evaluator.feeder.background import FeederView, directions, distinct, normalised
from evaluator.feeder.look_ahead import LookAhead
from evaluator.interface.window import Floats, Ints
from evaluator.model.problem import LinearLimit, StorageModel
from evaluator.solvers.program import sum_by


@dataclass(frozen=True)
class Row:
    """One limit in one period, on one side of the plan."""

    limit: LinearLimit
    side: int
    minutes: Ints
    column: int = -1  # of FeederView's values; -1 for a cap that keeps the flow solvable
    scale: float = 1.0  # the change of the limited quantity for each kW of the row
    margin_kw: Floats | float = 0.0
    # The columns whose rows would be nearly parallel, and their scales.
    alike: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    alike_scale: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass
class _Watch:
    extra_margin_kw: Floats
    slopes: dict[int, _Slopes] = field(default_factory=dict)  # that gave its weights, by their first minute


@dataclass(frozen=True)
class _Slopes:
    minutes: Ints
    weights: Floats  # columns x buses
    scale: Floats

    @cached_property
    def directions(self) -> Floats:
        return directions(self.weights)


class Linearisation:
    """The linear feeder limits of one window.

    A point is the fleet's power in kW, as minutes x buses. The anchor is the point of the safe plan.

    Parameters
    ----------
    background : FeederView
        The feeder with its other loads.
    fleet : StorageModel
        The devices, with their buses and power limits.
    period_min : int
        The length of a period, in minutes. A row keeps its weights for one period.
    safe_plan_kw : ndarray
        Powers that keep every device's own limits, as minutes x devices.
    """

    def __init__(
        self,
        background: FeederView,
        ahead: LookAhead,
        fleet: StorageModel,
        period_min: int,
        safe_plan_kw: Floats,
    ) -> None:
        self.background, self._bus, self._period_min = background, fleet.bus, period_min
        self.minutes = np.arange(fleet.minutes)
        self.limits = np.maximum(background.ratings, ahead.conceded)
        self._uncontrolled_kw = ahead.uncontrolled_kw
        self.conceded = self.limits > background.ratings
        self.least_kw, self.most_kw = self.by_bus(fleet.min_kw), self.by_bus(fleet.max_kw)
        self._watched: list[dict[int, _Watch]] = [{}, {}]  # for each side, by column
        self._caps: dict[tuple[bool, int], Row] = {}

        self._anchor_kw = self.by_bus(safe_plan_kw)
        self._anchor = background.values(self.minutes, self._anchor_kw)
        self.anchor_passes = bool((self.excess(self._anchor) <= 1e-3).all())
        # Where the flow diverges even without the fleet, nothing can be checked, so nothing is offered.
        self.blind = np.isposinf(self.excess(self._anchor))
        if len(failed := np.flatnonzero(self.blind)):
            self._anchor[failed] = background.values(failed, 0 * self._anchor_kw[failed])
            self.blind = np.isposinf(self.excess(self._anchor))
            self._anchor_kw[failed] *= self.blind[failed, None]
        for minute in np.flatnonzero(self.blind):
            for high in (False, True):
                self._cap(high, minute, self._anchor_kw[minute].sum())
        self.rows: list[Row] = list(self._caps.values())

    @cached_property
    def uncontrolled(self) -> Floats:
        """The values of the uncontrolled fleet, as minutes x limits; NaN where its flow diverges."""
        return self.background.values(self.minutes, self._uncontrolled_kw)

    def by_bus(self, power_kw: Floats) -> Floats:
        return sum_by(power_kw, self._bus, self.background.grid.buses)

    def excess(self, values: Floats, minutes: Ints | slice = slice(None)) -> Floats:
        """The worst excess in each minute, in tolerances; inf where the flow diverged."""
        excess = ((values - self.limits[minutes]) / self.background.tolerance).max(axis=1, initial=-np.inf)
        return np.where(np.isnan(excess), np.inf, excess)

    def update(
        self, points_kw: Floats, values: Floats, allowed: Floats, width_kw: float, round_: int
    ) -> None:
        """Watch the limits that these extremes break, and make the rows of all watched limits anew."""
        had_row = {(row.side, row.column, row.limit.first_min) for row in self.rows}
        self.rows = []
        for side, watched in enumerate(self._watched[: len(points_kw)]):
            high = side == len(points_kw) - 1
            point_kw, value = self._pulled_back(high, points_kw[side], values[side])
            over = np.where(self.blind[:, None] | ~(value > allowed), 0.0, value - self.limits)
            if not over.any() and not watched:
                continue
            if not (periods := self._slopes(point_kw, value)):
                continue
            for period in periods:
                columns = np.flatnonzero(over[period.minutes].any(axis=0))
                over_kw = over[period.minutes][:, columns].max(axis=0) / period.scale[columns]
                # Nearly parallel limits get rows of their own only if one row does not keep them all.
                later = (
                    tuning.PARALLEL_COSINE_LATER
                    if round_ < tuning.PATIENT_ROUNDS
                    else tuning.PARALLEL_COSINE_LAST
                )
                alike = tuning.PARALLEL_COSINE if round_ < 1 else later
                for index in distinct(period.weights[columns], over_kw, alike):
                    watch = watched.setdefault(int(columns[index]), _Watch(np.zeros(len(self.minutes))))
                    if (
                        round_ >= tuning.PATIENT_ROUNDS
                        and (side, int(columns[index]), int(period.minutes[0])) in had_row
                    ):
                        most_kw = 0.01 * width_kw * 2 ** (round_ - tuning.PATIENT_ROUNDS)
                        watch.extra_margin_kw[period.minutes] += min(over_kw[index], most_kw)
            point_kw, value = self._onto_limits(point_kw, value, list(watched), periods)
            for column, watch in watched.items():
                self.rows += self._rows(side, high, column, watch, periods, point_kw, value, width_kw)
        self.rows += self._caps.values()

    def _slopes(self, point_kw: Floats, value: Floats) -> list[_Slopes]:
        """Slopes at each period's worst minute. The offsets are exact in every minute."""
        excess = np.where(self.blind, -np.inf, self.excess(value))
        periods = []
        for minutes in self.minutes.reshape(-1, self._period_min):
            if not self.blind[minutes].all():
                worst = minutes[excess[minutes].argmax()]
                periods.append(_Slopes(minutes, *normalised(self.background.slopes(worst, point_kw[worst]))))
        return periods

    def _onto_limits(
        self, point_kw: Floats, value: Floats, columns: list[int], periods: list[_Slopes]
    ) -> tuple[Floats, Floats]:
        """Move toward the anchor until the limits are about met, which is where the next plan will lie."""
        moved_kw, minutes = point_kw.copy(), np.concatenate([period.minutes for period in periods])
        start_kw, anchor_kw = point_kw[minutes], self._anchor_kw[minutes]
        now_kw, shape = start_kw.copy(), (len(periods), self._period_min, -1)
        for column in columns:
            weights = np.array([period.weights[column] for period in periods])[:, None]
            scale = np.repeat([period.scale[column] for period in periods], self._period_min)
            over_kw = (value[minutes, column] - self.limits[minutes, column]) / scale
            over_kw += ((now_kw - start_kw).reshape(shape) * weights).sum(axis=2).ravel()
            way_kw = (now_kw - anchor_kw).reshape(shape)
            way_kw *= (way_kw * weights > 0) * np.abs(weights)
            whole_kw = np.maximum((way_kw * weights).sum(axis=2).ravel(), 1e-9)
            now_kw -= np.clip(np.nan_to_num(over_kw) / whole_kw, 0, 1)[:, None] * way_kw.reshape(now_kw.shape)
        moved_kw[minutes] = now_kw
        # Nearer than this the slopes are as good, and if the limit must give way the plan will stay put.
        minutes = np.flatnonzero((self.excess(value) > 10) & (self.excess(self._anchor) <= 1) & ~self.blind)
        if len(minutes):
            point_kw, value = point_kw.copy(), value.copy()
            moved = self.background.values(minutes, moved_kw[minutes])
            solved = ~np.isnan(moved).any(axis=1)
            point_kw[minutes[solved]], value[minutes[solved]] = moved_kw[minutes[solved]], moved[solved]
        return point_kw, value

    def _rows(
        self,
        side: int,
        high: bool,
        column: int,
        watch: _Watch,
        periods: list[_Slopes],
        point_kw: Floats,
        value: Floats,
        width_kw: float,
    ) -> Iterator[Row]:
        """One limit's row in each period, unless the devices' power limits keep it from binding."""
        for period in periods:
            kept = watch.slopes.setdefault(period.minutes[0], period)
            if kept.directions[column] @ period.directions[column] < tuning.KEEP_ROW_COSINE:
                watch.slopes[period.minutes[0]] = period
        # From here on, the first axis is the periods and the second their minutes.
        minutes, tolerance = (
            np.array([period.minutes for period in periods]),
            self.background.tolerance[column],
        )
        scale = np.array([[period.scale[column]] for period in periods])
        weights = np.array([[watch.slopes[first].weights[column]] for first in minutes[:, 0]])
        limits, uncontrolled = self.limits[minutes, column], self.uncontrolled[minutes, column]
        margin_kw = np.minimum(0.3 * tolerance / scale, tuning.LIMIT_MARGIN * width_kw)
        margin_kw = margin_kw * ~self.conceded[minutes, column] + watch.extra_margin_kw[minutes]
        room_kw = (limits - value[minutes, column]) / scale - margin_kw
        highest_kw = np.maximum(self.least_kw[minutes] * weights, self.most_kw[minutes] * weights).sum(axis=2)
        bound_kw = np.fmin((point_kw[minutes] * weights).sum(axis=2) + room_kw, highest_kw + width_kw)
        excess_kw = np.fmax(uncontrolled - limits, 0) / scale
        excess_kw += margin_kw * (excess_kw > 0)  # the fleet may have no way to draw less than uncontrolled
        linear_kw = np.maximum((self._uncontrolled_kw[minutes] * weights).sum(axis=2) - bound_kw, 0)
        excess_kw = np.where(np.isnan(uncontrolled).any(axis=1, keepdims=True), linear_kw, excess_kw)
        tolerance_kw = margin_kw.max(axis=1) + tolerance / scale[:, 0]
        cosines = np.array([period.directions for period in periods]) @ directions(weights).swapaxes(1, 2)
        parallel = cosines[..., 0] > tuning.PARALLEL_COSINE
        for i in np.flatnonzero((bound_kw < highest_kw).any(axis=1)).tolist():
            period, first = periods[i], int(minutes[i, 0])
            limit = LinearLimit(weights[i, 0], first, bound_kw[i], high, tolerance_kw[i], excess_kw[i])
            alike = parallel[i].nonzero()[0]
            yield Row(
                limit, side, period.minutes, column, scale[i, 0], margin_kw[i], alike, period.scale[alike]
            )

    def _pulled_back(self, high: bool, point_kw: Floats, value: Floats) -> tuple[Floats, Floats]:
        """Move minutes that are far beyond a limit, or diverged, back toward the anchor.

        They stay just far enough out to show what breaks. Where the flow diverges before anything does,
        the fleet's total is capped instead.
        """
        reach = np.maximum(self.excess(self._anchor), 0) + tuning.FAR_TOLERANCES
        minutes = np.flatnonzero((self.excess(value) > 2 * reach) & ~self.blind)
        if not len(minutes):
            return point_kw, value
        point_kw, value = point_kw.copy(), value.copy()
        near, near_value = self._anchor_kw[minutes], self._anchor[minutes]
        far, far_value = point_kw[minutes], value[minutes]
        for _ in range(12):
            if not len(cases := np.flatnonzero(self.excess(far_value, minutes) > 2 * reach[minutes])):
                break
            middle = (near[cases] + far[cases]) / 2
            middle_value = self.background.values(minutes[cases], middle)
            good = self.excess(middle_value, minutes[cases]) <= reach[minutes[cases]]
            near[cases[good]], near_value[cases[good]] = middle[good], middle_value[good]
            far[cases[~good]], far_value[cases[~good]] = middle[~good], middle_value[~good]
        capped = np.isposinf(self.excess(far_value, minutes))
        for minute, total_kw in zip(minutes[capped], near[capped].sum(axis=1), strict=True):
            self._cap(high, minute, 0.99 * total_kw + 0.01 * self._anchor_kw[minute].sum())
        point_kw[minutes] = np.where(capped[:, None], near, far)
        value[minutes] = np.where(capped[:, None], near_value, far_value)
        return point_kw, value

    def _cap(self, high: bool, minute: np.intp, total_kw: float) -> None:
        sign = 1.0 if high else -1.0
        weights = np.full(self.background.grid.buses, sign)
        limit = LinearLimit(weights, int(minute), np.array([sign * total_kw]), high)
        self._caps[high, int(minute)] = Row(limit, int(high), np.array([minute]))
