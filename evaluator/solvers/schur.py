"""The devices' part of the Schur complement A H^-1 A', which says how the rows' sums respond to their prices.

A is the matrix of the coupling rows, and H the Hessian of the barrier problem, which has one block for each
device. A device's inverse Hessian has the form of the covariance of a Gauss-Markov chain with two states. So
its part between a period p and an earlier one q has rank two:

    later[p]' transfer[p - 1] ... transfer[q + 1] entering[q]

`dense_response` multiplies this out, and `staged_response` keeps the factors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator.compiled import helper, in_place, inlined
from evaluator.interface.window import Floats, Ints
from evaluator.model.steps import Steps
from evaluator.solvers.lanes import LANES, if_positive, load, new_matrix, new_table, spread, store, tables
from evaluator.solvers.matrices import add_product
from evaluator.solvers.packs import DECAY, SHEAR, SPAN, WASTE, Iterate
from evaluator.solvers.program import Columns, Rows
from evaluator.solvers.riccati import BD, BH, BL, CHH, CLH, CLL, FXX, FXY, FYX, FYY, PXX, PXY, PYY, SPREAD

# The columns of `Batch.terms`, each the first of a 2 x 2 matrix by rows: how a step's controls respond to the
# state before it and to their own prices, and how the state after it responds to the same two.
FEEDBACK, OWN, CARRIED, ENTERED = 0, 4, 8, 12


class Batch(NamedTuple):
    """The response of some devices, each with two neighbouring states.

    The causes in a period are the two states before it, and then its slots.
    """

    within: Floats  # (periods x slots) x causes: summed over the devices, and true up to the diagonal
    entering: Floats  # (periods x states) x causes: of the state after the period
    later: Floats  # (periods x states) x slots: of the period's controls to the state before it
    terms: Floats  # a table for the steps of one pack
    cause: Floats  # 2 x causes: the slot of each, and whether that is of the upper trajectory


def new_batch(rows: Rows, devices: int) -> Batch:
    periods, block = rows.minutes // rows.period_min, 2 * rows.period_min
    within = new_matrix(periods * block, block + 2)
    slot = np.arange(-2, within.shape[1] - 2)
    return Batch(
        within,
        new_matrix(periods * 2 * devices, block + 2),
        new_matrix(periods * 2 * devices, block),
        new_table(rows.minutes, 16),
        np.array([slot, slot % 2], float),
    )


@in_place
def dense_response(
    steps: Steps,
    rows: Rows,
    it: Iterate,
    order: Ints,
    places: tuple[int, int],
    batch: Batch,
    earlier: Floats,
    response: Floats,
    weighted: Floats,
    result: Floats,
) -> None:
    """Put the lower triangle for this range of the `packing_order` into `result`. `rows` are sorted by slot.

    `earlier` is room for states x slots, and `response` is slots x slots of zeros.
    """
    block, states = 2 * rows.period_min, len(earlier)
    for row in range(len(result)):
        _clear(result, row, row + 8)
    count = 0
    for place in range(places[0], places[1]):
        n = order[place]
        if place == places[0] or place % LANES == 0:
            _find_terms(it, place // LANES, batch)
        _add_device(steps, n, place % LANES, block, batch, count)
        count += 1
        group = rows.group[n]
        last = place + 1 == places[1] or rows.group[order[place + 1]] != group
        if 2 * count == states or last:
            for period in range(1, len(response) // block):
                opening = period * block
                _carry_on(batch.entering[(period - 1) * states :], count, opening - block, block, earlier)
                into, later = response[opening:], batch.later[period * states :]
                add_product(into, (0, block), (0, opening), 1.0, later, earlier, (0, 2 * count))
            count = 0
        if last:
            _add_group(rows.weights[group], rows.slot, block, batch.within, response, weighted, result)


@inlined
def _clear(matrix: Floats, row: int, columns: int) -> None:
    for j in range(0, min(columns, matrix.shape[1]), LANES):
        store(matrix, row, j, 0.0)


@inlined
def _carry_on(entering: Floats, devices: int, opening: int, block: int, earlier: Floats) -> None:
    """Move the states' response to all slots so far from a period's opening to its end."""
    for x in range(0, 2 * devices, 2):
        xx, xy = spread(entering, x, 0), spread(entering, x, 1)
        yx, yy = spread(entering, x + 1, 0), spread(entering, x + 1, 1)
        for j in range(0, opening, LANES):
            of_x, of_y = load(earlier, x, j), load(earlier, x + 1, j)
            store(earlier, x, j, xx * of_x + xy * of_y)
            store(earlier, x + 1, j, yx * of_x + yy * of_y)
        _copy_slots(entering, x, block, earlier, opening)
        _copy_slots(entering, x + 1, block, earlier, opening)


@inlined
def _copy_slots(by_cause: Floats, row: int, count: int, by_slot: Floats, opening: int) -> None:
    for j in range(np.uint64(count)):
        by_slot[row, np.uint64(opening) + j] = by_cause[row, j + np.uint64(2)]


@helper
def _add_group(
    weights: Floats,
    slot: Ints,
    block: int,
    within: Floats,
    response: Floats,
    weighted: Floats,
    result: Floats,
) -> None:
    """Move a group's response from slots to rows, and clear it."""
    for i in range(len(within)):
        _copy_slots(within, i, block, response, i - i % block)
        _clear(within, i, block + 2)
    _add_rows(weights, slot, 0, response, 0, weighted, result)
    for i in range(len(response)):
        _clear(response, i, i + 8)


