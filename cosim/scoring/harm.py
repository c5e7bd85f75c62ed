"""Count what the devices suffered, and how much of it they would have suffered without control."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.devices import Devices
from simulators.devices.metered import Instance
from simulators.state import Arrays

TOLERANCE = 0.001  # C or kWh
_RUNNING_SHARE = 0.1  # of the power that our model would draw: above stand-by, and below any part load
COUNTS = (
    "comfort_violations",
    "comfort_unavoidable",
    "energy_violations",
    "energy_unavoidable",
    "ev_shortfall_kwh",
    "ev_unreachable_kwh",
)


def caused(excess: Floats, shadow_excess: Floats, tolerance: Floats | float) -> Flags:
    """Which violations count against control: all but those that the shadow run has too, and no smaller.

    Parameters
    ----------
    excess, shadow_excess : ndarray
        How far each value is beyond its limit, in the same minute; negative below a lower limit.
    tolerance : ndarray or float
        The excess that is no violation, in the same unit.
    """
    size, fated = np.abs(excess), np.sign(excess) * shadow_excess
    blamed: Flags = (size > tolerance) & ((fated <= tolerance) | (size > fated + tolerance))
    return blamed


class Shadow:
    """The same world, uncontrolled from the run's start and never reset. Control cannot have touched it."""

    runs = True

    def __init__(self, study: Study, seed: int, end_min: int, plant: Instance | None = None) -> None:
        self.devices = Devices(study, seed, end_min, plant)
        physics = self.devices.physics
        self._comfort = np.concatenate([np.full(one.size, one.harm == "comfort") for one in physics.models])

    def step(self, minute: int) -> Arrays:
        """The record of this minute. A shadow that was not saved with a stopped run catches up first."""
        while self.devices.minute < minute:
            self.devices.step({})
        return self.devices.step({})

    def counts(self, record: Arrays, shadow: Arrays) -> Floats:
        """One minute's COUNTS, from the controlled devices' record and the shadow's."""
        counts = np.zeros(len(COUNTS))
        if np.count_nonzero(beyond := np.abs(record["excess"]) > TOLERANCE):
            blamed = caused(record["excess"], shadow["excess"], TOLERANCE)
            counts[:4] = [
                np.count_nonzero(beyond & kind & blame)
                for kind in (self._comfort, ~self._comfort)
                for blame in (blamed, ~blamed)
            ]
        if np.count_nonzero(missing_kwh := record["shortfall_kwh"]):
            fated_kwh = np.minimum(missing_kwh, shadow["shortfall_kwh"])
            fated_kwh[fated_kwh <= TOLERANCE] = 0.0
            counts[4:] = [kwh[kwh > TOLERANCE].sum() for kwh in (missing_kwh - fated_kwh, fated_kwh)]
        return counts

    def totals(self, record: Arrays) -> Floats:
        """One minute's `totals.OF_DEVICES`, from the record of either run."""
        totals, size, missing_kwh = np.zeros(6), np.abs(record["excess"]), record["shortfall_kwh"]
        if np.count_nonzero(beyond := size > TOLERANCE):
            comfort, energy = size[beyond & self._comfort], size[beyond & ~self._comfort]
            totals[:4] = len(comfort), comfort.sum(), len(energy), energy.sum()
        totals[4:] = missing_kwh[missing_kwh > TOLERANCE].sum(), record["power_kw"].sum()
        return totals


class PlantShadow(Shadow):
    """A plant's second instance. A device of it that rests while it lacks energy excuses nothing.

    Or else a plant that takes "no setpoint" for 0 kW would have any harm excused.
    """

    def counts(self, record: Arrays, shadow: Arrays) -> Floats:
        tries = shadow["power_kw"] >= _RUNNING_SHARE * shadow["uncontrolled_kw"]
        tries |= shadow["uncontrolled_kw"] <= 0
        return super().counts(record, {name: tries * shadow[name] for name in ("excess", "shortfall_kwh")})


class NoShadow(Shadow):
    """For a plant that has no second instance. It suffers nothing, and so excuses nothing."""

    runs = False

    def step(self, minute: int) -> Arrays:
        nothing = np.zeros(self.devices.layout.size)
        return dict.fromkeys(("excess", "shortfall_kwh", "power_kw", "fleet_kw"), nothing)
