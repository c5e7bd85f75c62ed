"""Measured records of rooms: temperature, ambient and power over time, for one room or many."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from scipy.ndimage import median_filter

from scenarios import limits
from scenarios.arrays import Flags, Floats, Ints
from scenarios.clock import DAY_S, run_zone, to_readings
from scenarios.errors import InputError
from scenarios.readers.weather import IRRADIANCE_NAMES, celsius, w_per_m2
from scenarios.schema.run import SeriesTable
from scenarios.schema.values import POSITIVE, Choice, Text
from scenarios.tabular.columns import TIME_NAMES, time_columns
from scenarios.tabular.series import Series
from scenarios.tabular.tables import Table, is_missing, read_table

KEY = "record"  # what messages put before the name of an option

_USUAL_NAMES = {
    "temperature_column": (
        "temperature_c", "temperature_f", "temperature", "indoor temperature", "room temperature",
        "indoor_c", "Ti",
    ),
    "ambient_column": ("ambient_c", "ambient_f", "ambient", "outdoor temperature", "outdoor_c", "Ta"),
    "power_column": ("power_kw", "power_w", "power", "energy_kwh", "energy_wh", "Ph"),
    "irradiance_column": IRRADIANCE_NAMES,
    "id_column": ("id",),
}  # fmt: skip
_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_KWH = {"wh": 1e-3, "kwh": 1.0}
_WEATHER_BRIDGE_MIN = 180  # the weather is near a straight line for this long
_SPIKE_C = 8  # from the median of five readings; a heater or an open window does less
_POWER_BRIDGE_STEPS = 3
_SAME_POWER_SHARE = 0.02  # of the largest power
_CODE_RATIO = 20  # to the usual highest power; no unit does that, and codes such as 9999 do
_STANDBY_SHARE = 0.05  # of that power: a meter's offset may read this far below 0


class RecordForm(SeriesTable):
    """How to read a record. `cosim.fit` describes the keys."""

    temperature_column: Annotated[str | None, Text()] = None
    ambient_column: Annotated[str | None, Text()] = None
    power_column: Annotated[str | None, Text()] = None
    irradiance_column: Annotated[str | None, Text()] = None
    id_column: Annotated[str | None, Text()] = None
    temperature_unit: Annotated[str | None, Choice("c", "f", "k")] = None
    power_unit: Annotated[str | None, Choice(*_KW, *_KWH)] = None
    longest_step_min: Annotated[float | None, POSITIVE] = None


@dataclass(frozen=True)
class Record:
    """One room's rows in order. The temperature is that at a row's time; the rest acts until the next."""

    id: str
    at_min: Floats  # from the first row
    temperature_c: Floats  # NaN where there is no reading
    ambient_c: Floats
    power_kw: Floats
    sun_kw_per_m2: Floats | None
    clock_min: Floats | None  # of the day; None if the rows have no dates
    stretch: Ints  # rises at each hole, across which the power or the weather is not known

    def __len__(self) -> int:
        return len(self.at_min)

    @property
    def step_min(self) -> float:
        """The usual step, of a record with at least two rows."""
        return float(np.median(np.diff(self.at_min)))

    def first(self, rows: int) -> Record:
        """Its first rows."""
        cut: dict[str, Any] = {k: v[:rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **cut)


def read_records(path: Path, form: RecordForm) -> tuple[list[Record], list[str]]:
    """Each room's record, in the order of the file, and the warnings."""
    named = [getattr(form, key) for key in _USUAL_NAMES]
    usual = [name for names in _USUAL_NAMES.values() for name in names]
    table = read_table(path, KEY, form, [*filter(None, named), *usual, *(form.time_column or TIME_NAMES)])
    table.refuse_too_long()
    columns = _columns(table, form)
    values = {
        key: _temperatures_c(table, columns[key], form.temperature_unit)
        for key in ("temperature_column", "ambient_column")
    }
    values["power_column"] = table.numbers(columns["power_column"])
    if "irradiance_column" in columns:
        values["irradiance_column"] = w_per_m2(table, columns["irradiance_column"]) / 1000
    for key, numbers in values.items():
        cells = table.cells(columns[key])
        if odd := [row for row in np.flatnonzero(np.isnan(numbers)).tolist() if not is_missing(cells[row])]:
            table.warnings.append(str(table.error(odd, "is no usable value, and is a hole", columns[key])))
    remedy = "name it if it holds the rooms' ids or the irradiance"
    table.warn_unused([*columns.values(), *time_columns(table, form)], remedy)

    reader = _RoomReader(table, form, columns, values)
    return [reader.read(name, rows) for name, rows in _rooms(table, columns).items()], table.warnings


