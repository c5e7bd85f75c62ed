"""The program whose solutions are the policies that follow a virtual battery of a given outline.

With the state of charge `s` at a period's end and `before` at its start, both from 0 to 1, each device adds

    empty + rise s - recall before

to its reference power. It takes back no more than it still holds of the last period's rise, so its state
rises with every earlier `s`. It thus lies between those of the always empty and the always full battery.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.interface.window import Floats
from evaluator.methods.battery.leeway import Leeway
from evaluator.methods.battery.outline import BY_REACH, SIDES, Outline
from evaluator.methods.battery.policy import Policy
from evaluator.model.problem import Problem
from evaluator.solvers.chains import Chains, Search, SharedRows
from evaluator.solvers.program import sum_by

_PRECISION_KW = 1e-7  # over a period, this is well within the precision of a plan
EMPTY, RISE, RECALL, LOWEST = np.eye(4)  # a step's outputs; the last is its lowest state, in kW periods
FULL = EMPTY + RISE - RECALL  # the power that keeps a full battery full
CORNERS = np.eye(4)


class Sum(NamedTuple):
    """A sum over one period's devices: of their powers at the outline's corners, and of their outputs."""

    corners: Floats = np.zeros(4)
    outputs: Floats = np.zeros(4)


class Row(NamedTuple):
    """`scale sum + z[term] <= bound`, where the devices count by the weights of their groups."""

    period: int
    sum: Sum
    scale: float
    bound: float = 0.0
    term: int = -1
    weights: Floats | float = 1.0


class BatteryProgram:
    """The rows for any outline, and the way back from a solution.

    Parameters
    ----------
    problem : Problem
        The window, with its reference and its linear feeder limits.
    leeway : Leeway
        The devices' steps; at least one.
    goal : list of Row
        The rows that bound each z, and any others on the fleet as a whole.
    weights : ndarray
        Of each z's logarithm in the objective.
    """

    def __init__(self, problem: Problem, leeway: Leeway, goal: list[Row], weights: Floats) -> None:
        self._problem, self._weights = problem, weights
        by_bus = np.array([limit.weights for limit in problem.limits] or [np.zeros(1)]).T
        self._by_group, group = np.unique(by_bus, axis=0, return_inverse=True)
        group = group[problem.fleet.bus[leeway.device] * bool(problem.limits)]
        order = np.argsort(group, kind="stable")
        self.steps, self._group = leeway.of(order), group[order]
        self._add_steps()
        scale = 1 / leeway.range_kw(problem.periods).max()
        period, sums, scales, bound, term, by_group = zip(*goal, *self._feeder_rows(scale), strict=True)
        self._on_corners, mix = np.array(sums).transpose(1, 0, 2) * np.array(scales)[:, None]
        each = np.array([np.broadcast_to(one, len(self._by_group)) for one in by_group])
        precision = scale * _PRECISION_KW
        self._shared = SharedRows(
            np.array(period), mix, each, np.array(bound) + precision, np.array(term), precision
        )

    def search(self, outline: Outline, deadline: float) -> Search:
        steps, (stencil, shared) = self.steps, self._rows(outline)
        precision = _PRECISION_KW / self._size_kw
        room = np.where(stencil.any(axis=2), self._room + precision[:, None], 1.0)
        outputs = self._outputs * self._size_kw[:, None, None]
        chains = Chains(stencil, room, outputs, steps.period, steps.device, self._group, precision)
        return Search(chains, shared, self._weights, deadline)

    def aim(self, goal: list[Row], weights: Floats) -> None:
        """Take the same rows with other sums of outputs, and other weights."""
        self._shared.mix[: len(goal)] = [row.scale * row.sum.outputs for row in goal]
        self._weights = weights

    def revise(self, search: Search, outline: Outline) -> None:
        search.revise(*self._rows(outline), self._weights)

    def _rows(self, outline: Outline) -> tuple[Floats, SharedRows]:
        """The steps' stencil, and the shared rows."""
        mixes = np.pad(outline.mixes, ((0, 0), (0, 0), (0, 1)))
        powers = (mixes * SIDES[:, None])[self.steps.period] @ self._outputs
        losses = self._loss_share[:, :, None] * powers - self._loss[:, None]
        stencil = np.concatenate([powers, self._fixed, losses][: 2 + self._lossy], axis=1)
        mix = self._shared.mix + np.einsum("rc,rck->rk", self._on_corners, mixes[self._shared.period])
        return stencil, replace(self._shared, mix=mix)

    def policy(self, outline: Outline, outputs: Floats) -> Policy:
        """The devices' powers in a solution, and the widest limits whose corners lie within the outline."""
        tables_kw = np.zeros((3, self._problem.periods, self._problem.fleet.size))
        tables_kw[:, self.steps.period, self.steps.device] = outputs[:, :3].T
        corners_kw = np.einsum("pck,kp->cp", outline.mixes, tables_kw.sum(axis=2))
        empty_kw, rise_kw, recall_kw = tables_kw
        return Policy(empty_kw, rise_kw, recall_kw, corners_kw[2:].max(axis=0), corners_kw[:2].min(axis=0))

    def gradient(self, search: Search) -> Floats:
        """How the optimum changes with the outline's reach: each row's change, at its price."""
        periods, period, shared = self._problem.periods, self.steps.period, self._shared
        (own, shared_price), moves_kw = search.prices, search.outputs[:, :3] @ BY_REACH.T
        price = own[:, :4] + (self._loss_share * own[:, -4:] if self._lossy else 0)
        by_steps = sum_by((price * SIDES * moves_kw).T / self._size_kw, period, periods)
        cells = len(self._by_group) * periods
        by_group_kw = sum_by(moves_kw.T, self._group * periods + period, cells).reshape(4, -1, periods)
        rows_kw = np.einsum("cgr,rg->cr", by_group_kw[:, :, shared.period], shared.weights)
        return -(by_steps + sum_by(rows_kw * self._on_corners.T * shared_price, shared.period, periods)).T

    def _add_steps(self) -> None:
        """A step's variables are its lowest and its highest state, the next step's recall, and its loss.

        They are counted in the device's range of power. Its rows are the four corners' powers, the two state
        limits, two on the recall, and for a fleet with losses the four corners' losses.
        """
        own = self.steps
        size_kw = np.zeros(own.device.max() + 1)
        np.maximum.at(size_kw, own.device, own.up_kw + own.down_kw)
        self._size_kw = size_kw[own.device]
        self._loss_share = np.column_stack([own.charging_loss, own.discharging_loss]).repeat(2, axis=1)
        self._lossy = bool(self._loss_share.any())

        variables = np.broadcast_to(np.eye(8)[:, None], (8, len(own.device), 8))
        was_lowest, was_highest, was_owed, _, lowest, highest, owed, loss = variables
        decay, owed = own.decay[:, None], (own.recall > 0)[:, None] * owed
        self._loss = self._loss_share.any(axis=1, keepdims=True) * loss
        empty = ((lowest - decay * was_lowest) / own.floor_span[:, None] + self._loss) / own.slope[:, None]
        full = (highest - decay * was_highest) / own.ceiling_span[:, None]
        recall = np.roll(own.recall, 1)[:, None] * was_owed
        rise = full - empty + recall
        self._outputs = np.stack([empty, rise, recall, lowest], axis=1)
        self._fixed = np.stack([-lowest, highest, owed - rise, -owed], axis=1)
        powers_kw, none = [own.up_kw, own.up_kw, own.down_kw, own.down_kw], 0 * own.up_kw
        losses_kw = [own.spared_kw.repeat(2, axis=1)] * self._lossy
        room_kw = np.column_stack([*powers_kw, own.floor_room, own.ceiling_room, none, none, *losses_kw])
        self._room = room_kw / self._size_kw[:, None]

    def _feeder_rows(self, scale: float) -> Iterator[Row]:
        """Each limit holds at the corners where the devices load it most."""
        problem = self._problem
        if not problem.limits:
            return
        by_bus_kw = sum_by(problem.reference_plan_kw, problem.fleet.bus, len(problem.limits[0].weights))
        for limit, by_group in zip(problem.limits, self._by_group.T, strict=True):
            minutes = limit.first_min + np.arange(len(limit.bound_kw))
            room_kw = np.maximum(limit.bound_kw - by_bus_kw[minutes] @ limit.weights, 0)
            # Weights of the other sign that are too small for rows of their own are left to the AC flow.
            up, down = (bool(most > tuning.OTHER_SIGN_WEIGHT) for most in (by_group.max(), -by_group.min()))
            sums = [Sum(corner) for corner in CORNERS[[up, up, down, down]]]
            sums += [Sum(outputs=EMPTY), Sum(outputs=FULL)] * (up and down)
            for period in np.unique(minutes // problem.period_min).tolist():
                bound = scale * room_kw[minutes // problem.period_min == period].min()
                yield from (Row(period, one, scale, bound, weights=by_group) for one in sums)
