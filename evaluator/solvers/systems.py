"""The Schur complement as a dense matrix, and the choice between that and the staged form."""

from __future__ import annotations

import numpy as np

from evaluator import tuning
from evaluator.compiled import bound, in_place
from evaluator.interface.window import Floats, Ints
from evaluator.solvers import matrices
from evaluator.solvers.lanes import new_matrix
from evaluator.solvers.parts import Parts, together
from evaluator.solvers.program import Columns, Program
from evaluator.solvers.schur import add_columns, dense_response, new_batch, sorted_rows
from evaluator.solvers.staged import StagedSystem, stages_of


class DenseSystem:
    """Its time is linear in the number of devices, and cubic in the number of rows."""

    def __init__(self, parts: Parts, program: Program) -> None:
        rows = program.rows
        self._row_at: Ints = rows.slot.argsort(kind="stable")
        columns = program.columns._replace(row=self._row_at.argsort()[program.columns.row])
        rows, count, slots = sorted_rows(rows, self._row_at), len(self._row_at), 2 * rows.minutes
        shares, devices = min(parts.count, max(tuning.DENSE_CELLS // count**2, 1)), len(parts.order)
        # Kept from one iteration to the next, since fresh memory costs more than the arithmetic.
        self._lower, *self._others = lowers = [new_matrix(count, count) for _ in range(shares)]
        self._sorted = np.zeros(count)
        self._respond = together(
            [
                bound(
                    dense_response,
                    parts.steps,
                    rows,
                    parts.it,
                    parts.order,
                    (devices * share // shares, devices * (share + 1) // shares),
                    new_batch(rows, tuning.BATCH),
                    new_matrix(2 * tuning.BATCH, slots),
                    new_matrix(slots, slots),
                    new_matrix(1, count),
                    lower,
                )
                for share, lower in enumerate(lowers)
            ]
        )
        self._factorise = bound(_factorise, columns, np.zeros(count, np.int64), self._lower)

    def factorise(self, freedom: Floats, shift: float) -> bool:
        """`freedom` is the inverse Hessian of z. The diagonal grows by a share `shift`. False if singular."""
        self._respond()
        for other in self._others:
            self._lower += other
        return self._factorise(freedom, shift)

    def solve(self, sums: Floats, prices: Floats) -> None:
        """Put into `prices` the change of them that changes the rows' sums by this much."""
        _solve(self._lower, self._row_at, sums, self._sorted, prices)


@in_place
def _factorise(columns: Columns, offset: Ints, lower: Floats, freedom: Floats, shift: float) -> bool:
    add_columns(columns, freedom, offset, lower, lower[:0], shift)
    return matrices.factorise(lower)


@in_place
def _solve(factor: Floats, row_at: Ints, sums: Floats, x: Floats, prices: Floats) -> None:
    for i in range(len(x)):
        x[i] = sums[row_at[i]]
    matrices.divide(factor, x)
    matrices.divide_back(factor, x)
    for i in range(len(x)):
        prices[row_at[i]] = x[i]


def cheaper_system(parts: Parts, program: Program) -> DenseSystem | StagedSystem:
    """Choose by a count of the multiplications in one iteration, so that the choice is repeatable."""
    count, slots, states = len(program.rhs), 2 * program.rows.minutes, 2 * len(program.rows.group)
    periods = program.rows.minutes // program.rows.period_min
    dense = count**3 / 6 + slots**2 * states / 2 + 8 * count**2 + 4 * len(program.rows.weights) * slots**2
    if dense > periods * tuning.STAGE_OVERHEAD + count * states**2:
        sizes = np.bincount(stage := stages_of(program), minlength=periods + 1).astype(float)
        inner, border = sizes[:-1], sizes[-1]
        staged = (inner**3 / 6 + 1.5 * inner**2 * states + (2 * inner + 10) * states**2).sum()
        staged += 10 * (border + 5) * inner @ (inner + 4 * states)
        if tuning.STAGED_SLOWNESS * staged + periods * tuning.STAGE_OVERHEAD < dense:
            return StagedSystem(parts, program, stage)
    return DenseSystem(parts, program)
