"""The margins that the devices' stated roughness asks for. docs/delivery.md derives them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from evaluator.interface.window import Stores
from evaluator.model.problem import Margin
from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.layout import Layout
from simulators.estimation.bias import unlearned_share
from simulators.offering.forecast import Forecast

# The share of the tolerance that one car may take with it if it leaves unannounced. The rest is for the
# errors of that minute that other devices cause.
_SUDDEN_SHARE = 1 / 3


def risk_of(target: float) -> float:
    """The chance with which one margin may fall short."""
    return max(1 - target, 1e-4) / 2


def sudden_kw(study: Study) -> float:
    """The most that may hang on one car that is at risk."""
    return _SUDDEN_SHARE * study.scenario.tracking.tolerance_kw


def early_min(study: Study, risk: float) -> float:
    """How long before its departure a car is to be ready."""
    mean_min = study.scenario.forecast_error.departure_early_min
    return -mean_min * math.log(risk) + study.scenario.time.period_min * bool(mean_min)


def device_margins(study: Study, forecast: Forecast, risk: float, kept_c: Floats) -> dict[str, Margin]:
    """By cause, each for all columns of the window. `kept_c` is that of `WeakRooms`."""
    window, shape = forecast.window, forecast.active.shape
    columns = forecast.store_columns
    found: list[tuple[slice, str, Margin]] = []
    if window.rooms:
        found += [(slice(0, columns.start), *one) for one in _of_rooms(study, forecast, risk, kept_c)]
    if window.stores:
        found += [(columns, *one) for one in _of_cars(study, window.stores, window.window_min, risk)]
    if (lag_min := Layout(study).lag_min[forecast.device]).any():
        # A lagging device is driven past its power to reach it within the minute, and needs room for that.
        found.append((slice(None), "lag", Margin(power_share=-np.expm1(-1 / np.maximum(lag_min, 1e-30)))))
    margins = {}
    for which, cause, margin in found:
        margins[cause] = Margin(*(np.full(shape, neutral) for neutral in Margin()))
        for everyone, own in zip(margins[cause], margin, strict=True):
            everyone[:, which] = own
    return margins


def owners_margin(study: Study, forecast: Forecast, kept_c: Floats) -> Margin:
    """Keep each room where it is within its comfort range soonest after its owner moves the setpoint.

    The slow way back gets the larger part: a unit with a low duty warms its room much faster than it cools.
    """
    error, rooms = study.scenario.forecast_error, len(study.tcls)
    above_c, below_c = np.zeros((2, *forecast.active.shape))
    if rooms and error.setpoint_changes_per_day:
        duty = forecast.baseline_kw[:, :rooms] / np.maximum(study.tcls.rated_kw, 1e-9)
        both_c = 2 * error.setpoint_change_c * forecast.active[:, :rooms] * (kept_c == 0)
        above_c[:, :rooms], below_c[:, :rooms] = duty * both_c, (1 - duty) * both_c
    return Margin(above_c, below_c)


def _of_rooms(study: Study, forecast: Forecast, risk: float, kept_c: Floats) -> Iterator[tuple[str, Margin]]:
    tcls, error, window = study.tcls, study.scenario.forecast_error, forecast.window
    on, baseline_kw = forecast.active[:, : len(tcls)], forecast.baseline_kw[:, : len(tcls)]
    time_constant_min = 60 * tcls.resistance_c_per_kw * tcls.capacitance_kwh_per_c
    lift_c_per_kw = tcls.resistance_c_per_kw * tcls.cop
    if error.ambient_c or error.room_parameters:
        # R and COP each move the power that holds a room. Those errors average out over the rooms that are
        # on, since the aggregator evens out their temperatures. The ambient's is shared, and does not.
        own_c = np.sqrt(2 / max(on.any(axis=0).sum(), 1)) * error.room_parameters * lift_c_per_kw
        spread_c = np.hypot(error.ambient_c, own_c * baseline_kw.max(axis=0))
        lead_min = (np.arange(window.window_min) // window.period_min + 1)[:, None] * window.period_min
        drift_c = unlearned_share(window.start_min) * spread_c * -np.expm1(-lead_min / time_constant_min)
        back_c = on * NormalDist().inv_cdf(max(1 - risk, 0.5)) * drift_c
        yield "forecast", Margin(np.maximum(back_c, on * kept_c), back_c * (kept_c == 0))
    if (tcls.on_off & on).any():
        # The aggregator lets a unit run until it is one minimum cycle at full power ahead of the others.
        cycle_min = tcls.on_off * np.maximum(tcls.min_cycle_min, 1)
        back_c = on * cycle_min / time_constant_min * lift_c_per_kw * tcls.rated_kw / 2
        duty = baseline_kw.max(axis=0) / np.maximum(tcls.rated_kw, 1e-9)
        locked = 2 * duty * (1 - duty) * (cycle_min > 1)
        yield "cycles", Margin(back_c, back_c, 1 - locked)


def _of_cars(study: Study, stores: Stores, window_min: int, risk: float) -> Iterator[tuple[str, Margin]]:
    error, period_min = study.scenario.forecast_error, study.scenario.time.period_min
    arrival_min, departure_min = np.asarray(stores.arrival_min), np.asarray(stores.departure_min)
    minutes = np.arange(window_min)[:, None]
    first_min = minutes - minutes % period_min
    # Both shifts are exponential. A car's chance of being away is taken at its worst in each period.
    late = _beyond(first_min - arrival_min, error.arrival_late_min) * (arrival_min > 0)
    early = _beyond(departure_min - first_min - period_min, error.departure_early_min)
    there = (arrival_min <= minutes) & (minutes < departure_min)
    if not ((at_risk := np.maximum(late, early) > risk) & there).any() and not error.departure_early_min:
        return

    ahead_kwh = ready_sooner_kwh(stores, window_min, early_min(study, risk))
    swing_kw = np.where(at_risk, sudden_kw(study), np.inf)
    share = np.where(at_risk, (1 - late) * (1 - early), 1.0)
    if ahead_kwh.any() or (at_risk & there).any():
        yield "off_plan", Margin(above_floor=ahead_kwh, power_share=share, swing_kw=swing_kw)


def ready_sooner_kwh(stores: Stores, window_min: int, sooner_min: Floats | float) -> Floats:
    """How much more each car must hold in each minute to be ready so much before it leaves."""
    minutes, departure_min = np.arange(window_min)[:, None], np.asarray(stores.departure_min, float)
    kwh_per_min = np.multiply(stores.charge_kw, stores.efficiency) / 60
    sooner_kwh, due_kwh = (
        np.maximum(stores.target_kwh - kwh_per_min * np.maximum(ready_min - minutes - 1, 0), stores.min_kwh)
        for ready_min in (departure_min - sooner_min, departure_min)
    )
    there = (np.asarray(stores.arrival_min) <= minutes) & (minutes < departure_min)
    return np.asarray(there * (sooner_kwh - due_kwh))


def _beyond(minutes: np.ndarray, mean_min: float) -> Floats:
    """The chance that an exponential shift with this mean is longer."""
    return np.exp(-np.maximum(minutes, 0) / mean_min) if mean_min else np.zeros(minutes.shape)
