"""Find the periods that no margin can make safe, and take back their promise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from evaluator import Band, Plan, Stores
from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.offering.forecast import Forecast

_STEP_SLACK = 1.1  # the limit on steps is soft, and sampled


def overstepped(band: Band, previous_kw: float, limits_kw: Floats) -> Flags:
    """The periods into which the devices' own needs force a larger step than the links can carry."""
    if band.battery:
        steps_kw = np.broadcast_to(band.battery.ramp_kw, len(limits_kw))
    else:
        lower_kw, upper_kw = (np.append(previous_kw, edge_kw) for edge_kw in (band.lower_kw, band.upper_kw))
        steps_kw = np.maximum(upper_kw[1:] - lower_kw[:-1], upper_kw[:-1] - lower_kw[1:])
    return np.asarray(steps_kw > _STEP_SLACK * limits_kw + 1e-3)


def chance_of_a_sudden_car(study: Study, forecast: Forecast, plan: Plan, noise_kw: float) -> Floats:
    """For each period: the chance that a car spoils it, by a change of its power that nobody foresees."""
    window, error = forecast.window, study.scenario.forecast_error
    tolerance_kw, noise_kw = study.scenario.tracking.tolerance_kw + 1e-5, max(noise_kw, 1e-9)

    def spoils(power_kw: Floats) -> Floats:
        return np.asarray(ndtr((power_kw - tolerance_kw) / noise_kw) - ndtr(-tolerance_kw / noise_kw))

    chance = np.zeros(window.window_min)
    if stores := window.stores:
        columns = slice(len(study.tcls), len(study.tcls) + np.size(stores.energy_kwh))
        there = forecast.active[:, columns]
        if error.departure_early_min:
            power_kw = np.maximum(np.abs(plan.low_kw), np.abs(plan.high_kw))[:, columns]
            leaves = _leaves_early(stores, there, error.departure_early_min, window.start_min > 0)
            chance += (leaves * spoils(power_kw)).sum(axis=1)
        if error.arrival_late_min:
            comes = _comes_in_need(stores, there, error.arrival_late_min)
            chance += (comes * spoils(np.asarray(stores.charge_kw))).sum(axis=1)
    return np.asarray(chance.reshape(-1, window.period_min).sum(axis=1))


def _leaves_early(stores: Stores, there: Flags, mean_min: float, reported: bool) -> Floats:
    """Minutes x stores: the chance of each departure. Shifts are exponential, and rounded to minutes."""
    ahead_min = np.asarray(stores.departure_min) - np.arange(len(there))[:, None]
    gone = there * np.exp(-np.maximum(ahead_min - 0.5, 0) / mean_min)
    ruled_out = gone[0] * reported
    return np.asarray(there * np.diff(gone, axis=0, prepend=ruled_out[None]) / (1 - ruled_out))


def _comes_in_need(stores: Stores, there: Flags, mean_min: float) -> Floats:
    """The same for an arrival so late that the car charges at full power, whatever it is told."""
    minutes, arrival_min = np.arange(len(there))[:, None], np.asarray(stores.arrival_min)
    kwh_per_min = np.multiply(stores.charge_kw, stores.efficiency) / 60
    possible_kwh = kwh_per_min * (np.asarray(stores.departure_min) - minutes - 1)
    in_need = there & (arrival_min > 0) & (np.subtract(stores.target_kwh, stores.energy_kwh) > possible_kwh)
    late_min = np.maximum(minutes - arrival_min, 0)
    return np.asarray(in_need * np.exp(-late_min / mean_min) * -np.expm1(-1 / mean_min))


def withdrawn(band: Band, periods: Flags) -> Band:
    """The band in which these periods are not firm. A box shrinks to the middle of its plan there."""
    closed, middle_kw = periods & (band.battery is None), (band.lower_kw + band.upper_kw) / 2
    lower_kw, upper_kw = (np.where(closed, middle_kw, edge_kw) for edge_kw in (band.lower_kw, band.upper_kw))
    return replace(band, lower_kw=lower_kw, upper_kw=upper_kw, firm=band.firm & ~periods)
