"""The devices' part of an interior-point iteration, in time linear in the number of steps.

Each device's Newton system is a small optimal-control problem with the states (x, y) and the controls
(low, high, discharge) of `evaluator.model.steps`, so a Riccati recursion solves it [1]. Determinants
are carried as sums of positive terms, since the barrier's weights span many orders of magnitude. Every
variable here holds the four devices of a pack; see `packs`.

Where a device's floor and ceiling nearly meet, the two trajectories are squeezed together and rounding would
swamp their difference. Such a device is solved with `shear` = 1, for high - low and y - x in place of high
and y.

References
----------
[1] C. V. Rao, S. J. Wright and J. B. Rawlings, "Application of interior-point methods to model predictive
    control", Journal of Optimization Theory and Applications 99(3), 1998.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator.compiled import helper, in_place, inlined
from evaluator.interface.window import Floats, Ints
from evaluator.solvers.lanes import LANES, Lanes, if_positive, larger, largest, new_table, tables, total
from evaluator.solvers.packs import (
    ABOVE_FLOOR,
    BELOW_CEILING,
    CEILING,
    CENTRE,
    DECAY,
    FLOOR,
    GIVE,
    INERTIA,
    INTERCEPT,
    LEAST,
    LEAST_WIDTH_KW,
    MASS,
    MOST,
    SHEAR,
    SLOPE,
    SPAN,
    STIFFNESS,
    WASTE,
    Iterate,
    Slots,
)
from evaluator.solvers.program import Rows

# The columns of `Iterate.factors`; see `factorise`.
CLL, CLH, CHH, BL, BH, BD, SHARE, SPREAD, FXX, FXY, FYX, FYY, PXX, PXY, PYY = range(15)
# The weight in the barrier of a lossy store's two further inequalities, against its other five. The drawn
# windows of `benchmarks.speed` take 3 % fewer iterations than at 1.
_LOSS_MASS = 0.3


class Scratch(NamedTuple):
    """The rows, and what one thread's passes write. A slot is a minute of one trajectory, as in `Rows`."""

    weights: Floats
    slot: Ints
    prices: Floats  # groups x slots in one row, summed over the minutes before
    power: Floats  # the same, as the change from the minute before
    kept: Floats  # a table for the steps of one pack
    sums: Floats  # of each row
    found: Floats  # five numbers; see `advance` and `complete`


def new_scratch(rows: Rows, sums: Floats, found: Floats) -> Scratch:
    prices, power = np.zeros((2, len(rows.weights) * (2 * rows.minutes + 2)))
    return Scratch(rows.weights, rows.slot, prices, power, new_table(rows.minutes, 5), sums, found)


@helper
def _add_power(slot: Slots, first: int, last: int, kept: Floats, power: Floats) -> None:
    """The first two columns of `kept` hold a pack's low and high."""
    for t in range(np.uint64(first), np.uint64(last)):
        for lane in range(LANES):
            start, stop, row = slot[t, 0, lane], slot[t, 1, lane], t - np.uint64(first)
            low, high = kept[row, 0, lane], kept[row, 1, lane]
            power[start], power[start + np.uint32(1)] = power[start] + low, power[start + np.uint32(1)] + high
            power[stop], power[stop + np.uint32(1)] = power[stop] - low, power[stop + np.uint32(1)] - high


@helper
def _sum_rows(weights: Floats, slot: Ints, power: Floats, sums: Floats) -> None:
    """Move `power` into the rows' sums, and clear it."""
    slots = len(power) // len(weights)
    for row in range(len(sums)):
        sums[row] = 0.0
    for group in range(len(weights)):
        _accumulate(power, group * slots, slots)
        for row in range(len(sums)):
            sums[row] += weights[group, row] * power[np.uint64(group * slots + slot[row])]
    for k in range(len(power)):
        power[k] = 0.0


