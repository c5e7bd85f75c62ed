"""What a scenario takes from fitted rooms: the device table, and the forecast's error."""

from __future__ import annotations

import csv
import io
from typing import Any

import numpy as np

from cosim.fitting.facts import FitSettings, FittedRoom
from cosim.results.spreadsheet import as_text

_COLUMNS = (
    "id", "mode", "rated_kw", "resistance_c_per_kw", "capacitance_kwh_per_c", "cop", "setpoint_c",
    "comfort_c", "gain_kw", "gains", "solar_aperture_m2", "capacity_by_ambient",
)  # fmt: skip
_MASS_COLUMNS = ("mass_capacitance_kwh_per_c", "mass_resistance_c_per_kw")
_MOST_AMBIENT_ERROR_C = 50.0  # that [forecast_error] accepts


def device_table(rooms: list[FittedRoom], settings: FitSettings) -> bytes:
    """The CSV file for `[[tcl]] file`, of rooms whose R and C are told."""
    columns = (*_COLUMNS, *(_MASS_COLUMNS if settings.two_mass else ()))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for room in rooms:
        row: dict[str, Any] = room.facts | {"comfort_c": settings.comfort_c}
        if settings.two_mass and row["two_mass"]:
            row |= row["two_mass"]
        elif step_kwh_per_c := row["step_capacitance_kwh_per_c"]:
            row["capacitance_kwh_per_c"] = min(row["capacitance_kwh_per_c"], step_kwh_per_c)
        writer.writerow(_cell(row.get(name)) for name in columns)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return " ".join(f"{at}={heat_kw:.4f}" for at, heat_kw in dict(value).items())
    return f"{value:.6g}" if isinstance(value, float) else as_text(value)


def forecast_error(rooms: list[FittedRoom]) -> dict[str, float] | None:
    """Each the root mean square over the tested rooms. A 95 % margin is about two standard deviations."""
    if not (tested := [room for room in rooms if room.ambient_error_c is not None]):
        return None
    margins = [max(room.facts["resistance_margin"], room.facts["capacitance_margin"]) for room in tested]
    ambient_c, margin = (
        float(np.sqrt(np.mean(np.square(np.array(values, float)))))
        for values in ([room.ambient_error_c for room in tested], margins)
    )
    return {
        "ambient_c": min(round(ambient_c, 1), _MOST_AMBIENT_ERROR_C),
        "room_parameters": round(margin / 2, 3),
    }
