"""A sparse linear or mixed-integer model, built in blocks and solved by HiGHS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evaluator.compiled import clock_s
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Ints


@dataclass(frozen=True)
class Optimum:
    values: Floats
    bound: float  # no solution costs less
    proven: bool  # False if a time or node limit ended the search


class LinearModel:
    """A minimisation. `add_columns` and `add_rows` return the indices of what they add.

    Columns and rows may be added after a solve, with entries in the new rows only. The next solve then goes
    on from the last one's basis.
    """

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._bounds: list[Floats] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._column_count = self._row_count = 0
        self._highs: Any = None

    def add_columns(
        self, count: int, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0, binary: bool = False
    ) -> Ints:
        block = np.empty((4, count))
        block[0], block[1], block[2], block[3] = lower, upper, cost, binary
        self._columns.append(block)
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count)

    def add_rows(
        self, count: int, lower: ArrayLike, upper: ArrayLike, *terms: tuple[Ints, ArrayLike]
    ) -> Ints:
        """Each term gives one column and its coefficient for each row."""
        rows = self._row_count + np.arange(count)
        block = np.empty((2, count))
        block[0], block[1] = lower, upper
        self._bounds.append(block)
        self._row_count += count
        for columns, values in terms:
            self.enter(rows, columns, values)
        return rows

    def enter(self, rows: Ints, columns: Ints, values: ArrayLike) -> None:
        self._entries.append((rows, columns, np.full(len(rows), values, float)))

    def solve(self, deadline: float = np.inf, **options: float | str) -> Optimum:
        """Solve with HiGHS, on one thread.

        Parameters
        ----------
        deadline : float
            In seconds on `compiled.clock_s`.
        **options
            HiGHS's options, by their own names.

        Raises
        ------
        NoBand
            If no feasible point was found.
        """
        import highspy
        from scipy import sparse

        from evaluator.solvers.highs import extend, load, run

        highs, (row_lower, row_upper) = self._highs, np.hstack(self._bounds)
        known_rows, known_columns = (highs.getNumRow(), highs.getNumCol()) if highs else (0, 0)
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((value, (row - known_rows, column)), (len(row_lower), self._column_count))
        matrix.eliminate_zeros()
        lower, upper, cost, binary = np.hstack(self._columns)
        if highs:
            new = np.s_[known_columns:]
            extend(highs, cost[new], matrix, (lower[new], upper[new]), (row_lower, row_upper))
        else:
            self._highs = highs = load(cost, matrix, (lower, upper), (row_lower, row_upper), binary > 0)
        self._bounds, self._entries = [], []
        status = run(highs, time_limit=max(0.0, deadline - clock_s()), **options)
        info = highs.getInfo()
        proven = status == highspy.HighsModelStatus.kOptimal
        if not proven and info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            raise NoBand(f"HiGHS found no solution: {highs.modelStatusToString(status).lower()}")
        bound = info.mip_dual_bound if binary.any() else info.objective_function_value if proven else -np.inf
        return Optimum(np.array(highs.getSolution().col_value), bound, proven)
