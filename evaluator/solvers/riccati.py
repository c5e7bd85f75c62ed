"""The devices' part of an interior-point iteration, in time linear in the number of steps.

Each device's Newton system is a small optimal-control problem with the states (x, y) and the controls
(low, high, discharge) of `evaluator.model.steps`, so a Riccati recursion solves it [1]. Determinants
are carried as sums of positive terms, since the barrier's weights span many orders of magnitude.

Where a device's floor and ceiling nearly meet, the two trajectories are squeezed together and rounding would
swamp their difference. Such a device is solved with `shear` = 1, for high - low and y - x in place of high
and y.

A step's inequalities, in the order of the columns of `slack` and `dual`:
low - least, most - high, high - low, x - floor, ceiling - y, and for a lossy store also discharge and
discharge + low.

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
from evaluator.model.steps import GainLine, Steps
from evaluator.solvers.program import Rows

FLOOR, CEILING = 3, 4


class Iterate(NamedTuple):
    """The devices' primal and dual variables and their Newton directions, with one row for each step."""

    control: Floats  # low, high, discharge
    slack: Floats
    dual: Floats
    residual: Floats  # inequality minus slack
    move: Floats  # the direction of low, high, discharge, x, y
    slack_move: Floats
    dual_move: Floats
    factors: Floats  # of the Riccati recursion; see `factorise`
    stiffness: Floats  # of the quadratic that keeps plans smooth
    centre: Floats
    # Proximal terms on the controls and the duals. They bound the Newton system's condition where a device
    # has almost no room, and vanish at the solution.
    inertia: Floats  # on the controls
    give: Floats  # on the duals
    mass: Floats  # the step's weight in the barrier
    shear: Floats  # of each device


def new_iterate(devices: int, stiffness: Floats, centre: Floats, mass: Floats) -> Iterate:
    widths = {"control": 3, "move": 5, "factors": 15}
    blocks = {name: np.zeros((len(stiffness), widths.get(name, 7))) for name in Iterate._fields[:8]}
    return Iterate(
        **blocks,
        stiffness=stiffness,
        centre=centre,
        inertia=np.zeros(len(mass)),
        give=np.zeros(len(mass)),
        mass=mass,
        shear=np.zeros(devices),
    )


class Scratch(NamedTuple):
    """What one thread's passes write. A slot is a minute of one trajectory, as in `Rows`."""

    prices: Floats  # groups x slots, summed over the minutes before
    power: Floats  # groups x slots, as the change from the minute before
    kept: Floats  # from a device's backward pass, for its forward pass
    sums: Floats  # of each row


def new_scratch(rows: Rows) -> Scratch:
    prices, power = np.zeros((2, len(rows.weights), 2 * rows.minutes + 2))
    return Scratch(prices, power, np.zeros((rows.minutes, 5)), np.zeros(len(rows.slot)))


@inlined
def _add_power(power: Floats, steps: Steps, t: int, low: float, high: float) -> None:
    start, stop = np.uint64(2 * steps.start[t]), np.uint64(2 * steps.stop[t])
    power[start] += low
    power[start + np.uint64(1)] += high
    power[stop] -= low
    power[stop + np.uint64(1)] -= high


@helper
def _sum_rows(weights: Floats, slot: Ints, power: Floats, sums: Floats) -> None:
    """Move `power` into the rows' sums, and clear it."""
    for row in range(len(sums)):
        sums[row] = 0.0
    for group in range(len(weights)):
        _accumulate(power[group])
        for row in range(len(sums)):
            sums[row] += weights[group, row] * power[group, slot[row]]
        for k in range(power.shape[1]):
            power[group, k] = 0.0


@inlined
def _accumulate(by_slot: Floats) -> None:
    for k in range(len(by_slot) - 2):
        by_slot[k + 2] += by_slot[k]


@inlined
def _weight(it: Iterate, t: int, j: int) -> float:
    return float(it.dual[t, j] / (it.slack[t, j] + it.give[t] * it.dual[t, j]))


