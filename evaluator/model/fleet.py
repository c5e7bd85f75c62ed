"""Join the kinds of device into one storage model, with limits that can all be met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evaluator.interface.window import Flags, Floats, Ints, Settings, Window
from evaluator.model.horizon import Horizon, chunks, horizons
from evaluator.model.inputs import Inputs, read_inputs
from evaluator.model.kind import Block
from evaluator.model.problem import StorageModel


@dataclass(frozen=True)
class Duties:
    """What a schedule behind the feeder asks of some devices in the window."""

    column: Ints
    end_range: Floats  # each one's lowest and highest state at the window's end
    changes: Flags  # minutes x devices: where its power changes, which a store must be free to follow
    eased: Horizon | None  # limits in place of their own, where those would add to an overload


def build_fleet(
    window: Window, settings: Settings, inputs: Inputs | None = None, duties: Sequence[Duties] = ()
) -> StorageModel:
    inputs, minutes = inputs or read_inputs(window, settings), window.window_min
    joined = {name: np.empty((minutes, len(inputs.bus))) for name in Block._fields if name != "goal"}
    for kind, part in zip(inputs.kinds, inputs.parts, strict=True):
        for some in chunks(len(kind.bus), minutes):
            block = kind.subset(some).block(np.arange(minutes))
            for name, values in joined.items():
                values[:, part][:, some] = getattr(block, name)
    floor, ceiling = joined["floor"], joined["ceiling"]
    for later in horizons(inputs, inputs.joined(lambda kind: kind.has_later_needs)):
        floor[:, later.column], ceiling[:, later.column] = later.floor[:minutes], later.ceiling[:minutes]
    for eased in (one.eased for one in duties if one.eased):
        for name in ("min_kw", "max_kw", "floor", "ceiling"):
            joined[name][:, eased.column] = getattr(eased, name)
    for one in duties:
        last = (-1, one.column)
        floor[last] = np.clip(one.end_range[0], floor[last], ceiling[last])
        ceiling[last] = np.clip(one.end_range[1], floor[last], ceiling[last])
    fleet = StorageModel(
        **joined,
        initial=inputs.joined(lambda kind: kind.initial),
        gain=inputs.joined(lambda kind: kind.gain),
        drain=inputs.joined(lambda kind: kind.drain),
        new_step=np.ones(floor.shape, bool),
        bus=inputs.bus,
        move_blocking=inputs.joined(lambda kind: np.full(len(kind.bus), kind.move_blocking)),
        stores_energy=inputs.joined(lambda kind: np.full(len(kind.bus), kind.stores_energy)),
    )
    fleet.give_way()
    for kind, part in zip(inputs.kinds, inputs.parts, strict=True):
        fleet.new_step[:, part] = kind.step_starts(fleet, part)
    for one in duties:
        fleet.new_step[:, one.column] |= one.changes & fleet.stores_energy[one.column]
    return fleet
