"""The states that each device can reach, and those from which it can keep its limits."""

from __future__ import annotations

from dataclasses import dataclass, fields
from operator import attrgetter

import numpy as np

from evaluator.compiled import in_place, inlined, kernel
from evaluator.interface.window import Floats, Ints

# A device with less room than this has no choice; fixing its power keeps the solvers' problems well posed.
_FORCED_KW = 1e-5
_ROUNDING = 1e-9  # of a state


@dataclass(frozen=True)
class Dynamics:
    """Devices as one-dimensional stores. Two-dimensional arrays are minutes x devices.

    state[k] = keep[k] state[k-1] + gain charge[k] - drain discharge[k] + drift[k]
    """

    initial: Floats
    keep: Floats
    drift: Floats
    gain: Floats
    drain: Floats  # equal to gain unless the device loses energy, and then never less
    min_kw: Floats  # absolute power; both are 0 while a device is off or away
    max_kw: Floats
    floor: Floats  # on the state at the minute's end
    ceiling: Floats

    def states(self, power_kw: Floats) -> Floats:
        """The state at each minute's end, never charging and discharging at once."""
        states = np.multiply(np.where(power_kw > 0, self.gain, self.drain), power_kw, order="C") + self.drift
        states[0] += self.keep[0] * self.initial
        _carry_on(states, np.ascontiguousarray(self.keep))
        return states

    def give_way(self) -> None:
        """In place: relax limits to the best a device can do, carry them back, and fix forced powers."""
        _give_way(*self._arrays, *np.empty((2, len(self.gain))))

    def nearest_kw(self, wanted_kw: Floats) -> Floats:
        """The trajectory that draws in each minute the power nearest `wanted_kw` that its limits allow."""
        return self.paced_kw(wanted_kw, np.zeros(0), np.zeros((0, 0), np.int64))

    def paced_kw(self, wanted_kw: Floats, due: Floats, minutes_left: Ints) -> Floats:
        """`nearest_kw`, but at least the pace that reaches each finite state `due` in the minutes left."""
        power_kw = np.array(wanted_kw, float, order="C")
        _keep_pace(power_kw, due, minutes_left, self.initial.copy(), *self._arrays[1:])
        return power_kw

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return tuple(_ARRAYS_OF(self))


_ARRAYS_OF = attrgetter(*(one.name for one in fields(Dynamics)))


@in_place
def _give_way(
    initial: Floats,
    keep: Floats,
    drift: Floats,
    gain: Floats,
    drain: Floats,
    min_kw: Floats,
    max_kw: Floats,
    floor: Floats,
    ceiling: Floats,
    low: Floats,
    high: Floats,
) -> None:
    """`low` and `high` are room for the range of states that each device can reach."""
    minutes, size = keep.shape
    for n in range(size):
        low[n] = high[n] = initial[n]
    for k in range(minutes):
        for n in range(size):
            least = keep[k, n] * low[n] + drift[k, n] + drain[n] * min_kw[k, n]
            most = keep[k, n] * high[n] + drift[k, n] + gain[n] * max_kw[k, n]
            floor[k, n] = min(floor[k, n], most) if np.isfinite(floor[k, n]) else least - 1
            ceiling[k, n] = max(ceiling[k, n], least) if np.isfinite(ceiling[k, n]) else most + 1
            low[n], high[n] = max(least, floor[k, n]), min(most, ceiling[k, n])
    _carry_back(keep, drift, gain, drain, min_kw, max_kw, floor, ceiling)

    for n in range(size):
        low[n] = high[n] = initial[n]
    for k in range(minutes):
        for n in range(size):
            free_low = keep[k, n] * low[n] + drift[k, n]
            free_high = keep[k, n] * high[n] + drift[k, n]
            least = max(min_kw[k, n], _power_for(floor[k, n] - free_high, gain[n], drain[n]))
            most = min(max_kw[k, n], _power_for(ceiling[k, n] - free_low, gain[n], drain[n]))
            if most - least < _FORCED_KW:
                forced = max_kw[k, n] if most == max_kw[k, n] else min(least, max_kw[k, n])
                min_kw[k, n] = max_kw[k, n] = 0.0 if abs(forced) < 1e-9 else forced
            lowest = free_low + _change_of(min_kw[k, n], gain[n], drain[n])
            highest = free_high + _change_of(max_kw[k, n], gain[n], drain[n])
            # Rounding must not leave a forced device just short of a limit.
            floor[k, n], ceiling[k, n] = min(floor[k, n], highest), max(ceiling[k, n], lowest)
            low[n], high[n] = max(lowest, floor[k, n]), min(highest, ceiling[k, n])
    _carry_back(keep, drift, gain, drain, min_kw, max_kw, floor, ceiling)


@inlined
def _carry_back(
    keep: Floats,
    drift: Floats,
    gain: Floats,
    drain: Floats,
    min_kw: Floats,
    max_kw: Floats,
    floor: Floats,
    ceiling: Floats,
) -> None:
    for k in range(len(keep) - 1, 0, -1):
        for n in range(keep.shape[1]):
            low = (floor[k, n] - drift[k, n] - _change_of(max_kw[k, n], gain[n], drain[n])) / keep[k, n]
            high = (ceiling[k, n] - drift[k, n] - _change_of(min_kw[k, n], gain[n], drain[n])) / keep[k, n]
            floor[k - 1, n] = max(floor[k - 1, n], min(low, ceiling[k - 1, n]))
            ceiling[k - 1, n] = min(ceiling[k - 1, n], max(high, floor[k - 1, n]))


