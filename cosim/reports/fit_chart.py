"""The figure of `cosim fit`: each room's predictions beside what was measured."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.fitting.facts import FittedRoom
from cosim.reports.drawing import BLUE, GREY, INK, ORANGE, Chart, label, legend

_MOST_TRACES = 4
_MOST_NAMES = 30
_COLOURS = {"no change": GREY, "first-order": BLUE, "two-mass": ORANGE}


def fit_chart(rooms: list[FittedRoom]) -> Chart:
    """For rooms that have a held-out part. The worst fits are drawn in time, and all in one panel."""
    rooms = sorted(rooms, key=lambda room: -(room.facts["rmse_c"] or 0))
    count = min(len(rooms), _MOST_TRACES) + (len(rooms) > 1)
    figure = Figure(figsize=(10, 2.6 * count + 0.4), layout="constrained")
    panels = list(figure.subplots(count, squeeze=False)[:, 0])
    if len(rooms) > 1:
        _errors(panels.pop(0), rooms)
    for axes, room in zip(panels, rooms, strict=False):
        _trace(axes, room)
    return Chart("fit", "Predictions on the part of the record that was not fitted", figure)


def _errors_c(room: FittedRoom) -> dict[str, float | None]:
    facts = room.facts
    errors_c = facts["no_change_rmse_c"], facts["rmse_c"], (facts["two_mass"] or {}).get("rmse_c")
    return dict(zip(_COLOURS, errors_c, strict=True))


def _errors(axes: Axes, rooms: list[FittedRoom]) -> None:
    entries = []
    for name, colour in _COLOURS.items():
        if points := [(n, c) for n, room in enumerate(rooms) if (c := _errors_c(room)[name]) is not None]:
            entries.append((axes.plot(*zip(*points, strict=True), "o", color=colour)[0], name))
    axes.set(ylabel="held-out RMS error (C)", xlabel="rooms, the worst fit first", ylim=(0, None))
    if len(rooms) <= _MOST_NAMES:
        axes.set_xticks(range(len(rooms)), [label(room.facts["id"], 14) for room in rooms], rotation=30)
    legend(axes, entries)


def _trace(axes: Axes, room: FittedRoom) -> None:
    held_out, errors_c = room.held_out, _errors_c(room)
    assert held_out is not None
    days = held_out.record.at_min[held_out.last] / 1440
    entries = []
    for name, values_c in {"no change": held_out.unchanged_c, **room.predicted_c}.items():
        (dots,) = axes.plot(days, values_c, ".", markersize=2.5, color=_COLOURS[name], rasterized=True)
        entries.append((dots, f"{name}: {errors_c[name]:.2f} C"))
    (line,) = axes.plot(days, held_out.measured_c, color=INK, linewidth=0.7)
    axes.set(
        ylabel=f"{label(room.facts['id'], 24)} (C)",
        xlabel=f"days from the record's start; each dot is predicted {held_out.ahead_min:.0f} min earlier",
    )
    legend(axes, [(line, "measured"), *entries])
