"""Learn how near its comfort limits an on/off unit refuses to start or to stop."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Flags, Floats
from simulators.devices.physics import FleetConditions, Physics
from simulators.messages import Messages
from simulators.state import Arrays

_CLEAR_C = 0.1  # a unit is asked again once its room has come back this far from where it refused
_FADING_C_PER_MIN = 0.002  # or after about an hour, since the weather and the structure move the edge


class Refusals:
    """A unit switches only if its room will bear a whole minimum cycle, which it knows better than the model.

    Attributes
    ----------
    edges_c : ndarray
        2 x devices: from how far past its setpoint each unit is not expected to start, and to stop. That is
        counted in the direction in which the switch would drive the room. Infinite until it has refused.
    lately : ndarray
        2 x devices: whether its two newest reports showed it refusing to start, and to stop.
    """

    def __init__(self, physics: Physics, heating: Flags) -> None:
        self._physics, self._warms = physics, np.zeros(physics.layout.size)
        self._warms[physics.layout.parts["tcl"]] = np.where(heating, 1.0, -1.0)
        self._warms *= physics.relay
        self.edges_c: Floats = np.full((2, physics.layout.size), np.inf)
        self.lately: Flags = np.zeros((2, physics.layout.size), bool)
        self._unswitched = self.lately

    def read(
        self, minute: int, report: Messages, fresh: Flags, gap_min: Floats, planned: FleetConditions
    ) -> None:
        """Take in the reports that were sent in `minute`, `gap_min` after each device's last."""
        if not self._warms.any():
            return
        told_on, running = report["held_kw"] > self._physics.full_kw(planned) / 2, report["running"] > 0
        free = fresh & (self._warms != 0) & report["present"] & (report["free_min"] < minute)
        refused = free & np.isfinite(report["held_kw"]) & np.array([told_on & ~running, running & ~told_on])
        # A plant that steps by the minute may show a switch only in the minute after it was asked.
        refused, self._unswitched = refused & self._unswitched, np.where(fresh, refused, self._unswitched)
        past_c = np.outer([1, -1], self._warms * (report["level"] - report["setpoint_c"]))
        faded_c = self.edges_c + fresh * gap_min * _FADING_C_PER_MIN
        self.edges_c = np.where(refused, np.minimum(faded_c, past_c - _CLEAR_C), faded_c)
        self.lately = np.where(fresh, refused, self.lately)

    def snapshot(self) -> Arrays:
        return {"edges_c": self.edges_c, "lately": self.lately, "unswitched": self._unswitched}

    def restore(self, saved: Arrays) -> None:
        """A run that was stopped without them has seen no refusal yet."""
        if saved:
            self.edges_c, self.lately, self._unswitched = (
                saved["edges_c"],
                saved["lately"],
                saved["unswitched"],
            )