@helper
def _add_rows(
    weights: Floats,
    slot: Ints,
    first_slot: int,
    response: Floats,
    column: int,
    weighted: Floats,
    result: Floats,
) -> None:
    """Add a group's response, which is by slots, to the lower triangle of rows that are sorted by slot.

    `first_slot` is at this column of `response`.
    """
    gathered, last_slot = 0, -1
    for row in range(len(slot)):
        if weights[row]:
            # The rows of one slot differ only by their weight, so they share what is gathered.
            if slot[row] != last_slot:
                gathered, last_slot = 0, slot[row]
            from_row, weight = response[last_slot], weights[row]
            for j in range(np.uint64(gathered), np.uint64(row + 1)):  # unsigned, so never checked for sign
                weighted[0, j] = weights[j] * from_row[np.uint64(max(slot[j] - first_slot, 0) + column)]
            gathered = row + 1
            for k in range(0, gathered, LANES):
                store(result, row, k, load(result, row, k) + weight * load(weighted, 0, k))


class Factors(NamedTuple):
    """The response of the whole fleet, by rows. Each device has two neighbouring states."""

    within: Floats  # rows x the rows of their period: the lower triangles
    later: Floats  # rows x states: to the state before the period
    entering: Floats  # the same, of the state after it
    transfer: Floats  # periods x devices x (xx, xy, yx, yy)
    scratch: Floats  # one row of `within`


