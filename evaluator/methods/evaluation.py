"""Evaluate one window: choose the method, respect the feeder, and always end with a safe answer."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cache, partial
from importlib import import_module

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the thread limit must find)
from threadpoolctl import ThreadpoolController

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.feeder.limits import Trial
from evaluator.first_run import load_or_compile
from evaluator.interface.band import GAP_ROUNDING, Band, Plan, with_note
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Rooms, Settings, Stores, Window
from evaluator.methods.battery.reshape import as_battery, outdone
from evaluator.methods.causal import widest
from evaluator.methods.causal.unordered import unordered_bound, unordered_gap
from evaluator.model.problem import Answer, LinearLimit, Problem
from evaluator.preparation.prepared_window import PreparedWindow
from evaluator.preparation.reference import find_reference

Solver = Callable[[Problem, Settings, float], Answer]

# Each method's module, whose `solve` is a Solver. It is imported on first use, since Pyomo is slow to load.
METHODS = {
    "causal": "evaluator.methods.causal.widest",
    "nested-ccg": "evaluator.methods.two_stage.nested_ccg",
    "vertices": "evaluator.methods.two_stage.vertices",
}


def evaluate(window: Window, settings: Settings | None = None) -> Band:
    """Compute a window's band: the range of flexible power that the fleet can hold in each period.

    The same input gives the same band, unless a time limit ends the search.

    Parameters
    ----------
    window : Window
        The devices' state and parameters, the forecast, and optionally the feeder.
    settings : Settings, optional
        The method, the objective and the tracking rule. By default, the causal band of the largest volume.

    Returns
    -------
    Band
        `lower_kw` and `upper_kw` for each period, in kW above the baseline; positive consumes more. Only
        `firm` periods are promised. If nothing was proven, the status is "fallback": no period is firm or has
        a width, and the plan keeps every device's own limits.

    Raises
    ------
    Unsupported
        For bad input, or a window that the chosen method refuses.

    References
    ----------
    The model, and the method "nested-ccg": Wang, Li and Liu, DOI 10.16081/j.epae.202211019. The ordered
    trajectories of "causal": Chen, Dall'Anese, Zhao and Li, arXiv 1812.05990. See docs/model.md.
    """
    return _evaluate(window, settings or Settings())[0]


def _evaluate(window: Window, settings: Settings) -> tuple[Band, Problem]:
    _solver(settings)  # its import is no part of the evaluation's time
    with one_thread():
        began, deadline = clock_s(), deadline_of(settings)
        band, problem = evaluate_prepared(PreparedWindow(window, settings), settings, deadline)
        return replace(band, seconds=clock_s() - began), problem


def deadline_of(settings: Settings) -> float:
    """The clock_s() at which an evaluation that starts now must stop."""
    return clock_s() + (np.inf if settings.time_limit_s is None else settings.time_limit_s)


def evaluate_prepared(prepared: PreparedWindow, settings: Settings, deadline: float) -> tuple[Band, Problem]:
    """The band, or the fallback, and the problem as last linearised."""
    stand_by = None
    try:
        prepared.expect_widest()
        if settings.shape == "battery" or (not _is_fast(settings) and prepared.limited):
            # The fast engine finds the limits that bind, which spares the slow solver most rounds.
            with suppress(NoBand):
                stand_by = search(prepared, widest.solve, _fast(settings), deadline)
        band, problem = search(prepared, _solver(settings), settings, deadline)
        if stand_by and outdone(band, stand_by[0], settings):
            band, problem = search(prepared, widest.solve, _fast(settings), deadline)
            band = with_note(band, "a box is wider here, so the battery retains nothing")
    except NoBand as error:
        band, problem = _fallback(prepared, settings, str(error)), prepared.problem
        if stand_by:
            # The fast engine's band is proven for every method.
            what = "a box and no battery" if settings.shape == "battery" else "the fast causal band"
            band = replace(
                stand_by[0],
                method=settings.method,
                gap=1.0,
                status="time-limit" if clock_s() > deadline else "gap-open",
                note=f"this is {what}, because {error}",
            )
            problem = stand_by[1]
    band = replace(
        _with_status(_cut_short(band, problem, settings), problem, settings),
        firm=band.firm & ~prepared.unchecked,
        concessions=prepared.concessions,
        overloads_ahead=prepared.look_ahead.overloads_ahead if prepared.look_ahead else (),
    )
    return band, problem


def unordered_bound_kw(window: Window, settings: Settings | None = None) -> float:
    """Bound the objective that any method can reach.

    Every band needs one trajectory that holds its lower edges and one that holds its upper edges. This asks
    for no more than that. It drops the ordering of the two, which the causal method adds.

    Parameters
    ----------
    window : Window
        As for `evaluate`. A feeder's limits are those linearised for the causal band.
    settings : Settings, optional
        Gives the objective and its weights. The method and the engine are ignored.

    Returns
    -------
    float
        In kW: a bound on the geometric mean of the widths for the objective "volume", or on their sum for
        "sum". NaN if no band is found.
    """
    settings = replace(_fast(settings or Settings()), time_limit_s=None)
    return _bound_kw(*_evaluate(window, settings), settings)


def evaluate_and_bound(window: Window, settings: Settings) -> tuple[Band, float]:
    """`evaluate` and `unordered_bound_kw`. Where both need the fast causal band, it is found once.

    The bound is on boxes, so it is NaN for a battery.
    """
    band, problem = _evaluate(window, settings)
    if band.battery:
        return band, np.nan
    finished = settings.time_limit_s is None or band.status in ("solved", "gap-open")
    if finished and _is_fast(settings) and settings.shape == "box":
        return band, _bound_kw(band, problem, settings)
    return band, unordered_bound_kw(window, settings)


def _bound_kw(band: Band, problem: Problem, settings: Settings) -> float:
    if band.status != "fallback":
        with one_thread(), suppress(NoBand):
            return unordered_bound(problem, settings, band)
    return np.nan


def _fast(settings: Settings) -> Settings:
    return replace(settings, method="causal", engine="fast", shape="box")


def _is_fast(settings: Settings) -> bool:
    return (settings.method, settings.engine) == ("causal", "fast")


def _solver(settings: Settings) -> Solver:
    # An unknown name is refused when the window is read, together with the input's other problems.
    if settings.shape == "battery":
        from evaluator.methods.battery.largest import LargestBattery  # slow to import

        return LargestBattery().solve
    solver: Solver = import_module(METHODS.get(settings.method, widest.__name__)).solve
    return solver


def search(
    prepared: PreparedWindow, solver: Solver, settings: Settings, deadline: float
) -> tuple[Band, Problem]:
    """Run a method within the feeder's limits. Return its band, and the problem as last linearised."""
    problem = replace(prepared.problem, ends={} if prepared.limited else None)
    band, problem = prepared.within_limits(partial(_try, problem, solver, settings, deadline))
    return band, replace(problem, ends=None)


