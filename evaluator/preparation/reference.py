"""Find the reference: one trajectory that the fleet can follow, around which a band is then sought.

The devices' own needs may leave no trajectory that keeps every feeder limit and holds a constant power in
every period. The reference decides what gives way. It has the least overload and, with that, the least
deviation from constant power. A period without deviation is firm.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Settings, Window
from evaluator.model.fleet import build_fleet
from evaluator.model.inputs import read_inputs
from evaluator.model.problem import LinearLimit, Problem, StorageModel
from evaluator.model.simple_plans import safe_plan_kw
from evaluator.model.steps import Choices, build_choices, safe_line
from evaluator.solvers import interior, one_model
from evaluator.solvers.program import LOW, Builder, Program, Solution
from evaluator.solvers.smoothing import tie_break


def prepare(window: Window, settings: Settings) -> Problem:
    """The window's problem with its reference, ignoring the feeder."""
    return find_reference(assume_firm(window, settings, build_fleet(window, settings)), np.inf)


def assume_firm(
    window: Window, settings: Settings, fleet: StorageModel, allowance_kw_min: Floats | None = None
) -> Problem:
    """State the problem as if every period were firm, which spares the search for a reference if so.

    Parameters
    ----------
    window, settings
        As for `evaluator.evaluate`.
    fleet : StorageModel
        The window's devices.
    allowance_kw_min : ndarray, optional
        The tracking error that the plan may use in each period, in kW min. By default it follows `settings`.
    """
    periods = window.window_min // window.period_min
    if allowance_kw_min is None:
        allowance_kw_min = read_inputs(window, settings).allowance_kw_min
    return Problem(
        fleet=fleet,
        period_min=window.period_min,
        settling_min=settings.settling_min,
        allowance_kw_min=allowance_kw_min,
        limits=(),
        firm=np.ones(periods, bool),
        offset_kw=np.zeros(window.window_min),
        reference_kw=np.zeros(periods),
        reference_plan_kw=safe_plan_kw(fleet),
        has_reference=False,
    )


def find_reference(problem: Problem, deadline: float) -> Problem:
    """Find the trajectory with the least overload, then the least deviation, then commands nearest zero.

    Parameters
    ----------
    problem : Problem
        The fleet and the linear feeder limits.
    deadline : float
        In seconds on `compiled.clock_s`.

    Returns
    -------
    Problem
        A copy with the reference plan and commands (kW), the firm periods, and any limits that were relaxed.
    """
    choices = build_choices(problem.fleet, problem.period_min, merge=True)
    # Where only one of two periods can be firm, it is the earlier: the later one may be evaluated again.
    weights = np.linspace(1, 0.9, problem.periods)
    best = _in_order(problem, choices, weights, deadline)
    if choices.merged and not (best.firm.all() and best.limits is problem.limits):
        choices = build_choices(problem.fleet, problem.period_min)
        best = _in_order(problem, choices, weights, deadline)
    if (~best.firm).sum() > 1:
        # The least total may spoil several periods a little; try to save those that are nearly firm.
        deviation = np.abs(best.offset_kw).reshape(problem.periods, -1).sum(axis=1)
        weights *= np.clip(deviation[~best.firm].min() / np.maximum(deviation, tuning.FIRM_KW), 0.02, 1)
        again = replace(problem, limits=best.limits, reference_plan_kw=best.reference_plan_kw)
        if (
            other := _nearest(again, choices, tuning.OVERLOAD_COSTS, weights, deadline)
        ).firm.sum() > best.firm.sum():
            return other
    return best


def _in_order(problem: Problem, choices: Choices, weights: Floats, deadline: float) -> Problem:
    """Overload gets a solve of its own, since one objective cannot span all three orders of magnitude."""
    if problem.limits:
        eased = _nearest(
            problem, choices, tuning.LEAST_OVERLOAD_COSTS, tuning.DISTANCE_COST * weights, deadline
        )
        problem = replace(problem, limits=eased.limits, reference_plan_kw=eased.reference_plan_kw)
    return _nearest(problem, choices, tuning.OVERLOAD_COSTS, weights, deadline)


