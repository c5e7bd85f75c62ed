"""The fast engine: a primal-dual interior-point method that uses the fleet's structure.

It follows Mehrotra's predictor-corrector scheme [1]. Devices meet only in the program's coupling rows, so an
iteration costs one Riccati recursion for each device [2] and one dense Cholesky factorisation the size of
those rows. A "price" is a Lagrange multiplier. docs/solver.md has an overview, and `one_model` solves the
same program with HiGHS as a reference.

References
----------
[1] S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
    Optimization 2(4), 1992.
[2] C. V. Rao, S. J. Wright and J. B. Rawlings, "Application of interior-point methods to model predictive
    control", Journal of Optimization Theory and Applications 99(3), 1998.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats
from evaluator.model.steps import GainLine, Steps
from evaluator.solvers import coupling, packs
from evaluator.solvers.program import Program, Solution
from evaluator.solvers.smoothing import Smoothing
from evaluator.solvers.workspace import Waypoint, Workspace


@dataclass(frozen=True)
class Prices:
    """The Lagrange multipliers, from which `evaluator.solvers.certificate` proves a bound."""

    rows: Floats  # of each coupling row
    floor: Floats  # of each step's lower state limit
    ceiling: Floats  # of its upper one
    earlier: Prices | None = None  # those of an earlier iterate, in case rounding has spoilt these


class Solver:
    """Solves one program over the devices' steps, for any stand-in for the stores' gain.

    Parameters
    ----------
    steps : Steps
        The devices' power limits (kW), state limits (kW min) and dynamics.
    program : Program
        The objective, and the rows that couple the devices.
    smoothing : Smoothing
        A small quadratic cost on each step's power.
    size : float
        The objective's order of magnitude, which scales the starting point.
    ends : dict, optional
        Where solves of similar programs ended; those of this one are added. A solve starts near the last with
        the same steps, line and size of program. If the method breaks down from there, it starts afresh.
    """

    def __init__(
        self,
        steps: Steps,
        program: Program,
        smoothing: Smoothing,
        size: float,
        ends: dict[bytes, Waypoint] | None = None,
    ) -> None:
        self._steps, self._program, self._smoothing = steps, program, smoothing
        self._size, self._ends = size, ends
        self._kept: Workspace | None = None
        self._start: Waypoint | None = None

    def solve(self, line: GainLine, tolerance: float, deadline: float) -> tuple[Solution, Prices]:
        """Find the primal solution and its multipliers.

        Parameters
        ----------
        line : GainLine
            The linear stand-in for each store's energy gain, which makes the program convex.
        tolerance : float
            The duality gap at which to stop, in the objective's units.
        deadline : float
            In seconds on `compiled.clock_s`. A feasible iterate is then returned as incomplete.

        Raises
        ------
        NoBand
            If the program is infeasible, the method breaks down, or no iterate is feasible by the deadline.
        """
        return self._first_to_end(line, (tolerance, tuning.FEASIBLE_KW, deadline), is_start=False)

    def solve_roughly(self, line: GainLine, deadline: float) -> tuple[Solution, Prices]:
        """As `solve`, but only far enough to show the solution's shape. Later solves start from there."""
        goal = tuning.WAYPOINT_GAP * self._size, tuning.WAYPOINT_KW, deadline
        return self._first_to_end(line, goal, is_start=True)

    def _first_to_end(
        self, line: GainLine, goal: tuple[float, float, float], is_start: bool
    ) -> tuple[Solution, Prices]:
        """If every search breaks down, an iterate may still be near enough for the check of a plan."""
        start, ends = self._start, self._ends
        if ends is not None:
            start = ends.get(key := _likeness(self._steps, line, self._program), start)
        tries, closest = [(1.0, start)] if start else [], None
        for damping, waypoint in (*tries, *((factor, None) for factor in tuning.REGULARISATION_FACTORS)):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                work = self._kept or Workspace(self._steps, self._program, self._smoothing, self._size)
                self._kept = None  # a search that breaks down may leave NaN in it
                search = _Search(work, line, self._size, damping, waypoint)
                if result := search.run(*goal):
                    # Kept while the bound is proven, a large fleet's would add to the peak of memory.
                    if len(self._steps.start) <= tuning.UNBLOCKED_UP_TO_STEPS:
                        self._kept = work
                    if is_start:
                        self._start = work.waypoint()
                    if ends is not None:
                        ends[key] = self._start if is_start and self._start else work.waypoint()
                    return result
                closest = search.closest or closest
                del search, work  # two at once would double the memory
        if closest is None:
            raise NoBand("the interior-point method did not converge")
        return closest