@in_place
def start(steps: Steps, line: GainLine, it: Iterate, mu: float) -> float:
    """Start centred, with little regard for feasibility. Return the sum of the barrier's weights."""
    count = 0.0
    for n in range(len(steps.waste)):
        x = y = 0.0
        for t in range(steps.first[n], steps.first[n + 1]):
            width = steps.most[t] - steps.least[t]
            centre = min(max(0.0, steps.least[t] + 0.15 * width), steps.most[t] - 0.15 * width)
            it.control[t, 0], it.control[t, 1] = centre - 0.15 * width, centre + 0.15 * width
            it.control[t, 2] = max(-it.control[t, 0], 0.0) + 0.1 * width
            x, y = _residuals(steps, line, it, n, t, x, y)
            for j in range(7 if steps.waste[n] > 0 else 5):
                least = width * (2.0 if j in (FLOOR, CEILING) else 0.25)
                it.slack[t, j] = max(abs(it.residual[t, j]), least)
                it.dual[t, j] = mu * it.mass[t] / it.slack[t, j]
                count += it.mass[t]
    return count


@inlined
def _residuals(
    steps: Steps, line: GainLine, it: Iterate, n: int, t: int, x: float, y: float
) -> tuple[float, float]:
    low, high, discharge = it.control[t, 0], it.control[t, 1], it.control[t, 2]
    x = steps.decay[t] * x + steps.span[t] * (low - steps.waste[n] * discharge)
    y = steps.decay[t] * y + steps.span[t] * (line.slope[t] * high + line.intercept[t])
    it.residual[t, 0] = low - steps.least[t] - it.slack[t, 0]
    it.residual[t, 1] = steps.most[t] - high - it.slack[t, 1]
    it.residual[t, 2] = high - low - it.slack[t, 2]
    it.residual[t, 3] = x - steps.floor[t] - it.slack[t, 3]
    it.residual[t, 4] = steps.ceiling[t] - y - it.slack[t, 4]
    if steps.waste[n] > 0:
        it.residual[t, 5] = discharge - it.slack[t, 5]
        it.residual[t, 6] = discharge + low - it.slack[t, 6]
    return x, y


@in_place
def advance(
    steps: Steps, line: GainLine, rows: Rows, it: Iterate, scratch: Scratch, primal: float, dual: float
) -> tuple[float, float]:
    """Move by these step lengths, and sum the rows. Return the worst violation and the complementarity."""
    in_power = in_state = product = 0.0
    for n in range(len(steps.waste)):
        x = y = 0.0
        power = scratch.power[rows.group[n]]
        used = 7 if steps.waste[n] > 0 else 5
        for t in range(steps.first[n], steps.first[n + 1]):
            it.control[t, 0] += primal * it.move[t, 0]
            it.control[t, 1] += primal * (it.move[t, 1] + it.shear[n] * it.move[t, 0])
            it.control[t, 2] += primal * it.move[t, 2]
            for j in range(used):
                it.slack[t, j] += primal * it.slack_move[t, j]
                it.dual[t, j] += dual * it.dual_move[t, j]
                product += it.slack[t, j] * it.dual[t, j]
            x, y = _residuals(steps, line, it, n, t, x, y)
            for j in range(used):
                beyond = -it.residual[t, j] - it.slack[t, j]
                if beyond > 0:
                    if j == FLOOR or j == CEILING:  # noqa: SIM109  (numba takes longer over `in`)
                        in_state = max(in_state, beyond)
                    else:
                        in_power = max(in_power, beyond)
            _add_power(power, steps, t, it.control[t, 0], it.control[t, 1])
    _sum_rows(rows.weights, rows.slot, scratch.power, scratch.sums)
    # A power that is off in every minute adds up in the state.
    return max(in_state, 0.2 * rows.minutes * in_power), product


