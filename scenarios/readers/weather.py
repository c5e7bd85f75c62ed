"""The ambient temperature and the irradiance, from EPW, TMY3, Open-Meteo or a plain table."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.clock import Clock, on_day
from scenarios.document.findings import FileSummary, Findings
from scenarios.errors import InputError
from scenarios.readers.typical_years import TMY3_DATE, TypicalYear, as_tmy3, read_epw
from scenarios.schema.run import TimeTable, WeatherTable
from scenarios.tabular.cells import each_table
from scenarios.tabular.columns import TIME_NAMES
from scenarios.tabular.series import Series
from scenarios.tabular.tables import Table, on_lines, read_table

_NAMES = (
    "ambient_c", "temperature_2m", "dry-bulb", "dry bulb temperature", "temperature_c", "temp_c", "temp_air",
    "air temperature", "ambient temperature", "outdoor temperature", "ambient", "temperature", "temp", "T2m",
    "Temperatur", "Lufttemperatur", "气温", "温度",
)  # fmt: skip
IRRADIANCE_NAMES = (
    "irradiance_w_per_m2", "ghi", "shortwave_radiation", "shortwave_radiation_instant", "irradiance",
    "global horizontal irradiance", "global horizontal radiation", "G(h)", "Globalstrahlung",
)  # fmt: skip
_POSSIBLE_W_PER_M2 = 2000  # above any that was measured; EPW writes 9999 for a missing value
_POSSIBLE_C = 70  # either way; EPW's own bounds. Beyond lie the codes for a missing value
_SPIKE_C = 20  # from the rows on both sides; the fastest real changes go one way
_DARKEST_PEAK_W_PER_M2 = 2  # a file whose largest value is below this is in kW/m2
_UNIT_REMEDY = 'set weather.unit to "c", "f" or "k", or name another weather.column'
_WITHOUT_SUN = "or give the PV a profile and the rooms no solar_aperture_m2"

Read = TypeVar("Read")


def read_ambient(
    weather: WeatherTable | None, time: TimeTable, clock: Clock, findings: Findings
) -> tuple[Floats, float]:
    """Each minute's temperature, and the minute from which the last known one is merely held."""
    if weather is not None and weather.file is not None:
        with findings.collecting():
            path = findings.locate("weather", weather.file)
            if findings.sound("weather") and findings.sound("time", "start", "timezone", "duration_min"):
                return _first_that_fits(
                    path, weather, lambda one: _ambient(one, weather, time, clock, findings)
                )
    constant_c = np.nan if weather is None or weather.ambient_c is None else weather.ambient_c
    return np.full(clock.minutes, constant_c), np.inf


def read_irradiance(
    weather: WeatherTable | None, time: TimeTable, clock: Clock, findings: Findings
) -> Floats:
    """Each minute's global horizontal irradiance in W/m2. After the file's end the forecast is 0."""
    if not findings.sound("weather") or not findings.sound("time"):
        pass
    elif weather is None or weather.file is None:
        findings.problem("weather.file", f"is missing; give one with irradiance, {_WITHOUT_SUN}")
    else:
        with findings.collecting():
            path = findings.locate("weather", weather.file)
            return _first_that_fits(
                path, weather, lambda one: _irradiance(one, weather, time, clock, findings)
            )
    return np.zeros(clock.minutes)


def _first_that_fits(path: Path, weather: WeatherTable, read: Callable[[Table | TypicalYear], Read]) -> Read:
    """Read the file's table. Of several, as Open-Meteo writes them, the first that serves the run."""
    if epw := read_epw(path, weather):
        return read(epw)
    names = [*([weather.column] if weather.column else _NAMES), *(weather.time_column or TIME_NAMES)]
    table = read_table(path, "weather", weather, [*names, TMY3_DATE], several=True)
    if tmy3 := as_tmy3(table):
        return read(tmy3)
    grids, errors = each_table(table.grid), []
    for grid in sorted(grids, key=lambda grid: grid.header != table.header):
        own = replace(table, grid=grid, warnings=[], zones=set())
        if not len(own):
            continue
        lines = range(own.lines[0] - 1, own.lines[-1] + 1)
        others = [line for line, _ in table.grid.whole[len(grid.above) :] if line not in lines]
        own.warn(f"{on_lines(others)}: left out as another table")
        try:
            return read(own)
        except InputError as error:
            errors.append(error)
    if errors and any(grid.header != table.header for grid in grids):
        raise errors[0]
    return read(table)