@helper
def _sum_prices(weights: Floats, slot: Ints, row_prices: Floats, prices: Floats) -> None:
    slots = len(prices) // len(weights)
    for k in range(len(prices)):
        prices[k] = 0.0
    for group in range(len(weights)):
        for row in range(len(slot)):
            prices[np.uint64(group * slots + slot[row] + 2)] += weights[group, row] * row_prices[row]
        _accumulate(prices, group * slots, slots)


@inlined
def _accumulate(by_slot: Floats, first: int, slots: int) -> None:
    low = high = 0.0
    for minute in range(slots // 2):
        at_low, at_high = np.uint64(first + 2 * minute), np.uint64(first + 2 * minute + 1)
        by_slot[at_low], by_slot[at_high] = low, high = low + by_slot[at_low], high + by_slot[at_high]


@inlined
def _inequalities(waste: Lanes) -> int:
    return 7 if largest(waste) > 0 else 5


@inlined
def _weight(slack: Lanes, dual: Lanes, give: Lanes) -> Lanes:
    return dual / (slack + give * dual)


@in_place
def start(iterate: Iterate, mu: float) -> float:
    """Set centred slacks and duals, once `advance` has found the inequalities' values at the first controls.

    Return the sum of the barrier's weights.
    """
    it, count = tables(iterate), 0.0
    for pack in range(len(it.first) - 1):
        waste = it.device[pack, WASTE]
        for t in range(it.first[pack], it.first[pack + 1]):
            width = it.limits[t, MOST] - it.limits[t, LEAST]
            for j in range(_inequalities(waste)):
                mass = it.dynamics[t, MASS] * (
                    if_positive(waste, _LOSS_MASS, 0.0) if j > BELOW_CEILING else 1.0
                )
                least = width * (2.0 if ABOVE_FLOOR <= j <= BELOW_CEILING else 0.25)
                slack = if_positive(mass, larger(larger(it.residual[t, j], -it.residual[t, j]), least), 1.0)
                it.slack[t, j], it.dual[t, j] = slack, mu * mass / slack
                count += mass
    return total(count)


@in_place
def advance(iterate: Iterate, scratch: Scratch, primal: float, dual: float) -> None:
    """Move by these step lengths, and sum the rows. Find the worst violation and the complementarity."""
    it, kept = tables(iterate), tables(scratch).kept
    violation = product = 0.0
    # A power that is off in every minute adds up in the state.
    of_power = 0.2 * len(scratch.kept)
    for pack in range(len(it.first) - 1):
        first, last = it.first[pack], it.first[pack + 1]
        waste, shear = it.device[pack, WASTE], it.device[pack, SHEAR]
        used, x, y = _inequalities(waste), 0.0, 0.0
        for t in range(first, last):
            low = it.control[t, 0] + primal * it.move[t, 0]
            high = it.control[t, 1] + primal * (it.move[t, 1] + shear * it.move[t, 0])
            discharge = it.control[t, 2] + primal * it.move[t, 2]
            it.control[t, 0], it.control[t, 1], it.control[t, 2] = low, high, discharge
            kept[t - first, 0], kept[t - first, 1] = low, high
            decay, span = it.dynamics[t, DECAY], it.dynamics[t, SPAN]
            x = decay * x + span * (low - waste * discharge)
            y = decay * y + span * (it.limits[t, SLOPE] * high + it.limits[t, INTERCEPT])
            it.residual[t, 0], it.residual[t, 1] = low - it.limits[t, LEAST], it.limits[t, MOST] - high
            it.residual[t, 2] = high - low
            it.residual[t, 3], it.residual[t, 4] = x - it.limits[t, FLOOR], it.limits[t, CEILING] - y
            if used > 5:
                it.residual[t, 5], it.residual[t, 6] = discharge, discharge + low
            worst = summed = 0.0
            for j in range(used):
                value, slack = it.residual[t, j], it.slack[t, j] + primal * it.slack_move[t, j]
                price = it.dual[t, j] + dual * it.dual_move[t, j]
                it.slack[t, j], it.dual[t, j], it.residual[t, j] = slack, price, value - slack
                beyond = value * (-1.0 if ABOVE_FLOOR <= j <= BELOW_CEILING else -of_power)
                worst, summed = larger(if_positive(price, beyond, 0.0), worst), summed + slack * price
            violation, product = larger(worst, violation), product + summed
        _add_power(it.slot, first, last, scratch.kept, scratch.power)
    _sum_rows(scratch.weights, scratch.slot, scratch.power, scratch.sums)
    scratch.found[0], scratch.found[1] = largest(violation), total(product)


@in_place
def factorise(iterate: Iterate, _: Scratch, give_per_kw: float, inertia: float) -> None:
    """The backward Riccati pass. C is the inverse Hessian of the controls, B their effect on the state,
    Q = B C B', P the cost to go, F = (I + Q P)^-1, and the P that is kept is P F."""
    it = tables(iterate)
    f, slack, dual = it.factors, it.slack, it.dual
    for pack in range(len(it.first) - 1):
        first, last, waste = it.first[pack], it.first[pack + 1], it.device[pack, WASTE]
        pxx = pxy = pyy = det_p = decay2 = shear = 0.0
        for t in range(first, last):
            width = it.limits[t, MOST] - it.limits[t, LEAST]
            it.dynamics[t, GIVE] = give_per_kw * larger(width, LEAST_WIDTH_KW)
            shear = if_positive(0.05 * width - slack[t, ABOVE_FLOOR] - slack[t, BELOW_CEILING], 1.0, shear)
        it.device[pack, SHEAR], lossy = shear, _inequalities(waste) > 5
        for t in range(last - 1, first - 1, -1):
            give, span = it.dynamics[t, GIVE], it.dynamics[t, SPAN]
            own = it.dynamics[t, STIFFNESS] + inertia * it.limits[t, INERTIA]
            own_low = own + _weight(slack[t, 0], dual[t, 0], give)
            own_high = own + _weight(slack[t, 1], dual[t, 1], give)
            tie = _weight(slack[t, 2], dual[t, 2], give)
            floor, ceiling = _weight(slack[t, 3], dual[t, 3], give), _weight(slack[t, 4], dual[t, 4], give)
            share = spread = 0.0
            if lossy:
                # Eliminate discharge = -share * low + a free part whose inverse Hessian is `spread`.
                idle, active = _weight(slack[t, 5], dual[t, 5], give), _weight(slack[t, 6], dual[t, 6], give)
                spread = if_positive(idle, 1 / (idle + active), 0.0)
                share = active * spread
                own_low += idle * share
            det_c = 1 / (own_low * own_high + tie * (own_low + own_high))
            cll = (own_high + tie) * det_c
            clh = if_positive(shear, -own_high, tie) * det_c
            chh = (own_low + if_positive(shear, own_high, tie)) * det_c
            bl, bh = span * (1 + waste * share), span * it.limits[t, SLOPE]
            bd = shear * (bh - bl)  # the effect of low on the second state
            noise = span * waste * span * waste * spread
            qxx, qxy = bl * bl * cll + noise, bl * (bd * cll + bh * clh) - shear * noise
            qyy = bd * bd * cll + 2 * bd * bh * clh + bh * bh * chh + shear * noise
            det_q = (bl * bl + noise * (own_low + tie)) * bh * bh * det_c

            along_x = larger(pxx + shear * (pyy - 2 * pxy), 0.0)
            det_p = floor * ceiling + decay2 * (floor * pyy + ceiling * along_x + decay2 * det_p)
            pxx, pxy = floor + shear * ceiling + decay2 * pxx, shear * ceiling + decay2 * pxy
            pyy = ceiling + decay2 * pyy
            xx, yy = qxx * pxx + qxy * pxy, qxy * pxy + qyy * pyy
            scale = 1 / (1 + larger(xx + yy, 0.0) + det_q * det_p)
            f[t, CLL], f[t, CLH], f[t, CHH], f[t, BL], f[t, BH], f[t, BD] = cll, clh, chh, bl, bh, bd
            f[t, SHARE], f[t, SPREAD] = share, spread
            f[t, FXX], f[t, FXY] = (1 + yy) * scale, -(qxx * pxy + qxy * pyy) * scale
            f[t, FYX], f[t, FYY] = -(qxy * pxx + qyy * pxy) * scale, (1 + xx) * scale
            f[t, PXX] = pxx = (pxx + det_p * qyy) * scale
            f[t, PXY] = pxy = (pxy - det_p * qxy) * scale
            f[t, PYY] = pyy = (pyy + det_p * qxx) * scale
            det_p, decay2 = det_p * scale, it.dynamics[t, DECAY] * it.dynamics[t, DECAY]


@in_place
def respond(
    iterate: Iterate,
    scratch: Scratch,
    row_prices: Floats,
    barrier: bool,
    target: float,
    correction: float,
    keep: float,
) -> None:
    """Solve the devices' Newton systems at these prices, and sum the rows' changes.

    With `barrier`, `move` starts afresh toward slack * dual = target + keep * (what it is now), with this
    share of Mehrotra's correction. `dual_move` then holds each inequality's pull toward that.
    Without, only the prices act, and the answer is added to `move`.
    """
    it, kept, price = tables(iterate), tables(scratch).kept, scratch.prices
    f, pull, move = it.factors, it.dual_move, it.move
    _sum_prices(scratch.weights, scratch.slot, row_prices, price)
    for pack in range(len(it.first) - 1):
        first, last = it.first[pack], it.first[pack + 1]
        waste, shear = it.device[pack, WASTE], it.device[pack, SHEAR]
        for t in range(np.uint64(first), np.uint64(last)):
            for lane in range(LANES):
                start, stop, row = it.slot[t, 0, lane], it.slot[t, 1, lane], t - np.uint64(first)
                scratch.kept[row, 0, lane] = price[stop] - price[start]
                scratch.kept[row, 1, lane] = price[stop + np.uint32(1)] - price[start + np.uint32(1)]
        used = _inequalities(waste)
        for t in range(first, last if barrier else first):
            aim, give = target * it.dynamics[t, MASS], it.dynamics[t, GIVE]
            for j in range(used):
                slack, dual = it.slack[t, j], it.dual[t, j]
                wanted = (
                    aim * (_LOSS_MASS if j > BELOW_CEILING else 1.0)
                    - correction * it.slack_move[t, j] * it.dual_move[t, j]
                    + keep * slack * dual
                )
                pulled = wanted + dual * (give * dual - it.residual[t, j])
                pull[t, j] = if_positive(dual, pulled / (slack + give * dual), 0.0)
        mx = my = 0.0
        for t in range(last - 1, first - 1, -1):
            on_high, on_discharge = kept[t - first, 1], 0.0
            on_low = kept[t - first, 0] + shear * on_high
            if barrier:
                stiffness, centre = it.dynamics[t, STIFFNESS], it.dynamics[t, CENTRE]
                own_high = -pull[t, 1] - stiffness * (it.control[t, 1] - centre)
                own_low = pull[t, 0] - stiffness * (it.control[t, 0] - centre)
                if used > 5:
                    on_discharge = pull[t, 5] + pull[t, 6]
                    own_low += pull[t, 6] - f[t, SHARE] * on_discharge
                on_low += own_low + if_positive(shear, own_high, -pull[t, 2])
                on_high += own_high + pull[t, 2]
                mx, my = mx + (pull[t, 3] - shear * pull[t, 4]), my - pull[t, 4]
            low, high = f[t, CLL] * on_low + f[t, CLH] * on_high, f[t, CLH] * on_low + f[t, CHH] * on_high
            lost = it.dynamics[t, SPAN] * waste * f[t, SPREAD] * on_discharge
            dx, dy = f[t, BL] * low - lost, f[t, BD] * low + f[t, BH] * high + shear * lost
            nx = f[t, FXX] * mx + (f[t, FYX] * my - (f[t, PXX] * dx + f[t, PXY] * dy))
            ny = f[t, FXY] * mx + (f[t, FYY] * my - (f[t, PXY] * dx + f[t, PYY] * dy))
            kept[t - first, 0], kept[t - first, 1], kept[t - first, 2] = on_low, on_high, on_discharge
            kept[t - first, 3], kept[t - first, 4] = nx, ny
            mx, my = it.dynamics[t, DECAY] * nx, it.dynamics[t, DECAY] * ny
        x = y = 0.0
        for t in range(first, last):
            x, y, lost = it.dynamics[t, DECAY] * x, it.dynamics[t, DECAY] * y, it.dynamics[t, SPAN] * waste
            px = kept[t - first, 3] - f[t, PXX] * x - f[t, PXY] * y
            py = kept[t - first, 4] - f[t, PXY] * x - f[t, PYY] * y
            on_low = kept[t - first, 0] + f[t, BL] * px + f[t, BD] * py
            on_high = kept[t - first, 1] + f[t, BH] * py
            low, high = f[t, CLL] * on_low + f[t, CLH] * on_high, f[t, CLH] * on_low + f[t, CHH] * on_high
            apart = f[t, SPREAD] * (kept[t - first, 2] - lost * (px - shear * py))
            discharge = apart - f[t, SHARE] * low
            x, y = (
                x + f[t, BL] * low - lost * apart,
                y + f[t, BD] * low + f[t, BH] * high + shear * lost * apart,
            )
            kept[t - first, 0], kept[t - first, 1] = low, high + shear * low
            if barrier:
                move[t, 0], move[t, 1], move[t, 2], move[t, 3], move[t, 4] = low, high, discharge, x, y
            else:
                move[t, 0] += low
                move[t, 1] += high
                move[t, 2] += discharge
                move[t, 3] += x
                move[t, 4] += y
        _add_power(it.slot, first, last, scratch.kept, scratch.power)
    _sum_rows(scratch.weights, scratch.slot, scratch.power, scratch.sums)


@in_place
def complete(iterate: Iterate, scratch: Scratch) -> None:
    """Work out the slacks' and duals' moves.

    Find the largest relative decrease of a slack and of a dual, and the three sums from which the
    complementarity follows for any step lengths.
    """
    it = tables(iterate)
    change = it.slack_move
    primal = dual = by_primal = by_dual = by_both = 0.0
    for pack in range(len(it.first) - 1):
        used, shear = _inequalities(it.device[pack, WASTE]), it.device[pack, SHEAR]
        for t in range(it.first[pack], it.first[pack + 1]):
            low, high, x, give = it.move[t, 0], it.move[t, 1], it.move[t, 3], it.dynamics[t, GIVE]
            change[t, 0], change[t, 1], change[t, 2] = low, -high - shear * low, high - (1 - shear) * low
            change[t, 3], change[t, 4] = x, -it.move[t, 4] - shear * x
            if used > 5:
                change[t, 5], change[t, 6] = it.move[t, 2], it.move[t, 2] + low
            for j in range(used):
                s, y = it.slack[t, j], it.dual[t, j]
                dy = it.dual_move[t, j] - y - _weight(s, y, give) * change[t, j]
                ds = if_positive(y, change[t, j] + it.residual[t, j] + give * dy, 0.0)
                it.slack_move[t, j], it.dual_move[t, j] = ds, dy
                falling = -1 / (s * y)  # one division for both, and NaN where the dual is 0
                primal, dual = larger(falling * (ds * y), primal), larger(falling * (s * dy), dual)
                by_primal += ds * y
                by_dual += s * dy
                by_both += ds * dy
    found = scratch.found
    found[0], found[1] = largest(primal), largest(dual)
    found[2], found[3], found[4] = total(by_primal), total(by_dual), total(by_both)