@inlined
def _change_of(power_kw: float, gain: float, drain: float) -> float:
    return power_kw * (gain if power_kw > 0 else drain)


@inlined
def _power_for(change: float, gain: float, drain: float) -> float:
    return change / (gain if change > 0 else drain)


@kernel
def make_viable(
    state: Floats,
    keep: Floats,
    drift: Floats,
    gain: Floats,
    drain: Floats,
    min_kw: Floats,
    max_kw: Floats,
    baseline_kw: Floats,
    goal: Floats,
    floor: Floats,
    ceiling: Floats,
) -> Floats:
    """In place: narrow each minute's limits to the states from which the later ones can be kept.

    Where they cannot all be kept, a device must never be further out than it would be uncontrolled, and come
    as near to them as it can if that mends much. Return the uncontrolled power from the uncontrolled
    `state`, which is overwritten. `goal` becomes the uncontrolled states.
    """
    minutes, size = keep.shape
    power_kw = np.empty(keep.shape)
    for k in range(minutes):
        for n in range(size):
            free = keep[k, n] * state[n] + drift[k, n]
            resting = free + _change_of(min(baseline_kw[k, n], 0.0), gain[n], drain[n])
            aim = min(max(goal[k, n], resting, floor[k, n]), ceiling[k, n])
            power_kw[k, n] = min(max(_power_for(aim - free, gain[n], drain[n]), min_kw[k, n]), max_kw[k, n])
            state[n] = goal[k, n] = free + _change_of(power_kw[k, n], gain[n], drain[n])

    # Two ranges go back in time: the states that do no worse than uncontrolled, and the best of those.
    safe_low, safe_high, best_low, best_high = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for n in range(size):
        safe_low[n], safe_high[n], best_low[n], best_high[n] = -np.inf, np.inf, -np.inf, np.inf
    for back in range(minutes):
        k = (minutes - 1 - back) % minutes  # LLVM gives up its vector code where it sees the rows go backward
        for n in range(size):
            least, most, alone = floor[k, n], ceiling[k, n], goal[k, n]
            low = min(max(safe_low[n], least), alone)
            high = max(min(safe_high[n], most), alone)
            # A need that lies further out than the limits lie apart is one that they can do little for.
            wanted_low = best_low[n] if best_low[n] - most <= most - least else -np.inf
            wanted_high = best_high[n] if least - best_high[n] <= most - least else np.inf
            lower = min(max(min(max(wanted_low, least), most), low), high)
            upper = min(max(min(max(wanted_high, least), most), low), high)
            free = min_kw[k, n] < max_kw[k, n]  # or else the last minute with a choice has settled it
            floor[k, n] = min(max(lower, least), most) if free else least
            ceiling[k, n] = min(max(upper, least), most) if free else most
            rise = drift[k, n] + _change_of(max_kw[k, n], gain[n], drain[n])
            fall = drift[k, n] + _change_of(min_kw[k, n], gain[n], drain[n])
            # Beyond one of its limits a device protects itself, so it has no choice of power there.
            kept = keep[k, n]
            safe_low[n] = (low - (fall if low > most + _ROUNDING else rise)) / kept
            safe_high[n] = (high - (rise if high < least - _ROUNDING else fall)) / kept
            best_low[n] = (lower - (fall if lower > most + _ROUNDING else rise)) / kept
            best_high[n] = (upper - (rise if upper < least - _ROUNDING else fall)) / kept
    return power_kw


@in_place
def _carry_on(states: Floats, keep: Floats) -> None:
    for k in range(1, len(keep)):
        for n in range(keep.shape[1]):
            states[k, n] += keep[k, n] * states[k - 1, n]


@in_place
def _keep_pace(
    plan_kw: Floats,
    due: Floats,
    minutes_left: Ints,
    state: Floats,
    keep: Floats,
    drift: Floats,
    gain: Floats,
    drain: Floats,
    min_kw: Floats,
    max_kw: Floats,
    floor: Floats,
    ceiling: Floats,
) -> None:
    for k in range(len(keep)):
        for n in range(len(due)):
            if due[n] > -np.inf:
                free = keep[k, n] * state[n] + drift[k, n]
                plan_kw[k, n] = max(plan_kw[k, n], (due[n] - free) / gain[n] / minutes_left[k, n])
        for n in range(len(gain)):
            free = keep[k, n] * state[n] + drift[k, n]
            wanted_kw = max(plan_kw[k, n], _power_for(floor[k, n] - free, gain[n], drain[n]))
            wanted_kw = min(wanted_kw, _power_for(ceiling[k, n] - free, gain[n], drain[n]))
            plan_kw[k, n] = min(max(wanted_kw, min_kw[k, n]), max_kw[k, n])
            state[n] = free + _change_of(plan_kw[k, n], gain[n], drain[n])