@in_place
def staged_response(
    steps: Steps, rows: Rows, it: Iterate, order: Ints, one: Batch, first: Ints, fleet: Factors
) -> None:
    """Put the factors into `fleet`, by rows. Those are sorted by slot, and `first` has each period's first.

    `one` is room for one device.
    """
    block, periods = 2 * rows.period_min, rows.minutes // rows.period_min
    within, entering = one.within, one.entering
    for period in range(periods):
        for row in range(first[period], first[period + 1]):
            _clear(fleet.within, row, row - first[period] + 8)
    for place in range(len(order)):
        n = order[place]
        if place % LANES == 0:
            _find_terms(it, place // LANES, one)
        _add_device(steps, n, place % LANES, block, one, 0)
        weights = rows.weights[rows.group[n]]
        last = place + 1 == len(order) or rows.group[order[place + 1]] != rows.group[n]
        for period in range(periods):
            for j in range(4):
                fleet.transfer[period, place, j] = entering[2 * period + j // 2, j % 2]
            opening, closing = first[period], first[period + 1]
            for row in range(opening, closing):
                slot, weight = max(rows.slot[row] - period * block, 0), weights[row]
                for j in range(2):
                    fleet.later[row, 2 * place + j] = weight * one.later[2 * period + j, slot]
                    fleet.entering[row, 2 * place + j] = weight * entering[2 * period + j, slot + 2]
            if last:
                own, into = slice(opening, closing), fleet.within[opening:closing]
                _add_rows(weights[own], rows.slot[own], period * block, within, 2, fleet.scratch, into)
        for i in range(len(within) if last else 0):
            _clear(within, i, block + 2)


@helper
def _find_terms(iterate: Iterate, pack: int, batch: Batch) -> None:
    """S is the state's covariance and K the feedback gain. The rest is as in `riccati.factorise`."""
    it, terms = tables(iterate), tables(batch).terms
    f, waste, shear = it.factors, it.device[pack, WASTE], it.device[pack, SHEAR]
    sxx = sxy = syy = 0.0
    for t in range(it.first[pack], it.first[pack + 1]):
        decay, lost = it.dynamics[t, DECAY], it.dynamics[t, SPAN] * waste
        cll, clh, chh, bl, bh, bd = f[t, CLL], f[t, CLH], f[t, CHH], f[t, BL], f[t, BH], f[t, BD]
        fxx, fxy, fyx, fyy = f[t, FXX], f[t, FXY], f[t, FYX], f[t, FYY]
        pxx, pxy, pyy, noise = f[t, PXX], f[t, PXY], f[t, PYY], lost * lost * f[t, SPREAD]
        xl, xh, yl, yh = bl * cll, bl * clh, bd * cll + bh * clh, bd * clh + bh * chh  # B C
        qxx, qxy, qyy = bl * xl + noise, bl * yl - shear * noise, bd * yl + bh * yh + shear * noise
        # From here on the second control is high itself.
        xh, yh = xh + shear * xl, yh + shear * yl
        clh, chh = clh + shear * cll, chh + shear * (2 * clh + cll)
        lx, ly = -(xl * pxx + yl * pxy), -(xl * pxy + yl * pyy)  # K / decay
        hx, hy = -(xh * pxx + yh * pxy), -(xh * pxy + yh * pyy)
        sxx, sxy, syy = sxx * decay * decay, sxy * decay * decay, syy * decay * decay
        mxl, myl = sxx * lx + sxy * ly + xl, sxy * lx + syy * ly + yl  # S K' + B C
        mxh, myh = sxx * hx + sxy * hy + xh, sxy * hx + syy * hy + yh
        k = t - it.first[pack]
        terms[k, FEEDBACK], terms[k, FEEDBACK + 1] = decay * lx, decay * ly
        terms[k, FEEDBACK + 2], terms[k, FEEDBACK + 3] = decay * hx, decay * hy
        terms[k, OWN], terms[k, OWN + 3] = cll + lx * mxl + ly * myl, chh + hx * mxh + hy * myh
        terms[k, OWN + 1] = terms[k, OWN + 2] = clh + lx * mxh + ly * myh
        terms[k, CARRIED], terms[k, CARRIED + 1] = decay * fxx, decay * fxy
        terms[k, CARRIED + 2], terms[k, CARRIED + 3] = decay * fyx, decay * fyy
        terms[k, ENTERED], terms[k, ENTERED + 1] = fxx * mxl + fxy * myl, fxx * mxh + fxy * myh
        terms[k, ENTERED + 2], terms[k, ENTERED + 3] = fyx * mxl + fyy * myl, fyx * mxh + fyy * myh
        axx, axy = sxx * fxx + sxy * fxy + qxx, sxx * fyx + sxy * fyy + qxy  # S F' + Q
        ayx, ayy = sxy * fxx + syy * fxy + qxy, sxy * fyx + syy * fyy + qyy
        sxx, sxy, syy = fxx * axx + fxy * ayx, fxx * axy + fxy * ayy, fyx * axy + fyy * ayy


@helper
def _add_device(steps: Steps, n: int, lane: int, block: int, batch: Batch, place: int) -> None:
    """Add the device's response within each period, and put its other factors at this place of the batch."""
    within, entering, later, _, cause = batch
    periods, upper, t = len(within) // block, load(cause, 1, 0), np.uint64(steps.first[n])
    for period in range(periods):
        opening, x = period * block, period * (len(later) // periods) + 2 * place
        y, to_x, to_y = x + 1, later[x], later[x + 1]
        for j in range(0, block + 2, LANES):
            store(entering, x, j, if_positive(-1 - load(cause, 0, j), 1.0, 0.0))
            store(entering, y, j, if_positive(-load(cause, 0, j), upper, 0.0))
            store(later, x, min(j, later.shape[1] - LANES), 0.0)
            store(later, y, min(j, later.shape[1] - LANES), 0.0)
        while t < steps.first[n + 1] and 2 * steps.start[t] < opening + block:
            begin, end = 2 * steps.start[t] - opening, 2 * steps.stop[t] - opening
            term = batch.terms[t - np.uint64(steps.first[n]), :, np.uint64(lane)]
            lx, ly, hx, hy = term[FEEDBACK], term[FEEDBACK + 1], term[FEEDBACK + 2], term[FEEDBACK + 3]
            xx, xy, yx, yy = term[CARRIED], term[CARRIED + 1], term[CARRIED + 2], term[CARRIED + 3]
            own_low = if_positive(upper, term[OWN + 1], term[OWN])
            own_high = if_positive(upper, term[OWN + 3], term[OWN + 2])
            own_x = if_positive(upper, term[ENTERED + 1], term[ENTERED])
            own_y = if_positive(upper, term[ENTERED + 3], term[ENTERED + 2])
            txx, txy, tyx, tyy = entering[x, 0], entering[x, 1], entering[y, 0], entering[y, 1]
            for minute in range(np.uint64(begin // 2), np.uint64(end // 2)):
                low = np.uint64(2) * minute
                high = low + np.uint64(1)
                to_x[low], to_x[high] = lx * txx + ly * tyx, hx * txx + hy * tyx
                to_y[low], to_y[high] = lx * txy + ly * tyy, hx * txy + hy * tyy
            for j in range(0, end + 2, LANES):
                slot, of_x, of_y = load(cause, 0, j), load(entering, x, j), load(entering, y, j)
                own = (slot - (begin - 1)) * (end - slot)  # above 0 in the step's own slots
                of_low = if_positive(own, own_low, lx * of_x + ly * of_y)
                of_high = if_positive(own, own_high, hx * of_x + hy * of_y)
                store(entering, x, j, if_positive(own, own_x, xx * of_x + xy * of_y))
                store(entering, y, j, if_positive(own, own_y, yx * of_x + yy * of_y))
                for row in range(opening + begin, opening + end, 2):
                    store(within, row, j, load(within, row, j) + of_low)
                    store(within, row + 1, j, load(within, row + 1, j) + of_high)
            t += np.uint64(1)


@helper
def add_columns(
    columns: Columns, freedom: Floats, offset: Ints, inner: Floats, border: Floats, shift: float
) -> None:
    """Add the part of z, and then the share `shift` to the diagonal of `inner`.

    A row of `inner` begins at the column `offset`, and later rows are in `border`.
    """
    for column in range(len(freedom)):
        entries = range(np.uint64(columns.first[column]), np.uint64(columns.first[column + 1]))
        for i in entries:
            row, value = columns.row[i], freedom[column] * columns.value[i]
            into, first = (inner[row], offset[row]) if row < len(inner) else (border[row - len(inner)], 0)
            last = row if row < len(inner) else len(into)
            for j in entries:
                if columns.row[j] <= last:
                    into[np.uint64(columns.row[j] - first)] += value * columns.value[j]
    for row in range(len(inner)):
        inner[row, row - offset[row]] = abs(inner[row, row - offset[row]]) * (1 + shift)


def sorted_rows(rows: Rows, row_at: Ints) -> Rows:
    return rows._replace(weights=np.ascontiguousarray(rows.weights[:, row_at]), slot=rows.slot[row_at])
