"""The solver's own matrix kernels against numpy's, at sizes that fill no whole tile or panel."""

import numba
import numpy as np
import pytest

from evaluator.solvers import matrices
from evaluator.solvers.lanes import new_matrix


@numba.njit(_nrt=False)
def solved(matrix, x, many):
    if not matrices.factorise(matrix):
        return False
    matrices.divide(matrix, x)
    matrices.divide_back(matrix, x)
    matrices.divide_rows(matrix, many)
    return True


@pytest.mark.parametrize("size", [0, 1, 2, 3, 9, 35, 301])
@pytest.mark.parametrize("run", [solved, solved.py_func])
def test_a_factor_solves_its_system_whatever_lies_above_the_diagonal(size, run):
    if size > 100 and run is not solved:
        size = 42  # plain Python is slow
    rng = np.random.default_rng(size)
    root, wanted, given = (rng.normal(size=shape) for shape in ((size, size + 5), size, (size, 11)))
    whole, matrix, many = root @ root.T, new_matrix(size, size), new_matrix(size, 11)
    matrix[:], many[:, :11] = np.nan, given
    matrix[np.tril_indices(size)] = whole[np.tril_indices(size)]
    x = whole @ wanted
    assert run(matrix, x, many)
    assert x == pytest.approx(wanted, abs=1e-8)
    assert (many.T @ many)[:11, :11] == pytest.approx(given.T @ np.linalg.solve(whole, given), abs=1e-8)


@pytest.mark.parametrize("entry", [2.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(entry):
    matrix = new_matrix(2, 2)
    matrix[:, :2] = [[1.0, 0.0], [entry, 1.0]]
    assert not solved(matrix, np.ones(2), new_matrix(2, 1))
