"""The aggregator that corrects the plan from telemetry, and allows for the delay.

It never reacts to the fleet's measured error, most of which is setpoints still in flight. It predicts what
each device can do when a setpoint lands, and shares out the rest. So no loop closes around the delay.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.aggregation.aggregator import Situation
from simulators.aggregation.feeder_guard import FeederGuard
from simulators.aggregation.landing import Landing
from simulators.aggregation.room_claims import room_claims
from simulators.aggregation.sharing import Aim, Ranges, share
from simulators.aggregation.sparing import Sparing
from simulators.aggregation.waking import Waking
from simulators.channel.timing import MISSED_IN_A_BURST
from simulators.devices.model import Limits
from simulators.devices.physics import FleetConditions, FleetState
from simulators.estimation.estimator import Estimate
from simulators.estimation.prediction import Predictor
from simulators.offering.margins.resting import Resting
from simulators.offering.margins.slips import Slips

# This far from its setpoint, in shares of `comfort_c`, an on/off unit may refuse its plan. A thermostat stays
# within 0.5.
_NEAR_LIMIT = 0.7


class Feedback:
    """The default aggregator. It corrects the plan by each device's predicted state."""

    def __init__(self, study: Study) -> None:
        self._model = model = Predictor(study)
        self._physics, layout = model.physics, model.layout
        self._all = np.arange(layout.size)
        self._study = study
        self._guard: FeederGuard | None = None
        self.held_by_feeder = False  # in the last minute
        self.correction_kw = np.zeros(layout.size)  # of the plan, in the last decision
        self._owed_kw_min = np.zeros(layout.size)  # planned and not drawn since the band was evaluated

        self._landing = Landing(model)

        target = study.scenario.evaluation.delivery_target
        self._sparing = None if target is None else Sparing(study, target)
        self._slips = None if target is None else Slips(study, target)
        self._resting = None if target is None else Resting(study, target)
        self.band_rests = False  # whether the band in force does without the units that can rest
        self.waking = Waking(study, layout.size)

        # Only the kind of each link is used, never the times of its outages.
        links = study.links
        self._bursts = np.array([bool(one.down.burst_min or one.down.outages) for one in links])[layout.link]
        shared = [bool(one.down.outages) and one.down.outages == one.up.outages for one in links]
        self._fail_together = np.array(shared)[layout.link]

    def setpoints_kw(self, now: Situation) -> Floats:
        self._begin(now)
        return self._shared_kw(now, *self._survey(now))

    def _begin(self, now: Situation) -> None:
        if self._resting:
            self.waking.resting = self._resting.units(now.estimate) & self.band_rests

    def _survey(self, now: Situation) -> tuple[Aim, Ranges, Floats | float]:
        """What is wanted, what the devices can do, and what lagging ones draw with a setpoint of 0."""
        if now.new_band:
            self._owed_kw_min = np.zeros(len(self._all))
            self._guard = (
                None
                if now.grid is None
                else FeederGuard(now.grid, self._model.layout.bus_column, self._slips)
            )
        aim = self._landing.aim(now)
        body, conditions, limits = self._landing.met(now.estimate, now.leaves_s / 60)
        if self._landing.caps:
            limits = self._landing.caps.limits(aim, limits)
        coasting_kw = (1 - self._landing.reached) * body.output_kw if self._landing.lags else 0.0
        return aim, self._choices(aim, now, body, conditions, limits, coasting_kw), coasting_kw

    def _shared_kw(self, now: Situation, aim: Aim, choices: Ranges, coasting_kw: Floats | float) -> Floats:
        if np.count_nonzero(self.waking.resting):
            power_kw = self._around_resting_kw(now, aim, choices)
        else:
            power_kw = self._guarded_kw(now, aim, choices)
        self._owed_kw_min = self._owed_kw_min + aim.weight * (aim.plan_kw - power_kw)
        self.correction_kw = aim.weight * (power_kw - aim.plan_kw)
        if self._landing.caps:
            power_kw = self._landing.caps.lifted_kw(aim, now.estimate, power_kw)
        if self._landing.lags:
            full_kw = self._physics.full_kw(now.estimate.conditions)
            power_kw = np.clip(
                (power_kw - coasting_kw) / self._landing.reached, self._physics.min_kw, full_kw
            )
        # A device that is missing gets the power at which its coming would not change the measured one.
        neutral_kw = aim.baseline_kw if now.declared_kw is None else 0.0
        waiting_kw = np.where(now.present[0] & ~now.reported_present, neutral_kw, aim.plan_kw)
        if choices.spared_kw is not None:
            waiting_kw = np.maximum(waiting_kw, choices.spared_kw)
        return np.where(aim.weight > 0, power_kw, waiting_kw)

    def _guarded_kw(self, now: Situation, aim: Aim, choices: Ranges) -> Floats:
        if self._guard is None:
            return share(aim, choices)
        power_kw, self.held_by_feeder = self._guard.share(now.minute, aim, choices)
        return power_kw

    def _around_resting_kw(self, now: Situation, aim: Aim, choices: Ranges) -> Floats:
        assert now.estimate.learned
        acts_min = now.minute + (self._landing.lead_min + now.leaves_s / 60)[~self._physics.relay].mean()
        own_kw = now.estimate.learned.thermostats.matching_kw(now.estimate.conditions, acts_min)
        guarded = partial(self._guarded_kw, now, aim)
        return self.waking.shared_kw(now.estimate, aim, choices, own_kw, guarded, self._guard)

    def _choices(
        self,
        aim: Aim,
        now: Situation,
        body: FleetState,
        conditions: FleetConditions,
        limits: Limits,
        coasting_kw: Floats | float,
    ) -> Ranges:
        physics, estimate, least_kw, most_kw = self._physics, now.estimate, limits.least_kw, limits.most_kw
        full_kw = physics.full_kw(conditions)
        if self._landing.lags:
            least_kw, most_kw = (
                np.clip(coasting_kw + self._landing.reached * end_kw, least_kw, most_kw)
                for end_kw in (physics.min_kw, full_kw)
            )
        # Setpoints that act for only a part of their time, or may not land at all, are best left alone.
        between = (aim.weight > 0) & (aim.weight < 1)
        start_kw, deaf = np.where(between, aim.baseline_kw, aim.plan_kw), self._deaf(estimate)
        if np.count_nonzero(deaf):
            held_kw = estimate.reports.held_kw
            start_kw = np.where(deaf, np.where(np.isnan(held_kw), limits.uncontrolled_kw, held_kw), start_kw)
        due_kw_min, passed_on_kw = self._owed_kw_min + physics.cycle_min * aim.plan_kw, 0.0

        if len(units := physics.units):
            running, free_min, can_on, can_off = physics.relay_states(body, conditions)
            locked = free_min > estimate.minute + self._model.delay_min + now.leaves_s / 60 + 1e-9
            if learned := estimate.learned:
                earned_kw_min, past_c = room_claims(self._study, physics, estimate, body, conditions)
                no_start, no_stop = np.outer([1, -1], past_c) > learned.refusal_edges_c[:, units]
                can_on[units] &= ~(no_start & (can_off & ~running)[units])
                can_off[units] &= ~(no_stop & (can_on & running)[units])
                near = np.abs(past_c) > _NEAR_LIMIT * (limits.highest[units] - limits.lowest[units]) / 2
                too_much_kw = aim.plan_kw[units] - (past_c < 0) * full_kw[units]
                passed_on_kw = float(aim.weight[units] @ (near * too_much_kw * ~self.waking.resting[units]))
                # The room's temperature shows what it is owed better than the plan does.
                due_kw_min[units] += earned_kw_min - self._owed_kw_min[units]
            # The estimate has a deaf unit obey what it was sent, but it follows the setpoint that it holds.
            running = np.where(deaf, start_kw > full_kw / 2, running)
            stays = np.where(deaf, can_on & can_off, locked)
            if learned:  # the estimate has a unit switch that in fact refuses to
                refusing = learned.refusing.any(axis=0)
                stays, running = stays | refusing, np.where(refusing, learned.refusing[1], running)
            off_kw, step_kw = (
                np.broadcast_to(coasting_kw, len(deaf))[units],
                (self._landing.reached * full_kw)[units],
            )
            least_kw, most_kw = least_kw.copy(), most_kw.copy()
            least_kw[units] = off_kw + step_kw * np.where(stays, running, ~can_off)[units]
            most_kw[units] = off_kw + step_kw * np.where(stays, running, can_on)[units]
            # A unit that runs is favoured, because every switch locks it for a cycle.
            due_kw_min[units] += (physics.cycle_min * full_kw)[units] * running[units]
        need = due_kw_min / np.maximum(full_kw, 1e-9)
        choices = Ranges(
            least_kw,
            most_kw,
            start_kw,
            between | deaf,
            physics.relay,
            physics.min_charge_kw,
            need,
            None,
            passed_on_kw,
        )
        if self._sparing:
            return self._sparing.applied(choices, estimate, body, conditions, limits, deaf)
        return choices

    def _deaf(self, estimate: Estimate) -> Flags:
        if not np.count_nonzero(self._bursts):
            return self._bursts
        reports = estimate.reports
        unanswered = (
            reports.minute - 1 - self._model.timing.down_s // 60 - reports.held_min >= MISSED_IN_A_BURST
        )
        silent = estimate.minute - self._model.timing.report_age_min - reports.minute >= MISSED_IN_A_BURST
        deaf: Flags = self._bursts & (unanswered | (silent & self._fail_together))
        return deaf
