"""Learn by how much each device's level drifts from the model's, from its reported level and meter."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Flags, Floats
from simulators.devices.physics import FleetConditions, FleetState, Physics
from simulators.messages import Messages
from simulators.state import Arrays

# Old residuals fade over an hour: long against a relay's cycle, and short against an error in the weather.
_MEMORY_MIN = 60
_PRIOR_MIN = 10  # as if so many minutes without any residual had been seen
# What learning leaves of an ambient error that lasts for three hours, on average over the coming hour.
_NEVER_LEARNED = 0.65


def unlearned_share(minute: int) -> float:
    """The share of a forecast error's standard deviation that is left in this minute of the run."""
    return math.hypot(_NEVER_LEARNED, math.sqrt((1 - _NEVER_LEARNED**2) * math.exp(-minute / _MEMORY_MIN)))


class Bias:
    """An exponentially weighted mean of each device's residual: its level's change less the model's."""

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._sums = np.zeros((2, physics.layout.size))  # of the residuals, and of their minutes
        self._level = np.full(physics.layout.size, np.nan)  # as last reported; NaN if the device was off

    @property
    def per_min(self) -> Floats:
        """In C or kWh."""
        return np.asarray(self._sums[0] / (self._sums[1] + _PRIOR_MIN))

    @property
    def unlearned(self) -> Floats:
        """The share of a steady drift that `per_min` still lacks."""
        return np.asarray(_PRIOR_MIN / (self._sums[1] + _PRIOR_MIN))

    def read(
        self,
        report: Messages,
        fresh: Flags,
        gap_min: Floats,
        mean_kw: Floats,
        body: FleetState,
        planned: FleetConditions,
    ) -> None:
        """`gap_min` and `mean_kw` are the time since each device's last report, and its power in it."""
        physics, level = self._physics, np.where(report["present"], report["level"], np.nan)
        if np.count_nonzero(usable := fresh & np.isfinite(level - self._level)):
            # A minute's step starts half a minute before the middle of the gap.
            change = np.where(usable, level - self._level, 0.0)
            start = np.where(usable, self._level + change * (1 - 1 / gap_min) / 2, body.level)
            kinds = zip(body.kinds, physics.parts, strict=True)
            state = FleetState(tuple(own | {"level": start[part]} for own, part in kinds), body.output_kw)
            expected = gap_min * (physics.advance(state, planned.with_everyone(), mean_kw).level - start)
            fading = np.exp(-gap_min * usable / _MEMORY_MIN)
            self._sums = fading * self._sums + usable * np.array([change - expected, gap_min])
        self._level = np.where(fresh, level, self._level)

    def snapshot(self) -> Arrays:
        return {"sums": self._sums, "level": self._level}

    def restore(self, saved: Arrays) -> None:
        self._sums, self._level = saved["sums"], saved["level"]
