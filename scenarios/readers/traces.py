"""Measured delays: a ping log, a column of a table, or a histogram."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from scenarios import limits
from scenarios.arrays import Flags, Floats, Ints
from scenarios.document.findings import FileSummary, Findings
from scenarios.errors import InputError
from scenarios.readers.pings import LOST, is_ping_log, read_pings
from scenarios.schema.communication import LinkTable
from scenarios.schema.values import shown
from scenarios.tabular.columns import TIME_NAMES, holds_numbers
from scenarios.tabular.files import read_bytes
from scenarios.tabular.tables import Table, is_missing, is_workbook, read_table, read_text

_STEMS = ("latency", "delay", "rtt", "round trip", "round trip time", "ping", "response time")
_NAMES = [f"{stem} {unit}" for stem in _STEMS for unit in ("s", "ms", "us", "ns", "")]
_ROUND_TRIP = re.compile(r"rtt|round.?trip|(?<![a-z])ping|two.?way|往返", re.IGNORECASE)
_ONE_WAY = re.compile(r"one.?way|half|/ ?2", re.IGNORECASE)
_CUMULATIVE = ("cdf", "ecdf", "cumulative", "cumulative share", "cumulative count", "percentile", "quantile")
_WEIGHTS = (
    "share", "count", "counts", "frequency", "freq", "relative frequency", "probability", "prob", "weight",
    "fraction", "proportion", "percent", "percentage", "pct", "pmf", "occurrences", "samples", "packets",
    "messages", "pings", "observations", "hits", "density", "Anteil", "Anzahl", "Häufigkeit", *_CUMULATIVE,
)  # fmt: skip
_WEIGHT_WORD = re.compile(
    r"^%$|^n$|^(?:share|probability)[ _]|^(?:number of|num|n)[ _](?:packet|message|sample|ping)s"
    r"|^(?:packet|message|sample|bin)[ _](?:share|count)$"
)
_SEQUENCES = ("icmp_seq", "seq", "sequence", "sequence number")
_COUNTERS = ("n", "id", "index", "probe", "second", "time_s", *_SEQUENCES, *TIME_NAMES)
_OUTCOMES = ("status", "result", "success", "received", "ok")
_FAILED = re.compile(r"fail|error|^(?:false|no)$", re.IGNORECASE)
_BIN = re.compile(r"^(?:[(\[]?[0-9.,]+ ?(?:[-\u2013]|, |to)|<=?|\u2264) ?([0-9.,]+)[)\]]?(?: ?m?s)?$")
_BIN_END = re.compile(r"(?<![a-z])(?:end|to|upper|max|high|right|bis)(?![a-z])", re.IGNORECASE)
_PER_S = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_LONGEST_S = 900  # a usual period, after which a command is void; codes such as 999999 ms lie above
_HISTOGRAM_MESSAGES = 100_000  # shares become a trace of this length, which resolves 0.001 %


def read_trace(path: Path, key: str, link: LinkTable, findings: Findings) -> Floats:
    """One-way delays in seconds, with inf for each message that was lost."""
    data = read_bytes(path)
    text = "" if is_workbook(data) else read_text(path, data, key, link).text
    bins = 0
    if is_ping_log(text):
        delays_s, round_trip = _from_ping(path, key, text, findings), True
    else:
        table = read_table(path, key, link, [link.column] if link.column else _NAMES)
        delays_s, round_trip, bins = _from_table(table, link)
        findings.warnings += table.warnings
    arrived_ms = 1000 * delays_s[np.isfinite(delays_s)]
    if not len(arrived_ms):
        raise InputError(f"{path}: holds no delay; give a ping log with replies, or a column of delays")
    halved = round_trip if link.round_trip is None else link.round_trip
    low, median, high = (round(float(value), 6) for value in np.quantile(arrived_ms, [0, 0.5, 1]))
    arrived = (
        f"a histogram of {bins:,} rows, in which {100 * len(arrived_ms) / len(delays_s):g} %"
        if bins
        else f"{len(arrived_ms):,} of {len(delays_s):,}"
    )
    summary = FileSummary(
        key,
        str(path),
        f"{arrived} arrived; {low:g} to {high:g} ms, median {median:g}" + ", halved for one way" * halved,
        {
            "sent": len(delays_s),
            "received": len(arrived_ms),
            "min_ms": low,
            "median_ms": median,
            "max_ms": high,
            "halved": halved,
        },
    )
    if summary not in findings.files:
        findings.files.append(summary)
    return delays_s / 2 if halved else delays_s


def _from_ping(path: Path, key: str, text: str, findings: Findings) -> Floats:
    try:
        delays_s, shows_loss = read_pings(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not shows_loss:
        findings.warnings.append(
            f"{path}: it has only replies, so a lost ping may have left no trace; give ping's whole output, "
            f"or set {key}.loss"
        )
    return delays_s


def _from_table(table: Table, link: LinkTable) -> tuple[Floats, bool, int]:
    """The delays, whether their column's name calls them round trips, and the rows of a histogram."""
    table.refuse_too_long()
    _close_bins(table)
    column, weights = _columns(table, link)
    values_s = _seconds(table, column, link)
    cells = table.cells(column)
    blank = np.array([is_missing(cell) for cell in cells])
    lost = blank | np.array([LOST.search(cell) is not None for cell in cells])
    outcome = table.find_stem(*_OUTCOMES)
    failed = _failed(table, outcome)
    blank, lost = blank & ~failed, lost | failed
    if wrong := np.flatnonzero(~lost & ~((values_s >= 0) & (values_s < limits.MAGNITUDE))).tolist():
        raise table.error(wrong, 'is no delay; give 0 or more, or "lost" for a lost message', column)
    repeats = np.ones(len(table), dtype=np.int64) if weights is None else _repeats(table, weights)
    if _blanks_are_unmeasured(table, column, blank, link):
        repeats[blank] = 0
    unanswered = np.zeros(len(table), dtype=np.int64)
    if weights is None and (sequence := table.find_stem(*_SEQUENCES)) is not None:
        unanswered = _follow_sequence(table, sequence, repeats, link)
    name = table.header[column]
    round_trip = bool(_ROUND_TRIP.search(name)) and not _ONE_WAY.search(name)
    if round_trip and link.round_trip is None:
        table.warn(
            f"{shown(name)} is taken as a round trip, and halved; "
            f"set {table.setting('round_trip')} to true to say so, or to false"
        )
    used = [column, weights, outcome if failed.any() else None, *map(table.find_stem, _COUNTERS)]
    if link.column is None:
        table.warn_unused(used, f"name the delays in {table.setting('column')} to say so")
    if weights is None and _weight_column(table) is None and len(table) > 2 and (np.diff(values_s) > 0).all():
        others = [p for p in range(len(table.header)) if p != column and holds_numbers(table, p)]
        if others := [place for place in others if not (np.diff(table.numbers(place)) > 0).all()]:
            table.warn(
                f"its delays rise as in a histogram, yet each row counts once; if {table.listed(others)} "
                f"weights the rows, name it in {table.setting('weight_column')}"
            )
    if odd := np.flatnonzero(~lost & (values_s > _LONGEST_S)).tolist():
        text = f'is over {_LONGEST_S // 60} min, and is used; write "lost" if it stands for a lost message'
        table.warnings.append(str(table.error(odd, text, column)))
    if 0 < len(zeros := np.flatnonzero(~lost & (values_s == 0))) < len(table) and weights is None:
        text = 'is used as no delay at all; write "lost" if it stands for a lost message'
        table.warnings.append(str(table.error(zeros.tolist(), text, column)))
    losses = [p for p, own in enumerate(table.header) if p not in used and re.search("(?i)los[st]", own)]
    if losses := [place for place in losses if np.nansum(table.numbers(place)) > 0]:
        table.warn(f"the losses in {table.listed(losses)} are not used; set {table.setting('loss')} for them")
    pairs = np.column_stack([np.full(len(table), np.inf), np.where(lost, np.inf, values_s)])
    delays_s = np.repeat(pairs.ravel(), np.column_stack([unanswered, repeats]).ravel())
    return delays_s, round_trip, len(table) * (weights is not None)