def _try(
    problem: Problem, solver: Solver, settings: Settings, deadline: float, limits: tuple[LinearLimit, ...]
) -> Trial[tuple[Band, Problem]]:
    problem, answer = replace(problem, limits=limits), None
    # Most windows are firm throughout, and with equal weights the reference is not needed either.
    if _is_fast(settings) and settings.alpha == settings.beta and settings.shape == "box":
        with suppress(NoBand):
            answer = solver(problem, settings, deadline)
    if answer is None:
        problem = find_reference(problem, deadline)
        answer = solver(problem, settings, deadline)
    band = answer.band
    if band.plan is None or band.battery:
        return Trial((band, problem), answer.extremes_kw, problem.limits)
    # For a handful of devices another round is exact, and in a short window it costs next to nothing.
    few = problem.fleet.size <= 20
    most_trim = settings.gap / (50 if few and problem.fleet.min_kw.size <= 1200 else 2)
    if band.gap < settings.gap:  # a trim must not open a gap that is closed
        most_trim = min(most_trim, settings.gap - band.gap)

    def trimmed(trim: Floats) -> tuple[Band, Problem] | None:
        width_kw, shares = band.upper_kw - band.lower_kw, trim[:, :: problem.period_min].sum(axis=0)
        weights = width_kw if settings.objective == "sum" else 1.0 * (width_kw > 0)
        if few and shares @ weights > settings.gap / 10 * weights.sum():
            return None
        return _trimmed(band, trim, problem.period_min), problem

    return Trial((band, problem), answer.extremes_kw, problem.limits, trimmed, most_trim)


