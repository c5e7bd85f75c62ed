"""The devices minute by minute over the window and the two days after it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from evaluator.interface.window import LOOK_AHEAD_MIN, Flags, Floats, Ints
from evaluator.model.inputs import Inputs
from evaluator.model.reach import Dynamics, make_viable

# Minutes x devices that are held at once, at 8 bytes in each of about a dozen arrays. More made `paper-day`
# slower to prepare, and fewer did so for 10,600 devices on a feeder.
_CHUNK_CELLS = 200_000
_BEYOND = 1e-7  # C or kWh: more than the rounding that two days of states gather


@dataclass(frozen=True)
class Horizon(Dynamics):
    """Some of the devices. Between floor and ceiling later limits can be kept."""

    column: Ints  # of each device in the window's plan
    bus: Ints
    resting_kw: Floats  # 0, or a negative baseline
    uncontrolled_kw: Floats

    def mirrored(self) -> Horizon:
        """With states and powers negated, so that what holds of floors holds of ceilings.

        Discharging is counted without its losses, which understates the room that it makes.
        """
        return replace(
            self,
            initial=-self.initial,
            drain=self.gain,
            drift=-self.drift,
            min_kw=-self.max_kw,
            max_kw=-self.min_kw,
            floor=-self.ceiling,
            ceiling=-self.floor,
            resting_kw=-self.max_kw,
            uncontrolled_kw=-self.uncontrolled_kw,
        )

    def latest_kw(self, window_min: int) -> Floats:
        """The window's lowest trajectory, and from there each device drawing as little and as late as it can.

        After the window no device is counted on to feed in more than it would at rest.
        """
        least_kw = np.vstack([self.min_kw[:window_min], self.resting_kw[window_min:]])
        return replace(self, min_kw=least_kw).nearest_kw(least_kw)

    def ease(self, least: Floats, most: Floats, uncontrolled: Floats) -> None:
        """In place: ask only that no device be further beyond its limits than these uncontrolled states.

        Beyond a limit a device protects itself, so its power is fixed wherever it may be there.
        """
        self.floor[:], self.ceiling[:] = np.minimum(least, uncontrolled), np.maximum(most, uncontrolled)
        self.give_way()
        floor, ceiling = np.maximum(self.floor, least), np.minimum(self.ceiling, most)
        below = self.states(replace(self, floor=floor).nearest_kw(self.min_kw)) < least - _BEYOND
        above = self.states(replace(self, ceiling=ceiling).nearest_kw(self.max_kw)) > most + _BEYOND
        self.floor[~below], self.ceiling[~above] = floor[~below], ceiling[~above]
        self.min_kw[below] = self.max_kw[below]
        self.max_kw[above] = self.min_kw[above]


def chunks(devices: int, minutes: int) -> list[slice]:
    """Runs of devices whose arrays are small enough to stay in the processor's cache."""
    size = max(1, _CHUNK_CELLS // minutes)
    return [slice(first, first + size) for first in range(0, devices, size)]


def horizons(inputs: Inputs, chosen: Flags, eased: bool = False) -> Iterator[Horizon]:
    """The chosen devices, a few at a time.

    They come as near to their limits as they can, or if `eased` just as near as they would uncontrolled.
    """
    for kind, part in zip(inputs.kinds, inputs.parts, strict=True):
        minutes, devices = np.arange(kind.window.window_min + LOOK_AHEAD_MIN), np.flatnonzero(chosen[part])
        if not len(devices):
            continue
        level = inputs.uncontrolled_level
        uncontrolled = kind.uncontrolled_state(None if level is None else level[part])
        for chunk in chunks(len(devices), len(minutes)):
            own = devices[chunk]
            some = kind.subset(own)
            block = some.full_block(minutes)
            initial, gain, drain = (
                np.array(values, float) for values in (some.initial, some.gain, some.drain)
            )
            limits = (block.floor.copy(), block.ceiling.copy()) if eased else None
            if eased:  # that changes the limits on the power too
                block = block._replace(min_kw=block.min_kw.copy(), max_kw=block.max_kw.copy())
            uncontrolled_kw = make_viable(
                np.array(uncontrolled[own], float),
                block.keep,
                block.drift,
                gain,
                drain,
                block.min_kw,
                block.max_kw,
                block.baseline_kw,
                block.goal,
                block.floor,
                block.ceiling,
            )
            horizon = Horizon(
                column=part.start + own,
                bus=some.bus,
                initial=initial,
                gain=gain,
                drain=drain,
                keep=block.keep,
                drift=block.drift,
                min_kw=block.min_kw,
                max_kw=block.max_kw,
                floor=block.floor,
                ceiling=block.ceiling,
                resting_kw=np.minimum(
                    np.maximum(np.minimum(block.baseline_kw, 0.0), block.min_kw), block.max_kw
                ),
                uncontrolled_kw=uncontrolled_kw,
            )
            if limits:
                horizon.ease(*limits, uncontrolled=block.goal)
            yield horizon


def joined(parts: Iterable[Horizon], minutes: int) -> Horizon:
    """Their first minutes as one, in new arrays."""
    arrays = [[getattr(part, one.name) for one in fields(part)] for part in parts]
    return Horizon(
        *(
            np.hstack([one[:minutes] if one.ndim == 2 else one for one in same])
            for same in zip(*arrays, strict=True)
        )
    )
