"""Other forms of a battery: that of a box, its middle part, and a box inside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evaluator import tuning
from evaluator.interface.band import Band, Plan
from evaluator.interface.battery import Commands, VirtualBattery
from evaluator.interface.window import Floats, Settings


def as_battery(band: Band, period_min: int) -> Band:
    """A box is a battery that retains nothing from one period to the next."""
    if band.battery:
        return band
    min_kwh, max_kwh = np.array([band.lower_kw, band.upper_kw]) * period_min / 60
    battery = VirtualBattery(min_kwh=min_kwh, max_kwh=max_kwh, retention=0 * min_kwh, period_min=period_min)
    plan = band.plan and replace(band.plan, recall_kw=np.zeros(band.plan.low_kw.shape))
    return replace(band, battery=battery, plan=plan)


def middle_battery(band: Band, share: float) -> Band:
    """The battery and its plan, shrunk to a share about the commands in the middle of what is allowed."""
    battery, plan = band.battery, band.plan
    assert battery is not None
    middle_kw = band.commands_kw(np.full(len(band.firm), 0.5))
    middle_kwh = battery.soc_kwh(middle_kw)
    if plan is not None and plan.recall_kw is not None:
        positions = np.append(0, battery.positions(middle_kw))[:, None]
        before, after = (one.repeat(battery.period_min, axis=0) for one in (positions[:-1], positions[1:]))
        rise_kw = plan.high_kw - plan.low_kw
        low_kw = plan.low_kw + (1 - share) * (after * rise_kw - before * plan.recall_kw)
        plan = Plan(low_kw, low_kw + share * rise_kw, share * plan.recall_kw)
    return replace(
        band,
        lower_kw=band.lower_kw + (1 - share) * (middle_kw - band.lower_kw),
        upper_kw=band.upper_kw + (1 - share) * (middle_kw - band.upper_kw),
        plan=plan,
        battery=replace(
            battery,
            min_kwh=battery.min_kwh + (1 - share) * (middle_kwh - battery.min_kwh),
            max_kwh=battery.max_kwh + (1 - share) * (middle_kwh - battery.max_kwh),
        ),
    )


def box_after(band: Band, commands_kw: Commands) -> tuple[Floats, Floats]:
    """Edges for the whole window: these commands, then a box that lies within what they leave allowed."""
    first, middle_kw = len(commands_kw), list(commands_kw)
    while len(middle_kw) < len(band.firm):
        middle_kw.append(sum(band.allowed_kw(middle_kw)) / 2)
    width_kw = (band.upper_kw - band.lower_kw) * (np.arange(len(middle_kw)) >= first)
    a, b = band.constraints()
    used = np.abs(a) @ width_kw
    half_kw = width_kw * max(((b - a @ middle_kw)[used > 0] / used[used > 0]).min(initial=0.5), 0)
    return middle_kw - half_kw, middle_kw + half_kw


def outdone(battery: Band, box: Band, settings: Settings) -> bool:
    """Whether the box is to stand in. Its devices change power by the minute, which can matter to a few."""
    if battery.battery is None or settings.battery_duration_h is not None:
        return False
    gained_kw = np.sum([box.lower_kw - battery.lower_kw, battery.upper_kw - box.upper_kw], axis=1)
    same_kw = tuning.AS_WIDE_AS_BOX * (box.upper_kw - box.lower_kw).sum() + 1e-3
    return bool(gained_kw.max() < same_kw and gained_kw.sum() < -2 * same_kw)
