"""How sure a least-squares fit is, when its errors are correlated in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from scenarios.arrays import Floats, Ints

# Fewer parts are more nearly independent, and more give a steadier covariance.
_PARTS = 20


class Uncertainty:
    """The covariance for independent errors, and the sandwich over parts of the record. The worse counts.

    Parameters
    ----------
    values : ndarray
        The parameters. Those beyond the columns of `slopes` were not fitted, and count as exact.
    slopes, residuals : ndarray
        Rows x parameters, and each row's error, at the solution.
    freedom : int
        The residuals' degrees of freedom before the fit.
    place : ndarray of int
        Each row's place in time, from 0.
    least_noise : float
        The least standard deviation of a row, so that a record without any error proves nothing.
    doubt : ndarray, optional
        A systematic error that each row may have. What it would do to a value is added to the margin.

    References
    ----------
    K.-Y. Liang and S. L. Zeger, "Longitudinal data analysis using generalized linear models", Biometrika
    73(1), 1986.
    """

    def __init__(
        self,
        values: Floats,
        slopes: Floats,
        residuals: Floats,
        freedom: int,
        place: Ints,
        least_noise: float,
        doubt: Floats | None = None,
    ) -> None:
        self._values, fitted = values, slopes.shape[1]
        self._parts = min(_PARTS, int(place.max()) + 1)
        part = place * self._parts // (place.max() + 1)
        scale = np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
        _, singular, turn = np.linalg.svd(slopes / scale, full_matrices=False)
        # Roots of the covariances, which stay exact where a parameter cannot be told at all.
        root = turn / np.maximum(singular, 1e-12)[:, None] / scale
        variance = max(float(residuals @ residuals) / max(freedom - fitted, 1), least_noise**2)
        scores = (part == np.arange(self._parts)[:, None]) @ (slopes * residuals[:, None])
        inflation = self._parts / (self._parts - 1) * freedom / max(freedom - fitted, 1)
        self._roots = (np.sqrt(variance) * root, np.sqrt(inflation) * (scores @ root.T) @ root)
        self._shift = np.zeros(fitted) if doubt is None else root.T @ (root @ (doubt @ slopes))

    def margin(self, quantity: Callable[[Floats], float]) -> float:
        """Half the width of the 95 % interval of a function of the parameters."""
        steps = np.diag(1e-6 * np.maximum(np.abs(self._values), 1e-3))[: self._roots[0].shape[1]]
        slope = np.array(
            [(quantity(self._values + one) - quantity(self._values - one)) / (2 * one.max()) for one in steps]
        )
        deviation = max(float(np.linalg.norm(root @ slope)) for root in self._roots)
        return float(deviation * stats.t.ppf(0.975, self._parts - 1) + abs(self._shift @ slope))

    def chance(self, places: Ints) -> float:
        """The probability of values this far from 0 for these parameters, were they all 0 (Hotelling)."""
        count, values = len(places), self._values[places]
        if self._parts <= count + 1:
            return 1.0
        distance = min(
            float(np.sum(np.linalg.lstsq(root[:, places].T, values)[0] ** 2)) for root in self._roots
        )
        freedom = self._parts - count
        return float(stats.f.sf(distance * freedom / (count * (self._parts - 1)), count, freedom))
