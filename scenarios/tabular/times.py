"""The one rule that places a file's stamps in time.

A stamp's zone is its own, else its row's, its column's, the file's, the key `timezone`, and last the run's.
A scenario that names no zone has no clock to convert to, so there only a stamp's own offset counts.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.clock import has_zone, to_instants, to_readings
from scenarios.notation import stamps, zones
from scenarios.notation.numerals import any_number
from scenarios.notation.zones import StatedZone
from scenarios.schema.table import TimedForm
from scenarios.schema.values import shown
from scenarios.tabular.cells import Row, plain_name
from scenarios.tabular.tables import Table, is_missing

# By priority: Open-Meteo names a zone with summer time, yet writes the whole file at one offset.
_ZONE_NAMES = (
    "utcoffsetseconds", "utcoffsetminutes", "utcoffsetmin", "utcoffsethours", "utcoffseth", "utcoffset",
    "offsetfromutc", "gmtoffset", "tzoffset", "timezoneoffset", "timezone", "tz", "zeitzone", "tijdzone",
    "fuseauhoraire", "zonahoraria", "时区",
)  # fmt: skip
_SIDE = "(?:start|begin|from|von|arrival|end|stop|to|bis|departure)"
_ZONE_OF_A_SIDE = re.compile("{0}(?:{1})|(?:{1}){0}".format(_SIDE, "|".join(_ZONE_NAMES)))
_ABOUT_TIME = re.compile(
    r"time|zeit|stamp|zone|hour|date|heure|时|utc|gmt|^\W*tz|[a-z]{2}/[a-z]", re.IGNORECASE
)
_OF_TIMES = re.compile(r"time|zeit|stamp|date|epoch|unix", re.IGNORECASE)
_ALSO_A_WORD = re.compile(r"west|wet|(?-i:[Ee]st)", re.IGNORECASE)  # "load WEST", "wet bulb", "load_est"
_ONE_MOMENT = re.compile(rf"[0-9]:[0-9]{{2}}[0-9:. apm]*\(?{zones.ZONE.pattern}", re.IGNORECASE)
_DENIED = r"\b(?:not|nicht|converted from)(?: in| the)? "
_FORMER_ZONE = re.compile(_DENIED + zones.ZONE.pattern, re.IGNORECASE)
_LOCAL = re.compile(r"(?:lo[ck]al(?:[ _]time)?|ortszeit)", re.IGNORECASE)
_END = re.compile(
    r"(?<![a-z])(?:end(?:e|s|ed|ing|time|date|zeit(?:punkt)?|datum)?|to|bis|until|stop|he|fin|einde?|eindtijd|slutt?)"
    r"(?![a-z])|结束"
    r"|(?:hour|interval|period|time)end|right[ -]label",
    re.IGNORECASE,
)
_START = re.compile(r"(?<![a-z])(?:start|begin|from|von|d[eé]but)|开始", re.IGNORECASE)
_END_NOTE = re.compile(
    r"(?:hour|interval|period)[ -]ending|intervallende|ende des (?:mess)?(?:intervall|zeitraum)"
    r"|end of (?:the |each |its )?(?:averaging |measurement |metering |time )?(?:hour|interval|period|step)"
    r"|(?:over|of|during|for) the (?:preceding|previous) (?:[0-9]+ min|hour|interval|period)"
    r"|stamp(?: convention)? ?[:=]? end\b",
    re.IGNORECASE,
)
_DENIED_END = re.compile(f"{_DENIED}(?:{_END_NOTE.pattern})", re.IGNORECASE)


def names_an_end(name: str) -> bool:
    """Whether a column's name says that its stamps end their intervals."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(_END.search(words)) and not _START.search(words)


def notes_say_end(table: Table) -> bool:
    notes = (" ".join(cells) for _, cells in [*table.grid.above, *table.grid.notes])
    return any(_END_NOTE.search(_DENIED_END.sub("", note)) for note in notes)


def zone_columns(table: Table) -> list[int]:
    """The column that gives each row's zone, or those for its start and its end."""
    if sides := [p for p, name in enumerate(table.header) if _ZONE_OF_A_SIDE.fullmatch(plain_name(name))]:
        return sides
    if (place := table.find_stem(*_ZONE_NAMES)) is not None:
        return [place]
    # These are more often a market's zone, such as "WEST", and a sensor's offset.
    for name, form in (("zone", "(?!west$).*"), ("offset", "[+-][0-9]{2}:?[0-9]{2}")):
        if (place := table.find(name)) is not None:
            cells = {cell.lower() for cell in table.cells(place)}
            if all(re.fullmatch(form, cell) and zones.of_a_row(cell) for cell in cells):
                return [place]
    return []