def _nearest(
    problem: Problem,
    choices: Choices,
    overload_costs: tuple[float, float],
    deviation_costs: Floats,
    deadline: float,
) -> Problem:
    fleet, steps, period_min = problem.fleet, choices.steps, problem.period_min
    scale_kw = max(float((np.abs(fleet.max_kw) + np.abs(fleet.min_kw)).sum(axis=1).max()), 1e-2)
    overload_cost, spreading = overload_costs
    distance_cost = tuning.DISTANCE_COST * deviation_costs.max()
    # A second copy of each limit that the uncontrolled fleet breaks lies where it does, and costs far more.
    outer = tuple(
        replace(limit, bound_kw=limit.bound_kw + limit.uncontrolled_excess_kw)
        for limit in problem.limits
        if np.any(limit.uncontrolled_excess_kw)
    )
    dear = [not np.any(limit.uncontrolled_excess_kw) for limit in problem.limits] + [True] * len(outer)
    costs = overload_cost + tuning.ADDED_OVERLOAD_COST * np.repeat(
        np.array(dear, float),
        np.array([len(limit.bound_kw) for limit in (*problem.limits, *outer)], np.int64),
    )
    builder = Builder(choices.reference_kw, fleet.bus, (*problem.limits, *outer), period_min)
    # Only the lower trajectory is in the rows; the upper one lies above it and keeps the state ceilings.
    balance = builder.balance_rows(LOW, -fleet.flexible_kw(choices.reference_kw))
    limits = builder.limit_rows(scale_kw, LOW)
    overload = builder.columns(len(limits), scale_kw, costs, spreading / scale_kw)
    builder.enter(limits, overload, -1)
    overload = overload[: sum(len(limit.bound_kw) for limit in problem.limits)]
    commands, deviations = [], []
    for sign in (1, -1):
        commands.append(
            builder.columns(problem.periods, 0.1 * scale_kw, distance_cost, distance_cost / scale_kw)
        )
        builder.enter(balance, np.repeat(commands[-1], period_min), -sign)
        deviations.append(builder.columns(fleet.minutes, scale_kw, np.repeat(deviation_costs, period_min)))
        builder.enter(balance, deviations[-1], -sign)
    builder.allowance(balance, problem.allowance_kw_min, problem.settling_min)
    program = builder.finish()

    try:
        solution = _with_signs(problem, choices, program, distance_cost * scale_kw, scale_kw, deadline)
    except NoBand:
        if len(steps.start) > tuning.HIGHS_UP_TO_STEPS or clock_s() > deadline:
            raise
        solution, _ = one_model.solve(
            steps, program, gap=1e-6, deadline=deadline, max_nodes=tuning.HIGHS_NODES
        )

    command_kw, deviation_kw = (solution.z[up] - solution.z[down] for up, down in (commands, deviations))
    firm = np.abs(deviation_kw).reshape(problem.periods, -1).max(axis=1) <= tuning.FIRM_KW
    command_kw = np.where(np.abs(command_kw) < tuning.FIRM_KW / 10, 0.0, command_kw)
    plan_kw = np.clip(choices.power_kw(solution.low_kw), fleet.min_kw, fleet.max_kw)
    offset_kw = fleet.flexible_kw(plan_kw) - np.repeat(command_kw, period_min)
    return replace(
        problem,
        allowance_kw_min=problem.allowance_kw_min * firm,
        limits=_eased(problem.limits, solution.z[overload], scale_kw),
        firm=firm,
        offset_kw=np.where(np.repeat(firm, period_min), 0.0, offset_kw),
        reference_kw=command_kw,
        reference_plan_kw=plan_kw,
        has_reference=True,
    )


def _with_signs(
    problem: Problem, choices: Choices, program: Program, least_cost: float, scale_kw: float, deadline: float
) -> Solution:
    """Guess from a feasible plan where each store discharges, and flip the guesses that prove wrong."""
    steps = choices.steps
    discharging = choices.discharging(problem.reference_plan_kw)
    # Overload and deviation cost more than a command's distance does.
    missed = program.cost > 1.5 * least_cost / scale_kw
    solver = interior.Solver(steps, program, tie_break(steps, 1e-3 * least_cost), 10 * scale_kw)
    cost, tolerance = np.inf, 1e-8 * (len(steps.start) + problem.fleet.minutes)
    for _ in range(tuning.REFERENCE_SIGN_ROUNDS):
        solution, _ = solver.solve(safe_line(steps, discharging), tolerance, deadline)
        before, cost = cost, float(program.cost[missed] @ solution.z[missed])
        wrong = steps.lossy & np.where(
            discharging, solution.high_kw > tuning.FIRM_KW, solution.high_kw < -tuning.FIRM_KW
        )
        if not wrong.any() or cost < 1e-4 or cost > 0.999 * before:
            break
        discharging ^= wrong
    return solution


def _eased(limits: tuple[LinearLimit, ...], overload_kw: Floats, scale_kw: float) -> tuple[LinearLimit, ...]:
    if not (overload_kw > tuning.FIRM_KW).any():
        return limits

    def ease(limit: LinearLimit, needed_kw: Floats) -> LinearLimit:
        # A little more than is needed leaves the next solve some room. It must not count as more overload.
        spare_kw = np.minimum(1e-3 * needed_kw, 0.1 * limit.tolerance_kw)
        extra_kw = np.where(needed_kw > tuning.FIRM_KW, needed_kw + spare_kw + 1e-5 * scale_kw, 0.0)
        excess_kw = np.maximum(limit.uncontrolled_excess_kw - extra_kw, 0)
        return replace(limit, bound_kw=limit.bound_kw + extra_kw, uncontrolled_excess_kw=excess_kw)

    parts = np.split(overload_kw, np.cumsum([len(limit.bound_kw) for limit in limits])[:-1])
    return tuple(map(ease, limits, parts))
