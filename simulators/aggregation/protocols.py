"""How the aggregator's decisions become messages, and what it then expects the devices to be asked for."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.study import Study
from simulators.aggregation.aggregator import Situation
from simulators.aggregation.timed_feedback import blended_kw
from simulators.estimation.prediction import Predictor
from simulators.messages import Messages, join, select, setpoint_messages
from simulators.state import Arrays


class Setpoints:
    """One power for each device, which acts when it lands.

    With notice, the first setpoint for a period is held back, so that hardly any lands before the period.
    """

    def __init__(self, study: Study, model: Predictor) -> None:
        self._physics, self._timing = model.physics, model.timing
        self.useful_s = float(model.timing.least_down_s.max())

    def departures(self, minute: int, starts_min: list[int], after_s: float) -> tuple[Floats, Ints]:
        """When each device's message leaves in this minute, and which of these periods it is meant for."""
        if len(starts_min) == 1:  # the running period, which has begun
            least_s = self._timing.least_down_s
            return np.maximum(60 * (starts_min[0] - minute) - least_s, after_s), np.zeros(
                len(least_s), np.int64
            )
        release_s = 60 * (np.array(starts_min)[:, None] - minute) - self._timing.least_down_s
        period = (release_s < 60).sum(axis=0) - 1
        return np.maximum(np.take_along_axis(release_s, period[None], 0)[0], after_s), period

    def publish(self, minute: int, start_min: int, low_kw: Floats, high_kw: Floats) -> None:
        """Take note of a new plan's two trajectories, as minutes x devices."""

    def send(
        self, now: Situation, decided_kw: Floats, correction_kw: Floats, ahead_min: int
    ) -> tuple[Messages, Floats]:
        """This minute's messages, and the table for the estimator, with at least `ahead_min` rows if known.

        `decided_kw` has the first minutes' setpoints. Later ones are the plan's, and until the end of that
        period they keep the last one's `correction_kw`.
        """
        relay = self._physics.relay
        table_kw = self._extended_kw(now, decided_kw, correction_kw * ~relay, ahead_min)
        if np.count_nonzero(now.leaves_s):
            table_kw[0] = blended_kw(now.estimate.sent_kw[-1], table_kw[0], now.leaves_s / 60, relay)
        return _leaving(setpoint_messages(now.minute, decided_kw[0]), now), table_kw

    def _extended_kw(self, now: Situation, decided_kw: Floats, correction_kw: Floats, rows: int) -> Floats:
        decided = len(decided_kw)
        if rows <= decided:
            return decided_kw.copy()
        table_kw = np.concatenate([one.plan_kw for one in (now, *now.ahead)])[:rows]
        ends = np.cumsum([len(one.plan_kw) for one in (now, *now.ahead)])
        corrected = slice(decided, ends[np.searchsorted(ends, decided)])
        table_kw[corrected] = np.clip(
            table_kw[corrected] + correction_kw, self._physics.min_kw, self._physics.max_kw
        )
        table_kw[:decided] = decided_kw
        return table_kw

    def snapshot(self) -> Arrays:
        return {}

    def restore(self, state: Arrays) -> None:
        """Go on from what `snapshot` returned."""


class Schedules(Setpoints):
    """For each device, the setpoints of the coming minutes whose commands are known."""

    def __init__(self, study: Study, model: Predictor) -> None:
        super().__init__(study, model)
        self.useful_s = math.inf
        self._rows = study.scenario.communication.schedule_min + math.ceil(model.timing.down_s.max() / 60)

    def departures(self, minute: int, starts_min: list[int], after_s: float) -> tuple[Floats, Ints]:
        size = self._physics.layout.size
        return np.full(size, after_s), np.zeros(size, np.int64)

    def send(
        self, now: Situation, decided_kw: Floats, correction_kw: Floats, ahead_min: int
    ) -> tuple[Messages, Floats]:
        table_kw = self._extended_kw(now, decided_kw, correction_kw, max(self._rows, ahead_min))
        messages, table_kw = self._encoded(now, table_kw)
        lands_min = (self._timing.down_s + now.leaves_s) / 60
        reached = math.ceil(lands_min.max())
        table_kw = np.concatenate(
            [table_kw, table_kw[-1:].repeat(max(reached + 1 - len(table_kw), 0), axis=0)]
        )
        for row in range(reached):
            before_kw = now.estimate.intended_kw(row)
            table_kw[row] = blended_kw(before_kw, table_kw[row], lands_min - row, self._physics.relay)
        return _leaving(messages, now), table_kw

    def _encoded(self, now: Situation, table_kw: Floats) -> tuple[Messages, Floats]:
        """The messages, and the setpoints that they stand for."""
        messages = setpoint_messages(now.minute, table_kw[0])
        return messages | {"schedule_kw": _padded(table_kw, self._rows)}, table_kw


