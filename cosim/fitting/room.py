"""One room from its record: which fits are made, and which of their numbers the record really tells."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from cosim.fitting.balance import balance_c_per_kw
from cosim.fitting.ceiling import ceiling_kw, rated_kw
from cosim.fitting.dynamics import DAILY_STEP_MIN, GAINS, Dynamics, fit_capacitance, fit_dynamics
from cosim.fitting.prediction import HeldOut
from cosim.fitting.response import Modes
from cosim.fitting.rounding import resolution_c
from scenarios.arrays import Floats
from scenarios.readers.records import Record
from scenarios.schema.run import Minutes
from scenarios.schema.table import Section
from scenarios.schema.values import NOT_NEGATIVE, Choice, Flag, Number

# A band is about in proportion to C. Beyond the first margin a value is called rough. The second is a factor
# of two either way, beyond which a typical value would be as good, and none is given.
_ROUGH_MARGIN, _WIDEST_MARGIN = 0.25, float(np.log(2))
_LEAST_STEPS = 4  # in a window, so that its unrecorded heat does not take up most of its readings
_LEAST_SWING_C = 0.2  # a sensor's own drift distorts a smaller one
_NOTED_RATIO = 1.1  # of C to the C of a step

_R, _C = "resistance_c_per_kw", "capacitance_kwh_per_c"
# Each from the modes and R, all for a COP of 1.
_FIRST_ORDER: dict[str, Callable[[Modes, float], float]] = {
    _R: lambda modes, r: r,
    _C: lambda modes, r: modes.air_min / 60 / r,
}
_LAGGED = _FIRST_ORDER | {_C: lambda modes, r: modes.time_constants_min[-1] / 60 / r}
_TWO_MASS = _FIRST_ORDER | {
    "mass_capacitance_kwh_per_c": lambda modes, r: _shared_min(modes) / 60 / r,
    "mass_resistance_c_per_kw": lambda modes, r: r * modes.structure_min / max(_shared_min(modes), 1e-30),
}
_MARGINS = {_R: "resistance_margin", _C: "capacitance_margin"}
_GAIN_KEYS = (
    "gain_kw", "gains", "mean_gain_kw", "gain_margin_kw", "solar_aperture_m2", "solar_aperture_margin_m2",
)  # fmt: skip


class FitSettings(Section):
    """How to fit. `cosim.fit` describes the keys."""

    cop: Annotated[float | None, Number(0, 100, above=True)] = None
    mode: Annotated[str | None, Choice("heating", "cooling")] = None
    window_min: Minutes = 60
    whole_path: Annotated[bool, Flag()] = False
    hold_out: Annotated[float, Number(0, 0.9)] = 0.25
    gains: Annotated[bool | None, Flag()] = None
    two_mass: Annotated[bool, Flag()] = False
    comfort_c: Annotated[float, NOT_NEGATIVE] = 1.0

    @property
    def allowed_gains(self) -> set[str]:
        return set(GAINS) if (not self.whole_path if self.gains is None else self.gains) else set()


@dataclass
class FittedRoom:
    facts: dict[str, Any]  # its entry in `rooms`
    held_out: HeldOut | None
    predicted_c: dict[str, Floats] = field(default_factory=dict)  # by the model's name
    ambient_error_c: float | None = None

    @property
    def told(self) -> bool:
        return all(self.facts[name] for name in _FIRST_ORDER)

    def note(self, text: str) -> None:
        self.facts["notes"].append(text)


def fit_room(record: Record, settings: FitSettings) -> FittedRoom:
    """Fit the whole record, and test a fit of its first part on the rest. docs/fit.md has the method."""
    part = record.first(max(round(len(record) * (1 - settings.hold_out)), 1))
    held_out = HeldOut.of(record, len(part), settings.window_min)
    room = FittedRoom(_plain_facts(record, len(part), held_out, settings), held_out)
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
    found = {_R: steady.value(_FIRST_ORDER[_R]), _C: first_order.value(_FIRST_ORDER[_C])}
    lagged = None
    if first_order.at_bound or swing_c <= _LEAST_SWING_C:
        found = {}
    elif (
        not two_mass and found[_C][1] <= _WIDEST_MARGIN and (lagged := _lagged(fitted, first_order, settings))
    ):
        steady, found = lagged, {name: lagged.value(quantity) for name, quantity in _LAGGED.items()}
    _tell(room, fitted, found, rounding, first_order["power"][0], settings)
    if room.told:
        if lagged:
            room.note(
                "The readings lag the power, as with a slow sensor or radiator. The values allow for that; "
                "the error that is shown is that of a room without a lag."
            )
        room.facts |= _gains(steady, room.facts["cop"])
        if two_mass:
            _tell_two_mass(room, two_mass, settings)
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


def _plain_facts(
    record: Record, fitted_rows: int, held_out: HeldOut | None, settings: FitSettings
) -> dict[str, Any]:
    """Every key of a room, with the values that need no fit."""
    readings_c, rated = record.temperature_c[~np.isnan(record.temperature_c)], rated_kw(record)
    cop, ceiling = settings.cop or 1.0, ceiling_kw(record)
    off, full = np.mean(record.power_kw < 0.1 * rated), np.mean(record.power_kw > 0.8 * rated)
    return {
        "id": record.id,
        "mode": settings.mode,
        **dict.fromkeys([*_FIRST_ORDER, *_MARGINS.values(), "step_capacitance_kwh_per_c", *_GAIN_KEYS]),
        "cop": cop,
        "rated_kw": rated or None,
        "capacity_by_ambient": ceiling and [[at_c, cop * power_kw] for at_c, power_kw in ceiling],
        "on_off": bool(off > 0.05 and full > 4 * (1 - off - full)),
        "setpoint_c": float(np.median(readings_c)) if len(readings_c) else None,
        "rmse_c": None,
        "no_change_rmse_c": held_out and held_out.rmse_c(held_out.unchanged_c),
        "ahead_min": held_out and held_out.ahead_min,
        "two_mass": None,
        "rows": len(record),
        "fitted_rows": fitted_rows,
        "holes": int(np.count_nonzero(np.diff(np.diff(record.stretch), prepend=0) > 0)),
        "notes": [],
    }


def _shared_min(modes: Modes) -> float:
    """R Cm."""
    return sum(modes.time_constants_min) - modes.air_min - modes.structure_min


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
    return fit if fit.value(_LAGGED[_C])[0] < first_order.value(_FIRST_ORDER[_C])[0] else None


def _tell(
    room: FittedRoom,
    record: Record,
    found: dict[str, tuple[float, float]],
    rounding: float,
    lift_c_per_kw: float,
    settings: FitSettings,
) -> None:
    """Enter R and C as far as they are sure, and say why not. `found` has their values and margins."""
    facts = room.facts
    balance, timing = None, 0.0
    if not found or found[_C][1] > _ROUGH_MARGIN:
        balance = balance_c_per_kw(record, bool(settings.allowed_gains))
    if balance:
        lift_c_per_kw, found = balance[0], {_R: (abs(balance[0]), balance[1])}
    if _C in found:
        # No row says when in its step the unit ran. Heat at either end moves the next reading by this share.
        timing = record.step_min / 2 / (60 * found[_R][0] * found[_C][0])
        found = found | {_C: (found[_C][0], math.hypot(found[_C][1], rounding, timing))}
        if timing > _ROUGH_MARGIN:
            del found[_C]
    sure = {name: pair for name, pair in found.items() if pair[1] <= _WIDEST_MARGIN}
    mode = "heating" if lift_c_per_kw > 0 else "cooling"
    if sure and settings.mode not in (None, mode):
        room.note(f"R and C cannot be told: the record shows {mode}, not {settings.mode}. Check its columns.")
        return
    for name, (value, margin) in sure.items():
        facts |= {"mode": mode, name: _with_cop(name, value, facts["cop"]), _MARGINS[name]: margin}
    if timing > _ROUGH_MARGIN:
        room.note("C cannot be told: the room settles within a step or two. Record it at shorter steps.")
    elif _C not in sure:
        cause = "hardly moves" if balance or rounding > _ROUGH_MARGIN else "hardly follows the power"
        room.note(
            f"C cannot be told: the temperature {cause}. Record some days with setbacks of 2 C or more, "
            "in which the unit only heats or only cools."
        )
    if _R not in sure:
        room.note(
            "R cannot be told: the record does not part the loss to the ambient from the gains. "
            "Record more days in other weather, or give --no-gains if there are none."
        )
    if rough := [name[0].upper() for name, (_, margin) in sure.items() if margin > _ROUGH_MARGIN]:
        room.note(
            f"The fit of {' and '.join(rough)} is rough, and may be off by over {_ROUGH_MARGIN:.0%}. "
            "More days, larger setbacks and the irradiance help."
        )


def _with_cop(name: str, value: float, cop: float) -> float:
    return value / cop if name.endswith("_c_per_kw") else value * cop


def _gains(fit: Dynamics, cop: float) -> dict[str, Any]:
    """The keys of [[tcl]], and their margins. The daily gains are counted from their lowest."""
    (mean_kw, margin_kw), (aperture_m2, margin_m2) = fit.heat("steady"), fit.heat("sun")
    daily, lowest_kw = None, 0.0
    if "daily" in fit.places:
        daily_kw = cop / abs(fit["power"][0]) * np.append(-fit["daily"].sum(), fit["daily"])
        lowest_kw = float(daily_kw.min())
        daily = {
            f"{step * DAILY_STEP_MIN // 60:02}:00": gain_kw - lowest_kw
            for step, gain_kw in enumerate(daily_kw.tolist())
        }
    return {
        "gain_kw": cop * mean_kw + lowest_kw,
        "gains": daily,
        "mean_gain_kw": cop * mean_kw,
        "gain_margin_kw": margin_kw and cop * margin_kw,
        "solar_aperture_m2": cop * max(aperture_m2, 0.0),
        "solar_aperture_margin_m2": margin_m2 and cop * margin_m2,
    }


def _two_mass(record: Record, first_order: Dynamics, settings: FitSettings) -> Dynamics | None:
    """None unless the record tells all four of its values."""
    fit = fit_dynamics(record, _length_min(record, settings), settings.allowed_gains, first_order)
    if fit is None or fit.at_bound or fit["power"][0] * first_order["power"][0] <= 0:
        return None
    return fit if all(fit.value(quantity)[1] <= _WIDEST_MARGIN for quantity in _TWO_MASS.values()) else None


def _tell_two_mass(room: FittedRoom, fit: Dynamics, settings: FitSettings) -> None:
    """Enter the two-mass room, and the C of a first-order room that a step moves as far in one window."""
    facts, cop = room.facts, room.facts["cop"]
    found = {name: fit.value(quantity) for name, quantity in _TWO_MASS.items()}
    if (widest := max(margin for _, margin in found.values())) > _ROUGH_MARGIN:
        room.note(f"The two-mass fit is rough, and may be off by over {_ROUGH_MARGIN:.0%}.")
    values = {name: _with_cop(name, value, cop) for name, (value, _) in found.items()}
    facts["two_mass"] = {**values, "margin": widest, **_gains(fit, cop), "rmse_c": None}
    if settings.whole_path:
        return
    settled = min(float(fit.modes.settled(settings.window_min)), 1 - 1e-9)
    step_kwh_per_c = float(-settings.window_min / 60 / np.log1p(-settled) / values[_R])
    facts["step_capacitance_kwh_per_c"] = step_kwh_per_c
    if facts[_C] > _NOTED_RATIO * step_kwh_per_c and not settings.two_mass:
        room.note(
            "A step of power moves the air further than C says, so C would overstate the band. "
            "The device table takes the step's C; the error that is shown is that of C."
        )
