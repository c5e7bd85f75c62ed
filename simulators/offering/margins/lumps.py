"""The law of a tracking error that comes mostly from whole units, each wrong for a minute."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats

# The share of the variance that comes in lumps. It fits how often rough-day's error passes 10 and 12.5 kW,
# from 5 to 90 s of latency. A normal law has that up to 30 times too rare.
_LUMPY = 0.9


class Lumps:
    """Lumps of these sizes come at random and with either sign, so their net number has a Skellam law."""

    def __init__(self, sizes_kw: Floats) -> None:
        sizes_kw = sizes_kw if len(sizes_kw) else np.zeros(1)
        self._mean_kw, self._variance = float(sizes_kw.mean()), float(sizes_kw.var())

    def chance_beyond(self, limit_kw: float, spread_kw: float) -> float:
        """The chance of a larger error at this standard deviation. It is never below a normal law's."""
        from scipy.special import ive, ndtr  # slow to import

        spread_kw = max(spread_kw, 1e-12)
        normal = 2 * float(ndtr(-limit_kw / spread_kw))
        count = self._count(spread_kw)
        net = np.arange(-(most := int(8 * math.sqrt(count)) + 8), most + 1)
        beyond = ndtr((net * self._mean_kw - limit_kw) / self._rest_kw(spread_kw, net))
        return max(normal, 2 * float(ive(net, count) @ beyond))

    def draw_kw(self, spread_kw: float, normal: Floats, rng: np.random.Generator) -> Floats:
        """One error for each of these standard normal draws."""
        up, down = rng.poisson(self._count(spread_kw) / 2, (2, *normal.shape))
        return np.asarray((up - down) * self._mean_kw + self._rest_kw(spread_kw, up - down) * normal)

    def _count(self, spread_kw: float) -> float:
        """The mean number of lumps in a minute."""
        return _LUMPY * spread_kw**2 / (self._mean_kw**2 + self._variance) if self._mean_kw else 0.0

    def _rest_kw(self, spread_kw: float, net: np.ndarray) -> Floats:
        """The standard deviation about so many lumps of the mean size."""
        smooth = 1 - _LUMPY * bool(self._mean_kw)
        lumps = np.maximum(np.abs(net), self._count(spread_kw))
        return np.asarray(np.sqrt(smooth * spread_kw**2 + lumps * self._variance))
