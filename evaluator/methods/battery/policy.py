"""A virtual battery as the devices' powers, and from them its limits, its corners and its plan."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from evaluator.interface.band import Plan
from evaluator.interface.battery import VirtualBattery
from evaluator.interface.window import Floats

_TINY_KW = 1e-9


@dataclass(frozen=True)
class Policy:
    """Each device adds `empty + rise s - recall before` to its reference power, for a whole period.

    `before` and `s` are the state of charge at the period's start and end, from 0 (empty) to 1 (full). The
    tables are periods x devices. The limits are on the sum over the devices, in each period.
    """

    empty_kw: Floats
    rise_kw: Floats
    recall_kw: Floats
    lower_kw: Floats
    upper_kw: Floats

    @property
    def totals_kw(self) -> Floats:
        """The fleet's empty power, rise and recall, each for every period."""
        return np.array([table.sum(axis=1) for table in (self.empty_kw, self.rise_kw, self.recall_kw)])

    @property
    def limits_kw(self) -> Floats:
        """5 x periods: those totals, then the lower and the upper limit."""
        return np.vstack([self.totals_kw, self.lower_kw, self.upper_kw])

    def added_kw(self, period: int, pairs: Floats) -> Floats:
        """Pairs x devices, for these pairs of `before` and `s`."""
        before, after = pairs.T[:, :, None]
        return np.asarray(
            self.empty_kw[period] + after * self.rise_kw[period] - before * self.recall_kw[period]
        )

    def scaled(self, share: float) -> Policy:
        """Shrunk toward the reference. The devices' limits are convex, so they still hold."""
        return Policy(*(share * getattr(self, one.name) for one in fields(self)))

    def reachable(self) -> Policy:
        """The same commands and setpoints, with every limit moved in until some commands reach it."""
        empty_kw, rise_kw, recall_kw = self.totals_kw
        lower_kw, upper_kw, ends = (
            self.lower_kw.copy(),
            self.upper_kw.copy(),
            np.zeros((len(empty_kw) + 1, 2)),
        )
        for period, capacity_kw in enumerate(np.maximum(rise_kw, _TINY_KW)):
            emptying_kw = empty_kw[period] - recall_kw[period] * ends[period]
            lower_kw[period] = max(lower_kw[period], emptying_kw[1])
            upper_kw[period] = max(min(upper_kw[period], emptying_kw[0] + rise_kw[period]), lower_kw[period])
            ends[period + 1] = np.clip(
                ([lower_kw[period], upper_kw[period]] - emptying_kw) / capacity_kw, 0, 1
            )
        least, width = ends[:, :1], np.maximum(np.diff(ends), 0)
        return Policy(
            self.empty_kw + least[1:] * self.rise_kw - least[:-1] * self.recall_kw,
            width[1:] * self.rise_kw,
            width[:-1] * self.recall_kw,
            lower_kw,
            upper_kw,
        )

    def corners(self) -> Floats:
        """Periods x 6 x 2: the corners of the allowed pairs of `before` and `s`.

        The first three are those of the lowest command and the others those of the highest, from an empty
        start to a full one.
        """
        empty_kw, rise_kw, recall_kw = self.totals_kw
        sides = []
        for limit_kw, end in ((self.lower_kw, 0), (self.upper_kw, 1)):
            knee = np.clip((empty_kw + end * rise_kw - limit_kw) / np.maximum(recall_kw, _TINY_KW), 0, 1)
            before = np.array([0 * knee, knee, 0 * knee + 1])
            after = np.clip((limit_kw - empty_kw + recall_kw * before) / np.maximum(rise_kw, _TINY_KW), 0, 1)
            sides.append(np.stack([before.T, after.T], axis=2))
        return np.concatenate(sides, axis=1)

    def battery(self, reference_kw: Floats, period_min: int) -> VirtualBattery:
        """The corridor and the retention, given the reference's commands."""
        (empty_kw, rise_kw, recall_kw), hours = self.totals_kw, period_min / 60
        last_kw = np.append(0, rise_kw[:-1])
        retention = np.where(last_kw > _TINY_KW, recall_kw / np.maximum(last_kw, _TINY_KW), 1.0)
        free = VirtualBattery(min_kwh=rise_kw, max_kwh=rise_kw, retention=retention, period_min=period_min)
        min_kwh = free.soc_kwh(reference_kw + empty_kw)
        return VirtualBattery(
            min_kwh=min_kwh, max_kwh=min_kwh + hours * rise_kw, retention=retention, period_min=period_min
        )

    def plan(self, reference_plan_kw: Floats) -> Plan:
        length = len(reference_plan_kw) // len(self.empty_kw)
        low_kw = reference_plan_kw + self.empty_kw.repeat(length, axis=0)
        return Plan(
            low_kw, low_kw + self.rise_kw.repeat(length, axis=0), self.recall_kw.repeat(length, axis=0)
        )
