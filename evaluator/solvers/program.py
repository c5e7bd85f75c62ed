"""The rows that couple the devices, in a form that both engines solve.

    minimise  cost . z + quadratic . z^2 / 2 - log_weight . log z
    such that (weighted sums of the devices' deviations) + matrix z = rhs,  z >= 0

z holds the variables that belong to no device, such as the band's edges and the slacks. A row sums the
devices' power in one slot, which is one minute of the lower or the upper trajectory. Devices that every row
weighs alike form a group; without feeder limits there is only one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.problem import LinearLimit

LOW, HIGH = 0, 1


class Rows(NamedTuple):
    """The devices' side of the rows."""

    weights: Floats  # groups x rows
    slot: Ints  # 2 * minute + trajectory
    group: Ints  # of each device
    minutes: int
    period_min: int  # no step spans two periods


class Columns(NamedTuple):
    """`matrix`, in compressed columns."""

    first: Ints
    row: Ints
    value: Floats


@dataclass(frozen=True)
class Program:
    """The program in this module's docstring. `columns` is its matrix."""

    rows: Rows
    rhs: Floats
    columns: Columns
    cost: Floats
    quadratic: Floats
    log_weight: Floats
    size: Floats  # the order of magnitude of each z
    elastic: Flags  # penalised slacks that keep the rows solvable, and must end at zero
    is_guess: bool = False  # whether to give up as soon as it looks infeasible


@dataclass(frozen=True)
class Solution:
    """The lower and the upper trajectory, and the program's own variables."""

    low_kw: Floats  # each step's deviation from its reference power
    high_kw: Floats
    z: Floats
    complete: bool = True  # False if feasible, but stopped by the clock


class Builder:
    """Collects a program's rows and columns in blocks. Each method that adds some returns their indices.

    Parameters
    ----------
    reference_kw : ndarray
        The power from which the devices' deviations are measured, as minutes x devices.
    bus : ndarray of int
        Each device's bus, as an index into the limits' weights.
    limits : sequence of LinearLimit
        The linearised feeder limits.
    period_min : int
        The length of a period, in minutes.
    """

    def __init__(
        self, reference_kw: Floats, bus: Ints, limits: Sequence[LinearLimit], period_min: int
    ) -> None:
        self._minutes, self._period_min = len(reference_kw), period_min
        self._limits = limits
        self._rows: list[tuple[Floats, Ints, Floats]] = []
        self._columns: list[Floats] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._row_count = self._column_count = 0
        self._group = np.zeros(len(bus), np.int64)
        self.groups = 1
        if limits:
            # Buses that every limit weighs alike are one group.
            by_bus = np.array([limit.weights for limit in limits]).T
            self._limit_weights, group_of_bus = np.unique(by_bus, axis=0, return_inverse=True)
            self._group, self.groups = group_of_bus[bus], len(self._limit_weights)
            self._reference_kw = sum_by(reference_kw, self._group, self.groups)

    def rows(self, rhs: ArrayLike, weights: ArrayLike = 0.0, slot: ArrayLike = 0) -> Ints:
        """Add rows; `weights` are groups x rows, and by default the devices are not in them."""
        values = np.array(rhs, dtype=float, ndmin=1)
        count = len(values)
        self._rows.append((np.full((self.groups, count), weights, float), np.full(count, slot), values))
        self._row_count += count
        return np.arange(self._row_count - count, self._row_count)

    def balance_rows(self, side: int, rhs: Floats) -> Ints:
        """Add a row for each minute, which sums all devices on the trajectory `side`. `rhs` is in kW."""
        return self.rows(rhs, 1.0, 2 * np.arange(self._minutes) + side)

    def limit_rows(self, scale_kw: float, side: int | None = None) -> Ints:
        """The feeder's limits with their slacks, each on its own trajectory unless `side` is given."""
        if not self._limits:
            return np.zeros(0, np.int64)
        table = np.array([(len(one.bound_kw), one.first_min, one.high) for one in self._limits])
        counts, first_min, high = table.T
        index = np.repeat(np.arange(len(counts)), counts)
        minutes = np.arange(len(index)) + (first_min - np.cumsum(counts) + counts)[index]
        weights = self._limit_weights[:, index]
        bound_kw = np.concatenate([limit.bound_kw for limit in self._limits])
        room_kw = bound_kw - (self._reference_kw[minutes] * weights.T).sum(axis=1)
        rows = self.rows(room_kw, weights, 2 * minutes + (high[index] if side is None else side))
        self.enter(rows, self.columns(len(rows), np.maximum(room_kw, 0) + 0.02 * scale_kw), 1)
        return rows

    def columns(
        self,
        count: int,
        size: ArrayLike,
        cost: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
        log_weight: ArrayLike = 0.0,
        elastic: bool = False,
    ) -> Ints:
        """Add variables z >= 0. The arguments are the fields of `Program`."""
        block = np.empty((5, count))
        block[0], block[1], block[2], block[3], block[4] = cost, quadratic, log_weight, size, elastic
        self._columns.append(block)
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count)

    def enter(self, rows: Ints, columns: Ints, value: ArrayLike) -> None:
        """Set the matrix at each pair of a row and a column."""
        self._entries.append((rows, columns, np.full(len(rows), value, float)))

    def allowance(self, balance: Ints, budget_kw_min: Floats, settling_min: int) -> None:
        """Let these rows be missed in each period's first minutes, by its budget in all: equation (7)."""
        by_period = balance.reshape(len(budget_kw_min), -1)[:, :settling_min]
        for rows, budget in zip(by_period, budget_kw_min, strict=True):
            if budget > 0 and len(rows):
                total = self.rows(budget)
                size = budget / (2 * len(rows) + 1)
                self.enter(total, self.columns(1, size), 1)
                for sign in (1, -1):
                    spent = self.columns(len(rows), size)
                    self.enter(rows, spent, sign)
                    self.enter(np.repeat(total, len(rows)), spent, 1)

    def finish(self, is_guess: bool = False) -> Program:
        cost, quadratic, log_weight, size, elastic = np.concatenate(self._columns, axis=1)
        weights, slot, rhs = (np.concatenate(part, axis=-1) for part in zip(*self._rows, strict=True))
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.argsort(column, kind="stable")
        first = np.searchsorted(column[order], np.arange(self._column_count + 1))
        return Program(
            Rows(
                np.ascontiguousarray(weights),
                slot.astype(np.int64),
                self._group,
                self._minutes,
                self._period_min,
            ),
            rhs,
            Columns(first, row[order], value[order]),
            cost,
            quadratic,
            log_weight,
            size,
            elastic > 0,
            is_guess,
        )


def summed_prices(rows: Rows, row_prices: Floats) -> Floats:
    """The price of a kW that is held from the window's start, as groups x minutes' ends x trajectories."""
    by_slot = sum_by(rows.weights * row_prices, rows.slot + 2, 2 * rows.minutes + 2)
    return by_slot.reshape(len(by_slot), -1, 2).cumsum(axis=1)


def sum_by(power_kw: Floats, group: Ints, groups: int) -> Floats:
    """Sum minutes x devices into minutes x groups."""
    index = np.arange(len(power_kw))[:, None] * groups + group
    sums = np.bincount(index.ravel(), power_kw.ravel(), len(power_kw) * groups)
    return sums.reshape(len(power_kw), groups).astype(float, copy=False)
