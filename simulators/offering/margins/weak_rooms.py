"""Find the rooms that could not recover from a pause, if the forecast is as wrong as the scenario states."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.kinds.rooms.thermal import Thermal
from simulators.estimation.estimator import Estimate
from simulators.estimation.prediction import Predictor

# One room that is overlooked costs hundreds of minutes, so this holds at any target. With it, control
# causes no minute out of comfort in the 12 of rough-day's first 100 seeds that have the weakest units.
_DEVIATIONS = 3
_AHEAD_MIN = (0, 120)  # a heavy room still lacks the heat of a pause when the night's cold comes
# Above the setpoint, in shares of `comfort_c`. A thermostat runs an on/off unit up to the first.
_ON_OFF_SHARE, _CONTINUOUS_SHARE = 0.5, 0.1


class WeakRooms:
    """A unit that runs at full power never makes up for a pause, so its room trails its shadow for hours."""

    def __init__(self, study: Study) -> None:
        self._tcls, self._error = study.tcls, study.scenario.forecast_error
        self._model, self._thermal = Predictor(study), Thermal(study.tcls)
        self._last_min = len(study.clock_min) - 1

    def kept_c(self, estimate: Estimate) -> Floats:
        """For each room: how far it is kept from the comfort limit that it drifts to with its unit off.

        That is 0 unless its unit may be too weak, and then no less than its own thermostat would keep.
        """
        tcls, error, weak = self._tcls, self._error, np.zeros(len(self._tcls), bool)
        if not (len(tcls) and (error.ambient_c or error.room_parameters)) or estimate.learned is None:
            return np.zeros(len(tcls))
        # R and COP each move the power that holds a room.
        own_share = math.sqrt(2) * error.room_parameters * estimate.learned.unknown_share[: len(tcls)]
        for ahead_min in _AHEAD_MIN:
            minute = min(estimate.minute + ahead_min, self._last_min)
            rooms = self._model.conditions(minute, estimate.surprises).kinds[0]
            met = self._thermal.exposure(rooms.values)
            needed_c = self._thermal.sign * (rooms["setpoint_c"] - met.unheated_c) - tcls.comfort_c
            reach_c = np.abs(met.lift_c_per_kw) * met.max_kw
            weak |= needed_c + _DEVIATIONS * np.hypot(error.ambient_c, own_share * needed_c) > reach_c
        return np.asarray(
            weak * tcls.comfort_c * (1 + np.where(tcls.on_off, _ON_OFF_SHARE, _CONTINUOUS_SHARE))
        )