def _likeness(steps: Steps, line: GainLine, program: Program) -> bytes:
    """Equal for two solves whose variables correspond, and which guess the same signs."""
    order, rows = packs.packing_order(steps, program.rows), program.rows
    return b"".join(
        one.tobytes()
        for one in (steps.first, order, steps.waste > 0, line.slope, rows.slot, program.columns.first)
    )


class _Search:
    """One run of the method."""

    gap: float
    error: float  # the worst violation of a row or a device's limit
    stretch: float  # the largest elastic variable
    stretch_cost: float
    largest_price: float

    def __init__(
        self, work: Workspace, line: GainLine, size: float, damping: float, start: Waypoint | None
    ) -> None:
        self.work, self.damping, self.mass = work, damping, work.start(line, start)
        self.hopeless_gap = tuning.HOPELESS_GAPS * size if work.program.is_guess else np.inf
        self.closest: tuple[Solution, Prices] | None = None
        # The dual residual, as a share of that at the usual start.
        self.dual_error = tuning.WAYPOINT_RETREAT[1] if start else 1.0
        self.may_repair = True
        # The multipliers at these gaps are kept for the dual bound.
        self.keep_at = [share * size for share in tuning.MULTIPLIERS_AT_GAPS]
        self.early_gap = tuning.HIGH_MULTIPLIERS_AT_GAP * size
        self.kept: Prices | None = None
        self._advance(0.0, 0.0)

    def run(self, tolerance: float, enough_kw: float, deadline: float) -> tuple[Solution, Prices] | None:
        """None if the search breaks down."""
        stalled, least_error = 0, self.work.precision_kw
        nearly, last_nearly = 0, None
        for _ in range(tuning.MAX_ITERATIONS):
            stretch = self.stretch
            error, priced = max(self.error, stretch), self.dual_error <= tuning.DUAL_FEASIBLE_SHARE
            if priced and self.keep_at and self.gap <= max(self.keep_at):
                self.kept, self.keep_at = self._prices(), [gap for gap in self.keep_at if gap < self.gap]
            elif priced and self.kept is None and self.gap <= self.early_gap:
                high = self.largest_price > tuning.HIGH_PRICES * self.work.typical_price
                self.kept = self._prices() if high else None
            if priced and error <= enough_kw and self.gap <= tolerance:
                return self._result(True)
            # Rounding can stall the last digits; the certificate then shows what that cost.
            if priced and self.gap <= tuning.NEARLY_OPTIMAL * tolerance:
                if error <= self.work.precision_kw / 10:
                    nearly, last_nearly = nearly + 1, self._result(True)
                elif error < least_error:
                    self.closest, least_error = self._result(True), error
            stalled += self.gap < tuning.NEARLY_OPTIMAL * tolerance
            if (
                nearly > tuning.STALL_ITERATIONS
                or stalled > 5 * tuning.STALL_ITERATIONS
                or not math.isfinite(self.gap)
            ):
                break
            # An elastic variable shrinks with the gap, unless the program is infeasible without it.
            needed = self.stretch_cost > 10 * self.gap
            infeasible = priced and needed and stretch > max(tuning.FEASIBLE_KW, 10 * self.error)
            if infeasible or self.gap > self.hopeless_gap:
                raise NoBand("no plan holds a constant power within every limit")
            if clock_s() > deadline:
                if error <= tuning.FEASIBLE_KW:
                    return self._result(False)
                raise NoBand("the time limit passed before any band was proven")
            if stretch > enough_kw:
                tolerance = min(tolerance, self.gap / 2)
            self._iterate(tolerance, priced and self.gap <= tolerance)
        return last_nearly

    def _prices(self) -> Prices:
        floor, ceiling = self.work.unpacked(self.work.devices.dual, packs.ABOVE_FLOOR)
        return Prices(self.work.coupled.prices.copy(), floor, ceiling, self.kept)

    def _result(self, complete: bool) -> tuple[Solution, Prices]:
        (low_kw, high_kw), z = (
            self.work.unpacked(self.work.devices.control, 0),
            self.work.coupled.own[coupling.Z],
        )
        prices = self._prices() if self.keep_at or self.kept is None else self.kept
        return Solution(low_kw, high_kw, z.copy(), complete), prices

    def _iterate(self, tolerance: float, optimal: bool) -> None:
        """One predictor-corrector step; or, once only feasibility is missing, a step toward that alone."""
        give = self.damping * tuning.DUAL_REGULARISATION / max(self.work.typical_price, self.largest_price)
        price = max(self.work.typical_price, tuning.INERTIA_PRICE_SHARE * self.largest_price)
        inertia = self.damping * tuning.PRIMAL_REGULARISATION * price
        self.work.devices_factorise(give, inertia)
        freedom = self.work.coupled.own[coupling.FREEDOM]
        # As little is added to the diagonal as rounding demands; refinement makes up for it.
        for shift in tuning.DIAGONAL_SHIFTS:
            if self.work.system.factorise(freedom, shift):
                break
        else:
            raise np.linalg.LinAlgError("singular")

        repair, error = optimal and self.may_repair, self.error
        if repair:
            primal, dual, _ = self._direction(keep=1.0)
        else:
            primal, dual, gap = self._direction()
            centring = min(1.0, max(gap, 0) / self.gap) ** tuning.CENTRING_EXPONENT
            goal = max(centring * self.gap, 0.3 * min(self.gap, tolerance))
            # After a short predictor step its second-order term is more noise than help.
            primal, dual, _ = self._direction(goal / self.mass, min(1.0, 2 * min(primal, dual) ** 0.5))

        self.dual_error *= 1 - dual
        self._advance(primal, dual)
        self.may_repair = not repair or self.error < 0.2 * error

    def _advance(self, primal: float, dual: float) -> None:
        self.work.devices_advance(primal, dual)
        found = self.work.own_advance(primal, dual)
        self.error, self.gap, self.stretch, self.stretch_cost, self.largest_price = found

    def _direction(
        self, target: float = 0.0, correction: float = 0.0, keep: float = 0.0
    ) -> tuple[float, float, float]:
        """Find the Newton direction toward slack * dual = target + keep * (what it is now).

        Return its primal and dual lengths, and the gap that they lead to.
        """
        final, work, coupled = bool(target or keep), self.work, self.work.coupled
        work.devices_respond(coupled.prices, True, target, correction, keep)
        left = work.own_aim(target, correction, keep)
        # Later rounds are iterative refinement, needed only where the system is badly conditioned.
        enough = max(0.3 * tuning.FEASIBLE_KW, 1e-3 * left) if final else np.inf
        for _ in range(tuning.REFINEMENT_ROUNDS):
            work.system.solve(coupled.left, coupled.change)
            work.devices_respond(coupled.change, False, 0.0, 0.0, 0.0)
            if work.own_respond() <= enough:
                break
        work.devices_complete()
        return work.own_complete(tuning.FRACTION_TO_BOUNDARY if final else 1.0, self.gap)
