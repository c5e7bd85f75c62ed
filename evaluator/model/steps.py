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
from evaluator.compiled import in_place, kernel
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
    def device(self) -> Ints:
        return np.repeat(np.arange(len(self.waste)), np.diff(self.first))

    @property
    def lossy(self) -> Flags:
        return np.repeat(self.waste > 0, np.diff(self.first))


class GainLine(NamedTuple):
    """For each step, the line that stands in for the upper trajectory's energy gain."""

    slope: Floats
    intercept: Floats


def chord_line(steps: Steps) -> GainLine:
    """The chord of each store's energy gain. It lies below the gain, so it relaxes the ceiling."""
    lost = steps.waste[steps.device] * -np.minimum(steps.least, 0)
    extra = lost / (steps.most - steps.least)
    return GainLine(1 + extra, -extra * steps.most)


def safe_line(steps: Steps, discharging: Flags) -> GainLine:
    """Exact for a trajectory with these signs, and safe for any other."""
    return GainLine(1 + steps.waste[steps.device] * discharging, np.zeros(len(discharging)))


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
    floor = (fleet.floor - states) / fleet.gain - _SLIVER_KW_MIN
    ceiling = (fleet.ceiling - states) / fleet.gain + _SLIVER_KW_MIN
    starts, merged = exact_starts(fleet), False
    if merge:
        rooms = np.s_[:, fleet.move_blocking]
        calm = np.asarray(((floor[rooms] <= 0) & (ceiling[rooms] >= 0)).all(axis=0))
        one_in = (
            tuning.UNBLOCKED_ONE_IN_LARGE_FLEET
            if calm.size > tuning.LARGE_FLEET and free[rooms].mean() > tuning.NEARLY_ALL_ON
            else tuning.UNBLOCKED_ONE_IN
        )
        calm[np.argsort(fleet.bus[fleet.move_blocking], kind="stable")[::one_in]] = False
        starts[rooms] = _block_starts(fleet, free[rooms] & calm, reference[rooms], states[rooms], period_min)
        if cuts is not None:
            starts[np.ix_(cuts, fleet.move_blocking)] = True
        merged = bool((free & ~starts)[rooms].any())
    starts &= free
    del states  # 50 MB for 100,000 devices, at the peak of memory
    first = np.concatenate([[0], np.cumsum(starts.sum(axis=0))])
    count = int(first[-1])
    steps = Steps(
        first,
        waste_of(fleet),
        np.zeros(count, np.int64),
        np.zeros(count, np.int64),
        *np.zeros((6, count)),
    )
    _fill(steps, starts, free, fleet.keep, fleet.min_kw - reference, fleet.max_kw - reference, floor, ceiling)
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


def _block_starts(
    fleet: StorageModel, usable: Flags, reference_kw: Floats, states: Floats, period_min: int
) -> Flags:
    """Where the blocked devices' steps start.

    Within a step the state moves monotonically if the limits and the reference's net input stay the same, so
    limits that hold at both its ends hold throughout.
    """
    rooms = np.s_[:, fleet.move_blocking]
    floor, ceiling = fleet.floor[rooms], fleet.ceiling[rooms]
    pull = fleet.drift[rooms] + fleet.gain[fleet.move_blocking] * reference_kw
    steady = np.zeros_like(usable)
    steady[1:] = usable[1:] & usable[:-1] & (np.abs(np.diff(pull, axis=0)) < 1e-12)
    steady[1:] &= (np.diff(floor, axis=0) == 0) & (np.diff(ceiling, axis=0) == 0)
    steady[1:] &= np.diff(fleet.keep[rooms], axis=0) == 0
    # A room's first free minute starts from a known state; if that is within limits, a step may start there.
    before = np.vstack([fleet.initial[fleet.move_blocking], states[:-1]])
    opening = np.cumsum(fleet.max_kw[rooms] > fleet.min_kw[rooms], axis=0, dtype=np.int16) == 1
    sound_start = steady | (opening & (before >= floor - 1e-7) & (before <= ceiling + 1e-7))
    steady[1:] &= sound_start[:-1]

    fewest = usable.sum(axis=1).reshape(-1, period_min).min(axis=1)
    length = np.repeat(np.clip(fewest // tuning.FREE_EACH_MINUTE, 1, period_min), period_min)
    in_period = np.arange(fleet.minutes) % period_min
    # Blocks are staggered within each bus, so that every minute has free rooms behind each feeder limit.
    order = np.argsort(fleet.bus[fleet.move_blocking], kind="stable")
    rank = np.empty((len(fewest), len(order)), np.int32)
    rank[:, order] = np.cumsum(usable[::period_min, order], axis=1)
    turn = np.repeat(rank % length[::period_min, None], period_min, axis=0) == (in_period % length)[:, None]
    starts: Flags = ~steady | turn | (in_period == 0)[:, None]
    return starts


@kernel
def _fill(
    steps: Steps,
    starts: Flags,
    free: Flags,
    keep: Floats,
    least: Floats,
    most: Floats,
    floor: Floats,
    ceiling: Floats,
) -> None:
    minutes, size = keep.shape
    current = steps.first[:-1] - 1
    idle_decay = np.ones(size)
    for k in range(minutes):
        for n in range(size):
            if not free[k, n]:
                idle_decay[n] *= keep[k, n]
                continue
            if starts[k, n]:
                current[n] += 1
                t = current[n]
                steps.start[t], steps.decay[t] = k, idle_decay[n]
                steps.least[t], steps.most[t] = least[k, n], most[k, n]
                idle_decay[n] = 1.0
            t = current[n]
            steps.stop[t] = k + 1
            steps.decay[t] *= keep[k, n]
            steps.span[t] = keep[k, n] * steps.span[t] + 1
            steps.least[t] = max(steps.least[t], least[k, n])
            steps.most[t] = min(steps.most[t], most[k, n])
            steps.floor[t], steps.ceiling[t] = floor[k, n], ceiling[k, n]


@in_place
def _add_steps(steps: Steps, deviation_kw: Floats, power_kw: Floats) -> None:
    for n in range(len(steps.waste)):
        for t in range(steps.first[n], steps.first[n + 1]):
            for k in range(steps.start[t], steps.stop[t]):
                power_kw[k, n] += deviation_kw[t]
