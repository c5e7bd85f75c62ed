"""The largest step between two commands that the links can carry, by sampling their stated laws."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from evaluator import Band
from scenarios.arrays import Floats, Ints, random_stream
from scenarios.devices.links import Link
from scenarios.study import Study
from simulators.channel.delays import Delays, least_delay_s, typical_delay_s
from simulators.channel.timing import MISSED_IN_A_BURST, Timing
from simulators.devices.physics import Physics
from simulators.estimation.near_misses import followed_min
from simulators.offering.forecast import Forecast
from simulators.offering.margins.noise import Noise
from simulators.offering.margins.opening import Opening

# Samples of each link, and of the fleet for each miss that is allowed. The limit then varies by about 2 %.
_POOL, _TRIALS_A_MISS, _LEAST_TRIALS, _MOST_TRIALS = 20_000, 20, 1000, 20_000
# The largest devices are sampled singly. The others share as many draws, which can only add to the spread.
_SINGLY = 64
_USED = 0.999  # a step that uses up the allowance exactly is missed through rounding
_IDLE = 3  # a limit of so many widths never binds, although the bands of two periods may lie apart


class StepLimit:
    """Knows each link's law, and never its draws or the times of its outages.

    Attributes
    ----------
    usual_min : ndarray
        How long after a period's start its command reaches each device, in the median.
    """

    def __init__(self, study: Study, risk: float) -> None:
        scenario, physics = study.scenario, Physics.of_forecast(study)
        self._tracking, self._risk, self._link = scenario.tracking, risk, physics.layout.link
        self._minutes = followed_min(scenario.tracking, scenario.time.period_min)
        self._trials = int(np.clip(_TRIALS_A_MISS / risk, _LEAST_TRIALS, _MOST_TRIALS))
        self._switched_kw = physics.relay * physics.max_kw
        self._law = Noise(study, risk).law
        self._spent = scenario.evaluation.spend_allowance
        laws = [dataclasses.replace(pair.down, outages=()) for pair in study.links]
        typical_s = np.array([typical_delay_s(law) for law in laws])[self._link]
        # A gateway lets a minute's messages out one by one, so a stay is anything up to twice the median.
        self._queued_min = 2 * (Timing(study).down_s - typical_s) / 60
        lag_min = physics.layout.lag_min
        self._lag_min = (lag_min + 1 + 1 / np.expm1(-1 / np.maximum(lag_min, 1e-30))) * (lag_min > 0)
        if scenario.dispatch.aggregator == "open-loop":
            self._lag_min = lag_min
        leads_min = np.array([_lead_min(study, law) for law in laws])
        # A command is sent every minute. However long the notice, only one message precedes a run.
        leaves_min = [np.maximum(np.arange(-math.ceil(lead), self._minutes), -lead) for lead in leads_min]
        opening_min = [np.append(-lead, np.arange(1, self._minutes)) for lead in leads_min]
        self._landing_min, self._opening_min = (
            np.array([_first_landing_min(study, *one) for one in zip(laws, times_min, strict=True)])
            for times_min in (leaves_min, opening_min)
        )
        self._relieved_min, self._cut_off = self._landing_min, np.zeros(len(self._link))
        # Under a broadcast no device can take over from another.
        if scenario.dispatch.aggregator == "feedback" and scenario.communication.protocol != "broadcast":
            self._cut_off = np.array([law.loss * bool(law.burst_min) for law in laws])[self._link]
        if self._cut_off.any():
            self._relieved_min = np.array(
                [
                    _first_landing_min(study, *one)
                    for one in zip(laws, leaves_min, (pair.up for pair in study.links), strict=True)
                ]
            )
        # A command that reaches the aggregator after its messages were due holds up all of them.
        operator = dataclasses.replace(study.operator_link, outages=())
        known_min = _delays_min(operator, 1, "command")[0] - scenario.dispatch.notice_s / 60
        self._held_up_min = np.maximum(known_min + leads_min[:, None], 0)
        self.usual_min = (
            np.median(np.clip(self._landing_min + self._held_up_min, 0, self._minutes), axis=1)[self._link]
            + self._queued_min / 2
        )
        last_min = self._landing_min.max() + self._held_up_min.max() + self._queued_min.max()
        self.prompt = last_min <= 0 and not lag_min.any()

    def step_kw(self, device: Ints, width_kw: Floats, noise_kw: float, late_min: float = 0.0) -> float:
        """The step that spoils a period with the chance `risk`, beyond those that the noise spoils anyway.

        Parameters
        ----------
        device, width_kw : ndarray
            The window's devices, and how much of a step each can take.
        noise_kw : float
            The standard deviation of each minute's error while the command stays the same.
        late_min : float
            How late steps have been on average. What the stated laws do not explain delays every device.
        """
        step_kw = float(width_kw.sum())
        if (self.prompt and not late_min) or not step_kw:
            return math.inf
        for _ in range(2):  # a smaller step is spread more evenly, and so may be larger after all
            case = device, _evenly(width_kw, step_kw), noise_kw, late_min
            limit_kw = self._limit_kw(self._landing_min, *case)
            if self._cut_off.any():
                relieved_kw = min(
                    self._limit_kw(self._relieved_min, *case), self._hearing_kw(device, width_kw)
                )
                limit_kw = max(limit_kw, relieved_kw)
            if limit_kw >= step_kw:
                break
            step_kw = max(limit_kw, 1e-3)
        return max(_USED * limit_kw, 1e-3) if limit_kw < _IDLE * width_kw.sum() else math.inf

    def uneven_step_kw(self, device: Ints, parts_kw: Floats, noise_kw: float, late_min: float) -> float:
        """The same for a step that the devices share in these proportions, of which some are above 0."""
        return max(_USED * self._limit_kw(self._landing_min, device, parts_kw, noise_kw, late_min), 1e-3)

    def as_planned_kw(self, forecast: Forecast, band: Band, noise_kw: float) -> float:
        """The lowest limit that a step within a box exceeds, as its plan shares that out; otherwise inf."""
        if self.prompt or band.battery or (plan := band.plan) is None:
            return math.inf
        limits_kw, period_min = [math.inf], forecast.window.period_min
        for minute in range(period_min, forecast.window.window_min, period_min):
            there = forecast.active[minute - 1 : minute + 1].all(axis=0)
            for before_kw, after_kw in ((plan.low_kw, plan.high_kw), (plan.high_kw, plan.low_kw)):
                parts_kw = there * (after_kw[minute] - before_kw[minute - 1])
                if (step_kw := abs(parts_kw.sum())) > 1e-3:
                    limit_kw = self.uneven_step_kw(forecast.device, np.abs(parts_kw), noise_kw, 0.0)
                    if limit_kw < step_kw:
                        limits_kw.append(limit_kw)
        return min(limits_kw)

    def opening_kw(
        self, device: Ints, width_kw: Floats, taken_kw: Floats, noise_kw: float, opening: Opening
    ) -> float:
        """The limit on a run's first step, of which `taken_kw` is settled. Below 0 if none is safe."""
        step_kw = float(width_kw.sum())
        if not step_kw + taken_kw.sum():
            return math.inf
        for _ in range(2):
            parts_kw = taken_kw + _evenly(width_kw, max(step_kw - taken_kw.sum(), 0))
            limit_kw = self._limit_kw(self._opening_min, device, parts_kw, noise_kw, 0.0, opening)
            step_kw = min(step_kw, max(limit_kw, 1e-3))
        return _USED * limit_kw if limit_kw < _IDLE * (width_kw + taken_kw).sum() else math.inf

    def _hearing_kw(self, device: Ints, width_kw: Floats) -> float:
        """The width that is left without the devices that are cut off, except with the chance `risk`."""
        largest, rest = np.split(np.argsort(-width_kw, kind="stable"), [_SINGLY])
        chance, rng = self._cut_off[device], random_stream(0, "devices cut off")
        left_kw = (rng.random((self._trials, len(largest))) >= chance[largest]) @ width_kw[largest]
        return float(np.quantile(left_kw, self._risk, method="lower") + (1 - chance[rest]) @ width_kw[rest])

    def _limit_kw(
        self,
        pool_min: Floats,
        device: Ints,
        parts_kw: Floats,
        noise_kw: float,
        late_min: float,
        opening: Opening | None = None,
    ) -> float:
        tracking, rng = self._tracking, random_stream(0, "step limit")
        order = np.argsort(-parts_kw, kind="stable")[: np.count_nonzero(parts_kw)]
        order[_SINGLY:] = order[_SINGLY:][np.argsort(self._link[device[order[_SINGLY:]]], kind="stable")]
        firsts = np.union1d(
            np.arange(len(order))[:_SINGLY], np.linspace(0, len(order), _SINGLY, False).astype(int)
        )
        drawn, taken_kw = device[order[firsts]], np.add.reduceat(parts_kw[order], firsts)
        links = self._link[drawn]
        landing_min = pool_min[links, rng.integers(_POOL, size=(self._trials, len(drawn)))]
        landing_min += self._held_up_min[links, np.arange(self._trials)[:, None]]
        if self._queued_min.any():
            landing_min += self._queued_min[drawn] * rng.random(landing_min.shape)
        landing_min = np.maximum(landing_min, 0) + self._lag_min[drawn]
        if (switched_kw := self._switched_kw[device[order]]).any():
            # An on/off unit takes its part by all of its power or none, so a few units carry the whole step.
            lumps_kw = (
                np.add.reduceat(parts_kw[order] * np.maximum(parts_kw[order], switched_kw), firsts) / taken_kw
            )
            counts = np.diff(firsts, append=len(order))
            chances = np.minimum(taken_kw / lumps_kw / counts, 1)
            taken_kw = lumps_kw * rng.binomial(counts, chances, landing_min.shape)
        shares = taken_kw / np.maximum(taken_kw.sum(axis=-1, keepdims=True), 1e-12)
        stated_min = (np.minimum(landing_min, self._minutes) * shares).sum(axis=1).mean()
        landing_min += max(late_min - stated_min, 0)
        missing = np.column_stack(
            [(np.clip(landing_min - minute, 0, 1) * shares).sum(axis=1) for minute in range(self._minutes)]
        )
        room_kw = tracking.tolerance_kw - self._law.draw_kw(
            noise_kw, rng.standard_normal(missing.shape), random_stream(0, "lumps")
        )
        limits_kw = self._fitting_kw(missing, room_kw)
        calm = limits_kw >= 0
        if opening:
            size = np.abs(rng.standard_normal(self._trials))
            unseen_kw = opening.unseen_kw * np.clip(opening.unseen_min - np.arange(self._minutes), 0, 1)
            limits_kw = self._fitting_kw(missing, room_kw - np.outer(size, unseen_kw))
            limits_kw -= size * opening.stepped_kw
        return float(np.quantile(limits_kw[calm], self._risk, method="lower")) if calm.any() else 0.0

    def _fitting_kw(self, missing: Floats, room_kw: Floats) -> Floats:
        """For each trial: the largest step that is delivered with these shares of it `missing`."""
        tracking = self._tracking
        early, late = np.s_[:, : tracking.settling_min], np.s_[:, tracking.settling_min :]
        allowance_kw_min = np.min(tracking.allowance_kw_min) * (not self._spent)
        limits_kw = [
            (allowance_kw_min + room_kw[early].cumsum(axis=1))
            / np.maximum(missing[early].cumsum(axis=1), 1e-12),
            room_kw[late] / np.maximum(missing[late], 1e-12),
        ]
        return np.asarray(np.hstack(limits_kw).min(axis=1))


