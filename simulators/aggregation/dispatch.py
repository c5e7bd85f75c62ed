"""Turn the band's plan and each period's command into an aggregator's situation, and ask it for setpoints."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluator import Grid, Plan, VirtualBattery
from scenarios.arrays import Flags, Floats
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.aggregation.agenda import Agenda
from simulators.aggregation.aggregator import AggregatorClass, OpenLoop, Situation
from simulators.aggregation.feedback import Feedback
from simulators.aggregation.protocols import PROTOCOLS
from simulators.aggregation.timed_feedback import TimedFeedback
from simulators.estimation.estimator import Estimate
from simulators.estimation.foresight import predicted
from simulators.estimation.prediction import Predictor
from simulators.messages import Messages, select
from simulators.offering.forecast import Forecast, Forecaster, settings_of
from simulators.offering.service import Offer, refusals_as_input_errors
from simulators.operator.notice import Notice
from simulators.state import Arrays, nest, unnest

BUILT_IN: dict[str, AggregatorClass] = {"feedback": Feedback, "open-loop": OpenLoop}


@dataclass(frozen=True)
class Dispatch:
    """One minute's decision, with what it was based on.

    Attributes
    ----------
    offer
        The band in force.
    situation
        What the aggregator was told.
    setpoints_kw
        The absolute power sent to each device; NaN for one that got no message.
    held_by_feeder
        Whether a feeder limit restricted the aggregator's correction.
    command_kw
        The operator's command, whether or not it has reached the aggregator.
    messages
        What goes into the downlink.
    """

    offer: Offer
    situation: Situation
    setpoints_kw: Floats
    held_by_feeder: bool
    command_kw: float
    messages: Messages


@dataclass(frozen=True)
class _Tables:
    """A plan as minutes x devices."""

    low_kw: Floats
    high_kw: Floats
    present: Flags
    baseline_kw: Floats
    recall_kw: Floats | None = None


class Dispatcher:
    """Gives an aggregator each period's plan, and checks the setpoints that it returns.

    The command's position in the band picks a mix of the plan's two trajectories. For a battery, those are
    the ones of the lowest and the highest command that is allowed now. A band without a plan is split anew
    at each period's start, or when its command arrives (docs/given-band.md).

    Parameters
    ----------
    study
        The scenario and its fleet.
    grid
        The feeder's model, or None.
    aggregator
        A class that stands in for the scenario's `dispatch.aggregator`.
    notice
        When periods are announced. The default is the scenario's, for a run from its start.
    seed
        Of the operator's link. The default is the scenario's.
    """

    def __init__(
        self,
        study: Study,
        grid: Grid | None,
        aggregator: AggregatorClass | None = None,
        notice: Notice | None = None,
        seed: int | None = None,
    ) -> None:
        scenario = study.scenario
        self._study, self._settings = study, settings_of(study)
        self._grid = grid if self._settings.network else None
        self._forecaster, self._model = Forecaster(study, grid), Predictor(study)
        built_in = BUILT_IN[scenario.dispatch.aggregator]
        timed = built_in is Feedback and scenario.communication.protocol != "setpoint"
        self._aggregator = (aggregator or (TimedFeedback if timed else built_in))(study)
        self._protocol = PROTOCOLS[scenario.communication.protocol](study, self._model)
        self.notice = notice or Notice.of(study)
        seed = scenario.seed if seed is None else seed
        self.agenda = Agenda(study, self.notice, seed, self._start_period, self._protocol.useful_s)
        self._period_min = scenario.time.period_min
        self._declared = scenario.tracking.baseline == "declared"
        self._window: tuple[Offer, _Tables] | None = None
        self._minute = self.notice.origin_min
        self.command_kw: float | None = None  # the last one that has arrived
        # For the estimator. With notice or timed messages it has a row for each of the coming minutes too.
        self.sent_kw: Floats | None = None
        self.promised_kw = math.nan  # the total power that was due in it, if its period was firm

    def step(self, offer: Offer, command_kw: float, estimate: Estimate) -> Dispatch:
        """Decide one minute's setpoints.

        Parameters
        ----------
        offer, command_kw
            A period's band, and the fleet's flexible power that the operator asks for in it. They are read
            only in the minute that announces the period, which without notice is its first.
        estimate
            The fleet's state in this minute, as estimated from telemetry.

        Raises
        ------
        InputError
            If the aggregator does not return one finite power for each device.
        """
        self._minute = minute = estimate.minute
        if self.notice.announces(minute) == offer.start_min and offer.band.plan and not offer.band.battery:
            tables = self._tables_of(offer, offer.band.plan)
            self._protocol.publish(minute, offer.start_min, tables.low_kw, tables.high_kw)
        situation = self._situation(estimate, self.agenda.step(offer, command_kw, estimate))
        arrived_kw = [one.command_kw for one in self.agenda.periods if one.arrives_s <= 60 * (minute + 1)]
        self.command_kw = arrived_kw[-1] if arrived_kw else self.command_kw
        # The next minute's estimate is carried forward to the period that it announces.
        ahead_min = (self.notice.announces(minute + 1) or minute + 1) - minute
        decided_kw, correction_kw = self._decide(situation, ahead_min)
        messages, table_kw = self._protocol.send(situation, decided_kw, correction_kw, ahead_min)
        setpoints_kw = messages["power_kw"][: table_kw.shape[1]]
        aggregator = self._aggregator
        if isinstance(aggregator, Feedback) and np.count_nonzero(resting := aggregator.waking.resting):
            messages = select(messages, ~resting[messages["device"]])
            setpoints_kw, table_kw = (
                np.where(resting, np.nan, sent_kw) for sent_kw in (setpoints_kw, table_kw)
            )
        plain = not self.notice.notice_s and self._study.scenario.communication.protocol == "setpoint"
        self.sent_kw = table_kw[0] if plain else table_kw
        period, held = self.agenda.periods[0], getattr(aggregator, "held_by_feeder", False)
        self.promised_kw = period.promised_kw(minute)
        self.agenda.end_minute(minute)
        return Dispatch(period.offer, situation, setpoints_kw, held, period.command_kw, messages)

    def _situation(self, estimate: Estimate, after_s: float) -> Situation:
        plans, minute = self.agenda.plans, estimate.minute
        leaves_s, meant_for = self._protocol.departures(minute, [one.minute for one in plans], after_s)
        leaves_s.flags.writeable = meant_for.flags.writeable = False
        known: dict[str, Any] = {"estimate": estimate, "grid": self._grid}
        ahead = tuple(dataclasses.replace(one, **known) for one in plans[1:])
        now = {"ahead": ahead, "leaves_s": leaves_s, "meant_for": meant_for}
        return plans[0].after(minute - plans[0].minute, **known, **now)

    def _decide(self, now: Situation, ahead_min: int) -> tuple[Floats, Floats]:
        """The setpoints of the first minutes, and how far the last of them depart from the plan."""
        aggregator, account = self._aggregator, self.agenda.periods[0].offer.account
        if isinstance(aggregator, Feedback):
            aggregator.band_rests = bool(account and account.rests)
        if isinstance(aggregator, TimedFeedback):
            return aggregator.schedule_kw(now, ahead_min), aggregator.correction_kw
        setpoints_kw = np.array(aggregator.setpoints_kw(now), float)
        if setpoints_kw.shape != now.plan_kw.shape[1:] or not np.isfinite(setpoints_kw).all():
            raise InputError(
                f"{type(aggregator).__name__}.setpoints_kw, minute {now.minute}: return one "
                f"finite power for each of the {now.plan_kw.shape[1]} devices."
            )
        if isinstance(aggregator, Feedback):
            return setpoints_kw[None], aggregator.correction_kw
        return setpoints_kw[None], (setpoints_kw - now.plan_kw[0]) * (now.meant_for == 0)

    def _tables_of(self, offer: Offer, plan: Plan) -> _Tables:
        if self._window is None or self._window[0] is not offer:
            self._window = (offer, _tables(offer.forecast, plan.low_kw, plan.high_kw, plan.recall_kw))
        return self._window[1]

    def _start_period(
        self, offer: Offer, commands_kw: list[float], start_min: int, estimate: Estimate
    ) -> Situation:
        band, period, length = offer.band, offer.period(start_min), self._period_min
        command_kw, (lower_kw, upper_kw) = commands_kw[-1], offer.edges_kw(start_min)
        rows = slice(0, length)
        if band.plan is None:
            tables = self._decompose(offer, commands_kw, predicted(self._model, estimate, start_min))
        elif band.battery:
            before_kw = offer.followed_kw(commands_kw[:-1])
            lower_kw, upper_kw = offer.held.allowed_kw(before_kw)
            tables = _allowed_now(
                self._tables_of(offer, band.plan), band.battery, before_kw, lower_kw, upper_kw
            )
        else:
            tables, rows = self._tables_of(offer, band.plan), slice(period * length, (period + 1) * length)
        if band.plan is None or band.battery:
            self._protocol.publish(self._minute, start_min, tables.low_kw[rows], tables.high_kw[rows])
        low_kw, high_kw = tables.low_kw[rows], tables.high_kw[rows]
        present, baseline_kw = tables.present[rows], tables.baseline_kw[rows]
        width_kw = upper_kw - lower_kw
        position = min(max((command_kw - lower_kw) / width_kw, 0.0), 1.0) if width_kw > 0 else 0.5
        plan_kw = low_kw + position * (high_kw - low_kw)  # Plan.setpoints_kw, for the whole period at once

        spending = self._settings.settling_min if self._settings.spend_allowance else 0
        as_planned = (np.arange(length) < spending) | (not band.firm[period])
        declared_kw = offer.baseline_kw[period * length : (period + 1) * length] if self._declared else None
        zero_kw = (baseline_kw * present).sum(axis=1) if declared_kw is None else declared_kw
        goal_kw = np.where(as_planned, (plan_kw * present).sum(axis=1) - zero_kw, command_kw)
        for table in (goal_kw, plan_kw, low_kw, high_kw, present, baseline_kw):
            table.flags.writeable = False
        return Situation(
            start_min,
            start_min == offer.start_min,
            command_kw,
            goal_kw,
            plan_kw,
            low_kw,
            high_kw,
            present,
            baseline_kw,
            estimate,
            self._grid,
            declared_kw,
        )

    def _decompose(self, offer: Offer, commands_kw: list[float], estimate: Estimate) -> _Tables:
        """A band without a plan is dispatched period by period, from the state as it is by then."""
        from evaluator.given_band.decompose import decompose
        from evaluator.methods.battery.reshape import box_after

        band, period, settings = offer.band, offer.period(estimate.minute), self._settings
        forecast = self._forecaster.forecast(estimate, (len(band.firm) - period) * self._period_min)
        if np.ndim(settings.allowance_kw_min):
            rest = np.resize(settings.allowance_kw_min, len(band.firm))[period:]
            settings = dataclasses.replace(settings, allowance_kw_min=tuple(rest))
        # The split counts from the newer forecast's baseline, and the band from the declared one.
        moved_kw = (
            offer.baseline_kw[period * self._period_min :][: len(forecast.active)]
            - Offer(band, forecast).baseline_kw
        )
        shift_kw = self._declared * moved_kw.reshape(-1, self._period_min).mean(axis=1)
        lower_kw, upper_kw = band.lower_kw, band.upper_kw
        if band.battery:
            lower_kw, upper_kw = box_after(offer.held, offer.followed_kw(commands_kw))
        with refusals_as_input_errors(self._study):
            edges_kw = lower_kw[period:] + shift_kw, upper_kw[period:] + shift_kw
            power_kw = decompose(
                forecast.window, settings, *edges_kw, commands_kw[-1] + shift_kw[0], band.firm[period:]
            )
        return _tables(forecast, power_kw, power_kw)

    def snapshot(self) -> Arrays:
        """What is announced and was sent, and the aggregator's own state, to be taken between two bands."""
        saved: Arrays = getattr(self._aggregator, "snapshot", dict)()
        state = nest("aggregator", {name: np.array(value) for name, value in saved.items()})
        state |= nest("agenda", self.agenda.snapshot()) | nest("protocol", self._protocol.snapshot())
        if self.sent_kw is not None:
            state |= {"sent_kw": self.sent_kw, "promised_kw": np.asarray(self.promised_kw)}
        if self.command_kw is not None:
            state["command_kw"] = np.asarray(self.command_kw)
        return state

    def restore(self, state: Arrays) -> None:
        """Go on from what `snapshot` returned."""
        self.agenda.restore(unnest("agenda", state))
        self._protocol.restore(unnest("protocol", state))
        self.sent_kw, self.promised_kw = state.get("sent_kw"), float(state.get("promised_kw", math.nan))
        self.command_kw = float(state["command_kw"]) if "command_kw" in state else None
        if (saved := unnest("aggregator", state)) and hasattr(self._aggregator, "restore"):
            self._aggregator.restore({name: value.copy() for name, value in saved.items()})


