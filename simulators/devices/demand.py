"""What the devices are asked for during one minute: a setpoint at its start, and those that land in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Floats, Ints


class Demand(NamedTuple):
    start_kw: Floats  # NaN for a device that runs uncontrolled
    # The setpoints that land, sorted by device and then by time.
    device: Ints = np.zeros(0, np.int64)
    at: Floats = np.zeros(0)  # share of the minute that has passed
    power_kw: Floats = np.zeros(0)

    def part(self, devices: slice) -> Demand:
        """That of some neighbouring devices, numbered from 0."""
        own = (self.device >= devices.start) & (self.device < devices.stop)
        return Demand(
            self.start_kw[devices], self.device[own] - devices.start, self.at[own], self.power_kw[own]
        )

    def with_part(self, devices: slice, part: Demand) -> Demand:
        first, end = np.searchsorted(self.device, [devices.start, devices.stop])
        return Demand(
            np.concatenate([self.start_kw[: devices.start], part.start_kw, self.start_kw[devices.stop :]]),
            np.concatenate([self.device[:first], part.device + devices.start, self.device[end:]]),
            np.concatenate([self.at[:first], part.at, self.at[end:]]),
            np.concatenate([self.power_kw[:first], part.power_kw, self.power_kw[end:]]),
        )

    def before_kw(self) -> Floats:
        """The setpoint that each landing one replaces."""
        before = self.start_kw[self.device]
        follows = self.device[1:] == self.device[:-1]
        before[1:][follows] = self.power_kw[:-1][follows]
        return before

    def end_kw(self) -> Floats:
        end = self.start_kw.copy()
        last = np.diff(self.device, append=-1) != 0
        end[self.device[last]] = self.power_kw[last]
        return end

    def mean_kw(self) -> Floats:
        if not len(self.device):
            return self.start_kw
        return self.start_kw + self._by_device((self.power_kw - self.before_kw()) * (1 - self.at))

    def lagged_kw(self, output_kw: Floats, lag_min: Floats) -> tuple[Floats, Floats]:
        """The mean and the last power of a first-order response that starts from `output_kw`."""
        lag = np.maximum(lag_min, 1e-30)
        reached = -np.expm1(-1 / lag)
        behind = output_kw - self.start_kw
        mean, end = self.start_kw + behind * lag * reached, self.start_kw + behind * (1 - reached)
        if not len(self.device):
            return mean, end
        step, rest, lag = self.power_kw - self.before_kw(), 1 - self.at, lag[self.device]
        reached = -np.expm1(-rest / lag)
        return mean + self._by_device(step * (rest - lag * reached)), end + self._by_device(step * reached)

    def _by_device(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.device, values, len(self.start_kw)), float)
