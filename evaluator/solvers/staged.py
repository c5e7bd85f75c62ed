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

from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dpotrf, dpotrs

from evaluator.compiled import in_place, inlined, summing
from evaluator.interface.window import Floats, Ints
from evaluator.solvers.parts import Parts
from evaluator.solvers.program import Program
from evaluator.solvers.schur import Factors, add_columns, new_factors, sorted_rows, staged_response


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
        self._parts, rows = parts, program.rows
        periods = rows.minutes // rows.period_min
        self._row_at: Ints = np.lexsort((rows.slot, rows.weights.any(axis=0), stage))
        self._place = np.argsort(self._row_at)
        self._columns = program.columns._replace(row=self._place[program.columns.row])
        self._first = first = np.searchsorted(stage[self._row_at], np.arange(periods + 1))
        self._offset = np.repeat(first[:-1], np.diff(first))
        order = rows.order[np.diff(self._parts.steps.first)[rows.order] > 0]
        self._rows = sorted_rows(rows, self._row_at)._replace(order=order)
        self._rows.slot[~self._rows.weights.any(axis=0)] = 0
        self._one, count = new_factors(rows, 1), first[-1]
        self._fleet = Factors(
            np.zeros((1, count, np.diff(first).max())),
            np.zeros((1, count, 2 * len(order))),
            np.zeros((1, count, 2 * len(order))),
            np.zeros((periods, len(order), 4)),
            np.zeros((1, count)),
        )
        self._border = np.zeros((len(stage) - count, len(stage)))

    def factorise(self, freedom: Floats, shift: float) -> bool:
        """As `DenseSystem.factorise`. The factor takes the place of `within` and `entering`."""
        (within,), (later,), (entering,), transfer, _ = self._fleet
        within[:], self._border[:] = 0.0, 0.0
        staged_response(self._parts.steps, self._rows, self._parts.it, self._one, self._first, self._fleet)
        add_columns(self._columns, freedom, self._offset, within, self._border, shift)

        explained = np.zeros((later.shape[1],) * 2)  # of the states' covariance, by the periods so far
        for period, (begin, end) in enumerate(pairwise(self._first.tolist())):
            block, own = within[begin:end, : end - begin], entering[begin:end]
            through = later[begin:end] @ explained
            # LAPACK works in place on the transpose, unless this period has fewer rows than another.
            factor = np.asfortranarray(block.T)
            if own.size:
                dgemm(-1.0, through.T, later[begin:end].T, 1.0, factor, trans_a=True, overwrite_c=True)
            if dpotrf(factor, clean=False, overwrite_a=True)[1]:
                return False
            if factor.base is None:
                block[:] = factor.T
            _carry(transfer[period], through, own, explained)
            if own.size:
                dtrsm(1.0, factor, own.T, side=1, overwrite_b=True)
                dgemm(1.0, own.T, own.T, 1.0, explained.T, trans_b=True, overwrite_c=True)

        if not len(self._border):
            return True
        across, corner = np.hsplit(self._border, [len(within)])
        self._answers = np.array([self._inner(row) for row in across])
        np.fill_diagonal(corner, corner.diagonal() * (1 + shift))
        self._corner, failed = dpotrf(corner - self._answers @ across.T)
        return not failed

    def solve(self, sums: Floats) -> Floats:
        """As `DenseSystem.solve`."""
        inner, border = np.split(sums[self._row_at], [self._first[-1]])
        prices = self._inner(inner)
        if len(border):
            border = dpotrs(self._corner, border - self._answers @ inner)[0]
            prices -= border @ self._answers
        return np.asarray(np.concatenate([prices, border])[self._place])

    def _inner(self, sums: Floats) -> Floats:
        (within,), (later,), (entering,), transfer, _ = self._fleet
        prices = sums.copy()
        _substitute(self._first, within, later, entering, transfer, np.zeros((2, later.shape[1])), prices)
        return prices


@in_place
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


@summing
def _substitute(
    first: Ints, within: Floats, later: Floats, entering: Floats, transfer: Floats, states: Floats, x: Floats
) -> None:
    """In place: forward and then backward substitution. `states` is zero, and has a row for each."""
    forward, backward = states[0], states[1]
    for period in range(len(transfer)):
        begin, end = first[period], first[period + 1]
        own = x[begin:end]
        for i in range(len(own)):
            factor, row, total = within[begin + i], later[begin + i], own[i]
            for j in range(len(row)):
                total -= row[j] * forward[j]
            for j in range(i):
                total -= factor[j] * own[j]
            own[i] = total / factor[i]
        _transfer(transfer[period], forward, 1)
        _add(own, entering[begin:end], forward)
    for period in range(len(transfer) - 1, -1, -1):
        begin, end = first[period], first[period + 1]
        own = x[begin:end]
        for back in range(len(own)):
            # LLVM gives up its vector code where it sees the rows go backward.
            i = (len(own) - 1 - back) % len(own)
            factor, row, total = within[begin + i], entering[begin + i], own[i]
            for j in range(len(row)):
                total -= row[j] * backward[j]
            own[i] = solved = total / factor[i]
            for j in range(i):
                own[j] -= factor[j] * solved
        _transfer(transfer[period], backward, 2)
        _add(own, later[begin:end], backward)


@inlined
def _add(weights: Floats, rows: Floats, states: Floats) -> None:
    """states += weights @ rows"""
    for i in range(len(weights)):
        weight = weights[i]
        for j in range(len(states)):
            states[j] += weight * rows[i, j]
