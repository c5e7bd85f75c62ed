"""The margin at a feeder's limits for devices that do not draw what they were sent."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.kinds.rooms.owners import DAY_MIN
from simulators.devices.physics import Physics
from simulators.offering.margins.devices import risk_of, sudden_kw
from simulators.offering.margins.noise import setpoint_loss

_UNANSWERED_MIN = 2  # until an owner's act has been reported, and the answer has landed


class Slips:
    """A slip is a lost setpoint, or a unit that obeys its owner's new setpoint. They come independently.

    Attributes
    ----------
    happen : bool
        Whether the scenario states any.
    rounding_kw : float
        How much further from the command the fleet may get for the margin's sake.
    """

    def __init__(self, study: Study, target: float) -> None:
        physics, scenario = Physics.of_forecast(study), study.scenario
        self._risk, self.rounding_kw = risk_of(target), sudden_kw(study)
        room = np.arange(physics.layout.size) < len(study.tcls)
        owners = room * _UNANSWERED_MIN * scenario.forecast_error.setpoint_changes_per_day / DAY_MIN
        # Only every second change is one away from a limit, which it hurts to lose.
        between_min = 2 * np.where(physics.relay, physics.cycle_min, scenario.time.period_min)
        self._chance = setpoint_loss(study)[physics.layout.link] / between_min + owners / 2
        self._least_kw = (physics.relay | (owners > 0)) * physics.max_kw
        self.happen = bool(self._chance.any())

    def margin(self, effect: Floats, width_kw: Floats) -> Floats:
        """For each of the feeder's quantities: as many of the largest slip as may fall into one minute.

        Parameters
        ----------
        effect : ndarray
            Quantities x devices: the change for 1 kW more.
        width_kw : ndarray
            The distance between each device's powers at the band's two edges.
        """
        from scipy.special import pdtrik  # slow to import

        sizes = np.abs(effect) * np.maximum(self._least_kw, width_kw) * (self._chance > 0)
        largest = sizes.max(axis=1)
        expected = sizes @ self._chance / np.maximum(largest, 1e-30)
        return np.asarray(largest * np.ceil(pdtrik(1 - self._risk, np.maximum(expected, 1e-12))))
