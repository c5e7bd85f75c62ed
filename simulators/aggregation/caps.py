"""Behind a late link: the setpoints of plants, such as PV, whose output follows the weather below a cap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scenarios.arrays import Floats
from simulators.aggregation.sharing import Aim
from simulators.devices.model import Limits
from simulators.estimation.estimator import Estimate
from simulators.estimation.prediction import Predictor

_ROUNDING_KW = 1e-6


class Caps:
    """The plan is led by the delay, so what a plant can feed in must be led alike."""

    def __init__(self, model: Predictor) -> None:
        self._model, self._plants = model, model.physics.capped

    def extended(self, aim: Aim, estimate: Estimate, beyond_min: Floats) -> Aim:
        """An aim whose lead stopped so far short at the period's end, with the outputs' trend carried on."""
        trend_kw = self._output_kw(estimate, 0) - self._output_kw(estimate, -1)
        more_kw = self._plants * beyond_min * trend_kw
        moved = {
            name: getattr(aim, name) + more_kw for name in ("plan_kw", "low_kw", "high_kw", "baseline_kw")
        }
        return replace(aim, **moved, total_kw=aim.total_kw + float(aim.weight @ more_kw))

    def limits(self, aim: Aim, limits: Limits) -> Limits:
        """The limits of the minute of landing, scaled to the output that the aim expects."""
        kept = np.divide(
            limits.most_kw, limits.least_kw, np.ones(len(self._plants)), where=limits.least_kw < 0
        )
        full_kw = np.minimum(aim.baseline_kw, 0.0)
        return limits._replace(
            least_kw=np.where(self._plants, full_kw, limits.least_kw),
            most_kw=np.where(self._plants, kept * full_kw, limits.most_kw),
        )

    def lifted_kw(self, aim: Aim, estimate: Estimate, power_kw: Floats) -> Floats:
        """A plant that is to feed in all it has gets a cap that binds in neither minute that it acts in."""
        first = int(self._model.whole_min[self._plants].min())
        last = int(self._model.whole_min[self._plants].max()) + 1
        highest_kw = np.min([self._output_kw(estimate, later) for later in range(first, last + 1)], axis=0)
        free = self._plants & (power_kw <= aim.baseline_kw + _ROUNDING_KW)
        return np.where(free, np.minimum(highest_kw, power_kw), power_kw)

    def _output_kw(self, estimate: Estimate, later_min: int) -> Floats:
        now = self._model.conditions(max(estimate.minute + later_min, 0), estimate.surprises)
        return self._model.physics.baseline_kw(now)
