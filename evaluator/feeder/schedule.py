"""A coarse schedule of some devices under linear feeder limits, as a linear program.

Each device holds one share of its power range through each slot. The devices' and the feeder's limits are
kept in every minute: a row is added for a minute once a solution breaks it. Where that leaves more overload
than the uncontrolled fleet has, a device may also mix in its uncontrolled power, which varies within a slot.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evaluator import tuning
from evaluator.compiled import in_place
from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.horizon import Horizon
from evaluator.solvers.linear_model import LinearModel

_ROUNDING_KW = 1e-5


@dataclass(frozen=True)
class Schedule:
    power_kw: Floats  # minutes x devices
    end_floor: Floats  # the least state at the window's end from which each device can follow it
    overload_kw: Floats  # minutes x limits
    added_kw: Floats  # the part of it that the uncontrolled fleet does not have
    states: Floats  # minutes x devices


def worst_minutes(values: Floats, edges: Ints) -> Ints:
    """For each slot and column of minutes x columns, the first minute with the slot's largest value."""
    minutes = np.zeros((len(edges) - 1, values.shape[1]), np.int64)
    _find_worst(np.ascontiguousarray(values), edges, minutes)
    return minutes


@in_place
def _find_worst(values: Floats, edges: Ints, minutes: Ints) -> None:
    """numpy's `reduceat` takes ten times as long on so few columns."""
    for slot in range(len(minutes)):
        for column in range(values.shape[1]):
            worst, largest = edges[slot], -np.inf
            for minute in range(edges[slot], edges[slot + 1]):
                if values[minute, column] > largest:
                    worst, largest = minute, values[minute, column]
            minutes[slot, column] = worst


