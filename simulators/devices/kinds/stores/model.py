"""The batteries and cars as a kind of device."""

from __future__ import annotations

import dataclasses

import numpy as np

from scenarios.arrays import Flags, Floats, Ints
from scenarios.devices.visits import Visits
from scenarios.study import Study
from simulators.devices.kinds.stores.charging import Charging, store_values
from simulators.devices.model import Belief, Conditions, DeviceModel, KindForecast, Limits, clip
from simulators.random_draws import draws
from simulators.state import Arrays

_FIELDS = (
    "charge_kw", "discharge_kw", "min_kwh", "max_kwh", "efficiency", "discharge_efficiency",
    "self_discharge_per_h",
)  # fmt: skip
_NEVER_MIN = 10**9
_ROUNDING_KWH = 0.001
_AHEAD_VALUES = 300  # so many floors cost numpy little more than those of one minute


class SimulatedStores(DeviceModel):
    """The conditions hold each store's `visit`: its index in Study.visits, or -1 for a battery or no car."""

    name = "stores"
    kinds = ("battery", "ev")

    def __init__(self, study: Study, seed: int | None) -> None:
        super().__init__(study, seed)
        self._study, self._batteries = study, len(study.batteries)
        self._charging = charging = Charging(study)
        self.min_kw, self.max_kw = -charging.discharge_kw, charging.charge_kw
        self.min_charge_kw, self.level_per_kw = charging.min_charge_kw, charging.in_kwh_per_kw
        self.rough = bool(charging.tapers.any())
        self._is_battery = np.arange(self.size) < self._batteries
        self._visits = visits = study.visits if seed is None else _as_driven(study, seed)
        # A car protects its announced deadline. The last entry, without one, serves the visit -1.
        self._target_kwh = np.append(study.visits.target_kwh, 0.0)
        self._departure_min = np.append(study.visits.departure_min, 0)
        # Between two arrivals or departures every minute has the very same arrays.
        moves = np.concatenate([visits.arrival_min, visits.departure_min])
        self._stretch = np.cumsum(np.isin(np.arange(len(study.clock_min)), moves))
        self._last: Conditions | None = None
        self._kept: tuple[Ints | None, int, Floats] = (None, 0, np.zeros(0))  # visits, first minute, goals

    def conditions(self, minute: int, state: Arrays) -> Conditions:
        last, visits = self._last, self._visits
        if last is not None and self._stretch[last.minute] == self._stretch[minute]:
            return Conditions(minute, last.present, last.values)
        staying = ((visits.arrival_min <= minute) & (minute < visits.departure_min)).nonzero()[0]
        visit = np.full(self.size, -1)
        visit[self._batteries + visits.car[staying]] = staying
        self._last = Conditions(minute, self._is_battery | (visit >= 0), {"visit": visit})
        return self._last

    def initial(self, now: Conditions) -> Arrays:
        return {"level": self._charging.initial_kwh}

    def limits(self, state: Arrays, now: Conditions, later_min: Floats | float) -> Limits:
        charging, energy_kwh = self._charging, state["level"]
        if isinstance(later_min, np.ndarray) or later_min:
            goals_kwh = self._goals_kwh(now["visit"], now.minute + 1 + later_min)
        else:
            goals_kwh = self._kept_goals_kwh(now["visit"], now.minute)
        to_goal_kw = charging.to_energy_kw(energy_kwh, goals_kwh)
        low_kw, high_kw, target_kw = to_goal_kw[0], to_goal_kw[1], to_goal_kw[2]
        most_kw = clip(high_kw, self.min_kw, charging.most_kw(energy_kwh))
        least_kw = clip(low_kw, self.min_kw, most_kw)
        own_kw = clip(np.maximum(target_kw, 0.0), least_kw, most_kw)
        return Limits(least_kw, most_kw, own_kw, goals_kwh[0], charging.max_kwh)

    def _goals_kwh(self, visit: Ints, end_min: np.ndarray | float) -> Floats:
        """The floor at this time, the capacity and the target, as rows over the stores."""
        target_kwh = self._target_kwh[visit]
        floor_kwh = self._charging.floor_kwh(target_kwh, self._departure_min[visit] - end_min)
        goals_kwh = np.empty((*floor_kwh.shape[:-1], 3, self.size))
        for row, goal_kwh in enumerate((floor_kwh, self._charging.max_kwh, target_kwh)):
            goals_kwh[..., row, :] = goal_kwh
        return goals_kwh

    def _kept_goals_kwh(self, visit: Ints, minute: int) -> Floats:
        """Those at a minute's end. They are computed for many minutes at once, since cars stay for hours."""
        known, first_min, goals_kwh = self._kept
        if known is not visit or not first_min <= minute < first_min + len(goals_kwh):
            ends_min = minute + 1.0 + np.arange(1 + _AHEAD_VALUES // self.size)
            self._kept = _, first_min, goals_kwh = visit, minute, self._goals_kwh(visit, ends_min[:, None])
        return np.asarray(goals_kwh[minute - first_min])

    def advance(self, state: Arrays, now: Conditions, power_kw: Floats) -> Arrays:
        energy_kwh = state["level"]
        return {"level": np.where(now.present, self._charging.advance(energy_kwh, power_kw), energy_kwh)}

    def arrive(self, state: Arrays, before: Conditions, now: Conditions) -> Arrays:
        if now["visit"] is before["visit"]:
            return state
        arriving = (now["visit"] >= 0) & (now["visit"] != before["visit"])
        return {"level": np.where(arriving, self._charging.initial_kwh, state["level"])}

    def shortfall_kwh(self, state: Arrays, now: Conditions, then: Conditions, last: bool) -> Floats | float:
        """A car that stays beyond the run's end is taken to charge at full power from then on."""
        visit, energy_kwh = now["visit"], state["level"]
        if then["visit"] is visit and not last:
            return 0.0
        target_kwh, judged = self._target_kwh[visit], (visit >= 0) & (visit != then["visit"])
        if last:
            left_min = self._departure_min[visit] - then.minute
            behind = energy_kwh < self._charging.floor_kwh(target_kwh, left_min) - _ROUNDING_KWH
            doomed = (visit >= 0) & ~judged & behind
            for step in range((left_min * doomed).max()):
                energy_kwh = np.where(
                    doomed & (step < left_min), self._charging.advance_at_most(energy_kwh), energy_kwh
                )
            judged |= doomed
        return np.asarray(judged * np.maximum(target_kwh - energy_kwh, 0.0))

    def surprises(self, report: Arrays | None, planned: Conditions, before: Arrays) -> Arrays:
        """The last visit in which each car was seen."""
        seen = (
            planned["visit"]
            if report is None
            else np.where(report["present"], planned["visit"], before["seen"])
        )
        return {"seen": seen}

    def expected(self, planned: Conditions, present: Flags, surprises: Arrays) -> Conditions:
        if not np.count_nonzero(present != planned.present):
            return planned
        return Conditions(planned.minute, present, {"visit": np.where(present, planned["visit"], -1)})

    def interval(self, planned: Conditions) -> Ints:
        return np.where(self._is_battery, planned.present, planned["visit"])

    def anticipated(self, now: Conditions, coming: Conditions) -> Conditions:
        visit = np.where(now["visit"] < 0, coming["visit"], now["visit"])
        return Conditions(now.minute, now.present, {"visit": visit})

    def forecast(self, belief: Belief, window_min: int, minutes: Ints) -> KindForecast:
        """A column for each battery, then for each visit that matters."""
        visits, batteries = self._visits, self._batteries
        arrival_min, departure_min = self._stays_min(belief, window_min)
        # Cars that come after the window matter only to a feeder.
        reach_min = window_min if self._study.network is None else len(minutes)
        coming = np.maximum(arrival_min, 0) < np.minimum(departure_min, reach_min)
        store = np.concatenate([np.arange(batteries), batteries + visits.car[coming]])
        arrival_min = np.concatenate([np.zeros(batteries, np.int64), arrival_min[coming]])
        departure_min = np.concatenate([np.full(batteries, _NEVER_MIN), departure_min[coming]])
        initial_kwh = self._charging.initial_kwh[store]
        energy_kwh = np.where(arrival_min <= 0, belief.state["level"][store], initial_kwh)
        fields = {
            "energy_kwh": energy_kwh,
            "arrival_min": arrival_min,
            "departure_min": departure_min,
            "target_kwh": np.concatenate([np.zeros(batteries), visits.target_kwh[coming]]),
            "arrival_kwh": np.where(store < batteries, energy_kwh, initial_kwh),
            **{name: store_values(self._study, name)[store] for name in _FIELDS},
        }
        window = np.arange(window_min)[:, None]
        present = (arrival_min <= window) & (window < departure_min)
        return KindForecast(fields, store, present, np.zeros((window_min, self.size)))

    def _stays_min(self, belief: Belief, window_min: int) -> tuple[Ints, Ints]:
        """Each visit's expected arrival and departure, from now."""
        visits, now = self._visits, belief.conditions.minute
        arrival_min, departure_min = visits.arrival_min - now, visits.departure_min - now
        away = belief.off_plan[self._batteries :]
        away = away[away >= 0]
        # A car that is overdue offers nothing in this window, and one that has left early stays away.
        left = belief.surprises["seen"][self._batteries + visits.car[away]] == away
        arrival_min[away] = np.where(left, departure_min[away], window_min)
        return arrival_min, departure_min


def _as_driven(study: Study, seed: int) -> Visits:
    visits, error = study.visits, study.scenario.forecast_error
    means = [error.arrival_late_min, error.departure_early_min]
    if not any(means):
        return visits
    shifts = draws(seed, "visits", 0).exponential(size=(len(visits.car), 2)) * means
    late, early = np.rint(shifts).astype(np.int64).T
    arrival = visits.arrival_min + late * (visits.arrival_min > 0)
    arrival = np.minimum(arrival, visits.departure_min - 1)
    departure = np.maximum(visits.departure_min - early, arrival + 1)
    return dataclasses.replace(visits, arrival_min=arrival, departure_min=departure)
