"""The devices' free choices, as one flat list of steps for the solvers.

A step is a run of minutes in which a device keeps one deviation from its reference power: the baseline, or
the forced power where it has no choice. States are deviations too, scaled to kW min. In each step the lower
trajectory has the deviation `low` and the upper one `high`, with

    least <= low <= high <= most
    x = decay x + span (low - waste * discharge) >= floor,    discharge >= max(0, -low)
    y = decay y + span (slope * high + intercept) <= ceiling

Only these two state limits are needed: the state rises with power, so the ordering implies the others.
A store's energy gain is concave in its power, which makes its ceiling the one non-convex limit. The line
`slope * high + intercept` stands in for the gain: either of its two pieces lies above it and is safe, and
its chord lies below it and gives a bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.compiled import in_place
from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.problem import StorageModel

# Keeps a sliver of room where floor and ceiling meet. It is far below any limit's tolerance.
_SLIVER_KW_MIN = 1e-6


class Steps(NamedTuple):
    """One entry a step, sorted by device and time, except where noted."""

    first: Ints  # of each device, and one past the last
    waste: Floats  # of each device: drain / gain - 1, or 0 if it cannot discharge
    start: Ints  # the first minute
    stop: Ints  # one past the last
    decay: Floats  # the share of the state that is left since the step before
    span: Floats  # the state's gain for each kW, in minutes
    least: Floats  # kW
    most: Floats
    floor: Floats  # kW min, at the step's end
    ceiling: Floats

    @property
    def counts(self) -> Ints:
        """The number of each device's steps."""
        return self.first[1:] - self.first[:-1]

    @property
    def device(self) -> Ints:
        return np.arange(len(self.waste)).repeat(self.counts)

    @property
    def lossy(self) -> Flags:
        return (self.waste > 0).repeat(self.counts)


class GainLine(NamedTuple):
    """For each step, the line that stands in for the upper trajectory's energy gain."""

    slope: Floats
    intercept: Floats


def chord_line(steps: Steps) -> GainLine:
    """The chord of each store's energy gain. It lies below the gain, so it relaxes the ceiling."""
    lost = steps.waste.repeat(steps.counts) * -np.minimum(steps.least, 0)
    extra = lost / (steps.most - steps.least)
    return GainLine(1 + extra, -extra * steps.most)


def safe_line(steps: Steps, discharging: Flags) -> GainLine:
    """Exact for a trajectory with these signs, and safe for any other."""
    return GainLine(1 + steps.waste.repeat(steps.counts) * discharging, np.zeros(len(discharging)))


@dataclass(frozen=True)
class Choices:
    """The steps, and the power from which their deviations are measured."""

    steps: Steps
    reference_kw: Floats  # minutes x devices
    merged: bool  # whether move blocking has joined any steps

    def power_kw(self, deviation_kw: Floats) -> Floats:
        """Absolute power, as minutes x devices."""
        power = self.reference_kw.copy()
        _add_steps(self.steps, deviation_kw, power)
        return power

    def deviation_kw(self, power_kw: Floats) -> Floats:
        deviation: Floats = (power_kw - self.reference_kw)[self.steps.start, self.steps.device]
        return deviation

    def discharging(self, power_kw: Floats) -> Flags:
        """The steps in which a lossy store mostly discharges on this plan, which may change in any minute."""
        steps, device = self.steps, self.steps.device
        so_far = np.pad(np.cumsum(power_kw - self.reference_kw, axis=0), ((1, 0), (0, 0)))
        return np.asarray(steps.lossy & (so_far[steps.stop, device] < so_far[steps.start, device]))


def build_choices(
    fleet: StorageModel, period_min: int, merge: bool = False, cuts: Flags | None = None
) -> Choices:
    """List the steps in which each device has a choice of power.

    Move blocking [1] holds a room's power for several minutes, in staggered blocks, which shrinks the problem
    about fourfold. It applies to rooms that can stay at their baseline. It only removes choices, so a plan
    stays feasible.

    Parameters
    ----------
    fleet : StorageModel
        The devices.
    period_min : int
        The length of a period, in minutes. No block spans two periods.
    merge : bool
        Whether to use move blocking, on the devices whose kind allows it.
    cuts : ndarray of bool, optional
        The minutes in which every block ends and a new one starts.

    References
    ----------
    [1] R. Cagienard, P. Grieder, E. C. Kerrigan and M. Morari, "Move blocking strategies in receding horizon
        control", Journal of Process Control 17(6), 2007.
    """
    free = fleet.max_kw > fleet.min_kw
    reference = np.where(free, fleet.baseline_kw, fleet.max_kw)
    states = fleet.states(reference)
    starts, merged = exact_starts(fleet), False
    if merge:
        rooms = fleet.move_blocking.nonzero()[0]
        rooms = rooms[fleet.bus[rooms].argsort(kind="stable")]
        beyond = np.maximum(fleet.floor - states, states - fleet.ceiling).max(axis=0)
        calm = (beyond <= _SLIVER_KW_MIN * fleet.gain) & fleet.move_blocking
        large = len(rooms) > tuning.LARGE_FLEET and free[:, rooms].mean() > tuning.NEARLY_ALL_ON
        calm[rooms[:: tuning.UNBLOCKED_ONE_IN_LARGE_FLEET if large else tuning.UNBLOCKED_ONE_IN]] = False
        held = _held(fleet, rooms, free & calm, reference, states, period_min)
        if cuts is not None:
            held[cuts] = False
        starts, merged = (starts | fleet.move_blocking) & ~held, bool(held.any())
    starts &= free
    first = np.zeros(fleet.size + 1, np.int64)
    first[1:] = starts.sum(axis=0).cumsum()
    count = int(first[-1])
    steps = Steps(
        first,
        waste_of(fleet),
        np.zeros(count, np.int64),
        np.zeros(count, np.int64),
        *np.zeros((6, count)),
    )
    limits = fleet.min_kw, fleet.max_kw, fleet.floor, fleet.ceiling
    _fill(
        steps, starts, fleet.keep, fleet.gain, reference, states, *limits, np.ones(fleet.size), first[:-1] - 1
    )
    return Choices(steps, reference, merged)


