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

from evaluator.compiled import helper, in_place, inlined, kernel
from evaluator.interface.window import Floats, Ints
from evaluator.model.steps import Steps
from evaluator.solvers.program import Columns, Rows
from evaluator.solvers.riccati import Iterate


class Factors(NamedTuple):
    """The response of a batch of devices, by slots. Each device has two neighbouring states."""

    within: Floats  # periods x slots x slots: the lower triangles, summed over the devices
    later: Floats  # periods x states x slots: of the period's controls to the state before it
    entering: Floats  # the same, of the state after it to the period's controls
    transfer: Floats  # periods x devices x (xx, xy, yx, yy)
    scratch: Floats  # 2 x slots


def new_factors(rows: Rows, devices: int) -> Factors:
    periods, block = rows.minutes // rows.period_min, 2 * rows.period_min
    within, later, entering = (np.zeros((periods, size, block)) for size in (block, 2 * devices, 2 * devices))
    return Factors(within, later, entering, np.zeros((periods, devices, 4)), np.zeros((2, block)))


@kernel
def dense_response(
    steps: Steps, rows: Rows, it: Iterate, batch: Factors, response: Floats, weighted: Floats, result: Floats
) -> None:
    """Put the lower triangle into `result`. `rows` are sorted by slot, and `response` is zero."""
    periods, block, _ = batch.within.shape
    earlier, product = (
        np.empty((2, batch.later.shape[1] * len(response))),
        np.empty((1, block * len(response))),
    )
    for row in range(len(result)):
        for other in range(row + 1):
            result[row, other] = 0.0
    count = 0
    for index in range(len(rows.order)):
        n = rows.order[index]
        if steps.first[n + 1] > steps.first[n]:
            _add_device(steps, it, n, batch, count)
            count += 1
        group = rows.group[n]
        last = index + 1 == len(rows.order) or rows.group[rows.order[index + 1]] != group
        if count == batch.transfer.shape[1] or (last and count):
            for period in range(1, periods):
                opening, before = period * block, (period - 1) * block
                old = earlier[1 - period % 2, : 2 * count * before].reshape(2 * count, before)
                new = earlier[period % 2, : 2 * count * opening].reshape(2 * count, opening)
                for i in range(count):
                    t, entering = batch.transfer[period - 1, i], batch.entering[period - 1]
                    xx, xy, yx, yy, x, y = t[0], t[1], t[2], t[3], 2 * i, 2 * i + 1
                    for j in range(before):
                        new[x, j] = xx * old[x, j] + xy * old[y, j]
                        new[y, j] = yx * old[x, j] + yy * old[y, j]
                    for j in range(np.uint64(block)):
                        new[x, np.uint64(before) + j] = entering[x, j]
                        new[y, np.uint64(before) + j] = entering[y, j]
                across = product[0, : block * opening].reshape(block, opening)
                np.dot(batch.later[period, : 2 * count].T, new, across)
                for i in range(block):
                    to_row, from_row = response[opening + i], across[i]
                    for j in range(opening):
                        to_row[j] += from_row[j]
            count = 0
        if last:
            _add_group(rows.weights[group], rows.slot, batch.within, response, weighted, result)


@helper
def _add_group(
    weights: Floats, slot: Ints, within: Floats, response: Floats, weighted: Floats, result: Floats
) -> None:
    """Move a group's response from slots to rows, and clear it."""
    periods, block, _ = within.shape
    for period in range(periods):
        for i in range(block):
            for j in range(i + 1):
                response[period * block + i, period * block + j] = within[period, i, j]
                within[period, i, j] = 0.0
    _add_rows(weights, slot, 0, response, weighted, result)
    for i in range(len(response)):
        for j in range(i + 1):
            response[i, j] = 0.0


@helper
def _add_rows(
    weights: Floats, slot: Ints, first_slot: int, response: Floats, weighted: Floats, result: Floats
) -> None:
    """Add a group's response, which is by slots, to the lower triangle of rows that are sorted by slot."""
    gathered, last_slot = 0, -1
    for row in range(len(slot)):
        if weights[row]:
            # The rows of one slot differ only by their weight, so they share what is gathered.
            if slot[row] != last_slot:
                gathered, last_slot = 0, slot[row]
            from_row, to_row, weight = response[last_slot - first_slot], result[row], weights[row]
            for j in range(np.uint64(gathered), np.uint64(row + 1)):  # unsigned, so never checked for sign
                weighted[j] = weights[j] * from_row[np.uint64(max(slot[j] - first_slot, 0))]
            gathered = row + 1
            for j in range(gathered):
                to_row[j] += weight * weighted[j]


