"""With a delivery target: the power that spares each device harm from what the forecast does not know."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.aggregation.sharing import Ranges
from simulators.channel.timing import Timing
from simulators.devices.model import Limits
from simulators.devices.physics import FleetConditions, FleetState, Physics
from simulators.estimation.estimator import Estimate
from simulators.offering.margins.devices import early_min, risk_of, sudden_kw
from simulators.offering.margins.lateness import idle_min
from simulators.offering.margins.weak_rooms import WeakRooms


class Sparing:
    """The plan keeps the same margins, but knows the devices only as they were at its window's start."""

    def __init__(self, study: Study, target: float) -> None:
        self._physics, self._weak = Physics.of_forecast(study), WeakRooms(study)
        layout = self._physics.layout
        self._rooms, self._cars, self._heating = layout.parts["tcl"], layout.parts["ev"], study.tcls.heating
        self._is_car = np.zeros(layout.size, bool)
        self._is_car[self._cars] = True
        self._early_min = np.full(layout.size, early_min(study, risk_of(target)))
        self._sudden_kw, self._visits = sudden_kw(study), study.visits
        self._may_be_late = bool(study.scenario.forecast_error.arrival_late_min)
        self._period_min, late_min = study.scenario.time.period_min, Timing(study).down_s / 60
        self._idle_min = idle_min(late_min)

    def applied(
        self,
        choices: Ranges,
        estimate: Estimate,
        body: FleetState,
        now: FleetConditions,
        limits: Limits,
        deaf: Flags,
    ) -> Ranges:
        """The choices that spare the devices. `body`, `now` and `limits` are what a setpoint will meet."""
        unseen, leaving = self._doubtful(estimate, now)
        least_kw, spared_kw = choices.least_kw, self._least_kw(estimate, body, now, limits)
        if len(self._visits.car) and self._idle_min.any():
            last_kw, steady_kw = self._before_leaving_kw(body, now)
            least_kw, spared_kw = (
                np.clip(last_kw, least_kw, choices.most_kw),
                np.maximum(spared_kw, steady_kw),
            )
        # The others take the part of a car that may be late, so that its absence causes no error.
        waiting_kw = np.clip(0.0, choices.least_kw, choices.most_kw)
        return replace(
            choices,
            least_kw=np.where(unseen, waiting_kw, least_kw),
            most_kw=np.where(unseen, waiting_kw, choices.most_kw),
            reserve=choices.reserve | leaving,
            spared_kw=np.where(deaf, -np.inf, spared_kw),
            spared_evenly=self._is_car,
        )

    def _before_leaving_kw(self, body: FleetState, now: FleetConditions) -> Floats:
        """In a car's last period: the least and the steady power that have it ready by its last setpoint.

        A car that protects itself does so at a minute's start, which a late setpoint cannot match.
        """
        physics, cars = self._physics, self._cars
        powers_kw = np.full((2, physics.layout.size), -np.inf)
        visit = now.visit[cars.start - cars.stop :]
        left_min = self._visits.departure_min[visit] - now.minute - self._idle_min[cars] - 1
        if np.count_nonzero(soon := (visit >= 0) & (left_min <= self._period_min)):
            lacking_kwh = self._visits.target_kwh[visit] - body.level[cars]
            steady_kw = lacking_kwh / physics.level_per_kw[cars] / np.maximum(left_min, 1)
            last_kw = physics.limits(body, now, self._idle_min + 1).least_kw[cars]
            powers_kw[:, cars] = np.where(soon, [last_kw, steady_kw], -np.inf)
        return powers_kw

    def _doubtful(self, estimate: Estimate, now: FleetConditions) -> tuple[Flags, Flags]:
        """The cars that may be late and have not reported yet, and those that may leave at any time."""
        unseen, leaving = np.zeros((2, self._physics.layout.size), bool)
        if len(self._visits.car) and (self._may_be_late or self._early_min[0]):
            cars = self._cars
            visit = now.visit[cars.start - cars.stop :]
            arrival_min, departure_min = self._visits.arrival_min[visit], self._visits.departure_min[visit]
            unseen[cars] = (
                (visit >= 0)
                & self._may_be_late
                & (arrival_min > np.maximum(estimate.reports.minute[cars], 0))
            )
            leaving[cars] = (visit >= 0) & (departure_min - now.minute < self._early_min[0])
        return unseen, leaving

    def _least_kw(self, estimate: Estimate, body: FleetState, now: FleetConditions, limits: Limits) -> Floats:
        """For each device, in the state that its setpoint will meet; -inf for one that is in no danger."""
        physics, rooms, cars = self._physics, self._rooms, self._cars
        least_kw = np.full(physics.layout.size, -np.inf)
        if np.count_nonzero(kept_c := self._weak.kept_c(estimate)):
            idle_c = physics.advance(body, now.with_everyone(), np.zeros(len(least_kw))).level[rooms]
            has_c = np.where(self._heating, idle_c - limits.lowest[rooms], limits.highest[rooms] - idle_c)
            needed_kw = np.minimum(
                (kept_c - has_c) / physics.level_per_kw[rooms], physics.full_kw(now)[rooms]
            )
            needed_kw = np.where(physics.relay[rooms], physics.full_kw(now)[rooms], needed_kw)
            least_kw[rooms] = np.where((kept_c > 0) & (has_c < kept_c), needed_kw, -np.inf)
        if cars.stop > cars.start and self._early_min[0]:
            # A lost message misses all of a change, so a car is brought up to its power in steps.
            step_kw = np.maximum(np.nan_to_num(estimate.sent_kw[-1]), 0) + self._sudden_kw
            ahead_kw = np.minimum(physics.limits(body, now, self._early_min).least_kw, step_kw)
            least_kw[cars] = np.where(now.present, ahead_kw, -np.inf)[cars]
        return least_kw
