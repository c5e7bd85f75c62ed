"""The variables of the interior-point method for one program, and its compiled passes over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evaluator import tuning
from evaluator.compiled import bound
from evaluator.interface.window import Floats
from evaluator.model.proof import precision_kw
from evaluator.model.steps import GainLine, Steps
from evaluator.solvers import coupling, packs, riccati
from evaluator.solvers.parts import Parts
from evaluator.solvers.program import Program
from evaluator.solvers.smoothing import Smoothing
from evaluator.solvers.systems import cheaper_system


class Waypoint(NamedTuple):
    """An iterate from which a solve of a similar program can set out."""

    primal: list[Floats]
    dual: list[Floats]


class Workspace:
    """The devices' variables are in `devices`, and the program's own in `coupled`.

    The passes over them are those of `riccati` and of `coupling`, with only the numbers left to give.
    """

    def __init__(self, steps: Steps, program: Program, smoothing: Smoothing, size: float) -> None:
        self.steps, self.program, self._smoothing = steps, program, smoothing
        width, length = np.maximum(steps.most - steps.least, packs.LEAST_WIDTH_KW), steps.stop - steps.start
        self.typical_price = size / max(float(width @ length), 1e-9)
        self.precision_kw = precision_kw(float(width.max(initial=0)))
        # The barrier weighs long steps and large devices more.
        self._mass = length**tuning.BARRIER_LENGTH_EXPONENT * width**tuning.BARRIER_RANGE_EXPONENT
        self._mass *= len(width) / max(self._mass.sum(), 1e-9)
        self._first_product = 2 * size / (5 * len(width) + len(program.cost))

        self._order = packs.packing_order(steps, program.rows)
        self.devices = packs.new_iterate(steps, program.rows, self._order)
        parts = Parts(steps, program.rows, self._order, self.devices)
        self.system = cheaper_system(parts, program)
        self.coupled = coupling.new_coupling(program, parts.sums, parts.found)
        self.devices_factorise = parts.each(riccati.factorise)
        self.devices_respond = parts.each(riccati.respond)
        self.devices_complete = parts.each(riccati.complete)
        self.devices_advance = parts.each(riccati.advance)
        self.own_aim = bound(coupling.aim, program.columns, self.coupled)
        self.own_respond = bound(coupling.respond, program.columns, self.coupled)
        self.own_complete = bound(coupling.complete, self.coupled)
        self.own_advance = bound(coupling.advance, program.columns, self.coupled)

    def start(self, line: GainLine, near: Waypoint | None) -> float:
        """Start centred, or nearly all the way from there to a waypoint. Return the barrier's summed weight.

        The rest of the way keeps slacks and multipliers away from zero.
        """
        packs.fill(
            self.devices, self.steps, line, self.program.rows, self._order, self._smoothing, self._mass
        )
        self.devices_advance(0.0, 0.0)
        mass = riccati.start(self.devices, self._first_product)
        mass += coupling.start(self.coupled, self.program, self._first_product)
        if near:
            for ours, theirs, share in zip(self._variables(), near, tuning.WAYPOINT_RETREAT, strict=True):
                for usual, there in zip(ours, theirs, strict=True):
                    usual -= there
                    usual *= share
                    usual += there
        return mass

    def waypoint(self) -> Waypoint:
        return Waypoint(*([one.copy() for one in side] for side in self._variables()))

    def unpacked(self, table: Floats, column: int) -> Floats:
        """This column of one of the devices' tables and the next, as 2 x steps."""
        return packs.unpacked(self.steps, self._order, self.devices, table, column)

    def _variables(self) -> Waypoint:
        it, own = self.devices, self.coupled.own
        return Waypoint(
            [it.control, it.slack, own[coupling.Z]], [it.dual, own[coupling.DUAL], self.coupled.prices]
        )
