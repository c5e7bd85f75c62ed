"""Keep the plan away from the devices' limits, by margins for a world that differs from the forecast.

A margin narrows a device's limits toward a calm trajectory, and never past it. So every device keeps a
feasible plan, however large its margins are and wherever it starts.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Floats
from evaluator.model.problem import Margin, StorageModel


def combined(margins: Iterable[Margin]) -> Margin:
    """The margin that guards against all of them at once."""
    total = Margin()
    for one in margins:
        total = Margin(
            total.above_floor + one.above_floor,
            total.below_ceiling + one.below_ceiling,
            total.power_share * one.power_share,
            np.minimum(total.swing_kw, one.swing_kw),
        )
    return total


def calm_plan_kw(fleet: StorageModel, margin: Margin, resting_kw: Floats) -> Floats:
    """`resting_kw`, with the least steady correction that brings each device within its margins."""
    lowest, highest = _state_limits(fleet, margin)
    plan_kw, free = fleet.nearest_kw(resting_kw), fleet.max_kw > fleet.min_kw
    states, minutes, devices = fleet.states(plan_kw), np.arange(fleet.minutes)[:, None], np.arange(fleet.size)
    response = np.maximum(_response(fleet), 1e-12)
    first = free.argmax(axis=0)
    fading = np.clip(1 - (minutes - first) / fleet.minutes, 0, 1)
    for sign, outside in ((1, lowest - states), (-1, states - highest)):
        # A device that starts outside its margins has one window's length to come back.
        needed_kw = free * (outside - fading * np.maximum(outside[first, devices], 0)) / response
        plan_kw = plan_kw + sign * np.maximum(needed_kw.max(axis=0), 0) * (
            minutes <= needed_kw.argmax(axis=0)
        )
    return fleet.nearest_kw(plan_kw)


def tightened(fleet: StorageModel, margin: Margin, calm_kw: Floats) -> StorageModel:
    """The fleet with its margins, which leave `calm_kw` feasible."""
    (floor, ceiling), (min_kw, max_kw) = _narrowed_limits(fleet, margin, calm_kw, fleet.states(calm_kw))
    # A store that holds its power over a step must be able to hold the calm one.
    new_step = fleet.new_step | (np.abs(np.diff(calm_kw, axis=0, prepend=calm_kw[:1])) > 1e-6)
    fleet = replace(fleet, floor=floor, ceiling=ceiling, min_kw=min_kw, max_kw=max_kw, new_step=new_step)
    fleet.give_way()
    for limit_kw in (min_kw, max_kw):
        new_step[1:] |= np.diff(limit_kw, axis=0) != 0
    # Limits are checked at a step's end. That is enough only while they do not bend away from the device.
    for sign, limit in ((1, floor), (-1, ceiling)):
        start = sign * np.minimum(sign * limit[0], sign * fleet.initial)  # a device may start beyond it
        needed = limit - fleet.keep * np.vstack([start, limit[:-1]]) - fleet.drift
        new_step[1:] |= sign * np.diff(needed, axis=0) < -1e-9
    return fleet


class WidthGuess:
    """A quick estimate of the band's width under some margins: what each device could hold by itself."""

    def __init__(self, fleet: StorageModel, calm_kw: Floats) -> None:
        self._fleet, self._calm_kw, self._states = fleet, calm_kw, fleet.states(calm_kw)
        self._per_state_kw = 1 / np.maximum(_response(fleet), 1e-12)
        self._present = (fleet.max_kw > fleet.min_kw).mean(axis=0)

    def widths_kw(self, margin: Margin) -> Floats:
        """For each device."""
        fleet, calm_kw, states = self._fleet, self._calm_kw, self._states
        (floor, ceiling), (min_kw, max_kw) = _narrowed_limits(fleet, margin, calm_kw, states)
        down_kw, up_kw = (
            np.minimum(
                self._present * ((room + 1e-9) * self._per_state_kw).min(axis=0), reach_kw.mean(axis=0)
            )
            for room, reach_kw in ((states - floor, calm_kw - min_kw), (ceiling - states, max_kw - calm_kw))
        )
        return np.asarray(np.maximum(down_kw + up_kw, 0))


def _response(fleet: StorageModel) -> Floats:
    """The rise of each state for 1 kW more in every minute in which the device has a choice."""
    still = replace(fleet, initial=np.zeros(fleet.size), drift=np.zeros(fleet.keep.shape))
    return still.states((fleet.max_kw > fleet.min_kw).astype(float))


def _state_limits(fleet: StorageModel, margin: Margin) -> tuple[Floats, Floats]:
    """Margins that would cross are scaled down together."""
    room, wanted = fleet.ceiling - fleet.floor, margin.above_floor + margin.below_ceiling
    scale = np.minimum(1.0, (1 - tuning.LEAST_ROOM) * room / np.maximum(wanted, 1e-12))
    return fleet.floor + scale * margin.above_floor, fleet.ceiling - scale * margin.below_ceiling


def _narrowed_limits(
    fleet: StorageModel, margin: Margin, calm_kw: Floats, states: Floats
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    lowest, highest = _state_limits(fleet, margin)
    floor = np.minimum(lowest, states - tuning.LEAST_ROOM / 2 * np.maximum(states - fleet.floor, 0))
    ceiling = np.maximum(highest, states + tuning.LEAST_ROOM / 2 * np.maximum(fleet.ceiling - states, 0))
    down_kw, up_kw = (
        np.minimum(margin.power_share * reach_kw, margin.swing_kw)
        for reach_kw in (calm_kw - fleet.min_kw, fleet.max_kw - calm_kw)
    )
    return (floor, ceiling), (
        np.maximum(calm_kw - down_kw, fleet.min_kw),
        np.minimum(calm_kw + up_kw, fleet.max_kw),
    )
