"""The run's own record of missed periods, as the meters tell it, and the correction that follows from it.

The correction is that of adaptive conformal inference (Gibbs and Candes, arXiv 2106.00170): a miss tightens
the band by a step, and each delivered period gives back so little that the two cancel at the wanted rate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.channel.timing import Timing
from simulators.estimation.near_misses import NearMisses
from simulators.state import Arrays

# Steps are on the logarithm of the width. A lasting error takes a large one, so that a wrong model
# costs few misses. One that passes is chance, or a late step, whose size `NearMisses` learns.
_LEAST_STEP, _LARGEST_STEP = 0.1, 0.5
_LASTING = 0.75  # the quantile of a period's errors that sets the step
_AIM = 0.7  # of the misses that the target allows, since a correction comes only after its miss
_NARROWEST = math.log(100)


class Caution(NamedTuple):
    """What the record has taught so far."""

    step_share: float = 1.0  # of the limit on steps, which is used
    width_share: float = 1.0  # of the width, which is offered
    promised_kw: float = math.nan  # the total power that was due in the last minute, if it was firm
    noise_kw: float = 0.0  # `NearMisses.noise_kw`
    late_min: float = 0.0  # `NearMisses.late_min`
    seen_noise_kw: float = 0.0  # `NearMisses.seen_noise_kw`

    @property
    def sure_noise_kw(self) -> float:
        """Two standard errors below the noise that was seen, for a step that cannot be taken back."""
        return max(2 * self.noise_kw - self.seen_noise_kw, 0.0)


class Record:
    """Judges each firm period once the meters have reported it.

    Attributes
    ----------
    history_min : int
        How many minutes of metered power `update` needs.
    """

    def __init__(self, study: Study, target: float) -> None:
        self._tracking, self._time = study.scenario.tracking, study.scenario.time
        self._relief = _LEAST_STEP * _AIM * (1 - target) / 2
        wait_min = max(int(np.median(Timing(study).report_age_min)) - 1, 0)
        self.history_min = self._time.period_min + wait_min
        self._promised_kw = np.full(self.history_min, np.nan)
        self._narrowing = np.zeros(2)  # for errors while a command settles, and after that
        self._in_force = np.zeros((self.history_min + 1, 2))  # that of each minute's band; now is last
        self._near = NearMisses(self._tracking)

    @property
    def caution(self) -> Caution:
        step_share, width_share = np.exp(-self._narrowing).tolist()
        near, promised_kw = self._near, float(self._promised_kw[-1])
        return Caution(step_share, width_share, promised_kw, near.noise_kw, near.late_min, near.seen_noise_kw)

    def update(self, minute: int, promised_kw: float, metered_kw: Floats) -> None:
        """Take in the total power that was promised for the minute before, or NaN, and the metered ones."""
        before_kw = self._promised_kw[0]
        self._promised_kw = np.append(self._promised_kw[1:], promised_kw)
        self._in_force = np.vstack([self._in_force[1:], self._in_force[-1]])
        self._judge(minute, self._promised_kw[0] - before_kw, metered_kw)
        if minute % self._time.update_min == 0:
            self._in_force[-1] = self._narrowing

    def _judge(self, minute: int, step_kw: float, metered_kw: Floats) -> None:
        length, tracking = self._time.period_min, self._tracking
        first_min, short_kw = minute - self.history_min, (self._promised_kw - metered_kw)[:length]
        if first_min % length or np.isnan(error_kw := np.abs(short_kw)).any():
            return
        self._near.add(step_kw, short_kw)
        allowances = np.resize(tracking.allowance_kw_min, self._time.window_min // length)
        overshoot = self._overshoot(error_kw, allowances[first_min % self._time.update_min // length])
        lasting = np.quantile(error_kw, _LASTING) / (tracking.tolerance_kw + 1e-5)
        step = min(max(math.log(max(lasting, 1)), _LEAST_STEP), _LARGEST_STEP)
        # A miss tells how far off its own band was, so several under one band do not add up their steps.
        tighter = np.maximum(self._in_force[0] + step, self._narrowing + _LEAST_STEP)
        self._narrowing = np.clip(
            np.where(overshoot > 1, tighter, self._narrowing - self._relief), 0, _NARROWEST
        )

    def _overshoot(self, error_kw: Floats, allowance_kw_min: float) -> Floats:
        """By what factor the errors while settling, and those after it, were too large."""
        settling_min, tolerance_kw = self._tracking.settling_min, self._tracking.tolerance_kw + 1e-5
        worst_first = np.cumsum(-np.sort(-error_kw[:settling_min]))
        early = worst_first / (allowance_kw_min + tolerance_kw * np.arange(1, len(worst_first) + 1))
        return np.array([early.max(initial=0), error_kw[settling_min:].max(initial=0) / tolerance_kw])

    def snapshot(self) -> Arrays:
        return {
            "promised_kw": self._promised_kw,
            "narrowing": self._narrowing,
            "in_force": self._in_force,
        } | self._near.snapshot()

    def restore(self, saved: Arrays) -> None:
        self._promised_kw, self._narrowing = saved["promised_kw"], saved["narrowing"]
        self._in_force = saved["in_force"]
        self._near.restore(saved)
