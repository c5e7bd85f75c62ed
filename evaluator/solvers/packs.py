"""The devices' variables in an interior-point method, in packs of four devices that are solved at once.

A pack has a row for each step, and a lane for each device (see `lanes`). Like devices share a pack. Where one
has fewer steps, or no losses, its unused inequalities have a dual of zero and a slack that never moves.

A step's inequalities, in the order of the columns of `slack` and `dual`:
low - least, most - high, high - low, x - floor, ceiling - y, and for a lossy store also discharge and
discharge + low.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evaluator.compiled import in_place
from evaluator.interface.window import Floats, Ints
from evaluator.model.steps import GainLine, Steps
from evaluator.solvers.lanes import LANES, new_table, new_tables
from evaluator.solvers.program import Rows
from evaluator.solvers.smoothing import Smoothing

Slots = NDArray[np.uint32]  # unsigned, so that no index is checked for its sign
ABOVE_FLOOR, BELOW_CEILING = 3, 4
# The columns of `Iterate.dynamics`. The stiffness and the centre are those of the quadratic that keeps plans
# smooth, and the mass is the step's weight in the barrier. The give is a proximal term on the duals.
DECAY, SPAN, STIFFNESS, CENTRE, MASS, GIVE = range(6)
# The columns of `Iterate.limits`. The inertia is a proximal term on the controls, for each unit of price.
# With the give it bounds the Newton system's condition where a device has almost no room.
LEAST, MOST, FLOOR, CEILING, SLOPE, INTERCEPT, INERTIA = range(7)
WASTE, SHEAR = range(2)  # the columns of `Iterate.device`
LEAST_WIDTH_KW = 0.1  # a narrower step is regularised as if it had this range


class Iterate(NamedTuple):
    """The first two have an entry for each pack. The others are tables with the packs' rows."""

    first: Ints  # row of each pack, and one past the last
    device: Floats
    slot: Slots  # the start and the stop, as places in an array of groups x slots
    control: Floats  # low, high, discharge
    slack: Floats
    dual: Floats
    dynamics: Floats
    limits: Floats
    residual: Floats  # inequality minus slack
    move: Floats  # the Newton direction of low, high, discharge, x, y
    slack_move: Floats
    dual_move: Floats
    factors: Floats  # of the Riccati recursion


def packing_order(steps: Steps, rows: Rows) -> Ints:
    """The devices that have steps, by group and then by likeness. Each four in a row are a pack."""
    counts = steps.counts
    order = np.lexsort((counts, steps.waste == 0, rows.group))
    return order[counts[order] > 0]


def new_iterate(steps: Steps, rows: Rows, order: Ints) -> Iterate:
    """Room for the packs, to `fill`."""
    counts = np.zeros((-(-len(order) // LANES) + 1, LANES), np.int64)
    counts.ravel()[LANES : LANES + len(order)] = steps.counts[order]
    first = counts.max(axis=1).cumsum()
    size = int(first[-1])
    it = Iterate(
        first,
        new_table(len(first) - 1, 2),
        np.full((size, 2, LANES), 2 * rows.minutes, np.uint32),  # no row reads the slots after the window
        *new_tables(size, 3, 7, 7, 6, 7, 7, 5, 7, 7, 15),
    )
    it.dynamics[:, STIFFNESS] = 1.0  # holds unused controls at zero
    return it


def fill(
    it: Iterate, steps: Steps, line: GainLine, rows: Rows, order: Ints, smoothing: Smoothing, mass: Floats
) -> None:
    """Put in the steps, with controls around the reference and all other variables at zero."""
    for table in (it.control, it.slack, it.dual, it.move, it.slack_move, it.dual_move):
        table.fill(0.0)
    _fill(steps, line, smoothing, mass, order, rows.group * (2 * rows.minutes + 2), it)


@in_place
def _fill(
    steps: Steps, line: GainLine, smoothing: Smoothing, mass: Floats, order: Ints, offset: Ints, it: Iterate
) -> None:
    for place in range(len(order)):
        n, pack, lane = order[place], place // LANES, place % LANES
        it.device[pack, WASTE, lane] = steps.waste[n]
        for t in range(steps.first[n], steps.first[n + 1]):
            row, width = it.first[pack] + t - steps.first[n], steps.most[t] - steps.least[t]
            it.slot[row, 0, lane] = offset[n] + 2 * steps.start[t]
            it.slot[row, 1, lane] = offset[n] + 2 * steps.stop[t]
            inertia = (steps.stop[t] - steps.start[t]) / max(width, LEAST_WIDTH_KW)
            dynamics = steps.decay[t], steps.span[t], smoothing.weight[t], smoothing.centre[t], mass[t]
            limits = steps.least[t], steps.most[t], steps.floor[t], steps.ceiling[t]
            for column in range(len(dynamics)):
                it.dynamics[row, column, lane] = dynamics[column]
            for column in range(len(limits)):
                it.limits[row, column, lane] = limits[column]
            it.limits[row, SLOPE, lane], it.limits[row, INTERCEPT, lane] = line.slope[t], line.intercept[t]
            it.limits[row, INERTIA, lane], margin = inertia, 0.15 * width
            centre = min(max(0.0, steps.least[t] + margin), steps.most[t] - margin)
            it.control[row, 0, lane], it.control[row, 1, lane] = centre - margin, centre + margin
            it.control[row, 2, lane] = max(margin - centre, 0.0) + 0.1 * width


def unpacked(steps: Steps, order: Ints, it: Iterate, table: Floats, column: int) -> Floats:
    """This column of a table and the next, as 2 x steps."""
    both = np.empty((2, len(steps.start)))
    _unpack(steps.first, order, it.first, table, column, both)
    return both


@in_place
def _unpack(first_step: Ints, order: Ints, first_row: Ints, table: Floats, column: int, both: Floats) -> None:
    for place in range(len(order)):
        first, last = first_step[order[place]], first_step[order[place] + 1]
        own, into = table[first_row[place // LANES] :, column:, place % LANES], both[:, first:last]
        for t in range(last - first):
            into[0, t], into[1, t] = own[t, 0], own[t, 1]
