"""Say why a period was missed, as far as the simulation's true values show it."""

from __future__ import annotations

import math

import numpy as np

from evaluator import Band
from evaluator.interface.tracking import Tracking
from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.aggregation.dispatch import Dispatch
from simulators.state import Arrays


class Causes:
    def __init__(self, study: Study, own_aggregator: bool, rough: bool) -> None:
        """`rough` says whether the devices do what the evaluator's model does not know, such as lagging."""
        self._own_aggregator = own_aggregator
        self._period_min, self._tracking = study.scenario.time.period_min, study.scenario.tracking
        self._fading = math.exp(-self._period_min / study.scenario.time.window_min)
        self._rough = rough
        # How far the channel and the forecast have lately pushed devices off their plan.
        self._pushed_kw_min = np.zeros(2)

    def evidence(self, dispatch: Dispatch, record: Arrays, baseline_kw: float) -> tuple[float, ...]:
        """One minute's effects on the measured power in kW, then how far single devices were pushed.

        `baseline_kw` is the fleet's baseline that is scored against.
        """
        now, present, sent_kw = dispatch.situation, record["present"], dispatch.setpoints_kw
        sent_kw = np.where(np.isnan(sent_kw), record["asked_kw"], sent_kw)  # a unit that is left alone
        late_kw = present * (record["asked_kw"] - sent_kw)
        off_plan_kw = present * now.plan_kw[0] - now.present[0] * now.plan_kw[0]
        surprise_kw = off_plan_kw.sum() + now.present[0] @ now.baseline_kw[0] - baseline_kw
        # A wrong baseline moves a device off its planned state, whether or not it is scored against.
        drift_kw = record["baseline_kw"] - present * now.baseline_kw[0]
        # The error that there would be if every device did at once what it was sent.
        sent_error_kw = float(present @ sent_kw) - baseline_kw - now.command_kw
        effects_kw = (
            late_kw.sum() + now.command_kw - dispatch.command_kw,  # a command that has not arrived counts too
            surprise_kw,
            sent_error_kw,
            sent_error_kw * dispatch.held_by_feeder,
        )
        return *effects_kw, np.abs(late_kw).sum(), np.abs(off_plan_kw).sum() + np.abs(drift_kw).sum()

    def explain(
        self,
        band: Band,
        holdable: Flags,
        judged: Tracking,
        allowance_kw_min: Floats,
        error_kw: Floats,
        evidence: Floats,
        at_limit: Flags,
    ) -> list[str]:
        """A cause for each period that was missed, or else "". A `holdable` one is firm without a target."""
        causes = []
        for period, delivered in enumerate(judged.delivered):
            minutes = slice(period * self._period_min, (period + 1) * self._period_min)
            self._pushed_kw_min = self._fading * self._pushed_kw_min + evidence[minutes, 4:].sum(axis=0)
            if delivered:
                causes.append("")
            elif band.status == "fallback":
                causes.append("evaluator fallback")
            elif not holdable[period]:
                causes.append("feeder" if at_limit[minutes].any() else "device limits")
            else:
                failing = np.abs(error_kw[minutes]) > self._tracking.tolerance_kw
                if judged.settling_excess_kw_min[period] <= allowance_kw_min[period]:
                    failing[: self._tracking.settling_min] = False
                causes.append(self._largest_share(error_kw[minutes][failing], evidence[minutes][failing]))
        return causes

    def _largest_share(self, error_kw: Floats, evidence: Floats) -> str:
        """Share out the failing minutes' error among the effects that pushed the same way."""
        late_kw, surprise_kw, sent_error_kw, held_kw = np.maximum(evidence[:, :4].T * np.sign(error_kw), 0.0)
        channel_kw = np.minimum(late_kw, np.abs(error_kw))
        unsent_kw = np.minimum(sent_error_kw, np.abs(error_kw) - channel_kw)
        forecast_kw = np.minimum(surprise_kw, unsent_kw)
        feeder_kw = np.minimum(held_kw, unsent_kw - forecast_kw)
        shares = {
            "channel": channel_kw.sum(),
            "forecast": forecast_kw.sum(),
            "feeder": feeder_kw.sum(),
            "device limits": 0.0,
        }
        if not self._own_aggregator:
            shares["aggregator"] = (unsent_kw - forecast_kw - feeder_kw).sum()
        rest_kw_min = np.abs(error_kw).sum() - sum(shares.values())
        # Exact devices meet a limit only if something has pushed them off the plan, or the band was too wide.
        pushed = not self._rough and self._pushed_kw_min.max() > rest_kw_min / 10
        shares[("channel", "forecast")[self._pushed_kw_min.argmax()] if pushed else "device limits"] += (
            rest_kw_min
        )
        return max(shares, key=shares.__getitem__)

    def snapshot(self) -> Arrays:
        return {"pushed_kw_min": self._pushed_kw_min}

    def restore(self, state: Arrays) -> None:
        self._pushed_kw_min = state["pushed_kw_min"]
