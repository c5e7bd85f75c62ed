"""The program whose optimum is the widest band between two ordered trajectories."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Flags, Floats, Settings
from evaluator.model.problem import Problem
from evaluator.model.steps import Choices, Steps
from evaluator.solvers.program import HIGH, LOW, Builder, Solution
from evaluator.solvers.smoothing import Smoothing, for_rough_channel, tie_break

NO_WIDTH_KW = 1e-4


class BandProgram:
    """The objective and the coupling rows of a band, and the way back from a solution to its edges.

    A period's "factor" is ``alpha * upper - beta * lower``, with both edges measured from the reference: the
    paper's (3) and (4). With equal weights it is the width. Both objectives are logarithms, of each factor or
    of their sum, so gaps are relative.

    Parameters
    ----------
    problem : Problem
        The window, with its linear feeder limits.
    settings : Settings
        Gives the objective, its weights and the gap.
    choices : Choices
        The devices' steps.
    """

    def __init__(self, problem: Problem, settings: Settings, choices: Choices) -> None:
        self.problem, self.settings, self._choices = problem, settings, choices
        weight = max(settings.alpha, settings.beta)
        self.alpha, self.beta = settings.alpha / weight, settings.beta / weight
        # The share of the objective that each tie-break, and the solver's tolerance, may cost.
        self.budget = min(max(settings.gap / 20, 1e-6), 5e-4)
        self._find_ranges()
        self._is_wide = problem.firm & (self.widest_kw > NO_WIDTH_KW)
        self.wide = np.flatnonzero(self._is_wide)
        self.size = max(1, len(self.wide))
        # Keeps the logarithm finite where a period turns out to have no width.
        self.floor_kw = 1e-4 * np.maximum(self.widest_kw, 0.1 * self.scale_kw)

        builder = Builder(choices.reference_kw, problem.fleet.bus, problem.limits, problem.period_min)
        below_kw = problem.within_kw[0] if problem.within_kw else self.lowest_kw - 0.1 * self.scale_kw
        self._base_kw = np.where(problem.firm, below_kw, problem.reference_kw)
        self._constant_kw = problem.offset_kw - problem.fleet.flexible_kw(choices.reference_kw)
        rhs = self._constant_kw + np.repeat(self._base_kw, problem.period_min)
        self._balance = np.array([builder.balance_rows(side, rhs) for side in (LOW, HIGH)])
        self._limits = builder.limit_rows(self.scale_kw)
        self._add_edges(builder)
        self._add_step_limits(builder)
        # No gain in width is worth this much.
        penalty = 3 * self.size / self.floor_kw.min()
        for rows, sign in ((self._balance.ravel(), 1), (self._balance.ravel(), -1), (self._limits, -1)):
            builder.enter(rows, builder.columns(len(rows), self.scale_kw, penalty, elastic=True), sign)
        for rows in self._balance:
            builder.allowance(rows, problem.allowance_kw_min, problem.settling_min)
        self.program = builder.finish(is_guess=not problem.has_reference)

    def _find_ranges(self) -> None:
        """Bounds on each period's edges and width, from the power limits alone (1), (2)."""
        problem, fleet = self.problem, self.problem.fleet
        shape = (problem.periods, problem.period_min)
        spare = problem.allowance_kw_min[:, None] * (np.arange(problem.period_min) < problem.settling_min)
        least = fleet.flexible_kw(fleet.min_kw).reshape(shape) - spare
        most = fleet.flexible_kw(fleet.max_kw).reshape(shape) + spare
        self.lowest_kw, self.highest_kw = least.max(axis=1), most.min(axis=1)
        if problem.within_kw:
            self.lowest_kw = np.maximum(self.lowest_kw, problem.within_kw[0])
            self.highest_kw = np.minimum(self.highest_kw, problem.within_kw[1])
        self.widest_kw = np.maximum(self.highest_kw - self.lowest_kw, 0)
        self.scale_kw = max(float((most - least).max()), 1e-2)

    def _add_edges(self, builder: Builder) -> None:
        """lower = base + lift, upper = lower + width, and the objective on them."""
        problem, wide = self.problem, self.wide
        firm = np.flatnonzero(problem.firm)
        rows = self._balance.reshape(2, problem.periods, problem.period_min)
        self._lift = np.zeros(problem.periods, np.int64)
        self._lift[firm] = builder.columns(len(firm), 0.1 * self.scale_kw + 0.4 * self.widest_kw[firm])
        self._width = builder.columns(len(wide), 0.2 * self.widest_kw[wide])
        for side in (LOW, HIGH):
            builder.enter(rows[side, firm].ravel(), self._lift[firm].repeat(problem.period_min), -1)
        builder.enter(rows[HIGH, wide].ravel(), self._width.repeat(problem.period_min), -1)
        if problem.within_kw:
            room_kw = (problem.within_kw[1] - self._base_kw)[firm]
            cap = builder.rows(room_kw)
            builder.enter(cap, self._lift[firm], 1)
            builder.enter(cap[self._is_wide[firm]], self._width, 1)
            builder.enter(cap, builder.columns(len(firm), room_kw / 3), 1)
        if not len(wide):
            return

        def add_logarithm(alpha: float, beta: float, weight: float, summed: bool) -> None:
            constant = self.floor_kw[wide] + (alpha - beta) * (self._base_kw - problem.reference_kw)[wide]
            size = 0.2 * self.widest_kw[wide] + self.floor_kw[wide]
            if summed:
                constant, size = constant.sum(keepdims=True), size.sum(keepdims=True)
            defining = builder.rows(constant)
            builder.enter(defining, builder.columns(len(defining), size, log_weight=weight), 1)
            of_period = defining.repeat(len(wide) if summed else 1)
            builder.enter(of_period, self._lift[wide], beta - alpha)
            builder.enter(of_period, self._width, -alpha)

        summed = self.settings.objective == "sum"
        add_logarithm(self.alpha, self.beta, len(wide) if summed else 1, summed)
        # Ties go to even widths, then to bands centred on zero.
        if summed or self.alpha != self.beta:
            add_logarithm(1, 1, self.budget, False)
        centre = builder.rows(-self._base_kw[wide])
        builder.enter(centre, self._lift[wide], 1)
        builder.enter(centre, self._width, 0.5)
        for sign in (1, -1):
            away = builder.columns(len(wide), self.scale_kw, 0.1 * self.budget / self.scale_kw)
            builder.enter(centre, away, sign)

    def _add_step_limits(self, builder: Builder) -> None:
        """No reported upper edge may lie more than the step above a neighbour's lower edge.

        The limit is soft, since the devices' own needs can force a larger step.
        """
        problem, narrowing = self.problem, self.problem.narrowing
        self._steps = self._oversteps = np.zeros(0, np.int64)
        self._step_terms = np.zeros((0, 2, problem.periods))  # on each period's lower and upper edge
        self._step_kw = np.zeros(0)
        if narrowing is None:
            return
        limits_kw = np.tile(narrowing.steps_kw(problem.periods), 2)
        if not (limited := np.isfinite(limits_kw)).any():
            return
        inner, outer = (1 - narrowing.share) / 2, (1 + narrowing.share) / 2
        now, before = np.eye(problem.periods)[:, None], np.eye(problem.periods, k=-1)[:, None]
        lower, upper = np.array([[outer], [inner]]), np.array([[inner], [outer]])
        rises, falls = now * upper - before * lower, before * upper - now * lower
        self._step_terms = np.concatenate([rises, falls])[limited]
        first_kw = now[:, 0, 0] * problem.previous_kw
        self._step_kw = (limits_kw + np.concatenate([first_kw, -first_kw]))[limited]
        on_lift, on_width = self._step_terms.sum(axis=1), self._step_terms[:, 1, self.wide]
        self._steps = builder.rows(self._step_kw - on_lift @ self._base_kw)
        for terms, columns in ((on_lift * problem.firm, self._lift), (on_width, self._width)):
            row, column = np.nonzero(terms)
            builder.enter(self._steps[row], columns[column], terms[row, column])
        step_kw = (
            max(narrowing.step_kw, 1e-3 * self.scale_kw) if narrowing.step_kw < np.inf else self.scale_kw
        )
        self._oversteps = builder.columns(len(self._steps), step_kw, tuning.OVERSTEP_COST / step_kw)
        builder.enter(self._steps, self._oversteps, -1)
        builder.enter(self._steps, builder.columns(len(self._steps), step_kw), 1)

    def tolerance(self, steps: Steps) -> float:
        """Ties show in a small fleet, so it is solved well past what the tie-breaks are worth."""
        return self.budget * self.size * min(max((len(steps.start) / 1000) ** 3, 0.003), 1.0)

    def smoothing(self, steps: Steps) -> Smoothing:
        smoothing = tie_break(steps, 2 * self.budget * self.size)
        if (narrowing := self.problem.narrowing) is None:
            return smoothing
        usual_kw = min(narrowing.step_kw / max(narrowing.share, 1e-3), float(self.widest_kw.max()))
        return for_rough_channel(self.problem, self._choices, usual_kw, smoothing)

    def edges_kw(self, solution: Solution) -> tuple[Floats, Floats]:
        """Each period's lower and upper edge."""
        lower = self._base_kw + solution.z[self._lift] * self.problem.firm
        width = np.zeros(self.problem.periods)
        width[self.wide] = solution.z[self._width]
        return lower, lower + np.where(width > 1e-6, width, 0.0)

    def factors_kw(self, lower_kw: Floats, upper_kw: Floats) -> Floats:
        reference = self.problem.reference_kw
        return self.alpha * (upper_kw - reference) - self.beta * (lower_kw - reference)

    def counted(self, factors_kw: Floats) -> Flags:
        """The periods in the objective: a product leaves out those that can have no width."""
        summed = self.settings.objective == "sum"
        return np.asarray(self._is_wide & (summed | (factors_kw > 0.1 * self.floor_kw)))

    def value_kw(self, solution: Solution, counted: Flags | None = None) -> float:
        return self.objective_kw(*self.edges_kw(solution), counted)

    def objective_kw(self, lower_kw: Floats, upper_kw: Floats, counted: Flags | None = None) -> float:
        """The sum or the geometric mean of the factors."""
        factors = self.factors_kw(lower_kw, upper_kw)
        factors = factors[self.counted(factors) if counted is None else counted]
        if self.settings.objective == "sum" or not len(factors):
            return max(float(factors.sum()), 0.0)  # with unequal weights, a period's factor can be negative
        return float(np.exp(np.log(np.maximum(factors, 1e-300)).mean()))

    def price_jumps(self, row_prices: Floats) -> Flags:
        """The minutes whose multiplier jumps. There, move blocking costs the most."""
        prices = row_prices[self._balance]
        jumps = np.zeros(prices.shape[1])
        jumps[1:] = np.abs(prices[:, 1:] - prices[:, :-1]).max(axis=0)
        return np.asarray(jumps > tuning.PRICE_JUMP * np.abs(prices).mean())

    def priced_rows(self, solution: Solution, row_prices: Floats) -> tuple[Floats, float, Floats]:
        """Valid prices of the rows, and what they make of all but the devices.

        That is a constant, and the price of each period's two edges.
        """
        problem, prices = self.problem, row_prices.copy()
        by_period = prices[self._balance].reshape(2, problem.periods, problem.period_min)
        constant, on_edges = -(prices[self._balance] @ self._constant_kw).sum(), by_period.sum(axis=2)
        if problem.allowance_kw_min.any():
            settling = np.abs(by_period[:, :, : problem.settling_min]).max(axis=2, initial=0)
            constant += (settling @ problem.allowance_kw_min).sum()
        # Feeder and step limits are inequalities, so their prices have one sign.
        if len(self._limits):
            prices[self._limits] = on_limits = np.minimum(prices[self._limits], 0)
            constant -= on_limits @ self.program.rhs[self._limits]
        if len(self._steps):
            prices[self._steps] = on_steps = np.minimum(prices[self._steps], 0)
            constant -= on_steps @ (self._step_kw + solution.z[self._oversteps])
            on_edges -= (self._step_terms.T @ on_steps).T
        return prices, float(constant), on_edges

    @cached_property
    def corners_kw(self) -> tuple[Floats, Floats]:
        """The corners of each period's possible edges, as edges x 3 x periods, and their factors."""
        problem = self.problem
        low, high = np.where(problem.firm, [self.lowest_kw, self.highest_kw], problem.reference_kw)
        corners_kw = np.array([[low, low, high], [low, high, high]])
        return corners_kw, self.factors_kw(corners_kw[0], corners_kw[1])