class Broadcast(Schedules):
    """One message for all with the coming minutes' positions, and to each device its two trajectories.

    Trajectories are sent again until a report acknowledges them, each time that it is overdue.
    """

    def __init__(self, study: Study, model: Predictor) -> None:
        super().__init__(study, model)
        timing, scenario = model.timing, study.scenario
        self._length = scenario.time.window_min + math.ceil(scenario.dispatch.notice_s / 60)
        self._answer_min = (timing.down_s // 60).astype(np.int64) + 1 + timing.report_age_min
        self._plan_kw = np.zeros((2, 0, model.layout.size))  # both trajectories, from `_published_min` on
        self._published_min = 0
        self._due_min = np.zeros(model.layout.size, np.int64)

    def publish(self, minute: int, start_min: int, low_kw: Floats, high_kw: Floats) -> None:
        new_kw = np.array([low_kw, high_kw])[:, max(minute - start_min, 0) :]
        old_kw = self._plan_kw[:, minute - self._published_min :]
        if not old_kw.shape[1]:
            old_kw = new_kw[:, :1]
        before = max(start_min - minute, 0)
        gap_kw = old_kw[:, np.minimum(np.arange(before), old_kw.shape[1] - 1)]
        self._plan_kw = np.concatenate([gap_kw, new_kw, old_kw[:, before + new_kw.shape[1] :]], axis=1)
        self._published_min = minute
        self._due_min = np.full(len(self._due_min), minute)

    def _encoded(self, now: Situation, table_kw: Floats) -> tuple[Messages, Floats]:
        plan_kw = self._plan_kw[:, now.minute - self._published_min :]
        low_kw, high_kw = plan_kw[:, np.minimum(np.arange(len(table_kw)), plan_kw.shape[1] - 1)]
        planned = np.concatenate([one.present for one in (now, *now.ahead)])[: len(table_kw)]
        there = np.where(planned == planned[0], now.reported_present, planned)
        width_kw, above_kw = ((there * (one_kw - low_kw)).sum(axis=1) for one_kw in (high_kw, table_kw))
        position = np.clip(
            np.divide(above_kw, width_kw, np.full(len(table_kw), 0.5), where=width_kw > 0), 0, 1
        )
        table_kw = low_kw + position[:, None] * (high_kw - low_kw)

        size, everyone = low_kw.shape[1], setpoint_messages(now.minute, table_kw[0])
        positions = np.broadcast_to(_padded(position[:, None], self._rows), (size, self._rows))
        nothing = np.broadcast_to(np.nan, (size, self._length))
        batches = [everyone | {"position": positions, "low_kw": nothing, "high_kw": nothing}]
        due = (now.estimate.reports.plan_min < self._published_min) & (self._due_min <= now.minute)
        if np.count_nonzero(due):
            self._due_min = np.where(due, now.minute + self._answer_min, self._due_min)
            own = {
                name: _padded(one, self._length)
                for name, one in zip(("low_kw", "high_kw"), plan_kw, strict=True)
            }
            batches.append(select(everyone | {"position": np.full(positions.shape, np.nan), **own}, due))
        return join(batches), table_kw

    def snapshot(self) -> Arrays:
        published_min = np.asarray(self._published_min)
        return {"plan_kw": self._plan_kw, "published_min": published_min, "due_min": self._due_min}

    def restore(self, state: Arrays) -> None:
        if state:
            self._plan_kw, self._due_min = state["plan_kw"], state["due_min"]
            self._published_min = int(state["published_min"])


PROTOCOLS: dict[str, type[Setpoints]] = {"setpoint": Setpoints, "schedule": Schedules, "broadcast": Broadcast}


def _padded(table: Floats, length: int) -> Floats:
    """Minutes x devices as a column of messages: a row for each device, filled up with NaN."""
    series = np.full((table.shape[1], length), np.nan)
    series[:, : len(table)] = table[:length].T
    return series


def _leaving(messages: Messages, now: Situation) -> Messages:
    return (
        messages | {"after_s": now.leaves_s[messages["device"]]}
        if np.count_nonzero(now.leaves_s)
        else messages
    )
