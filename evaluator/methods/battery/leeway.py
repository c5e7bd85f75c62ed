"""How far each device may depart from the reference plan, by one power that it adds for a whole period.

The reference holds a constant power in every firm period, whoever comes or goes in it. Departures that last a
whole period keep it so, and so the minutes need no rows of their own.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.problem import Problem, StorageModel

_NO_RANGE_KW = 1e-4


@dataclass(frozen=True)
class Leeway:
    """One entry for each step, which is a period in which a device can move. Sorted by device and time.

    A store's gain is concave in its power. Against the floor, a departure `p` gains `slope p - loss`, with

        loss >= charging_loss p - spared[0]  and  loss >= -discharging_loss p - spared[1]

    for every `p` that a command can ask for.
    """

    device: Ints
    period: Ints
    up_kw: Floats
    down_kw: Floats
    decay: Floats  # the share of a departure of the state that is left since the device's step before
    floor_span: Floats  # the state's gain for each kW, in periods, as counted against the floor
    ceiling_span: Floats
    floor_room: Floats  # how far the state may fall by the step's end, in kW periods
    ceiling_room: Floats
    slope: Floats
    charging_loss: Floats
    discharging_loss: Floats
    spared_kw: Floats  # steps x 2
    recall: Floats  # the kW that the next period can take back for each kW of this one; 0 if it cannot move

    def range_kw(self, periods: int) -> Floats:
        """The devices' summed range of power in each period."""
        return np.asarray(np.bincount(self.period, self.up_kw + self.down_kw, periods), float)

    def recalls(self, periods: int) -> Flags:
        """Whether any device can take back, in each period, some of what it drew in the one before."""
        return np.isin(np.arange(periods), self.period[self.recall > 0] + 1)

    def summed(self, periods: int) -> Floats:
        """The battery that sums each device's own limits, without losses. Only like devices can follow it.

        It is given as 5 x periods: its empty power, rise and recall, and its two limits on power.
        """
        sums_kw, ends = np.zeros((5, periods)), np.zeros((2, self.device.max() + 1))
        for period in range(periods):
            now = self.of(np.flatnonzero(self.period == period))
            left = now.decay * ends[:, now.device]
            reached = left + now.floor_span * np.array([-now.down_kw, now.up_kw])
            ends[:, now.device] = low, high = np.clip(reached, -now.floor_room, now.ceiling_room)
            moves_kw = np.array([low - left[0], high - low, left[1] - left[0]]) / now.floor_span
            sums_kw[:, period] = np.sum([*moves_kw, -now.down_kw, now.up_kw], axis=1)
        return sums_kw

    def of(self, steps: Ints) -> Leeway:
        """These steps alone."""
        return replace(self, **{one.name: getattr(self, one.name)[steps] for one in fields(self)})


def find_leeway(problem: Problem) -> Leeway:
    """Measure every device's room around `problem.reference_plan_kw`, in the firm periods."""
    fleet, plan_kw = problem.fleet, problem.reference_plan_kw
    shape = (problem.periods, problem.period_min, fleet.size)
    up_kw = np.maximum((fleet.max_kw - plan_kw).reshape(shape).min(axis=1), 0)
    down_kw = np.maximum((plan_kw - fleet.min_kw).reshape(shape).min(axis=1), 0)
    moves = (up_kw + down_kw > _NO_RANGE_KW) & problem.firm[:, None]

    keep, unit = fleet.keep.reshape(shape), fleet.gain * problem.period_min
    kept = np.asarray(np.cumprod(keep, axis=1), float)
    states = fleet.states(plan_kw)
    floor_span, floor_room = _ends(keep, kept, np.ones((1, 1, 1)), (states - fleet.floor) / unit, moves)
    slopes, highest = ceiling_slopes(fleet, plan_kw)
    room = (fleet.ceiling - highest) / unit
    ceiling_span, ceiling_room = _ends(keep, kept, slopes.reshape(shape), room, moves)

    decay, recall = kept[:, -1].copy(), np.zeros(moves.shape)
    for span in (floor_span, ceiling_span):
        ratio = decay[1:] * span[:-1] / span[1:] * moves[1:]
        recall[:-1] = ratio if span is floor_span else np.minimum(recall[:-1], ratio)
    for later in range(1, problem.periods):
        decay[later] *= np.where(moves[later - 1], 1, decay[later - 1])
    decay *= np.cumsum(moves, axis=0) > 1

    waste = np.where(fleet.min_kw.min(axis=0) < 0, fleet.drain / fleet.gain - 1, 0.0)
    charging = floor_slopes(problem) - 1
    losses = charging * plan_kw, (charging - waste) * plan_kw
    spared_kw = np.array([(np.maximum(*losses) - loss).reshape(shape).min(axis=1) for loss in losses])
    device, period = np.nonzero(moves.T)
    at = period, device
    return Leeway(
        device=device,
        period=period,
        up_kw=up_kw[at],
        down_kw=down_kw[at],
        decay=decay[at],
        floor_span=floor_span[at],
        ceiling_span=ceiling_span[at],
        floor_room=floor_room[at],
        ceiling_room=ceiling_room[at],
        slope=1 + charging[device],
        charging_loss=charging[device],
        discharging_loss=(waste - charging)[device],
        spared_kw=spared_kw[:, period, device].T,
        recall=recall[at],
    )


