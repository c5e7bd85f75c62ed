"""The command line: arguments in, one outcome and an exit status out."""

import gc
import io
import json
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import cosim
from cosim.outcome import Outcome, out_of_memory

app = typer.Typer(
    help="Compute a virtual power plant's power band, and test it in a co-simulation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Scenario = Annotated[str, typer.Argument(help="A TOML file, or a bundled name such as paper-day.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a key; repeatable.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
At = Annotated[str | None, typer.Option(metavar="HH:MM", help="Run uncontrolled until then first.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Processes; all cores by default.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")]
Name = Annotated[str | None, typer.Option(metavar="NAME")]
BandFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE.csv", help="Anyone's band: start,lower_kw,upper_kw for each period."),
]


def _finish(work: Callable[[], Outcome], as_json: bool, *, strict: bool = True) -> None:
    try:
        # Whatever a library prints must not spoil the JSON.
        with redirect_stdout(sys.stderr):
            outcome = work()
    except cosim.InputError as error:
        for problem in error.problems:
            typer.echo(f"error: {problem}", err=True)
        raise typer.Exit(2) from None
    except (cosim.RunError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    except MemoryError as error:
        typer.echo(f"error: {out_of_memory(error)}", err=True)
        raise typer.Exit(1) from None
    typer.echo(json.dumps(outcome.as_dict(), allow_nan=False) if as_json else str(outcome))
    if strict and not outcome.ok:
        raise typer.Exit(1)


def _print_version(asked: bool) -> None:
    if asked:
        from cosim.results.versions import installed_version

        typer.echo(f"cosim {installed_version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Options that come before the command."""


@app.command()
def run(
    scenario: Scenario,
    out: Annotated[Path | None, typer.Option(metavar="RUN.h5", help="Write the results here.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from where --out stopped.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 if a promise is broken.")] = False,
    band: BandFile = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the co-simulation, and print the verdict."""
    _finish(
        lambda: cosim.run(scenario, out=out, resume=resume, band=band, overrides=overrides, progress=True),
        as_json,
        strict=strict,
    )


@app.command()
def evaluate(scenario: Scenario, at: At = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Compute one window's band."""
    _finish(lambda: cosim.evaluate(scenario, at=at, overrides=overrides), as_json, strict=False)


@app.command()
def validate(
    scenario: Scenario,
    band: BandFile = None,
    at: At = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Try to break one window's band in simulation."""
    _finish(lambda: cosim.validate(scenario, band=band, at=at, overrides=overrides, progress=True), as_json)


@app.command()
def sweep(
    scenario: Scenario,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results.csv.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A key and its values; repeatable.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs in each cell.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    band: BandFile = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run a grid of scenarios over seeds."""
    _finish(
        lambda: cosim.sweep(
            scenario,
            out=out,
            vary=vary,
            seeds=seeds,
            workers=workers,
            scheduler=scheduler,
            band=band,
            overrides=overrides,
            progress=True,
        ),
        as_json,
    )


@app.command()
def limit(
    scenario: Scenario,
    key: Annotated[str, typer.Option("--key", metavar="TABLE.KEY", help="Any key that takes a number.")],
    between: Annotated[str, typer.Option(metavar="A,B", help="The range to search.")],
    target: Annotated[float, typer.Option(metavar="SHARE", help="The share to deliver, such as 0.99.")],
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs of each value.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the runs here, to resume.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    band: BandFile = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Find the value of a key at which delivery falls below a target."""
    _finish(
        lambda: cosim.limit(
            scenario,
            key=key,
            between=between,
            target=target,
            seeds=seeds,
            out=out,
            workers=workers,
            scheduler=scheduler,
            band=band,
            overrides=overrides,
            progress=True,
        ),
        as_json,
    )


@app.command()
def report(
    source: Annotated[Path, typer.Argument(help="A run's result file, or a sweep's folder.")],
    out: Annotated[Path | None, typer.Option(metavar="PAGE.html", help="Write the page here.")] = None,
    figures: Annotated[
        str | None, typer.Option(metavar="png|svg|pdf", help="Also write each figure as a file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write one self-contained HTML page."""
    _finish(lambda: cosim.report(source, out=out, figures=figures), as_json)


@app.command()
def export(
    source: Annotated[Path, typer.Argument(help="A run's result file.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the tables.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write a run's results as CSV tables."""
    _finish(lambda: cosim.export(source, out=out), as_json)


@app.command()
def study(
    name: Annotated[
        str, typer.Argument(help="granularity, allowance, congestion, convergence or protocols.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for table and figure.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Reproduce one of the paper's studies, or compare the protocols."""
    _finish(lambda: cosim.study(name, out=out, overrides=overrides, progress=True), as_json)


@app.command()
def fit(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(help="A table: time, temperature_c, ambient_c, power_kw, id.")],
    out: Annotated[Path | None, typer.Option(metavar="DEVICES.csv", help="Write a device table.")] = None,
    figure: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the predictions.")] = None,
    cop: Annotated[float | None, typer.Option(metavar="X", help="Heat for each unit of power.")] = None,
    mode: Annotated[str | None, typer.Option(metavar="heating|cooling", help="Detected by default.")] = None,
    window_min: Annotated[int, typer.Option(metavar="N", help="How far ahead to predict.")] = 60,
    whole_path: Annotated[bool, typer.Option("--whole-path", help="Fit one path, not windows.")] = False,
    hold_out: Annotated[float, typer.Option(metavar="SHARE", help="The end, kept for testing.")] = 0.25,
    gains: Annotated[bool | None, typer.Option("--gains/--no-gains", help="Look for gains and sun.")] = None,
    two_mass: Annotated[bool, typer.Option("--two-mass", help="Write two-mass rooms.")] = False,
    comfort_c: Annotated[float, typer.Option(metavar="X", help="The table's comfort range.")] = 1.0,
    time_column: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Twice for a date and a time.")
    ] = None,
    temperature_column: Name = None,
    ambient_column: Name = None,
    power_column: Name = None,
    irradiance_column: Name = None,
    id_column: Name = None,
    temperature_unit: Annotated[str | None, typer.Option(metavar="c|f|k")] = None,
    power_unit: Annotated[str | None, typer.Option(metavar="kw|w|mw|kwh|wh")] = None,
    stamped_at: Annotated[
        str | None, typer.Option(metavar="start|end", help="Which end of its power's step a time marks.")
    ] = None,
    longest_step_min: Annotated[float | None, typer.Option(metavar="X", help="Longer is a hole.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="The rooms' clock.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="For 01/02/2024.")
    ] = None,
    century: Annotated[int | None, typer.Option(metavar="N", help="Added to a year below 100.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar=".|,")] = None,
    encoding: Name = None,
    sheet: Name = None,
    as_json: AsJson = False,
) -> None:
    """Fit rooms to measured records of temperature, ambient and power."""
    options: dict[str, Any] = context.params | {"time_column": time_column or None}
    del options["as_json"]
    _finish(lambda: cosim.fit(**options, progress=True), as_json)


@app.command()
def check(scenario: Scenario, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Read everything, and say what was understood."""
    _finish(lambda: cosim.check(scenario, overrides=overrides), as_json)


@app.command()
def init(
    name: Annotated[str | None, typer.Argument(help="A bundled scenario.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Write it here.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the bundled scenarios, or write one out to edit."""
    _finish(lambda: cosim.init(name, out=out), as_json)


def main() -> None:
    # Users' names and ids may hold characters that the console cannot encode.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # at Python's 700, the imports alone set off hundreds of collections
    try:
        app(prog_name="cosim")
    finally:
        gc.freeze()  # or Python would search all of numba's objects for garbage as it ends
