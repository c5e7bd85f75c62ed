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
from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.compiled import bound, clock_s
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats
from evaluator.model.proof import precision_kw
from evaluator.model.steps import GainLine, Steps
from evaluator.solvers import coupling, packs, riccati
from evaluator.solvers.parts import Parts
from evaluator.solvers.program import Program, Solution
from evaluator.solvers.smoothing import Smoothing
from evaluator.solvers.systems import cheaper_system


@dataclass(frozen=True)
class Prices:
    """The Lagrange multipliers, from which `evaluator.solvers.certificate` proves a bound."""

    rows: Floats  # of each coupling row
    floor: Floats  # of each step's lower state limit
    ceiling: Floats  # of its upper one
    earlier: Prices | None = None  # those of an earlier iterate, in case rounding has spoilt these


class Waypoint(NamedTuple):
    """An iterate from which a solve of a similar program can set out."""

    control: Floats
    slack: Floats
    dual: Floats
    coupled: coupling.Coupling


def solve(
    steps: Steps,
    line: GainLine,
    program: Program,
    smoothing: Smoothing,
    *,
    size: float,
    tolerance: float,
    deadline: float,
    start: Waypoint | None = None,
    ends: dict[bytes, Waypoint] | None = None,
) -> tuple[Solution, Prices]:
    """Solve a program over the devices' steps.

    Parameters
    ----------
    steps : Steps
        The devices' power limits (kW), state limits (kW min) and dynamics.
    line : GainLine
        The linear stand-in for each store's energy gain, which makes the program convex.
    program : Program
        The objective, and the rows that couple the devices.
    smoothing : Smoothing
        A small quadratic cost on each step's power.
    size : float
        The objective's order of magnitude, which scales the starting point.
    tolerance : float
        The duality gap at which to stop, in the objective's units.
    deadline : float
        In seconds on `compiled.clock_s`. A feasible iterate is then returned as incomplete.
    start : Waypoint, optional
        From `solve_roughly`, for the same steps and program. If the method breaks down, it starts afresh.
    ends : dict, optional
        Where earlier solves ended, to which this one is added. One with the same steps, line and size of
        program takes the place of `start`.

    Returns
    -------
    Solution, Prices
        The primal solution and its multipliers.

    Raises
    ------
    NoBand
        If the program is infeasible, the method breaks down, or no iterate is feasible by the deadline.
    """
    goal = _Goal(tolerance, tuning.FEASIBLE_KW, deadline)
    return _first_to_end(steps, line, program, smoothing, size, goal, start, ends)[0]


def solve_roughly(
    steps: Steps,
    line: GainLine,
    program: Program,
    smoothing: Smoothing,
    *,
    size: float,
    deadline: float,
    ends: dict[bytes, Waypoint] | None = None,
) -> tuple[Solution, Prices, Waypoint | None]:
    """As `solve`, but only far enough to show the solution's shape. It need not be quite feasible."""
    goal = _Goal(tuning.WAYPOINT_GAP * size, tuning.WAYPOINT_KW, deadline)
    result, end = _first_to_end(steps, line, program, smoothing, size, goal, None, ends)
    return *result, end


class _Goal(NamedTuple):
    gap: float
    error_kw: float
    deadline: float


def _first_to_end(
    steps: Steps,
    line: GainLine,
    program: Program,
    smoothing: Smoothing,
    size: float,
    goal: _Goal,
    start: Waypoint | None,
    ends: dict[bytes, Waypoint] | None,
) -> tuple[tuple[Solution, Prices], Waypoint | None]:
    """If every search breaks down, an iterate may still be near enough for the check of a plan."""
    if ends is not None:
        start = ends.get(key := _likeness(steps, line, program), start)
    tries, closest = [(1.0, start)] if start else [], None
    for damping, waypoint in (*tries, *((factor, None) for factor in tuning.REGULARISATION_FACTORS)):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            search = _Search(steps, line, program, smoothing, size, damping, waypoint)
            if result := search.run(*goal):
                it = search.devices
                end = Waypoint(it.control, it.slack, it.dual, search.coupled)
                if ends is not None:
                    ends[key] = end
                return result, end
            closest = search.closest or closest
            del search  # two at once would double the memory
    if closest is None:
        raise NoBand("the interior-point method did not converge")
    return closest, None