def _trimmed(band: Band, trim: Floats, period_min: int) -> Band:
    """Move each edge inward by a share of the width, given as sides x minutes."""
    assert band.plan is not None
    low, high = band.plan.low_kw, band.plan.high_kw
    shares, width_kw = trim[:, ::period_min], band.upper_kw - band.lower_kw
    return replace(
        band,
        lower_kw=band.lower_kw + shares[0] * width_kw,
        upper_kw=band.upper_kw - shares[1] * width_kw,
        gap=1 - (1 - band.gap) * (1 - float(shares.sum(axis=0).max())),
        plan=Plan(low + trim[0][:, None] * (high - low), high - trim[1][:, None] * (high - low)),
    )


def _cut_short(band: Band, problem: Problem, settings: Settings) -> Band:
    """A search that was cut short may have no useful bound of its own."""
    if band.status not in ("time-limit", "gap-open") or _is_fast(settings):
        return band
    try:
        return replace(band, gap=min(band.gap, unordered_gap(problem, _fast(settings), band)))
    except NoBand:
        return band


def _with_status(band: Band, problem: Problem, settings: Settings) -> Band:
    """The last word on the status, since a trim can widen a solver's gap and another bound can close it."""
    asked = max(settings.gap, tuning.NARROWED_GAP if problem.narrowing else 0.0)
    if settings.shape == "battery":  # no bound on its size is known, so it has no gap
        band = as_battery(band, problem.period_min)
        return band if band.status == "fallback" else replace(band, gap=np.nan)
    if band.status == "fallback":
        return band
    if band.gap <= settings.gap + GAP_ROUNDING:
        return replace(band, status="solved")
    if band.gap <= asked:
        return with_note(replace(band, status="solved"), f"a delivery target asks for a gap of {asked:.0%}")
    timed_out = band.status == "time-limit"
    ending = "the time limit ended the search" if timed_out else "the search ended"
    return with_note(
        replace(band, status="time-limit" if timed_out else "gap-open"),
        f"the band is safe, but {ending} at a gap of {band.gap:.2%}, above the {asked:.2%} asked for",
    )


def _fallback(prepared: PreparedWindow, settings: Settings, reason: str) -> Band:
    """No promise, and a plan that does no harm. Finding one within the feeder's limits has no time limit."""
    problem = prepared.problem

    def one_trajectory(limits: tuple[LinearLimit, ...]) -> Trial[Floats]:
        found = find_reference(replace(problem, limits=limits), np.inf) if limits else problem
        return Trial(found.reference_plan_kw, [found.reference_plan_kw], found.limits)

    try:
        plan_kw = prepared.within_limits(one_trajectory)
    except NoBand as error:
        plan_kw, reason = (
            problem.reference_plan_kw,
            f"{reason}; the plan may overload the feeder, because {error}",
        )
    command_kw = np.median(problem.fleet.flexible_kw(plan_kw).reshape(problem.periods, -1), axis=1)
    return Band(
        lower_kw=command_kw,
        upper_kw=command_kw.copy(),
        firm=np.zeros(problem.periods, bool),
        method=settings.method,
        gap=1.0,
        status="fallback",
        note=reason,
        plan=Plan(plan_kw, plan_kw),
    )


def one_thread() -> AbstractContextManager[object]:
    """Small dense systems run faster on one thread, and give the same bits on any number of cores."""
    limited: AbstractContextManager[object] = _warmed_up().limit(limits=1)
    return limited


@cache
def _warmed_up() -> ThreadpoolController:
    """Load or compile the kernels, which is no part of an evaluation's time."""
    rooms = Rooms(
        temperature_c=[20],
        rated_kw=6,
        resistance_c_per_kw=2,
        capacitance_kwh_per_c=2,
        cop=2.5,
        setpoint_c=20,
        comfort_c=1,
        on=[[True], [True], [False]],
    )
    # It needs every kernel of a usual window: the room has later needs, and the store's losses leave a gap.
    stores = Stores(energy_kwh=[1.99], charge_kw=1, discharge_kw=1, min_kwh=0, max_kwh=2, efficiency=0.9)
    window = Window(rooms=rooms, stores=stores, ambient_c=5, window_min=2, period_min=2)
    load_or_compile(lambda: search(PreparedWindow(window, Settings()), widest.solve, Settings(), np.inf))
    # Once it has freed a block this large, glibc keeps the look-ahead's arrays, and spares their page faults.
    np.empty(2**24, np.uint8)
    return ThreadpoolController()
