"""Which moves of the state of charge a battery allows in each period, and the search for the best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Flags, Floats

SIDES = np.array([1.0, 1.0, -1.0, -1.0])  # whether each corner is one of the highest power, or of the lowest


@dataclass(frozen=True)
class Outline:
    """The pairs of the state of charge before and after a period: the unit square less two corners.

    `reach` is periods x 4. It has the largest rise from empty and to full, then the largest fall from full
    and to empty, each from 0 to 1. The devices' limits are linear, so they need hold only at those corners.
    """

    reach: Floats

    @classmethod
    def even(cls, recalls: Flags, reach: float) -> Outline:
        """The outline of a battery that starts half full, and whose power moves `reach` of it in a period.

        Its corridor opens by that much on both sides, so at first the same power moves more of it.
        It starts anew in a period that `recalls` nothing, where any state can be reached.
        """
        periods = np.arange(len(recalls))
        age = periods - np.maximum.accumulate(periods * ~recalls)
        before, size = np.minimum(2 * reach * np.array([age, age + 1]), 1)
        half_growth = (size - before) / 2
        pair = np.column_stack(
            [(reach + half_growth) / size, (reach - half_growth) / np.maximum(before, 1e-9)]
        )
        return cls(np.tile(np.where(recalls[:, None], np.clip(pair, 0, 1), 1.0), 2))

    @classmethod
    def through(cls, limits_kw: Floats) -> Outline:
        """That of a battery with these sums of empty power, rise and recall, and these limits on power."""
        empty_kw, rise_kw, recall_kw, lower_kw, upper_kw = limits_kw
        full_kw = empty_kw + rise_kw - recall_kw
        room_kw = np.array([upper_kw - empty_kw, upper_kw - full_kw, full_kw - lower_kw, empty_kw - lower_kw])
        whole_kw = np.array([rise_kw, recall_kw] * 2)
        return cls(
            np.clip(np.divide(room_kw, whole_kw, np.ones(room_kw.shape), where=whole_kw > 1e-9), 0, 1).T
        )

    @property
    def mixes(self) -> Floats:
        """Periods x corners x 3: each corner's power in terms of the empty power, the rise and the recall."""
        return np.asarray(_AT_NO_REACH + self.reach[:, :, None] * BY_REACH)


_AT_NO_REACH = np.array([[1.0, 0, 0], [1, 1, -1], [1, 1, -1], [1, 0, 0]])
BY_REACH = np.array([[0.0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]])


class Climb:
    """Resilient propagation: each reach follows its gradient's sign, by a step that shrinks when it turns.

    The rule is that of Riedmiller and Braun (Rprop). It needs no scale, and bears the objective's kinks.
    """

    def __init__(self, start: Outline) -> None:
        self._step = np.full(start.reach.shape, tuning.FIRST_REACH_STEP)
        self._last = np.zeros(start.reach.shape)

    def next(self, outline: Outline, gradient: Floats) -> Outline:
        sign = np.sign(np.nan_to_num(gradient))
        self._step *= np.select([sign * self._last > 0, sign * self._last < 0], [1.2, 0.5], 1.0)
        self._last = sign
        return Outline(np.clip(outline.reach + self._step * sign, 0, 1))