def _likeness(steps: Steps, line: GainLine, program: Program) -> bytes:
    """Equal for two solves whose variables correspond, and which guess the same signs."""
    order, rows = packs.packing_order(steps, program.rows), program.rows
    return b"".join(
        one.tobytes()
        for one in (steps.first, order, steps.waste > 0, line.slope, rows.slot, program.columns.first)
    )


class _Search:
    """One run of the method. The devices' variables are in `devices`, and the program's own in `coupled`."""

    def __init__(
        self,
        steps: Steps,
        line: GainLine,
        program: Program,
        smoothing: Smoothing,
        size: float,
        damping: float,
        start: Waypoint | None,
    ) -> None:
        self.steps, self.program = steps, program
        width, length = np.maximum(steps.most - steps.least, packs.LEAST_WIDTH_KW), steps.stop - steps.start
        self.hopeless_gap = tuning.HOPELESS_GAPS * size if program.is_guess else np.inf
        self.closest: tuple[Solution, Prices] | None = None
        self.typical_price = size / max(float(width @ length), 1e-9)
        self.precision_kw = precision_kw(float(width.max(initial=0)))
        self.damping = damping
        # The barrier weighs long steps and large devices more.
        mass = length**tuning.BARRIER_LENGTH_EXPONENT * width**tuning.BARRIER_RANGE_EXPONENT
        mass *= len(mass) / max(mass.sum(), 1e-9)
        order = packs.packing_order(steps, program.rows)
        self.devices = packs.packed(steps, line, program.rows, order, smoothing, mass)
        self.parts = parts = Parts(steps, program.rows, order, self.devices)
        self._devices_factorise = parts.each(riccati.factorise)
        self._devices_complete = parts.each(riccati.complete)
        self._devices_respond = parts.each_with_rows(riccati.respond)
        self._devices_advance = parts.each_with_rows(riccati.advance)
        self.system = cheaper_system(self.parts, program)
        mu = 2 * size / (5 * len(width) + len(program.cost))
        riccati.first_controls(self.devices)
        self._devices_advance(0.0, 0.0)
        self.mass = riccati.start(self.devices, mu) + int((program.log_weight == 0).sum())
        self.coupled = coupling.new_coupling(program, mu, self.parts.sums)
        self._own_aim = bound(coupling.aim, program.columns, self.coupled)
        self._own_respond = bound(coupling.respond, program.columns, self.coupled)
        self._own_advance = bound(coupling.advance, program.columns, self.coupled)
        self.dual_error = 1.0  # the dual residual, as a share of the first one
        if start:
            self._move_toward(start)
        self.may_repair = True
        # The multipliers at these gaps are kept for the dual bound.
        self.keep_at = [share * size for share in tuning.MULTIPLIERS_AT_GAPS]
        self.kept: Prices | None = None
        self._advance(0.0, 0.0)

    def _move_toward(self, start: Waypoint) -> None:
        """Nearly all the way from the usual start. The rest keeps slacks and multipliers away from zero."""
        (primal, dual), own, given = tuning.WAYPOINT_RETREAT, self.coupled, start.coupled
        for usual, there, share in (
            (self.devices.control, start.control, primal),
            (self.devices.slack, start.slack, primal),
            (own.own[coupling.Z], given.own[coupling.Z], primal),
            (self.devices.dual, start.dual, dual),
            (own.own[coupling.DUAL], given.own[coupling.DUAL], dual),
            (own.prices, given.prices, dual),
        ):
            usual -= there
            usual *= share
            usual += there
        self.dual_error = dual

    def run(self, tolerance: float, enough_kw: float, deadline: float) -> tuple[Solution, Prices] | None:
        """None if the search breaks down."""
        stalled, least_error = 0, self.precision_kw
        nearly: list[tuple[Solution, Prices]] = []
        for _ in range(tuning.MAX_ITERATIONS):
            stretch = self.stretch
            error, priced = max(self.error, stretch), self.dual_error <= tuning.DUAL_FEASIBLE_SHARE
            if priced and self.keep_at and self.gap <= max(self.keep_at):
                self.kept, self.keep_at = self._prices(), [gap for gap in self.keep_at if gap < self.gap]
            if priced and error <= enough_kw and self.gap <= tolerance:
                return self._result(True)
            # Rounding can stall the last digits; the certificate then shows what that cost.
            if priced and self.gap <= tuning.NEARLY_OPTIMAL * tolerance:
                if error <= self.precision_kw / 10:
                    nearly.append(self._result(True))
                elif error < least_error:
                    self.closest, least_error = self._result(True), error
            stalled += self.gap < tuning.NEARLY_OPTIMAL * tolerance
            if (
                len(nearly) > tuning.STALL_ITERATIONS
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
        return nearly[-1] if nearly else None

    def _unpacked(self, table: Floats, column: int) -> Floats:
        return packs.unpacked(self.steps, self.parts.order, self.devices, table, column)

    def _prices(self) -> Prices:
        floor, ceiling = self._unpacked(self.devices.dual, packs.ABOVE_FLOOR)
        return Prices(self.coupled.prices.copy(), floor, ceiling, self.kept)

    def _result(self, complete: bool) -> tuple[Solution, Prices]:
        (low_kw, high_kw), z = self._unpacked(self.devices.control, 0), self.coupled.own[coupling.Z]
        prices = self._prices() if self.keep_at or self.kept is None else self.kept
        return Solution(low_kw, high_kw, z.copy(), complete), prices

    def _iterate(self, tolerance: float, optimal: bool) -> None:
        """One predictor-corrector step; or, once only feasibility is missing, a step toward that alone."""
        give = self.damping * tuning.DUAL_REGULARISATION / max(self.typical_price, self.largest_price)
        price = max(self.typical_price, tuning.INERTIA_PRICE_SHARE * self.largest_price)
        inertia = self.damping * tuning.PRIMAL_REGULARISATION * price
        self._devices_factorise(give, inertia)
        freedom = self.coupled.own[coupling.FREEDOM]
        # As little is added to the diagonal as rounding demands; refinement makes up for it.
        for shift in tuning.DIAGONAL_SHIFTS:
            if self.system.factorise(freedom, shift):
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
        found = self._devices_advance(primal, dual)
        *own, self.stretch, self.stretch_cost, self.largest_price = self._own_advance(primal, dual)
        violations, products = zip(*found, own, strict=True)
        self.gap, self.error = sum(products), max(violations)

    def _direction(
        self, target: float = 0.0, correction: float = 0.0, keep: float = 0.0
    ) -> tuple[float, float, float]:
        """Find the Newton direction toward slack * dual = target + keep * (what it is now).

        Return its primal and dual lengths, and the gap that they lead to.
        """
        final, coupled = bool(target or keep), self.coupled
        self._devices_respond(coupled.prices, True, target, correction, keep)
        left = self._own_aim(target, correction, keep)
        # Later rounds are iterative refinement, needed only where the system is badly conditioned.
        enough = max(0.3 * tuning.FEASIBLE_KW, 1e-3 * left) if final else np.inf
        for _ in range(tuning.REFINEMENT_ROUNDS):
            self.system.solve(coupled.left, coupled.change)
            self._devices_respond(coupled.change, False, 0.0, 0.0, 0.0)
            if self._own_respond() <= enough:
                break

        found = self._devices_complete()
        primals, duals, by_primal, by_dual, by_both = zip(*found, coupling.complete(coupled.own), strict=True)
        reach = tuning.FRACTION_TO_BOUNDARY if final else 1.0
        primal, dual = reach / max(reach, *primals), reach / max(reach, *duals)
        gap = self.gap + primal * sum(by_primal) + dual * sum(by_dual) + primal * dual * sum(by_both)
        return primal, dual, gap
