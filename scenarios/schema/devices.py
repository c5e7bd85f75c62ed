"""The device tables. A key that is marked as needed may also come from the rows of the table's file."""

from __future__ import annotations

from datetime import date, datetime
from typing import Annotated

from scenarios import limits
from scenarios.schema.communication import CommunicationTable
from scenarios.schema.table import FileForm, Section, key
from scenarios.schema.values import (
    BUS,
    NOT_NEGATIVE,
    POSITIVE,
    TEMPERATURE,
    Choice,
    ClockTime,
    Day,
    Drawn,
    Moment,
    Number,
    Setpoints,
    Several,
    Text,
    Zone,
)

NEEDED = "required"

Draw = float | tuple[float, float]
Positive = Annotated[Draw | None, Drawn(POSITIVE)]
Amount = Annotated[Draw | None, Drawn(NOT_NEGATIVE)]
Temperature = Annotated[Draw | None, Drawn(TEMPERATURE)]
Daily = Annotated[str | tuple[str, str], Drawn(ClockTime())]
When = Annotated[str | datetime | tuple[str, str] | None, Drawn(Moment())]
Names = Annotated[tuple[str, ...] | None, Several(Text(), always_list=True)]


class DeviceTable(FileForm):
    """Keys of every device table."""

    id: Annotated[
        str | None, Text(), key("The name; several devices get -0, -1, ... added.", unset="from its place")
    ] = None
    bus: Annotated[
        int | tuple[int, ...] | None,
        Several(BUS),
        key("pandapower's index. A list is dealt round.", unset="required with a feeder"),
    ] = None
    lag_s: Annotated[Draw, Drawn(NOT_NEGATIVE), key("Time constant of the response to a setpoint.", "s")] = (
        0.0
    )
    communication: Annotated[
        CommunicationTable | None, key("Overrides [communication] for these devices; may hold `uplink`.")
    ] = None


class GroupTable(DeviceTable):
    """Keys of [[tcl]], [[battery]] and [[ev]]."""

    count: Annotated[
        int | None, Number(0, limits.DEVICES, whole=True), key("How many devices to draw.", unset="one")
    ] = None
    file: Annotated[
        str | None,
        Text(),
        key("In place of `count`: a row a device, with any keys as columns, even required ones."),
    ] = None


class Charger(Section):
    """Keys of [[battery]], [[ev]] and [[ev_sessions]]."""

    charge_kw: Annotated[Amount, key("Largest charging power, at the plug.", "kW", NEEDED)] = None
    taper_from: Annotated[
        Draw, Drawn(Number(0, 1, above=True)), key("Share of `max_kwh` from which charging power tapers.")
    ] = 1.0
    min_charge_kw: Annotated[Draw, Drawn(NOT_NEGATIVE), key("Least power at which it charges.", "kW")] = 0.0


class TclTable(GroupTable):
    """Thermostatic loads: rooms with a heater or a cooler."""

    mode: Annotated[str, Choice("heating", "cooling"), key("What the unit does to the room.")] = "heating"
    rated_kw: Annotated[Positive, key("Largest electric power.", "kW", NEEDED)] = None
    resistance_c_per_kw: Annotated[Positive, key("Thermal resistance to the ambient.", "C/kW", NEEDED)] = None
    capacitance_kwh_per_c: Annotated[Positive, key("Thermal capacitance.", "kWh/C", NEEDED)] = None
    cop: Annotated[Positive, key("Heat moved for each unit of electricity.", unset=NEEDED)] = None
    setpoint_c: Annotated[
        Temperature, key("The temperature to hold, until the first of `setpoints` comes.", "C", NEEDED)
    ] = None
    comfort_c: Annotated[Amount, key("Allowed deviation from the setpoint, either way.", "C", NEEDED)] = None
    initial_c: Annotated[Temperature, key("Temperature at the run's start.", "C", "the setpoint")] = None
    on_at: Annotated[Daily, key("When the owner switches it on, daily.")] = "00:00"
    off_at: Annotated[Daily, key("When the owner switches it off, daily; may be past midnight.")] = "24:00"
    idle: Annotated[
        str, Choice("drift", "held"), key("Whether the room drifts or keeps its temperature while off.")
    ] = "drift"
    control: Annotated[
        str, Choice("continuous", "on-off"), key("Whether the simulated unit modulates or switches.")
    ] = "continuous"
    min_cycle_min: Annotated[
        int | tuple[int, int],
        Drawn(Number(0, 1440, whole=True)),
        key("Least on time and least off time of an on-off unit.", "min"),
    ] = 0
    setpoints: Annotated[dict[str, float] | None, Setpoints(), key("Planned daily changes.", "C")] = None
    mass_capacitance_kwh_per_c: Annotated[
        Amount, key("Capacitance of the structure of a two-mass room.", "kWh/C", "first-order room")
    ] = None
    mass_resistance_c_per_kw: Annotated[
        Positive, key("Resistance between that structure and the air.", "C/kW", "first-order room")
    ] = None


