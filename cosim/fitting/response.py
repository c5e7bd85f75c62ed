"""A room's temperature as a sum of first-order responses to a record's inputs.

Each input acts as a shift of the steady state, `ambient + R (heat + gains + aperture sun)`. So for given time
constants the temperature is linear in R, in R times each gain, and in the state at the start.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from scenarios.arrays import Floats, Ints


def lagged(at_min: Floats, inputs: Floats, time_constant_min: float) -> Floats:
    """The exact response to rows x inputs, each held until the next row, from a steady start."""
    settled = -np.expm1(-np.diff(at_min) / time_constant_min)
    bands = np.array([np.ones(len(at_min)), np.append(settled - 1, 0)])
    return np.asarray(dtbtrs(bands, np.vstack([inputs[0], settled[:, None] * inputs[:-1]]), uplo="L")[0])


@dataclass(frozen=True)
class Modes:
    """A room's time constants, the fastest first, and each one's share of a step's response."""

    time_constants_min: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, shape: Floats) -> Modes:
        """From one logarithm; from two, of a room and a lag; or from two and the first's share as a logit."""
        if len(shape) == 1:
            return cls((float(np.exp(shape[0])),), (1.0,))
        if len(shape) == 2:
            fast, slow = np.exp(np.sort(shape) + np.array([0, 1e-3])).tolist()  # equal ones have no shares
            return cls((fast, slow), (-fast / (slow - fast), slow / (slow - fast)))
        share = float(1 / (1 + np.exp(-shape[2])))
        return cls(
            *zip(*sorted(zip(np.exp(shape[:2]).tolist(), (share, 1 - share), strict=True)), strict=True)
        )

    @property
    def structure_min(self) -> float:
        """Rm Cm of a two-mass room, which is the zero of its transfer function."""
        return float(np.dot(self.shares, self.time_constants_min[::-1]))

    @property
    def air_min(self) -> float:
        """R C."""
        product = float(np.prod(self.time_constants_min))
        return product if len(self.shares) == 1 else product / self.structure_min

    def settled(self, after_min: Floats | float) -> Floats:
        """The share of a step's full response that the air has made by then."""
        modes = zip(self.shares, self.time_constants_min, strict=True)
        return np.asarray(sum(-share * np.expm1(-after_min / minutes) for share, minutes in modes))

    def response(self, at_min: Floats, inputs: Floats) -> Floats:
        modes = zip(self.shares, self.time_constants_min, strict=True)
        return np.asarray(sum(share * lagged(at_min, inputs, minutes) for share, minutes in modes))

    def left_of(self, at_min: Floats, offset_c: Floats, first: Ints, last: Ints) -> Floats:
        """What remains at the rows `last` of the air's offset at the rows `first`.

        The structure's offset cannot be measured, and follows from the air's until then.
        """
        span_min = at_min[last] - at_min[first]
        if len(self.shares) == 1:
            return np.asarray(offset_c[first] * np.exp(-span_min / self.air_min))
        fast, slow = self.time_constants_min
        air_c, structure_c = offset_c[first], lagged(at_min, offset_c[:, None], self.structure_min)[first, 0]
        coupling = 1 / fast + 1 / slow - 1 / self.air_min - 1 / self.structure_min
        slope = coupling * (structure_c - air_c) - air_c / self.air_min
        slow_c = (slope + air_c / fast) / (1 / fast - 1 / slow)
        return np.asarray(slow_c * np.exp(-span_min / slow) + (air_c - slow_c) * np.exp(-span_min / fast))