def _columns(table: Table, form: RecordForm) -> dict[str, int]:
    found: dict[str, int] = {}
    problems = []
    for key, usual in _USUAL_NAMES.items():
        name = getattr(form, key)
        place = table.column(name, key) if name else table.find_stem(*usual)
        if place is not None and place in found.values():
            problems.append(
                f"{table.path}: {table.listed([place])} is used twice; name another in {KEY}.{key}"
            )
        elif place is not None:
            found[key] = place
        elif key not in ("irradiance_column", "id_column"):
            what = key.removesuffix("_column")
            problems.append(f"{table.path}: which of {table.listed()} is the {what}? Name it in {KEY}.{key}")
    if problems:
        raise InputError(*problems)
    return found


def _rooms(table: Table, columns: dict[str, int]) -> dict[str, list[int]]:
    """The rows of each room."""
    if (column := columns.get("id_column")) is None:
        return {table.path.stem: list(range(len(table)))}
    rooms = defaultdict(list)
    for row, name in enumerate(table.cells(column)):
        rooms[name].append(row)
    if "" in rooms:
        raise table.error(rooms[""], "has no id; give every row its room's")
    if len(rooms) > limits.FITTED_ROOMS:
        raise InputError(
            f"{table.path}: {table.listed([column])} names {len(rooms):,} rooms and the limit is "
            f"{limits.FITTED_ROOMS:,}; split the file"
        )
    if len(rooms) == len(table) > 1:
        raise InputError(
            f"{table.path}: {table.listed([column])} differs in every row, so it names no rooms; remove it, "
            f"or name another in {KEY}.id_column"
        )
    spellings = defaultdict(list)
    for name in rooms:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    for names in spellings.values():
        if len(names) > 1:
            table.warn(
                f"the ids {names[0]!r} and {names[1]!r} are two rooms; spell them alike if they are one"
            )
    return rooms


class _RoomReader:
    def __init__(
        self, table: Table, form: RecordForm, columns: dict[str, int], values: dict[str, Floats]
    ) -> None:
        self._table, self._form, self._columns, self._values = table, form, columns, values
        self._row_of = {line: row for row, line in enumerate(table.lines)}
        self._origin = datetime(2000, 1, 1, tzinfo=run_zone(form.timezone))
        self._unit = _power_unit(table, columns["power_column"], form.power_unit)

    def read(self, name: str, rows: list[int]) -> Record:
        table, form = self._table, self._form
        own = replace(table, grid=replace(table.grid, rows=[table.grid.rows[row] for row in rows]))
        series = Series(own, self._origin, form)
        if ends := series.stamped_at == "end":  # the temperature is still that at the stamp
            series = Series(own, self._origin, form.model_copy(update={"stamped_at": "start"}))
        ordered = np.array([self._row_of[line] for line in own.lines])[series.order]
        kept = self._without_repeats(ordered, series)
        at_min, ordered = series.at_min[kept], ordered[kept]
        values = {key: numbers[ordered] for key, numbers in self._values.items()}
        if "irradiance_column" in values and np.isnan(values["irradiance_column"]).all():
            table.warn(f"{name!r} has no irradiance in any row, and is fitted without sun")
            del values["irradiance_column"]
        for key in ("temperature_column", "ambient_column"):
            values[key] = self._without_spikes(ordered, values[key], key)
        temperature_c = values.pop("temperature_column")
        values["power_column"] = self._usable(ordered, values["power_column"])
        if ends:
            values = {key: np.append(numbers[1:], numbers[-1]) for key, numbers in values.items()}
        steps_min = np.diff(at_min, append=at_min[-1] + series.step_min)
        missing = steps_min > (form.longest_step_min or _longest_step_min(steps_min))
        power_kw = values.pop("power_column") * (_KW | _KWH)[self._unit]
        if self._unit in _KWH:
            power_kw = power_kw * 60 / np.maximum(np.where(missing, series.step_min, steps_min), 1e-9)
        power_kw, unknown = _bridged_power(at_min, power_kw, missing, series.step_min)
        for key, numbers in values.items():
            values[key], too_long = _bridged_weather(at_min, numbers)
            unknown |= too_long
        readings_s = to_readings(self._origin.timestamp() + 60 * at_min, self._origin.tzinfo)
        return Record(
            name,
            at_min - at_min[0],
            temperature_c,
            values["ambient_column"],
            power_kw,
            values.get("irradiance_column"),
            np.round(readings_s) % DAY_S / 60 if series.dated else None,
            np.concatenate([[0], np.cumsum(unknown[:-1])]),
        )

    def _without_repeats(self, rows: Ints, series: Series) -> Flags:
        table, again = self._table, np.diff(series.at_min, prepend=-np.inf) == 0
        values = np.nan_to_num(np.array([numbers[rows] for numbers in self._values.values()]), nan=1e30)
        if (clash := again[1:] & (values[:, 1:] != values[:, :-1]).any(axis=0)).any():
            rooms = "" if "id_column" in self._columns else f"name the rooms' column in {KEY}.id_column, "
            raise table.error(
                sorted(rows[1:][clash]),
                f"comes twice with different values; keep one row, {rooms}or set {KEY}.timezone if the "
                "clocks go back",
                series.time_columns[-1],
            )
        if again.any():
            table.warn(f"{table.on_rows(sorted(rows[again]))}: repeats an earlier row, and is left out")
        return np.asarray(~again)

    def _without_spikes(self, rows: Ints, values_c: Floats, key: str) -> Floats:
        """With NaN for a sensor's dropouts, which loggers often write as 0."""
        known = np.flatnonzero(~np.isnan(values_c))
        off_c = np.abs(values_c[known] - median_filter(values_c[known], 5, mode="mirror"))
        spikes = known[off_c > max(_SPIKE_C, 10 * np.quantile(off_c, 0.9))] if len(known) else known
        self._holes(rows[spikes], "is far from the rows around", key)
        values_c[spikes] = np.nan
        return values_c

    def _holes(self, rows: Ints, cause: str, key: str) -> None:
        if len(rows):
            told = self._table.error(sorted(rows), f"{cause}, and is a hole", self._columns[key])
            self._table.warnings.append(str(told))

    def _usable(self, rows: Ints, power: Floats) -> Floats:
        """The power or energy, with NaN for a meter's codes."""
        table, column, known = self._table, self._columns["power_column"], power[~np.isnan(power)]
        if self._unit in _KWH and len(known) > 10 and (np.diff(known) >= 0).all() and known[-1] > known[0]:
            raise InputError(
                f"{table.path}: {table.listed([column])} never falls, like a meter's register; "
                "give the energy of each row's step"
            )
        high = float(np.quantile(known[known > 0], 0.9, method="lower")) if (known > 0).any() else 0.0
        negative = power < -_STANDBY_SHARE * high
        if negative.mean() > _STANDBY_SHARE:
            text = "is negative; write what the unit draws as positive, for a cooler too"
            raise table.error(sorted(rows[negative]), text, column)
        # A unit that mostly stands by has many small values, and its real power is no code.
        huge = power > _CODE_RATIO * high
        odd = negative | (huge & (huge.mean() < 0.005)) | (power > limits.MAGNITUDE)
        self._holes(rows[odd], "is far from the other rows", "power_column")
        return np.where(odd, np.nan, power)