@in_place
def factorise(steps: Steps, line: GainLine, it: Iterate) -> None:
    """The backward Riccati pass. C is the inverse Hessian of the controls, B their effect on the state,
    Q = B C B', P the cost to go, F = (I + Q P)^-1, and the P that is kept is P F."""
    for n in range(len(steps.waste)):
        pxx = pxy = pyy = det_p = 0.0
        decay2 = shear = 0.0
        for t in range(steps.first[n], steps.first[n + 1]):
            if it.slack[t, FLOOR] + it.slack[t, CEILING] < 0.05 * (steps.most[t] - steps.least[t]):
                shear = 1.0
        it.shear[n] = shear
        for t in range(steps.first[n + 1] - 1, steps.first[n] - 1, -1):
            own_low = it.stiffness[t] + it.inertia[t] + _weight(it, t, 0)
            own_high = it.stiffness[t] + it.inertia[t] + _weight(it, t, 1)
            tie = _weight(it, t, 2)
            floor, ceiling = _weight(it, t, 3), _weight(it, t, 4)
            share = spread = 0.0
            if steps.waste[n] > 0:
                # Eliminate discharge = -share * low + a free part whose inverse Hessian is `spread`.
                idle, active = _weight(it, t, 5), _weight(it, t, 6)
                spread = 1 / (idle + active)
                share = active * spread
                own_low += idle * share
            det_c = 1 / (own_low * own_high + tie * (own_low + own_high))
            cll = (own_high + tie) * det_c
            clh = (-own_high if shear else tie) * det_c
            chh = (own_low + (own_high if shear else tie)) * det_c
            bl, bh = steps.span[t] * (1 + steps.waste[n] * share), steps.span[t] * line.slope[t]
            bd = shear * (bh - bl)  # the effect of low on the second state
            noise = (steps.span[t] * steps.waste[n]) ** 2 * spread
            qxx, qxy = bl * bl * cll + noise, bl * (bd * cll + bh * clh) - shear * noise
            qyy = bd * bd * cll + 2 * bd * bh * clh + bh * bh * chh + shear * noise
            det_q = (bl * bl + noise * (own_low + tie)) * bh * bh * det_c

            along_x = max(pxx + shear * (pyy - 2 * pxy), 0.0)
            det_p = floor * ceiling + decay2 * (floor * pyy + ceiling * along_x + decay2 * det_p)
            pxx, pxy = floor + shear * ceiling + decay2 * pxx, shear * ceiling + decay2 * pxy
            pyy = ceiling + decay2 * pyy
            xx, yy = qxx * pxx + qxy * pxy, qxy * pxy + qyy * pyy
            scale = 1 / (1 + max(xx + yy, 0.0) + det_q * det_p)
            f = it.factors[t]
            f[0], f[1], f[2], f[3], f[4], f[5], f[6] = cll, clh, chh, bl, bh, share, spread
            f[7], f[8] = (1 + yy) * scale, -(qxx * pxy + qxy * pyy) * scale
            f[9], f[10] = -(qxy * pxx + qyy * pxy) * scale, (1 + xx) * scale
            pxx, pxy, pyy = (
                (pxx + det_p * qyy) * scale,
                (pxy - det_p * qxy) * scale,
                (pyy + det_p * qxx) * scale,
            )
            det_p *= scale
            f[11], f[12], f[13], f[14] = pxx, pxy, pyy, bd
            decay2 = steps.decay[t] ** 2


