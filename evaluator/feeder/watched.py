"""The feeder's limits that a look-ahead watches, linearised, and corrected by the AC flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evaluator import tuning
from evaluator.feeder.background import distinct, normalised
from evaluator.feeder.schedule import worst_minutes
from evaluator.feeder.survey import Survey
from evaluator.interface.window import Flags, Floats, Ints


@dataclass
class _Watched:
    """One limit, linearised: weights . (power at each bus) <= bound, with the side's sign on the power."""

    column: int
    weights: Floats
    scale: float  # of the limit's value, for each kW
    rated_kw: Floats  # the bound in each minute, where the limit has not given way
    shift_kw: Floats  # by how much the AC flow has corrected it


class WatchedLimits:
    """Those that more consumption breaks, or for the sign -1 more feed-in. Powers here carry that sign."""

    def __init__(self, survey: Survey, sign: int, window_min: int) -> None:
        self._survey, self._feeder, self._sign, self._window_min = survey, survey.feeder, sign, window_min
        self._watched: list[_Watched] = []
        self.end_min = int(survey.edges[-1])  # set it before any limit is watched

    @property
    def columns(self) -> list[int]:
        """Of the feeder's values."""
        return [one.column for one in self._watched]

    @property
    def weights(self) -> Floats:
        """Limits x buses."""
        return np.array([one.weights for one in self._watched])

    @property
    def bound_kw(self) -> Floats:
        """Minutes x limits, as are `margin_kw` and `noise_kw`."""
        return np.array([self._bound_kw(one) for one in self._watched]).T

    @property
    def margin_kw(self) -> Floats:
        return np.array([self._margin_kw(one) for one in self._watched]).T

    @property
    def noise_kw(self) -> Floats:
        """The overload of a schedule that is none on the feeder."""
        return np.array([self._margin_kw(one) + 0.5 * self._tolerance_kw(one) for one in self._watched]).T

    def _tolerance_kw(self, one: _Watched) -> float:
        return float(self._feeder.tolerance[one.column] / one.scale)

    def _margin_kw(self, one: _Watched) -> Floats:
        """Larger after the window than in it, so that the next window finds this schedule open."""
        unit_kw = min(self._tolerance_kw(one), tuning.LOOK_AHEAD_MARGIN_SHARE * self._survey.reach_kw)
        margin_kw = np.full(self.end_min, unit_kw * tuning.LOOK_AHEAD_MARGINS[1])
        margin_kw[: self._window_min] = unit_kw * tuning.LOOK_AHEAD_MARGINS[0]
        # The uncontrolled fleet lies exactly on a limit that gave way.
        margin_kw[self._survey.gave_way(one.column)[: self.end_min]] = 0.0
        return margin_kw

    def _bound_kw(self, one: _Watched) -> Floats:
        end = self.end_min
        uncontrolled_kw = self._sign * self._survey.uncontrolled_kw[:end] @ one.weights
        gave_way = self._survey.gave_way(one.column)[:end]
        return np.where(gave_way, np.maximum(one.rated_kw, uncontrolled_kw), one.rated_kw) - one.shift_kw

    def correct(self, power_kw: Floats, overloaded: Flags, edges: Ints) -> bool:
        """Hold a schedule against the AC flow in each slot's tightest minutes. Return if a limit was changed.

        `power_kw` is minutes x buses, and `overloaded` the minutes in which it passes a watched limit.
        """
        watched = self._watched
        linear_kw = np.array([power_kw @ one.weights - self._bound_kw(one) for one in watched]).T
        worst = worst_minutes(np.column_stack([linear_kw, power_kw.sum(axis=1)]), edges)
        minutes = np.unique(worst)
        excess = self.excess(minutes, power_kw[minutes])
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
        if len(cases := np.flatnonzero(overloaded[minutes])):
            uncontrolled = self._survey.uncontrolled(minutes[cases])
            shared = np.maximum(uncontrolled - self._survey.limits(minutes[cases]), 0)
            excess[cases] = np.where(np.isnan(shared), 0.0, excess[cases] - shared)
        excess[:, [one.column for one in watched]] = 0
        return (
            self.watch(
                minutes, power_kw[minutes], excess - 0.5 * self._feeder.tolerance, tuning.PARALLEL_COSINE_LAST
            )
            or changed
        )

    def excess(self, minutes: Ints, power_kw: Floats) -> Floats:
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
            relieved = np.zeros(excess[cases].shape, bool)
            for shares in (np.full(drawn_kw.shape, 1 / feeder.grid.buses), where_drawn):
                if len(unsure := np.flatnonzero(((excess[cases] > 0) & ~relieved).any(axis=1))):
                    at = cases[unsure]
                    less_kw = power_kw[at] - tuning.PROBE_KW * shares[unsure]
                    relieved[unsure] |= feeder.values(minutes[at], self._sign * less_kw) < values[at]
            excess[cases] = np.where(relieved, excess[cases], -np.inf)
        diverged = np.asarray(np.isnan(values).any(axis=1))
        by_fleet = (power_kw.sum(axis=1) > 0) & ~survey.diverges(minutes)
        excess[diverged] = np.where(by_fleet[diverged, None] & np.isfinite(feeder.ratings), np.inf, -np.inf)
        return excess

    def watch(self, minutes: Ints, power_kw: Floats, excess: Floats, alike: float) -> bool:
        """Linearise the most urgent of each set of alike limits that are broken. Return if any is new."""
        feeder, end, before = self._feeder, self.end_min, len(self._watched)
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
