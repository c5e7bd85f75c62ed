"""With a delivery target: the power that spares each device harm from what the forecast does not know."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.devices.model import Limits
from simulators.devices.physics import FleetConditions, FleetState, Physics
from simulators.estimation.estimator import Estimate
from simulators.offering.margins.devices import early_min, risk_of, sudden_kw
from simulators.offering.margins.weak_rooms import WeakRooms


class Sparing:
    """The plan keeps the same margins, but knows the devices only as they were at its window's start."""

    def __init__(self, study: Study, target: float) -> None:
        self._physics, self._weak = Physics.of_forecast(study), WeakRooms(study)
        layout = self._physics.layout
        self._rooms, self._cars, self._heating = layout.parts["tcl"], layout.parts["ev"], study.tcls.heating
        self._level_per_kw = self._physics.models[0].level_per_kw
        self._early_min = np.full(layout.size, early_min(study, risk_of(target)))
        self._sudden_kw, self._visits = sudden_kw(study), study.visits
        self._may_be_late = bool(study.scenario.forecast_error.arrival_late_min)

    def doubtful(self, estimate: Estimate, now: FleetConditions) -> tuple[Flags, Flags]:
        """The cars that may be late and have not reported yet, and those that may leave at any time."""
        unseen, leaving = np.zeros((2, self._physics.layout.size), bool)
        if len(self._visits.car) and (self._may_be_late or self._early_min[0]):
            cars = self._cars
            visit = now.visit[cars.start - cars.stop :]
            arrival_min, departure_min = self._visits.arrival_min[visit], self._visits.departure_min[visit]
            unseen[cars] = (visit >= 0) & self._may_be_late & (arrival_min > estimate.reports.minute[cars])
            leaving[cars] = (visit >= 0) & (departure_min - now.minute < self._early_min[0])
        return unseen, leaving

    def least_kw(self, estimate: Estimate, body: FleetState, now: FleetConditions, limits: Limits) -> Floats:
        """For each device, in the state that its setpoint will meet; -inf for one that is in no danger."""
        physics, rooms, cars = self._physics, self._rooms, self._cars
        least_kw = np.full(physics.layout.size, -np.inf)
        if np.count_nonzero(kept_c := self._weak.kept_c(estimate)):
            idle_c = physics.advance(body, now.with_everyone(), np.zeros(len(least_kw))).level[rooms]
            has_c = np.where(self._heating, idle_c - limits.lowest[rooms], limits.highest[rooms] - idle_c)
            needed_kw = np.minimum((kept_c - has_c) / self._level_per_kw, physics.full_kw(now)[rooms])
            needed_kw = np.where(physics.relay[rooms], physics.full_kw(now)[rooms], needed_kw)
            least_kw[rooms] = np.where((kept_c > 0) & (has_c < kept_c), needed_kw, -np.inf)
        if cars.stop > cars.start and self._early_min[0]:
            # A lost message misses all of a change, so a car is brought up to its power in steps.
            step_kw = np.maximum(np.nan_to_num(estimate.sent_kw[-1]), 0) + self._sudden_kw
            ahead_kw = np.minimum(physics.limits(body, now, self._early_min).least_kw, step_kw)
            least_kw[cars] = np.where(now.present, ahead_kw, -np.inf)[cars]
        return least_kw
