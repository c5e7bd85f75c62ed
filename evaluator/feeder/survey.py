"""What the whole fleet and the background would do to the feeder in the window and the two days after it."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from evaluator import tuning
from evaluator.feeder.background import FeederView
from evaluator.feeder.demand import demand_of
from evaluator.interface.window import LOOK_AHEAD_MIN, Flags, Floats, Ints, Settings, Window
from evaluator.model.inputs import Inputs


class Survey:
    """Also keeps which limits have given way to the background.

    An episode is a run of minutes in which the feeder breaks a limit without the fleet. If the fleet cannot
    mend all of it, the limit becomes "no worse than with the fleet uncontrolled" throughout the episode.
    """

    def __init__(self, feeder: FeederView, inputs: Inputs, window: Window, settings: Settings) -> None:
        self.feeder, buses = feeder, feeder.grid.buses
        self.edges = edges = _edges(window, settings)
        self.slot = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        minutes, shape = np.arange(edges[-1]), (edges[-1], buses)

        # Minutes in which the background is as in the one before need no flow of their own.
        alone = feeder.grid.flow(feeder.start_min + minutes, np.zeros(shape))
        self._diverges = np.asarray(np.isnan(alone).any(axis=1))
        changes = (alone[1:] != alone[:-1]).any(axis=1) & ~(self._diverges[1:] & self._diverges[:-1])
        self.checked_min: Ints = np.union1d(edges[:-1], np.flatnonzero(changes) + 1)
        self._broken = np.hstack([alone > feeder.grid.upper, alone < feeder.grid.lower])
        self._gave_way = np.zeros(self._broken.shape, bool)

        any_broken = bool(self._broken.any())
        demand = partial(demand_of, inputs, edges=edges, window_min=window.window_min, buses=buses)
        self.demands = [drawing := demand(1, extremes=any_broken)]
        # Devices that are never made to feed in cannot break a limit on that which the background keeps.
        if any_broken or drawing.must_feed_in.any():
            self.demands.append(demand(-1, extremes=False))
        self.uncontrolled_kw = drawing.uncontrolled_kw
        self.reach_kw = max(float(drawing.size_kw.sum()), 1e-3)
        # The uncontrolled fleet's values in each minute in which they have been needed.
        self._uncontrolled: dict[int, Floats] = {}
        if any_broken:
            self._concede_hopeless(drawing.extremes_kw, settings.network)

    def diverges(self, minutes: Ints) -> Flags:
        """Whether the flow has no solution even without the fleet."""
        return np.asarray(self._diverges[minutes])

    def background_breaks(self, minutes: Ints) -> Flags:
        """Whether the background breaks a limit that has not given way."""
        return np.asarray((self._broken[minutes] & ~self._gave_way[minutes]).any(axis=1))

    def gave_way(self, column: int) -> Flags:
        return self._gave_way[:, column]

    def concede(self, column: int, minutes: Ints) -> bool:
        """Let a limit give way in the episodes that hold these minutes. Return whether any is new."""
        broken = self._broken[:, column]
        if not (minutes := minutes[broken[minutes] & ~self._gave_way[minutes, column]]).size:
            return False
        episode = np.cumsum(np.diff(broken, prepend=False) & broken)
        self._gave_way[:, column] |= broken & np.isin(episode, episode[minutes])
        return True

    def uncontrolled(self, minutes: Ints) -> Floats:
        """The uncontrolled fleet's values in at least one minute, as minutes x limits."""
        if new := [minute for minute in minutes.tolist() if minute not in self._uncontrolled]:
            values = self.feeder.values(np.array(new), self.uncontrolled_kw[new])
            self._uncontrolled.update(zip(new, values, strict=True))
        return np.array([self._uncontrolled[minute] for minute in minutes.tolist()])

    def conceded(self, minutes: Ints) -> Floats:
        """Minutes x limits: the uncontrolled fleet's value where a limit has given way, or else -inf."""
        values = np.full((len(minutes), len(self.feeder.ratings)), -np.inf)
        if len(cases := np.flatnonzero(self._gave_way[minutes].any(axis=1))):
            uncontrolled = self.uncontrolled(minutes[cases])
            values[cases] = np.where(self._gave_way[minutes[cases]], np.fmax(uncontrolled, -np.inf), -np.inf)
        return values

    def limits(self, minutes: Ints) -> Floats:
        return np.asarray(np.maximum(self.feeder.ratings, self.conceded(minutes)))

    def _concede_hopeless(self, extremes_kw: Floats, trying: bool) -> None:
        """Spare the schedule the episodes that the fleet cannot mend at any power."""
        feeder, minutes = self.feeder, self.checked_min[self.background_breaks(self.checked_min)]
        hopeless = self._broken[minutes]
        for share in (-1, -0.3, -0.05, 0.05, 0.3, 1) if trying else ():
            # The whole range may overshoot, and break the limit from the other side.
            if len(cases := np.flatnonzero(hopeless.any(axis=1))):
                point_kw = abs(share) * extremes_kw[int(share > 0), minutes[cases]]
                hopeless[cases] &= ~(feeder.values(minutes[cases], point_kw) <= feeder.ratings)
        for column in np.flatnonzero(hopeless.any(axis=0)):
            self.concede(int(column), minutes[hopeless[:, column]])


def _edges(window: Window, settings: Settings) -> Ints:
    """The slots' first minutes, and the last one's end.

    A store can hold its power through each slot. As time goes on slots are only ever split, so a schedule
    that one window finds is open to the next.
    """
    period_min, step_min = window.period_min, math.gcd(settings.storage_step_min, window.period_min)
    lengths = [length for length in range(step_min, period_min + 1, step_min) if period_min % length == 0]
    fine_min = max([length for length in lengths if length <= tuning.FINE_SLOT_MIN] or lengths[:1])
    end_min = window.window_min + LOOK_AHEAD_MIN
    starts = np.arange(0, end_min, fine_min)
    count = (window.start_min + starts) // fine_min
    near = (starts < window.window_min + tuning.FINE_SLOTS_FOR_MIN) & (
        count % max(1, tuning.FINE_SLOT_MIN // fine_min) == 0
    )
    kept = (starts <= window.window_min) | near | (count % max(1, tuning.COARSE_SLOT_MIN // fine_min) == 0)
    return np.append(starts[kept], end_min)
