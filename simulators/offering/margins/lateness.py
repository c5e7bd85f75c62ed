"""What a late link asks of each device in one window, besides the limit on steps."""

from __future__ import annotations

import numpy as np

from evaluator.model.problem import Margin
from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.physics import Physics
from simulators.offering.forecast import Forecast
from simulators.offering.margins.devices import ready_sooner_kwh, sudden_kw


def idle_min(late_min: Floats) -> Floats:
    """How long before it leaves a car gets its last setpoint, over a link that is so late."""
    return np.asarray(np.ceil(late_min) + (late_min > 0))


class Lateness:
    """`late_min` is how long after a period's start its command reaches each device.

    Attributes
    ----------
    weather_step_kw : float
        The change of the plants' output into the window's first minute, which needs no message.
    """

    def __init__(self, study: Study, forecast: Forecast, late_min: Floats) -> None:
        self._study, self._forecast, self._late_min = study, forecast, late_min
        self._physics = physics = Physics.of_forecast(study)
        window, self._plants = forecast.window, physics.capped.nonzero()[0]
        earlier = (physics.conditions(max(window.start_min - ago, 0)) for ago in (2, 1))
        before_kw = [physics.baseline_kw(now)[self._plants] for now in earlier]
        output_kw = np.vstack([*before_kw, forecast.baseline_kw[:, self._plants]])
        self.weather_step_kw = float((output_kw[2] - output_kw[1]).sum())
        # A late cap cannot follow a plant's output where that bends or jumps, unless it says when it applies.
        untimed_min = late_min[self._plants] * (study.scenario.communication.protocol == "setpoint")
        bends_kw = np.abs(np.diff(output_kw, 2, axis=0)) * untimed_min
        by_period_kw = bends_kw.reshape(
            window.window_min // window.period_min, window.period_min, len(self._plants)
        )
        self._early_kw, self._later_kw = np.split(
            by_period_kw, [study.scenario.tracking.settling_min], axis=1
        )

    def margin(self) -> Margin:
        """A late step leaves a device ahead of its plan or behind it, by up to its power for that time."""
        physics, forecast, late_min = self._physics, self._forecast, self._late_min
        device, window = forecast.device, forecast.window
        # On/off units have a margin of their own, and a plant has no level.
        back = (
            late_min
            * (physics.max_kw - physics.min_kw)
            * physics.level_per_kw
            * ~(physics.relay | physics.capped)
        )
        above, below = np.array([forecast.active * back[device]] * 2)
        if stores := window.stores:  # a car's last setpoint is 0, since it would outlast the stay
            columns = forecast.store_columns
            above[:, columns] += ready_sooner_kwh(
                stores, window.window_min, idle_min(late_min)[device[columns]]
            )
        rough = (self._later_kw.sum(axis=2) > sudden_kw(self._study)).any(axis=1).repeat(window.period_min)
        return Margin(above, below, swing_kw=np.where(np.outer(rough, physics.capped[device]), 0.0, np.inf))

    def settling_kw(self, width_kw: Floats) -> float:
        """The largest error of the plants that have a part of the width, while a command settles."""
        curtailed = np.isin(self._plants, self._forecast.device[width_kw > 0])
        return float((self._early_kw @ curtailed).max(initial=0))
