"""The evaluator's service: a band at each update, from the state as last reported."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import evaluator
from evaluator import Band, Grid, Settings, Window
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.estimator import Estimate
from simulators.outlook import Forecaster, Outlook, settings_of

BandSource = Callable[[Window, Settings], Band]
# Takes the band, its window and the command before it (None at the start). Its result is reported and
# dispatched, so its plan must hold its own edges.
Narrow = Callable[[Band, Window, float | None], Band]


@dataclass(frozen=True)
class Offer:
    """The band in force."""

    band: Band
    outlook: Outlook

    @property
    def start_min(self) -> int:
        return self.outlook.window.start_min

    def period(self, minute: int) -> int:
        return (minute - self.start_min) // self.outlook.window.period_min

    def edges_kw(self, minute: int) -> tuple[float, float]:
        period = self.period(minute)
        return float(self.band.lower_kw[period]), float(self.band.upper_kw[period])


@contextmanager
def refusals_as_input_errors(study: Study) -> Iterator[None]:
    try:
        yield
    except evaluator.Unsupported as error:
        raise InputError(f"{study.name}: [evaluation]: {error}") from None


class BandService:
    def __init__(
        self, study: Study, grid: Grid | None, source: BandSource | None = None, narrow: Narrow | None = None
    ) -> None:
        self._study, self._source, self._narrow = study, source or evaluator.evaluate, narrow
        self._forecaster = Forecaster(study, grid)
        self.settings = settings_of(study)

    def outlook(self, estimate: Estimate) -> Outlook:
        return self._forecaster.outlook(estimate, self._study.scenario.time.window_min)

    def offer(self, estimate: Estimate, previous_command_kw: float | None) -> Offer:
        outlook = self.outlook(estimate)
        with refusals_as_input_errors(self._study):
            band = self._source(outlook.window, self.settings)
        if self._narrow is not None:
            band = self._narrow(band, outlook.window, previous_command_kw)
        return Offer(band, outlook)