def floor_slopes(problem: Problem) -> Floats:
    """The slope, in units of `gain`, by which each device's power is counted against its floor.

    Any slope between those of charging and discharging is safe, since the rest is booked as a loss. That of
    the chord is exact for a store that cycles at full power, and that of charging for an empty one.
    """
    fleet = problem.fleet
    spare_kw = (fleet.initial - fleet.floor.max(axis=0)) / fleet.drain / problem.period_min
    down_kw = np.maximum(np.minimum(-fleet.min_kw.min(axis=0), spare_kw), 0)
    share = down_kw / (down_kw + np.maximum(fleet.max_kw.max(axis=0), 1e-9))
    return np.asarray(1 + share * (fleet.drain / fleet.gain - 1))


def ceiling_slopes(fleet: StorageModel, plan_kw: Floats) -> tuple[Floats, Floats]:
    """Slopes of lines that lie above each store's gain, and the plan's states as counted by them.

    The line of charging suits a ceiling best, unless the plan needs the losses of discharging to keep it.
    """
    states, lossless = fleet.states(plan_kw), replace(fleet, drain=fleet.gain).states(plan_kw)
    fits = (lossless <= np.maximum(fleet.ceiling, states)).all(axis=0)
    return np.where(fits | (plan_kw >= 0), 1.0, fleet.drain / fleet.gain), np.where(fits, lossless, states)


def _ends(keep: Floats, kept: Floats, slopes: Floats, room: Floats, moves: Flags) -> tuple[Floats, Floats]:
    """Each period's span, and the room at its end that keeps a limit in every minute.

    Inside a period, a state's departure is a sum of those at its two ends with weights of no less than 0.
    """
    periods, length, _ = keep.shape
    room = np.maximum(room, 0).reshape(keep.shape)
    span = np.broadcast_to(slopes / length, keep.shape).copy()
    for minute in range(1, length):
        span[:, minute] += keep[:, minute] * span[:, minute - 1]
    ends = room[:, -1].copy()
    for period in range(periods - 1, 0, -1):  # a device that cannot move only drifts
        room[period, -1] = ends[period]
        drifting = (room[period] / np.maximum(kept[period], 1e-12)).min(axis=0)
        ends[period - 1] = np.where(moves[period], ends[period - 1], np.minimum(ends[period - 1], drifting))
    moved = np.logical_or.accumulate(moves)
    for period in range(periods):
        on_end = span[period] / span[period, -1]
        on_start = np.maximum(kept[period] - on_end * kept[period, -1], 0)
        start = ends[period - 1] * moved[period - 1] if period else 0.0
        used = on_start * start + on_end * ends[period]
        share = np.where(used > room[period] + 1e-10, room[period] / np.maximum(used, 1e-10), 1).min(axis=0)
        ends[max(period - 1, 0) : period + 1] *= np.where(moves[period], share, 1)
    return span[:, -1], ends
