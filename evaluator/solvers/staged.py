"""The Schur complement, factorised period by period in time linear in the window's length.

Two periods meet only through the devices' states, so the matrix is quasiseparable [1]. Its Cholesky factor
has the same form, and follows from one pass that carries a matrix of states x states, as a Kalman filter
does. A row that ties several periods together, such as the sum of the widths, is eliminated last as a border.

References
----------
[1] Y. Eidelman and I. Gohberg, "On a new class of structured matrices", Integral Equations and Operator
    Theory 34(3), 1999.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from evaluator.compiled import bound, helper, in_place, inlined, kernel
from evaluator.interface.window import Floats, Ints
from evaluator.solvers import matrices
from evaluator.solvers.lanes import new_matrix
from evaluator.solvers.parts import Parts
from evaluator.solvers.program import Columns, Program
from evaluator.solvers.schur import Factors, add_columns, new_batch, sorted_rows, staged_response


def stages_of(program: Program) -> Ints:
    """Each row's period, or the number of periods for a row of the border."""
    rows, columns = program.rows, program.columns
    border, of_devices = rows.minutes // rows.period_min, rows.weights.any(axis=0)
    column = np.repeat(np.arange(len(program.cost)), np.diff(columns.first))

    def spans(index: Ints, count: int, period: Ints) -> tuple[Ints, Ints]:
        first, last = np.full(count, border), np.full(count, -1)
        np.minimum.at(first, index, period)
        np.maximum.at(last, index, np.where(period < border, period, -1))
        return first, last

    stage = np.where(of_devices, rows.slot // (2 * rows.period_min), border)
    of_column, _ = spans(column, len(program.cost), stage[columns.row])
    first, last = spans(columns.row, len(stage), of_column[column])
    stage = np.where(~of_devices & (first == last), first, stage)
    first, last = spans(column, len(program.cost), stage[columns.row])
    # No program has a variable in the devices' rows of two periods. If one had, all rows would be the border.
    return stage if (last <= first).all() else np.full(len(stage), border)


class StagedSystem:
    """Its time is linear in the number of periods, and quadratic in the number of devices."""

    def __init__(self, parts: Parts, program: Program, stage: Ints) -> None:
        rows = program.rows
        periods = rows.minutes // rows.period_min
        self._row_at: Ints = np.lexsort((rows.slot, rows.weights.any(axis=0), stage))
        columns = program.columns._replace(row=np.argsort(self._row_at)[program.columns.row])
        self._first = first = np.searchsorted(stage[self._row_at], np.arange(periods + 1))
        offset = np.repeat(first[:-1], np.diff(first))
        order = parts.order
        rows = sorted_rows(rows, self._row_at)
        rows.slot[~rows.weights.any(axis=0)] = 0
        count = first[-1]
        widest, states = np.diff(first).max(), 2 * len(order)
        self._fleet = Factors(
            new_matrix(count, widest),
            new_matrix(count, states),
            new_matrix(count, states),
            np.zeros((periods, len(order), 4)),
            new_matrix(1, widest),
        )
        padded = self._fleet.later.shape[1]
        sizes = (padded, states), (widest, states), (states, widest), (states, widest)
        room = (new_matrix(*size) for size in sizes)
        self._border = np.zeros((len(stage) - count, len(stage)))
        self._respond = bound(
            staged_response, parts.steps, rows, parts.it, order, new_batch(rows, 1), first, self._fleet
        )
        self._factorise = bound(_factorise, columns, offset, self._border, first, self._fleet, *room)
        self._substitute = bound(_substitute, first, self._fleet)

    def factorise(self, freedom: Floats, shift: float) -> bool:
        """As `DenseSystem.factorise`. The factor takes the place of `within` and `entering`."""
        self._respond()
        self._border[:] = 0.0
        if not self._factorise(freedom, shift):
            return False
        if not len(self._border):
            return True
        across, corner = self._border[:, : self._first[-1]], self._border[:, self._first[-1] :]
        self._answers = np.array([self._inner(row) for row in across])
        np.fill_diagonal(corner, corner.diagonal() * (1 + shift))
        self._corner, failed = dpotrf(corner - self._answers @ across.T)
        return not failed

    def solve(self, sums: Floats, prices: Floats) -> None:
        """As `DenseSystem.solve`."""
        count, by_stage = self._first[-1], sums[self._row_at]
        inner = self._inner(by_stage[:count])
        if len(self._border):
            by_stage[count:] = dpotrs(self._corner, by_stage[count:] - self._answers @ by_stage[:count])[0]
            inner -= by_stage[count:] @ self._answers
        by_stage[:count] = inner
        prices[self._row_at] = by_stage

    def _inner(self, sums: Floats) -> Floats:
        prices = sums.copy()
        self._substitute(np.zeros((2, self._fleet.later.shape[1])), prices)
        return prices


@kernel
def _factorise(
    columns: Columns,
    offset: Ints,
    border: Floats,
    first: Ints,
    fleet: Factors,
    explained: Floats,
    room: Floats,
    left: Floats,
    right: Floats,
    freedom: Floats,
    shift: float,
) -> bool:
    """`explained` becomes the part of the states' covariance that the periods so far explain."""
    add_columns(columns, freedom, offset, fleet.within, border, shift)
    states = len(left)
    for i in range(states):
        for j in range(states):
            explained[i, j] = 0.0
    for period in range(len(fleet.transfer)):
        begin, end = first[period], first[period + 1]
        block, later, own = fleet.within[begin:end], fleet.later[begin:end], fleet.entering[begin:end]
        through = np.dot(later, explained, room[: len(block)])
        for i in range(len(block)):
            for j in range(states):
                left[j, i], right[j, i] = through[i, j], later[i, j]
        matrices.subtract_lower(block, len(block), left, right, (0, states))
        if not matrices.factorise(block):
            return False
        _carry(fleet.transfer[period], through, own, explained)
        matrices.divide_rows(block, own)
        matrices.add_product(explained, (0, states), (0, states), 1.0, own, own, (0, len(own)))
    return True


@helper
def _carry(transfer: Floats, through: Floats, entering: Floats, explained: Floats) -> None:
    """In place: entering -= through T', and explained = T explained T'."""
    for n in range(len(transfer)):
        xx, xy, yx, yy = transfer[n, 0], transfer[n, 1], transfer[n, 2], transfer[n, 3]
        of_x, of_y = explained[2 * n], explained[2 * n + 1]
        for j in range(len(of_x)):
            of_x[j], of_y[j] = xx * of_x[j] + xy * of_y[j], yx * of_x[j] + yy * of_y[j]
    for row in range(len(explained)):
        _transfer(transfer, explained[row], 1)
    for row in range(len(through)):
        _transfer(transfer, through[row], 1)
        for j in range(through.shape[1]):
            entering[row, j] -= through[row, j]


@inlined
def _transfer(transfer: Floats, states: Floats, xy: int) -> None:
    """In place: states = T states if `xy` is 1, or T' states if it is 2."""
    for n in range(len(transfer)):
        x, y = states[2 * n], states[2 * n + 1]
        states[2 * n] = transfer[n, 0] * x + transfer[n, xy] * y
        states[2 * n + 1] = transfer[n, 3 - xy] * x + transfer[n, 3] * y


@in_place
def _substitute(first: Ints, fleet: Factors, states: Floats, x: Floats) -> None:
    """In place: forward and then backward substitution. `states` is zero, and has a row for each."""
    (within, later, entering, transfer, _), forward, backward = fleet, states[0], states[1]
    for period in range(len(transfer)):
        begin, end = first[period], first[period + 1]
        for i in range(begin, end):
            x[i] -= matrices.dot(later[i], forward, len(forward))
        matrices.divide(within[begin:end], x[begin:end])
        _transfer(transfer[period], forward, 1)
        _add(x[begin:end], entering[begin:end], forward)
    for period in range(len(transfer) - 1, -1, -1):
        begin, end = first[period], first[period + 1]
        for i in range(begin, end):
            x[i] -= matrices.dot(entering[i], backward, len(backward))
        matrices.divide_back(within[begin:end], x[begin:end])
        _transfer(transfer[period], backward, 2)
        _add(x[begin:end], later[begin:end], backward)


@inlined
def _add(weights: Floats, rows: Floats, states: Floats) -> None:
    """states += weights @ rows"""
    for i in range(len(weights)):
        weight = weights[i]
        for j in range(len(states)):
            states[j] += weight * rows[i, j]
