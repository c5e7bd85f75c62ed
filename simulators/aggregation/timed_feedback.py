"""The feedback aggregator for messages that say when they apply: it plays the coming minutes on its model."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.aggregation.aggregator import Situation
from simulators.aggregation.feedback import Feedback
from simulators.aggregation.sharing import Aim, Ranges, pinned
from simulators.devices.model import clip
from simulators.estimation.estimator import Estimate
from simulators.estimation.foresight import after_a_minute

# Minutes that are played after a message has landed: its own, and one in case the next message is lost.
_PLAYED_MIN = 2
_POSITIONS = np.linspace(0, 1, 41)
_ROUNDING_KW = 1e-6


class TimedFeedback(Feedback):
    """Each minute is decided as without delay, except for the devices that it is too late to tell."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._broadcast = study.scenario.communication.protocol == "broadcast"
        self._period_min = study.scenario.time.period_min
        self._unheard = np.zeros(len(self._all), bool)

    def schedule_kw(self, now: Situation, least_min: int) -> Floats:
        """The setpoints of this minute and the next few: at least so many, if their commands are known."""
        estimate, reports = now.estimate, now.estimate.reports
        delay_min = self._model.timing.down_s / 60
        lands_min = np.maximum(delay_min + now.leaves_s / 60, 0.0)
        self._unheard = super()._deaf(estimate)
        self._begin(now)
        rows = []
        for ahead, then in enumerate(now.minutes(max(math.ceil(lands_min.max()) + _PLAYED_MIN, least_min))):
            before_kw, too_late = now.estimate.intended_kw(ahead), lands_min >= ahead + 1
            if np.count_nonzero(self._unheard):  # a device that is cut off follows the last schedule it got
                # An on/off unit is planned anew each minute, so only its report tells what it holds.
                reported = self._physics.relay & (
                    reports.minute >= then.minute - then.minute % self._period_min
                )
                held_kw = np.where(reported | (reports.held_min < then.known_min), reports.held_kw, before_kw)
                estimate = replace(estimate, reports=replace(reports, held_kw=held_kw))
            row_kw = self._row_kw(replace(then, estimate=estimate), before_kw, too_late)
            if not ahead:
                first = self._owed_kw_min, self._guard, self.held_by_feeder
            # A message may be quicker than usual, and should then bring the new command.
            outdated = too_late & (then.minute - delay_min // 1 < then.known_min) & ~self._physics.relay
            rows.append(np.where(outdated, then.plan_kw[0], row_kw))
            acting_kw = blended_kw(before_kw, row_kw, lands_min - ahead, self._physics.relay)
            estimate = after_a_minute(self._model, estimate, acting_kw)
        self._owed_kw_min, self._guard, self.held_by_feeder = first
        return np.array(rows)

    def _row_kw(self, now: Situation, before_kw: Floats, too_late: Flags) -> Floats:
        aim, choices, coasting_kw = self._survey(now)
        if np.count_nonzero(too_late):
            alone_kw = self._physics.limits(now.estimate.body, now.estimate.conditions).uncontrolled_kw
            asked_kw = np.where(np.isnan(before_kw), alone_kw, before_kw)
            kept_kw = self._response_kw(now, asked_kw, choices, coasting_kw)
            choices = pinned(choices, too_late, kept_kw)
        # A minute that it is too late for keeps what was sent, which holds on if no later command is known.
        if self._broadcast and not too_late.all():
            return self._on_one_position(now, aim, choices, coasting_kw)
        return self._shared_kw(now, aim, choices, coasting_kw)

    def _on_one_position(
        self, now: Situation, aim: Aim, choices: Ranges, coasting_kw: Floats | float
    ) -> Floats:
        """Every device at the one position between its trajectories that comes nearest the total."""
        low_kw, width_kw = now.low_kw[0], now.high_kw[0] - now.low_kw[0]
        planned = float((now.plan_kw[0] - low_kw).sum() / width_kw.sum()) if width_kw.sum() > 0 else 0.5

        def missing_kw(positions: Floats) -> Floats:
            drawn_kw = self._response_kw(now, low_kw + positions[:, None] * width_kw, choices, coasting_kw)
            drawn_kw = np.where(
                self._unheard, clip(choices.start_kw, choices.least_kw, choices.most_kw), drawn_kw
            )
            return np.asarray(aim.total_kw - drawn_kw @ aim.weight)

        position = planned
        if abs(missing_kw(np.array([planned]))[0]) > _ROUNDING_KW:
            crossing = np.interp(0.0, -missing_kw(_POSITIONS), _POSITIONS)
            tried = np.array([planned, crossing, *_POSITIONS])
            errors_kw = np.abs(missing_kw(tried))
            best = tried[errors_kw <= errors_kw.min() + _ROUNDING_KW]
            position = best[np.abs(best - planned).argmin()]
        self.correction_kw = (position - planned) * width_kw
        setpoints_kw: Floats = low_kw + position * width_kw
        return setpoints_kw

    def _response_kw(
        self, now: Situation, setpoints_kw: Floats, choices: Ranges, coasting_kw: Floats | float
    ) -> Floats:
        physics, full_kw = self._physics, self._physics.full_kw(now.estimate.conditions)
        asked_kw = np.where(physics.relay, (setpoints_kw > full_kw / 2) * physics.max_kw, setpoints_kw)
        asked_kw = np.where(asked_kw < physics.min_charge_kw, np.minimum(asked_kw, 0.0), asked_kw)
        return clip(coasting_kw + self._landing.reached * asked_kw, choices.least_kw, choices.most_kw)

    def _deaf(self, estimate: Estimate) -> Flags:
        return self._unheard


def blended_kw(before_kw: Floats, after_kw: Floats, lands: Floats, relay: Flags) -> Floats:
    """A minute's mean setpoint, if a new one lands after this share of it. A relay takes the last one."""
    share = np.where(relay | np.isnan(before_kw), lands >= 1, np.clip(lands, 0, 1))
    return np.where(share == 0, after_kw, after_kw + share * (before_kw - after_kw))
