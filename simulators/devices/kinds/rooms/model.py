"""The rooms as a kind of device."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Flags, Floats, Ints
from scenarios.devices.kinds.tcl import Tcls
from scenarios.study import Study
from simulators.devices import weather
from simulators.devices.kinds.rooms.owners import Owners, Timetable
from simulators.devices.kinds.rooms.relays import Relays
from simulators.devices.kinds.rooms.thermal import Exposure, Thermal
from simulators.devices.model import Belief, Conditions, DeviceModel, KindForecast, Limits, clip
from simulators.devices.recent import Recent
from simulators.random_draws import draws
from simulators.state import Arrays


class _Setting(NamedTuple):
    """What follows from a minute's conditions, whatever the rooms' state."""

    met: Exposure
    baseline_kw: Floats


class _Comfort(NamedTuple):
    c_per_kw: Floats  # the air's change in one minute
    spare_kw: Floats  # moves the air from its setpoint to a limit in that time
    lowest_c: Floats
    highest_c: Floats


class SimulatedRooms(DeviceModel):
    """The state has the air's and the structure's temperature, each relay, and the owner's offset."""

    name = "rooms"
    kinds = ("tcl",)
    harm = "comfort"
    telemetry = ("setpoint_c", "running", "free_min")

    def __init__(self, study: Study, seed: int | None) -> None:
        super().__init__(study, seed)
        self._thermal = Thermal(_first_order(study.tcls) if seed is None else _as_built(study, seed))
        self.tcls, self._relays = self._thermal.tcls, Relays(self._thermal)
        self._timetable, self._ambient_c = Timetable(study), weather.ambient_c(study, seed)
        self._nameplate, self._clock_min = study.tcls, study.clock_min
        self._owners = None if seed is None else Owners(study, self._timetable, seed)
        self.min_kw, self.max_kw = np.zeros(self.size), self.tcls.rated_kw
        self.level_per_kw = self._thermal.settles * (self.tcls.resistance_c_per_kw * self.tcls.cop)
        self.switches = self._relays if len(self._relays.units) else None
        self.rough = bool(self.switches or self.tcls.mass_capacitance_kwh_per_c.any())
        self._setting = Recent(partial(_setting, self._thermal))
        self._comfort = Recent(partial(_comfort, self._thermal, self._setting))
        self._last: dict[str, Any] = {}

    def conditions(self, minute: int, state: Arrays) -> Conditions:
        owners = self._owners
        on, setpoint_c = (
            owners.at(minute, state.get("offset_c", 0.0)) if owners else self._timetable.at(minute)
        )
        values, last = {"setpoint_c": setpoint_c, **self._weather(minute)}, self._last
        # While nothing changes, every minute has the very same values, so what follows from them is kept.
        same = last.get("setpoint_c") is setpoint_c and last["gain_kw"] is values["gain_kw"]
        if not (same and last["ambient_c"] == values["ambient_c"]):
            self._last = last = values
        return Conditions(minute, on, last)

    def _weather(self, minutes: int | Ints) -> dict[str, Any]:
        """What the rooms meet in one minute, or in several. An error in the COP leaves the power's limit."""
        ambient_c = self._ambient_c[minutes]
        return {
            "ambient_c": ambient_c[:, None] if ambient_c.ndim else ambient_c,
            "gain_kw": self.tcls.free_heat_kw(minutes, self._clock_min),
            "cop": self.tcls.cop_at(ambient_c),
            "max_kw": self._nameplate.max_kw_at(ambient_c),
        }

    def full_kw(self, now: Conditions) -> Floats:
        return np.asarray(now["max_kw"])

    def initial(self, now: Conditions) -> Arrays:
        return {
            "level": self.tcls.initial_c,
            "structure_c": self.tcls.initial_c,
            "running": self._relays.spread(self.baseline_kw(now) * now.present, now["max_kw"]),
            "free_min": np.zeros(self.size),  # from when a relay may switch again
            "offset_c": np.zeros(self.size),
        }

    def baseline_kw(self, now: Conditions) -> Floats:
        return self._setting(now.values).baseline_kw

    def limits(self, state: Arrays, now: Conditions, later_min: Floats | float) -> Limits:
        thermal, met, comfort = self._thermal, self._setting(now.values).met, self._comfort(now.values)
        idle_c = thermal.air_after(thermal.minute, state["level"], state["structure_c"], met.unheated_c)
        centre_kw = (now["setpoint_c"] - idle_c) / comfort.c_per_kw
        most_kw = clip(centre_kw + comfort.spare_kw, self.min_kw, met.max_kw)
        least_kw = clip(centre_kw - comfort.spare_kw, self.min_kw, most_kw)
        own_kw = clip(centre_kw, least_kw, most_kw)
        return Limits(least_kw, most_kw, own_kw, comfort.lowest_c, comfort.highest_c)

    def advance(self, state: Arrays, now: Conditions, power_kw: Floats) -> Arrays:
        air_c, structure_c = self._thermal.advance(
            state["level"], state["structure_c"], power_kw, self._setting(now.values).met, now.present
        )
        offset_c = state["offset_c"]
        if self._owners:
            offset_c = self._owners.next_offset_c(now.minute + 1, offset_c)
        return {**state, "level": air_c, "structure_c": structure_c, "offset_c": offset_c}

    def report(self, state: Arrays, now: Conditions) -> Arrays:
        return {"setpoint_c": now["setpoint_c"], "running": state["running"], "free_min": state["free_min"]}

    def read(self, report: Arrays) -> Arrays:
        return {"level": report["level"], "running": report["running"] > 0, "free_min": report["free_min"]}

    def surprises(self, report: Arrays | None, planned: Conditions, before: Arrays) -> Arrays:
        """The owner's change of the setpoint, and the shift of the ambient that explains the baseline.

        The simulated rooms report the forecast's baseline, so that shift is 0 unless another device
        simulator reports an estimate of its own.
        """
        if report is None:
            return {"setpoint_c": np.zeros(self.size), "ambient_c": np.zeros(self.size)}
        met = self._setting(planned.values).met
        bias_kw = report["baseline_kw"] - met.baseline_kw(report["setpoint_c"])
        return {
            "setpoint_c": report["setpoint_c"] - planned["setpoint_c"],
            "ambient_c": -met.lift_c_per_kw * bias_kw,
        }

    def learned(self, drift_per_min: Floats, lacking_kw: Floats) -> Arrays:
        """Whatever its cause, a drift is put down to heat that the forecast lacks."""
        gain_kw = drift_per_min / (self._thermal.settles * self.tcls.resistance_c_per_kw)
        return {"gain_kw": gain_kw, "max_kw": -lacking_kw}

    def expected(self, planned: Conditions, present: Flags, surprises: Arrays) -> Conditions:
        moved = {name: planned[name] + surprises[name] for name in surprises}
        if "max_kw" in moved:
            moved["max_kw"] = np.maximum(moved["max_kw"], 0.0)
        return Conditions(planned.minute, present, planned.values | moved)

    def forecast(self, belief: Belief, window_min: int, minutes: Ints) -> KindForecast:
        span = slice(minutes[0], minutes[-1] + 1)
        # A unit is counted on only where the plan and its last report agree.
        on, setpoint_c = self._timetable.over(span, belief.surprises["setpoint_c"])
        missing = (on[0] & ~belief.conditions.present).nonzero()[0]
        on[:, missing] &= ~np.logical_and.accumulate(on[:, missing])
        same = ("resistance_c_per_kw", "capacitance_kwh_per_c", "comfort_c", "heating", "held")
        coming, within = self._weather(minutes), self._weather(minutes[:window_min])
        for name in {"gain_kw", "max_kw"} & belief.surprises.keys():
            for values in (coming, within):
                values[name] = values[name] + belief.surprises[name]
        for values in (coming, within):
            values["max_kw"] = np.maximum(values["max_kw"], 0.0)
        fields = {
            "temperature_c": belief.state["level"].copy(),
            "setpoint_c": setpoint_c[0] if len(setpoint_c) == 1 else setpoint_c,
            "on": on,
            "rated_kw": coming["max_kw"],
            "cop": coming["cop"],
            "gain_kw": coming["gain_kw"],
            **{name: getattr(self.tcls, name) for name in same},
        }
        baseline_kw = self._thermal.exposure(within).baseline_kw(setpoint_c[:window_min])
        return KindForecast(fields, np.arange(self.size), on[:window_min], baseline_kw)


