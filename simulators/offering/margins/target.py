"""A window's band for a delivery target: gather the margins, apply them, and say what each one costs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from evaluator import Band, Settings
from evaluator.model.margins import combined
from evaluator.model.problem import Margin, Narrowing
from scenarios.arrays import Flags, Floats
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.estimation.estimator import Estimate
from simulators.estimation.record import Caution
from simulators.offering.forecast import Forecast
from simulators.offering.margins.devices import device_margins, owners_margin, risk_of
from simulators.offering.margins.lateness import Lateness
from simulators.offering.margins.noise import Noise
from simulators.offering.margins.opening import Opening, opening_of
from simulators.offering.margins.resting import Resting
from simulators.offering.margins.steps import StepLimit
from simulators.offering.margins.weak_rooms import WeakRooms
from simulators.offering.margins.withdrawal import (
    after_a_setback,
    chance_of_a_sudden_car,
    overstepped,
    without,
)

if TYPE_CHECKING:
    from evaluator.methods.narrowed import NarrowedWindow

# What the width can go to, in the order of the summary.
CAUSES = {
    "link": "latency and loss",
    "forecast": "forecast error",
    "cycles": "minimum cycles",
    "lag": "lag",
    "off_plan": "cars off plan",
    "setbacks": "planned changes of setpoint",
    "comfort": "units left to their thermostats",
    "record": "the record of misses",
}
# The estimated width that a wanted margin must leave, in limits on steps. With less, the band narrows.
_SPARE = 1.3


@dataclass(frozen=True)
class Account:
    """What the margins did to one band."""

    full_kw: np.ndarray  # the width of each period without margins
    cost_shares: dict[str, float]  # of the lost width, by cause
    narrowing: Narrowing
    attainable: bool  # False if even a steady command is expected to miss the target
    rests: bool  # whether on/off units are left to their thermostats
    too_noisy: bool = False  # whether the error under a steady command, as metered so far, misses the target


class TargetBands:
    """Half of the misses that the target allows go to the steps between commands, and half to the rest."""

    def __init__(self, study: Study, target: float, settings: Settings, may_rest: bool = True) -> None:
        if (settings.method, settings.engine) != ("causal", "fast"):
            raise InputError(
                f"{study.name}: evaluation.delivery_target: only the fast causal method can limit the steps "
                'between commands. Set method = "causal" and engine = "fast", or remove the target.'
            )
        self._study, self._settings, self._may_rest = study, settings, may_rest
        self._risk = risk_of(target)
        self._steps, self._noise = StepLimit(study, self._risk), Noise(study, self._risk)
        self._weak, self._resting = WeakRooms(study), Resting(study, target)

    def band(self, forecast: Forecast, estimate: Estimate, caution: Caution) -> tuple[Band, Account]:
        from evaluator.methods.narrowed import Cause, NarrowedWindow

        window, late = forecast.window, Lateness(self._study, forecast, self._steps.usual_min)
        if math.isfinite(caution.promised_kw):  # a new baseline is a step for the devices too
            before_kw = caution.promised_kw + late.weather_step_kw
            window = replace(window, previous_command_kw=before_kw - forecast.declared_kw()[0])
        evaluated = NarrowedWindow(window, self._settings)
        resting = self._resting.units(estimate) & self._may_rest
        margins, wanted = self._margins(forecast, estimate, late, resting)
        evaluated.keep(margins)
        active = forecast.by_device(forecast.active) > 0
        stated_kw = self._noise.spread_kw(active, forecast.baseline_kw, resting, len(active))
        noise_kw = max(stated_kw, caution.noise_kw, late.settling_kw(evaluated.device_width_kw))
        limit = partial(self._steps.step_kw, forecast.device, noise_kw=noise_kw, late_min=caution.late_min)
        margins, step_kw = self._with_spare_width(evaluated, margins, wanted, limit)
        limits_kw = np.full(len(evaluated.full.firm), step_kw)
        if opens := window.previous_command_kw is None:
            error = opening_of(self._study, forecast, resting & (estimate.reports.minute < 0))
            limits_kw[0] = self._first_step_kw(evaluated, forecast, error, noise_kw, step_kw)

        causes = {name: Cause(margin) for name, margin in margins.items()}
        if (limits_kw < math.inf).any():
            causes["link"] = Cause(margins.get("link", Margin()), step_kw=step_kw)
        narrowing = self._narrowing(forecast, caution, step_kw, noise_kw)
        if narrowing != Narrowing(step_kw=step_kw):
            causes["record"] = Cause(share=narrowing.share, step_share=caution.step_share)
        narrowing = replace(narrowing, first_step_kw=max(limits_kw[0], 0.0))
        band = evaluated.band(narrowing) if causes else evaluated.full
        if opens and (least_kw := self._steps.as_planned_kw(forecast, band, noise_kw)) < narrowing.step_kw:
            # The chargers' takeover leaves them more than an even part of the steps.
            narrowing = replace(narrowing, step_kw=least_kw)
            band = evaluated.band(narrowing)

        unsafe = {
            "off_plan": chance_of_a_sudden_car(self._study, forecast, band, noise_kw) > 2 * self._risk,
            "setbacks": after_a_setback(self._study, forecast, resting),
            "link": overstepped(band, evaluated.previous_kw, limits_kw),
        }
        full_kw = (evaluated.full.upper_kw - evaluated.full.lower_kw) * evaluated.full.firm
        band, cost_shares = without(band, unsafe, full_kw, evaluated.cost_shares(causes))
        account = Account(
            full_kw,
            cost_shares,
            Narrowing(narrowing.share, narrowing.step_kw),  # a stopped run can store no function
            self._noise.bearable(stated_kw),
            bool(resting.any()),
            not self._noise.bearable(caution.seen_noise_kw, with_steps=math.isfinite(step_kw)),
        )
        return band, account

    def _margins(
        self, forecast: Forecast, estimate: Estimate, late: Lateness, resting: Flags
    ) -> tuple[dict[str, Margin], Margin]:
        """The margins by cause, and one more against forecast error that may take only spare width."""
        controlled = replace(forecast, active=forecast.active & ~resting[forecast.device])
        kept_c = self._weak.kept_c(estimate)
        margins = device_margins(self._study, controlled, self._risk, kept_c)
        owners = owners_margin(self._study, controlled, kept_c)
        if self._steps.usual_min.any():
            margins["link"] = late.margin()
        if not resting.any():
            return margins, owners
        energy, more = self._resting.energy_margins(forecast, resting)
        margins["forecast"] = combined([margins.get("forecast", Margin()), owners, energy])
        return margins | {"comfort": self._resting.margin(forecast, resting)}, more

    def _with_spare_width(
        self,
        evaluated: NarrowedWindow,
        margins: dict[str, Margin],
        wanted: Margin,
        limit_kw: Callable[[Floats], float],
    ) -> tuple[dict[str, Margin], float]:
        """The margins with as much of `wanted` as the limit on steps leaves room for, and that limit."""
        step_kw = limit_kw(evaluated.device_width_kw)
        # A battery's range is limited by its energy, so it has no width to spare.
        spare = math.isfinite(step_kw) and self._settings.shape == "box"
        if not (spare and np.any(wanted.above_floor + wanted.below_ceiling)):
            return margins, step_kw
        for share in (1, 1 / 2, 1 / 4):
            part = Margin(share * wanted.above_floor, share * wanted.below_ceiling)
            more = margins | {"forecast": combined([margins.get("forecast", Margin()), part])}
            evaluated.keep(more)
            if evaluated.device_width_kw.sum() >= _SPARE * step_kw:
                # The stores now take more of a step, so a lost message misses more.
                return more, min(step_kw, limit_kw(evaluated.device_width_kw))
        evaluated.keep(margins)
        return margins, step_kw

    def _narrowing(self, forecast: Forecast, caution: Caution, step_kw: float, noise_kw: float) -> Narrowing:
        """The limit on steps and the share of the width, as the record has corrected them."""
        share, uneven = caution.step_share, self._steps.uneven_step_kw
        if not math.isfinite(step_kw):
            return Narrowing(min(caution.width_share, share))  # one miss may be in both
        return Narrowing(
            caution.width_share,
            share * step_kw,
            lambda parts: share * uneven(forecast.device, parts, noise_kw, caution.late_min),
        )

    def _first_step_kw(
        self, evaluated: NarrowedWindow, forecast: Forecast, error: Opening, noise_kw: float, step_kw: float
    ) -> float:
        """The limit on a run's first step, or -inf where its first period is better given up."""
        taken_kw = evaluated.taken_over_kw
        first_kw = self._steps.opening_kw(
            forecast.device, evaluated.device_width_kw, taken_kw, noise_kw, error
        )
        # A slower takeover of the chargers would take the width of the whole window.
        needed_kw = min(step_kw, taken_kw.sum() + self._study.scenario.tracking.tolerance_kw)
        if first_kw < needed_kw and error.stepped_kw + error.unseen_kw:
            evaluated.take_over_at_once()
            return -math.inf
        return min(step_kw, first_kw)
