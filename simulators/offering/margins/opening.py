"""The error of a run's first minutes, in which the rooms still draw what the true weather asks of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.channel.timing import Timing
from simulators.offering.forecast import Forecast


class Opening(NamedTuple):
    """Standard deviations of the rooms' total power about their baseline. They share one cause."""

    stepped_kw: float = 0.0  # which the first setpoints remove, so that it adds to the first step
    unseen_kw: float = 0.0  # which lasts until a report has been answered
    unseen_min: float = 0.0


def opening_of(study: Study, forecast: Forecast, unseen: Flags) -> Opening:
    """The `unseen` units get no setpoint and have not reported yet."""
    rooms = len(study.tcls)
    on, baseline_kw = forecast.active[0, :rooms], forecast.baseline_kw[0, :rooms]
    stepped_kw, unseen_kw = (
        float(forecast_spread_kw(study, on & which, baseline_kw))
        for which in (~unseen[:rooms], unseen[:rooms])
    )
    return Opening(stepped_kw, unseen_kw, float(Timing(study).answer_min[unseen].max(initial=0)))


def forecast_spread_kw(study: Study, on: Flags | Floats, baseline_kw: Floats) -> Floats:
    """The standard deviation of the power that holds these rooms. The last axis is that of the rooms."""
    tcls, error = study.tcls, study.scenario.forecast_error
    weather_kw = on @ (error.ambient_c / tcls.resistance_c_per_kw / tcls.cop)
    own = 2 * error.room_parameters**2 * (on * baseline_kw**2).sum(axis=-1)  # R and COP each move it
    return np.asarray(np.sqrt(weather_kw**2 + own))
