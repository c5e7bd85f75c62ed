"""`cosim fit`: rooms' parameters from measured records, as a device table."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from rich.console import Console
from rich.progress import track

from cosim.fitting.facts import FitSettings, FittedRoom
from cosim.fitting.room import fit_room
from cosim.fitting.scenario_input import device_table, forecast_error
from cosim.outcome import Outcome
from cosim.results.journal import replacing
from scenarios.errors import InputError
from scenarios.readers.records import KEY, RecordForm, read_records

_FIGURES = (".png", ".svg", ".pdf")
_HEAD = (
    "room", "R (C/kW)", "C (kWh/C)", "step's C", "gain (kW)", "sun (m2)",
    "error (C)", "two-mass", "no change",
)  # fmt: skip
_WEATHER_ERROR_C = 5  # no forecast for the next hours is this bad
_MOST_LINES = 40


@dataclass(frozen=True, eq=False)
class Fitted(Outcome):
    """The room models that `cosim.fit` found, and the files that it wrote."""

    rooms: list[dict[str, Any]]
    forecast_error: dict[str, float] | None  # None unless a fit was tested
    warnings: list[str]
    out: Path | None
    figure: Path | None

    def __str__(self) -> str:
        rows = [list(_HEAD), *map(_row, self.rooms[:_MOST_LINES])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if len(self.rooms) > _MOST_LINES:
            lines.append(f"... and {len(self.rooms) - _MOST_LINES:,} more; --json and --out have all.")
        if ahead_min := next(filter(None, (room["ahead_min"] for room in self.rooms)), None):
            lines.append(
                f"Errors are RMS, {ahead_min:.0f} min ahead, on the record's end, of a fit that left it out."
            )
        noted: dict[str, list[str]] = {}
        for room in self.rooms:
            for note in room["notes"]:
                noted.setdefault(note, []).append(room["id"])
        for note, names in noted.items():
            lines.append(f"{_listed(names)}: {note}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        if self.forecast_error:
            keys = (f"{name} = {value:g}" for name, value in self.forecast_error.items())
            lines += ["", "Suggested for the scenario:", "[forecast_error]", *keys]
        if written := [str(path) for path in (self.out, self.figure) if path]:
            lines += ["", f"Wrote {' and '.join(written)}."]
        return "\n".join(lines)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def _row(room: dict[str, Any]) -> list[str]:
    def told(name: str, margin: str) -> str:
        return "not told" if room[name] is None else f"{room[name]:.4g} +/- {room[margin]:.1%}"

    def gain(name: str, margin: str) -> str:
        return "-" if room[margin] is None else f"{room[name]:.2f} +/- {room[margin]:.2f}"

    errors_c = room["rmse_c"], (room["two_mass"] or {}).get("rmse_c"), room["no_change_rmse_c"]
    return [
        room["id"],
        told("resistance_c_per_kw", "resistance_margin"),
        told("capacitance_kwh_per_c", "capacitance_margin"),
        f"{step:.4g}" if (step := room["step_capacitance_kwh_per_c"]) else "-",
        gain("mean_gain_kw", "gain_margin_kw"),
        gain("solar_aperture_m2", "solar_aperture_margin_m2"),
        *("-" if value is None else f"{value:.3f}" for value in errors_c),
    ]


def fit(
    source: str | Path,
    *,
    out: str | Path | None = None,
    figure: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Fitted:
    """Fit rooms to a record of temperature, ambient and power. docs/fit.md has the method.

    The room is C dT/dt = (ambient - T) / R + gains +/- COP p.

    Parameters
    ----------
    source : str or Path
        A CSV or xlsx table with `time`, `temperature_c`, `ambient_c`, `power_kw`, and optionally `id` and
        `irradiance_w_per_m2`.
    out : str or Path, optional
        Where to write the device table, for a scenario's `[[tcl]] file`. It leaves out a room whose R or C
        is not told.
    figure : str or Path, optional
        A PNG, SVG or PDF file of the held-out predictions. With `out`, the default is OUT-fit.png.
    progress : bool
        Whether to show progress on standard error.
    cop : float, optional
        Heat for each unit of the recorded power. The default is 1.
    mode : {"heating", "cooling"}, optional
        By default the record tells it.
    window_min : int
        How far ahead the rooms must predict, in minutes; 60 by default.
    whole_path : bool
        Whether to fit one simulated path from hole to hole, in place of windows.
    hold_out : float
        The share of each room's rows, at its end, on which a fit of the others is tested; 0.25 by default.
        The values then come from all rows, except in a whole path.
    gains : bool, optional
        Whether to look for gains and sun. By default it does, except in a whole path.
    two_mass : bool
        Whether the table gets the two-mass room, where the record tells it.
    comfort_c : float
        The table's comfort range, in C, which no record tells; 1 by default.
    time_column, temperature_column, ambient_column, power_column, irradiance_column, id_column : str
        The columns' names, where they are not the usual ones.
    temperature_unit : {"c", "f", "k"}, optional
    power_unit : {"kw", "w", "mw", "kwh", "wh"}, optional
        By default, from the columns' names. An energy is that of its row's step.
    longest_step_min : float, optional
        A longer step between two rows is a hole. By default it follows from the usual step.
    timezone, stamped_at, encoding, decimal, day_first, century, sheet : optional
        As for a scenario's time series.

    Returns
    -------
    Fitted
        `rooms` has each room's values, with None for one that the record cannot tell.

    Raises
    ------
    InputError
        If the file or an option is bad, or a result cannot be written.
    """
    source, table = Path(source), None if out is None else Path(out)
    settings, form = _read_options(options)
    picture = Path(figure) if figure is not None else table and table.parent / f"{table.stem}-fit.png"
    _check_targets(source, table, picture)
    try:
        records, warnings = read_records(source, form)
    except InputError as error:
        raise InputError(*map(_with_flags, error.problems)) from None
    warnings = [*map(_with_flags, dict.fromkeys(warnings))]
    if settings.cop is None:
        warnings.append("the power is taken as heat, with a COP of 1; for a heat pump give --cop")
    console = Console(stderr=True)
    silent = not (progress and console.is_terminal)
    shown = track(records, "fitting", console=console, transient=True, disable=silent)
    rooms = [fit_room(record, settings) for record in shown]

    if table and (told := [room for room in rooms if room.told]):
        _write(table, device_table(told, settings))
        warnings += _table_warnings(rooms, settings)
    elif table:
        warnings.append(f"{table} was not written, since the record tells both R and C of no room")
        table = None
    if picture and (tested := [room for room in rooms if room.held_out]):
        from cosim.reports.drawing import house_style
        from cosim.reports.fit_chart import fit_chart

        with house_style():
            _write(picture, fit_chart(tested).render(picture.suffix[1:].lower()))
    elif picture:
        warnings.append("there is no figure, since nothing was held out that could be predicted")
        picture = None
    if (suggested := forecast_error(rooms)) and suggested["ambient_c"] > _WEATHER_ERROR_C:
        warnings.append(
            "the suggested ambient_c is large because it stands for all heat that the fit misses; "
            "the irradiance, or finer steps, may lower it"
        )
    return Fitted([room.facts for room in rooms], suggested, warnings, table, picture)


def _flag(name: object) -> str:
    return f"--{str(name).replace('_', '-')}"


def _with_flags(text: str) -> str:
    """The table reader names a scenario's keys."""
    text = text.replace(f"set {KEY}.day_first to true or false", "give --day-first or --month-first")
    return re.sub(
        rf"(?<= )(?:{KEY}|time)\.({'|'.join(RecordForm.model_fields)})\b", lambda m: _flag(m[1]), text
    )


