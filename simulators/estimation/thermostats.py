"""Foresee when on/off units that have no setpoint switch, from the trend of their last two reports."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.devices.kinds.rooms.relays import SWITCHES_AT
from simulators.devices.physics import FleetConditions, Physics
from simulators.messages import Messages
from simulators.state import Arrays


class Thermostats:
    """The first-order model has a heavy room's slope wrong by a third, and the last minute's trend has not.

    Arrays have an entry for each room.
    """

    def __init__(self, study: Study, physics: Physics) -> None:
        self._rooms, self._size, now = physics.layout.parts["tcl"], physics.layout.size, physics.conditions(0)
        self._per_c = np.where(study.tcls.heating, 1.0, -1.0) / np.maximum(study.tcls.comfort_c, 1e-9)
        self._relay, state, nothing = study.tcls.on_off, physics.initial(now), np.zeros(len(study.tcls))
        self._seen: Arrays = {}
        if self._relay.any():
            self._seen = {name: state.kinds[0][name] for name in ("level", "running", "free_min")}
            self._seen |= {"setpoint_c": now.setpoint_c, "minute": nothing, "c_per_min": nothing}
            self._seen["overdue"] = nothing > 0

    def read(self, minute: int, report: Messages, fresh: Flags) -> None:
        """Take in the reports that were sent in `minute`. Their `running` tells of the minute before."""
        if not (seen := self._seen):
            return
        new = {name: report[name][self._rooms] for name in ("level", "running", "free_min", "setpoint_c")}
        new["running"], gap_min = new["running"] > 0, np.maximum(minute - seen["minute"], 1)
        # A room that has turned between two distant reports is far from its next switch.
        steady = (new["running"] == seen["running"]) | (gap_min == 1)
        new["c_per_min"] = steady * (new["level"] - seen["level"]) / gap_min
        due = self._runs(new["level"] - new["c_per_min"] - seen["setpoint_c"], new["running"])
        free = report["present"][self._rooms] & (new["free_min"] < minute) & (new["c_per_min"] != 0)
        new |= {"overdue": free & (due != new["running"]), "minute": np.asarray(minute)}
        self._seen = {name: np.where(fresh[self._rooms], new[name], old) for name, old in seen.items()}

    def power_kw(self, now: FleetConditions, minute: int) -> Floats:
        """What each unit draws in this whole minute if it is on; 0 for other devices.

        One that should have switched and did not, as a room that bears no minimum cycle, stays as it is.
        """
        power_kw = np.zeros(self._size)
        if seen := self._seen:
            running = seen["running"]
            level_c = seen["level"] + seen["c_per_min"] * (minute - seen["minute"])
            kept = np.maximum(np.clip(seen["free_min"] - minute, 0, 1), seen["overdue"])
            share = kept * running + (1 - kept) * self._runs(level_c - now.setpoint_c, running)
            power_kw[self._rooms] = self._relay * share * now.max_kw
        return power_kw

    def matching_kw(self, now: FleetConditions, start_min: float) -> Floats:
        """The steady power over a minute from this time on that best matches each unit's in whole minutes.

        That is its mean, sharpened by the second difference, since each such power falls into two minutes.
        """
        before_kw, first_kw, second_kw = (
            self.power_kw(now, int(start_min // 1) + later) for later in (-1, 0, 1)
        )
        part = start_min % 1
        bend_kw = 2 * first_kw - before_kw - second_kw
        return np.asarray(first_kw + part * (second_kw - first_kw + (1 - part) * bend_kw))

    def _runs(self, above_c: Floats, running: Flags) -> Flags:
        return np.asarray(above_c * self._per_c < np.where(running, SWITCHES_AT, -SWITCHES_AT))

    def snapshot(self) -> Arrays:
        return self._seen

    def restore(self, saved: Arrays) -> None:
        self._seen = saved or self._seen
