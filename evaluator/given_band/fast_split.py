"""Split a command with the interior-point engine, which keeps the two continuations ordered.

Ordered means that no device draws more along the lower edge than along the upper one. Any later command can
then be held by a mix of the two, so a split that misses nothing guarantees the rest of the band.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from evaluator.given_band.task import NEGLIGIBLE_KW_MIN, Split, Task
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Flags, Floats
from evaluator.methods.causal.signs import in_turns
from evaluator.model.steps import Choices, GainLine, build_choices, chord_line, safe_line
from evaluator.solvers import interior
from evaluator.solvers.program import LOW, Builder
from evaluator.solvers.smoothing import tie_break

# Costs for each kW min, in order of priority. They lie closer together than HiGHS's, since this engine
# stalls on a wider range. A kW min missed now saves at most about one on each edge later, so 30 is ample.
# An overload outweighs the command at any bus with 1 % or more of the strongest effect on the limit.
_OVERLOAD, _MISS_NOW, _MISS_LATER, _SPEND_NOW, _MISS_NOT_FIRM, _EFFORT = 3e3, 30.0, 1.0, 0.1, 0.02, 1e-3
# The duality gap at which to stop, for each step and minute. It leaves misses far below the negligible.
_GAP = 1e-6
# Another guess of the stores' signs is tried while the last one saved this share of the cost.
_SIGN_ROUNDS, _WORTH_A_ROUND = 3, 0.01


@dataclass(frozen=True)
class OrderedSplit(Split):
    """A split with what it falls short by.

    Attributes
    ----------
    miss_kw_min
        In firm periods, for each continuation.
    miss_now_kw_min
        The part of that which falls in the current period.
    overload_kw_min
        Beyond the feeder's linear limits.
    """

    miss_kw_min: Floats
    miss_now_kw_min: float
    overload_kw_min: float

    @property
    def keeps_all(self) -> bool:
        """Whether the feeder's limits, the command and the rest of the band are all kept."""
        return max(self.overload_kw_min, *self.miss_kw_min) <= NEGLIGIBLE_KW_MIN


def quick_split(task: Task) -> OrderedSplit:
    """One small solve, which is enough for all but the very edges of what a fleet can do.

    It uses move blocking (most devices change power only every few minutes), and counts every store's
    energy as if it were charging. Both only remove choices. Raises `NoBand` if the engine fails.
    """
    choices = build_choices(task.problem.fleet, task.problem.period_min, merge=True)
    return _solve(task, choices, safe_line(choices.steps, np.zeros(len(choices.steps.start), bool)))


def careful_split(task: Task) -> OrderedSplit:
    """Free every device in the current period, and count each store's energy by the sign of its power.

    Raises `NoBand` if the engine fails.
    """
    problem = task.problem
    now = np.arange(problem.fleet.minutes) < problem.period_min
    choices = build_choices(problem.fleet, problem.period_min, merge=True, cuts=now)
    return _with_signs(task, choices, choices.discharging(problem.reference_plan_kw))


def free_split(task: Task) -> OrderedSplit:
    """Free every device throughout, and let stores that are nearly full discharge in turns to make room.

    Raises `NoBand` if the engine fails.
    """
    choices = build_choices(task.problem.fleet, task.problem.period_min)
    relaxed = _solve(task, choices, chord_line(choices.steps))
    return _with_signs(
        task, choices, in_turns(choices.steps, relaxed.deviation_kw[1], task.problem.period_min)
    )


def least_miss_kw_min(task: Task) -> float:
    """A bound from below on what any dispatch misses, given a task with a single continuation.

    Every device is free in every step, and stores may charge and discharge at once. Raises `NoBand` if the
    engine fails.
    """
    choices = build_choices(task.problem.fleet, task.problem.period_min)
    return float(_solve(task, choices, chord_line(choices.steps)).miss_kw_min[0])


