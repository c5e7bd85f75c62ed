"""The largest virtual battery that a fleet can follow without foresight. docs/battery.md describes it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.window import Flags, Settings
from evaluator.methods.battery.goal import Goal, Slope
from evaluator.methods.battery.leeway import find_leeway
from evaluator.methods.battery.outline import Climb, Outline
from evaluator.methods.battery.policy import Policy
from evaluator.methods.battery.program import BatteryProgram
from evaluator.methods.battery.proof import proven_answer
from evaluator.methods.battery.ramps import evened, steps_kw, with_ramps
from evaluator.model.problem import Answer, Problem
from evaluator.solvers.chain_response import warm_up
from evaluator.solvers.chains import Search


class _Choice(NamedTuple):
    """What must be fixed to make the program convex."""

    outline: Outline
    slope: Slope | None


class LargestBattery:
    """The solver of one window. It keeps its choice from one of the feeder's rounds to the next."""

    def __init__(self) -> None:
        warm_up()
        self._choice: _Choice | None = None
        self._rounds = iter(tuning.OUTLINE_ROUNDS)

    def solve(self, problem: Problem, settings: Settings, deadline: float) -> Answer:
        """Compute the battery, and prove it on the exact device model.

        Parameters
        ----------
        problem : Problem
            The window, with its reference and its linear feeder limits.
        settings : Settings
            Gives the duration, and the weights of the two directions.
        deadline : float
            In seconds on `compiled.clock_s`.

        Raises
        ------
        NoBand
            If no battery was proven.
        """
        policy, converged = self._policy(problem, settings, deadline)
        narrowing = problem.narrowing
        policy = policy.scaled(narrowing.share if narrowing else 1).reachable()
        answer = proven_answer(problem, policy)
        band = answer.band
        if narrowing and narrowing.step_kw < np.inf:
            band = with_ramps(
                band, steps_kw(policy, narrowing), problem.previous_kw, problem.reference_kw[-1]
            )
        if not converged:
            status = "time-limit" if clock_s() > deadline else "gap-open"
            band = replace(band, status=status, note="the battery is safe, but its search ended early")  # type: ignore[arg-type]
        return replace(answer, band=band)

    def _policy(self, problem: Problem, settings: Settings, deadline: float) -> tuple[Policy, bool]:
        leeway, periods, duration_h = find_leeway(problem), problem.periods, settings.battery_duration_h
        if not len(leeway.device):
            return Policy(*np.zeros((3, periods, problem.fleet.size)), *np.zeros((2, periods))), True
        narrowing, ramped = problem.narrowing, False
        if narrowing and (ramped := narrowing.step_kw < np.inf):
            leeway = evened(leeway, narrowing.step_kw / max(narrowing.share, 1e-3))
        goal = Goal(settings, leeway.range_kw(periods), problem.reference_kw, ramped)
        recalls = leeway.recalls(periods)
        if duration_h is not None:
            starts = [_Choice(Outline.even(recalls, min(problem.period_min / 60 / duration_h, 1)), None)]
        elif self._choice is not None:
            starts = [self._choice]
        else:
            # The first is exact for like devices. For unlike ones, a climb from the second ends higher.
            limits_kw = leeway.summed(periods)
            summed, even = Outline.through(limits_kw), Outline.even(recalls, tuning.FIRST_REACH)
            slope = None if ramped else goal.slope(limits_kw)[0]
            starts = [_Choice(summed, slope), _Choice(Outline((summed.reach + even.reach) / 2), slope)]
        choice = starts[0]
        program = BatteryProgram(problem, leeway, *goal.stated(choice.slope))
        search = program.search(choice.outline, deadline)
        if duration_h is None and (rounds := next(self._rounds, 0)):
            choice = _best_choice(program, goal, search, starts, recalls, rounds)
        self._choice = choice
        outputs, converged = search.finish(tuning.BATTERY_GAP)
        return program.policy(choice.outline, outputs), converged


def _best_choice(
    program: BatteryProgram, goal: Goal, search: Search, starts: list[_Choice], free: Flags, rounds: int
) -> _Choice:
    """Try the starts in turn and climb from the last, in the free periods. Leave the search at the best."""
    (choice, *waiting), climb, tried = starts, Climb(starts[-1].outline), []
    for left in reversed(range(rounds)):
        search.approach(tuning.OUTLINE_GAP)
        (outline, slope), value = choice, search.estimate
        if slope is not None:
            newer, value = goal.slope(program.policy(outline, search.outputs).limits_kw)
            value += goal.logarithms(search.z)
            slope = slope.toward(newer, tuning.SLOPE_STEP * left / rounds)
        tried.append((value, choice))
        if not left:
            choice = max(tried, key=lambda one: one[0])[1]
        elif waiting:
            choice = waiting.pop(0)
        else:
            choice = _Choice(climb.next(outline, program.gradient(search) * free[:, None]), slope)
        program.aim(*goal.stated(choice.slope))
        program.revise(search, choice.outline)
    return choice
