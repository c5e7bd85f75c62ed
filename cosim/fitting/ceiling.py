"""The most that a unit draws, as far as its record shows it."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from scenarios.arrays import Floats
from scenarios.readers.records import Record

_REACHED_MIN = 60  # in all, so that a spike cannot widen the band
_NEAR = 0.06  # of the ceiling; OCHRE's heat pumps at full load scatter by this much
_LEAST_SPAN_C = 5
_BEYOND_C = 10  # a falling ceiling is continued this far, since a table holds its end values


def rated_kw(record: Record) -> float:
    """The power that the unit reached for an hour in all."""
    return max(_reached(record.power_kw[:-1], _known_min(record), _REACHED_MIN), 0.0)


def ceiling_kw(record: Record) -> list[tuple[float, float]] | None:
    """Two points of ambient and power, if the full load lies on a line that is not level."""
    power_kw, ambient_c, minutes = record.power_kw[:-1], record.ambient_c[:-1], _known_min(record)
    if not (rated := rated_kw(record)) or np.ptp(ambient_c) < _LEAST_SPAN_C:
        return None

    def edge_kw(slope: float) -> Floats:
        return slope * ambient_c + _reached(power_kw - slope * ambient_c, minutes, _REACHED_MIN / 2)

    def loss(slope: float) -> float:
        """Of a quantile regression, among the rows in which the unit runs."""
        above_kw, own_min = (power_kw - edge_kw(slope))[power_kw > rated / 10], minutes[power_kw > rated / 10]
        return float(own_min @ (np.maximum(above_kw, 0) - _REACHED_MIN / 2 / own_min.sum() * above_kw))

    line_kw = edge_kw(minimize_scalar(loss, bounds=(-rated / 10, rated / 10)).x)
    short = 1 - power_kw / np.maximum(line_kw, rated / 10)
    full, nearly = (np.abs(short) <= _NEAR) & (minutes > 0), (short > _NEAR) & (short <= 2 * _NEAR)
    # Rows pile up at a ceiling. They do so along a steady load too, but then the unit never rests.
    full_min, nearly_min, rest_min = (float(minutes @ rows) for rows in (full, nearly, short > 0.5))
    if full_min < 2 * max(_REACHED_MIN, nearly_min) or rest_min < minutes.sum() / 10:
        return None
    ends_c = np.array([ambient_c[full].min(), ambient_c[full].max()])
    if np.ptp(ends_c) < _LEAST_SPAN_C:
        return None
    line = np.polyfit(ambient_c[full], power_kw[full], 1)
    if abs(line[0]) * np.ptp(ends_c) < _NEAR * rated:
        return None
    ends_c += (-_BEYOND_C, 0) if line[0] > 0 else (0, _BEYOND_C)
    return [(at_c, max(float(np.polyval(line, at_c)), 0.0)) for at_c in ends_c.round(1).tolist()]


def _known_min(record: Record) -> Floats:
    return np.asarray(np.diff(record.at_min) * (np.diff(record.stretch) == 0))


def _reached(values: Floats, minutes: Floats, for_min: float) -> float:
    """The highest value that was held for so long in all; 0 if the record is shorter."""
    order = np.argsort(-values)
    reached = order[np.cumsum(minutes[order]) >= for_min]
    return float(values[reached[0]]) if len(reached) else 0.0
