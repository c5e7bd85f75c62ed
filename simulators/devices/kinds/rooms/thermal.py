"""Equivalent thermal parameter rooms (B1, B2), solved exactly for a power held over the step.

C dT/dt = (ambient - T) / R + (M - T) / Rm + gain +/- COP p     the air
Cm dM/dt = (T - M) / Rm                                          the structure, in a two-mass room
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Floats
from scenarios.devices.kinds.tcl import Tcls


@dataclass(frozen=True)
class Transition:
    """What is left after some time of the air's and the structure's distance from the steady state."""

    air_air: Floats
    air_structure: Floats
    structure_air: Floats
    structure_structure: Floats


def transition(tcls: Tcls, minutes: float | np.ndarray) -> Transition:
    """The exponential of the rooms' 2 x 2 system matrix, by its two real eigenvalues."""
    hours = minutes / 60
    two_mass = tcls.mass_capacitance_kwh_per_c > 0
    leak = 1 / (tcls.resistance_c_per_kw * tcls.capacitance_kwh_per_c)
    if not two_mass.any():
        nothing = np.broadcast_to(0.0, leak.shape)
        return Transition(np.exp(-leak * hours), nothing, nothing, np.broadcast_to(1.0, leak.shape))
    resistance = np.where(two_mass, tcls.mass_resistance_c_per_kw, 1.0)
    into_air = 1 / (resistance * tcls.capacitance_kwh_per_c)
    into_structure = 1 / (resistance * np.where(two_mass, tcls.mass_capacitance_kwh_per_c, 1.0))
    spread = np.sqrt((leak + into_air - into_structure) ** 2 + 4 * into_air * into_structure)
    fast = -(leak + into_air + into_structure + spread) / 2
    slow = leak * into_structure / fast
    slope = (np.exp(slow * hours) - np.exp(fast * hours)) / spread
    level = np.exp(slow * hours) - slope * slow
    return Transition(
        np.where(two_mass, level - slope * (leak + into_air), np.exp(-leak * hours)),
        np.where(two_mass, slope * into_air, 0.0),
        np.where(two_mass, slope * into_structure, 0.0),
        np.where(two_mass, level - slope * into_structure, 1.0),
    )


class Exposure(NamedTuple):
    """What the weather and the gains make of each room and its unit."""

    unheated_c: Floats  # where the room would settle with its unit off
    lift_c_per_kw: Floats  # how far a steady kW moves it from there; negative for cooling
    max_kw: Floats

    def baseline_kw(self, setpoint_c: Floats) -> Floats:
        """The power that holds the setpoint, for a unit that is on."""
        holding = (setpoint_c - self.unheated_c) / self.lift_c_per_kw
        return np.minimum(np.maximum(holding, 0.0), self.max_kw)


class Thermal:
    def __init__(self, tcls: Tcls) -> None:
        self.tcls = tcls
        self.sign: Floats = np.where(tcls.heating, 1.0, -1.0)
        self._signed_c_per_kw = self.sign * tcls.resistance_c_per_kw
        self._drifts = ~tcls.held  # while its unit is off
        self._two_mass = bool(tcls.mass_capacitance_kwh_per_c.any())
        self.minute = transition(tcls, 1.0)
        # The share of a change of the steady state that the air makes in one minute.
        self.settles: Floats = 1 - self.minute.air_air - self.minute.air_structure

    def exposure(self, values: Mapping[str, Any]) -> Exposure:
        """From the values of the rooms' conditions, for one minute or as minutes x rooms."""
        return Exposure(
            values["ambient_c"] + self.tcls.resistance_c_per_kw * values["gain_kw"],
            self._signed_c_per_kw * values["cop"],
            values["max_kw"],
        )

    def air_after(
        self, span: Transition, air_c: Floats, structure_c: Floats, steady_c: float | Floats
    ) -> Floats:
        air = steady_c + span.air_air * (air_c - steady_c)
        return air + span.air_structure * (structure_c - steady_c) if self._two_mass else air

    def advance(
        self, air_c: Floats, structure_c: Floats, power_kw: Floats, met: Exposure, on: np.ndarray
    ) -> tuple[Floats, Floats]:
        """The air and the structure one minute later."""
        step, steady = self.minute, met.unheated_c + met.lift_c_per_kw * power_kw
        moving = on | self._drifts
        air = np.where(moving, self.air_after(step, air_c, structure_c, steady), air_c)
        if not self._two_mass:
            return air, structure_c
        change = step.structure_air * (air_c - steady) + step.structure_structure * (structure_c - steady)
        return air, np.where(moving, steady + change, structure_c)