def _with_signs(task: Task, choices: Choices, guess: Flags) -> OrderedSplit:
    """Start from a guess of the steps in which stores discharge, and correct it from each solution."""
    steps = choices.steps
    discharging = steps.lossy & guess
    best = _solve(task, choices, safe_line(steps, discharging))
    with suppress(NoBand):  # the split so far stands
        for _ in range(_SIGN_ROUNDS):
            signs = steps.lossy & (best.deviation_kw[1] < 0)
            if best.keeps_all or (signs == discharging).all():
                break
            discharging, before = signs, best.cost
            best = min(best, _solve(task, choices, safe_line(steps, signs)), key=lambda split: split.cost)
            if best.cost > (1 - _WORTH_A_ROUND) * before:
                break
    return best


def _solve(task: Task, choices: Choices, line: GainLine) -> OrderedSplit:
    """With one continuation, the engine's upper trajectory serves only to prove the ceilings kept."""
    problem, steps = task.problem, choices.steps
    fleet, period_min = problem.fleet, problem.period_min
    least_kw, most_kw = ((end - choices.reference_kw).sum(axis=1) for end in (fleet.min_kw, fleet.max_kw))
    scale_kw = max(float((most_kw - least_kw).max()), 1e-2)
    # A target far out of reach has the same best split as a nearer one, and would spoil the scaling.
    spare_kw = 0.1 * scale_kw + problem.allowance_kw_min.max()
    wanted_kw = np.clip(task.wanted_kw(choices), least_kw - spare_kw, most_kw + spare_kw)

    builder = Builder(choices.reference_kw, fleet.bus, problem.limits, period_min)
    balance = np.array([builder.balance_rows(side, kw) for side, kw in enumerate(wanted_kw)])
    limits = builder.limit_rows(scale_kw, LOW if len(balance) == 1 else None)
    overload = builder.columns(len(limits), scale_kw, _OVERLOAD)
    builder.enter(limits, overload, -1)

    # The continuations share the current period's misses and allowance. Their totals are then equal, and
    # since they are ordered, so is each device's power.
    now, later = balance[:, :period_min], balance[:, period_min:]
    costs = task.miss_costs(_MISS_NOW, _MISS_LATER, _MISS_NOT_FIRM)
    misses = []
    for sign in (1, -1):
        shared = builder.columns(period_min, scale_kw, costs[:period_min])
        own = [builder.columns(len(rows), scale_kw, costs[period_min:]) for rows in later]
        misses.append(np.array([np.concatenate([shared, columns]) for columns in own]))
        builder.enter(balance.ravel(), misses[-1].ravel(), sign)
    for rows in now[1:]:
        # An interior-point method needs room between the trajectories, so parting them is only dear.
        builder.enter(rows, builder.columns(period_min, scale_kw, _MISS_NOW), -1)
    if problem.allowance_kw_min[0] > 0 and problem.settling_min:
        settling, budget = now[:, : problem.settling_min], problem.allowance_kw_min[0]
        count, total = settling.shape[1], builder.rows(budget)
        builder.enter(total, builder.columns(1, budget), 1)
        for sign in (1, -1):
            spent = builder.columns(count, budget / count, _SPEND_NOW)
            builder.enter(settling.ravel(), np.tile(spent, len(settling)), sign)
            builder.enter(np.repeat(total, count), spent, 1)
    for rows in later if later.size else ():
        builder.allowance(rows, problem.allowance_kw_min[1:], problem.settling_min)

    range_kw_min = max(float((steps.most - steps.least) @ (steps.stop - steps.start)), scale_kw)
    solver = interior.Solver(steps, builder.finish(), tie_break(steps, _EFFORT * range_kw_min), range_kw_min)
    solution, _ = solver.solve(line, _GAP * (len(steps.start) + fleet.minutes), np.inf)
    deviation_kw = np.array([solution.low_kw, solution.high_kw])
    powers_kw = [np.clip(choices.power_kw(kw), fleet.min_kw, fleet.max_kw) for kw in deviation_kw]
    miss_kw = np.abs(solution.z[misses[0]] - solution.z[misses[1]]) * task.firm_minutes
    overload_kw_min = float(solution.z[overload].sum())
    cost = _OVERLOAD * overload_kw_min + float((miss_kw @ costs).sum())
    missed = miss_kw.sum(axis=1), float(miss_kw[0, :period_min].sum())
    return OrderedSplit(deviation_kw, powers_kw[: len(balance)], cost, *missed, overload_kw_min)
