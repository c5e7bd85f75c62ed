"""The solves for one set of steps: the relaxation, its bound, and the guesses of where stores discharge."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.band import Band, Plan, middle_part
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Flags, Settings
from evaluator.methods.causal import signs
from evaluator.methods.causal.band_program import BandProgram
from evaluator.methods.causal.dual_bound import DualBound
from evaluator.model.problem import Answer, Problem
from evaluator.model.proof import plan_fault
from evaluator.model.steps import (
    Choices,
    GainLine,
    build_choices,
    chord_line,
    safe_line,
)
from evaluator.solvers import interior, one_model
from evaluator.solvers.certificate import Earnings
from evaluator.solvers.program import Solution


def exact_choices(problem: Problem) -> Choices:
    """The steps without move blocking."""
    return build_choices(problem.fleet, problem.period_min)


class Search:
    """Keeps the best proven band, and the least proven bound.

    Unless `wasteful`, a store's ceiling holds as if discharging had no losses, which is safe and convex.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        choices: Choices,
        deadline: float,
        wasteful: bool,
    ) -> None:
        self.problem, self.settings, self.deadline = problem, settings, deadline
        self.choices, self.wasteful = choices, wasteful
        self.model = model = BandProgram(problem, settings, choices)
        self.best: tuple[Solution, Plan] | None = None
        self.value_kw, self.bound_kw = 0.0, np.inf
        self.wasteful_bound_kw = np.inf  # found in passing, where this search is not wasteful
        self.counted: Flags | None = None
        self.fault = "no plan was found"
        self.complete = True
        self._solver = interior.Solver(
            choices.steps, model.program, model.smoothing(choices.steps), model.size, problem.ends
        )
        self._earnings: Earnings | None = None
        self._tried: set[bytes] = set()  # guesses of the signs

    @property
    def gap(self) -> float:
        if self.best is None:
            return 1.0
        # A bound within the solver's own rounding of the value proves it.
        return max(0.0, 1 - (self.value_kw + 1e-4) / max(self.bound_kw, 1e-4))

    def relax(self, rough: bool) -> None:
        """Solve with the chord in place of each store's energy gain. That gives the bound, and the signs.

        A `rough` solve only shows the shape of a solution, and is a start for `wasting`.
        """
        model, steps = self.model, self.choices.steps
        line = chord_line(steps) if self.wasteful else safe_line(steps, np.zeros(len(steps.start), bool))
        if rough:
            self.relaxed, prices = self._solver.solve_roughly(line, self.deadline)
        else:
            self.relaxed, prices = self._interior(line)
        bound = DualBound(model, self.relaxed, prices)
        self.counted, self.hoped_kw = bound.counted, bound.value_kw
        if rough:  # its value is well short of the optimum, to which the bound on these steps comes nearer
            self.hoped_kw = bound.kw(partial(Earnings(steps, steps, model.program.rows), wasteful=False))
        self._certify(bound)
        self.price_jumps = model.price_jumps(prices.rows)
        self.blocking_loss = 1 - (self.hoped_kw + 1e-4) / max(self.bound_kw, 1e-4)

    def wasting(self) -> Search:
        """The wasteful search, with this one's band and bound, and the powers that the chord would allow."""
        search, line = copy(self), chord_line(self.choices.steps)
        search.wasteful, search.bound_kw = True, self.wasteful_bound_kw
        high_kw = (self.relaxed.high_kw - line.intercept) / line.slope
        search.relaxed, search.hoped_kw = replace(self.relaxed, high_kw=high_kw), search.bound_kw
        return search

    def _certify(self, bound: DualBound) -> None:
        """Any prices give a bound. In long windows those of a solve with fixed signs are often the better."""
        if (bound.counted == self.counted).all():
            earnings = self._exact_earnings()
            self.bound_kw = min(self.bound_kw, bound.kw(partial(earnings, wasteful=self.wasteful)))
            if not self.wasteful:
                maybe_spoilt = (1 - self.settings.gap) * self.bound_kw > bound.value_kw  # by rounding
                self.wasteful_bound_kw = bound.kw(partial(earnings, wasteful=True), earlier=maybe_spoilt)

    def _exact_earnings(self) -> Earnings:
        if self._earnings:
            return self._earnings
        exact = (exact_choices(self.problem) if self.choices.merged else self.choices).steps
        earnings = Earnings(exact, self.choices.steps, self.model.program.rows)
        # Kept between solves, a large fleet's exact steps would add a quarter to the memory.
        if len(exact.start) <= tuning.UNBLOCKED_UP_TO_STEPS:
            self._earnings = earnings
        return earnings

    def fix_signs(self, sparing_kw: float | None = None) -> None:
        """Replace the chord by the safe line, trying guesses of the signs while the gap is open.

        After `wasting`, `sparing_kw` is what the first search hoped for, and `relaxed` is only a guess.
        """
        if not self.wasteful:  # the relaxation had the safe line already
            self._offer(self.relaxed)
            return
        if self.gap <= self.settings.gap:
            return
        steps, high_kw = self.choices.steps, self.relaxed.high_kw
        overfill_kw = float(signs.overfill_kw_min(steps, high_kw).sum()) / self.problem.fleet.minutes
        if overfill_kw < 1e-6 and sparing_kw is None and self._offer(self.relaxed):
            return
        goal = self.settings.gap
        # About the share that is lost if every store just keeps the signs that it has.
        lower_kw, upper_kw = self.model.edges_kw(self.relaxed)
        at_stake = overfill_kw / max(float((upper_kw - lower_kw).mean()), 1e-6)
        if at_stake > 0.8 * goal:
            self._try_signs(signs.in_turns(steps, high_kw, self.problem.period_min))
        as_found_kw = sparing_kw or (1 - 0.8 * at_stake) * self.hoped_kw
        if self.best is None or (self.gap > goal and self.value_kw < as_found_kw):
            self._try_signs(signs.as_found(steps, high_kw))
        if (
            self.value_kw < (1 - tuning.ALTERNATION_GAPS * goal) * min(self.hoped_kw, self.bound_kw)
            and self.settings.storage_step_min < self.problem.period_min
        ):
            self._try_signs(signs.in_turns(steps, high_kw, self.settings.storage_step_min), 1 + 2 * goal)
        if self.best is None:
            self._try_signs(self.choices.discharging(self.problem.reference_plan_kw))

    def _try_signs(self, discharging: Flags, must_gain: float = 1.0) -> None:
        """A step that comes out with the other sign got the wrong efficiency. Flipping it can only gain."""
        steps = self.choices.steps
        for _ in range(tuning.SIGN_ROUNDS):
            if discharging.tobytes() in self._tried:
                return
            self._tried.add(discharging.tobytes())
            try:
                solution, prices = self._interior(safe_line(steps, discharging))
            except NoBand as error:
                self.fault = str(error)
                return
            self._offer(solution, must_gain)
            self._certify(DualBound(self.model, solution, prices))
            if self.gap <= self.settings.gap:
                return
            wrong = steps.lossy & np.where(discharging, solution.high_kw > 0, solution.high_kw < 0)
            mispriced = (wrong * np.abs(solution.high_kw) * steps.span) @ steps.waste[steps.device]
            lower_kw, upper_kw = self.model.edges_kw(solution)
            at_stake = mispriced / self.problem.period_min / max(float((upper_kw - lower_kw).sum()), 1e-6)
            if at_stake < max(self.settings.gap / 5, 1e-4):
                return
            discharging = discharging ^ wrong

    def branch(self, max_nodes: int | None = None) -> None:
        model = self.model
        solution, room = one_model.solve(
            self.choices.steps,
            model.program,
            gap=self.settings.gap,
            deadline=self.deadline,
            max_nodes=max_nodes,
            wasteful=self.wasteful,
        )
        self.complete &= solution.complete or (max_nodes is not None and clock_s() < self.deadline)
        if self.counted is None:
            self.counted = model.counted(model.factors_kw(*model.edges_kw(solution)))
        terms = model.size if self.settings.objective == "sum" else max(1, int(self.counted.sum()))
        # The tie-breaks and the logarithm's floor are part of the objective that HiGHS bounds.
        share = min(50.0, room / terms + 2 * model.budget)
        self.bound_kw = min(self.bound_kw, model.value_kw(solution, self.counted) * float(np.exp(share)))
        # HiGHS's plans jump between the power limits, so a smooth plan that meets the gap is kept.
        if self.gap > self.settings.gap or self.best is None:
            self._offer(solution)

    def _interior(self, line: GainLine) -> tuple[Solution, interior.Prices]:
        solution, prices = self._solver.solve(line, self.model.tolerance(self.choices.steps), self.deadline)
        self.complete &= solution.complete
        return solution, prices

    def _offer(self, solution: Solution, must_gain: float = 1.0) -> bool:
        """Keep the solution if it is the best so far. Return whether the exact model accepts it."""
        fleet = self.problem.fleet
        low = self.choices.power_kw(solution.low_kw).clip(fleet.min_kw, fleet.max_kw)
        plan = Plan(low, self.choices.power_kw(solution.high_kw).clip(low, fleet.max_kw))
        if fault := plan_fault(self.problem, plan, *self.model.edges_kw(solution)):
            self.fault = fault
            return False
        value_kw = self.model.value_kw(solution, self.counted)
        if self.best is None or value_kw > must_gain * self.value_kw:
            self.best, self.value_kw = (solution, plan), value_kw
        return True

    def answer(self) -> Answer:
        if self.best is None:
            raise NoBand(self.fault)
        solution, plan = self.best
        lower, upper = self.model.edges_kw(solution)
        if (narrowing := self.problem.narrowing) and narrowing.share < 1:
            lower, upper = middle_part(lower, upper, narrowing.share)
            plan = Plan(*middle_part(plan.low_kw, plan.high_kw, narrowing.share))
        band = Band(
            lower_kw=lower, upper_kw=upper, firm=self.problem.firm, method="causal", gap=self.gap, plan=plan
        )
        if not self.complete:
            band = replace(band, status="time-limit")
        return Answer(band, (plan.low_kw, plan.high_kw))
