"""Build the evaluator's window from the estimated state and the forecast."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from evaluator.interface.window import LOOK_AHEAD_MIN, Grid, Rooms, Settings, Stores, Window
from scenarios.arrays import Flags, Floats, Ints
from scenarios.study import Study
from simulators.devices.model import Belief
from simulators.devices.physics import Physics
from simulators.estimation.estimator import Estimate


def settings_of(study: Study) -> Settings:
    keys = {**vars(study.scenario.evaluation), **vars(study.scenario.tracking)}
    return Settings(**{field.name: keys[field.name] for field in dataclasses.fields(Settings)})


@dataclass(frozen=True)
class Forecast:
    """A window, and how its columns map to the devices."""

    window: Window
    device: Ints  # for each column
    active: Flags  # minutes x columns: on, or plugged in
    baseline_kw: Floats  # minutes x devices, whether on or not

    @property
    def store_columns(self) -> slice:
        """Those of the batteries and the cars' visits, which follow the rooms'."""
        rooms, stores = self.window.rooms, self.window.stores
        first = np.size(rooms.temperature_c) if rooms else 0
        return slice(first, first + (np.size(stores.energy_kwh) if stores else 0))

    def declared_kw(self) -> Floats:
        """The fleet's baseline in each minute: that of the devices that are counted on."""
        return np.asarray((self.baseline_kw * (self.by_device(self.active) > 0)).sum(axis=1))

    def by_device(self, columns: np.ndarray) -> Floats:
        """Turn the first minutes x columns into minutes x devices, with 0 where a device is not active."""
        minutes, size = len(columns), self.baseline_kw.shape[1]
        cell = np.arange(minutes)[:, None] * size + self.device
        summed = np.bincount(cell.ravel(), (columns * self.active[:minutes]).ravel(), minutes * size)
        return summed.reshape(minutes, size).astype(float, copy=False)


class Forecaster:
    def __init__(self, study: Study, grid: Grid | None) -> None:
        self._study, self._grid, self._physics = study, grid, Physics.of_forecast(study)

    def forecast(
        self, estimate: Estimate, window_min: int, previous_command_kw: float | None = None
    ) -> Forecast:
        study, physics, surprises = self._study, self._physics, estimate.surprises
        beliefs = [
            (model, part, Belief(state, now, told, surprises.off_plan[part]))
            for (model, part, state, now), told in zip(
                physics.each(estimate.body, estimate.conditions), surprises.kinds, strict=True
            )
        ]
        reach_min = window_min + LOOK_AHEAD_MIN
        minutes = np.arange(estimate.minute, min(estimate.minute + reach_min, len(study.clock_min)))
        kinds = [model.forecast(belief, window_min, minutes) for model, _, belief in beliefs]
        devices = [part.start + kind.device for (_, part, _), kind in zip(beliefs, kinds, strict=True)]
        given = {
            model.name: {**kind.fields, "bus": physics.layout.bus_column[device]}
            for model, kind, device in zip(physics.models, kinds, devices, strict=True)
            if len(device)
        }
        rooms, stores = given.pop("rooms", None), given.pop("stores", None)
        window = Window(
            rooms=Rooms(**rooms) if rooms else None,
            stores=Stores(**stores) if stores else None,
            devices=given,
            uncontrolled_level=estimate.uncontrolled.level[np.concatenate(devices)],
            ambient_c=study.ambient_c[minutes] if study.scenario.weather else None,
            window_min=window_min,
            period_min=study.scenario.time.period_min,
            grid=self._grid,
            start_min=estimate.minute,
            previous_command_kw=previous_command_kw,
        )
        return Forecast(
            window,
            np.concatenate(devices),
            np.hstack([kind.present for kind in kinds]),
            np.hstack([kind.baseline_kw for kind in kinds]),
        )