def _close_bins(table: Table) -> None:
    """Put its upper edge in the place of each bin such as "10-20", which never flatters the link."""
    for column in range(len(table.header)):
        bins = [(cells, found) for _, cells in table.grid.rows[:1000] if (found := _bin(cells, column))]
        if 2 * len(bins) > len(table):
            for cells, found in bins:
                cells[column] = found[1]
            table.warn(f"each bin of {table.listed([column])} counts as its upper edge")


def _bin(cells: list[str], column: int) -> re.Match[str] | None:
    return _BIN.match(cells[column]) if column < len(cells) else None


def _failed(table: Table, outcome: int | None) -> Flags:
    """The rows that a column such as "status" marks as lost, whatever delay the logger wrote beside it."""
    cells = [""] * len(table) if outcome is None else table.cells(outcome)
    # Under "status" or "result", 0 is as often the code for success.
    zero_fails = outcome is not None and outcome != table.find_stem("status", "result")
    failed = np.array([bool(LOST.search(c) or _FAILED.search(c) or (zero_fails and c == "0")) for c in cells])
    if rows := np.flatnonzero(failed).tolist():
        table.warnings.append(str(table.error(rows, "counts as a lost message", outcome)))
    return failed


def _follow_sequence(table: Table, column: int, repeats: Ints, link: LinkTable) -> Ints:
    """How many numbers are skipped before each row. A row that comes twice gets no `repeats`."""
    numbers = table.numbers(column)
    skipped = np.zeros(len(table), dtype=np.int64)
    steps = np.diff(numbers)
    if np.isnan(numbers).any() or (numbers % 1).any() or not (steps == 1).any():
        return skipped
    if doubled := [row for row in table.doubled() if steps[row - 1] == 0]:
        repeats[doubled] = 0
        table.warn(f"{table.on_rows(doubled)}: repeats an earlier row, and is left out")
    known, first = np.unique(numbers, return_index=True)  # replies may come out of order
    if link.missing != "unmeasured" and len(known) < known[-1] - known[0] + 1:
        remedy = f'set {table.setting("missing")} to "lost" or "unmeasured"'
        if known[-1] - known[0] > limits.TABLE_ROWS:
            raise InputError(f"{table.path}: {table.listed([column])} skips too many numbers; correct it")
        skipped[first[1:]] = np.diff(known) - 1
        if link.missing is None:
            text = f"follows a gap; the {skipped.sum():,} numbers that are skipped count as lost; {remedy}"
            table.warnings.append(str(table.error(np.flatnonzero(skipped).tolist(), text, column)))
    return skipped


