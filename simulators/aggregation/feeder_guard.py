"""Keep the aggregator's corrections from overloading the feeder, which was checked only for the plan."""

from __future__ import annotations

import dataclasses

import numpy as np

from evaluator import Grid
from scenarios.arrays import Floats, Ints
from simulators.aggregation.sharing import Aim, Ranges, share
from simulators.offering.margins.slips import Slips

_ROUNDS = 6
# Devices with less than this share of the strongest effect on a limit stay free to make up the total.
_EFFECT = 0.3
_SAME_KW = 1e-3


class FeederGuard:
    """Serves one band: its sensitivities are taken once."""

    def __init__(self, grid: Grid, bus_column: Ints, slips: Slips | None = None) -> None:
        self._grid, self._bus, self._slips = grid, bus_column, slips
        self._slopes: Floats | None = None
        self._margin: Floats | None = None

    def share(self, minute: int, aim: Aim, choices: Ranges) -> tuple[Floats, bool]:
        """The powers, and whether the feeder narrowed the choice. Its limits come before the total."""
        if self._slips and self._slips.happen:
            spaced_kw = self._with_margin(minute, aim, choices, self._slips)
            if spaced_kw is not None:
                return spaced_kw, False
        grid, planned_kw = self._grid, self._by_bus(aim, aim.plan_kw)
        power_kw, narrowed = share(aim, choices), False
        for _ in range(_ROUNDS):
            fleet_kw = self._by_bus(aim, power_kw)
            if np.abs(fleet_kw - planned_kw).max() <= _SAME_KW:
                break
            ours, planned = grid.flow(np.array([minute, minute]), np.array([fleet_kw, planned_kw]))
            # A limit that gave way for the plan gives way as far here.
            excess = ours - np.clip(ours, np.fmin(grid.lower, planned), np.fmax(grid.upper, planned))
            if (effect := self._worst_effect(minute, aim, excess)) is None:
                break
            choices = _narrowed(choices, power_kw, effect)
            power_kw, narrowed = share(aim, choices), True
        return power_kw, narrowed

    def unrelieved(self, minute: int, aim: Aim, power_kw: Floats) -> Floats | None:
        """The share of the worst excess at these powers that 1 kW more of each device adds, or None."""
        grid = self._grid
        ours = grid.flow(np.array([minute]), self._by_bus(aim, power_kw)[None])[0]
        return self._worst_effect(minute, aim, ours - np.clip(ours, grid.lower, grid.upper))

    def _with_margin(self, minute: int, aim: Aim, choices: Ranges, slips: Slips) -> Floats | None:
        """Powers that leave room for slips, as far as devices elsewhere can make up the total.

        None if no such powers keep the limits themselves.
        """
        grid, power_kw = self._grid, share(aim, choices)
        cases_kw = np.array([self._by_bus(aim, one_kw) for one_kw in (power_kw, aim.low_kw, aim.high_kw)])
        ours, *edges = grid.flow(np.full(3, minute), cases_kw)
        if self._margin is None:
            slopes = self._slopes_at(minute, aim)[:, self._bus]
            self._margin = slips.margin(slopes, aim.high_kw - aim.low_kw)
        # No margin asks for more than the band's other edge gives, since that would starve the devices.
        lower = np.fmin(grid.lower + self._margin, np.fmax(np.fmax(*edges), grid.lower))
        upper = np.fmax(grid.upper - self._margin, np.fmin(np.fmin(*edges), grid.upper))
        missed_kw = abs(aim.total_kw - aim.weight @ power_kw) + slips.rounding_kw
        for _ in range(_ROUNDS):
            if (effect := self._worst_effect(minute, aim, ours - np.clip(ours, lower, upper))) is None:
                break
            choices = _narrowed(choices, power_kw, effect)
            next_kw = share(aim, choices)
            if abs(aim.total_kw - aim.weight @ next_kw) > missed_kw or np.array_equal(next_kw, power_kw):
                break
            power_kw, ours = next_kw, grid.flow(np.array([minute]), self._by_bus(aim, next_kw)[None])[0]
        beyond = np.abs(ours - np.clip(ours, grid.lower, grid.upper))
        return power_kw if (beyond <= grid.tolerance / 2).all() else None

    def _worst_effect(self, minute: int, aim: Aim, excess: Floats) -> Floats | None:
        """The share of the worst excess that 1 kW more of each device adds; None if there is none."""
        badness = np.nan_to_num(np.abs(excess) / np.maximum(self._grid.tolerance, 1e-12))
        if not len(badness) or badness.max() <= 0.5:
            return None
        worst = badness.argmax()
        return np.asarray(aim.weight * self._slopes_at(minute, aim)[worst, self._bus] / excess[worst])

    def _slopes_at(self, minute: int, aim: Aim) -> Floats:
        if self._slopes is None:
            self._slopes = np.nan_to_num(self._grid.sensitivity(minute, self._by_bus(aim, aim.plan_kw)))
        return self._slopes

    def _by_bus(self, aim: Aim, power_kw: Floats) -> Floats:
        return np.asarray(np.bincount(self._bus, aim.weight * power_kw, self._grid.buses), float)


def _narrowed(choices: Ranges, power_kw: Floats, effect: Floats) -> Ranges:
    """Cap the devices behind a limit. `effect` is the share of the excess that each kW more adds."""
    behind = np.abs(effect) > _EFFECT * np.abs(effect).max()
    room_kw = behind * (np.where(effect > 0, choices.least_kw, choices.most_kw) - power_kw)
    relief = -effect * room_kw
    smooth = relief[~choices.relay].sum()
    moved = np.where(choices.relay, 0.0, 1 / max(smooth, 1.0))
    order = (choices.relay & (relief > 0)).nonzero()[0]
    order = order[np.argsort((choices.need * np.sign(effect))[order], kind="stable")]
    moved[order[smooth + np.cumsum(relief[order]) - relief[order] < 1]] = 1.0
    capped_kw = power_kw + moved * room_kw
    return dataclasses.replace(
        choices,
        least_kw=np.where(behind & (effect < 0), capped_kw, choices.least_kw),
        most_kw=np.where(behind & (effect > 0), capped_kw, choices.most_kw),
    )