def _allowed_now(
    tables: _Tables, battery: VirtualBattery, before_kw: list[float], lower_kw: float, upper_kw: float
) -> _Tables:
    """One period of a battery's plan, for the lowest and the highest command that may follow those before."""
    assert tables.recall_kw is not None
    rows = slice(len(before_kw) * battery.period_min, (len(before_kw) + 1) * battery.period_min)
    plan = Plan(tables.low_kw[rows], tables.high_kw[rows], tables.recall_kw[rows])
    low_kw, high_kw = (plan.between_kw(battery.positions([*before_kw, one])) for one in (lower_kw, upper_kw))
    return _Tables(low_kw, high_kw, tables.present[rows], tables.baseline_kw[rows])


def _tables(forecast: Forecast, low_kw: Floats, high_kw: Floats, recall_kw: Floats | None = None) -> _Tables:
    present = forecast.by_device(forecast.active[: len(low_kw)]) > 0
    baseline_kw = forecast.baseline_kw[: len(low_kw)]

    def sent_ahead(columns_kw: Floats, coming_kw: Floats = baseline_kw[-1]) -> Floats:
        """An absent device gets the power of its next minute, or no flexible power if that is not planned."""
        power_kw = forecast.by_device(columns_kw)
        for minute in reversed(range(len(power_kw))):
            power_kw[minute] = coming_kw = np.where(present[minute], power_kw[minute], coming_kw)
        return power_kw

    recall_kw = None if recall_kw is None else sent_ahead(recall_kw, 0 * baseline_kw[-1])
    return _Tables(sent_ahead(low_kw), sent_ahead(high_kw), present, baseline_kw, recall_kw)
