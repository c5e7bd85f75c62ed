"""A scenario with its files read and its fleet drawn: plain arrays, in minutes from the run's start."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scenarios.network import Network
    from scenarios.schema import Scenario

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Forecasts reach this far past the last window, for the deadlines that follow it.
FORECAST_TAIL_MIN = 48 * 60


def random_stream(seed: int, name: str) -> np.random.Generator:
    """Give each source of chance its own stream, so that changing one leaves the others alone."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


@dataclass(frozen=True)
class Devices:
    """What every kind has. Each array has one entry a device, in the scenario's order."""

    id: tuple[str, ...]
    bus: Ints  # pandapower's index; -1 where none is given, which needs a scenario without a feeder
    link: Ints  # index into Study.links
    lag_s: Floats

    def __len__(self) -> int:
        return len(self.id)


@dataclass(frozen=True)
class Tcls(Devices):
    heating: Flags
    rated_kw: Floats
    resistance_c_per_kw: Floats
    capacitance_kwh_per_c: Floats
    cop: Floats
    setpoint_c: Floats
    comfort_c: Floats
    initial_c: Floats
    on_at_min: Ints  # of the day; always on is 0 to 1440; may span midnight
    off_at_min: Ints
    held: Flags
    on_off: Flags
    min_cycle_min: Ints
    mass_capacitance_kwh_per_c: Floats  # 0 for a first-order room
    mass_resistance_c_per_kw: Floats
    # Planned daily changes as (units, minute of the day, new setpoint), sorted by minute.
    setpoint_changes: tuple[tuple[Ints, int, float], ...]

    def is_on(self, clock_min: Ints) -> Flags:
        """Who is planned to be on, as minutes x units."""
        clock = clock_min[:, None]
        started, not_ended = clock >= self.on_at_min, clock < self.off_at_min
        return np.where(self.on_at_min < self.off_at_min, started & not_ended, started | not_ended)


@dataclass(frozen=True)
class Batteries(Devices):
    """Batteries, and the batteries of cars."""

    charge_kw: Floats
    discharge_kw: Floats
    min_kwh: Floats
    max_kwh: Floats
    initial_kwh: Floats  # for a car, on each arrival
    efficiency: Floats
    self_discharge_per_h: Floats
    taper_from: Floats  # share of max_kwh; 1 for no taper
    min_charge_kw: Floats


@dataclass(frozen=True)
class Visits:
    """Planned stays of cars, sorted by arrival. A car is there for arrival_min <= minute < departure_min."""

    car: Ints  # index into Study.cars
    arrival_min: Ints  # 0 for a car that is there at the start
    departure_min: Ints
    target_kwh: Floats


@dataclass(frozen=True)
class Outage:
    start_min: int
    end_min: int
    buses: tuple[int, ...] | None  # None for every device


@dataclass(frozen=True)
class Link:
    """One direction of the channel, with all overrides applied."""

    latency_s: float = 0.0
    jitter_s: float = 0.0
    lognormal_sigma: float = 0.0  # above 0, latency_s is the median of a lognormal
    trace_s: Floats | None = None  # measured one-way delays, which replace the above; inf where lost
    loss: float = 0.0  # long-run share of messages
    burst_min: float | None = None  # mean length of a Gilbert-Elliott bad spell; None: independent losses
    reorder: float = 0.0  # share of messages held back by reorder_delay_s
    reorder_delay_s: float = 90.0
    retries: int = 0
    retry_after_s: float = 10.0
    outages: tuple[Outage, ...] = ()


@dataclass(frozen=True)
class Links:
    down: Link  # setpoints
    up: Link  # telemetry and acknowledgements
    fallback_after_min: float | None = None  # silence after which a device runs uncontrolled


@dataclass(frozen=True)
class Signal:
    """A dispatch signal from a file: its mean in each period of the run."""

    values: Floats
    in_kw: bool  # otherwise -1 to 1, from the band's lower edge to its upper


@dataclass(frozen=True)
class FileSummary:
    """What was understood of a whole file, whichever part of it the run uses."""

    key: str  # the scenario's table that names it
    path: str
    text: str
    totals: dict[str, object]


@dataclass(frozen=True)
class SessionCounts:
    cars: int = 0  # the last entries of Study.cars
    later_cars: int = 0  # the last of those: they arrive after the run's end, and count only for forecasts
    arriving: int = 0  # during the run
    arriving_kwh: float = 0.0
    skipped_rows: int = 0


@dataclass(frozen=True)
class Study:
    """Everything a run needs. Series cover duration_min + window_min + FORECAST_TAIL_MIN minutes."""

    scenario: Scenario
    name: str
    start: datetime  # with the scenario's zone
    clock_min: Ints  # local minute of the day, for each minute
    ambient_c: Floats  # NaN without [weather]
    tcls: Tcls
    batteries: Batteries
    cars: Batteries  # those of [[ev]], then one for each session that touches the run or its forecast
    visits: Visits
    links: tuple[Links, ...]
    signal: Signal | None
    network: Network | None
    fingerprint: str  # digest of the resolved scenario and of every file it reads
    warnings: tuple[str, ...]
    weather_end_min: float = np.inf  # where its file ends; `ambient_c` holds the last value from there
    # What `cosim check` tells about the input.
    files: tuple[FileSummary, ...] = ()
    sessions: SessionCounts = SessionCounts()
