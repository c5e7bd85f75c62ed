"""The part of an interior-point iteration that belongs to no device: the variables z and the rows' prices.

Each function has its counterpart for the devices in `riccati`. They are compiled because in a small window
numpy's calls on these short vectors took as long as all the devices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator.compiled import in_place, inlined
from evaluator.interface.window import Floats
from evaluator.solvers.program import Columns, Program

# The rows of `Coupling.own`. The freedom is the inverse Hessian of z, and the pull the negative gradient of
# the Lagrangian. A logarithm in the objective is its own barrier: z * dual tends to its weight, not to zero.
Z, DUAL, Z_MOVE, DUAL_MOVE, FREEDOM, PULL, COST, QUADRATIC, LOG_WEIGHT, ELASTIC = range(10)


class Coupling(NamedTuple):
    """The iterate, and its Newton direction."""

    own: Floats  # a column for each z
    prices: Floats  # of each row
    price_move: Floats
    missing: Floats  # the rows' residual
    left: Floats  # what would be left of it after the whole move
    change: Floats  # of the prices, in one round of refinement
    rhs: Floats
    sums: Floats  # parts of the fleet x rows: what the devices' last pass added up to
    found: Floats  # for each part: the `Scratch.found` of that pass


def new_coupling(program: Program, sums: Floats, found: Floats) -> Coupling:
    own = np.zeros((10, len(program.cost)))
    own[COST:] = program.cost, program.quadratic, program.log_weight, program.elastic
    prices, price_move, missing, left, change = np.zeros((5, len(program.rhs)))
    return Coupling(own, prices, price_move, missing, left, change, program.rhs, sums, found)


def start(it: Coupling, program: Program, mu: float) -> int:
    """Start centred, at a complementarity of `mu`. Return the barrier's summed weight."""
    it.own[:COST] = it.prices[:] = it.price_move[:] = 0.0
    it.own[Z] = np.minimum(program.size, mu / np.maximum(program.cost, 1e-300))
    it.own[DUAL] = (mu + program.log_weight) / it.own[Z]
    return len(program.cost) - int(np.count_nonzero(program.log_weight))


@in_place
def advance(columns: Columns, it: Coupling, primal: float, dual: float) -> tuple[float, ...]:
    """Move by these step lengths, after the devices.

    Return the worst violation and the complementarity, both with the devices', then the largest elastic
    variable, their cost, and the largest price.
    """
    own = it.own
    product = stretch = stretch_cost = price = 0.0
    for row in range(len(it.prices)):
        it.prices[row] += dual * it.price_move[row]
        price, it.missing[row] = max(price, abs(it.prices[row])), it.rhs[row]
    _subtract(it.sums, it.missing)
    for k in range(own.shape[1]):
        own[Z, k] = z = own[Z, k] + primal * own[Z_MOVE, k]
        own[DUAL, k] += dual * own[DUAL_MOVE, k]
        own[FREEDOM, k] = 1 / (own[QUADRATIC, k] + own[DUAL, k] / z)
        own[PULL, k] = -own[COST, k] - own[QUADRATIC, k] * z
        for i in range(np.uint64(columns.first[k]), np.uint64(columns.first[k + 1])):
            it.missing[np.uint64(columns.row[i])] -= columns.value[i] * z
            own[PULL, k] += columns.value[i] * it.prices[np.uint64(columns.row[i])]
        product += 0.0 if own[LOG_WEIGHT, k] else z * own[DUAL, k]
        stretch = max(stretch, own[ELASTIC, k] * z)
        stretch_cost += own[ELASTIC, k] * z * own[COST, k]
    violation = _largest(it.missing)
    for part in range(len(it.found)):
        violation, product = max(violation, it.found[part, 0]), product + it.found[part, 1]
    return violation, product, stretch, stretch_cost, price


@in_place
def aim(columns: Columns, it: Coupling, target: float, correction: float, keep: float) -> float:
    """Begin a direction with the move of z at the present prices. Return the most that is left.

    `DUAL_MOVE` then holds the barrier's push.
    """
    own = it.own
    for row in range(len(it.prices)):
        it.price_move[row], it.left[row] = 0.0, it.missing[row]
    _subtract(it.sums, it.left)
    for k in range(own.shape[1]):
        second_order = 0.0 if own[LOG_WEIGHT, k] else correction * own[Z_MOVE, k] * own[DUAL_MOVE, k]
        push = ((1 - keep) * own[LOG_WEIGHT, k] + target - second_order) / own[Z, k] + keep * own[DUAL, k]
        own[Z_MOVE, k], own[DUAL_MOVE, k] = own[FREEDOM, k] * (own[PULL, k] + push), push
        for i in range(np.uint64(columns.first[k]), np.uint64(columns.first[k + 1])):
            it.left[np.uint64(columns.row[i])] -= columns.value[i] * own[Z_MOVE, k]
    return _largest(it.left)


@in_place
def respond(columns: Columns, it: Coupling) -> float:
    """Add `change` of the prices to the direction, with the answer of z. Return the most that is left."""
    own, change = it.own, it.change
    _subtract(it.sums, it.left)
    for k in range(own.shape[1]):
        move = 0.0
        for i in range(np.uint64(columns.first[k]), np.uint64(columns.first[k + 1])):
            move += columns.value[i] * change[np.uint64(columns.row[i])]
        move *= own[FREEDOM, k]
        own[Z_MOVE, k] += move
        for i in range(np.uint64(columns.first[k]), np.uint64(columns.first[k + 1])):
            it.left[np.uint64(columns.row[i])] -= columns.value[i] * move
    for row in range(len(change)):
        it.price_move[row] += change[row]
    return _largest(it.left)


@inlined
def _subtract(sums: Floats, by_row: Floats) -> None:
    for part in range(len(sums)):
        for row in range(len(by_row)):
            by_row[row] -= sums[part, row]


@inlined
def _largest(by_row: Floats) -> float:
    most = 0.0
    for row in range(len(by_row)):
        most = max(most, abs(by_row[row]))
    return most


@in_place
def complete(it: Coupling, reach: float, gap: float) -> tuple[float, float, float]:
    """Work out the duals' moves, after `riccati.complete`.

    Return the primal and the dual step that go the share `reach` of the way to the nearest bound, and what
    they make of the duality gap.
    """
    own, primal, dual, by_primal, by_dual, by_both = it.own, reach, reach, 0.0, 0.0, 0.0
    for part in range(len(it.found)):
        primal, dual = max(primal, it.found[part, 0]), max(dual, it.found[part, 1])
        by_primal += it.found[part, 2]
        by_dual += it.found[part, 3]
        by_both += it.found[part, 4]
    for k in range(own.shape[1]):
        z, y, dz = own[Z, k], own[DUAL, k], own[Z_MOVE, k]
        own[DUAL_MOVE, k] = dy = own[DUAL_MOVE, k] - y - y / z * dz
        primal, dual = max(primal, -dz / z), max(dual, -dy / y)
        if not own[LOG_WEIGHT, k]:
            by_primal += dz * y
            by_dual += z * dy
            by_both += dz * dy
    primal, dual = reach / primal, reach / dual
    return primal, dual, gap + primal * by_primal + dual * by_dual + primal * dual * by_both
