"""The aggregator that corrects the plan from telemetry, and allows for the delay.

It never reacts to the fleet's measured error, most of which is setpoints still in flight. It predicts what
each device can do when a setpoint lands, and shares out the rest. So no loop closes around the delay.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from scenarios.study import Flags, Floats, Study
from simulators.aggregator import Situation
from simulators.channel import typical_delay_s
from simulators.devices.physics import Body, Limits
from simulators.devices.timetable import Conditions
from simulators.estimator import Estimate
from simulators.prediction import Predictor

_ROUNDING_KW = 1e-6
# Messages missed in a row, after which a link that fails in spells is taken to be down.
_MISSED = 2


@dataclass(frozen=True)
class _Aim:
    """The plan at the time when each device's setpoint will act."""

    plan_kw: Floats
    low_kw: Floats
    high_kw: Floats
    baseline_kw: Floats  # as expected, with the reported bias
    weight: Floats  # the share of that time for which the device will be there
    total_kw: float  # what the weighted powers must add up to


class Feedback:
    def __init__(self, study: Study) -> None:
        self._model = model = Predictor(study)
        self._physics, layout = model.physics, model.layout
        self._all = np.arange(layout.size)
        self._relay = np.isin(self._all, model.physics.relays.units)
        self._cycle_min = np.maximum(study.tcls.min_cycle_min, 1)
        self._owed_kw_min = np.zeros(layout.size)  # planned and not drawn since the band was evaluated

        # A lagging device is driven to reach its power by the minute's end. That acts like a short delay.
        self._lag_min = np.maximum(layout.lag_min, 1e-30)
        self._reached = -np.expm1(-1 / self._lag_min)
        self._lags = bool(layout.lag_min.any())
        self._lead_min = model.delay_min + (layout.lag_min + 1 - 1 / self._reached) * (layout.lag_min > 0)
        self._leads = bool(self._lead_min.any())
        self._rounds = bool(model.physics.min_charge_kw.any())

        # Only the kind of each link is used, never the times of its outages.
        links = study.links
        self._spells = np.array([bool(one.down.burst_min or one.down.outages) for one in links])[layout.link]
        shared = [bool(one.down.outages) and one.down.outages == one.up.outages for one in links]
        self._fail_together = np.array(shared)[layout.link]
        self._report_age_min = np.ceil([typical_delay_s(one.up) / 60 for one in links])[layout.link]

    def setpoints_kw(self, now: Situation) -> Floats:
        if now.new_band:
            self._owed_kw_min = np.zeros(len(self._all))
        aim = self._aim(now)
        body, conditions, limits = self._at_landing(now.estimate)
        least_kw, most_kw = limits.least_kw, limits.most_kw
        if self._lags:
            start_kw = (1 - self._reached) * body.output_kw
            least_kw, most_kw = (
                np.clip(start_kw + self._reached * end_kw, least_kw, most_kw)
                for end_kw in (self._physics.min_kw, self._physics.max_kw)
            )

        # Setpoints that act for only a part of their time, or may not land at all, are best left alone.
        between = (aim.weight > 0) & (aim.weight < 1)
        deaf = self._deaf(now.estimate)
        power_kw = np.where(between, aim.baseline_kw, aim.plan_kw)
        if np.count_nonzero(deaf):
            held_kw = now.estimate.reports.held_kw
            power_kw = np.where(deaf, np.where(np.isnan(held_kw), limits.uncontrolled_kw, held_kw), power_kw)
        power_kw = np.minimum(np.maximum(power_kw, least_kw), most_kw)

        switched_kw = power_kw
        if len(self._physics.relays.units):
            power_kw[self._relay] = aim.plan_kw[self._relay]
            switched_kw = self._switch(aim, power_kw, least_kw, most_kw, body, conditions, deaf)
            drawn_kw = start_kw + self._reached * switched_kw if self._lags else switched_kw
            power_kw = np.where(self._relay, drawn_kw, power_kw)
            least_kw, most_kw = (
                np.where(self._relay, power_kw, least_kw),
                np.where(self._relay, power_kw, most_kw),
            )
        power_kw = _share_out(aim, power_kw, least_kw, most_kw, between | deaf)
        if self._rounds:
            power_kw, least_kw, most_kw = self._round_charging(aim, power_kw, least_kw, most_kw)
            power_kw = _share_out(aim, power_kw, least_kw, most_kw, between | deaf)
        self._owed_kw_min = self._owed_kw_min + aim.weight * (aim.plan_kw - power_kw)

        if self._lags:
            driven_kw = np.clip(
                (power_kw - start_kw) / self._reached, self._physics.min_kw, self._physics.max_kw
            )
            power_kw = np.where(self._relay, switched_kw, driven_kw)
        # A device that is missing gets no flexible power, so that it disturbs nothing when it comes.
        waiting_kw = np.where(now.present[0] & ~now.reported_present, aim.baseline_kw, aim.plan_kw)
        return np.where(aim.weight > 0, power_kw, waiting_kw)

    def _aim(self, now: Situation) -> _Aim:
        """Lead the plan by the expected delay, but not beyond the period: the next command is not known."""
        rooms, believed = self._model.layout.rooms, now.estimate.conditions
        bias_kw = np.zeros(len(self._all))
        bias_kw[rooms] = self._physics.baseline_kw(believed) - now.baseline_kw[0, rooms]
        if not self._leads:
            baseline_kw, weight = now.baseline_kw[0] + bias_kw, believed.present.astype(float)
            total_kw = now.goal_kw[0] + weight @ baseline_kw
            return _Aim(now.plan_kw[0], now.low_kw[0], now.high_kw[0], baseline_kw, weight, total_kw)

        last = len(now.goal_kw) - 1
        ahead = np.minimum(self._lead_min, last)
        row = ahead.astype(int)
        rows = np.array([row, np.minimum(row + 1, last)])
        shares = np.array([1 - (ahead - row), ahead - row])
        plan_kw, low_kw, high_kw, baseline_kw, planned = (
            table[rows, self._all]
            for table in (now.plan_kw, now.low_kw, now.high_kw, now.baseline_kw, now.present)
        )
        there = np.where(planned == now.present[0], believed.present, planned)
        weight = np.where(there[0] == there[1], there[0], (shares * there).sum(axis=0))
        # Different delays lead to different rows, so each device is held to its own part of the plan.
        flexible_kw = (shares * planned * (plan_kw - baseline_kw)).sum()
        middle = int(np.rint(ahead.mean()))
        off_goal_kw = now.goal_kw[middle] - now.present[middle] @ (
            now.plan_kw[middle] - now.baseline_kw[middle]
        )
        plan_kw, low_kw, high_kw, baseline_kw = (
            (shares * table).sum(axis=0) for table in (plan_kw, low_kw, high_kw, baseline_kw + bias_kw)
        )
        return _Aim(
            plan_kw, low_kw, high_kw, baseline_kw, weight, flexible_kw + off_goal_kw + weight @ baseline_kw
        )

    def _at_landing(self, estimate: Estimate) -> tuple[Body, Conditions, Limits]:
        """The state and the limits that a setpoint sent now will meet."""
        model, physics, layout = self._model, self._physics, self._model.layout
        now, body, conditions = estimate.minute, estimate.body, estimate.conditions
        if not self._leads:
            return body, conditions, physics.limits(body, conditions)

        soonest = int(model.whole_min.min())
        ends = now + model.whole_min
        body = model.roll(body, np.full(len(ends), now), ends, estimate.surprises, estimate.sent_kw, now)
        conditions = model.conditions(now + soonest, estimate.surprises)
        later_min = (model.whole_min - soonest)[layout.stores]
        limits = physics.limits(body, conditions, later_min)
        # The setpoint before holds for the first part of the minute.
        part, held_kw = model.delay_min % 1, estimate.sent_kw[-1]
        held_kw = np.where(np.isnan(held_kw), limits.uncontrolled_kw, held_kw)
        output_kw = np.where(np.isnan(body.output_kw), limits.uncontrolled_kw, body.output_kw)
        output_kw = held_kw + (output_kw - held_kw) * np.exp(-part / self._lag_min)
        drawn_kw = np.minimum(
            np.maximum(output_kw if self._lags else held_kw, limits.least_kw), limits.most_kw
        )
        after, _ = physics.advance(body, conditions, drawn_kw * conditions.present)

        coming = model.conditions(now + int(np.ceil(self._lead_min.max())), estimate.surprises).visit
        arrives = (conditions.visit < 0) & (coming >= 0)
        level = physics.on_arrival(body.level + part * (after - body.level), arrives)
        body = dataclasses.replace(body, level=level, output_kw=output_kw)
        conditions = dataclasses.replace(conditions, visit=np.where(arrives, coming, conditions.visit))
        return body, conditions, physics.limits(body, conditions, later_min + part[layout.stores])

    def _deaf(self, estimate: Estimate) -> Flags:
        if not np.count_nonzero(self._spells):
            return self._spells
        reports = estimate.reports
        unanswered = reports.minute - 1 - self._model.whole_min - reports.held_min >= _MISSED
        silent = estimate.minute - self._report_age_min - reports.minute >= _MISSED
        deaf: Flags = self._spells & (unanswered | (silent & self._fail_together))
        return deaf

    def _switch(
        self,
        aim: _Aim,
        power_kw: Floats,
        least_kw: Floats,
        most_kw: Floats,
        body: Body,
        now: Conditions,
        deaf: Flags,
    ) -> Floats:
        """Run the on/off units that are furthest behind their plan, as many as the command calls for."""
        physics, rooms = self._physics, self._model.layout.rooms
        rated_kw, weight, running = physics.max_kw[rooms], aim.weight[rooms], body.running
        can_on, can_off = physics.relays.choices(body.level[rooms], body.structure_c, running, now)
        locked = (
            body.free_min > now.minute + self._model.delay_min[rooms] - self._model.whole_min.min() + 1e-9
        )
        free = self._relay[rooms] & can_on & can_off & ~locked & ~deaf[rooms] & (weight > 0)
        on = np.where(locked | (can_on & can_off), running, can_on) & ~free

        others = aim.weight * ~self._relay
        room_kw = (others @ (least_kw - power_kw), others @ (most_kw - power_kw))
        missing_kw = aim.total_kw - aim.weight @ power_kw
        trim_kw = min(max(missing_kw, room_kw[0]), room_kw[1])
        step_kw = weight * rated_kw * self._reached[rooms]
        coasting_kw = weight * (1 - self._reached[rooms]) * body.output_kw[rooms] if self._lags else 0.0
        open_kw = (
            self._relay[rooms] * (weight * power_kw[rooms] - coasting_kw - on * step_kw)
        ).sum() + missing_kw

        # A unit that runs is favoured, because every switch locks it for a cycle.
        due_kw_min = self._owed_kw_min[rooms] + self._cycle_min * (aim.plan_kw[rooms] + running * rated_kw)
        order = free.nonzero()[0]
        order = order[np.argsort(-(due_kw_min / np.maximum(rated_kw, 1e-30))[order], kind="stable")]
        left_kw = open_kw - np.concatenate([[0.0], np.cumsum(step_kw[order])])
        untrimmed_kw = np.abs(left_kw - np.clip(left_kw, *room_kw))
        on[order[: np.lexsort((np.abs(left_kw - trim_kw), untrimmed_kw))[0]]] = True
        return np.concatenate([on * rated_kw, power_kw[rooms.stop :]])

    def _round_charging(
        self, aim: _Aim, power_kw: Floats, least_kw: Floats, most_kw: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Move stores off the powers below their minimum, and narrow their ranges to keep them off."""
        minimum_kw = self._physics.min_charge_kw
        below = (aim.weight > 0) & (power_kw > 0) & (power_kw < minimum_kw)
        raised = below & (least_kw > 0)
        order = (below & ~raised & (minimum_kw <= most_kw)).nonzero()[0]
        order = order[np.argsort(-(self._owed_kw_min + power_kw)[order], kind="stable")]
        wanted_kw = power_kw[below].sum() - minimum_kw[raised].sum()
        raised[order[np.cumsum(minimum_kw[order]) - minimum_kw[order] / 2 <= wanted_kw]] = True
        power_kw = np.where(below, raised * minimum_kw, power_kw)
        charging, resting = (minimum_kw > 0) & (power_kw > 0), (minimum_kw > 0) & (power_kw <= 0)
        least_kw = np.where(charging, np.maximum(least_kw, minimum_kw), least_kw)
        return power_kw, least_kw, np.where(resting, np.minimum(most_kw, 0.0), most_kw)


def _share_out(aim: _Aim, power_kw: Floats, least_kw: Floats, most_kw: Floats, reserve: Flags) -> Floats:
    """Meet the total: first within the plan's envelope, which the feeder was checked for."""
    for stage in ("envelope", "limits", "reserve"):
        missing_kw = aim.total_kw - aim.weight @ power_kw
        if abs(missing_kw) <= _ROUNDING_KW:
            break
        if missing_kw > 0:
            end_kw = np.minimum(most_kw, aim.high_kw) if stage == "envelope" else most_kw
            room_kw = np.maximum(end_kw - power_kw, 0.0)
        else:
            end_kw = np.maximum(least_kw, aim.low_kw) if stage == "envelope" else least_kw
            room_kw = np.minimum(end_kw - power_kw, 0.0)
        if stage != "reserve":
            room_kw[reserve] = 0.0
        if total_kw := aim.weight @ room_kw:
            power_kw = power_kw + min(missing_kw / total_kw, 1.0) * room_kw
    return power_kw