def _weight_column(table: Table) -> int | None:
    if (place := table.find_stem(*_WEIGHTS)) is not None:
        return place
    places = (p for p, name in enumerate(table.header) if _WEIGHT_WORD.search(name.lower()))
    return next((p for p in places if holds_numbers(table, p) and not _counts_rows(table, p)), None)


def _unnamed_shares(table: Table, column: int) -> int | None:
    """The only other column, if it adds up or rises to a whole, whatever its name."""
    if len(table.header) != 2 or len(table) < 2 or len(set(table.cells(column))) < len(table):
        return None
    values = table.numbers(other := 1 - column)
    if table.find_stem(*_COUNTERS) == other or not (values > 0).all():
        return None
    in_percent = abs(values.sum() - 100) < 0.5 and not (np.diff(table.numbers(column)) < 0).any()
    return other if abs(values.sum() - 1) < 0.005 or in_percent or _rises_to_one(values) else None


def _rises_to_one(values: Floats) -> bool:
    return bool(values[0] < values[-1] == 1 and values.min() > 0 and (np.diff(values) >= 0).all())


def _counts_rows(table: Table, column: int) -> bool:
    values = table.numbers(column)
    numbers_from_anywhere = table.find("n") == column
    return (numbers_from_anywhere or values[0] in (0, 1)) and bool((np.diff(values) == 1).all())


