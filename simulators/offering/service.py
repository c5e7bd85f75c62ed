"""The evaluator's service: a band at each update, from the state as last reported."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import evaluator
from evaluator import Band, Grid, Settings, Window
from scenarios.arrays import Floats
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.estimation.estimator import Estimate
from simulators.estimation.foresight import predicted
from simulators.estimation.prediction import Predictor
from simulators.estimation.record import Caution
from simulators.offering.forecast import Forecast, Forecaster, settings_of
from simulators.offering.margins.target import Account, TargetBands
from simulators.operator.contract import BandInForce

# A method: it takes a window's state and forecast, and the scenario's settings, and gives that window's band.
BandSource = Callable[[Window, Settings], Band]


@dataclass(frozen=True)
class Offer:
    """The band in force."""

    band: Band
    forecast: Forecast
    account: Account | None = None  # with a delivery target: what its margins did

    @property
    def start_min(self) -> int:
        return self.forecast.window.start_min

    @cached_property
    def baseline_kw(self) -> Floats:
        """The declared baseline in each minute of the window: the forecast's, of the devices counted on."""
        baseline_kw = self.forecast.declared_kw()
        baseline_kw.flags.writeable = False
        return baseline_kw

    def period(self, minute: int) -> int:
        return (minute - self.start_min) // self.forecast.window.period_min

    def edges_kw(self, minute: int) -> tuple[float, float]:
        period = self.period(minute)
        return float(self.band.lower_kw[period]), float(self.band.upper_kw[period])

    def in_force(self, minute: int, sent_kw: Sequence[float] = ()) -> BandInForce:
        """What the operator is told in this minute. A battery needs the commands that were sent before."""
        baseline_kw = self.baseline_kw.reshape(-1, self.forecast.window.period_min).mean(axis=1)
        return BandInForce.of(self.band, minute, self.period(minute), sent_kw, baseline_kw)

    @cached_property
    def held(self) -> Band:
        """What the plan can hold. A ramp limit binds only the operator."""
        battery = self.band.battery
        return replace(self.band, battery=replace(battery, ramp_kw=math.inf)) if battery else self.band  # type: ignore[arg-type]

    def followed_kw(self, commands_kw: Sequence[float]) -> list[float]:
        """The window's first commands, each moved into what the plan can hold after those before it."""
        followed_kw: list[float] = []
        for command_kw in commands_kw:
            least_kw, most_kw = self.held.allowed_kw(followed_kw)
            followed_kw.append(min(max(command_kw, least_kw), most_kw))
        return followed_kw


@contextmanager
def refusals_as_input_errors(study: Study) -> Iterator[None]:
    try:
        yield
    except evaluator.Unsupported as error:
        raise InputError(f"{study.name}: [evaluation]: {error}") from None


class BandService:
    """`may_rest` is False for a user's aggregator, which gives every device a setpoint."""

    def __init__(
        self, study: Study, grid: Grid | None, source: BandSource | None = None, may_rest: bool = True
    ) -> None:
        self._study, self._source = study, source or evaluator.evaluate
        self._forecaster = Forecaster(study, grid)
        self._model = Predictor(study)
        self.settings = settings_of(study)
        target = None if source else study.scenario.evaluation.delivery_target
        self._target = None if target is None else TargetBands(study, target, self.settings, may_rest)

    def forecast(self, estimate: Estimate, previous_command_kw: float | None) -> Forecast:
        return self._forecaster.forecast(estimate, self._study.scenario.time.window_min, previous_command_kw)

    def offer(
        self, estimate: Estimate, previous_command_kw: float | None, start_min: int | None = None
    ) -> Offer:
        """The band of the window that starts now, or at a later minute from the state predicted for it."""
        caution = estimate.caution or Caution()
        if (start_min or 0) - estimate.minute >= self._study.scenario.time.period_min:
            caution = caution._replace(promised_kw=math.nan)  # another period comes before this window
        estimate = predicted(self._model, estimate, start_min or 0)
        forecast = self.forecast(estimate, previous_command_kw)
        with refusals_as_input_errors(self._study):
            if self._target is None:
                return Offer(self._source(forecast.window, self.settings), forecast)
            band, account = self._target.band(forecast, estimate, caution)
        return Offer(band, forecast, account)
