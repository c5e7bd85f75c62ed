"""A window made ready for a solver: its fleet, and its feeder's limits now and later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evaluator.feeder.background import FeederView
from evaluator.feeder.limits import FeederLimits, Result, Trial
from evaluator.feeder.linearisation import Linearisation
from evaluator.feeder.look_ahead import LookAhead, look_ahead
from evaluator.interface.band import Concession
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Flags, Settings, Window
from evaluator.model.fleet import build_fleet
from evaluator.model.inputs import read_inputs
from evaluator.model.problem import LinearLimit
from evaluator.model.simple_plans import rough_extremes_kw
from evaluator.preparation.reference import assume_firm


class PreparedWindow:
    """`problem` has no feeder rows yet, and guesses that every period is firm."""

    def __init__(self, window: Window, settings: Settings) -> None:
        self.inputs = inputs = read_inputs(window, settings)
        background = FeederView(window.grid, window.start_min) if window.grid else None
        self._limited, self._fault = settings.network, ""
        self.look_ahead: LookAhead | None = None
        if background:
            try:
                self.look_ahead = look_ahead(background, inputs, window, settings)
            except NoBand as error:
                self._fault = f"the devices' later needs could not be scheduled, because {error}"
                self.look_ahead = look_ahead(background, inputs, window, replace(settings, network=False))
        self.fleet = build_fleet(window, settings, inputs, self.look_ahead.duties if self.look_ahead else ())
        self.problem = assume_firm(window, settings, self.fleet, inputs.allowance_kw_min)
        self._feeder = None
        if background and self.look_ahead:
            linear = Linearisation(
                background, self.look_ahead, self.fleet, window.period_min, self.problem.reference_plan_kw
            )
            self._feeder = FeederLimits(linear, window.period_min)

    @property
    def limited(self) -> bool:
        """Whether there is a feeder whose limits are to be kept."""
        return bool(self._feeder and self._limited)

    def expect_widest(self) -> None:
        """Start from the limits that a plan near the fleet's extremes would meet."""
        if self._feeder and self._limited:
            self._feeder.expect(rough_extremes_kw(self.fleet, self.problem.reference_plan_kw))

    @property
    def concessions(self) -> tuple[Concession, ...]:
        return self._feeder.concessions if self._feeder else ()

    @property
    def unchecked(self) -> Flags:
        """The periods in which the feeder's flow diverges whatever the fleet does."""
        blind = self._feeder.blind if self._feeder and self._limited else np.zeros(self.fleet.minutes, bool)
        return np.asarray(blind.reshape(self.problem.periods, -1).any(axis=1))

    def within_limits(self, solve: Callable[[tuple[LinearLimit, ...]], Trial[Result]]) -> Result:
        """Call `solve` with ever better linear limits, until the AC flow confirms its extremes.

        Raise NoBand if it never does. Without a feeder to respect, this is one call with no limits.
        """
        if self._feeder and self._limited:
            if self._fault:
                raise NoBand(self._fault)
            return self._feeder.within_limits(solve)
        return solve(()).result
