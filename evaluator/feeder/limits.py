"""Keep a plan within the feeder's limits by successive linearisation.

Each round solves with linear limits, runs the AC power flow of the plan's lower and upper trajectory (its
two "sides"), and linearises again there. The rounds end when the AC flow confirms the plan.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from evaluator import tuning
from evaluator.feeder.linearisation import Linearisation
from evaluator.interface.band import Concession
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Flags, Floats
from evaluator.model.problem import LinearLimit

Result = TypeVar("Result")


@dataclass(frozen=True)
class Trial(Generic[Result]):
    """A solver's result for one set of linear limits."""

    result: Result
    extremes_kw: Sequence[Floats]  # minutes x devices: the lower, the upper, then any others; or just one
    limits: Sequence[LinearLimit]  # those it was given, in order, with any bounds that it had to ease
    # An ordered plan can give up a share of its width on each side, in each minute, in place of a round.
    # None comes back if that costs too much of the objective.
    trimmed: Callable[[Floats], Result | None] | None = None
    most_trim: float = 0.0


class FeederLimits:
    """The rounds of linearisation for one window. Its linear limits carry over from one call to the next.

    Parameters
    ----------
    linear : Linearisation
        Makes the linear limits.
    period_min : int
        The length of a period, in minutes.

    Attributes
    ----------
    concessions : tuple of Concession
        The limits that had to be relaxed, because the background load or the devices' own needs break them.
    blind : ndarray of bool
        The minutes in which the AC flow diverges even without the fleet.
    """

    def __init__(self, linear: Linearisation, period_min: int) -> None:
        self._linear, self._background, self._period_min = linear, linear.background, period_min
        self._strict = linear.limits + 1e-3 * self._background.tolerance
        self._by_background = self._background.concessions("background", linear.conceded, linear.limits)
        self.concessions: tuple[Concession, ...] = self._by_background
        self.blind = linear.blind

    def expect(self, extremes_kw: Sequence[Floats]) -> None:
        """Linearise at a guess of the plan (each minutes x devices, kW), which saves the first round."""
        points_kw, values = self._extremes(extremes_kw)
        self._linear.update(points_kw, values, self._strict, self._width_kw(points_kw), 0)

    def within_limits(self, solve: Callable[[tuple[LinearLimit, ...]], Trial[Result]]) -> Result:
        """Call `solve` until its extremes pass the AC flow and no limit is needlessly tight.

        Raise NoBand if they never do. Afterwards `concessions` holds the limits that gave way.
        """
        passed: list[Result] = []
        for round_ in range(tuning.FEEDER_ROUNDS):
            try:
                trial = solve(tuple(row.limit for row in self._linear.rows))
            except NoBand:
                if passed:
                    break
                raise
            points_kw, values = self._extremes(trial.extremes_kw)
            width_kw = self._width_kw(points_kw)
            eased, allowed = self._allowed(trial.limits, round_)
            if result := self._passing(trial, points_kw, values, allowed):
                passed += result
                worst = np.fmin(np.fmax.reduce(values, axis=0), allowed)
                needs = self._background.concessions("needs", eased & (worst > self._strict), worst)
                self.concessions = self._by_background + needs
                if len(passed) > tuning.LOOSENING_ROUNDS or not self._too_tight(
                    trial.limits, points_kw, values, width_kw
                ):
                    break
            self._linear.update(points_kw, values, allowed, width_kw, round_)
        if not passed:
            raise NoBand("the AC power flow did not confirm any band")
        return passed[-1]

    def _width_kw(self, points_kw: Floats) -> float:
        reach_kw = float((self._linear.most_kw - self._linear.least_kw).sum(axis=1).mean())
        return max(float((points_kw[-1] - points_kw[0]).sum(axis=1).mean()), 0.02 * reach_kw, 0.1)

    def _extremes(self, extremes_kw: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Bus powers and values, as sides x minutes. A further trajectory replaces a side if worse."""
        linear, minutes = self._linear, self._linear.minutes
        points = np.array([linear.by_bus(power) for power in extremes_kw])
        flat = self._background.values(np.tile(minutes, len(points)), points.reshape(-1, points.shape[2]))
        values = flat.reshape(*points.shape[:2], -1)
        for other in range(2, len(points)):
            sides = np.abs((points[:2] - points[other]).sum(axis=2)).argmin(axis=0)
            worse = linear.excess(values[other]) > np.maximum(linear.excess(values[sides, minutes]), 0)
            points[sides[worse], worse] = points[other, worse]
            values[sides[worse], worse] = values[other, worse]
        return points[:2], values[:2]

    def _allowed(self, used: Sequence[LinearLimit], round_: int) -> tuple[Flags, Floats]:
        """Which limits the solver had to relax, and the values that the AC flow may then reach."""
        linear, tolerance = self._linear, self._background.tolerance
        # The uncontrolled fleet lies exactly on a conceded limit, so no margin can be kept from it.
        allowed = self._strict + linear.conceded * tolerance * (
            0.02 if round_ < tuning.PATIENT_ROUNDS else 0.5
        )
        eased = np.zeros(allowed.shape, bool)
        for row, limit in zip(linear.rows, used, strict=True):
            if limit is row.limit:
                continue
            extra_kw = limit.bound_kw - row.limit.bound_kw
            # Nothing needs to give way if the safe plan passes; the row was only too tight.
            if not linear.anchor_passes and len(row.alike) and (extra_kw > 0).any():
                # The limits that the row stands for give way with it, by no more kW.
                cells = np.ix_(row.minutes[extra_kw > 0], row.alike)
                needed_kw = np.maximum(extra_kw - row.margin_kw, 0)
                extra = 1.01 * needed_kw[extra_kw > 0, None] * row.alike_scale
                # While the row is no worse than uncontrolled, the AC flow must not be either.
                shared = needed_kw <= row.limit.uncontrolled_excess_kw + 0.25 * row.limit.tolerance_kw
                most = np.where(shared[extra_kw > 0, None], linear.uncontrolled[cells], np.nan)
                reached = np.fmin(linear.limits[cells] + extra, np.maximum(most, linear.limits[cells]))
                allowed[cells] = np.maximum(allowed[cells], reached + tolerance[row.alike] / 2)
                eased[cells] = True
        return eased, allowed

    def _passing(
        self, trial: Trial[Result], points_kw: Floats, values: Floats, allowed: Floats
    ) -> list[Result]:
        """The result, if it passes the AC flow as it is or after a slight trim; otherwise nothing."""
        broken = np.asarray(~(values <= allowed).all(axis=2) & ~self.blind)
        if not broken.any():
            return [trial.result]
        if trial.trimmed is None or not trial.most_trim > 0:
            return []
        # The share at which the line to the other side meets each broken limit, and a little for the curve.
        with np.errstate(all="ignore"):
            needed = np.where(values <= allowed, 0.0, (values - allowed) / (values - values[::-1]))
        needed = np.where(needed >= 0, 1.1 * needed, np.inf).max(axis=2)
        trim = self._by_period(np.where(self.blind, 0.0, needed))
        while trim.max() <= trial.most_trim:
            side, minute = np.nonzero(self._by_period(broken) & ~self.blind)
            share = trim[side, minute, None]
            moved_kw = (1 - share) * points_kw[side, minute] + share * points_kw[1 - side, minute]
            broken[side, minute] = ~(self._background.values(minute, moved_kw) <= allowed[minute]).all(axis=1)
            if not broken.any():
                result = trial.trimmed(trim * ~self.blind)
                return [] if result is None else [result]
            trim = np.where(self._by_period(broken), np.maximum(3 * trim, trial.most_trim / 30), trim)
        return []

    def _by_period(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each period's largest in all of its minutes, which are the last axis."""
        largest = values.reshape(len(values), -1, self._period_min).max(axis=2)
        return np.repeat(largest, self._period_min, axis=1)

    def _too_tight(
        self, used: Sequence[LinearLimit], points_kw: Floats, values: Floats, width_kw: float
    ) -> bool:
        """Whether a linear limit binds although the AC flow leaves room."""
        for row, limit in zip(self._linear.rows, used, strict=True):
            if row.column < 0:
                continue
            cells, side = (row.minutes, row.column), min(row.side, len(points_kw) - 1)  # one may be both
            linear_kw = limit.bound_kw - points_kw[side, row.minutes] @ limit.weights
            true_kw = (self._linear.limits[cells] - values[side][cells]) / row.scale
            tight = (linear_kw < tuning.WORTH_A_ROUND * width_kw) & np.isfinite(true_kw)
            if (
                tight.any()
                and (true_kw - linear_kw - row.margin_kw)[tight].mean() > tuning.WORTH_A_ROUND * width_kw
            ):
                return True
        return False
