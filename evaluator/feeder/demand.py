"""What the fleet would draw at each bus in the window and the two days after it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from evaluator import tuning
from evaluator.compiled import in_place
from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.horizon import horizons
from evaluator.model.inputs import Inputs
from evaluator.solvers.parts import in_threads
from evaluator.solvers.program import sum_by


@dataclass(frozen=True)
class Demand:
    """The fleet drawing as late as it can, or for the sign -1 feeding in so, with its powers negated."""

    sign: int
    latest_kw: Floats  # minutes x buses
    peak_kw: Floats  # slots x buses: the sum of each device's largest power in the slot
    rushes: Flags  # for each device: whether it comes to need its full power after the window
    size_kw: Floats  # for each device: its range of power
    uncontrolled_kw: Floats  # minutes x buses
    extremes_kw: Floats  # 2 x minutes x buses: the least and the most power, if they were asked for
    must_feed_in: Flags  # for each device

    def scheduled(self, behind: Flags, everyone: bool, slots: int) -> Flags:
        """Of the devices behind a limit, those that rush; or all, as far as the program's size allows."""
        chosen = behind & self.rushes
        if everyone:
            others = np.flatnonzero(behind & ~self.rushes & (self.size_kw > 0))
            largest_first = others[np.argsort(-self.size_kw[others], kind="stable")]
            chosen[largest_first[: tuning.SCHEDULE_HELPER_CELLS // slots]] = True
        return chosen


def demand_of(inputs: Inputs, sign: int, edges: Ints, window_min: int, buses: int, extremes: bool) -> Demand:
    """Follow every device through the slots between `edges`. A large fleet takes all cores.

    Its parts depend on the fleet alone and are added in order, so any number of cores gives the same bits.
    """
    count = len(inputs.bus)
    most = min(tuning.MOST_SURVEYS, max(1, tuning.SURVEY_CELLS // (int(edges[-1]) * max(buses, 1))))
    parts = min(1 << (count // tuning.DEVICES_IN_A_SURVEY).bit_length(), most)
    # The parts take turns, since the kinds differ in cost.
    turn = np.arange(count) // tuning.DEVICES_IN_A_SURVEY % parts
    work = partial(_part, inputs, sign, edges, window_min, buses, extremes)
    whole, *others = in_threads(work, [turn == part for part in range(parts)])
    for other in others:
        for name in vars(other).keys() - {"sign"}:
            getattr(whole, name)[:] += getattr(other, name)
    return whole


def _part(
    inputs: Inputs, sign: int, edges: Ints, window_min: int, buses: int, extremes: bool, chosen: Flags
) -> Demand:
    (latest_kw, uncontrolled_kw), peak_kw = np.zeros((2, edges[-1], buses)), np.zeros((len(edges) - 1, buses))
    extremes_kw, size_kw = np.zeros((2 * extremes, edges[-1], buses)), np.zeros(len(chosen))
    rushes, must_feed_in = np.zeros((2, len(chosen)), bool)
    for unsigned in horizons(inputs, chosen):
        own = unsigned if sign > 0 else unsigned.mirrored()
        sums_kw, by_device = (latest_kw, uncontrolled_kw, peak_kw), np.zeros((4, len(own.bus)))
        powers_kw = own.latest_kw(window_min), own.uncontrolled_kw, own.min_kw, own.max_kw, own.resting_kw
        _tally(*powers_kw, np.array(own.bus), edges, window_min, *sums_kw, by_device)
        size_kw[own.column], rushes[own.column] = by_device[_SIZE], by_device[_RUSHES]
        must_feed_in[own.column] = (by_device[_LEAST_MOST] < 0) | (own.initial > own.ceiling[0] + 1e-3)
        for total_kw, edge_kw in zip(extremes_kw, (own.min_kw, own.max_kw), strict=False):
            total_kw += sum_by(edge_kw, own.bus, buses)
    return Demand(sign, latest_kw, peak_kw, rushes, size_kw, uncontrolled_kw, extremes_kw, must_feed_in)


_SIZE, _RUSHES, _LEAST_MOST, _PEAK = range(4)


@in_place
def _tally(
    power_kw: Floats,
    alone_kw: Floats,
    min_kw: Floats,
    max_kw: Floats,
    resting_kw: Floats,
    bus: Ints,
    edges: Ints,
    window_min: int,
    latest_kw: Floats,
    uncontrolled_kw: Floats,
    peak_kw: Floats,
    by_device: Floats,
) -> None:
    """Add the devices to the sums at their buses, and fill `by_device`, in one pass through memory."""
    size, rushes = by_device[_SIZE], by_device[_RUSHES]
    least_most, peak = by_device[_LEAST_MOST], by_device[_PEAK]
    for slot in range(len(edges) - 1):
        for k in range(edges[slot], edges[slot + 1]):
            power, least, most, resting, alone = power_kw[k], min_kw[k], max_kw[k], resting_kw[k], alone_kw[k]
            opening, later = k == edges[slot], k >= window_min
            for n in range(len(bus)):
                size[n], least_most[n] = max(size[n], most[n] - least[n]), min(least_most[n], most[n])
                peak[n] = power[n] if opening else max(peak[n], power[n])
                rushes[n] = 1.0 if later & (power[n] >= most[n]) & (power[n] > resting[n]) else rushes[n]
            for n in range(len(bus)):
                latest_kw[k, np.uint64(bus[n])] += power[n]
                uncontrolled_kw[k, np.uint64(bus[n])] += alone[n]
        for n in range(len(bus)):
            peak_kw[slot, bus[n]] += peak[n]
