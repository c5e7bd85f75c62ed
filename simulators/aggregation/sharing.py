"""Share a total among devices, each within its range and as near its plan as the total allows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scenarios.arrays import Flags, Floats

_ROUNDING_KW = 1e-6


@dataclass(frozen=True)
class Aim:
    """The plan at the time when each device's setpoint will act."""

    plan_kw: Floats
    low_kw: Floats
    high_kw: Floats
    baseline_kw: Floats  # as expected, at the setpoints that the owners have chosen
    weight: Floats  # the share of that time for which the device will be there
    total_kw: float  # what the weighted powers must add up to


@dataclass(frozen=True)
class Ranges:
    """What each device can do then."""

    least_kw: Floats
    most_kw: Floats
    start_kw: Floats  # what it gets if the total needs nothing else
    reserve: Flags  # moved only when all others are exhausted
    relay: Flags  # takes its least or its most, and nothing between
    min_charge_kw: Floats
    need: Floats  # of two that must be switched or rounded, the one with more gets power first
    spared_kw: Floats | None = None  # it gets no less, unless the total cannot be met otherwise
    passed_on_kw: float = 0.0  # of the on/off units' plan, which the other devices should take over
    spared_evenly: Flags | bool = False  # those that share a lack of `spared_kw`, and do not take turns


def pinned(choices: Ranges, devices: Flags, power_kw: Floats) -> Ranges:
    """The choices that are left if these devices draw this power whatever they are told."""
    least_kw, most_kw = (
        np.where(devices, power_kw, end_kw) for end_kw in (choices.least_kw, choices.most_kw)
    )
    return replace(choices, least_kw=least_kw, most_kw=most_kw)


def left_alone(choices: Ranges, units: Flags, own_kw: Floats) -> Ranges:
    """The same for on/off units. What they stray from their plan goes to the stores, not to other units."""
    return replace(pinned(choices, units, own_kw), relay=choices.relay & ~units)


def share(aim: Aim, choices: Ranges) -> Floats:
    if choices.spared_kw is not None:
        choices = _spared(aim, choices, choices.spared_kw)
    least_kw, most_kw = choices.least_kw, choices.most_kw
    power_kw = np.minimum(np.maximum(choices.start_kw, least_kw), most_kw)
    if np.count_nonzero(choices.relay):
        power_kw = _switch(aim, choices, power_kw)
        least_kw, most_kw = (np.where(choices.relay, power_kw, end_kw) for end_kw in (least_kw, most_kw))
    power_kw = _trim(aim, power_kw, least_kw, most_kw, choices.reserve)
    minimum_kw = choices.min_charge_kw
    if not np.count_nonzero(minimum_kw):
        return power_kw
    power_kw = _round_charging(aim, choices, power_kw)
    least_kw = np.where((minimum_kw > 0) & (power_kw > 0), np.maximum(least_kw, minimum_kw), least_kw)
    most_kw = np.where((minimum_kw > 0) & (power_kw <= 0), np.minimum(most_kw, 0.0), most_kw)
    return _trim(aim, power_kw, least_kw, most_kw, choices.reserve)


def _spared(aim: Aim, choices: Ranges, spared_kw: Floats) -> Ranges:
    """Raise the least powers as far as the total leaves room: the rooms' in order of need, then the cars'.

    The cars all get the same share. If they took turns, one lost message would miss a whole swing.
    """
    least_kw, even = choices.least_kw, np.broadcast_to(choices.spared_evenly, len(spared_kw))
    more_kw = np.minimum(np.maximum(spared_kw, least_kw), choices.most_kw) - least_kw
    room_kw = aim.total_kw - float(aim.weight @ least_kw)
    order = np.argsort(-choices.need, kind="stable")
    order = order[~even[order]]
    more_kw[order[np.cumsum((aim.weight * more_kw)[order]) > room_kw]] = 0.0
    room_kw = max(room_kw - float(aim.weight @ (~even * more_kw)), 0.0)
    if (wanted_kw := float(aim.weight @ (even * more_kw))) > room_kw:
        more_kw[even] *= room_kw / wanted_kw
    return replace(choices, least_kw=least_kw + more_kw)


def _trim(aim: Aim, power_kw: Floats, least_kw: Floats, most_kw: Floats, reserve: Flags) -> Floats:
    """Meet the total: first within the plan's envelope, which the feeder was checked for."""
    for stage in ("envelope", "limits", "reserve"):
        missing_kw = aim.total_kw - aim.weight @ power_kw
        if abs(missing_kw) <= _ROUNDING_KW:
            break
        if missing_kw > 0:
            end_kw = np.minimum(most_kw, aim.high_kw) if stage == "envelope" else most_kw
            room_kw = np.maximum(end_kw - power_kw, 0.0)
        else:
            end_kw = np.maximum(least_kw, aim.low_kw) if stage == "envelope" else least_kw
            room_kw = np.minimum(end_kw - power_kw, 0.0)
        if stage != "reserve":
            room_kw[reserve] = 0.0
        if total_kw := aim.weight @ room_kw:
            power_kw = power_kw + min(missing_kw / total_kw, 1.0) * room_kw
    return power_kw


def _switch(aim: Aim, choices: Ranges, power_kw: Floats) -> Floats:
    """Run on/off units in order of need: as many as leave the other devices nearest their plan."""
    least_kw, most_kw, relay = choices.least_kw, choices.most_kw, choices.relay
    others = aim.weight * ~relay
    down_kw, up_kw = others @ (least_kw - power_kw), others @ (most_kw - power_kw)
    # What the others would have to add if the units drew exactly their plan.
    theirs_kw = aim.total_kw - aim.weight @ np.where(relay, aim.plan_kw, power_kw) + choices.passed_on_kw
    theirs_kw = min(max(theirs_kw, down_kw), up_kw)

    power_kw = np.where(relay, least_kw, power_kw)
    step_kw = relay * aim.weight * (most_kw - least_kw)
    order = (step_kw > 0).nonzero()[0]
    order = order[np.argsort(-choices.need[order], kind="stable")]
    left_kw = aim.total_kw - aim.weight @ power_kw - np.concatenate([[0.0], np.cumsum(step_kw[order])])
    untrimmed_kw = np.abs(left_kw - np.clip(left_kw, down_kw, up_kw))
    running = order[: np.lexsort((np.abs(left_kw - theirs_kw), untrimmed_kw))[0]]
    power_kw[running] = most_kw[running]
    return power_kw


def _round_charging(aim: Aim, choices: Ranges, power_kw: Floats) -> Floats:
    """Move stores from the powers below their minimum to it or to none, keeping their sum."""
    minimum_kw = choices.min_charge_kw
    below = (aim.weight > 0) & (power_kw > 0) & (power_kw < minimum_kw)
    raised = below & (choices.least_kw > 0)
    order = (below & ~raised & (minimum_kw <= choices.most_kw)).nonzero()[0]
    order = order[np.argsort(-choices.need[order], kind="stable")]
    wanted_kw = power_kw[below].sum() - minimum_kw[raised].sum()
    raised[order[np.cumsum(minimum_kw[order]) - minimum_kw[order] / 2 <= wanted_kw]] = True
    return np.where(below, raised * minimum_kw, power_kw)
