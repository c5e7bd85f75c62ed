"""Turn a bound on what the devices earn at given prices into a bound on a band's objective."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from evaluator.interface.window import Floats
from evaluator.methods.causal.band_program import BandProgram
from evaluator.solvers.interior import Prices
from evaluator.solvers.program import HIGH, LOW, Solution, summed_prices


class DualBound:
    """The bounds that follow from one solve.

    What the devices earn gives one linear inequality on the edges. Any weights of the factors turn it into a
    bound on the sum, and by the inequality of means on the geometric mean. Those of the solution are tried,
    and those that the prices imply, which are the better where the width is a tiny part of the range.

    Attributes
    ----------
    counted : ndarray of bool
        The periods in the solution's objective.
    value_kw : float
        Its value.
    """

    def __init__(self, model: BandProgram, solution: Solution, prices: Prices) -> None:
        self._model, self._solution, self._prices = model, solution, prices
        edges_kw = model.edges_kw(solution)
        self._factors_kw = model.factors_kw(*edges_kw)
        self.counted = model.counted(self._factors_kw)
        self.value_kw = model.objective_kw(*edges_kw, self.counted)
        self._inequalities: dict[int, tuple[Floats, list[tuple[float, float]]]] = {}

    def kw(self, earnings: Callable[[Floats, Prices], Iterable[float]], earlier: bool = True) -> float:
        """A bound on `value_kw`.

        Parameters
        ----------
        earnings : callable
            Gives ever tighter bounds on what the devices earn, from the `summed_prices` of the rows and the
            prices of the state limits.
        earlier : bool
            Whether to try the prices of earlier iterates while the gap is open. Any prices give a bound.
        """
        if not self.counted.any():
            return 0.0
        gap, bound_kw = self._model.settings.gap, np.inf
        tried: Prices | None = self._prices
        while tried and (1 - gap) * bound_kw > self.value_kw:
            if id(tried) not in self._inequalities:
                self._inequalities[id(tried)] = self._inequality(tried.rows)
            summed, lines = self._inequalities[id(tried)]
            for earned in earnings(summed, tried):
                bound_kw = min(bound_kw, *(scale_kw * (earned + constant) for scale_kw, constant in lines))
                if (1 - gap / 2) * bound_kw <= self.value_kw:
                    return float(bound_kw)
            tried = tried.earlier if earlier else None
        return float(bound_kw)

    def _inequality(self, row_prices: Floats) -> tuple[Floats, list[tuple[float, float]]]:
        """The summed prices, and the terms of value <= scale * (earned + constant) for both weights."""
        model, counted, factors_kw = self._model, self.counted, self._factors_kw
        summed, count = model.settings.objective == "sum", np.count_nonzero(counted)
        found_kw = np.maximum(factors_kw[counted].sum() / count if summed else factors_kw, 0) + model.floor_kw
        row_prices, constant, on_edges = model.priced_rows(self._solution, row_prices)
        on_factor = (on_edges[HIGH] - on_edges[LOW]) / (model.alpha + model.beta)
        norms_kw = np.array([found_kw, 1 / np.maximum(on_factor, 1e-3 / found_kw)])
        if summed:
            norms_kw[:] = scales_kw = norms_kw[:, counted].max(axis=1, keepdims=True)
        else:
            scales_kw = np.exp(np.log(norms_kw[:, counted]).sum(axis=1) / count) / count
        corners_kw, at_corners_kw = model.corners_kw
        left = counted * at_corners_kw / norms_kw[:, None] - (on_edges[:, None] * corners_kw).sum(axis=0)
        constants = constant + left.max(axis=1).sum(axis=1)
        lines = list(zip(scales_kw.ravel().tolist(), constants.tolist(), strict=True))
        return summed_prices(model.program.rows, row_prices), lines
