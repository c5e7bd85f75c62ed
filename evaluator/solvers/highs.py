"""The one way in which HiGHS is called."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from evaluator.interface.window import Flags, Floats


def load(
    cost: Floats,
    matrix: sparse.csr_array,
    columns: tuple[Floats, Floats],
    rows: tuple[Floats, Floats],
    integer: Flags,
) -> Any:
    """A silent `highspy.Highs` that holds this minimisation.

    Parameters
    ----------
    cost : ndarray
        Of each column.
    matrix : scipy.sparse.csr_array
        The rows' coefficients.
    columns, rows : tuple of ndarray
        Their lower and upper bounds.
    integer : ndarray of bool
        Which columns take whole numbers.
    """
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(
        len(cost),
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        *columns,
        *rows,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        integer.astype(np.int32),
    )
    return highs


def extend(
    highs: Any,
    cost: Floats,
    matrix: sparse.csr_array,
    columns: tuple[Floats, Floats],
    rows: tuple[Floats, Floats],
) -> None:
    """Add continuous columns, and rows on all columns. The arguments are as for `load`."""
    none = np.zeros(0, np.int32)
    highs.addCols(len(cost), cost, *columns, 0, none, none, np.zeros(0))
    starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    highs.addRows(matrix.shape[0], *rows, matrix.nnz, starts, indices, matrix.data)


def run(highs: Any, **options: float | str) -> Any:
    """Solve with these options, by HiGHS's names for them, and return the `highspy.HighsModelStatus`."""
    for name, option in {"threads": 1, **options}.items():
        highs.setOptionValue(name, option)
    if highs.run() == highspy.HighsStatus.kError:
        # HiGHS refuses to run if the process has used it with another number of threads. 0 takes those.
        highs.setOptionValue("threads", 0)
        highs.run()
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kMemoryLimit:
        raise MemoryError("HiGHS could not hold the model")
    return status
