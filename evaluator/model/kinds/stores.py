"""Batteries and the stays of cars (B8, B13 and B15 of the paper)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.kind import Block, KindModel, parameter
from evaluator.model.problem import StorageModel


@dataclass(frozen=True, kw_only=True)
class StoreModel(KindModel):
    """The fields of `evaluator.Stores`. The state is the stored energy."""

    name = "stores"
    stores_energy = True

    energy_kwh: Floats = parameter()
    charge_kw: Floats = parameter(sign="not negative")
    discharge_kw: Floats = parameter(sign="not negative")
    min_kwh: Floats = parameter()
    max_kwh: Floats = parameter()
    efficiency: Floats = parameter(sign="positive")
    discharge_efficiency: Floats = parameter(sign="positive")
    self_discharge_per_h: Floats = parameter(sign="not negative")
    arrival_min: Ints = parameter(int)
    departure_min: Ints = parameter(int)
    target_kwh: Floats = parameter()
    arrival_kwh: Floats = parameter()

    @cached_property
    def keep(self) -> Floats:
        """The share of its energy that a store keeps over a minute."""
        return np.power(1 - self.self_discharge_per_h, 1 / 60)

    @property
    def initial(self) -> Floats:
        return self.energy_kwh

    @property
    def gain(self) -> Floats:
        return self.efficiency / 60

    @property
    def drain(self) -> Floats:
        return 1 / self.discharge_efficiency / 60

    @property
    def has_later_needs(self) -> Flags:
        """The floor of each minute already keeps the deadline."""
        return np.asarray(self.charge_kw * self.gain < (1 - self.keep) * self.min_kwh)

    def uncontrolled_state(self, level: Floats | None) -> Floats:
        if level is None:
            stayed = np.maximum(-self.arrival_min, 0)
            charged_kwh = self.arrival_kwh * self.keep**stayed + self.charge_kw * self.charged_kwh_per_kw(
                stayed
            )
            level = np.minimum(charged_kwh, np.maximum(self.target_kwh, self.arrival_kwh * self.keep**stayed))
        return np.where(self.arrival_min > 0, self.energy_kwh, level)

    def problems(self) -> Iterator[str]:
        rules = {
            "Stores.efficiency must be at most 1.": self.efficiency <= 1,
            "Stores.discharge_efficiency must be at most 1.": self.discharge_efficiency <= 1,
            "Stores.self_discharge_per_h must be below 1.": self.self_discharge_per_h < 1,
            "Stores.min_kwh must not exceed max_kwh.": self.min_kwh <= self.max_kwh,
            "Stores.target_kwh must not exceed max_kwh.": self.target_kwh <= self.max_kwh,
        }
        yield from (message for message, holds in rules.items() if not holds.all())

    def block(self, minutes: Ints) -> Block:
        present = self._present(minutes)
        return Block(
            min_kw=np.where(present, -self.discharge_kw, 0.0),
            max_kw=present * self.charge_kw,
            keep=np.where(present, self.keep, 1.0),
            floor=np.where(present, self.deadline_floor_kwh(minutes[:, None] + 1), -np.inf),
            ceiling=np.where(present, self.max_kwh, np.inf),
            goal=self.target_kwh,
        )

    def resting_kw(self, minutes: Ints) -> Floats:
        """Each car at the one power that has it ready a period before it leaves."""
        arrival, period_min = np.maximum(self.arrival_min, 0), self.window.period_min
        ready = np.where(
            self.departure_min - arrival > period_min, self.departure_min - period_min, arrival + 1
        )
        needed_kw = 60 * (self.target_kwh - self.energy_kwh) / self.efficiency / (ready - arrival)
        charging = (minutes[:, None] >= arrival) & (minutes[:, None] < ready)
        return np.where(charging, np.clip(needed_kw, 0, self.charge_kw), 0.0)

    def step_starts(self, fleet: StorageModel, part: slice) -> Flags:
        """Every `storage_step_min`, on arriving, leaving, being forced and coming within limits."""
        minutes, step_min = np.arange(fleet.minutes), self.settings.storage_step_min
        # A battery on its own holds each command by itself, so shorter steps would only add binaries.
        alone = fleet.size == 1 and self._present(minutes).all() and not self.target_kwh.any()
        if alone and not self.settings.spend_allowance:
            step_min = self.window.period_min
        min_kw, max_kw = fleet.min_kw[:, part], fleet.max_kw[:, part]
        changed = (min_kw[1:] != min_kw[:-1]) | (max_kw[1:] != max_kw[:-1])
        arrived = minutes[:, None] > np.maximum(self.arrival_min, 0)
        lowest = np.where(arrived, fleet.floor[minutes - 1, part], self.energy_kwh)
        highest = np.where(arrived, fleet.ceiling[minutes - 1, part], self.energy_kwh)
        outside = (lowest < self.min_kwh - 1e-6) | (highest > self.max_kwh + 1e-6)
        starts = np.repeat((minutes % self.window.period_min % step_min == 0)[:, None], len(self.bus), axis=1)
        starts[1:] |= changed | (outside & (max_kw > min_kw))[:-1]
        return starts

    def charged_kwh_per_kw(self, minutes: ArrayLike) -> Floats:
        """The energy that is left of charging at 1 kW for so many minutes."""
        rate = -np.log(self.keep)
        leaky = np.expm1(-rate * minutes) / np.expm1(-np.where(rate > 0, rate, 1))
        return np.where(rate > 0, leaky, minutes) * self.efficiency / 60

    def deadline_floor_kwh(self, time_min: np.ndarray) -> Floats:
        """The least energy at these times from which each target can still be reached (B15)."""
        # Beyond a week the floor has long met min_kwh, and keep ** minutes could underflow.
        left = np.minimum(np.maximum(self.departure_min - time_min, 0), 7 * 1440)
        kept = np.maximum(self.keep**left, 1e-200)
        floor = (self.target_kwh - self.charge_kw * self.charged_kwh_per_kw(left)) / kept
        return np.asarray(np.clip(floor, self.min_kwh, self.max_kwh))

    def _present(self, minutes: Ints) -> Flags:
        return (minutes[:, None] >= self.arrival_min) & (minutes[:, None] < self.departure_min)
