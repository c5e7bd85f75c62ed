"""What is reported of a fitted room: the numbers that its record really tells, and notes on the rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from cosim.fitting.balance import balance_c_per_kw
from cosim.fitting.ceiling import ceiling_kw, rated_kw
from cosim.fitting.dynamics import DAILY_STEP_MIN, GAINS, Dynamics
from cosim.fitting.prediction import HeldOut
from cosim.fitting.response import Modes
from scenarios.arrays import Floats
from scenarios.readers.records import Record
from scenarios.schema.run import Minutes
from scenarios.schema.table import Section
from scenarios.schema.values import NOT_NEGATIVE, Choice, Flag, Number

# A band is about in proportion to C. Beyond the first margin a value is called rough. The second is a factor
# of two either way, beyond which a typical value would be as good, and none is given.
_ROUGH_MARGIN, WIDEST_MARGIN = 0.25, float(np.log(2))
_NOTED_RATIO = 1.1  # of C to the C of a step

R, C = "resistance_c_per_kw", "capacitance_kwh_per_c"
# Each from the modes and R, all for a COP of 1.
FIRST_ORDER: dict[str, Callable[[Modes, float], float]] = {
    R: lambda modes, r: r,
    C: lambda modes, r: modes.air_min / 60 / r,
}
LAGGED = FIRST_ORDER | {C: lambda modes, r: modes.time_constants_min[-1] / 60 / r}
TWO_MASS = FIRST_ORDER | {
    "mass_capacitance_kwh_per_c": lambda modes, r: _shared_min(modes) / 60 / r,
    "mass_resistance_c_per_kw": lambda modes, r: r * modes.structure_min / max(_shared_min(modes), 1e-30),
}
_MARGINS = {R: "resistance_margin", C: "capacitance_margin"}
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
        return all(self.facts[name] for name in FIRST_ORDER)

    def note(self, text: str) -> None:
        self.facts["notes"].append(text)


def plain_facts(
    record: Record, fitted_rows: int, held_out: HeldOut | None, settings: FitSettings
) -> dict[str, Any]:
    """Every key of a room, with the values that need no fit."""
    readings_c, rated = record.temperature_c[~np.isnan(record.temperature_c)], rated_kw(record)
    cop, ceiling = settings.cop or 1.0, ceiling_kw(record)
    off, full = np.mean(record.power_kw < 0.1 * rated), np.mean(record.power_kw > 0.8 * rated)
    return {
        "id": record.id,
        "mode": settings.mode,
        **dict.fromkeys([*FIRST_ORDER, *_MARGINS.values(), "step_capacitance_kwh_per_c", *_GAIN_KEYS]),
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


def tell(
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
    if not found or found[C][1] > _ROUGH_MARGIN:
        balance = balance_c_per_kw(record, bool(settings.allowed_gains))
    if balance:
        lift_c_per_kw, found = balance[0], {R: (abs(balance[0]), balance[1])}
    if C in found:
        # No row says when in its step the unit ran. Heat at either end moves the next reading by this share.
        timing = record.step_min / 2 / (60 * found[R][0] * found[C][0])
        found = found | {C: (found[C][0], math.hypot(found[C][1], rounding, timing))}
        if timing > _ROUGH_MARGIN:
            del found[C]
    sure = {name: pair for name, pair in found.items() if pair[1] <= WIDEST_MARGIN}
    mode = "heating" if lift_c_per_kw > 0 else "cooling"
    if sure and settings.mode not in (None, mode):
        room.note(f"R and C cannot be told: the record shows {mode}, not {settings.mode}. Check its columns.")
        return
    for name, (value, margin) in sure.items():
        facts |= {"mode": mode, name: _with_cop(name, value, facts["cop"]), _MARGINS[name]: margin}
    if timing > _ROUGH_MARGIN:
        room.note("C cannot be told: the room settles within a step or two. Record it at shorter steps.")
    elif C not in sure:
        cause = "hardly moves" if balance or rounding > _ROUGH_MARGIN else "hardly follows the power"
        room.note(
            f"C cannot be told: the temperature {cause}. Record some days with setbacks of 2 C or more, "
            "in which the unit only heats or only cools."
        )
    if R not in sure:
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


def gain_facts(fit: Dynamics, cop: float) -> dict[str, Any]:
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


def tell_two_mass(room: FittedRoom, fit: Dynamics, settings: FitSettings) -> None:
    """Enter the two-mass room, and the C of a first-order room that a step moves as far in one window."""
    facts, cop = room.facts, room.facts["cop"]
    found = {name: fit.value(quantity) for name, quantity in TWO_MASS.items()}
    if (widest := max(margin for _, margin in found.values())) > _ROUGH_MARGIN:
        room.note(f"The two-mass fit is rough, and may be off by over {_ROUGH_MARGIN:.0%}.")
    values = {name: _with_cop(name, value, cop) for name, (value, _) in found.items()}
    facts["two_mass"] = {**values, "margin": widest, **gain_facts(fit, cop), "rmse_c": None}
    if settings.whole_path:
        return
    settled = min(float(fit.modes.settled(settings.window_min)), 1 - 1e-9)
    step_kwh_per_c = float(-settings.window_min / 60 / np.log1p(-settled) / values[R])
    facts["step_capacitance_kwh_per_c"] = step_kwh_per_c
    if facts[C] > _NOTED_RATIO * step_kwh_per_c and not settings.two_mass:
        room.note(
            "A step of power moves the air further than C says, so C would overstate the band. "
            "The device table takes the step's C; the error that is shown is that of C."
        )