def _columns(table: Table, link: LinkTable) -> tuple[int, int | None]:
    """The column of delays, and in a histogram that of their weights."""
    named = link.weight_column
    weights = table.column(named, "weight_column") if named else _weight_column(table)
    column = table.column(link.column, "column") if link.column else table.find_stem(*_NAMES)
    if column is None:
        columns = [p for p in range(len(table.header)) if p != weights and holds_numbers(table, p)]
        ends = [p for p in columns if _BIN_END.search(table.header[p])]
        if weights is not None and len(columns) == 2 and len(ends) == 1:
            columns = ends
            table.warn(f"each bin counts as its upper edge, {table.listed(ends)}")
        if len(columns) != 1:
            remedy = f"Name it in {table.setting('column')}"
            raise InputError(f"{table.path}: which of {table.listed()} holds the delays? {remedy}")
        column = columns[0]
    if weights is None and (weights := _unnamed_shares(table, column)) is not None:
        table.warn(
            f"{table.listed([weights])} makes a whole, so it is taken as the shares of a histogram; "
            f"name it in {table.setting('weight_column')} to say so, or remove it"
        )
        return column, weights
    if weights is None or named:
        return column, weights
    # A log may have such a name too, for its running number or a radio's frequency.
    values, delays = table.numbers(weights), table.cells(column)
    counts_rows = len(values) > 2 and _counts_rows(table, weights)
    steps = np.diff(table.numbers(column))
    ordered = not ((steps > 0).any() and (steps < 0).any()) or bool((np.diff(values) < 0).all())
    shares = min(abs(values.sum() - 1), abs(values.sum() / 100 - 1)) < 0.005
    if weights != column and not counts_rows and len(set(delays)) == len(delays) and (ordered or shares):
        return column, weights
    table.warn(
        f"{table.listed([weights])} is not used; if it weights the rows, "
        f"name it in {table.setting('weight_column')}"
    )
    return column, None


def _seconds(table: Table, column: int, link: LinkTable) -> Floats:
    stated = table.unit(column) if table.unit(column) in _PER_S else None
    if re.search(r"(?i)(?<![a-z])[u\u00b5\u03bc]s(?:ec)?\W*$|microsec", table.header[column]):
        stated = "us"
    elif re.search(r"(?i)(?<![a-z])ns(?:ec)?\W*$|nanosec", table.header[column]):
        stated = "ns"
    if (link.unit or stated) is None or (link.unit and stated and link.unit != stated):
        cause = f"the file says {stated}" if stated else "the delays may be seconds or milliseconds"
        remedy = "remove it" if stated in ("us", "ns") else 'set it to "s" or "ms" accordingly'
        raise InputError(f"{table.path}: {table.setting('unit')}: {cause}; {remedy}")
    return table.numbers(column) / _PER_S[str(link.unit or stated)]


def _repeats(table: Table, column: int) -> Ints:
    """How often each row of a histogram comes in the trace."""
    weights = table.complete_numbers(column)
    cumulative = table.find_stem(*_CUMULATIVE) == column or (
        _weight_column(table) != column and _rises_to_one(weights)
    )
    if cumulative:
        weights = np.diff(weights, prepend=0)
    wrong = np.flatnonzero((weights < 0) | (weights > limits.MAGNITUDE)).tolist()
    if wrong or not weights.any():
        remedy = "sort the rows so that it rises" if cumulative else "give counts or shares of 0 or more"
        raise table.error(wrong or [0], f"is no weight; {remedy}", column)
    total, whole = weights.sum(), not (weights % 1).any()
    if (cumulative or not whole) and min(abs(total - 1), abs(total / 100 - 1)) > 0.005:
        table.warn(f"the shares in {table.listed([column])} add up to {total:g}, and are scaled to a whole")
    if not whole or total > _HISTOGRAM_MESSAGES:
        weights = np.diff(np.round(np.cumsum(weights) / total * _HISTOGRAM_MESSAGES), prepend=0)
    return weights.astype(np.int64)


def _blanks_are_unmeasured(table: Table, column: int, blank: Flags, link: LinkTable) -> bool:
    if link.missing is not None or not blank.any() or blank.all():
        return link.missing == "unmeasured"
    rows, remedy = np.flatnonzero(blank).tolist(), f'set {table.setting("missing")} to "lost" or "unmeasured"'
    if blank.mean() >= 0.5:  # more likely a logger that pings less often than it writes
        text = f"may be a lost message or no measurement, in {len(rows):,} of {len(table):,} rows; {remedy}"
        raise table.error(rows, text, column)
    table.warn(f"{table.on_rows(rows)}: no delay, which counts as a lost message; {remedy}")
    return False
