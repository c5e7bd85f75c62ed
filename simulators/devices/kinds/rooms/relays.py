"""On/off units: a thermostat, and minimum on and off times that nothing but the owner overrides."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from scenarios.arrays import Flags, Floats
from simulators.devices.demand import Demand
from simulators.devices.kinds.rooms.thermal import Thermal, Transition, transition
from simulators.devices.model import Conditions
from simulators.state import Arrays

SWITCHES_AT = 0.5  # a thermostat's distance from its setpoint, in shares of `comfort_c`


class Relays:
    """Arrays have an entry for each room; only those of on/off units mean anything."""

    def __init__(self, rooms: Thermal) -> None:
        self._rooms = rooms
        self.units = rooms.tcls.on_off.nonzero()[0]
        self.cycle_min = rooms.tcls.min_cycle_min

    @cached_property
    def _cycle(self) -> Transition:
        """A switch within a minute binds the unit into one minute more."""
        return transition(self._rooms.tcls, self.cycle_min + 1.0)

    def spread(self, baseline_kw: Floats, max_kw: Floats) -> Flags:
        """A start at which the running units together draw about their baselines."""
        duty = np.cumsum(self._rooms.tcls.on_off * baseline_kw / np.maximum(max_kw, 1e-30))
        return np.diff(np.floor(duty + 0.5), prepend=0) > 0

    def uncontrolled_kw(self, state: Arrays, now: Conditions) -> Floats:
        """Uncontrolled, a unit switches at half its comfort range."""
        ahead_c = self._rooms.sign * (state["level"] - now["setpoint_c"])
        runs = ahead_c < np.where(state["running"], SWITCHES_AT, -SWITCHES_AT) * self._rooms.tcls.comfort_c
        return np.asarray(runs * now["max_kw"])

    def choices(self, state: Arrays, now: Conditions) -> tuple[Flags, Flags]:
        """Whether a unit that is free to switch would agree to be on, and to be off. At least one holds."""
        rooms, comfort_c = self._rooms, self._rooms.tcls.comfort_c
        air_c, structure_c, running = state["level"], state["structure_c"], state["running"]
        met = rooms.exposure(now.values)
        full_c = met.unheated_c + met.lift_c_per_kw * met.max_kw
        on_minute, off_minute, on_cycle, off_cycle = (
            rooms.sign * (rooms.air_after(span, air_c, structure_c, steady_c) - now["setpoint_c"])
            for span in (rooms.minute, self._cycle)
            for steady_c in (full_c, met.unheated_c)
        )
        # If either way leaves the range, take the one that leaves it by less.
        must_on = -off_minute > np.maximum(comfort_c, on_minute)
        must_off = (on_minute > comfort_c) & ~must_on
        can_on = ~must_off & (running | must_on | (on_cycle <= comfort_c))
        can_off = ~must_on & (~running | must_off | (off_cycle >= -comfort_c))
        return can_on, can_off

    def switch(self, demand: Demand, state: Arrays, now: Conditions) -> tuple[Demand, Arrays]:
        """Replace the on/off units' demand by what their relays do; also give the relays' new state."""
        running, free_min = state["running"], state["free_min"]
        tcls, count, max_kw = self._rooms.tcls, len(running), now["max_kw"]
        half_kw = np.full(len(demand.start_kw), np.inf)
        half_kw[self.units] = max_kw[self.units] / 2
        ours = np.isfinite(half_kw)[demand.device]
        flips = (demand.power_kw > half_kw[demand.device]) != (demand.before_kw() > half_kw[demand.device])
        asked_at = np.zeros(count)
        np.maximum.at(asked_at, demand.device[flips], demand.at[flips])

        can_on, can_off = self.choices(state, now)
        wanted = np.where(demand.end_kw() > half_kw, can_on, ~can_off)
        at = np.maximum(np.where(can_on & can_off, asked_at, 0.0), free_min - now.minute)
        on = now.present
        at = np.where(on, at, 0.0)
        switches = tcls.on_off & np.where(on, (wanted != running) & (at < 1), running)

        start_kw = demand.start_kw.copy()
        start_kw[self.units] = (running * max_kw)[self.units]
        running = running ^ switches
        device = np.concatenate([demand.device[~ours], switches.nonzero()[0]])
        order = np.argsort(device, kind="stable")
        switched = Demand(
            start_kw,
            device[order],
            np.concatenate([demand.at[~ours], at[switches]])[order],
            np.concatenate([demand.power_kw[~ours], (running * max_kw)[switches]])[order],
        )
        free_min = np.where(switches, now.minute + at + tcls.min_cycle_min, free_min)
        return switched, {**state, "running": running, "free_min": free_min}
