"""Keep a plan within the feeder's limits: linearise at its extremes until the AC flow agrees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from evaluator.background import Background, directions, distinct, normalised
from evaluator.band import Concession
from evaluator.errors import NoBand
from evaluator.problem import Fleet, LinearLimit
from evaluator.program import sum_by
from evaluator.window import Flags, Floats, Ints

Result = TypeVar("Result")

_MAX_ROUNDS = 14
_MAX_LOOSENINGS = 3
_PATIENT_ROUNDS = 4  # after these, margins grow until the flow passes
# Shares of the band's width: a margin that lets Newton's method end, and room worth another round.
_MARGIN, _TIMID = 1e-3, 3e-3
# Further beyond a limit than this many tolerances (30 % of a rating, 0.03 pu), slopes can mislead.
_FAR = 300.0
_ALIKE = 0.95  # cosine between rows of which one may stand for the other


@dataclass(frozen=True)
class Trial(Generic[Result]):
    """What a solver made of some linear limits."""

    result: Result
    extremes_kw: Sequence[Floats]  # minutes x devices: the lower, the upper, then any others; or just one
    limits: Sequence[LinearLimit]  # those it was given, in order, with any bounds that it had to ease


@dataclass(frozen=True)
class _Row:
    limit: LinearLimit
    side: int
    minutes: Ints
    column: int = -1  # of Background's values; -1 for a cap that keeps the flow solvable
    scale: float = 1.0  # of the value, for each kW
    margin_kw: Floats | float = 0.0
    alike: Ints | None = None  # the columns whose rows would be nearly parallel
    alike_scale: Floats | None = None


class FeederLimits:
    """The linear limits of one window. They carry over from one call of `within_limits` to the next."""

    def __init__(self, background: Background, fleet: Fleet, period_min: int, safe_plan_kw: Floats) -> None:
        self._background, self._fleet, self._period_min = background, fleet, period_min
        self._minutes = np.arange(fleet.minutes)
        self._limits = background.limits(self._minutes)
        self._conceded = self._limits > background.ratings
        self._anchor_kw = self._by_bus(safe_plan_kw)
        self._least_kw, self._most_kw = self._by_bus(fleet.min_kw), self._by_bus(fleet.max_kw)
        self._watched: dict[tuple[int, int], float] = {}  # (side, column): extra margin in kW
        self._caps: dict[tuple[bool, int], _Row] = {}
        self._rows: list[_Row] = []
        # Where the flow diverges with the fleet at rest, nothing can be checked, so nothing is offered.
        self._anchor = background.values(self._minutes, self._anchor_kw)
        self.blind = np.zeros(fleet.minutes, bool)
        if len(failed := np.flatnonzero(np.isnan(self._anchor).any(axis=1))):
            self._anchor[failed] = background.values(failed, 0 * self._anchor_kw[failed])
            self.blind = np.isnan(self._anchor).any(axis=1)
            self._anchor_kw[failed] *= self.blind[failed, None]
            for minute in np.flatnonzero(self.blind):
                for high in (False, True):
                    self._cap(high, minute, self._anchor_kw[minute].sum())
            self._rows += self._caps.values()
        self._anchor_passes = not len(failed) and (self._anchor <= self._strict()).all()
        self._background_concessions = background.concessions("background", self._conceded, self._limits)
        self.concessions: tuple[Concession, ...] = self._background_concessions

    def within_limits(self, solve: Callable[[tuple[LinearLimit, ...]], Trial[Result]]) -> Result:
        """Call `solve` until its extremes pass the AC flow and no limit is needlessly tight.

        Raise NoBand if they never do. Afterwards `concessions` holds the limits that gave way.
        """
        passed: list[Result] = []
        for round_ in range(_MAX_ROUNDS):
            try:
                trial = solve(tuple(row.limit for row in self._rows))
            except NoBand:
                if passed:
                    break
                raise
            points_kw, values = self._extremes(trial.extremes_kw)
            spread_kw = float((points_kw[-1] - points_kw[0]).sum(axis=1).mean())
            width_kw = max(spread_kw, 0.02 * float((self._most_kw - self._least_kw).sum(axis=1).mean()), 0.1)
            eased, allowed = self._allowed(trial.limits, round_)
            broken = ~(values <= allowed) & ~self.blind[:, None]
            if not broken.any():
                passed.append(trial.result)
                worst = np.fmax.reduce(values, axis=0)
                needs = self._background.concessions("needs", eased & (worst > self._strict()), worst)
                self.concessions = self._background_concessions + needs
                if len(passed) > _MAX_LOOSENINGS or not self._timid(
                    trial.limits, points_kw, values, width_kw
                ):
                    break
            self._linearise(points_kw, values, allowed, width_kw, round_)
        if not passed:
            raise NoBand("the AC power flow did not confirm any band")
        return passed[-1]

    def _by_bus(self, power_kw: Floats) -> Floats:
        return sum_by(power_kw, self._fleet.bus, self._background.grid.buses)

    def _strict(self) -> Floats:
        return self._limits + 1e-3 * self._background.tolerance

    def _extremes(self, extremes_kw: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Bus powers and values, as sides x minutes. A further trajectory stands in where it is worse."""
        points = np.array([self._by_bus(power) for power in extremes_kw])
        flat = self._background.values(
            np.tile(self._minutes, len(points)), points.reshape(-1, points.shape[2])
        )
        values = flat.reshape(*points.shape[:2], -1)
        for other in range(2, len(points)):
            sides = np.abs((points[:2] - points[other]).sum(axis=2)).argmin(axis=0)
            excess, own = self._excess(values[other]), self._excess(values[sides, self._minutes])
            worse = excess > np.maximum(own, 0)
            points[sides[worse], worse], values[sides[worse], worse] = (
                points[other, worse],
                values[other, worse],
            )
        return points[:2], values[:2]

    def _excess(self, values: Floats, minutes: Ints | slice = slice(None)) -> Floats:
        """The worst excess in each minute, in tolerances; inf where the flow diverged."""
        excess = ((values - self._limits[minutes]) / self._background.tolerance).max(axis=1, initial=-np.inf)
        return np.where(np.isnan(excess), np.inf, excess)

    def _allowed(self, used: Sequence[LinearLimit], round_: int) -> tuple[Flags, Floats]:
        tolerance = self._background.tolerance
        # The uncontrolled fleet lies exactly on a conceded limit, so no margin can be kept from it.
        allowed = self._strict() + self._conceded * tolerance * (0.02 if round_ < _PATIENT_ROUNDS else 0.5)
        eased = np.zeros(allowed.shape, bool)
        for row, limit in zip(self._rows, used, strict=True):
            extra_kw = limit.bound_kw - row.limit.bound_kw
            # Nothing needs to give way if the safe plan passes; the row was just too timid.
            if row.alike is not None and (extra_kw > 0).any() and not self._anchor_passes:
                # The limits that the row stands for give way with it, by no more kW.
                cells = np.ix_(row.minutes[extra_kw > 0], row.alike)
                extra = 1.01 * np.maximum(extra_kw - row.margin_kw, 0)[extra_kw > 0, None] * row.alike_scale
                allowed[cells] = np.maximum(allowed[cells], self._limits[cells] + extra + tolerance[row.alike] / 2)
                eased[cells] = True
        return eased, allowed

    def _timid(self, used: Sequence[LinearLimit], points_kw: Floats, values: Floats, width_kw: float) -> bool:
        """Whether a linear limit binds although the AC flow leaves room."""
        for row, limit in zip(self._rows, used, strict=True):
            if row.column < 0:
                continue
            linear_kw = limit.bound_kw - points_kw[row.side, row.minutes] @ limit.weights
            true_kw = (
                self._limits[row.minutes, row.column] - values[row.side, row.minutes, row.column]
            ) / row.scale
            tight = (linear_kw < _TIMID * width_kw) & np.isfinite(true_kw)
            if tight.any() and (true_kw - linear_kw - row.margin_kw)[tight].mean() > _TIMID * width_kw:
                return True
        return False

    def _linearise(
        self, points_kw: Floats, values: Floats, allowed: Floats, width_kw: float, round_: int
    ) -> None:
        self._rows = []
        for side in range(len(points_kw)):
            high = side == len(points_kw) - 1
            point_kw, value = self._pulled_back(high, points_kw[side], values[side])
            over = np.where(self.blind[:, None] | ~(value > allowed), 0.0, value - self._limits)
            if not over.any() and not any(key[0] == side for key in self._watched):
                continue
            excess = np.where(self.blind, -np.inf, self._excess(value))
            periods = []
            for minutes in self._minutes.reshape(-1, self._period_min):
                if self.blind[minutes].all():
                    continue
                worst = minutes[excess[minutes].argmax()]
                periods.append((minutes, *normalised(self._background.slopes(worst, point_kw[worst]))))
                _, weights, scale = periods[-1]
                columns = np.flatnonzero(over[minutes].any(axis=0))
                over_kw = over[minutes][:, columns].max(axis=0) / scale[columns]
                for index in distinct(weights[columns], over_kw, _ALIKE if round_ < 2 else 0.999):
                    key = side, int(columns[index])
                    stubborn = key in self._watched and round_ >= _PATIENT_ROUNDS
                    self._watched[key] = self._watched.get(key, 0.0) + stubborn * min(
                        over_kw[index], width_kw
                    )
            for (key_side, column), extra_kw in self._watched.items():
                for minutes, weights, scale in periods if key_side == side else ():
                    margin_kw = min(
                        0.3 * self._background.tolerance[column] / scale[column], _MARGIN * width_kw
                    )
                    margins_kw = margin_kw * ~self._conceded[minutes, column] + extra_kw
                    room_kw = (self._limits[minutes, column] - value[minutes, column]) / scale[
                        column
                    ] - margins_kw
                    w = weights[column]
                    highest_kw = np.maximum(self._least_kw[minutes] * w, self._most_kw[minutes] * w).sum(
                        axis=1
                    )
                    bound_kw = np.fmin(point_kw[minutes] @ w + room_kw, highest_kw + width_kw)
                    if (bound_kw < highest_kw).any():
                        alike = np.flatnonzero(directions(weights) @ directions(w) > _ALIKE)
                        tolerance_kw = margins_kw.max() + self._background.tolerance[column] / scale[column]
                        limit = LinearLimit(w, int(minutes[0]), bound_kw, high, tolerance_kw)
                        self._rows.append(_Row(limit, side, minutes, column, scale[column], margins_kw, alike, scale[alike]))
        self._rows += self._caps.values()

    def _pulled_back(self, high: bool, point_kw: Floats, value: Floats) -> tuple[Floats, Floats]:
        """Move minutes that are far beyond a limit, or diverged, back toward the safe plan.

        They stay just far enough out to show what breaks. Where the flow diverges before anything does,
        the fleet's total is capped instead.
        """
        reach = np.maximum(self._excess(self._anchor), 0) + _FAR
        minutes = np.flatnonzero((self._excess(value) > 2 * reach) & ~self.blind)
        if not len(minutes):
            return point_kw, value
        point_kw, value = point_kw.copy(), value.copy()
        near, near_value = self._anchor_kw[minutes], self._anchor[minutes]
        far, far_value = point_kw[minutes], value[minutes]
        for _ in range(12):
            if not len(cases := np.flatnonzero(self._excess(far_value, minutes) > 2 * reach[minutes])):
                break
            middle = (near[cases] + far[cases]) / 2
            middle_value = self._background.values(minutes[cases], middle)
            good = self._excess(middle_value, minutes[cases]) <= reach[minutes[cases]]
            near[cases[good]], near_value[cases[good]] = middle[good], middle_value[good]
            far[cases[~good]], far_value[cases[~good]] = middle[~good], middle_value[~good]
        capped = np.isnan(far_value).any(axis=1)
        for minute, total_kw in zip(minutes[capped], near[capped].sum(axis=1), strict=True):
            self._cap(high, minute, 0.99 * total_kw + 0.01 * self._anchor_kw[minute].sum())
        point_kw[minutes] = np.where(capped[:, None], near, far)
        value[minutes] = np.where(capped[:, None], near_value, far_value)
        return point_kw, value

    def _cap(self, high: bool, minute: np.intp, total_kw: float) -> None:
        sign = 1.0 if high else -1.0
        weights = np.full(self._background.grid.buses, sign)
        limit = LinearLimit(weights, int(minute), np.array([sign * total_kw]), high)
        self._caps[high, int(minute)] = _Row(limit, int(high), np.array([minute]))
