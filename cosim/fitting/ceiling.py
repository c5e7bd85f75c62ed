"""The most that a unit draws, as far as its record shows it."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import median_abs_deviation

from scenarios.arrays import Floats
from scenarios.readers.records import Record

_REACHED_MIN = 60  # in all, so that a spike cannot widen the band
_NEAR = 0.06  # of the ceiling; OCHRE's heat pumps at full load scatter by this much
_LEAST_SPAN_C = 5
_LEAST_ROWS = 12  # any few rows lie on some line
_BALANCE_C = 15  # gains put the ambient at which a room needs no heat at most this far from its temperature
_PILE = 4  # times more rows at the full load than just below: 40 with noise alone, 2 if they spread evenly
_MOST_NOISE = 0.12  # of the full load; no meter scatters more
_RUNNING = 0.7  # of the highest power: a meter's noise of 10 % leaves most of the full load's rows above it
_BEYOND_C = 10  # a falling ceiling is continued this far, since a table holds its end values


def rated_kw(record: Record) -> float:
    """The power that the unit reached for an hour in all, less what the meter's noise adds to that."""
    power_kw, minutes = record.power_kw[:-1], _known_min(record)
    reached_kw = max(_reached(power_kw, minutes, _REACHED_MIN), 0.0)
    high = (power_kw > _RUNNING * reached_kw) & (minutes > 0)
    bends_kw = np.diff(power_kw, 2)[high[:-2] & high[1:-1] & high[2:]]
    if len(bends_kw) < _LEAST_ROWS:
        return reached_kw
    noise_kw = median_abs_deviation(bends_kw, scale="normal") / np.sqrt(6)
    # The top hour of weeks lies up to 3 deviations above the full load, whose rows reach 2 below it.
    full_kw = float(np.median(power_kw[high & (power_kw >= reached_kw - 5 * noise_kw)]))
    # A cycling unit's rows scatter too, but they do not pile up.
    short_kw = full_kw - power_kw
    near, below = np.abs(short_kw) <= 2 * noise_kw, np.abs(short_kw - 3 * noise_kw) < noise_kw
    piled = near.sum() > _PILE * below.sum() and noise_kw < _MOST_NOISE * full_kw
    return min(reached_kw, full_kw) if piled else reached_kw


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

    edge_slope = minimize_scalar(loss, bounds=(-rated / 10, rated / 10)).x
    line_kw = edge_kw(edge_slope)
    short = 1 - power_kw / np.maximum(line_kw, rated / 10)
    full, nearly = (np.abs(short) <= _NEAR) & (minutes > 0), (short > _NEAR) & (short <= 2 * _NEAR)
    # Rows pile up at a ceiling. They do so along a steady load too, but then the unit never rests.
    full_min, nearly_min, rest_min = (float(minutes @ rows) for rows in (full, nearly, short > 0.5))
    if full_min < 2 * max(_REACHED_MIN, nearly_min) or rest_min < minutes.sum() / 10:
        return None
    ends_c = np.array([ambient_c[full].min(), ambient_c[full].max()])
    if np.ptp(ends_c) < _LEAST_SPAN_C or full.sum() < _LEAST_ROWS:
        return None
    line = np.polyfit(ambient_c[full], power_kw[full], 1)
    if min(abs(line[0]), abs(edge_slope)) * np.ptp(ends_c) < _NEAR * rated:
        return None
    # A line that falls to nothing near the room's own temperature is the demand for heat, and no limit.
    readings_c = record.temperature_c[~np.isnan(record.temperature_c)]
    if not len(readings_c) or abs(-line[1] / line[0] - np.median(readings_c)) < _BALANCE_C:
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
