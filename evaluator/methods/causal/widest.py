"""The `causal` method: the widest band between two ordered fleet trajectories.

The ordering follows Chen, Dall'Anese, Zhao and Li (arXiv 1812.05990). docs/solver.md describes the solves.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from evaluator import tuning
from evaluator.compiled import clock_s
from evaluator.interface.band import with_note
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Settings
from evaluator.methods.causal.search import Search, exact_choices
from evaluator.model.problem import Answer, Problem
from evaluator.model.steps import (
    build_choices,
    exact_step_count,
    waste_of,
)


def solve(problem: Problem, settings: Settings, deadline: float) -> Answer:
    """Compute the causal band.

    Parameters
    ----------
    problem : Problem
        The window, with its linear feeder limits.
    settings : Settings
        Gives the objective, the gap and the engine.
    deadline : float
        In seconds on `compiled.clock_s`.

    Returns
    -------
    Answer
        The band, whose plan has been checked on the exact device model.

    Raises
    ------
    NoBand
        If no band was proven.
    """
    if problem.narrowing:
        settings = replace(settings, gap=max(settings.gap, tuning.NARROWED_GAP))
    if settings.engine == "one-model":
        return _sparing_stores(partial(_one_model, problem, settings, deadline, None), problem, settings)

    try:
        return _sparing_stores(partial(_fast, problem, settings, deadline), problem, settings)
    except NoBand as error:
        if (
            not problem.has_reference
            or problem.narrowing  # its margins can give way, which is far quicker than HiGHS
            or exact_step_count(problem.fleet) > tuning.HIGHS_UP_TO_STEPS
            or clock_s() > deadline
        ):
            raise
        # The reference shows that a band exists, so this was a numerical breakdown.
        settings = replace(settings, gap=max(settings.gap, tuning.RESCUE_GAP), engine="one-model")
        rescue = partial(_one_model, problem, settings, deadline, tuning.HIGHS_NODES)
        return _noted(_sparing_stores(rescue, problem, settings), f"solved by HiGHS, because {error}")


def _noted(answer: Answer, note: str) -> Answer:
    return replace(answer, band=with_note(answer.band, note))


def _spared(settings: Settings) -> float:
    return 0.0 if settings.objective == "sum" else settings.waste_gain


def _sparing_stores(
    search: Callable[[bool, Search | None], Search], problem: Problem, settings: Settings
) -> Answer:
    """The band that gains nothing from the stores' losses, unless it costs more than `waste_gain`.

    A store that discharges on the upper trajectory loses energy, which makes room to charge again. That
    widens the band, but the store must then cycle whatever the command. `search(wasteful, start)` counts on
    that room or does not. The fast engine starts from the search that does not, whose prices bound both.
    """
    spared = _spared(settings)
    if not waste_of(problem.fleet).any() or (not spared and settings.engine != "fast"):
        return search(True, None).answer()
    try:
        sparing = search(False, None)
        answer = sparing.answer() if spared else None
    except NoBand:
        if not problem.has_reference:  # the search for a reference comes next, and is quicker
            raise
        return search(True, None).answer()
    model, most_kw = sparing.model, sparing.wasteful_bound_kw
    all_wide = sparing.counted is not None and sparing.counted.sum() == len(model.wide)
    start = sparing if all_wide else None
    if answer is None:
        return search(True, start).answer()
    if most_kw > (1 + spared) * sparing.value_kw or not all_wide:
        with suppress(NoBand):
            wasteful = search(True, start)
            assert sparing.best is not None
            if wasteful.value_kw > (1 + spared) * model.value_kw(sparing.best[0], wasteful.counted):
                return wasteful.answer()
            most_kw = min(most_kw, wasteful.bound_kw)
    if not (1 + settings.gap) * sparing.bound_kw < most_kw < np.inf:
        return answer
    gain = most_kw / max(sparing.value_kw, 1e-4) - 1
    note = (
        f"stores that waste energy could add up to {gain:.1%} of width; evaluation.waste_gain = 0 lets them"
    )
    return _noted(answer, note)


def _one_model(
    problem: Problem,
    settings: Settings,
    deadline: float,
    max_nodes: int | None,
    wasteful: bool,
    start: Search | None,
) -> Search:
    """HiGHS has no use for a `start`."""
    search = Search(problem, settings, exact_choices(problem), deadline, wasteful)
    search.branch(max_nodes)
    return search


def _relaxed(problem: Problem, settings: Settings, deadline: float, wasteful: bool, rough: bool) -> Search:
    """Solve the relaxation with move blocking, and cut the blocks if the bound shows too great a loss."""
    cuts = np.zeros(problem.fleet.minutes, bool)
    for rounds_left in reversed(range(tuning.BLOCKING_ROUNDS * problem.fleet.move_blocking.any())):
        choices = build_choices(problem.fleet, problem.period_min, merge=True, cuts=cuts)
        search = Search(problem, settings, choices, deadline, wasteful)
        try:
            search.relax(rough)
        except NoBand:
            # Blocked devices may be unable to hold a power that unblocked ones can.
            if not (choices.merged and problem.has_reference):
                raise
            break
        if not choices.merged or search.blocking_loss <= tuning.BLOCKING_LOSS_GAPS * settings.gap:
            return search
        if rounds_left and (search.price_jumps & ~cuts).any():
            cuts = cuts | search.price_jumps
        elif exact_step_count(problem.fleet) > tuning.UNBLOCKED_UP_TO_STEPS:
            return search
        else:
            break
    search = Search(problem, settings, exact_choices(problem), deadline, wasteful)
    search.relax(rough)
    return search


def _fast(
    problem: Problem,
    settings: Settings,
    deadline: float,
    wasteful: bool,
    start: Search | None,
) -> Search:
    few = exact_step_count(problem.fleet) <= tuning.BRANCH_UP_TO_STEPS
    # Among a few devices, one sign can be worth 2 % of the width, and the chord's solve guesses it better.
    if start and not few:
        search = start.wasting()
        search.fix_signs(start.hoped_kw)
        return search
    rough = not (wasteful or few or _spared(settings))  # it is only the start of the wasteful search
    search = _relaxed(problem, settings, deadline, wasteful, rough)
    search.bound_kw = min(search.bound_kw, start.wasteful_bound_kw if start else np.inf)
    if not rough:
        search.fix_signs()
    small = few and 0 < search.choices.steps.lossy.sum() <= tuning.BRANCH_UP_TO_BINARIES
    if search.gap > settings.gap and small and not search.choices.merged:
        with suppress(NoBand):  # the band so far stands, with its larger gap
            search.branch(tuning.HIGHS_NODES)
    return search
