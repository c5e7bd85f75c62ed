"""What a setpoint that is sent now will meet when it lands: the plan, the state and the limits."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Floats
from simulators.aggregation.aggregator import Situation
from simulators.aggregation.caps import Caps
from simulators.aggregation.sharing import Aim
from simulators.devices.model import Limits
from simulators.devices.physics import FleetConditions, FleetState
from simulators.estimation.estimator import Estimate
from simulators.estimation.prediction import Predictor


class Landing:
    """Knows each link's usual delay, and each device's lag.

    Attributes
    ----------
    lead_min : ndarray
        How long after it is sent a setpoint acts.
    lags : bool
        Whether any device has a lag.
    reached : ndarray
        The share of a step that each device has made after a minute.
    caps : Caps or None
        For PV plants behind a late link.
    """

    def __init__(self, model: Predictor) -> None:
        self._model, self._physics, layout = model, model.physics, model.layout
        self._all = np.arange(layout.size)
        # A lagging device is driven to reach its power by the minute's end. That acts like a short delay.
        self._lag_min = np.maximum(layout.lag_min, 1e-30)
        self.reached = -np.expm1(-1 / self._lag_min)
        self.lags = bool(layout.lag_min.any())
        self.lead_min = model.delay_min + (layout.lag_min + 1 - 1 / self.reached) * (layout.lag_min > 0)
        self._leads = bool(self.lead_min.any())
        self.caps = Caps(model) if self.lead_min[self._physics.capped].any() else None

    def aim(self, now: Situation) -> Aim:
        """Lead the plan by the expected delay, within the period that each setpoint is meant for."""
        believed = now.estimate.conditions
        bias_kw = self._physics.baseline_kw(believed) - now.baseline_kw[0]
        if not self._leads:
            baseline_kw, weight = now.baseline_kw[0] + bias_kw, believed.present.astype(float)
            zero_kw = weight @ baseline_kw if now.declared_kw is None else now.declared_kw[0]
            total_kw = now.goal_kw[0] + zero_kw
            return Aim(now.plan_kw[0], now.low_kw[0], now.high_kw[0], baseline_kw, weight, total_kw)

        edges = np.cumsum([0, *(len(one.goal_kw) for one in (now, *now.ahead))])
        last = edges[now.meant_for + 1] - 1
        lead_min = self.lead_min + now.leaves_s / 60
        ahead = np.clip(lead_min, edges[now.meant_for], last)
        now = now.joined() if np.count_nonzero(now.meant_for) else now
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
        middle = int(np.rint(ahead.mean()))
        total_kw = (shares * planned * plan_kw).sum()
        total_kw += now.goal_kw[middle] - now.present[middle] @ now.plan_kw[middle]
        planned_zero_kw = (shares * planned * baseline_kw).sum()
        plan_kw, low_kw, high_kw, baseline_kw = (
            (shares * table).sum(axis=0) for table in (plan_kw, low_kw, high_kw, baseline_kw + bias_kw)
        )
        if now.declared_kw is None:
            total_kw += now.present[middle] @ now.baseline_kw[middle] + weight @ baseline_kw - planned_zero_kw
        else:
            total_kw += now.declared_kw[middle]
        aim = Aim(plan_kw, low_kw, high_kw, baseline_kw, weight, total_kw)
        return self.caps.extended(aim, now.estimate, np.maximum(lead_min - ahead, 0)) if self.caps else aim

    def met(self, estimate: Estimate, leaves_min: Floats) -> tuple[FleetState, FleetConditions, Limits]:
        """The state and the limits that a setpoint sent in this minute will meet."""
        model, physics = self._model, self._physics
        now, body, conditions = estimate.minute, estimate.body, estimate.conditions
        if not self._leads:
            return body, conditions, physics.limits(body, conditions)

        soonest = int(model.whole_min.min())
        ends = now + model.whole_min
        body = model.roll(body, np.full(len(ends), now), ends, estimate.surprises, estimate.sent_kw, now)
        conditions = model.conditions(now + soonest, estimate.surprises)
        later_min = (model.whole_min - soonest).astype(float)
        limits = physics.limits(body, conditions, later_min)
        # The setpoint before holds for the first part of the minute.
        part, held_kw = np.clip(model.delay_min % 1 + leaves_min, 0, 1), estimate.sent_kw[-1]
        held_kw = np.where(np.isnan(held_kw), limits.uncontrolled_kw, held_kw)
        output_kw = np.where(np.isnan(body.output_kw), limits.uncontrolled_kw, body.output_kw)
        output_kw = held_kw + (output_kw - held_kw) * np.exp(-part / self._lag_min)
        drawn_kw = np.minimum(
            np.maximum(output_kw if self.lags else held_kw, limits.least_kw), limits.most_kw
        )
        after = physics.advance(body, conditions, drawn_kw * conditions.present)
        kinds = tuple(
            {**state, "level": state["level"] + part[own] * (later["level"] - state["level"])}
            for own, state, later in zip(physics.parts, body.kinds, after.kinds, strict=True)
        )
        coming = model.conditions(now + int(np.ceil(self.lead_min.max())), estimate.surprises)
        met = FleetConditions.of(
            kind.anticipated(*both)
            for kind, *both in zip(physics.models, conditions.kinds, coming.kinds, strict=True)
        )
        body = physics.arrive(FleetState(kinds, output_kw), conditions, met)
        return body, met, physics.limits(body, met, np.asarray(later_min + part, float))