def _interpolated(
    series: Series, column: int, values: Floats, wanted_min: Floats, required_min: int, ends: bool = False
) -> Floats:
    """A value that stands for an interval belongs in its middle. `ends` says that the format has such."""
    at_min, known = series.samples(column, required_min, interpolate=True, values=values)
    steps = 0.5 if series.stamped_at else -0.5 if ends else 0.0
    return np.interp(wanted_min, at_min + steps * series.step_min, known)


def w_per_m2(table: Table, column: int) -> Floats:
    """A column of irradiance, with NaN for a missing value, or a code for one."""
    values = table.numbers(column)
    values = np.where((values > -100) & (values < _POSSIBLE_W_PER_M2), np.maximum(values, 0), np.nan)
    name = table.listed([column])
    if np.isnan(values).mean() > 0.5 or re.search(r"(?i)(?<![a-z])(?:[km]?j|kwh?) ?(?:/|per|_|c?m)", name):
        raise InputError(
            f"{table.path}: {name} holds no irradiance in W/m2; convert it, or name another column"
        )
    if (peak := float(np.nanmax(values))) < _DARKEST_PEAK_W_PER_M2:
        table.warn(f"{name} never passes {peak:g}, so the sun gives next to nothing; give W/m2, as positive")
    return values


def _irradiance(
    source: Table | TypicalYear, weather: WeatherTable, time: TimeTable, clock: Clock, findings: Findings
) -> Floats:
    table = source.table if isinstance(source, TypicalYear) else source
    path, named = table.path, weather.irradiance_column
    column = table.column(named, "irradiance_column") if named else table.find_stem(*IRRADIANCE_NAMES)
    if column is None:
        raise InputError(
            f"{path}: which of {table.listed()} is the irradiance? Name it in weather.irradiance_column, "
            f"{_WITHOUT_SUN}"
        )
    values = w_per_m2(table, column)
    peak = float(np.nanmax(values))
    middles_min = np.arange(0.5, clock.minutes, dtype=np.float64)
    # Typical years and Open-Meteo give the mean of the step before each stamp.
    if isinstance(source, TypicalYear):
        step_min, origin = source.step_min, on_day(clock.start, weather.day)
        sun, end_min = source.at(values, "irradiance", origin, middles_min + step_min / 2, time.duration_min)
    else:
        series = Series(table, clock.start, weather)
        ends = table.find_stem("shortwave_radiation") == column
        sun = _interpolated(series, column, values, middles_min, time.duration_min, ends)
        step_min, end_min = series.step_min, series.end_min
    findings.warnings += table.warnings
    mean, total = float(np.nanmean(values)), float(np.nansum(values)) * step_min / 60_000
    text = f"{len(table):,} irradiances up to {peak:,.0f} W/m2, mean {mean:,.1f}, {total:,.2f} kWh/m2 in all"
    totals = {"max_w_per_m2": peak, "mean_w_per_m2": round(mean, 6), "kwh_per_m2": round(total, 6)}
    summary = FileSummary.of(table, text, {"rows": len(table), **totals})
    findings.files.append(replace(summary, key="weather.irradiance"))
    return np.where(middles_min < end_min, sun, 0.0)