def _setting(thermal: Thermal, values: dict[str, Any]) -> _Setting:
    met = thermal.exposure(values)
    return _Setting(met, met.baseline_kw(values["setpoint_c"]))


def _comfort(thermal: Thermal, setting: Callable[[Any], _Setting], values: dict[str, Any]) -> _Comfort:
    setpoint_c, comfort_c = values["setpoint_c"], thermal.tcls.comfort_c
    c_per_kw = thermal.settles * setting(values).met.lift_c_per_kw
    return _Comfort(c_per_kw, comfort_c / np.abs(c_per_kw), setpoint_c - comfort_c, setpoint_c + comfort_c)


def _first_order(tcls: Tcls) -> Tcls:
    return dataclasses.replace(tcls, mass_capacitance_kwh_per_c=np.zeros(len(tcls)))


def _as_built(study: Study, seed: int) -> Tcls:
    tcls, deviation = study.tcls, study.scenario.forecast_error.room_parameters
    if not deviation:
        return tcls
    # Lognormal factors with a mean of 1 stay positive at any spread.
    sigma = math.sqrt(math.log1p(deviation**2))
    factors = draws(seed, "rooms", 0).lognormal(-(sigma**2) / 2, sigma, (len(tcls), 3))
    return dataclasses.replace(
        tcls,
        resistance_c_per_kw=tcls.resistance_c_per_kw * factors[:, 0],
        capacitance_kwh_per_c=tcls.capacitance_kwh_per_c * factors[:, 1],
        cop=tcls.cop * factors[:, 2],
    )
