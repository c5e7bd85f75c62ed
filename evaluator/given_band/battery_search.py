"""Someone else's virtual battery: find a plan that follows it without foresight."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from evaluator.given_band.plan_search import freest
from evaluator.interface.band import Band
from evaluator.interface.battery import VirtualBattery
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Settings, Window
from evaluator.methods.battery.leeway import find_leeway
from evaluator.methods.battery.outline import Outline
from evaluator.methods.battery.program import EMPTY, RECALL, RISE, BatteryProgram, Row, Sum
from evaluator.methods.battery.proof import proven_answer
from evaluator.methods.evaluation import one_thread, search
from evaluator.model.problem import Answer, Problem
from evaluator.preparation.prepared_window import PreparedWindow

_OFF_KW = 1e-3  # a plan this close to a battery follows it: a tenth of the default tolerance
_GAP = 1e-8  # of the fleet's range, which is that close up to 100 MW


def totals_kw(battery: VirtualBattery) -> Floats:
    """What the devices' empty power, rise and recall must sum to, as flexible power in each period."""
    least_kw, most_kw = np.array([battery.min_kwh, battery.max_kwh]) * 60 / battery.period_min
    kept_kw = battery.retention * np.pad([least_kw, most_kw - least_kw], ((0, 0), (1, 0)))[:, :-1]
    return np.array([least_kw - kept_kw[0], most_kw - least_kw, kept_kw[1]])


def dead_end(band: Band) -> int | None:
    """The first period whose limits no commands can keep, whatever came before the window; or None."""
    battery = band.battery
    assert battery is not None
    for count in range(1, len(band.firm) + 1):
        some = {
            name: getattr(battery, name)[:count] for name in ("min_kwh", "max_kwh", "retention", "ramp_kw")
        }
        start = Band(
            lower_kw=band.lower_kw[:count],
            upper_kw=band.upper_kw[:count],
            battery=VirtualBattery(**some, period_min=battery.period_min),
        )
        if not _is_possible(start):
            return count - 1
        if count == 1 and _is_possible(replace(band, battery=replace(battery, previous_kw=np.nan))):
            break
    return None


def _is_possible(band: Band) -> bool:
    a, b = band.constraints()
    return bool((a @ band.commands_kw(np.full(len(band.firm), 0.5)) <= b + 1e-7).all())


def with_battery_plan(band: Band, window: Window, settings: Settings) -> Band:
    """Look for a plan that follows a battery.

    Parameters
    ----------
    band
        It has a battery that some commands keep.
    window, settings
        As for `evaluator.evaluate`.

    Returns
    -------
    Band
        With the same commands allowed, and its corridor cut to the states that they can reach. Its plan
        is None if none was found. The battery may still be deliverable then.
    """
    band = _tightened(band)
    settings = replace(freest(settings), shape="battery", storage_step_min=settings.storage_step_min)
    with one_thread(), suppress(NoBand):
        found, _ = search(PreparedWindow(window, settings), partial(_fit, band), settings, np.inf)
        return replace(band, plan=found.plan)
    return replace(band, plan=None)


def _tightened(band: Band) -> Band:
    battery = band.battery
    assert battery is not None
    corridor_kwh, _ = replace(battery, ramp_kw=np.inf).viable(band.lower_kw, band.upper_kw)  # type: ignore[arg-type]
    reached_kwh = np.zeros(2)
    for period, edges_kw in enumerate(np.column_stack([band.lower_kw, band.upper_kw])):
        reached_kwh = battery.retention[period] * reached_kwh + edges_kw * battery.period_min / 60
        corridor_kwh[:, period] = reached_kwh = np.clip(reached_kwh, *corridor_kwh[:, period])
    return replace(band, battery=replace(battery, min_kwh=corridor_kwh[0], max_kwh=corridor_kwh[1]))


def _fit(band: Band, problem: Problem, settings: Settings, deadline: float) -> Answer:
    """The policy whose sums come nearest to the battery's. Raise NoBand unless they meet them."""
    assert band.battery is not None
    leeway, wanted_kw = find_leeway(problem), totals_kw(band.battery)
    if not len(leeway.device) or not problem.firm[band.firm].all():
        raise NoBand("the fleet has no such battery")
    outline = Outline.through(np.vstack([wanted_kw, band.lower_kw, band.upper_kw]))
    wanted_kw[0] -= problem.reference_kw
    scale = 1 / max(leeway.range_kw(problem.periods).max(), 2 * np.abs(wanted_kw).max())
    rows = [
        Row(period, Sum(outputs=output), sign * scale, 1 + sign * scale * total_kw, 0)
        for output, each_kw in zip((EMPTY, RISE, RECALL), wanted_kw, strict=True)
        for period, total_kw in enumerate(each_kw)
        for sign in (1, -1)
    ]
    program = BatteryProgram(problem, leeway, rows, np.ones(1))
    policy = program.policy(outline, program.search(outline, deadline).finish(_GAP)[0])
    if not np.abs(policy.totals_kw - wanted_kw).sum(axis=0).max() <= _OFF_KW:
        raise NoBand("the fleet has no such battery")
    return proven_answer(problem, policy)