class BatteryTable(Charger, GroupTable):
    """Stationary batteries."""

    discharge_kw: Annotated[Amount, key("Largest discharging power, at the plug.", "kW", NEEDED)] = None
    min_kwh: Annotated[Amount, key("Least stored energy.", "kWh", NEEDED)] = None
    max_kwh: Annotated[Amount, key("Most stored energy.", "kWh", NEEDED)] = None
    initial_kwh: Annotated[
        Amount, key("Stored energy at the run's start; of a car, also on each arrival.", "kWh", NEEDED)
    ] = None
    efficiency: Annotated[
        Draw | None, Drawn(Number(0, 1, above=True)), key("Of charging, and of discharging.", unset=NEEDED)
    ] = None
    self_discharge_per_h: Annotated[
        Draw, Drawn(Number(0, 1, below=True)), key("Share of the energy lost in an hour.", "1/h")
    ] = 0.0


class EvTable(BatteryTable):
    """Cars: the keys of [[battery]], and these. Clock times repeat daily; a date and time is one visit."""

    arrival: Annotated[When, key("When it is plugged in.", unset=NEEDED)] = None
    departure: Annotated[When, key("When it leaves; a clock time may be past midnight.", unset=NEEDED)] = None
    target_kwh: Annotated[Amount, key("Stored energy that is due at departure.", "kWh", NEEDED)] = None


class SessionColumns(Section):
    """The file's column names. A date and a time in separate columns are a list of two names."""

    arrival: Annotated[Names, key("When the car is plugged in.", unset="a usual name")] = None
    departure: Annotated[Names, key("When it leaves.", unset="a usual name")] = None
    energy_kwh: Annotated[str | None, Text(), key("The metered energy.", "kWh", "a usual name")] = None
    energy_wh: Annotated[str | None, Text(), key("In place of `energy_kwh`, for a column in Wh.", "Wh")] = (
        None
    )


class SessionsTable(Charger, DeviceTable):
    """Recorded charging sessions. Each becomes a car that takes its metered energy and no more."""

    file: Annotated[str, Text(), key("ACN-Data JSON, CSV or xlsx.")]
    day: Annotated[
        date | None, Day(), key("The file's day that is replayed on the run's first.", unset="the start's")
    ] = None
    discharge_kw: Annotated[Draw, Drawn(NOT_NEGATIVE), key("Largest discharging power.", "kW")] = 0.0
    columns: Annotated[SessionColumns, key("The file's column names.")] = SessionColumns()
    energy_unit: Annotated[
        str | None, Choice("kwh", "wh"), key("The energy column's unit.", unset="from its name and values")
    ] = None
    timezone: Annotated[
        str | None,
        Zone(),
        key(
            "The site's zone, in which stamps without a zone are written. Where [time] names no zone, "
            "the sessions are replayed on this clock.",
            unset="the run's",
        ),
    ] = None
