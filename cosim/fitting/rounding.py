"""Take the rounding out of readings, given a fitted path.

A rounded reading's error follows the temperature like a saw. A thermostat keeps the room on a few of its
teeth, so the error does not average out, and least squares would bias C. A reading says only that the
sensor was in an interval, and a fit to the readings made here climbs that likelihood (Fisher scoring).
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr

from scenarios.arrays import Floats

_LEAST_NOISE = 0.04  # of a step. With less, the likelihood is so steep that scoring overshoots


def resolution_c(readings_c: Floats) -> float:
    """The usual step between the values that occur; infinite if there is only one."""
    steps_c = np.diff(np.unique(readings_c[~np.isnan(readings_c)]))
    return float(np.median(steps_c)) if len(steps_c) else np.inf


def unrounded_c(readings_c: Floats, path_c: Floats, step_c: float) -> Floats | None:
    """Readings whose error has a mean of 0 wherever the path is in its interval.

    None if the noise is at least half a step, which leaves under 1 % of the saw.
    """
    off = (readings_c - path_c) / step_c
    if np.var(off) > 0.5**2 + 1 / 12:
        return None
    noise = minimize_scalar(
        lambda noise: -_log_chance(off, noise).sum(), bounds=(_LEAST_NOISE, 1), options={"xatol": 1e-3}
    ).x
    # All that a reading could have been. Together they give the information of one.
    others = off[:, None] - np.round(off)[:, None] + np.arange(-2, 3)
    information = np.mean(np.sum(np.exp(_log_chance(others, noise)) * _score(others, noise) ** 2, axis=1))
    return np.asarray(path_c + step_c * _score(off, noise) / information)


def _log_chance(off: Floats, noise: float) -> Floats:
    """Of a reading so far from the path, both in steps."""
    near, far = log_ndtr((0.5 - np.abs(off)) / noise), log_ndtr((-0.5 - np.abs(off)) / noise)
    return np.asarray(near + np.log1p(-np.exp(far - near)))


def _score(off: Floats, noise: float) -> Floats:
    """The slope of that as the path rises."""
    chance = _log_chance(off, noise)
    low, high = (np.exp(-(((off + end) / noise) ** 2) / 2 - chance) for end in (-0.5, 0.5))
    return np.asarray((low - high) / noise / np.sqrt(2 * np.pi))