@in_place
def respond(
    steps: Steps, rows: Rows, it: Iterate, scratch: Scratch, row_prices: Floats, barrier: bool
) -> None:
    """Solve the devices' Newton systems at these prices, and sum the rows' changes.

    With `barrier`, `dual_move` holds each inequality's pull (see `aim`), and `move` starts afresh.
    Without, only the prices act, and the answer is added to `move`.
    """
    kept = scratch.kept
    for group in range(len(rows.weights)):
        price = scratch.prices[group]
        for k in range(len(price)):
            price[k] = 0.0
        for row in range(len(rows.slot)):
            price[rows.slot[row] + 2] += rows.weights[group, row] * row_prices[row]
        _accumulate(price)
    for n in range(len(steps.waste)):
        first, last = steps.first[n], steps.first[n + 1]
        price, power = scratch.prices[rows.group[n]], scratch.power[rows.group[n]]
        mx = my = 0.0
        shear = it.shear[n]
        for t in range(last - 1, first - 1, -1):
            f = it.factors[t]
            start, stop, on_discharge = 2 * steps.start[t], 2 * steps.stop[t], 0.0
            on_high = price[stop + 1] - price[start + 1]
            on_low = price[stop] - price[start] + shear * on_high
            if barrier:
                pull = it.dual_move[t]
                on_discharge = pull[5] + pull[6]
                own_high = -pull[1] - it.stiffness[t] * (it.control[t, 1] - it.centre[t])
                on_low += (
                    pull[0]
                    + pull[6]
                    - f[5] * on_discharge
                    - it.stiffness[t] * (it.control[t, 0] - it.centre[t])
                )
                on_low += own_high if shear else -pull[2]
                on_high += own_high + pull[2]
                mx += pull[3] - shear * pull[4]
                my -= pull[4]
            low, high = f[0] * on_low + f[1] * on_high, f[1] * on_low + f[2] * on_high
            lost = steps.span[t] * steps.waste[n] * f[6] * on_discharge
            dx, dy = f[3] * low - lost, f[14] * low + f[4] * high + shear * lost
            nx = f[7] * mx + f[9] * my - f[11] * dx - f[12] * dy
            ny = f[8] * mx + f[10] * my - f[12] * dx - f[13] * dy
            row = kept[t - first]
            row[0], row[1], row[2], row[3], row[4] = on_low, on_high, on_discharge, nx, ny
            mx, my = steps.decay[t] * nx, steps.decay[t] * ny
        x = y = 0.0
        for t in range(first, last):
            f, row, move = it.factors[t], kept[t - first], it.move[t]
            x, y = steps.decay[t] * x, steps.decay[t] * y
            px, py = row[3] - f[11] * x - f[12] * y, row[4] - f[12] * x - f[13] * y
            on_low, on_high = row[0] + f[3] * px + f[14] * py, row[1] + f[4] * py
            low, high = f[0] * on_low + f[1] * on_high, f[1] * on_low + f[2] * on_high
            waste = steps.span[t] * steps.waste[n]
            apart = f[6] * (row[2] - waste * (px - shear * py))
            discharge = apart - f[5] * low
            x += f[3] * low - waste * apart
            y += f[14] * low + f[4] * high + shear * waste * apart
            if barrier:
                move[0], move[1], move[2], move[3], move[4] = low, high, discharge, x, y
            else:
                move[0] += low
                move[1] += high
                move[2] += discharge
                move[3] += x
                move[4] += y
            _add_power(power, steps, t, low, high + shear * low)
    _sum_rows(rows.weights, rows.slot, scratch.power, scratch.sums)


@in_place
def aim(steps: Steps, it: Iterate, target: float, correction: float, keep: float) -> None:
    """Put each inequality's pull toward its target into `dual_move`, with Mehrotra's correction."""
    for n in range(len(steps.waste)):
        for t in range(steps.first[n], steps.first[n + 1]):
            for j in range(7 if steps.waste[n] > 0 else 5):
                wanted = target * it.mass[t] - correction * it.slack_move[t, j] * it.dual_move[t, j]
                wanted += keep * it.slack[t, j] * it.dual[t, j]
                given = it.give[t] * it.dual[t, j]
                pulled = wanted + it.dual[t, j] * (given - it.residual[t, j])
                it.dual_move[t, j] = pulled / (it.slack[t, j] + given)


@in_place
def complete(steps: Steps, it: Iterate) -> tuple[float, float, float, float, float]:
    """Work out the slacks' and duals' moves.

    Return the largest relative decrease of a slack and of a dual, and the three sums from which the
    complementarity follows for any step lengths.
    """
    primal = dual = by_primal = by_dual = by_both = 0.0
    for n in range(len(steps.waste)):
        for t in range(steps.first[n], steps.first[n + 1]):
            low, high, discharge = it.move[t, 0], it.move[t, 1], it.move[t, 2]
            x, y = it.move[t, 3], it.move[t, 4]
            if it.shear[n]:
                changes = (low, -high - low, high, x, -y - x, discharge, discharge + low)
            else:
                changes = (low, -high, high - low, x, -y, discharge, discharge + low)
            for j in range(7 if steps.waste[n] > 0 else 5):
                s, y = it.slack[t, j], it.dual[t, j]
                dy = it.dual_move[t, j] - y - y / (s + it.give[t] * y) * changes[j]
                ds = changes[j] + it.residual[t, j] + it.give[t] * dy
                it.slack_move[t, j], it.dual_move[t, j] = ds, dy
                if -ds > primal * s:
                    primal = -ds / s
                if -dy > dual * y:
                    dual = -dy / y
                by_primal += ds * y
                by_dual += s * dy
                by_both += ds * dy
    return primal, dual, by_primal, by_dual, by_both
