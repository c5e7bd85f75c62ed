"""Publish a limit on steps as a battery's ramp limit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evaluator import tuning
from evaluator.interface.band import Band
from evaluator.interface.window import Floats
from evaluator.methods.battery.commands import best_commands_kw, command_model
from evaluator.methods.battery.leeway import Leeway
from evaluator.methods.battery.policy import Policy
from evaluator.model.problem import Narrowing


def evened(leeway: Leeway, step_kw: float) -> Leeway:
    """Cap the largest devices, since one late message misses all of a device's part of a step."""
    up_kw, down_kw = leeway.up_kw.copy(), leeway.down_kw.copy()
    for period in np.unique(leeway.period):
        now = leeway.period == period
        ordered_kw = np.sort(np.append(up_kw[now], down_kw[now]))
        totals_kw = np.cumsum(ordered_kw) + ordered_kw * np.arange(len(ordered_kw))[::-1]
        cap_kw = max(
            np.interp(tuning.EVENED_RANGE_STEPS * step_kw, totals_kw, ordered_kw),
            tuning.EVENED_MEDIANS * np.median(up_kw[now] + down_kw[now]),
        )
        up_kw[now], down_kw[now] = np.minimum(up_kw[now], cap_kw), np.minimum(down_kw[now], cap_kw)
    return replace(leeway, up_kw=up_kw, down_kw=down_kw)


def steps_kw(policy: Policy, narrowing: Narrowing) -> Floats:
    """The limit on the step into each period. It is lower where a few devices take much of a step."""
    limits_kw = narrowing.steps_kw(len(policy.lower_kw))
    for period, pairs in enumerate(policy.corners()):
        ranges_kw = np.ptp(policy.added_kw(period, pairs), axis=0)
        if narrowing.uneven_step_kw and (total_kw := ranges_kw.sum()) > 0:
            parts_kw = ranges_kw * min(narrowing.step_kw / total_kw, 1)
            limits_kw[period] = min(limits_kw[period], narrowing.uneven_step_kw(parts_kw))
    return limits_kw


def with_ramps(band: Band, step_kw: Floats | float, previous_kw: float, resting_kw: float) -> Band:
    """The battery with a ramp limit, and with its edges moved in to the commands that can then be reached.

    The next window must be able to bring the last command back to `resting_kw`, in at most two steps. Where
    the devices' own needs force larger steps, the published limit is that much larger.
    """
    periods = len(band.firm)
    step_kw = np.pad(np.broadcast_to(step_kw, periods), (0, 1), "edge")
    band, braking_kw = _with_reserve(band, step_kw[-1], resting_kw)
    assert band.battery is not None
    model, commands = command_model(band)
    chain = np.concatenate([model.add_columns(1, previous_kw, previous_kw), commands])
    chain = np.append(chain, model.add_columns(1, *braking_kw))
    # A step after the window is only a guess, so it gives way first.
    extra = model.add_columns(periods + 1, 0, np.inf, np.append(np.ones(periods), 0.1))
    for sign in (1, -1):
        model.add_rows(periods + 1, -np.inf, step_kw, (chain[1:], sign), (chain[:-1], -sign), (extra, -1))
    extra_kw = model.solve().values[extra]
    ramp_kw = step_kw + np.where(extra_kw > 1e-9, extra_kw + 1e-6, 0)

    lower_kw, upper_kw = band.lower_kw.copy(), band.upper_kw.copy()
    lower_kw[-1], upper_kw[-1] = np.clip(
        braking_kw + ramp_kw[-1] * np.array([-1, 1]), lower_kw[-1], upper_kw[-1]
    )
    battery = replace(band.battery, ramp_kw=ramp_kw[:-1], previous_kw=previous_kw)
    band = replace(band, lower_kw=lower_kw, upper_kw=upper_kw, battery=battery)
    least_kw, most_kw = (
        np.clip([best_commands_kw(band, sign * one) @ one for one in np.eye(periods)], lower_kw, upper_kw)
        for sign in (1, -1)
    )
    return replace(band, lower_kw=np.minimum(least_kw, most_kw), upper_kw=most_kw)


def _with_reserve(band: Band, step_kw: float, resting_kw: float) -> tuple[Band, Floats]:
    """Keep energy for one more period at the corridor's end. Also give the powers that it is enough for."""
    battery, plan, sides = band.battery, band.plan, np.array([-1, 1])
    assert battery is not None and plan is not None
    hours, last = battery.period_min / 60, slice(-battery.period_min, None)
    capacity_kw = (battery.max_kwh - battery.min_kwh)[-1] / hours
    beyond_kw = sides * (np.array([band.lower_kw[-1], band.upper_kw[-1]]) - resting_kw) - step_kw
    kept_kw = np.clip(beyond_kw, 0, min(step_kw, tuning.BRAKING_SHARE * capacity_kw))
    corridor_kwh, powers_kw = (
        np.array([battery.min_kwh, battery.max_kwh]),
        np.array([plan.low_kw, plan.high_kw]),
    )
    corridor_kwh[:, -1] -= sides * kept_kw * hours
    shares = sides * kept_kw / max(capacity_kw, 1e-12)
    powers_kw[:, last] -= shares[:, None, None] * (plan.high_kw - plan.low_kw)[last]
    return replace(
        band,
        battery=replace(battery, min_kwh=corridor_kwh[0], max_kwh=corridor_kwh[1]),
        plan=replace(plan, low_kw=powers_kw[0], high_kw=powers_kw[1]),
    ), resting_kw + sides * kept_kw