class FileClock:
    """Turns the stamps of one table into instants.

    Attributes
    ----------
    zone : tzinfo
        The clock on which the file is replayed: the run's, or the key's where the run names none.
    converts : bool
        Whether the scenario names either.
    """

    def __init__(self, table: Table, start: datetime) -> None:
        self._table, self._start = table, start
        key = table.form.timezone if isinstance(table.form, TimedForm) else None
        self._key: tzinfo | None = ZoneInfo(key) if key else None
        self.zone: tzinfo = (None if has_zone(start) else self._key) or start.tzinfo or UTC
        self.converts = has_zone(start) or key is not None

    def instants_s(self, read: stamps.Stamps, columns: Sequence[int], second: Flags | bool = False) -> Floats:
        """Unix times of these columns' stamps. `second` is as for `clock.to_instants`."""
        open_rows = np.isnan(read.offset_s) & ~np.isnan(read.reading_s)
        instants_s = read.reading_s - read.offset_s
        again = np.broadcast_to(second, open_rows.shape)
        for zone, rows in self._zones(columns, open_rows):
            instants_s[rows] = to_instants(read.reading_s[rows], zone, again[rows])
        return instants_s

    def skipped(self, read: stamps.Stamps, columns: Sequence[int]) -> Flags:
        """The stamps in an hour that their own clock jumps over."""
        skipped = np.zeros(len(read.reading_s), dtype=np.bool_)
        for zone, rows in self._zones(columns, np.isnan(read.offset_s) & ~np.isnan(read.reading_s)):
            readings_s = read.reading_s[rows]
            skipped[rows] = to_readings(to_instants(readings_s, zone), zone) > readings_s + 1
        return skipped

    def ahead_s(self, column: int) -> Floats:
        """For clock times without a date: how far each row's clock is ahead of `zone`, at the run's start."""
        table = self._table
        if not self.converts:
            return np.zeros(len(table))
        now = self._start.replace(tzinfo=self.zone)
        parts = table.stamp_parts([column], spans=True)
        offsets_s = np.array([part.offset_s if part else np.nan for part in parts])
        table.zones.update(str(zones.fixed(s / 3600)) for s in set(offsets_s[~np.isnan(offsets_s)]))
        for zone, rows in self._zones([column], np.isnan(offsets_s)):
            offsets_s[rows] = _offset_s(now, zone)
        return np.asarray(offsets_s - _offset_s(now, self.zone))

    def clock_minutes(self, column: int) -> Floats:
        """The minute of the day on `zone` of each cell that has no date; NaN for any other."""
        minutes = np.array([stamps.clock_minute(cell, self.converts) for cell in self._table.cells(column)])
        if np.isnan(minutes).all():
            return minutes
        ahead_min = self.ahead_s(column) / 60
        return np.where(ahead_min == 0, minutes, (minutes - ahead_min) % 1440)

    def settle(self, stated: StatedZone | None) -> tzinfo:
        """The zone of stamps for which the file states this."""
        table, zone = self._table, self._key
        if not self.converts or (stated is None and zone is None):
            return self.zone
        remedy = f"set {table.setting('timezone')}" if table.key else "write it like UTC+01:00 or Europe/Oslo"
        if stated is not None and stated.standard:
            there = self._replayed().astimezone(stated.zone or zone or self.zone)
            zone = timezone((there.utcoffset() or timedelta()) - (there.dst() or timedelta()))
        elif stated is not None and stated.zone is not None and stated.certain:
            if zone is not None and has_zone(self._start) and self._differ(zone, stated.zone):
                table.warn(f"it states {stated.text}, which is used in place of {table.setting('timezone')}")
            zone = stated.zone
        elif stated is not None and zone is None:
            zone = stated.zone or self.zone
            if stated.zone is None or self._in_summer_time(stated.zone):
                doubt = "has several meanings" if stated.zone else "is unknown or has several meanings"
                table.warn(f"{shown(stated.text)} {doubt}, and is read as {zone}; {remedy}")
        table.zones.add(str(zone))
        return zone or self.zone

    def _replayed(self) -> datetime:
        day = getattr(self._table.form, "day", None) or self._start.date()
        return datetime(day.year, day.month, day.day, 12, tzinfo=UTC)

    def _differ(self, one: tzinfo, other: tzinfo) -> bool:
        return _offset_s(self._replayed(), one) != _offset_s(self._replayed(), other)

    def _in_summer_time(self, stated: tzinfo) -> bool:
        return any(self._replayed().astimezone(zone).dst() for zone in (stated, self.zone))

    def _zones(self, columns: Sequence[int], rows: Flags) -> list[tuple[tzinfo, Flags]]:
        """These rows, by their zone."""
        table, found = self._table, []
        if not self.converts or not rows.any():
            return [(self.zone, rows)]
        name = " ".join(table.header[column] for column in columns)
        in_name = zones.in_name(name) or _after_spans(table.cells(columns[-1]))
        places = sorted(zone_columns(table), key=lambda place: _leaves(table.header[place]) != _leaves(name))
        # A column of zones beside "time (UTC)" is the site's, and not the stamps'.
        if not (in_name and in_name.certain) and places:
            place = places[0]
            cells = np.array(table.cells(place), dtype=object)
            for cell in dict.fromkeys(cells[rows]):
                own, zone = rows & (cells == cell), _in_cell(table.header[place], cell)
                if zone is not None:
                    table.zones.add(str(zone))
                    found.append((zone, own))
                    rows = rows & ~own
                elif not is_missing(cell) and self._key is None:
                    key = f", or set {table.setting('timezone')}" if table.key else ""
                    text = f"is no known time zone; write it like UTC+01:00 or Europe/Oslo{key}"
                    raise table.error(np.flatnonzero(own).tolist(), text, place)
        if rows.any():
            stated = in_name or _in_notes([*table.grid.above, *table.grid.notes], name)
            if stated is None and self._key is None:
                self._doubt_other_columns(name)
            found.append((self.settle(stated), rows))
        return found

    def _doubt_other_columns(self, name: str) -> None:
        """A header may give the zone only once, as in "start (UTC), end" or "time, load (UTC)"."""
        table, of_times, of_values = self._table, {}, {}
        for place, own in enumerate(table.header):
            if (stated := zones.in_text(own)) and stated.zone and place not in zone_columns(table):
                if _OF_TIMES.search(own) or np.isnan(any_number(next(filter(None, table.cells(place)), ""))):
                    of_times[own] = stated.zone
                elif not _ALSO_A_WORD.fullmatch(stated.text):
                    of_values[own] = stated.zone
        # Beside "time (UTC)", a plain "time" is meant to be on another clock.
        if all(_leaves(own) != _leaves(name) for own in of_times):
            for own in (own for own, zone in (of_times | of_values).items() if self._differ(zone, self.zone)):
                remedy = f"set {table.setting('timezone')}" if table.key else "add the zone to its name"
                table.warn(f"{shown(name)} is read as {self.zone}, unlike {shown(own)}; {remedy}")


