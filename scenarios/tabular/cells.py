"""Cut a CSV or xlsx file into cells, and find the table among them."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from itertools import islice

from scenarios import limits
from scenarios.notation.numerals import Exact, any_number
from scenarios.notation.stamps import split
from scenarios.notation.zones import ZONE

Row = tuple[int, list[str]]  # its line in the file, and its cells

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD_ROWS = 200
_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_TOTALS = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt(summe)?|totaal|totale?|average|mean|合计|总计", re.IGNORECASE
)


@dataclass(frozen=True)
class Cells:
    header: list[str]  # empty names where the file has no header
    rows: list[Row]
    above: list[Row]  # titles and metadata
    below: list[Row]  # totals, notes and further tables
    separator: str  # empty for a spreadsheet
    whole: list[Row] = field(default_factory=list)  # every row of the file

    @property
    def notes(self) -> list[Row]:
        """The lines of text below the table."""
        return [row for row in self.below[:20] if not any(map(_is_value, row[1]))]


def plain_name(name: str) -> str:
    """A column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def stem(name: str) -> str:
    """A plain name without its unit or format in brackets, and without its time zone."""
    return plain_name(ZONE.sub("", _BRACKETS.sub("", unicodedata.normalize("NFKC", name))))


def from_text(text: str, names: Collection[str]) -> Cells:
    """Find the table, with the help of its expected column `names`. A ValueError says the remedy."""
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        return _frame(_text_rows("\n" + text[declared.end() :], declared[1]), names, declared[1])
    if text.count("\n") > limits.TABLE_ROWS:
        raise ValueError(f"has more than the limit of {limits.TABLE_ROWS:,} lines; cut it down")
    sample = text[:200_000]

    def fit(separator: str) -> tuple[float, ...]:
        try:
            head = list(islice(_text_rows(sample, separator, strict=False), _HEAD_ROWS))
        except ValueError:
            return (-1,)
        at, matches = _header_at(head, names)
        width = len(head[at][1]) if at is not None else _usual_width(head)
        body = head[0 if at is None else at + 1 :]
        cells = [cell for _, row in body[:20] for cell in row if cell]
        regular = sum(not any(row[width:]) for _, row in body) / max(len(body), 1)
        readable = sum(map(_is_value, cells)) / max(len(cells), 1)
        if separator == " ":  # the last resort: names and stamps hold spaces too
            even = width > 1 and all(len(row) == width for _, row in body)
            even = even and not (at is not None and re.search("[,;|]", " ".join(head[at][1])))
            return (matches if even else -1, regular > 0.5, readable - 0.5, 0)
        return matches, regular > 0.5, readable, width

    separator = max(_SEPARATORS, key=fit)
    return _frame(_text_rows(text, separator), names, separator)


def _text_rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and reader.line_num > line and _swallowed_rows(cells, separator):
                raise ValueError(f"line {line}: a quote is opened and not closed; remove or close it")
            if any(row := [_bare(cell) for cell in cells]):
                yield line, _trimmed(row) if separator == " " else row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line}: a cell is too long; close any open quote") from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what look like rows of the table."""
    parts = (part for cell in cells for part in cell.split("\n")[1:])
    return any(separator in part and any(map(_is_value, part.split(separator))) for part in parts)


def _bare(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff\u200e")
    if cell.startswith('="') and cell.endswith('"'):  # exports write this to keep a cell as text
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and cell.count("'") == 1 else cell


def _trimmed(cells: Iterable[str]) -> list[str]:
    row = list(cells)
    while row and not row[-1]:
        row.pop()
    return row


def from_workbook(data: bytes, names: Collection[str], sheet: str | None) -> Cells:
    """Find the table, with the help of its expected column `names`. A ValueError says the remedy."""
    sheets = {title: rows for title, rows in _sheets(data).items() if rows}
    listed = ", ".join(f'"{title}"' for title in sheets)
    if sheet is not None:
        chosen = [title for title in sheets if plain_name(title) == plain_name(sheet)]
    else:
        fits = {
            title: (_header_at(rows[:_HEAD_ROWS], names)[1], _usual_width(rows[:_HEAD_ROWS]) > 1)
            for title, rows in sheets.items()
        }
        chosen = [title for title in sheets if fits[title] == max(fits.values())]
    if sheets and len(chosen) != 1:
        raise ValueError(f"has the sheets {listed}; name one of them with the key sheet")
    return _frame(sheets[chosen[0]] if chosen else [], names, "")


def _sheets(data: bytes) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
                raise OverflowError(f"unzips to more than the limit of {limits.FILE_BYTES // 2**20} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            sheets = {}
            for page, source in zip(values.worksheets, formulas.worksheets, strict=True):
                page.reset_dimensions()  # some writers state wrong ones
                source.reset_dimensions()
                sheets[page.title] = list(_bounded(_sheet_rows(page.values, source.values)))
            return sheets
    except OverflowError as error:
        raise ValueError(f"{error}; cut it down") from None
    except Exception as error:  # a damaged workbook fails in any of the zip, XML and cell layers
        raise ValueError(f"is not a readable xlsx file ({type(error).__name__}); save it again") from None


def _sheet_rows(values: Iterable[Iterable[object]], formulas: Iterable[Iterable[object]]) -> Iterator[Row]:
    for line, (cells, sources) in enumerate(zip(values, formulas, strict=True), 1):
        if line > limits.TABLE_ROWS:
            raise OverflowError(f"has more than the limit of {limits.TABLE_ROWS:,} rows")
        # A formula that was never calculated must not pass for an empty cell.
        pairs = zip(cells, sources, strict=True)
        if row := _trimmed(_cell_text(source if cell is None else cell) for cell, source in pairs):
            yield line, row


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=5)).isoformat(" ", "milliseconds")[:-1].removesuffix(".00")
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return "" if value is None else _bare(str(value))


