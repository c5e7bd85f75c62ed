"""Weigh the errors of a simulated path, allowing for heat that the record does not show.

That heat is steady within a window, and wanders from one to the next as the error of a forecast's ambient
does. It and the state after each hole are fitted away, which is generalised least squares, or a Kalman
smoother that may correct the path only once a window.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from cosim.fitting.response import Modes
from scenarios.arrays import Floats, Ints
from scenarios.readers.records import Record
from simulators.devices.weather import MEMORY_MIN

# Weights beside a reading's 1. Their ratio is as large as leaves the normal equations well conditioned.
_EXACT, _UNKNOWN = 300.0, 3e-4


class Windows:
    """A record's readings in windows that span no hole.

    The state after a hole is fitted too. Taken from the first reading, its noise would make the room look
    lighter. A whole path, whose length is infinite, is as published fits are: it starts at its first reading,
    and has no unrecorded heat.
    """

    def __init__(self, record: Record, length_min: float, states: int) -> None:
        rows = np.flatnonzero(~np.isnan(record.temperature_c))
        self.rows: Ints = rows[np.bincount(record.stretch[rows])[record.stretch[rows]] > states]
        stretch, at_min = record.stretch[self.rows], record.at_min[self.rows]
        place = (at_min - at_min[np.searchsorted(stretch, stretch)]) // length_min
        opens = np.diff(stretch, prepend=-1) != 0
        turns = opens | (np.diff(place, prepend=-1) != 0)
        self._first, self._window = np.flatnonzero(turns), np.cumsum(turns) - 1
        self._age_min = at_min - at_min[self._first][self._window]
        self._opens, self._apart_min = opens[self._first], np.diff(at_min[self._first], prepend=-np.inf)
        self._length_min = length_min
        self._weights = np.where(opens & np.isinf(length_min), _EXACT, 1.0)[:, None]
        self.freedom = len(self.rows) - states * int(opens.sum())
        # The reading that each of the weighted errors belongs to.
        self.reading: Ints = np.append(np.arange(len(self.rows)), np.repeat(self._first, states + 1))

    def weighted(self, values: Floats, modes: Modes, drift: float) -> tuple[Floats, float]:
        """Of rows x columns, the errors that are left at the readings, and then the surprises in the heat.

        `drift` is how far that heat typically moves the room in one window, in units of a reading's noise.
        The likelihood is highest where the errors, times the second result, have the least sum of squares.
        """
        basis, own, earlier = self._blocks(modes, drift)
        values = self._weights * values[self.rows]
        gram = np.add.reduceat(basis[:, :, None] * basis[:, None, :], self._first) + own.mT @ own
        gram[:-1] += earlier.mT @ earlier
        beside = own[1:].mT @ earlier
        root = _cholesky(gram, beside)
        wanted = np.stack([np.add.reduceat(one[:, None] * values, self._first) for one in basis.T], axis=1)
        hidden = cho_solve_banded((root, True), wanted.reshape(-1, values.shape[1]), check_finite=False)
        hidden = hidden.reshape(wanted.shape)
        surprises = own @ hidden
        surprises[1:] += earlier @ hidden[:-1]
        left = values - (basis[:, None, :] @ hidden[self._window])[:, 0]

        # The starts are parameters, so the covariance's determinant is that of a path with known starts.
        states = np.arange(len(modes.shares))
        gram[np.flatnonzero(self._opens)[:, None], states, states] += 1e30
        spread = float(np.log(_cholesky(gram, beside)[0]).sum() - np.log(own.diagonal(0, 1, 2)).sum())
        spread -= self._opens.sum() * len(states) * np.log(1e15 / _UNKNOWN)
        errors = np.vstack([left, -surprises.reshape(-1, values.shape[1])])
        return errors, float(np.exp(spread / len(self.rows)))

    def _blocks(self, modes: Modes, drift: float) -> tuple[Floats, Floats, Floats]:
        """How each window's modes and heat show in its readings, and how they follow from the last one's."""
        minutes, size = np.array(modes.time_constants_min), len(modes.shares) + 1
        heat_c = drift / float(modes.settled(self._length_min)) if np.isfinite(self._length_min) else 0.0
        decays = np.exp(-self._age_min[:, None] / minutes)
        basis = np.column_stack([decays, heat_c * (1 - decays @ modes.shares)])
        kept = np.exp(-self._apart_min[:, None] / np.append(minutes, MEMORY_MIN))
        step = kept[:, :, None] * np.eye(size)
        step[:, :-1, -1] = heat_c * np.array(modes.shares) * (1 - kept[:, :-1])
        step[self._opens, :-1] = 0
        weights = np.where(self._opens[:, None], _UNKNOWN, np.full(size, _EXACT))
        weights[:, -1] = 1 / np.sqrt(1 - kept[:, -1] ** 2)
        own = weights[:, :, None] * np.eye(size)
        return self._weights * basis, own, -(own @ step)[1:]


def _cholesky(diagonal: Floats, below: Floats) -> Floats:
    """The lower factor, in bands, of a symmetric matrix of these blocks."""
    count, size, _ = diagonal.shape
    columns = np.zeros((count, 3 * size, size))
    columns[:, :size], columns[:-1, size : 2 * size] = diagonal, below
    place = np.arange(size)
    bands = columns[:, np.arange(2 * size)[:, None] + place, place].transpose(1, 0, 2).reshape(2 * size, -1)
    return np.asarray(cholesky_banded(bands, lower=True, check_finite=False))