def _after_spans(cells: list[str]) -> StatedZone | None:
    """ENTSO-E writes the zone once, behind each span's end."""
    ends = {cell[cell.rfind("(") :] if cell.endswith(")") else "" for cell in cells}
    return zones.in_text(ends.pop()) if len(ends) == 1 and stamps.is_span(cells[0]) else None


def _leaves(name: str) -> bool:
    return names_an_end(name) or bool(re.search("(?i)depart|disconnect|plug.?out", name))


def _offset_s(moment: datetime, zone: tzinfo) -> float:
    offset = moment.astimezone(zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _in_cell(name: str, cell: str) -> tzinfo | None:
    """A zone's name, or its offset: in hours, unless the column's name gives another unit."""
    if (zone := zones.of_a_row(cell)) is not None or np.isnan(number := any_number(cell)):
        return zone or zones.of_a_row(f"+{cell}")
    per_hour = 3600 if re.search(r"(?i)sec|\bs\b|_s$", name) else 60 if "min" in name.lower() else 1
    return zones.fixed(number / per_hour)


def _in_notes(rows: list[Row], column_name: str) -> StatedZone | None:
    """A zone in the lines around a table: beside or below a name such as "timezone", or in a sentence."""
    lines = [cells for _, cells in rows[:200]]
    named: dict[str, StatedZone] = {}
    unknown = None
    for cells, below in zip(lines, [*lines[1:], []], strict=False):
        cells = re.split(" ?[:=] ?", cells[0], maxsplit=1) if not any(cells[1:]) else cells
        for place, name in enumerate(cells):
            if plain_name(name) in _ZONE_NAMES:
                for cell in (*cells[place + 1 : place + 2], *below[place : place + 1]):
                    zone = _in_cell(name, cell)
                    stated = zones.in_text(_FORMER_ZONE.sub("", cell)) or zones.of_a_city(cell)
                    if stated := stated or (StatedZone(str(zone), zone) if zone else None):
                        named.setdefault(plain_name(name), stated)
                given = [cell for cell in cells if cell]
                if len(given) == 2 and place == 0 and not _LOCAL.match(given[1]):
                    unknown = StatedZone(given[1], None, certain=False)
    if named:
        return next(named[name] for name in _ZONE_NAMES if name in named)
    # "Exported 12:00 UTC" says nothing of the rows.
    texts = [_FORMER_ZONE.sub("", _ONE_MOMENT.sub("", ", ".join(cells)[:1000])) for cells in lines]
    # "time in UTC, local_time in Europe/Berlin" has a clause for each column.
    own = re.compile(rf"(?<!\w){re.escape(column_name)} (?:is |in |are )[^,;]*", re.IGNORECASE)
    texts = [clause for text in texts for clause in own.findall(text)] + texts
    found = (zones.in_text(text) for text in texts if _ABOUT_TIME.search(text))
    # In a title, "West" and "est" are words.
    sure = (
        one for one in found if one and one.text.upper() != "WEST" and one.text not in ("est", "wet", "ist")
    )
    return next(sure, unknown)
