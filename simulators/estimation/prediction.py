"""The aggregator's model of its devices: the forecast, first-order rooms, and setpoints that land on time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from scenarios.arrays import Flags, Floats, Ints
from scenarios.study import Study
from simulators.channel.timing import Timing
from simulators.devices.demand import Demand
from simulators.devices.model import AS_PLANNED
from simulators.devices.physics import FleetConditions, FleetState, Physics, joined, of_a_kind
from simulators.state import Arrays


@dataclass(frozen=True)
class Surprises:
    """Where the last reports differed from the forecast."""

    # For each device that was absent when planned, or present when not: the interval of the plan in which
    # that was seen. It is taken to last until that interval is over.
    off_plan: Ints
    kinds: tuple[Arrays, ...]

    def __getattr__(self, name: str) -> Any:
        return of_a_kind(vars(self).get("kinds", ()), name)


class Predictor:
    def __init__(self, study: Study) -> None:
        self.physics = Physics.of_forecast(study)
        self.layout = self.physics.layout
        self.planned = lru_cache(maxsize=16)(self.physics.conditions)
        self.intervals = lru_cache(maxsize=16)(self._intervals)
        self.timing = Timing(study)
        # For messages that say when they apply, the estimator is told what acts in each minute.
        plain = study.scenario.communication.protocol == "setpoint"
        self.delay_min: Floats = plain * self.timing.down_s / 60
        self.whole_min: Ints = self.delay_min.astype(np.int64)
        self._wholes = np.unique(self.whole_min).tolist()

    def _intervals(self, minute: int) -> Ints:
        kinds = zip(self.physics.models, self.planned(minute).kinds, strict=True)
        intervals: Ints = joined(model.interval(planned) for model, planned in kinds)
        return intervals

    def conditions(self, minute: int, surprises: Surprises) -> FleetConditions:
        physics, planned = self.physics, self.planned(minute)
        present = planned.present
        if np.count_nonzero(surprises.off_plan != AS_PLANNED):
            present = present ^ (surprises.off_plan == self.intervals(minute))
        kinds = zip(physics.models, physics.parts, planned.kinds, surprises.kinds, strict=True)
        return FleetConditions(
            minute,
            present,
            tuple(model.expected(own, present[part], told) for model, part, own, told in kinds),
        )

    def roll(
        self,
        state: FleetState,
        first_min: Ints,
        end_min: Ints,
        surprises: Surprises,
        sent_kw: tuple[Floats, ...],
        now: int,
    ) -> FleetState:
        """Move each device from its first minute to its end. `sent_kw` ends with the minute before now."""
        physics = self.physics
        for minute in range(first_min.min(), end_min.max()):
            landing_kw = self._sent_for(minute, sent_kw, now)
            lands = np.isfinite(landing_kw).nonzero()[0]
            demand = Demand(
                self._sent_for(minute - 1, sent_kw, now), lands, self.delay_min[lands] % 1, landing_kw[lands]
            )
            after = physics.respond(state, self.conditions(minute, surprises), demand).state
            after = physics.arrive(after, self.planned(minute), self.planned(minute + 1))
            moves = (first_min <= minute) & (minute < end_min)
            state = FleetState(
                self.renewed(state.kinds, after.kinds, moves),
                np.where(moves, after.output_kw, state.output_kw),
            )
        return state

    def renewed(self, old: Sequence[Arrays], new: Sequence[Arrays], chosen: Flags) -> tuple[Arrays, ...]:
        """Each kind's arrays, with the chosen devices' entries from those that `new` has."""
        if np.count_nonzero(chosen) == len(chosen):
            return tuple(before | after for before, after in zip(old, new, strict=True))
        return tuple(
            before | {name: np.where(chosen[part], values, before[name]) for name, values in after.items()}
            for before, after, part in zip(old, new, self.physics.parts, strict=True)
        )

    def asked_kw(self, sent_kw: tuple[Floats, ...]) -> Floats:
        """The mean setpoint that each device held in the minute of the last of these, if all were on time."""
        before_kw, landing_kw = (self._sent_for(minute, sent_kw, 0) for minute in (-2, -1))
        before_kw = np.where(np.isnan(before_kw), landing_kw, before_kw)
        return np.asarray(landing_kw + self.delay_min % 1 * (before_kw - landing_kw))

    def _sent_for(self, minute: int, sent_kw: tuple[Floats, ...], now: int) -> Floats:
        """The setpoints that are expected to land in this minute."""
        rows = [sent_kw[min(max(minute - whole - now, -len(sent_kw)), -1)] for whole in self._wholes]
        landing_kw = rows[0]
        for whole, row in zip(self._wholes[1:], rows[1:], strict=True):
            landing_kw = np.where(self.whole_min == whole, row, landing_kw)
        return landing_kw
