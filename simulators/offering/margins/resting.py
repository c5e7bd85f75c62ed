"""Leave on/off units to their own thermostats where the stores can hold the band without them.

A unit that has had one setpoint cycles out of step with its shadow for good. When its owner then moves the
setpoint, its room is often the further outside the new range, whatever control does.
"""

from __future__ import annotations

import numpy as np

from evaluator.model.problem import Margin
from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.devices.physics import Physics
from simulators.estimation.bias import unlearned_share
from simulators.estimation.estimator import Estimate
from simulators.offering.forecast import Forecast
from simulators.offering.margins.devices import risk_of
from simulators.offering.margins.noise import Noise
from simulators.offering.margins.opening import forecast_spread_kw

_SAMPLES = 48  # minutes of the run, by which it is judged
# The stores keep so many standard deviations of the resting units' power. Beyond that, the
# units themselves are the reserve. On rough-day the aggregator then wakes about 2 of 100 in a run.
_POWER_DEVIATIONS = 1.5
# The same for their energy. With notice, 0.1 costs rough-day 2 kW and a tenth less comfort is lost.
_ENERGY_DEVIATIONS, _SPARE_ENERGY_DEVIATIONS = 0.15, 2
_KEPT_SHARE = 0.5  # of controlled units' width, at most. rough-day's margins leave its rooms a quarter
_LEAST_SHARE = 0.85  # of the width: the record passes it with a second miss, or with one that lasts


class Resting:
    """Whether units rest is settled for the whole run, since a unit cannot go back to resting."""

    def __init__(self, study: Study, target: float) -> None:
        self._study, self._physics = study, Physics.of_forecast(study)
        self._noise = Noise(study, risk_of(target))
        self._may_rest = self._physics.relay & (self._possible() and self._affordable())

    def units(self, estimate: Estimate) -> Flags:
        """The units that have never had a setpoint, unless the meters show that resting costs the target."""
        caution = estimate.caution
        holds = caution and caution.width_share > _LEAST_SHARE and self._noise.bearable(caution.sure_noise_kw)
        return np.asarray(self._may_rest & np.isnan(estimate.sent_kw[-1]) & bool(holds))

    def margin(self, forecast: Forecast, units: Flags) -> Margin:
        """These units keep their baseline, and the stores keep the power to make up for what they do draw."""
        reach_kw, columns = np.zeros(forecast.active.shape), forecast.store_columns
        if stores := forecast.window.stores:
            reach_kw[:, columns] = forecast.active[:, columns] * (
                np.add(stores.charge_kw, stores.discharge_kw) / 2
            )
        spread_kw = self._spread_kw(*self._rooms(forecast, units))
        used = (reach_kw > 0) * (spread_kw / np.maximum(reach_kw.sum(axis=1), 1e-9))[:, None]
        share = 1 - np.minimum(_POWER_DEVIATIONS * used, 0.5)
        return Margin(power_share=share, swing_kw=np.where(units[forecast.device], 0.0, np.inf))

    def energy_margins(self, forecast: Forecast, units: Flags) -> tuple[Margin, Margin]:
        """What the stores keep for the error in these units' energy, and what more if width is to spare."""
        holds_kwh, columns = np.zeros(forecast.active.shape), forecast.store_columns
        if stores := forecast.window.stores:
            range_kwh = np.greater(stores.discharge_kw, 0) * np.subtract(stores.max_kwh, stores.min_kwh)
            holds_kwh[:, columns] = forecast.active[:, columns] * range_kwh
        spread_kw = forecast_spread_kw(self._study, *self._rooms(forecast, units))
        total_kwh = unlearned_share(forecast.window.start_min) * spread_kw.cumsum() / 60
        spread_kwh = holds_kwh * (total_kwh / np.maximum(holds_kwh.sum(axis=1), 1e-9))[:, None]
        least_kwh, more_kwh = _ENERGY_DEVIATIONS * spread_kwh, _SPARE_ENERGY_DEVIATIONS * spread_kwh
        return Margin(least_kwh, least_kwh), Margin(more_kwh, more_kwh)

    def _rooms(self, forecast: Forecast, units: Flags) -> tuple[Flags, Floats]:
        """Minutes x rooms: which of these units are on, and the baselines."""
        rooms = len(self._study.tcls)
        return forecast.active[:, :rooms] & units[:rooms], forecast.baseline_kw[:, :rooms]

    def _possible(self) -> bool:
        """Whether owners change setpoints, and the aggregator can follow each thermostat."""
        scenario, links = (
            self._study.scenario,
            [way for one in self._study.links for way in (one.down, one.up)],
        )
        wanted = scenario.forecast_error.setpoint_changes_per_day and scenario.evaluation.shape == "box"
        steady = not any(link.burst_min or link.outages for link in links)
        return bool(wanted and steady and self._noise.picks_units and len(self._physics.units))

    def _affordable(self) -> bool:
        """Whether the target stays in reach, and the stores hold as much as the units would under control."""
        study, physics, time = self._study, self._physics, self._study.scenario.time
        tcls, parts, window_h = study.tcls, physics.layout.parts, time.window_min / 60
        sampled = [physics.conditions(minute * time.duration_min // _SAMPLES) for minute in range(_SAMPLES)]
        present, baseline_kw = np.array(
            [[now.present, physics.baseline_kw(now)] for now in sampled]
        ).swapaxes(0, 1)
        energy_kw, power_kw = np.zeros((2, _SAMPLES))
        for kind, stores, needed_kw in (
            ("battery", study.batteries, 0.0),
            ("ev", study.cars, _needed_kw(study)),
        ):
            range_kw = 2 * np.minimum(stores.charge_kw, stores.discharge_kw + needed_kw)
            power_kw += present[:, parts[kind]] @ range_kw
            energy_kw += present[:, parts[kind]] @ np.minimum(
                range_kw, (stores.max_kwh - stores.min_kwh) / window_h
            )
        on = present[:, parts["tcl"]] * tcls.on_off
        power_kw -= 2 * _POWER_DEVIATIONS * self._spread_kw(on, baseline_kw[:, parts["tcl"]])
        room_kwh = 2 * tcls.comfort_c * tcls.capacitance_kwh_per_c / tcls.cop
        rooms_kw = _KEPT_SHARE * (on @ np.minimum(tcls.rated_kw, room_kwh / window_h))
        noise_kw = self._noise.spread_kw(present > 0, baseline_kw, physics.relay, time.duration_min)
        return np.minimum(energy_kw, power_kw).mean() >= rooms_kw.mean() and self._noise.bearable(noise_kw)

    def _spread_kw(self, on: Floats | Flags, baseline_kw: Floats) -> Floats:
        """For each minute: the standard deviation of these rooms' total power about their baseline."""
        cycling = on * baseline_kw * np.maximum(self._study.tcls.rated_kw - baseline_kw, 0)
        return np.asarray(
            np.sqrt(cycling.sum(axis=1) + forecast_spread_kw(self._study, on, baseline_kw) ** 2)
        )


def _needed_kw(study: Study) -> Floats:
    """The mean power that each car needs over its stays. Even one that cannot discharge can do without it."""
    cars, visits = study.cars, study.visits
    needed_kwh, stay_min = (
        np.bincount(visits.car, each, len(cars))
        for each in (
            np.maximum(visits.target_kwh - cars.initial_kwh[visits.car], 0),
            visits.departure_min - visits.arrival_min,
        )
    )
    return np.asarray(60 * needed_kwh / np.maximum(stay_min, 1))
