"""What the size of each minute's error tells of the plant, whether or not its period was missed."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.schema.run import TrackingTable
from simulators.state import Arrays

_KEPT = 0.97  # of the sums, from one period to the next: about eight hours of 15-min periods are remembered


def followed_min(tracking: TrackingTable, period_min: int) -> int:
    """The first minutes of a period, in which the fleet's answer to a step is followed."""
    return min(tracking.settling_min + 2, period_min)


class NearMisses:
    """`noise_kw` and `late_min` are about one standard error low, so that chance seldom narrows a band."""

    def __init__(self, tracking: TrackingTable) -> None:
        self._tracking = tracking
        self._steady = np.zeros(2)  # minutes, and their squared errors
        self._steps = np.zeros(4)  # periods, and the products of step and lacking energy: ss, se and ee

    def add(self, step_kw: float, short_kw: Floats) -> None:
        """Take in a period: the step that began it, or NaN, and each minute's power below the promised."""
        first, tolerance_kw = followed_min(self._tracking, len(short_kw)), self._tracking.tolerance_kw
        # An error beyond the tolerance is a miss, which the record answers.
        later_kw = np.clip(short_kw[first:], -tolerance_kw, tolerance_kw)
        self._steady = _KEPT * self._steady + [len(later_kw), later_kw @ later_kw]
        if math.isfinite(step_kw):
            lasting_kw = np.median(short_kw[first:]) if len(later_kw) else 0.0
            lacking = (short_kw[:first] - lasting_kw).sum()
            self._steps = _KEPT * self._steps + [1, step_kw**2, step_kw * lacking, lacking**2]

    @property
    def seen_noise_kw(self) -> float:
        """The standard deviation of a minute's error under a steady command, as it was measured."""
        minutes, squares = self._steady
        return math.sqrt(squares / minutes) if minutes > 1 else 0.0

    @property
    def noise_kw(self) -> float:
        return self.seen_noise_kw * (1 - 1 / math.sqrt(max(self._steady[0], 1)))

    @property
    def late_min(self) -> float:
        """How late a step is on average, by latency, loss and lag: the energy that it lacks for each kW."""
        periods, ss, se, ee = self._steps
        if periods < 2 or ss <= periods * self._tracking.tolerance_kw**2:
            return 0.0
        return max(float(se / ss) - math.sqrt(max(ee - se**2 / ss, 0) / (periods - 1) / ss), 0.0)

    def snapshot(self) -> Arrays:
        return {"steady": self._steady, "steps": self._steps}

    def restore(self, saved: Arrays) -> None:
        self._steady, self._steps = saved.get("steady", self._steady), saved.get("steps", self._steps)
