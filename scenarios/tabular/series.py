"""Resample a table's rows to the run's minutes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from scenarios.arrays import Flags, Floats, Ints
from scenarios.clock import DAY_S, on_day, reading_s, to_readings, written
from scenarios.errors import InputError
from scenarios.notation import stamps
from scenarios.notation.numerals import any_number
from scenarios.schema.run import SeriesTable
from scenarios.tabular.columns import (
    ELAPSED_S,
    HOURS,
    TIME_NAMES,
    elapsed_unit,
    holds_numbers,
    is_number,
    time_columns,
    time_kind,
)
from scenarios.tabular.tables import UNIT_NAMES, Table, is_missing, read_table
from scenarios.tabular.times import FileClock, names_an_end, notes_say_end, zone_columns

_OUTLIER_RATIO = 50  # to all other rows; real signals and loads stay far below, and codes such as -9999 above
_LONGEST_BRIDGE_MIN = 6 * 60


class Series:
    """A table with a time for each row. Past its end a column holds its last value."""

    def __init__(self, table: Table, start: datetime, form: SeriesTable) -> None:
        table.refuse_too_long()
        self.table = table
        self.warnings = table.warnings
        self._clock = FileClock(table, start)
        self._start = start.replace(tzinfo=self._clock.zone)
        self._origin = on_day(self._start, form.day)
        self.time_columns = time_columns(table, form)
        self.stamped_at = self._stamped_at(form)  # None where nothing says that rows are intervals
        self.dated = False
        at_min = self._row_minutes(form)
        self.order: Ints = np.argsort(at_min, kind="stable")  # the table's rows, by time
        self.at_min: Floats = at_min[self.order]  # from when each row holds
        times_min, place = np.unique(self.at_min, return_inverse=True)
        steps = np.diff(times_min)
        self.step_min = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0
        self.regular = bool(len(steps)) and np.mean(np.isclose(steps, self.step_min)) >= 0.75
        self.end_min = float(self.at_min[-1]) + self.step_min  # the last row holds for one step
        if self.stamped_at == "end":
            lengths_min = np.concatenate([[self.step_min], steps])
            if self.regular:  # a missing row stays a gap
                lengths_min = np.minimum(lengths_min, self.step_min)
            self.at_min, self.end_min = (times_min - lengths_min)[place], float(times_min[-1])

    def _stamped_at(self, form: SeriesTable) -> str | None:
        table = self.table
        name = " ".join(table.header[place] for place in self.time_columns)
        cells = table.cells(self.time_columns[-1])
        if stamps.is_span(cells[0]):
            return None
        if form.stamped_at is not None:
            return form.stamped_at
        if names_an_end(name) or notes_say_end(table) or re.search(r"\bHE ?[0-9]", cells[0], re.IGNORECASE):
            return "end"
        hours = {found[1] for cell in cells if (found := re.search(r"(?:^|[ T])([0-9]{1,2})(?::00)*$", cell))}
        if (len(self.time_columns) > 1 or ":" in cells[0]) and "24" in hours and not hours & {"0", "00"}:
            table.warn(
                f'"{name}" runs to 24, yet is taken as the time from which its row holds; '
                f'set {table.setting("stamped_at")} to "end" or "start"'
            )
        return None

    @property
    def columns(self) -> list[str]:
        """The names of the columns of numbers."""
        return [self.table.header[place] for place in self.value_columns()]

    def value_columns(self) -> list[int]:
        return [place for place in self._other_columns() if holds_numbers(self.table, place)]

    def _other_columns(self) -> list[int]:
        taken = (*self.time_columns, *zone_columns(self.table))
        return [place for place in range(len(self.table.header)) if place not in taken]

    def without_values(self) -> InputError:
        """The error for no column of numbers. It quotes a cell that was perhaps meant as one."""
        table, text = self.table, "there is no column of numbers beside the time"
        for place in reversed(self._other_columns()):
            if rows := [row for row, cell in enumerate(table.cells(place)) if cell and not is_number(cell)]:
                return table.error(rows, f"is not a number, and {text}; correct it, or add one", place)
        return InputError(f"{table.path}: {text}; add one")

    def only_column(self, name: str | None) -> int:
        """The column that the key `column` names, or else the one column of numbers."""
        if name is not None:
            return self.table.column(name, "column")
        if not (columns := self.value_columns()):
            raise self.without_values()
        if len(columns) > 1:
            among = self.table.listed(columns)
            raise InputError(
                f"{self.table.path}: {self.table.setting('column')}: name the one to use among {among}"
            )
        self.warn_unused(columns[0])
        return columns[0]

    def warn_unused(self, column: int, *others: int | None) -> None:
        """For a column that the reader chose: name those beside it that tell neither time nor unit."""
        table = self.table
        times = [place for place in range(len(table.header)) if time_kind(table, place)]
        used = [column, *others, *self.time_columns, *times, *zone_columns(table), table.find(*UNIT_NAMES)]
        table.warn_unused(used, f"name {table.listed([column])} in {table.setting('column')} to say so")

    def in_run(self, minutes: int) -> Ints:
        """The table's rows that hold at some time in the run's first minutes."""
        first = max(int(np.searchsorted(self.at_min, 0, side="right")) - 1, 0)
        return np.sort(self.order[first : np.searchsorted(self.at_min, minutes)])

    def totals(self, column: int) -> tuple[str, dict[str, object]]:
        """What `cosim check` says of a whole column."""
        whole = self.table.numbers(column)
        whole = whole[np.abs(whole) < 1e12]
        low, high, mean = (float(total(whole)) for total in (np.min, np.max, np.mean))
        text = f"{len(self.table):,} rows, {self.span()}; {low:,.7g} to {high:,.7g}, mean {mean:,.4g}"
        return text, {"rows": len(self.table), "min": low, "max": high, "mean": round(mean, 9)}

    def span(self) -> str:
        if not self.dated:
            return f"minute {self.at_min[0]:,.6g} to {self.at_min[-1]:,.6g} of the run"
        first, last = to_readings(self._origin.timestamp() + 60 * self.at_min[[0, -1]], self._origin.tzinfo)
        return f"{written(first)} to {written(last)}"

    def means(self, column: int | str, minutes: int, required_minutes: int) -> Floats:
        """Each minute's mean, with a row's value held until the next row."""
        at_min, values = self.samples(column, required_minutes)
        edges_min = np.append(at_min, max(minutes, at_min[-1]) + 1)
        # From the run's start, so that a long file's sum costs no precision.
        edges_min = np.clip(edges_min, 0, minutes)
        area = np.concatenate([[0], np.cumsum(np.diff(edges_min) * values)])
        means = np.diff(np.interp(np.arange(minutes + 1), edges_min, area))
        return np.asarray(np.clip(means, values.min(), values.max()))

    def samples(
        self,
        column: int | str,
        required_minutes: int,
        interpolate: bool = False,
        values: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The times and values of the rows that have one, checked over the minutes that are required."""
        table = self.table
        place = column if isinstance(column, int) else table.column(column)
        values = (table.numbers(place) if values is None else values)[self.order]
        self._require_cover(required_minutes, self.step_min if interpolate else 0)
        first = self.at_min[max(int(np.searchsorted(self.at_min, 0, side="right")) - 1, 0)]
        needed = (self.at_min >= first) & (self.at_min < required_minutes)
        known = np.abs(values) < 1e12
        cells = table.cells(place)
        lacking = sorted(self.order[needed & ~known])
        wrong = [r for r in lacking if not interpolate or not (is_missing(cells[r]) or is_number(cells[r]))]
        if wrong or not known.any():
            raise table.error(wrong or lacking or [0], "is not a usable number; correct it", place)
        at_min, values, rows = self.at_min[known], values[known], self.order[known]
        repeated = np.flatnonzero(np.diff(at_min) == 0) + 1
        clashing = repeated[(values[repeated] != values[repeated - 1]) & needed[known][repeated]]
        if len(clashing):
            raise table.error(
                sorted(rows[clashing]),
                "comes twice with different values; keep one row, or set time.timezone if the clocks go back",
                self.time_columns[-1],
            )
        if len(doubled := repeated[needed[known][repeated]]):
            table.warn(f"{table.on_rows(sorted(rows[doubled]))}: repeats an earlier row, and is left out")
        kept = np.delete(np.arange(len(rows)), repeated)
        at_min, values, rows = at_min[kept], values[kept], rows[kept]
        self._check_gaps(at_min, rows, required_minutes, interpolate)
        if lacking:
            table.warn(
                f"{table.on_rows(lacking)}: no value for {table.header[place]}; taken from the rows around"
            )
        if not interpolate and len(odd := np.intersect1d(rows[_outliers(values)], self.order[needed])):
            text = f"is over {_OUTLIER_RATIO} times any usual row, and is used; correct it if it is a code"
            self.warnings.append(str(table.error(odd.tolist(), text, place)))
        return at_min, values

    def _require_cover(self, required_minutes: int, lead_min: float) -> None:
        if self.at_min[0] <= lead_min + 1e-6 and self.end_min >= required_minutes - 1e-6:
            return
        begins = f" from {written(reading_s(self._origin))}" if self.dated else ""
        if self.at_min[0] <= lead_min + 1e-6 and self.end_min >= 1:
            remedy = f"shorten time.duration_min to {math.floor(self.end_min + 1e-6)}, or give a longer file"
        elif len(self.at_min) == 1:
            remedy = "add a row for the run's end"
        elif self.dated:
            remedy = f"set {self.table.setting('day')} to a day of the file, and time.start to a time of it"
        else:
            remedy = "move time.start to a time of the file"
        raise InputError(
            f"{self.table.path}: the file covers {self.span()}, and the run needs {required_minutes:,} min"
            f"{begins}; {remedy}"
        )

    def _check_gaps(self, at_min: Floats, rows: Ints, required_minutes: int, interpolate: bool) -> None:
        """Rows may be irregular, as in a log of changes. Gaps in a regular file are always reported."""
        edges_min = np.concatenate([[min(at_min[0], 0)], at_min, [max(at_min[-1], required_minutes)]])
        inside = (edges_min[1:] > 0) & (edges_min[:-1] < required_minutes)
        missing_min = np.where(inside, np.diff(edges_min) - self.step_min, 0)
        worst = int(np.argmax(missing_min))
        if missing_min[worst] < max(self.step_min / 2, 1e-6) or not (self.regular or interpolate):
            return
        row = int(rows[min(worst, len(rows) - 1)])
        gap = f"{missing_min[worst]:,.6g} min have no value next to this row"
        if self.regular and missing_min[worst] > max(
            _LONGEST_BRIDGE_MIN if interpolate else 60, self.step_min
        ):
            raise self.table.error(
                [row], f"{gap}; fill them in, or choose another {self.table.setting('day')}"
            )
        if self.regular or missing_min[worst] > _LONGEST_BRIDGE_MIN:
            filled = "interpolated" if interpolate else "given the value before them"
            self.table.warn(
                f"line {self.table.grid.rows[row][0]}: {gap}, and are {filled}; "
                "set time.timezone if the clocks go forward there"
            )

    def _row_minutes(self, form: SeriesTable) -> Floats:
        table, first = self.table, self.time_columns[0]
        elapsed = elapsed_unit(table.header[first])
        number = any_number(table.cells(first)[0]) if len(self.time_columns) == 1 else math.nan
        if elapsed and elapsed[1] in HOURS and names_an_end(table.header[first]):
            if 0 <= number <= 24:  # markets number the hours of the day
                return self._clock_minutes(form, 3600 * table.complete_numbers(first))
        elif elapsed and 0 <= number < 1e8:
            if form.day is not None:
                self.table.warn(f"{table.setting('day')} has no effect, because the file has no dates")
            if reading_s(self._origin) % DAY_S:
                self.table.warn(
                    f'"{table.header[first]}" is counted from the run\'s start, not from midnight'
                )
            return table.complete_numbers(first) * ELAPSED_S[elapsed[1]] / 60
        if len(self.time_columns) == 1 and time_kind(table, first) == "time":
            parts = table.stamp_parts(self.time_columns, spans=True)
            seconds = [math.nan if part is None or part.time_s is None else part.time_s for part in parts]
            return self._clock_minutes(form, np.array(seconds))
        (read,) = table.stamps(self.time_columns, spans=True)
        self._require_times(read.reading_s)
        self.dated = True
        return self._minutes_from(self._origin, read)

    def _minutes_from(self, origin: datetime, read: stamps.Stamps) -> Floats:
        # The hour that a 25-hour day repeats is told apart by the order of the rows.
        order = slice(None, None, 1 if read.reading_s[0] <= read.reading_s[-1] else -1)
        ahead = read.reading_s[order]
        behind_s = np.concatenate([[-np.inf], np.maximum.accumulate(ahead)[:-1]]) - ahead
        again = ((behind_s >= 0) & (behind_s < 3600))[order]
        instants_s = self._clock.instants_s(read, self.time_columns, again)
        if self.stamped_at == "end" and again.any():
            # The repeated hour may end at 02:00 twice, or at 03:00 twice: a moment before, both are plain.
            before = replace(read, reading_s=read.reading_s - 1)
            other_s = self._clock.instants_s(before, self.time_columns, again) + 1
            instants_s = max(instants_s, other_s, key=lambda own_s: len(np.unique(own_s)))
        # A file that ignores summer time has an hour that its clock skips.
        skipped = self._clock.skipped(read, self.time_columns)
        at_min = (instants_s - origin.timestamp()) / 60
        clash = skipped & np.isin(at_min, at_min[~skipped])
        if clash.any():
            rows = self.table.grid.rows
            rows[:] = [row for row, out in zip(rows, clash, strict=True) if not out]
            self.table.warn(f"{written(read.reading_s[clash][0])} is skipped by the clock, and left out")
        return np.asarray(at_min[~clash])

    def _clock_minutes(self, form: SeriesTable, seconds: Floats) -> Floats:
        parts = self.table.stamp_parts(self.time_columns, spans=True)
        self._require_times(seconds)
        if form.day is not None:
            self.table.warn(f"{self.table.setting('day')} has no effect, because the file has no dates")
        steps_s = np.diff(seconds)
        if np.sum(steps_s < 0) <= np.sum(steps_s > 0):  # else it lists the newest first
            seconds = seconds + DAY_S * np.concatenate([[0], np.cumsum(steps_s < -DAY_S / 2)])
        ahead_s = self._clock.ahead_s(self.time_columns[0])
        days, start_s = divmod(reading_s(self._start) + ahead_s[0], DAY_S)
        if seconds.min() == 0 and seconds.max() < min(start_s, DAY_S / 2):
            self.table.warn("its times end before the run's start, so they are counted from that start")
            return np.asarray(seconds / 60)
        offsets_s = np.array([part.offset_s if part and self._clock.converts else np.nan for part in parts])
        read = stamps.Stamps(days * DAY_S + seconds, offsets_s, np.ones(len(parts), bool))
        return self._minutes_from(self._start, read)

    def _require_times(self, seconds: Floats) -> None:
        if rows := np.flatnonzero(np.isnan(seconds)).tolist():
            beside = "with the time beside it " if len(self.time_columns) > 1 else ""
            text = f"{beside}is no date or time; write it like 2024-01-15 07:30"
            column = self.time_columns[0]
            raise self.table.error(rows, self.table.year_fault(rows[0], column) or text, column)


def _outliers(values: Floats) -> Flags:
    """The few values that dwarf all others."""
    sizes = np.sort(np.abs(values[values != 0]))
    top = sizes[-max(len(sizes) // 10, 1) - 1 :]
    jumps = np.flatnonzero((top[1:] > _OUTLIER_RATIO * top[:-1]) & (len(sizes) > 3))
    return np.abs(values) > (top[jumps[-1]] if len(jumps) else np.inf)


def read_series(
    path: Path, key: str, start: datetime, form: SeriesTable | None = None, names: Collection[str] = ()
) -> Series:
    """Read a time series from a CSV or xlsx file.

    Parameters
    ----------
    path : Path
        The file.
    key : str
        The scenario's table that names the file, for messages.
    start : datetime
        The run's start, which is minute 0.
    form : SeriesTable, optional
        The scenario's keys on how to read it, such as `time_column` and `day`.
    names : collection of str
        Columns that it may have, which help to find its header.
    """
    form = form or SeriesTable()
    return Series(read_table(path, key, form, [*names, *(form.time_column or TIME_NAMES)]), start, form)