class Scheduler:
    """`edges` are the slots' first minutes and the last one's end. The window ends on one of them.

    `by_minute` says that a window's plan can change every device's power in any minute. `wanted` are states
    above the floors, as minutes x devices, which are worth any overload that the uncontrolled fleet has too.
    """

    def __init__(
        self, devices: Horizon, edges: Ints, window_min: int, by_minute: bool, wanted: Floats | None = None
    ) -> None:
        self.devices, self.wanted, self._edges, self._window_min = devices, wanted, edges, window_min
        own = devices
        own.give_way()
        self._slot = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        self._base_kw = np.clip(0.0, own.min_kw, own.max_kw)
        self._up_kw, self._down_kw = own.max_kw - self._base_kw, self._base_kw - own.min_kw
        self._can_rise, self._can_fall = (
            np.maximum.reduceat(reach_kw, edges[:-1]) > 0 for reach_kw in (self._up_kw, self._down_kw)
        )
        self._alone_kw = np.clip(own.uncontrolled_kw, own.min_kw, own.max_kw) - self._base_kw
        spread_kw = np.maximum.reduceat(self._alone_kw, edges[:-1]) - np.minimum.reduceat(
            self._alone_kw, edges[:-1]
        )
        self._can_follow: Flags = by_minute & (spread_kw > _ROUNDING_KW)
        self._follows = False  # until it is needed, since it makes the program larger
        moves = self._can_rise | self._can_fall
        self._alive: Flags = np.logical_or.accumulate(moves) & np.logical_or.accumulate(moves[::-1])[::-1]
        self._resting = self._responses()
        # Of equal schedules, the one that moves least.
        self._effort = [
            tuning.SCHEDULE_EFFORT_COST * np.add.reduceat(reach_kw, edges[:-1]) / 60
            for reach_kw in (self._up_kw, self._down_kw, np.abs(self._alone_kw))
        ]
        self._device_rows = np.zeros((2, *own.keep.shape), bool)  # for floors, and for ceilings
        self._limit_rows: Flags = np.zeros((len(own.keep), 0), bool)

    def _responses(self) -> Floats:
        """Write each minute's state as kept x the slot's first + drifted + risen x up - fallen x down.

        A share of the uncontrolled power adds followed x share. Return the state at each slot's start of a
        device that has not moved yet.
        """
        own, edges = self.devices, self._edges
        self._drifted = own.drift + self._base_kw * np.where(self._base_kw > 0, own.gain, own.drain)
        self._risen, self._fallen = own.gain * self._up_kw, own.drain * self._down_kw
        self._followed = self._alone_kw * np.where(self._alone_kw > 0, own.gain, own.drain)
        for response in (self._drifted, self._risen, self._fallen, self._followed):
            _carry_in_slots(own.keep, edges, response)
        self._kept = np.zeros(own.keep.shape)
        self._kept[edges[:-1]] = own.keep[edges[:-1]]
        _carry_in_slots(own.keep, edges, self._kept)
        starts = [own.initial]
        for last in edges[1:-1] - 1:
            starts.append(self._kept[last] * starts[-1] + self._drifted[last])
        return np.array(starts)

    def solve(
        self,
        weights: Floats,
        bound_kw: Floats,
        uncontrolled_excess_kw: Floats,
        most_overload_kw: float = np.inf,
    ) -> Schedule:
        """Find the lowest states at the window's end that leave the least overload.

        Parameters
        ----------
        weights : ndarray
            Limits x devices; none is negative.
        bound_kw : ndarray
            Minutes x limits: the most that the weighted power may be.
        uncontrolled_excess_kw : ndarray
            Minutes x limits. An overload that cannot be avoided goes first where these leave room for it.
        most_overload_kw : float
            With more than this the schedule is of no use, and comes back unfinished.
        """
        own, edges = self.devices, self._edges
        rows = np.zeros(bound_kw.shape, bool)
        rows[:, : self._limit_rows.shape[1]] = self._limit_rows
        self._limit_rows = rows
        inside = self._alive[self._slot]
        inside[edges[1:] - 1] = False
        highest_kw = own.max_kw @ weights.T - bound_kw
        for excess_kw in (highest_kw, highest_kw - uncontrolled_excess_kw):
            _mark_worst(rows, excess_kw, edges)
        solutions = self._solutions(weights, bound_kw, uncontrolled_excess_kw)
        for _ in range(tuning.SCHEDULE_ROUNDS):
            first, shares, over_kw, end_floor = next(solutions)
            first, up, down, alone, shared_kw, more_kw = (
                np.repeat(one, np.diff(edges), axis=0) for one in (first, *shares, *over_kw)
            )
            power_kw = self._base_kw + up * self._up_kw - down * self._down_kw + alone * self._alone_kw
            excess_kw = power_kw @ weights.T - bound_kw
            states = self._kept * first + self._drifted + self._risen * up - self._fallen * down
            states += self._followed * alone
            allowed_kw = np.minimum(shared_kw, uncontrolled_excess_kw) + more_kw
            added = [
                _mark_worst(rows, excess_kw - allowed_kw, edges),
                _mark_worst(self._device_rows[0], inside * (own.floor - states) / own.gain, edges),
                _mark_worst(self._device_rows[1], inside * (states - own.ceiling) / own.gain, edges),
            ]
            if not self._follows and self._can_follow.any() and over_kw[1].max() > _ROUNDING_KW:
                self._follows = True
                solutions = self._solutions(weights, bound_kw, uncontrolled_excess_kw)
            elif not any(added) or over_kw.max() > most_overload_kw:
                break
        overload_kw = np.where(excess_kw > _ROUNDING_KW, excess_kw, 0.0)
        added_kw = np.maximum(overload_kw - uncontrolled_excess_kw, 0)
        return Schedule(power_kw, end_floor, overload_kw, added_kw, states)

    def _solutions(
        self, weights: Floats, bound_kw: Floats, uncontrolled_excess_kw: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Each slot's first states, three shares, and two overloads; and the window's last states.

        Each further solution has the rows that have been marked since, and starts from the one before.
        """
        own, alive, last = self.devices, self._alive, self._edges[1:] - 1
        model, hours = LinearModel(), np.diff(self._edges) / 60
        in_window = self._edges[1:] <= self._window_min
        ending = self._edges[1:] == self._window_min
        kwh = np.broadcast_to(60 * own.gain, alive.shape)  # states are counted in kWh drawn

        def columns(where: Flags, lower: Floats | float, upper: Floats | float, cost: Floats | float) -> Ints:
            index = np.full(where.shape, -1)
            least, most, price = (np.broadcast_to(part, where.shape)[where] for part in (lower, upper, cost))
            index[where] = model.add_columns(int(where.sum()), least, most, price)
            return index

        def enter(rows: Ints, index: Ints, values: Floats) -> None:
            model.enter(rows[index >= 0], index[index >= 0], values[index >= 0])

        effort = self._effort
        up, down = columns(self._can_rise, 0, 1, effort[0]), columns(self._can_fall, 0, 1, effort[1])
        alone = columns(follows := self._can_follow & self._follows, 0, 1, effort[2])
        for share in (up, down):
            both = follows & (share >= 0)
            model.add_rows(int(both.sum()), -np.inf, 1, (share[both], 1), (alone[both], 1))
        end = columns(alive, own.floor[last] / kwh, own.ceiling[last] / kwh, 1.0 * ending[:, None])
        first = np.vstack([np.full(len(own.gain), -1), end[:-1]])

        def state_rows(minute: Ints, device: Ints, sign: int, limit: Floats) -> Ints:
            """sign x state >= sign x limit, which may be missed at a cost."""
            slot, cells = self._slot[minute], (minute, device)
            scale = sign / kwh[slot, device]
            known = (
                self._drifted[cells]
                + (first[slot, device] < 0) * self._kept[cells] * self._resting[slot, device]
            )
            missed = model.add_columns(len(minute), 0, np.inf, tuning.SCHEDULE_MISSED_LIMIT_COST)
            rows = model.add_rows(len(minute), scale * (limit - known), np.inf, (missed, 1))
            enter(rows, first[slot, device], sign * self._kept[cells])
            enter(rows, up[slot, device], scale * self._risen[cells])
            enter(rows, down[slot, device], -scale * self._fallen[cells])
            enter(rows, alone[slot, device], scale * self._followed[cells])
            return rows

        # A slot may end lower than it could, since a device that is higher can draw less.
        slot, device = np.nonzero(alive)
        model.enter(state_rows(last[slot], device, 1, np.zeros(len(slot))), end[alive], -1)

        def device_rows(marks: Flags) -> None:
            for marked, sign, limit in zip(marks, (1, -1), (own.floor, own.ceiling), strict=True):
                minute, device = np.divmod(np.flatnonzero(marked), marked.shape[1])
                state_rows(minute, device, sign, limit[minute, device])

        device_rows(self._device_rows)
        if self.wanted is not None:
            # Only each device's worst lack is priced, since a sum over time could outweigh added overload.
            lack = model.add_columns(len(own.gain), 0, np.inf, tuning.SCHEDULE_LACK_COST)
            slot, device = np.nonzero(alive & (self.wanted[last] > own.floor[last]))
            wanted = self.wanted[last[slot], device] / kwh[slot, device]
            model.add_rows(len(slot), wanted, np.inf, (end[slot, device], 1), (lack[device], 1))

        # An overload that the uncontrolled fleet has too is spread out. Any other is left for later if it
        # can be, since it may come only from the slots' coarseness.
        every = np.ones((len(hours), len(weights)), bool)
        cost = (tuning.SCHEDULE_OVERLOAD_COST * hours * np.where(in_window, 1.01, 1))[:, None]
        shared = columns(every, 0, np.inf, cost)
        added = columns(every, 0, np.inf, cost * np.where(in_window, 100, 10)[:, None])
        peak = model.add_columns(len(weights), 0, np.inf, 0.1 * tuning.SCHEDULE_OVERLOAD_COST)
        model.add_rows(every.size, 0, np.inf, (np.tile(peak, len(hours)), 1), (shared.ravel(), -1))

        def limit_rows(marked: Flags) -> None:
            minute, limit_ = np.nonzero(marked)
            slot, excess_kw = self._slot[minute], uncontrolled_excess_kw[minute, limit_]
            room_kw = bound_kw[minute, limit_] - (self._base_kw[minute] * weights[limit_]).sum(axis=1)
            for chosen, upper_kw, more in (
                (excess_kw > 0, room_kw, shared),
                (excess_kw >= 0, room_kw + excess_kw, None),
            ):
                at, which, within = minute[chosen], limit_[chosen], slot[chosen]
                rows = model.add_rows(len(at), -np.inf, upper_kw[chosen], (added[within, which], -1))
                if more is not None:
                    model.enter(rows, more[within, which], -1)
                for index, reach_kw in (
                    (up, self._up_kw[at]),
                    (down, -self._down_kw[at]),
                    (alone, self._alone_kw[at]),
                ):
                    values = weights[which] * reach_kw * (index[within] >= 0)
                    row, device = np.nonzero(values)
                    model.enter(rows[row], index[within[row], device], values[row, device])

        limit_rows(self._limit_rows)
        while True:
            had_devices, had_limits = self._device_rows.copy(), self._limit_rows.copy()
            # HiGHS's presolve takes longer than it saves.
            values = np.append(model.solve(presolve="off").values, 0.0)  # the index -1 gives 0
            states = np.where(first >= 0, values[first] * kwh, self._resting)
            end_floor = np.where(alive, values[end] * kwh, -np.inf)[ending][0]
            yield (
                states,
                values[np.array([up, down, alone])],
                np.array([values[shared], values[added]]),
                end_floor,
            )
            device_rows(self._device_rows & ~had_devices)
            limit_rows(self._limit_rows & ~had_limits)


@in_place
def _carry_in_slots(keep: Floats, edges: Ints, response: Floats) -> None:
    for slot in range(len(edges) - 1):
        for minute in range(edges[slot] + 1, edges[slot + 1]):
            for n in range(keep.shape[1]):
                response[minute, n] += keep[minute, n] * response[minute - 1, n]


def _mark_worst(marked: Flags, excess_kw: Floats, edges: Ints) -> bool:
    """Mark each slot's minute of the largest excess, in each column. Return whether any is new."""
    minutes, columns = worst_minutes(excess_kw, edges), np.arange(excess_kw.shape[1])
    new = (excess_kw[minutes, columns] > 100 * _ROUNDING_KW) & ~marked[minutes, columns]
    marked[minutes[new], np.nonzero(new)[1]] = True
    return bool(new.any())
