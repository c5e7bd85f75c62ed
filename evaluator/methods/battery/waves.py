"""How far a battery flattens sine waves of load, and what each of its limits is worth for that.

The waves stand for any demand. They have every phase and several lengths, and are scaled to the fleet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Floats

_TINY = 1e-9
_HALVINGS = 14  # leave a peak uncertain by far less than tuning.WAVE_SOFTNESS


class Worth(NamedTuple):
    """By how much the waves' mean peak falls, in each period, for each unit by which something improves."""

    drawn: Floats  # the power that keeps a wave's states of charge falls
    after: Floats  # the same, weighted by the state of charge at the period's end
    before: Floats  # and by that at its start
    lower: Floats  # the lower limit on power falls
    upper: Floats  # the upper limit rises


def sine_waves(periods: int) -> Floats:
    """Periods x waves, in units of the devices' mean range of power."""
    shortest, longest = periods * np.array(tuning.WAVE_LENGTHS)
    lengths = np.geomspace(max(shortest, 2), max(longest, 2), tuning.WAVE_COUNTS[0])
    height, length = (one.ravel() for one in np.meshgrid(tuning.WAVE_HEIGHTS, lengths))
    # Each height and length has its phases shifted a little, so that every period meets some crest.
    phases = np.arange(len(length) * tuning.WAVE_COUNTS[1]).reshape(-1, len(length))
    turns = (np.arange(periods)[:, None, None] + 0.5) / length - phases / phases.size
    return np.asarray(height / 2 * np.cos(2 * np.pi * turns)).reshape(periods, -1)


def least_peaks(limits: Floats, loads: Floats) -> tuple[Floats, Worth]:
    """The least peak of each load and the battery together, and the gradient of their mean.

    To keep a level, it is best to charge as far as the level allows. So bisection finds the least one.

    Parameters
    ----------
    limits : ndarray
        5 x periods: the battery's empty power, rise and recall, and its lower and upper limit on power.
    loads : ndarray
        Periods x loads, in the same unit of power.
    """
    empty, rise, recall, lower, upper = limits[:, :, None]
    rise, upper = np.maximum(rise, _TINY), np.maximum(upper, empty)
    retention = np.clip(recall / np.roll(rise, 1), 0, 2)

    def held(level: Floats) -> Floats:
        """What the battery holds above empty at each period's end, in power times periods."""
        stored, last = np.minimum(level - loads, upper) - empty, 0.0
        for period in range(len(stored)):
            stored[period] = last = np.minimum(stored[period] + retention[period] * last, rise[period])
        return np.asarray(stored)

    missed, kept = (loads + lower).max(axis=0), (loads + upper).max(axis=0) + _TINY
    for _ in range(_HALVINGS):
        level = (missed + kept) / 2
        enough = held(level).min(axis=0) >= 0
        missed, kept = np.where(enough, missed, level), np.where(enough, level, kept)

    stored, levelled = held(kept), kept - loads < upper
    carried = (stored < rise) * retention
    slope = 1.0 * (stored < rise) * levelled  # of what is stored, by the level
    for period in range(1, len(slope)):
        slope[period] += carried[period] * slope[period - 1]
    # The limits that a slightly lower level would break share a load's price, which smooths the gradient.
    spare = np.array([np.where(slope > 1e-3, stored / np.maximum(slope, 1e-3), np.inf), kept - loads - lower])
    shares = np.exp((spare.min(axis=(0, 1)) - spare) / tuning.WAVE_SOFTNESS)
    shares /= shares.sum(axis=(0, 1))
    price = shares[0] / np.maximum(slope, 1e-3)
    for period in range(len(price) - 1, 0, -1):
        price[period - 1] += (stored[period - 1] < rise[period - 1]) * retention[period] * price[period]
    after = stored / rise
    before = np.vstack([0 * after[:1], after[:-1]])
    return kept, Worth(*np.mean([price, price * after, price * before, shares[1], price * ~levelled], axis=2))