def _read_options(options: dict[str, Any]) -> tuple[FitSettings, RecordForm]:
    known = {*FitSettings.model_fields, *RecordForm.model_fields} - {"day"}
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
    given = {name: value for name, value in options.items() if value is not None}
    own = {name: given.pop(name) for name in FitSettings.model_fields if name in given}
    try:
        return FitSettings(**own), RecordForm(**given)
    except ValidationError as error:
        problems = (
            f"{_flag(one['loc'][0])}: {one['msg'].removeprefix('Value error, ')}" for one in error.errors()
        )
        raise InputError(*problems) from None


def _check_targets(source: Path, table: Path | None, picture: Path | None) -> None:
    if table and table.suffix.lower() in (".xlsx", *_FIGURES):
        raise InputError(f"--out {table}: the device table is CSV. End its name in .csv.")
    if picture and picture.suffix.lower() not in _FIGURES:
        raise InputError(f"--figure {picture}: end its name in one of {', '.join(_FIGURES)}.")
    for flag, path in (("--out", table), ("--figure", picture)):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"{flag} {path}: name a file in a folder that exists.")
        if path and path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{flag} {path}: this is the record itself. Choose another name.")


def _write(path: Path, content: bytes) -> None:
    try:
        with replacing(path, path.with_name(f"{path.name}.tmp")) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error}). Choose another place.") from None


def _table_warnings(rooms: list[FittedRoom], settings: FitSettings) -> list[str]:
    told = [room.facts for room in rooms if room.told]
    named = {
        "left out of the table, since R or C is not told": [one.facts for one in rooms if not one.told],
        "first-order in the table, since no second mass is told": [
            room for room in told if settings.two_mass and not room["two_mass"]
        ],
        'the power is on or off; if the unit cannot modulate, give [[tcl]] control = "on-off"': [
            room for room in told if room["on_off"]
        ],
    }
    return [f"{_listed([room['id'] for room in own])}: {text}" for text, own in named.items() if own]
