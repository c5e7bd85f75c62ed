"""The tracking error that remains while the command stays the same, which no narrower band removes."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.channel.timing import Timing
from simulators.devices.kinds.rooms.owners import DAY_MIN
from simulators.devices.physics import Physics
from simulators.offering.forecast import Forecast


def setpoint_loss(study: Study) -> Floats:
    """For each link, the share of setpoints that never land. A burst takes the retries with it."""
    return np.array(
        [one.down.loss ** (1 if one.down.burst_min else 1 + one.down.retries) for one in study.links]
    )


class Noise:
    """Each source is a stream of independent events, whose variances add up (Campbell's theorem)."""

    def __init__(self, study: Study) -> None:
        self._study, self._physics, timing = study, Physics.of_forecast(study), Timing(study)
        self._loss = setpoint_loss(study)[self._physics.layout.link]
        # From an owner's act until the setpoints that make up for it have landed.
        self._unanswered_min = 1 + np.maximum(timing.report_age_min, 0) + timing.down_s / 60
        open_loop = study.scenario.dispatch.aggregator == "open-loop"
        if open_loop:  # nothing is made up for, so the error lasts as long as the owner is off plan
            shift_min = math.sqrt(2 / math.pi) * study.scenario.forecast_error.switch_min
            self._unanswered_min = np.maximum(self._unanswered_min, shift_min)
        self._picks_units = not open_loop and study.scenario.communication.protocol != "broadcast"

    def spread_kw(self, forecast: Forecast) -> float:
        """The standard deviation of one minute's error, over this window."""
        physics, error = self._physics, self._study.scenario.forecast_error
        active = forecast.by_device(forecast.active) > 0
        rooms = np.arange(physics.layout.size) < len(self._study.tcls)
        on, baseline_kw, full_kw = (
            active.mean(axis=0),
            forecast.baseline_kw.max(axis=0) * rooms,
            physics.max_kw,
        )
        duty = baseline_kw / np.maximum(full_kw, 1e-9)
        switches = physics.relay * on * 2 * duty * (1 - duty) / physics.cycle_min
        variance = switches * np.minimum(self._loss, 0.5) * full_kw**2
        if not self._picks_units:  # each unit then cycles by itself, at best independently of the others
            variance += physics.relay * on * duty * (1 - duty) * full_kw**2
        toggles = np.abs(np.diff(active, axis=0)).sum(axis=0) / len(active) * bool(error.switch_min)
        variance += (
            self._unanswered_min * toggles * baseline_kw * np.where(physics.relay, full_kw, baseline_kw)
        )
        variance += (
            self._unanswered_min * rooms * on * error.setpoint_changes_per_day / DAY_MIN * full_kw**2 / 4
        )
        # Without a device of continuous power the total is rounded to the smallest unit.
        continuous = (active & ~physics.relay).any(axis=1)
        smallest_kw = np.where(active & physics.relay, full_kw, np.inf).min(axis=1)
        rounded_kw = smallest_kw[~continuous & np.isfinite(smallest_kw)].max(initial=0)
        return math.sqrt(variance.sum() + rounded_kw**2 / 12)