@in_place
def staged_response(steps: Steps, rows: Rows, it: Iterate, one: Factors, first: Ints, fleet: Factors) -> None:
    """Put the factors into `fleet`, by rows. Those are sorted by slot, and `first` has each period's first.

    `one` is room for one device. The states of `fleet.later` and `fleet.entering` are their last axis.
    """
    periods, block, _ = one.within.shape
    for index in range(len(rows.order)):
        n = rows.order[index]
        _add_device(steps, it, n, one, 0)
        weights = rows.weights[rows.group[n]]
        last = index + 1 == len(rows.order) or rows.group[rows.order[index + 1]] != rows.group[n]
        for period in range(periods):
            for j in range(4):
                fleet.transfer[period, index, j] = one.transfer[period, 0, j]
            opening, within = first[period], one.within[period]
            for row in range(opening, first[period + 1]):
                slot, weight = max(rows.slot[row] - period * block, 0), weights[row]
                for j in range(2):
                    fleet.later[0, row, 2 * index + j] = weight * one.later[period, j, slot]
                    fleet.entering[0, row, 2 * index + j] = weight * one.entering[period, j, slot]
            if last:
                own, into = slice(opening, first[period + 1]), fleet.within[0, opening : first[period + 1]]
                _add_rows(weights[own], rows.slot[own], period * block, within, fleet.scratch[0], into)
            for i in range(block if last else 0):
                for j in range(block):
                    within[i, j] = 0.0


@inlined
def _add_device(steps: Steps, it: Iterate, n: int, batch: Factors, place: int) -> None:
    """Add the device's response within each period, and put its other factors at this place of the batch."""
    block, t = batch.within.shape[1], steps.first[n]
    sxx = sxy = syy = 0.0
    of_low, of_high = batch.scratch[0], batch.scratch[1]
    for period in range(len(batch.within)):
        # S is the state's covariance, K the feedback gain, and T the transfer since the period's start.
        within, opening, shear = batch.within[period], period * block, it.shear[n]
        to_x, to_y = batch.later[period, 2 * place], batch.later[period, 2 * place + 1]
        with_x, with_y = batch.entering[period, 2 * place], batch.entering[period, 2 * place + 1]
        for u in range(block):
            to_x[u] = to_y[u] = with_x[u] = with_y[u] = 0.0
        txx, txy, tyx, tyy = 1.0, 0.0, 0.0, 1.0
        while t < steps.first[n + 1] and 2 * steps.start[t] < opening + block:
            before = 2 * steps.start[t] - opening
            f, decay = it.factors[t], steps.decay[t]
            cll, clh, chh, bl, bh, bd = f[0], f[1], f[2], f[3], f[4], f[14]
            fxx, fxy, fyx, fyy, pxx, pxy, pyy = f[7], f[8], f[9], f[10], f[11], f[12], f[13]
            xl, xh, yl, yh = bl * cll, bl * clh, bd * cll + bh * clh, bd * clh + bh * chh  # B C
            noise = (steps.span[t] * steps.waste[n]) ** 2 * f[6]
            qxx, qxy, qyy = bl * xl + noise, bl * yl - shear * noise, bd * yl + bh * yh + shear * noise
            # From here on the second control is high itself.
            xh, yh = xh + shear * xl, yh + shear * yl
            clh, chh = clh + shear * cll, chh + shear * (2 * clh + cll)
            lx, ly = -(xl * pxx + yl * pxy), -(xl * pxy + yl * pyy)  # K / decay
            hx, hy = -(xh * pxx + yh * pxy), -(xh * pxy + yh * pyy)
            sxx, sxy, syy = sxx * decay * decay, sxy * decay * decay, syy * decay * decay
            mxl, myl = sxx * lx + sxy * ly + xl, sxy * lx + syy * ly + yl  # S K' + B C
            mxh, myh = sxx * hx + sxy * hy + xh, sxy * hx + syy * hy + yh
            gll, glh, ghh = cll + lx * mxl + ly * myl, clh + lx * mxh + ly * myh, chh + hx * mxh + hy * myh
            txx, txy, tyx, tyy = decay * txx, decay * txy, decay * tyx, decay * tyy

            for u in range(np.uint64(before)):
                x, y = decay * with_x[u], decay * with_y[u]
                of_low[u], of_high[u] = lx * x + ly * y, hx * x + hy * y
                with_x[u], with_y[u] = fxx * x + fxy * y, fyx * x + fyy * y
            for low in range(before, 2 * steps.stop[t] - opening, 2):
                high = low + 1
                of_low[low], of_low[high], of_high[low], of_high[high] = gll, glh, glh, ghh
                with_x[low], with_x[high] = fxx * mxl + fxy * myl, fxx * mxh + fxy * myh
                with_y[low], with_y[high] = fyx * mxl + fyy * myl, fyx * mxh + fyy * myh
                to_x[low], to_y[low] = lx * txx + ly * tyx, lx * txy + ly * tyy
                to_x[high], to_y[high] = hx * txx + hy * tyx, hx * txy + hy * tyy
                for u in range(np.uint64(low + 2)):
                    within[low, u] += of_low[u]
                    within[high, u] += of_high[u]

            txx, txy, tyx, tyy = (
                fxx * txx + fxy * tyx,
                fxx * txy + fxy * tyy,
                fyx * txx + fyy * tyx,
                fyx * txy + fyy * tyy,
            )
            axx, axy = sxx * fxx + sxy * fxy + qxx, sxx * fyx + sxy * fyy + qxy  # S F' + Q
            ayx, ayy = sxy * fxx + syy * fxy + qxy, sxy * fyx + syy * fyy + qyy
            sxx, sxy, syy = fxx * axx + fxy * ayx, fxx * axy + fxy * ayy, fyx * axy + fyy * ayy
            t += 1
        transfer = batch.transfer[period, place]
        transfer[0], transfer[1], transfer[2], transfer[3] = txx, txy, tyx, tyy


@in_place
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
