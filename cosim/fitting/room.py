"""One room from its record: which fits are made, and how they are tested."""

from __future__ import annotations

import numpy as np

from cosim.fitting.ceiling import rated_kw
from cosim.fitting.dynamics import Dynamics, fit_capacitance, fit_dynamics
from cosim.fitting.facts import (
    FIRST_ORDER,
    LAGGED,
    TWO_MASS,
    WIDEST_MARGIN,
    C,
    FitSettings,
    FittedRoom,
    R,
    gain_facts,
    plain_facts,
    tell,
    tell_two_mass,
)
from cosim.fitting.prediction import HeldOut
from cosim.fitting.rounding import resolution_c
from scenarios.readers.records import Record

_LEAST_STEPS = 4  # in a window, so that its unrecorded heat does not take up most of its readings
_LEAST_SWING_C = 0.2  # a sensor's own drift distorts a smaller one


def fit_room(record: Record, settings: FitSettings) -> FittedRoom:
    """Fit the whole record, and test a fit of its first part on the rest. docs/fit.md has the method."""
    part = record.first(max(round(len(record) * (1 - settings.hold_out)), 1))
    held_out = HeldOut.of(record, len(part), settings.window_min)
    room = FittedRoom(plain_facts(record, len(part), held_out, settings), held_out)
    fitted = part if settings.whole_path else record  # published fits leave the tested part out
    if (first_order := _first_order(fitted, settings)) is None:
        room.note(
            "R and C cannot be told: too few readings lie between the holes. "
            "Give more rows that have the temperature, the power and the weather."
        )
        return room
    if not rated_kw(fitted):
        room.note("R and C cannot be told: the unit runs for less than an hour in the part that is fitted.")
        return room
    swing_c, rounding = _swing(fitted)
    clear = swing_c > max(_LEAST_SWING_C, 2 * resolution_c(fitted.temperature_c))
    two_mass = _two_mass(fitted, first_order, settings) if clear else None
    tied = _tied(fitted, two_mass, settings)
    first_order, steady = (tied, two_mass) if tied and two_mass else (first_order, first_order)
    found = {R: steady.value(FIRST_ORDER[R]), C: first_order.value(FIRST_ORDER[C])}
    lagged = None
    if first_order.at_bound or swing_c <= _LEAST_SWING_C:
        found = {}
    elif not two_mass and found[C][1] <= WIDEST_MARGIN and (lagged := _lagged(fitted, first_order, settings)):
        steady, found = lagged, {name: lagged.value(quantity) for name, quantity in LAGGED.items()}
    tell(room, fitted, found, rounding, first_order["power"][0], settings)
    if room.told:
        if lagged:
            room.note(
                "The readings lag the power, as with a slow sensor or radiator. The values allow for that; "
                "the error that is shown is that of a room without a lag."
            )
        room.facts |= gain_facts(steady, room.facts["cop"])
        if two_mass:
            tell_two_mass(room, two_mass, settings)
        if settings.whole_path:
            _test(room, first_order, two_mass, settings)
        else:
            _test(room, *_refitted(part if held_out else None, bool(two_mass), settings), settings)
    return room


def _refitted(
    part: Record | None, two_masses: bool, settings: FitSettings
) -> tuple[Dynamics | None, Dynamics | None]:
    """The first-order and the two-mass room of a record's first part, whether or not that tells them."""
    if part is None or not rated_kw(part) or (first_order := _first_order(part, settings)) is None:
        return None, None
    length_min = _length_min(part, settings)
    two_mass = fit_dynamics(part, length_min, settings.allowed_gains, first_order) if two_masses else None
    return _tied(part, two_mass, settings) or first_order, two_mass


def _test(
    room: FittedRoom, first_order: Dynamics | None, two_mass: Dynamics | None, settings: FitSettings
) -> None:
    """Enter the held-out errors of rooms that were not fitted to those readings."""
    facts, held_out = room.facts, room.held_out
    if held_out is None or first_order is None:
        cause = "no two readings that are held out lie a window apart"
        if held_out:
            cause = "too little is left before the held-out part"
        room.note(f"The fit is untested: {cause if settings.hold_out else 'nothing is held out'}.")
        room.held_out = None
        return
    room.ambient_error_c = held_out.ambient_error_c(two_mass or first_order)
    for name, fit, own in (("first-order", first_order, facts), ("two-mass", two_mass, facts["two_mass"])):
        if fit:
            room.predicted_c[name] = held_out.predicted_c(fit)
            own["rmse_c"] = held_out.rmse_c(room.predicted_c[name])
            if own["rmse_c"] >= facts["no_change_rmse_c"] and (own is facts or settings.two_mass):
                room.note(f"The {name} room predicts no better than assuming no change.")


def _swing(record: Record) -> tuple[float, float]:
    """The range of the readings, and the share by which their rounding may distort C.

    Readings that cross only one threshold show nothing of how far the room moves. Simulated thermostats
    with a range of two steps leave 1 to 2 % beyond the fit's own margin, and those with three leave none.
    """
    readings_c = record.temperature_c[~np.isnan(record.temperature_c)]
    # Noise widens the range of a flat room's readings more than it does their standard deviation.
    swing_c = float(min(np.ptp(np.quantile(readings_c, [0.01, 0.99])), np.sqrt(12) * readings_c.std()))
    return swing_c, (resolution_c(readings_c) / swing_c) ** 6 if swing_c else np.inf


def _length_min(record: Record, settings: FitSettings) -> float:
    if settings.whole_path or len(record) < 2:
        return np.inf
    return max(settings.window_min, _LEAST_STEPS * record.step_min)


def _first_order(record: Record, settings: FitSettings) -> Dynamics | None:
    return fit_dynamics(record, _length_min(record, settings), settings.allowed_gains)


def _tied(record: Record, two_mass: Dynamics | None, settings: FitSettings) -> Dynamics | None:
    """On its own, a first-order room mistakes the heat that a structure gives back for gains."""
    if two_mass is None or settings.whole_path:
        return None
    tied = fit_capacitance(record, _length_min(record, settings), two_mass)
    return None if tied.at_bound else tied


def _lagged(record: Record, first_order: Dynamics, settings: FitSettings) -> Dynamics | None:
    """None unless the readings lag the power so that the room looks heavier than it is."""
    if settings.whole_path:
        return None
    fit = fit_dynamics(record, _length_min(record, settings), settings.allowed_gains, first_order, lag=True)
    if fit is None or fit["power"][0] * first_order["power"][0] <= 0:
        return None
    return fit if fit.value(LAGGED[C])[0] < first_order.value(FIRST_ORDER[C])[0] else None


def _two_mass(record: Record, first_order: Dynamics, settings: FitSettings) -> Dynamics | None:
    """None unless the record tells all four of its values."""
    fit = fit_dynamics(record, _length_min(record, settings), settings.allowed_gains, first_order)
    if fit is None or fit.at_bound or fit["power"][0] * first_order["power"][0] <= 0:
        return None
    return fit if all(fit.value(quantity)[1] <= WIDEST_MARGIN for quantity in TWO_MASS.values()) else None
