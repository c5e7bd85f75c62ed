"""Fit a first-order or a two-mass room to a record, by the error of its simulated path over windows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from cosim.fitting.regression import Uncertainty
from cosim.fitting.response import Modes
from cosim.fitting.rounding import resolution_c, unrounded_c
from cosim.fitting.windows import Windows
from scenarios.arrays import Floats, Ints
from scenarios.readers.records import Record

DAILY_STEP_MIN = 180
LEAST_NOISE_C = 0.005  # finer than any room's sensor
_LEAST_DAYS = 3  # to tell a daily pattern from what happened once
_LONGEST_MIN = 5000 * 60.0  # no building's time constant comes near it
_LEAST_FREEDOM = 20
# The least is as good as none. With a higher limit the fit of a real building follows single steps: on the
# houses of docs/fit.md and docs/ochre.md, 1 and 3 predict an hour ahead worse than this does.
_DRIFTS = (0.003, 0.3)
_SECOND_MODE_CHI2 = 9.2  # two more parameters lower the error by this much in 1 % of first-order rooms
_MOST_SCORINGS = 8  # two or three do, unless the sensor has no noise
# A term stays if its fitted size would come by chance less often than this. Dropping a real steady gain
# biases R, and keeping a false daily pattern costs seven parameters.
GAINS = {"daily": 0.001, "sun": 0.01, "steady": 0.05}


def gain_terms(record: Record) -> dict[str, Floats]:
    """Rows x columns of each gain that the record could show. The daily columns have a mean of 0."""
    terms = {"steady": np.ones((len(record), 1))}
    if record.sun_kw_per_m2 is not None and record.sun_kw_per_m2.any():
        terms["sun"] = record.sun_kw_per_m2[:, None]
    if record.clock_min is not None and record.at_min[-1] >= _LEAST_DAYS * 1440:
        inside = np.eye(1440 // DAILY_STEP_MIN)[(record.clock_min // DAILY_STEP_MIN).astype(int)]
        terms["daily"] = inside[:, 1:] - inside[:, :1]
    return terms


@dataclass(frozen=True)
class Dynamics:
    """A fitted room. `values` are the numbers of `Modes.of`, then the degrees for one unit of each input."""

    values: Floats
    order: int  # how many of them shape the modes
    places: dict[str, Ints]  # of "power" and of each gain's values
    uncertainty: Uncertainty
    at_bound: bool  # whether a time constant ran to the end of what is searched
    drift: float  # of the heat that the record does not show, as `Windows.weighted` takes it
    smoothed_c: Floats  # the path with that heat, at the readings that were fitted
    variance: float  # of the weighted errors, with every gain and the readings as they are
    with_steady: Dynamics | None = None  # the fit from which a steady gain was dropped

    @cached_property
    def modes(self) -> Modes:
        return Modes.of(self.values[: self.order])

    def __getitem__(self, name: str) -> Floats:
        return self.values[self.places[name]]

    def value(self, quantity: Callable[[Modes, float], float]) -> tuple[float, float]:
        """A function of the modes and the degrees per kW, and its 95 % margin as a share of it."""

        def at(values: Floats) -> float:
            return quantity(Modes.of(values[: self.order]), abs(values[self.order]) + 1e-30)

        value = at(self.values)
        margin = self.uncertainty.margin(at) / value if value > 0 else np.inf
        if self.with_steady:  # a gain that the record does not show may still be there
            other, other_margin = self.with_steady.value(quantity)
            margin = max(margin, float(np.hypot(other_margin * other, other - value) / value))
        return float(value), float(margin)

    def heat(self, name: str) -> tuple[float, float | None]:
        """The "steady" gain or the "sun"'s aperture at a COP of 1, and its 95 % margin if it was fitted."""
        if name not in self.places:
            dropped = self.with_steady.heat(name) if self.with_steady and name == "steady" else None
            return 0.0, dropped and math.hypot(dropped[0], dropped[1] or 0)

        def at(values: Floats) -> float:
            return float(values[self.places[name][0]] / abs(values[self.order]))

        return at(self.values), self.uncertainty.margin(at)

    def path_c(self, record: Record) -> Floats:
        """The temperature that the record's inputs give, from an arbitrary start."""
        inputs = {"power": record.power_kw[:, None], **gain_terms(record)}
        steady_c = record.ambient_c + sum(inputs[name] @ self[name] for name in self.places)
        return self.modes.response(record.at_min, steady_c[:, None])[:, 0]


def fit_dynamics(
    record: Record,
    length_min: float,
    gains: Collection[str],
    first_order: Dynamics | None = None,
    lag: bool = False,
) -> Dynamics | None:
    """None if the record has too few readings. Given its first-order fit, this fits the two-mass room,
    or with `lag` the room behind a slow sensor or radiator, and gives None if that does no better.

    `gains` names those that may be fitted; any that the record does not show is dropped.
    With an infinite length, the air starts at its first reading.
    """
    windows = Windows(record, length_min, 2 if first_order else 1)
    terms = {name: term for name, term in gain_terms(record).items() if name in gains}
    if windows.freedom < _LEAST_FREEDOM + sum(term.shape[1] for term in terms.values()):
        return None
    bounds = _bounds(record)
    if first_order and lag:
        starts = [np.array([bounds[0] + longer, first_order.values[0]]) for longer in (0.1, 1.5, 3)]
    elif first_order:
        slow = np.clip(first_order.values[0] + 0.5, *bounds)
        fast = np.linspace(bounds[0] + 1, max(slow - 1, bounds[0] + 1), 4)
        starts = [np.array([one, slow, logit]) for one in fast for logit in (-3.0, -1.0)]
    else:
        starts = _one_mode_starts(record)
    fitted = _solve(record, windows, terms, starts, _DRIFTS[1])
    variance = fitted.variance
    if first_order and variance * (1 + _SECOND_MODE_CHI2 / windows.freedom) >= first_order.variance:
        return None
    readings_c, step_c = record.temperature_c[windows.rows], resolution_c(record.temperature_c)
    for _ in range(_MOST_SCORINGS if np.isfinite(step_c) and not fitted.at_bound else 0):
        if (scored_c := unrounded_c(readings_c, fitted.smoothed_c, step_c)) is None:
            break
        record = replace(record, temperature_c=record.temperature_c.copy())
        record.temperature_c[windows.rows] = scored_c
        last, fitted = fitted, _solve(record, windows, terms, [fitted.values[: fitted.order]], fitted.drift)
        if np.std(fitted.smoothed_c - last.smoothed_c) < 0.002 * step_c:
            break
    for name, chance in GAINS.items():
        if name not in terms or (name == "steady" and "daily" in terms):
            continue
        cools = name == "sun" and fitted[name][0] < 0
        if cools or fitted.uncertainty.chance(fitted.places[name]) > chance:
            del terms[name]
            fewer = _solve(record, windows, terms, [fitted.values[: fitted.order]], fitted.drift)
            fitted = replace(fewer, with_steady=fitted) if name == "steady" else fewer
    return replace(fitted, variance=variance)


