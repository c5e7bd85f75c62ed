"""Each device's receiver: it holds its last setpoint, and ignores one older than that."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.demand import Demand
from simulators.devices.layout import Layout
from simulators.messages import Messages
from simulators.state import Arrays


class Inbox:
    def __init__(self, study: Study, layout: Layout) -> None:
        self.held_kw = np.full(layout.size, np.nan)
        self.held_min = np.full(layout.size, -1)  # when the held setpoint was sent
        self._heard_min = np.zeros(layout.size)  # when it landed
        self._patience_min = np.array([links.fallback_after_min or np.inf for links in study.links])[
            layout.link
        ]
        self._falls_back = bool(np.isfinite(self._patience_min).any())
        self._everyone = np.arange(layout.size)

    def receive(self, minute: int, messages: Messages) -> Demand:
        if self._falls_back:
            self.held_kw = np.where(minute - self._heard_min >= self._patience_min, np.nan, self.held_kw)
        start_kw = self.held_kw
        if not messages or not len(messages["device"]):
            return Demand(start_kw)
        device, sent_min, power_kw = messages["device"], messages["sent_min"], messages["power_kw"]
        at = np.maximum(messages["after_s"], 0) / 60 if "after_s" in messages else np.zeros(len(device))
        one_each = len(device) == len(start_kw) and not np.count_nonzero(device != self._everyone)
        if one_each and not np.count_nonzero(at + (sent_min <= self.held_min)):
            self.held_kw, self.held_min, self._heard_min = power_kw, sent_min, at + minute
            return Demand(power_kw)

        order = np.lexsort((sent_min, at, device))
        rank = device[order] * 2**32 + sent_min[order]
        newest = (rank == np.maximum.accumulate(rank)) & (sent_min > self.held_min[device])[order]
        taken = order[newest]
        demand = Demand(start_kw, device[taken], at[taken], power_kw[taken])
        last = taken[np.diff(demand.device, append=-1) != 0]
        self.held_kw, self.held_min, self._heard_min = (
            demand.end_kw(),
            self.held_min.copy(),
            self._heard_min.copy(),
        )
        self.held_min[device[last]] = sent_min[last]
        self._heard_min[device[last]] = minute + at[last]
        return demand

    def acknowledgements(self) -> Arrays:
        """The columns of a report that tell what has been received."""
        return {"held_kw": self.held_kw, "held_min": self.held_min}

    def settled_s(self, minute: int) -> Floats:
        """For how long before this minute's start no setpoint has landed, up to a minute."""
        return np.where(self.held_min < 0, 60.0, 60 * np.minimum(minute - self._heard_min, 1.0))

    def snapshot(self) -> Arrays:
        return {"held_kw": self.held_kw, "held_min": self.held_min, "heard_min": self._heard_min}

    def restore(self, state: Arrays) -> None:
        self.held_kw, self.held_min, self._heard_min = state["held_kw"], state["held_min"], state["heard_min"]
