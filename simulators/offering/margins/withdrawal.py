"""Find the periods that no margin can make safe, and take back their promise."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from evaluator import Band, Stores
from evaluator.interface.band import with_note
from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.channel.timing import Timing
from simulators.devices.kinds.rooms.owners import Timetable
from simulators.devices.layout import Layout
from simulators.offering.forecast import Forecast

# For each cause of the account, why it can take a period.
_REASONS = {
    "link": "no step that the links can carry leads there",
    "off_plan": "a car that may be off plan draws too much",
    "setbacks": "many on/off units follow a new setpoint",
}
_STEP_SLACK = 1.1  # the limit on steps is soft, and sampled
_LONGEST_RECOVERY_MIN = 120  # a unit with no power to spare never arrives


def overstepped(band: Band, previous_kw: float, limits_kw: Floats) -> Flags:
    """The periods into which the devices' own needs force a larger step than the links can carry."""
    lower_kw, upper_kw = (np.append(previous_kw, edge_kw) for edge_kw in (band.lower_kw, band.upper_kw))
    steps_kw = np.maximum(upper_kw[1:] - lower_kw[:-1], upper_kw[:-1] - lower_kw[1:])
    if band.battery:
        steps_kw = np.minimum(steps_kw, band.battery.ramp_kw)
    return np.asarray(steps_kw > _STEP_SLACK * limits_kw + 1e-3)


def _unanswered(study: Study) -> tuple[Floats, Floats]:
    """For each device: the usual share of a minute before its own act is answered, and the chance of all."""
    timing, link = Timing(study), Layout(study).link
    lost = np.array([one.up.loss for one in study.links])[link]
    open_loop = study.scenario.dispatch.aggregator == "open-loop"
    return np.minimum(timing.answer_min + open_loop, 1), np.minimum(lost + timing.up_s / 60, 1)


def chance_of_a_sudden_car(study: Study, forecast: Forecast, band: Band, noise_kw: float) -> Floats:
    """For each period: the chance that a car spoils it, by a change of its power that nobody foresees."""
    from scipy.special import ndtr  # slow to import

    window, error = forecast.window, study.scenario.forecast_error
    tolerance_kw, noise_kw = study.scenario.tracking.tolerance_kw + 1e-5, max(noise_kw, 1e-9)

    chance = np.zeros(window.window_min)
    if (stores := window.stores) and (plan := band.plan):
        columns = forecast.store_columns
        there = forecast.active[:, columns]
        usual, unseen = (one[forecast.device[columns]] for one in _unanswered(study))

        def spoils(power_kw: Floats) -> Floats:
            calm, *shares = (ndtr((part * power_kw - tolerance_kw) / noise_kw) for part in (0, usual, 1))
            return np.asarray((1 - unseen) * shares[0] + unseen * shares[1] - calm)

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


def after_a_setback(study: Study, forecast: Forecast, resting: Flags) -> Flags:
    """The periods in which many on/off units are on their way to a setpoint that they all got at once.

    They switch together and by themselves, and most cannot be moved until their rooms have arrived.
    """
    tcls, window = study.tcls, forecast.window
    unsafe, minutes = np.zeros(window.window_min, bool), window.start_min + np.arange(window.window_min)
    if tcls.setpoint_changes and tcls.on_off.any():
        first_min = max(window.start_min - _LONGEST_RECOVERY_MIN, 0)
        on, setpoints_c = Timetable(study).over(slice(first_min, minutes[-1] + 1), np.zeros(len(tcls)))
        changes_c = (
            np.diff(setpoints_c, axis=0) * np.where(tcls.heating, 1, -1) * on[1:] * on[:-1] * tcls.on_off
        )
        baseline_kw, unanswered = forecast.baseline_kw[0, : len(tcls)], _unanswered(study)[0][: len(tcls)]
        for row in np.flatnonzero(changes_c.any(axis=1)):
            size_c, changed = np.abs(changes_c[row]), first_min + row + 1
            swing_kw = np.maximum(
                np.where(changes_c[row] > 0, tcls.rated_kw - baseline_kw, baseline_kw), 1e-9
            )
            # A controlled unit switches by itself only if its room is then outside the comfort range.
            switching = np.clip(size_c / np.maximum(tcls.comfort_c, 1e-9) - ~resting[: len(tcls)] / 2, 0, 1)
            sudden_kw = swing_kw * switching * unanswered
            way_min = np.minimum(
                60 * size_c * tcls.capacitance_kwh_per_c / tcls.cop / swing_kw, _LONGEST_RECOVERY_MIN
            )
            moving = (minutes[:, None] >= changed) & (minutes[:, None] < changed + way_min)
            unsafe |= moving @ sudden_kw > 2 * study.scenario.tracking.tolerance_kw
    return np.asarray(unsafe.reshape(-1, window.period_min).any(axis=1))


def without(
    band: Band, unsafe: dict[str, Flags], full_kw: Floats, cost_shares: dict[str, float]
) -> tuple[Band, dict[str, float]]:
    """The band in which the unsafe periods are not firm, and each cause's share of the lost width.

    A box shrinks to the middle of its plan there. All of such a period's width goes to its cause.
    """
    lost_kw = np.maximum(full_kw - (band.upper_kw - band.lower_kw) * band.firm, 0)
    middle_kw, taken_kw = (band.lower_kw + band.upper_kw) / 2, {}
    for cause, periods in unsafe.items():
        if (periods := periods & band.firm).any():
            taken_kw[cause], lost_kw[periods] = float(full_kw[periods].sum()) + 1e-9, 0
            closed = periods & (band.battery is None)
            lower_kw, upper_kw = (np.where(closed, middle_kw, one) for one in (band.lower_kw, band.upper_kw))
            band = replace(band, lower_kw=lower_kw, upper_kw=upper_kw, firm=band.firm & ~periods)
            band = with_note(
                band, f"the target leaves {periods.sum()} of the periods not firm: {_REASONS[cause]}"
            )
    costs_kw = Counter({cause: share * (float(lost_kw.sum()) + 1e-9) for cause, share in cost_shares.items()})
    costs_kw.update(taken_kw)
    return band, {cause: cost_kw / sum(costs_kw.values()) for cause, cost_kw in costs_kw.items()}