def _bounded(rows: Iterable[Row]) -> Iterator[Row]:
    cells = 0
    for row in rows:
        cells += len(row[1])
        if cells > limits.TABLE_CELLS:
            raise OverflowError(f"has more than the limit of {limits.TABLE_CELLS:,} cells")
        yield row


def _is_value(cell: str) -> bool:
    return not math.isnan(any_number(cell)) or split(cell) is not None


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _header_at(head: list[Row], names: Collection[str]) -> tuple[int | None, int]:
    """The header's place among the first rows, and how many of the expected names it has."""
    wanted = set(map(plain_name, names)) - {""}
    matches = [len(wanted & {*map(plain_name, cells), *map(_zoneless, cells)}) for _, cells in head]
    values = [any(map(_is_value, cells)) for _, cells in head]
    if any(matches):
        # A title or a line of metadata may hold one of the names too.
        at = max(range(len(head)), key=lambda i: (matches[i], not values[i], _filled(head[i][1]), -i))
        return at, matches[at]
    # Otherwise it is the row of words above the longest stretch of rows with values.
    best, longest, length = None, 0, 0
    for index in reversed(range(-1, len(head))):
        if index >= 0 and values[index]:
            length += 1
            continue
        if length >= max(longest, 1):
            best, longest = index, length
        length = 0
    if best is None:
        return (0 if head else None), 0
    while best > 0 and not values[best - 1] and _is_units(head[best][1]):
        best -= 1
    return (best if best >= 0 else None), 0


def _zoneless(name: str) -> str:
    return stem(name) if len(name) < 80 and ZONE.search(name) else ""


def _is_units(cells: list[str]) -> bool:
    unit = r"[\[(].*[\])]|[-%]?|[km]?wh?|°?[cfk]|m?s|min|h|°?[ck]/kw|kwh/°?[ck]|hh:mm(:ss)?"
    unit += r"|[ckm]?m|m/s|wh?/m\^?[2²]|hpa|mbar|lx|°|deg(rees)?"  # of a weather file's other columns
    return all(re.fullmatch(unit, cell, re.IGNORECASE) or ZONE.fullmatch(cell) for cell in cells)


def _frame(source: Iterable[Row], names: Collection[str], separator: str) -> Cells:
    try:
        rows = list(_bounded(source))
    except OverflowError as error:
        raise ValueError(f"{error}; cut it down") from None
    if not rows:
        raise ValueError("is empty; give a header and at least one row")
    at, _ = _header_at(rows[:_HEAD_ROWS], names)
    if at is None:
        return Cells([""] * _usual_width(rows[:_HEAD_ROWS]), rows, [], [], separator)
    header, above, body = rows[at][1], rows[:at], rows[at + 1 :]
    body = [row for row in body if not _repeats(row[1], header) and not _is_comment(row[1], len(header))]
    if body and _is_units(body[0][1]):
        units = body.pop(0)[1] + [""] * len(header)
        header = [_with_unit(name, unit) for name, unit in zip(header, units, strict=False)]
    end = _end_of_table(header, body)
    return Cells([header[0].lstrip("# "), *header[1:]], body[:end], above, body[end:], separator, rows)


def each_table(grid: Cells) -> list[Cells]:
    """The tables of a file that has several below each other, all beginning with the same column."""
    first = grid.header[0]
    starts: list[int] = []
    seen: set[str] = set()
    for n, (_, cells) in enumerate(grid.whole[:-1]):
        if not first or cells[0] != first or any(map(_is_value, cells)):
            seen.add(cells[0])
        # A header that merely comes again, as on each page, is followed by new times.
        elif not starts or not _repeats(cells, grid.whole[starts[-1]][1]) or grid.whole[n + 1][1][0] in seen:
            starts.append(n)
            seen = set()
    if len(starts) < 2:
        return []
    return [
        _frame(grid.whole[: starts[0]] + grid.whole[begin:end], grid.whole[begin][1], grid.separator)
        for begin, end in zip(starts, [*starts[1:], len(grid.whole)], strict=True)
    ]


def _repeats(cells: list[str], header: list[str]) -> bool:
    return cells[0] == header[0] and _trimmed(cells) == _trimmed(header)


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]()-")
    return name if plain_name(name).endswith(plain_name(unit)) else f"{name} ({unit})"


def _is_comment(cells: list[str], width: int) -> bool:
    alone = _filled(cells) == 1 < width
    return (alone and cells[0].startswith(("#", "```"))) or (
        cells[0].startswith("# ") and not any(map(_is_value, cells))
    )


def _end_of_table(header: list[str], body: list[Row]) -> int:
    """Where another table begins, or else totals and notes."""
    end = next((n for n, (_, cells) in enumerate(body) if header[0] and cells[0] == header[0]), len(body))
    if end < len(body) and any(map(_is_value, body[end][1])):
        end = len(body)
    for n in reversed(range(end)):
        line, cells = body[n]
        first = next(cell for cell in cells if cell)
        total = _TOTALS.fullmatch(first.rstrip(":"))
        if not total and (_filled(cells) > 1 or " " not in first or _is_value(first)):
            break
        # A row with only words may be a note, or a device that has only an id.
        if total or ": " in first or len(cells) == 1 < len(header) or (n and line > body[n - 1][0] + 1):
            end = n
    return end