def _temperatures_c(table: Table, column: int, given: str | None) -> Floats:
    if given and (stated := table.unit(column)) in ("c", "f", "k") and stated != given:
        raise InputError(
            f'{table.path}: {KEY}.temperature_unit is "{given}", but {table.listed([column])} is in '
            f"{stated}; leave it out, and end each temperature's name in its unit"
        )
    remedy = f'set {KEY}.temperature_unit to "c", "f" or "k", or name another column'
    return celsius(table, column, given, remedy)


def _power_unit(table: Table, column: int, given: str | None) -> str:
    stated = table.unit(column)
    if given and stated in (*_KW, *_KWH) and stated != given:
        raise InputError(
            f'{table.path}: {KEY}.power_unit is "{given}", but {table.listed([column])} is in {stated}; '
            "leave it out"
        )
    if given or stated in (*_KW, *_KWH):
        return given or str(stated)
    table.warn(f"{table.listed([column])} is taken to be in kW; set {KEY}.power_unit to say so")
    return "kw"


def _longest_step_min(steps_min: Floats) -> float:
    """A longer step is a hole. In an even record that is one missing row."""
    usual_min = float(np.median(steps_min))
    if np.mean(np.abs(steps_min - usual_min) <= 0.1 * usual_min) >= 0.5:
        return 1.5 * usual_min
    return 2 * float(np.quantile(steps_min, 0.9))


def _around(at_min: Floats, known: Flags) -> tuple[Ints, Ints]:
    """For each row, the last known row up to it and the first after it, as far as there are any."""
    rows = np.flatnonzero(known)
    after = np.searchsorted(at_min[rows], at_min, "right")
    return rows[np.maximum(after - 1, 0)], rows[np.minimum(after, len(rows) - 1)]


def _bridged_power(at_min: Floats, power_kw: Floats, missing: Flags, step_min: float) -> tuple[Floats, Flags]:
    """The power, and the steps in which it is unknown. A short hole between equal powers is filled."""
    if not (known := ~np.isnan(power_kw)).any():
        return np.zeros(len(at_min)), ~known
    before, after = _around(at_min, known)
    span_min = at_min[after] - at_min[before]
    short = (span_min > 0) & (span_min < (_POWER_BRIDGE_STEPS + 1.5) * step_min)
    same = np.abs(power_kw[after] - power_kw[before]) <= _SAME_POWER_SHARE * np.nanmax(power_kw)
    return power_kw[before], (missing | ~known) & ~(short & same)


def _bridged_weather(at_min: Floats, values: Floats) -> tuple[Floats, Flags]:
    """The values with straight lines across holes, and the steps in holes that are too long for that."""
    if not (known := ~np.isnan(values)).any():
        return np.zeros(len(at_min)), ~known
    before, after = _around(at_min, known)
    span_min = np.maximum(at_min[after], at_min) - np.minimum(at_min[before], at_min)
    return np.interp(at_min, at_min[known], values[known]), ~known & (span_min > _WEATHER_BRIDGE_MIN)
