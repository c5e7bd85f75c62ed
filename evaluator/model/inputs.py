"""Check a window and its settings, and give each kind of device its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate
from typing import Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from evaluator.interface.errors import Unsupported
from evaluator.interface.window import Floats, Ints, Settings, Stores, Window
from evaluator.model.kind import KindModel
from evaluator.model.kinds import KINDS


@dataclass(frozen=True)
class Inputs:
    kinds: tuple[KindModel, ...]  # in the order of the plan's columns
    allowance_kw_min: Floats  # what each period may spend
    uncontrolled_level: Floats | None

    @cached_property
    def bus(self) -> Ints:
        return self.joined(lambda kind: kind.bus)

    @cached_property
    def parts(self) -> list[slice]:
        """Each kind's columns."""
        ends = list(accumulate(len(kind.bus) for kind in self.kinds))
        return [slice(first, end) for first, end in zip([0, *ends], ends, strict=False)]

    def joined(self, values: Callable[[KindModel], NDArray[Any]]) -> NDArray[Any]:
        """The kinds' arrays side by side, with a column for each device."""
        return np.concatenate([values(kind) for kind in self.kinds], axis=-1)


def _given(window: Window) -> dict[str, Mapping[str, Any]]:
    stores = window.stores or Stores(energy_kwh=[], charge_kw=0, discharge_kw=0, min_kwh=0, max_kwh=0)
    own = {one.name: getattr(stores, one.name) for one in fields(stores)}
    if stores.arrival_kwh is None:
        own["arrival_kwh"] = stores.energy_kwh
    if stores.discharge_efficiency is None:
        own["discharge_efficiency"] = stores.efficiency
    rooms = {} if window.rooms is None else {"rooms": vars(window.rooms)}
    return {**rooms, "stores": own, **window.devices}


def read_inputs(window: Window, settings: Settings) -> Inputs:
    """Raise Unsupported with every problem at once."""
    others = [name for name in KINDS if name not in ("rooms", "stores")]
    if unknown := [name for name in window.devices if name not in others]:
        raise Unsupported(
            f"Window.devices has no kind {unknown[0]!r}: use {', '.join(others)}, or register it."
        )
    problems: list[str] = []
    kinds = tuple(
        KINDS[name].read(given, window, settings, problems) for name, given in _given(window).items()
    )
    periods = window.window_min // max(1, window.period_min)
    allowance = np.array(settings.allowance_kw_min, dtype=float, ndmin=1)
    buses = np.concatenate([kind.bus for kind in kinds])
    level = None if window.uncontrolled_level is None else np.asarray(window.uncontrolled_level, float)
    rules = {
        f"Window.uncontrolled_level takes {len(buses)} finite values, one for each device.": level is None
        or (level.shape == buses.shape and np.isfinite(level).all()),
        "Window.window_min must be a positive multiple of period_min.": window.period_min > 0
        and 0 < window.window_min == periods * window.period_min,
        "Each bus must be a column of the grid's fleet_kw.": window.grid is None
        or ((buses >= 0) & (buses < window.grid.buses)).all(),
        f"allowance_kw_min takes one value or {periods}, none negative.": len(allowance) in (1, periods)
        and (allowance >= 0).all(),
        "alpha and beta must not be negative, and one must be above 0.": settings.alpha >= 0
        and settings.beta >= 0
        and settings.alpha + settings.beta > 0,
        "gap must be at least 0 and below 1.": 0 <= settings.gap < 1,
        "waste_gain must be from 0 to 1.": 0 <= settings.waste_gain <= 1,
        'The shape "battery" needs the method "causal" and the engine "fast".': settings.shape != "battery"
        or (settings.method, settings.engine) == ("causal", "fast"),
        "battery_duration_h must be above 0.": settings.battery_duration_h is None
        or 0 < settings.battery_duration_h < np.inf,
        "storage_step_min and load_step_min must be at least 1.": settings.storage_step_min >= 1
        and settings.load_step_min >= 1,
    }
    for name, choices in _CHOICES.items():
        rules[f"{name} must be one of {', '.join(choices)}."] = getattr(settings, name) in choices
    problems += [message for message, holds in rules.items() if not holds]
    if problems:
        raise Unsupported("\n".join(problems))
    return Inputs(kinds, np.full(periods, allowance * settings.spend_allowance), level)


_CHOICES = {
    name: get_args(get_type_hints(Settings)[name])
    for name in ("method", "objective", "engine", "inner_master", "shape")
}
