"""The true devices, stepped one minute at a time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from scenarios.study import Study
from simulators.devices import weather
from simulators.devices.inbox import Inbox
from simulators.devices.kinds import KINDS
from simulators.devices.metered import Instance, MeteredPhysics
from simulators.devices.model import Conditions, DeviceModel, clip
from simulators.devices.physics import FleetConditions, FleetState, Physics
from simulators.devices.timed_inbox import TimedInbox
from simulators.messages import Messages
from simulators.state import Arrays, nest, unnest


class Devices:
    """`seed` draws the forecast errors. In the minute before `end_min`, cars that stay are accounted for.

    With a `plant`, only the receivers and the reports are ours, and no error is drawn.
    """

    def __init__(self, study: Study, seed: int, end_min: int, plant: Instance | None = None) -> None:
        self._study, self._end_min = study, end_min
        self._ambient_c = weather.ambient_c(study, seed if plant is None else None)
        self.physics = physics = Physics(study, seed) if plant is None else MeteredPhysics(study, plant)
        self.layout = layout = physics.layout
        plain = study.scenario.communication.protocol == "setpoint"
        self._inbox = (Inbox if plain else TimedInbox)(study, layout)
        self._now = physics.conditions(0)
        self._state = physics.initial(self._now)
        self._devices, self._meter_kwh = np.arange(layout.size), np.zeros(layout.size)
        # A message has every kind's columns, and 0 in those that do not concern its device.
        self._columns = list(dict.fromkeys(name for model in KINDS.values() for name in model.telemetry))

    @property
    def minute(self) -> int:
        """The next minute to be run."""
        return self._now.minute

    def step(self, setpoints: Messages) -> Arrays:
        """Run the next minute with the setpoints that land in it, and return its record."""
        physics, layout, now = self.physics, self.layout, self._now
        response = physics.respond(self._state, now, self._inbox.receive(now.minute, setpoints))
        state, limits, level = response.state, response.limits, response.state.level
        self._now = then = physics.conditions(now.minute + 1, state)
        self._state = physics.arrive(state, now, then)
        self._meter_kwh = self._meter_kwh + response.power_kw / 60
        baseline_kw = physics.baseline_kw(now) * now.present
        record = {
            "power_kw": response.power_kw,
            "asked_kw": response.asked_kw,
            "uncontrolled_kw": limits.uncontrolled_kw,
            "held_min": self._inbox.held_min,
            "overridden": physics.overridden(response, now, self._inbox.held_kw),
            "present": now.present,
            "level": level,
            "excess": now.present * (level - clip(level, limits.lowest, limits.highest)),
            "shortfall_kwh": np.zeros(layout.size),
            "baseline_kw": baseline_kw,
            "ambient_c": np.asarray(self._ambient_c[now.minute]),
            "flexible_kw": np.asarray(response.power_kw.sum() - baseline_kw.sum()),
            "fleet_kw": np.bincount(layout.bus_column, response.power_kw, len(layout.fleet_buses)),
        }
        for (model, part, own, conditions), after in zip(physics.each(state, now), then.kinds, strict=True):
            record["shortfall_kwh"][part] = model.shortfall_kwh(
                own, conditions, after, then.minute == self._end_min
            )
        return record | physics.saved(one.values for one in now.kinds)

    def telemetry(self) -> Messages:
        """What every device reports at the start of the next minute: only what it can measure or was told.

        No device can measure its baseline. It reports that of its nameplate values in the forecast's
        conditions, with those that it knows better, such as its owner's setpoint, put in.
        """
        now, state = self._now, self._state
        columns = dict(zip(self._columns, np.zeros((len(self._columns), self.layout.size)), strict=True))
        baseline_kw = np.zeros(self.layout.size)
        for (model, part, own, conditions), nameplate in zip(
            self.physics.each(state, now), self._nameplates, strict=True
        ):
            report = model.report(own, conditions)
            for name, values in report.items():
                columns[name][part] = values
            known = nameplate.conditions(now.minute, {}).values | report
            baseline_kw[part] = nameplate.baseline_kw(Conditions(now.minute, conditions.present, known))
        return {
            "device": self._devices,
            "sent_min": np.full(self.layout.size, now.minute),
            "level": state.level,
            "present": now.present,
            "output_kw": state.output_kw,
            "meter_kwh": self._meter_kwh,
            **self._inbox.acknowledgements(),
            "settled_s": self._inbox.settled_s(now.minute),
            "baseline_kw": baseline_kw,
            **columns,
        }

    @cached_property
    def _nameplates(self) -> list[DeviceModel]:
        return Physics.of_forecast(self._study).models

    def snapshot(self) -> Arrays:
        return {
            "minute": np.asarray(self._now.minute),
            "output_kw": self._state.output_kw,
            "meter_kwh": self._meter_kwh,
            **nest("state", self.physics.saved(self._state.kinds)),
            **nest("conditions", self.physics.saved(one.values for one in self._now.kinds)),
            **nest("inbox", self._inbox.snapshot()),
        }

    def restore(self, saved: Arrays) -> None:
        physics = self.physics
        state = FleetState(physics.loaded(unnest("state", saved)), saved["output_kw"])
        self._now = now = physics.conditions(int(saved["minute"]), state)
        # Under another seed a car may be here that the saved world was still waiting for.
        before = FleetConditions.of(
            Conditions(now.minute, own.present, values)
            for own, values in zip(now.kinds, physics.loaded(unnest("conditions", saved)), strict=True)
        )
        self._state = physics.arrive(state, before, now)
        self._meter_kwh = saved.get("meter_kwh", self._meter_kwh)  # version 1.0 had no meters
        self._inbox.restore(unnest("inbox", saved))
