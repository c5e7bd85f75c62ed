"""The Schur complement as a dense matrix, and the choice between that and the staged form."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from evaluator import tuning
from evaluator.interface.window import Floats, Ints
from evaluator.solvers.parts import Parts, in_threads
from evaluator.solvers.program import Program
from evaluator.solvers.schur import add_columns, dense_response, new_factors, sorted_rows
from evaluator.solvers.staged import StagedSystem, stages_of


class DenseSystem:
    """Its time is linear in the number of devices, and cubic in the number of rows."""

    def __init__(self, parts: Parts, program: Program) -> None:
        self._parts, rows = parts, program.rows
        self._row_at: Ints = np.argsort(rows.slot, kind="stable")
        self._place = np.argsort(self._row_at)
        self._columns = program.columns._replace(row=self._place[program.columns.row])
        rows, count, slots = sorted_rows(rows, self._row_at), len(self._row_at), 2 * rows.minutes
        self._offset = np.zeros(count, np.int64)
        # Kept from one iteration to the next, since fresh memory costs more than the arithmetic.
        self._work = [
            (
                rows._replace(order=order),
                self._parts.it,
                new_factors(rows, tuning.BATCH),
                np.zeros((slots, slots)),
                np.zeros(count),
                np.zeros((count, count)),
            )
            for order in np.array_split(rows.order, min(parts.count, max(tuning.DENSE_CELLS // count**2, 1)))
        ]

    def factorise(self, freedom: Floats, shift: float) -> bool:
        """`freedom` is the inverse Hessian of z. The diagonal grows by a share `shift`. False if singular."""
        in_threads(lambda work: dense_response(self._parts.steps, *work), self._work)
        lower = self._work[0][-1]
        for work in self._work[1:]:
            lower += work[-1]
        add_columns(self._columns, freedom, self._offset, lower, lower[:0], shift)
        self._factor, failed = dpotrf(lower.T, clean=False, overwrite_a=True)
        return not failed

    def solve(self, sums: Floats) -> Floats:
        """The change of the prices that changes the rows' sums by this much."""
        return np.asarray(dpotrs(self._factor, sums[self._row_at])[0][self._place])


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