def exact_starts(fleet: StorageModel) -> Flags:
    """Where a step starts without move blocking, as minutes x devices."""
    free, starts = fleet.max_kw > fleet.min_kw, fleet.new_step.copy()
    starts[1:] |= ~free[:-1]
    return np.asarray(starts & free)


def exact_step_count(fleet: StorageModel) -> int:
    """The size of the problem without move blocking."""
    return int(np.count_nonzero(exact_starts(fleet)))


def waste_of(fleet: StorageModel) -> Floats:
    """`Steps.waste`."""
    discharges = ((fleet.min_kw < 0) & (fleet.max_kw > fleet.min_kw)).any(axis=0)
    waste = fleet.drain / fleet.gain - 1
    return np.where(discharges & (waste > 1e-12), waste, 0.0)


def _held(
    fleet: StorageModel, rooms: Ints, usable: Flags, reference_kw: Floats, states: Floats, period_min: int
) -> Flags:
    """The minutes in which a blocked device holds the power of the minute before. `rooms` are sorted by bus.

    Within a step the state moves monotonically if the limits and the reference's net input stay the same, so
    limits that hold at both its ends hold throughout.
    """
    pull = fleet.drift + fleet.gain * reference_kw
    steady = np.zeros(usable.shape, bool)
    steady[1:] = usable[1:] & usable[:-1] & (np.abs(pull[1:] - pull[:-1]) < 1e-12)
    for values in (fleet.floor, fleet.ceiling, fleet.keep):
        steady[1:] &= values[1:] == values[:-1]
    # A room's first free minute starts from a known state; if that is within limits, a step may start there.
    minute, device = opening = usable.argmax(axis=0), np.arange(fleet.size)
    before, sound_start = np.where(minute > 0, states[minute - 1, device], fleet.initial), steady.copy()
    sound_start[opening] = (before >= fleet.floor[opening] - 1e-7) & (before <= fleet.ceiling[opening] + 1e-7)
    steady[1:] &= sound_start[:-1]

    # From here on, the axes are the periods, their minutes and the devices.
    fewest = usable.sum(axis=1).reshape(-1, period_min, 1).min(axis=1, keepdims=True)
    length = np.minimum(np.maximum(fewest // tuning.FREE_EACH_MINUTE, 1), period_min)
    # Blocks are staggered within each bus, so that every minute has free rooms behind each feeder limit.
    rank = np.zeros((len(fewest), 1, fleet.size), np.int32)
    rank[:, 0, rooms] = usable[::period_min, rooms].cumsum(axis=1)
    waiting = rank % length != np.arange(period_min)[:, None] % length
    waiting[:, 0] = False
    held: Flags = steady & waiting.reshape(steady.shape)
    return held


@in_place
def _fill(
    steps: Steps,
    starts: Flags,
    keep: Floats,
    gain: Floats,
    reference_kw: Floats,
    states: Floats,
    min_kw: Floats,
    max_kw: Floats,
    floor: Floats,
    ceiling: Floats,
    idle_decay: Floats,
    current: Ints,
) -> None:
    """The last two hold each device's decay since its last step, and the index of that."""
    minutes, size = keep.shape
    for k in range(minutes):
        for n in range(size):
            if not max_kw[k, n] > min_kw[k, n]:
                idle_decay[n] *= keep[k, n]
                continue
            current[n] += starts[k, n]
            t = np.uint64(current[n])
            least, most = min_kw[k, n] - reference_kw[k, n], max_kw[k, n] - reference_kw[k, n]
            if starts[k, n]:
                steps.start[t], steps.decay[t], idle_decay[n] = k, idle_decay[n], 1.0
                steps.least[t], steps.most[t] = least, most
            steps.stop[t] = k + 1
            steps.decay[t] *= keep[k, n]
            steps.span[t] = keep[k, n] * steps.span[t] + 1
            steps.least[t], steps.most[t] = max(steps.least[t], least), min(steps.most[t], most)
            steps.floor[t] = (floor[k, n] - states[k, n]) / gain[n] - _SLIVER_KW_MIN
            steps.ceiling[t] = (ceiling[k, n] - states[k, n]) / gain[n] + _SLIVER_KW_MIN


@in_place
def _add_steps(steps: Steps, deviation_kw: Floats, power_kw: Floats) -> None:
    for n in range(len(steps.waste)):
        for t in range(steps.first[n], steps.first[n + 1]):
            for k in range(steps.start[t], steps.stop[t]):
                power_kw[k, n] += deviation_kw[t]
