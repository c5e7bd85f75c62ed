"""What makes one battery better than another, judged without any demand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Floats, Settings
from evaluator.methods.battery.outline import SIDES
from evaluator.methods.battery.program import CORNERS, EMPTY, FULL, LOWEST, RECALL, RISE, Row, Sum
from evaluator.methods.battery.waves import Worth, least_peaks, sine_waves


class Slope(NamedTuple):
    """The waves' part of the goal, as seen from one battery."""

    limits_kw: Floats  # 5 x periods, from the reference: empty power, rise, recall, lower and upper limit
    worth: Worth

    def toward(self, newer: Slope, share: float) -> Slope:
        """The newer battery's, but with only a share of the change in worth, which would overshoot."""
        return Slope(newer.limits_kw, Worth(*np.average([self.worth, newer.worth], 0, [1 - share, share])))


class Goal:
    """The weighted logarithms of each period's power and energy, less the mean peak that sine waves keep.

    The logarithms make a battery that is of some use for anything. They cannot see how its periods work
    together, which the waves do. The waves' part is not concave, so the program follows its `Slope`.

    Parameters
    ----------
    settings : Settings
        Gives the weights of the two directions.
    range_kw, reference_kw : ndarray
        The devices' summed range of power in each period, and the reference's commands.
    ramped : bool
        Whether a ramp limit applies. It lets neither direction go far, so both then count alike.
    """

    def __init__(self, settings: Settings, range_kw: Floats, reference_kw: Floats, ramped: bool) -> None:
        most = max(settings.alpha, settings.beta)
        up, self._down = (max(weight / most, 0.01) for weight in (settings.alpha, settings.beta))
        by_term, outward = tuning.BATTERY_WEIGHTS, [Sum(corner) for corner in SIDES[:, None] * CORNERS]
        # Each term is the least of its sums.
        terms = [
            (up * by_term["down" if ramped else "up"], outward[:2]),
            (self._down * by_term["down"], outward[2:]),
            (by_term["capacity"], [Sum(outputs=RISE)]),
            (by_term["recall"], [Sum(outputs=RECALL)]),
            (self._down * by_term["depth"], [Sum(outputs=-LOWEST)]),
        ]
        # The reference's power is within the limits, and so are those that keep the battery empty or full.
        rules = [*outward, Sum(CORNERS[1], -EMPTY), Sum(-CORNERS[3], FULL)]
        self._periods = np.flatnonzero(range_kw)
        self._range_kw, self._rows = range_kw[self._periods], []
        for place, period in enumerate(self._periods.tolist()):
            scale = -1 / range_kw[period]
            for term, (_, sums) in enumerate(terms, place * len(terms)):
                self._rows += [Row(period, one, scale, tuning.BATTERY_TERM_FLOOR, term) for one in sums]
            self._rows += [Row(period, one, scale) for one in rules]
        self._weights = np.tile([weight for weight, _ in terms], (len(self._periods), 1))
        self._weights *= tuning.LOGARITHMS_WEIGHT / self._weights.sum()
        if not ramped and settings.battery_duration_h is None:
            # No earlier command can prepare for a peak in the first periods, so only their power can cut it.
            self._weights[:, 1] *= 1 + tuning.EARLY_WEIGHT / (1 + self._periods) ** 2
        self._unit_kw = float(self._range_kw.mean())
        self._loads = sine_waves(len(range_kw)) + reference_kw[:, None] / self._unit_kw

    def slope(self, limits_kw: Floats) -> tuple[Slope, float]:
        """The slope at this battery, and the value of the waves' part."""
        peaks, worth = least_peaks(limits_kw / self._unit_kw, self._loads)
        return Slope(limits_kw, worth), -self._down * float(peaks.mean())

    def logarithms(self, terms: Floats) -> float:
        """The value of the other part, for the program's terms."""
        return float(self._weights.ravel() @ np.log(terms[: self._weights.size]))

    def stated(self, slope: Slope | None) -> tuple[list[Row], Floats]:
        """The program's rows, and each term's weight. Without a slope, the waves are left out.

        The slope adds to the weights of the two limits on power. The rest of it is one more term a period:
        how little is drawn between the waves' mean states of charge.
        """
        if slope is None:
            return self._rows, self._weights.ravel()
        worth = Worth(*np.array(slope.worth)[:, self._periods])
        *totals, lower, upper = slope.limits_kw[:, self._periods] / self._range_kw
        drawn = np.maximum(worth.drawn, 1e-3 / len(self._periods))
        mixes = np.column_stack([drawn, worth.after, -worth.before, 0 * drawn]) / drawn[:, None]
        rows = [
            Row(period, Sum(outputs=mixes[place]), 1 / self._range_kw[place], 1.0, self._weights.size + place)
            for place, period in enumerate(self._periods.tolist())
        ]
        # A logarithm's slope is its weight over its term.
        scale, weights = self._down * self._range_kw / self._unit_kw, self._weights.copy()
        weights[:, 0] += scale * worth.upper * (np.maximum(upper, 0) + tuning.BATTERY_TERM_FLOOR)
        weights[:, 1] += scale * worth.lower * (np.maximum(-lower, 0) + tuning.BATTERY_TERM_FLOOR)
        undrawn = np.maximum(1 - np.einsum("pk,kp->p", mixes[:, :3], totals), tuning.BATTERY_TERM_FLOOR)
        return self._rows + rows, np.append(weights, scale * drawn * undrawn)
