"""A model that grows between its solves."""

import numpy as np
import pytest

from evaluator.solvers.linear_model import LinearModel


def test_a_second_solve_keeps_the_old_rows_and_takes_the_new_ones():
    model = LinearModel()
    x, y = model.add_columns(2, 0, 10, [-2, -1])[:, None]
    model.add_rows(1, -np.inf, 12, (x, 1), (y, 1))
    assert model.solve().values == pytest.approx([10, 2])
    bought = model.add_columns(1, 0, 1, 0.5)
    model.add_rows(1, -np.inf, 4, (x, 1), (bought, -1))
    assert model.solve().values == pytest.approx([5, 7, 1])
