"""Products and Cholesky factors of matrices from `lanes.new_matrix`.

On the matrices of a usual window, with 30 to 150 rows, LAPACK spends more time on copying than on arithmetic.
These kernels work in place, on tiles of 4 x 8 entries that stay in the processor's registers.

A symmetric matrix is given by its lower triangle, and what lies above that is never used. Its factor L is
lower too, with L' L equal to the matrix. The factor's diagonal holds the reciprocals.
"""

from __future__ import annotations

import numpy as np

from evaluator.compiled import helper, inlined, summing
from evaluator.interface.window import Floats
from evaluator.solvers.lanes import LANES, Lanes, load, spread, store

_PANEL = 32, 256  # the rows and columns of a block that stays in the cache while it is taken from the others
Range = tuple[int, int]


@helper
def add_product(
    into: Floats, rows: Range, columns: Range, sign: float, left: Floats, right: Floats, inner: Range
) -> None:
    """into[rows, columns] += sign * left[inner, rows]' right[inner, columns]. Whole tiles are written."""
    for j in range(columns[0], columns[1], 2 * LANES):
        for d in range(rows[1] - 1, rows[0] - 1, -4):
            # A short tile repeats a row.
            a, b, c = max(d - 3, rows[0]), max(d - 2, rows[0]), max(d - 1, rows[0])
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = 0.0
            for k in range(inner[0], inner[1]):
                near, far = load(right, k, j), load(right, k, j + LANES)
                a0, a1 = a0 + spread(left, k, a) * near, a1 + spread(left, k, a) * far
                b0, b1 = b0 + spread(left, k, b) * near, b1 + spread(left, k, b) * far
                c0, c1 = c0 + spread(left, k, c) * near, c1 + spread(left, k, c) * far
                d0, d1 = d0 + spread(left, k, d) * near, d1 + spread(left, k, d) * far
            _add_runs(into, d, j, sign, d0, d1)
            _add_runs(into, c, j, sign * (c < d), c0, c1)
            _add_runs(into, b, j, sign * (b < c), b0, b1)
            _add_runs(into, a, j, sign * (a < b), a0, a1)


@inlined
def _add_runs(into: Floats, row: int, column: int, weight: float, near: Lanes, far: Lanes) -> None:
    store(into, row, column, load(into, row, column) + weight * near)
    store(into, row, column + LANES, load(into, row, column + LANES) + weight * far)


@helper
def factorise(matrix: Floats) -> bool:
    """In place. False if the matrix is not positive definite."""
    for end in range(len(matrix), 0, -_PANEL[0]):
        begin = max(end - _PANEL[0], 0)
        for stop in range(end, begin, -4):
            start = max(stop - 4, 0)
            add_product(matrix, (start, stop), (0, stop), -1.0, matrix, matrix, (stop, end))
            for i in range(stop - 1, start - 1, -1):
                pivot = matrix[i, i]
                for k in range(i + 1, stop):
                    pivot -= matrix[k, i] * matrix[k, i]
                if not pivot > 0:
                    return False
                scale = 1 / np.sqrt(pivot)
                _eliminate(matrix, i, stop, scale, matrix, i)
                matrix[i, i] = scale
        subtract_lower(matrix, begin, matrix, matrix, (begin, end))
    return True


@helper
def subtract_lower(into: Floats, size: int, left: Floats, right: Floats, inner: Range) -> None:
    """`add_product` with the sign -1, for the lower triangle of the first `size` rows."""
    for first in range(0, size, _PANEL[1]):
        for stop in range(size, first, -4):
            columns = first, min(first + _PANEL[1], stop)
            add_product(into, (max(stop - 4, first), stop), columns, -1.0, left, right, inner)


@helper
def divide_rows(factor: Floats, matrix: Floats) -> None:
    """In place: matrix = inverse(L') matrix."""
    for stop in range(len(factor), 0, -4):
        start, columns = max(stop - 4, 0), matrix.shape[1]
        add_product(matrix, (start, stop), (0, columns), -1.0, factor, matrix, (stop, len(factor)))
        for i in range(stop - 1, start - 1, -1):
            _eliminate(factor, i, stop, factor[i, i], matrix, columns)


@helper
def divide(factor: Floats, x: Floats) -> None:
    """In place: x = inverse(L') x."""
    for back in range(len(x)):
        i = (len(x) - 1 - back) % len(x)  # LLVM gives up its vector code where it sees the rows go backward
        row = factor[i]
        x[i] = solved = x[i] * row[i]
        for j in range(i):
            x[j] -= row[j] * solved


@helper
def divide_back(factor: Floats, x: Floats) -> None:
    """In place: x = inverse(L) x."""
    for i in range(len(x)):
        x[i] = (x[i] - dot(factor[i], x, i)) * factor[i, i]


@summing
def dot(one: Floats, other: Floats, count: int) -> float:
    """Of the first `count` entries."""
    total = 0.0
    for j in range(count):
        total += one[j] * other[j]
    return total


@inlined
def _eliminate(factor: Floats, i: int, stop: int, scale: float, into: Floats, columns: int) -> None:
    """Take from the row i what the up to three rows between it and `stop` explain, and scale it."""
    a, b, c = min(i + 1, stop - 1), min(i + 2, stop - 1), min(i + 3, stop - 1)
    on_a, on_b, on_c = factor[a, i] * (a > i), factor[b, i] * (b > a), factor[c, i] * (c > b)
    for j in range(0, columns, LANES):
        rest = load(into, i, j) - on_a * load(into, a, j) - on_b * load(into, b, j) - on_c * load(into, c, j)
        store(into, i, j, scale * rest)