def fit_capacitance(record: Record, length_min: float, two_mass: Dynamics) -> Dynamics:
    """The first-order room that has the two-mass room's steady state, so that only its C is fitted."""
    terms = {name: term for name, term in gain_terms(record).items() if name in two_mass.places}
    windows, fixed = Windows(record, length_min, 1), two_mass.values[two_mass.order :]
    return _solve(record, windows, terms, _one_mode_starts(record), _DRIFTS[1], fixed)


def _one_mode_starts(record: Record) -> list[Floats]:
    return list(np.linspace(*_bounds(record), 9)[1:-1, None])


def _bounds(record: Record) -> tuple[float, float]:
    """Of the time constants' logarithms."""
    return math.log(record.step_min / 4), math.log(max(_LONGEST_MIN, 100 * record.step_min))


def _solve(
    record: Record,
    windows: Windows,
    terms: dict[str, Floats],
    starts: list[Floats],
    drift: float,
    fixed: Floats | None = None,
) -> Dynamics:
    """Search the modes and the drift. The linear values are `fixed`, or solved for at each trial."""
    terms = {"power": record.power_kw[:, None], **terms}
    inputs = np.hstack([record.ambient_c[:, None], *terms.values()])

    def regression(shape: Floats, drift: float) -> tuple[Floats, Floats, float]:
        modes = Modes.of(shape)
        responses = modes.response(record.at_min, inputs)
        responses[:, 0] = record.temperature_c - responses[:, 0]
        columns, spread = windows.weighted(responses, modes, drift)
        return columns[:, 1:], columns[:, 0], spread

    def linear_of(columns: Floats, wanted_c: Floats) -> Floats:
        return np.asarray(np.linalg.lstsq(columns, wanted_c)[0] if fixed is None else fixed, float)

    def residuals(trial: Floats) -> Floats:
        columns, wanted_c, spread = regression(trial[:-1], math.exp(trial[-1]))
        return spread * (wanted_c - columns @ linear_of(columns, wanted_c))

    order = len(starts[0])
    ends = zip(_bounds(record), (-9, 9), np.log(_DRIFTS), strict=True)
    low, high = (np.append([end, end, limit][:order], last) for end, limit, last in ends)
    trials = [np.clip(np.append(shape, math.log(drift)), low, high) for shape in starts]
    start = min(trials, key=lambda trial: float(np.sum(residuals(trial) ** 2)))
    ftol = 0.01 / len(windows.rows)  # the values then move by a tenth of their standard deviation
    found = least_squares(
        residuals, start, bounds=(low, high), diff_step=1e-4, ftol=ftol, gtol=1e-12, max_nfev=30
    )
    shape, drift = found.x[:-1], math.exp(found.x[-1])
    columns, wanted_c, _ = regression(shape, drift)
    linear = linear_of(columns, wanted_c)
    errors_c = wanted_c - columns @ linear

    def errors_at(shape: Floats) -> Floats:
        columns, wanted_c, _ = regression(shape, drift)
        return wanted_c - columns @ linear

    slopes = np.column_stack(
        [(errors_at(shape - step) - errors_at(shape + step)) / 2e-4 for step in 1e-4 * np.eye(order)]
    )
    values, lasts = np.append(shape, linear), order + np.cumsum([term.shape[1] for term in terms.values()])
    places = {
        name: np.arange(end - terms[name].shape[1], end) for name, end in zip(terms, lasts, strict=True)
    }
    # A row's weather may be the mean of its step, or the value at its time, which is half a step apart.
    weather_c = record.ambient_c + (terms["sun"] @ values[places["sun"]] if "sun" in terms else 0)
    change_c = np.append(np.diff(weather_c) * (np.diff(record.stretch) == 0), 0)
    modes = Modes.of(shape)
    doubt_c = windows.weighted(modes.response(record.at_min, change_c[:, None] / 2), modes, drift)[0][:, 0]
    uncertainty = Uncertainty(
        values, np.hstack([slopes, columns]) if fixed is None else slopes, errors_c, windows.freedom,
        windows.reading, LEAST_NOISE_C, doubt_c,
    )  # fmt: skip
    at_bound = bool(np.minimum(found.x - low, high - found.x)[:-1].min() < 0.05)
    smoothed_c = record.temperature_c[windows.rows] - errors_c[: len(windows.rows)]
    return Dynamics(
        values, order, places, uncertainty, at_bound, drift, smoothed_c, 2 * found.cost / windows.freedom
    )