def _ambient(
    source: Table | TypicalYear, weather: WeatherTable, time: TimeTable, clock: Clock, findings: Findings
) -> tuple[Floats, float]:
    minutes = np.arange(clock.minutes, dtype=np.float64)
    if isinstance(source, TypicalYear):
        table, origin = source.table, on_day(clock.start, weather.day)
        column = source.temperature_column or _column(table, weather, [])
        values_c = celsius(table, column, weather.unit, _UNIT_REMEDY)
        ambient_c, end_min = source.at(values_c, "temperature", origin, minutes, time.duration_min)
        _warn_of_spikes(table, column, values_c, np.arange(len(table)))
        if weather.stamped_at == "start" or weather.time_column:
            table.warn("its format fixes its times, so weather.stamped_at and time_column have no effect")
    else:
        table, series = source, Series(source, clock.start, weather)
        column = _column(table, weather, series.value_columns())
        values_c = celsius(table, column, weather.unit, _UNIT_REMEDY)
        ambient_c, end_min = (
            _interpolated(series, column, values_c, minutes, time.duration_min),
            series.end_min,
        )
        _warn_of_doubts(series, column, values_c, weather, time.duration_min)
    last_window_end_min = (time.duration_min - 1) // time.update_min * time.update_min + time.window_min
    if end_min < last_window_end_min:
        table.warn(
            f"the last window reaches {last_window_end_min - end_min:,.0f} min past the file's end; "
            "its forecast holds the last temperature"
        )
    findings.warnings += table.warnings
    low, high, mean = (float(total(values_c)) for total in (np.nanmin, np.nanmax, np.nanmean))
    text = f"{len(table):,} temperatures, {low:.1f} to {high:.1f} C, mean {mean:.2f}"
    totals: dict[str, object] = {"rows": len(table), "min_c": low, "max_c": high, "mean_c": round(mean, 6)}
    findings.files.append(FileSummary.of(table, text, totals))
    return ambient_c, end_min


def _warn_of_doubts(
    series: Series, column: int, values_c: Floats, weather: WeatherTable, minutes: int
) -> None:
    table = series.table
    # In Open-Meteo's files the name settles which column is meant.
    if weather.column is None and table.find_stem("temperature_2m") != column:
        sun = [weather.irradiance_column] if weather.irradiance_column else IRRADIANCE_NAMES
        series.warn_unused(column, table.find_stem(*sun))
    _warn_of_spikes(table, column, values_c, series.in_run(minutes))


def _warn_of_spikes(table: Table, column: int, values_c: Floats, among: Ints) -> None:
    rise_c, fall_c = np.diff(values_c)[:-1], -np.diff(values_c)[1:]
    spikes = 1 + np.flatnonzero(
        (np.minimum(rise_c, fall_c) > _SPIKE_C) | (np.maximum(rise_c, fall_c) < -_SPIKE_C)
    )
    if rows := np.intersect1d(spikes, among).tolist():
        text = (
            f"is over {_SPIKE_C} C from the rows on both sides, and is used; empty the cell if it is a fault"
        )
        table.warnings.append(str(table.error(rows, text, column)))


def _column(table: Table, weather: WeatherTable, of_numbers: list[int]) -> int:
    if weather.column is not None:
        return table.column(weather.column, "column")
    if (usual := table.find_stem(*_NAMES)) is not None:
        return usual
    likely = [place for place in of_numbers if re.search("temp|ambient", table.header[place], re.IGNORECASE)]
    if not of_numbers:
        raise InputError(f"{table.path}: no temperatures are among {table.listed()}; add a column of them")
    if len(likely or of_numbers) != 1:
        among = table.listed(likely or None)
        raise InputError(
            f"{table.path}: which of {among} is the ambient temperature? Name it in weather.column"
        )
    return (likely or of_numbers)[0]


def celsius(table: Table, column: int, unit: str | None, remedy: str) -> Floats:
    """A column of air temperatures, with NaN for a missing value, or a code for one."""
    name = table.header[column].casefold()
    spelt = "f" if re.search("fahrenheit|^te?mpf$", name) else "k" if "kelvin" in name else None
    values, unit = table.numbers(column), unit or spelt or table.unit(column)
    if re.search(r"[(\[] ?(?:0[.,]1|1/10)|tenths", name):
        values = values / 10
    values = (values - 32) / 1.8 if unit == "f" else values - 273.15 if unit == "k" else values
    known = values[~np.isnan(values)]
    if not len(known) or np.mean(np.abs(known) < (_POSSIBLE_C if unit else 55)) < 0.5:
        raise InputError(
            f"{table.path}: {table.listed([column])} holds no air temperatures in {(unit or 'c').upper()}; "
            f"{remedy}"
        )
    return np.where(np.abs(values) < _POSSIBLE_C, values, np.nan)
