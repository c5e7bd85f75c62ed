"""Tell which of a table's columns hold times, and which numbers."""

from __future__ import annotations

import math
import re

from scenarios.errors import InputError
from scenarios.notation import stamps
from scenarios.notation.numerals import any_number
from scenarios.schema.run import SeriesTable
from scenarios.tabular.cells import plain_name, stem
from scenarios.tabular.tables import Table, is_missing
from scenarios.tabular.times import names_an_end, zone_columns

TIME_NAMES = ("time", "timestamp", "datetime", "date", "start", "datum", "zeit", "uhrzeit", "时间", "日期")

ELAPSED_S = {
    "s": 1, "sec": 1, "second": 1, "ms": 0.001, "min": 60, "minute": 60, "h": 3600, "hour": 3600, "hr": 3600,
    "he": 3600, "stunde": 3600,
}  # fmt: skip
_ELAPSED = re.compile(
    rf"(?:t|time|elapsed|elapsedtime|zeit|opr|delivery)?({'|'.join(ELAPSED_S)})s?"
    "(?:end|ending|beginning|starting|von|bis)?"
)
HOURS = ("hour", "hr", "he", "stunde")
_FIELDS = (("year", "yr", "jahr"), ("month", "mo", "monat"), ("day", "dy", "tag"), HOURS)
_TIMELY = re.compile(r"day|tag|(?:period|interval)?end(?:ing)?")


def elapsed_unit(name: str) -> re.Match[str] | None:
    return _ELAPSED.fullmatch(plain_name(name)) or _ELAPSED.fullmatch(stem(name))


def is_number(cell: str) -> bool:
    return not math.isnan(any_number(cell))


def _sample(table: Table, column: int) -> list[str]:
    rows = table.grid.rows[:5] + table.grid.rows[5 :: max(1, len(table) // 25)]
    return [cells[column] for _, cells in rows if column < len(cells) and not is_missing(cells[column])]


def holds_numbers(table: Table, column: int) -> bool:
    cells = _sample(table, column)
    return 2 * sum(map(is_number, cells)) > len(cells)


def time_kind(table: Table, column: int) -> str | None:
    """Whether most of a column is a "stamp", a "date" or a "time"."""
    name = table.header[column].casefold()
    timely = any(word in name for word in (*TIME_NAMES, "epoch", "unix")) or _TIMELY.fullmatch(stem(name))
    if holds_numbers(table, column) and not timely:
        return None
    parts = [stamps.split_span(cell) for cell in _sample(table, column)]
    read = [part for part in parts if part]
    if 2 * len(read) <= len(parts):
        return None
    if not any(part.dated for part in read):
        return "time"
    return "stamp" if any(part.time_s for part in read) else "date"


def time_columns(table: Table, form: SeriesTable) -> list[int]:
    """The column of stamps, those of the date and the time, or those of year, month, day and hour."""
    setting = table.setting("time_column")
    if form.time_column is not None:
        if len(form.time_column) > 2:
            raise InputError(f"{table.path}: {setting}: give one name, or those of the date and the time")
        return [table.column(name, "time_column") for name in form.time_column]
    fields = [table.find_stem(*names) for names in _FIELDS]
    if None not in fields and not any(
        time_kind(table, place) == "stamp" for place in range(len(table.header))
    ):
        return [place for place in (*fields, table.find("minute", "min")) if place is not None]
    zones = zone_columns(table)
    kinds = {place: time_kind(table, place) for place in range(len(table.header)) if place not in zones}

    def only(kind: str) -> list[int]:
        places = [place for place in kinds if kinds[place] == kind]
        places = [place for place in places if not names_an_end(table.header[place])] or places
        places = [place for place in places if stem(table.header[place]) in TIME_NAMES] or places
        if any(table.cells(place) != table.cells(places[0]) for place in places[1:]):
            raise InputError(f"{table.path}: {table.listed(places)} all hold times; name one in {setting}")
        return places[:1]

    units = {place: unit[1] for place in kinds if (unit := elapsed_unit(table.header[place]))}
    elapsed = list(units)
    found = only("stamp") or only("date") + only("time") or elapsed
    hours = [place for place in elapsed if units[place] in HOURS]
    if len(found) == 1 and kinds[found[0]] == "date":
        found += hours[:1]
    if not found or (found is elapsed and len(elapsed) > 1):
        if (named := table.find_stem(*TIME_NAMES)) is not None and not found:
            text = f"is no date or time; write it like 2024-01-15 07:30, or name another column in {setting}"
            unread = [row for row, cell in enumerate(table.cells(named)) if not stamps.split_span(cell)]
            raise table.error(unread or [0], text, named)
        raise InputError(
            f"{table.path}: no column of times was found among {table.listed()}; name it in {setting}. "
            'It holds stamps, clock times, or elapsed time under a name such as "minute" or "time_s"'
        )
    return found
