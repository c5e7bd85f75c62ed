"""Heated and cooled rooms: the first-order equivalent thermal parameter model (B1, B2 of the paper)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluator.interface.window import Flags, Floats, Ints
from evaluator.model.kind import Block, KindModel, at, parameter


@dataclass(frozen=True, kw_only=True)
class RoomModel(KindModel):
    """The fields of `evaluator.Rooms`. The state is the temperature, negated for a cooled room.

    The storage model's gain is constant, and a COP that changes is not. So each minute's state is divided by
    that minute's COP over the first one's. That moves the change into `keep` and the limits, and is exact.
    """

    name = "rooms"
    move_blocking = True

    temperature_c: Floats = parameter()
    rated_kw: Floats = parameter(by_minute=True, sign="not negative")
    resistance_c_per_kw: Floats = parameter(sign="positive")
    capacitance_kwh_per_c: Floats = parameter(sign="positive")
    cop: Floats = parameter(by_minute=True, sign="positive")
    setpoint_c: Floats = parameter(by_minute=True)
    comfort_c: Floats = parameter(sign="not negative")
    heating: Flags = parameter(bool, default=True)
    on: Flags = parameter(bool, default=True, by_minute=True)
    held: Flags = parameter(bool, default=False)
    gain_kw: Floats = parameter(default=0.0, by_minute=True)

    @cached_property
    def _ambient_c(self) -> Floats:
        given = self.window.ambient_c
        return np.array(np.nan if given is None else given, dtype=float, ndmin=1)

    @cached_property
    def _sign(self) -> Floats:
        return np.where(self.heating, 1.0, -1.0)

    @cached_property
    def _time_constant_min(self) -> Floats:
        return 60 * self.resistance_c_per_kw * self.capacitance_kwh_per_c

    @cached_property
    def _keep(self) -> Floats:
        return np.exp(-1 / self._time_constant_min)

    @cached_property
    def _lift_c_per_kw(self) -> Floats:
        """How far a steady kW moves the room from the ambient, as minutes x units."""
        return self.resistance_c_per_kw * self.cop

    @property
    def initial(self) -> Floats:
        return self._sign * self.temperature_c

    @property
    def gain(self) -> Floats:
        return np.asarray((1 - self._keep) * self._lift_c_per_kw[0])

    @property
    def has_later_needs(self) -> Flags:
        """Whether a room drifts while off, has a change of setpoint or meets too hard weather."""
        extremes_c = np.array([[self._ambient_c.min()], [self._ambient_c.max()]])
        gains_c = self.resistance_c_per_kw * np.array([self.gain_kw.min(axis=0), self.gain_kw.max(axis=0)])
        lead_c = self._sign * (self.setpoint_c[0] - extremes_c - gains_c)
        reach_c = self._lift_c_per_kw.min(axis=0) * self.rated_kw.min(axis=0)
        holds = (lead_c - self.comfort_c <= reach_c) & (lead_c >= -self.comfort_c)
        never_drifts = self.held if self.held.all() else self.held | self.on.all(axis=0)
        steady = never_drifts & (self.setpoint_c == self.setpoint_c[0]).all(axis=0)
        return np.asarray(~(steady & holds.all(axis=0)))

    def uncontrolled_state(self, level: Floats | None) -> Floats:
        return self.initial if level is None else self._sign * level

    def problems(self) -> Iterator[str]:
        ambient_c = self._ambient_c
        if len(self.bus) and not (ambient_c.ndim == 1 and len(ambient_c) and np.isfinite(ambient_c).all()):
            yield "Window.ambient_c needs finite values, since there are rooms."

    def block(self, minutes: Ints) -> Block:
        on, keep, sign = self._planned_on(minutes), self._keep, self._sign
        setpoint_c, unheated_c = _rows(self.setpoint_c, minutes), _rows(self._ambient_c[:, None], minutes)
        centre, moving = sign * setpoint_c, on | ~self.held
        if self.gain_kw.any():
            unheated_c = unheated_c + self.resistance_c_per_kw * _rows(self.gain_kw, minutes)
        rated_kw, lift_c_per_kw = _rows(self.rated_kw, minutes), _rows(self._lift_c_per_kw, minutes)
        holding_kw = sign * (setpoint_c - unheated_c) / lift_c_per_kw
        block = Block(
            min_kw=0.0,
            max_kw=on * rated_kw,
            baseline_kw=on * np.clip(holding_kw, 0, rated_kw),
            keep=np.where(moving, keep, 1.0),
            drift=moving * ((1 - keep) * sign * unheated_c),
            floor=np.where(on, centre - self.comfort_c, -np.inf),
            ceiling=np.where(on, centre + self.comfort_c, np.inf),
            goal=centre,
        )
        if len(self.cop) == 1:
            return block
        scale, before = self.state_scale(minutes), self.state_scale(np.maximum(minutes - 1, 0))
        scaled = {name: getattr(block, name) / scale for name in ("drift", "floor", "ceiling", "goal")}
        return block._replace(keep=block.keep * (before / scale), **scaled)

    def state_scale(self, minutes: Ints) -> Floats:
        """The degrees that one unit of the state stands for at each of these minutes' ends."""
        return np.asarray(at(self.cop, minutes) / self.cop[0])

    def _planned_on(self, minutes: Ints) -> Flags:
        """The paper's coarse model sees a unit only at the start of each of the window's load steps."""
        if (step_min := self.settings.load_step_min) > 1:
            minutes = np.minimum(minutes, self.window.window_min - 1)
            minutes = minutes - minutes % self.window.period_min % step_min
        return at(self.on, minutes)


def _rows(series: Floats, minutes: Ints) -> Floats:
    """`at`, but a single row where all minutes are alike, which spares the arithmetic on the others."""
    rows = series if len(series) == 1 else at(series, minutes)
    return rows[:1] if (rows == rows[:1]).all() else rows