def _first_landing_min(study: Study, law: Link, leaves_min: Floats, up: Link | None = None) -> Floats:
    """When a new command first reaches a device, if it is sent at these times from its period's start.

    With the link `up`, other devices take over the part of one whose reports show that it is cut off.
    """
    leaves_min = leaves_min[:, None]
    if up and law.burst_min:
        delays_min = _relieved_delays_min(study, law, up, len(leaves_min))
    else:
        delays_min = _delays_min(law, len(leaves_min), "setpoints")
    landing_min = (leaves_min + delays_min).min(axis=0)
    if study.scenario.communication.protocol == "broadcast":
        # A position needs the window's trajectories, which are sent again only when an answer is overdue.
        timing = Timing(study)
        again = int((timing.down_s // 60 + 1 + timing.report_age_min).max())
        plans_min = (leaves_min + _delays_min(law, len(leaves_min), "plans"))[:: max(again, 1)]
        landing_min = np.maximum(landing_min, plans_min.min(axis=0))
    return np.asarray(landing_min)


def _lead_min(study: Study, law: Link) -> float:
    """How long before its period a command that is known in time is first sent to a device."""
    channel = study.scenario.communication
    useful_min = least_delay_s(law) / 60 if channel.protocol == "setpoint" else channel.schedule_min - 1
    return min(study.scenario.dispatch.notice_s / 60, useful_min)


def _delays_min(law: Link, minutes: int, stream: str) -> Floats:
    """Minutes x samples of the delay of one message a minute; inf where it is lost."""
    everyone = np.zeros(_POOL, np.int64)
    delays = Delays([law], everyone, everyone, f"{stream} sampled for the step limit", 0)
    return np.array([delays.draw_s(minute) / 60 for minute in range(minutes)])


def _relieved_delays_min(study: Study, down: Link, up: Link, minutes: int) -> Floats:
    """`_delays_min`, but the usual delay where the aggregator has heard by then that a device is cut off."""
    # One minute more, for the locked units that cannot take over at once.
    timing = Timing(study)
    before = MISSED_IN_A_BURST + 1 + int((timing.down_s // 60 + np.maximum(timing.report_age_min, 0)).max())
    delays_min = _delays_min(down, before + minutes, "setpoints")
    lost = np.isinf(delays_min)
    known = np.all([lost[later : later + minutes] for later in range(MISSED_IN_A_BURST)], axis=0)
    known &= np.isfinite(_delays_min(dataclasses.replace(up, outages=()), minutes, "reports"))
    return np.where(known, np.minimum(delays_min[before:], typical_delay_s(down) / 60), delays_min[before:])


def _evenly(most_kw: Floats, total_kw: float) -> Floats:
    """Share out a total in equal parts, as far as each device can take one. So does a narrowed plan."""
    ordered = np.sort(most_kw)
    taken_kw = np.cumsum(ordered) + ordered * np.arange(len(ordered))[::-1]
    return np.minimum(most_kw, np.interp(total_kw, np.r_[0, taken_kw], np.r_[0, ordered]))
