"""The tracking error that remains while the command stays the same, which no narrower band removes."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.channel.timing import MISSED_IN_A_BURST, Timing
from simulators.devices.kinds.rooms.owners import DAY_MIN
from simulators.devices.physics import Physics
from simulators.offering.margins.lumps import Lumps

# The share of a thermostat's switches that are foreseen for the wrong minute, over the square of the minutes
# ahead. It fits rough-day from 0 to 120 s of latency, and with a report every 5 min.
_MISTIMED = 0.02
_STARTS = 0.5  # an unplanned start leaves so much of a stop's error, on rough-day's mornings and evenings
_UNLEARNED = 0.4  # of the ambient's error in the present minute: rough-day then misses every second period


def setpoint_loss(study: Study) -> Floats:
    """For each link, the share of setpoints that never land. A burst takes the retries with it."""
    return np.array(
        [one.down.loss ** (1 if one.down.burst_min else 1 + one.down.retries) for one in study.links]
    )


class Noise:
    """Each source is a stream of independent events, whose variances add up (Campbell's theorem).

    Attributes
    ----------
    picks_units : bool
        Whether the aggregator chooses which on/off units run.
    law : Lumps
        The shape of the error's distribution.
    """

    def __init__(self, study: Study, risk: float) -> None:
        self._study, self._physics, timing = study, Physics.of_forecast(study), Timing(study)
        self._risk, self._loss = risk, setpoint_loss(study)[self._physics.layout.link]
        ahead_min, protocol = timing.answer_min, study.scenario.communication.protocol
        # From an owner's act until the setpoints that make up for it have landed.
        self._unanswered_min = ahead_min
        open_loop = study.scenario.dispatch.aggregator == "open-loop"
        if open_loop:  # nothing is made up for, so the error lasts as long as the owner is off plan
            shift_min = math.sqrt(2 / math.pi) * study.scenario.forecast_error.switch_min
            self._unanswered_min = np.maximum(ahead_min + 1, shift_min)
        # In a burst the second message is lost too, before the aggregator can tell.
        bursts = np.array([bool(one.down.burst_min) for one in study.links])[self._physics.layout.link]
        # A setpoint lands after this part of a minute, so the error of a wrong one falls into two minutes.
        part = (protocol == "setpoint") * (timing.down_s / 60 % 1)
        split = part**2 + (1 - part) ** 2
        self._unheard = np.minimum(self._loss, 0.5) * np.where(bursts, MISSED_IN_A_BURST, split)
        self.picks_units = not open_loop and protocol != "broadcast"
        # A thermostat switches at a minute's start, which a setpoint that lands within one cannot match.
        self._unmatched = part * (1 - part) / 3 + _MISTIMED * split * ahead_min**2 + self._loss / 10
        # With notice, a period's last setpoint holds until the next period's first lands, at its very start.
        self._unmatched += part**2 * bool(study.scenario.dispatch.notice_s)
        rooms = self._physics.layout.parts["tcl"]
        self.law = Lumps((self._physics.max_kw * np.sqrt((part**4 + (1 - part) ** 4) / split))[rooms])

    def spread_kw(self, active: Flags, baseline_kw: Floats, resting: Flags, span_min: int) -> float:
        """The standard deviation of one minute's error, while the `resting` units follow their thermostats.

        `active` and `baseline_kw` have a column for each device, and rows spread evenly over `span_min`.
        """
        physics, tcls, error = self._physics, self._study.tcls, self._study.scenario.forecast_error
        rooms = np.arange(physics.layout.size) < len(tcls)
        on, baseline_kw, full_kw = active.mean(axis=0), baseline_kw.max(axis=0) * rooms, physics.max_kw
        duty = baseline_kw / np.maximum(full_kw, 1e-9)
        cycling = physics.relay * on * duty * (1 - duty) * full_kw**2
        # A thermostat's unit switches twice while its room crosses `comfort_c` up and down.
        crossings = np.zeros(len(rooms))
        crossings[rooms] = (
            tcls.rated_kw * tcls.cop / (60 * tcls.capacitance_kwh_per_c * np.maximum(tcls.comfort_c, 1e-9))
        )
        wrong = np.where(resting, crossings * self._unmatched, self._unheard / physics.cycle_min)
        variance = 2 * wrong * cycling
        if not self.picks_units:  # each unit then cycles by itself, at best independently of the others
            variance += cycling
        changes = np.diff(active.astype(int), axis=0)
        toggles = (_STARTS * (changes > 0) + (changes < 0)).sum(axis=0) / span_min * bool(error.switch_min)
        variance += (
            self._unanswered_min * toggles * baseline_kw * np.where(physics.relay, full_kw, baseline_kw)
        )
        moved = rooms * on * error.setpoint_changes_per_day / DAY_MIN
        variance += (1 + self._unanswered_min) * moved * full_kw**2 / 4
        if self._study.scenario.tracking.baseline == "true":  # which no meter shows
            per_c_kw = on[rooms] @ (1 / (tcls.resistance_c_per_kw * tcls.cop))
            variance = np.append(variance, (_UNLEARNED * error.ambient_c * per_c_kw) ** 2)
        # Without a device of continuous power the total is rounded to the smallest unit.
        continuous = (active & ~physics.relay).any(axis=1)
        smallest_kw = np.where(active & physics.relay, full_kw, np.inf).min(axis=1)
        rounded_kw = smallest_kw[~continuous & np.isfinite(smallest_kw)].max(initial=0)
        return math.sqrt(variance.sum() + rounded_kw**2 / 12)

    def bearable(self, noise_kw: float, with_steps: bool = False) -> bool:
        """Whether this standard deviation of each minute's error keeps the target under a steady command.

        `with_steps`, it must leave the steps between commands their half of the misses.
        """
        tracking, period_min = self._study.scenario.tracking, self._study.scenario.time.period_min
        beyond = self.law.chance_beyond(tracking.tolerance_kw + 1e-5, noise_kw)
        return (1 - beyond) ** (period_min - tracking.settling_min) >= 1 - (2 - with_steps) * self._risk
