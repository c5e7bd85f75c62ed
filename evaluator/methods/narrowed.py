"""A band with margins for a rough world, and what each of them costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import comb

import numpy as np

from evaluator.compiled import clock_s
from evaluator.interface.band import Band
from evaluator.interface.window import Floats, Settings, Window
from evaluator.methods.evaluation import deadline_of, evaluate_prepared, one_thread
from evaluator.model import margins as limits
from evaluator.model.problem import Margin, Narrowing, Problem
from evaluator.model.simple_plans import uncontrolled_kw
from evaluator.preparation.prepared_window import PreparedWindow
from evaluator.solvers.program import sum_by


@dataclass(frozen=True)
class Cause:
    """What one kind of roughness asks of a band."""

    margin: Margin = field(default_factory=Margin)
    share: float = 1.0  # of the width that is offered
    step_kw: float = np.inf  # the most by which two commands in a row may differ
    step_share: float = 1.0  # of the other causes' limit on steps, which is used


class NarrowedWindow:
    """Evaluates a window's full band, and then narrows it.

    Parameters
    ----------
    window, settings
        As for `evaluator.evaluate`. The time limit holds for both bands together.

    Attributes
    ----------
    full : Band
        The band without margins.
    device_width_kw : ndarray
        About how much each device can add to the narrowed band's width, once `keep` has set margins.
    previous_kw : float
        The flexible power before the window.
    """

    def __init__(self, window: Window, settings: Settings) -> None:
        self._settings = settings
        with one_thread():
            self._began, self._deadline = clock_s(), deadline_of(settings)
            self._prepared = prepared = PreparedWindow(window, settings)
            self.full, self._solved = evaluate_prepared(prepared, settings, self._deadline)
        resting_kw = prepared.inputs.joined(lambda kind: kind.resting_kw(np.arange(window.window_min)))
        fleet, previous_kw = prepared.fleet, window.previous_command_kw
        self._resting_kw, self._handover_kw = resting_kw, np.zeros(resting_kw.shape)
        self._before_kw = resting_kw[0]
        if previous_kw is None:
            self._before_kw = before_kw = uncontrolled_kw(fleet, prepared.inputs)
            previous_kw = float((before_kw - fleet.baseline_kw[0]).sum())
            # A charger is taken over in three steps, since one lost message would miss all of a single one.
            left = np.maximum(2 - np.arange(window.window_min) // window.period_min, 0)[:, None] / 3
            self._handover_kw = left * fleet.stores_energy * (before_kw - resting_kw[0])
        self._problem, self.previous_kw = prepared.problem, previous_kw

    @property
    def taken_over_kw(self) -> Floats:
        """In a run's first window: how far from its uncontrolled power each store's calm one is."""
        return np.asarray(self._prepared.fleet.stores_energy * np.abs(self._calm_kw[0] - self._before_kw))

    def take_over_at_once(self) -> None:
        """Start from the calm trajectory, if the first period promises nothing. It comes after `keep`."""
        self._handover_kw = np.zeros(self._resting_kw.shape)
        self._find_calm()
        flexible_kw = (self._calm_kw - self._prepared.fleet.baseline_kw).sum(axis=1)
        self.previous_kw = float(flexible_kw[: self._problem.period_min].mean())

    def keep(self, margins: Mapping[str, Margin]) -> None:
        """Use these margins, by cause, in place of any earlier ones. This comes before `band`."""
        self._margin = limits.combined(margins.values())
        self._find_calm()

    def _find_calm(self) -> None:
        fleet = self._prepared.fleet
        self._calm_kw = limits.calm_plan_kw(fleet, self._margin, self._resting_kw + self._handover_kw)
        self._guess = limits.WidthGuess(fleet, self._calm_kw)
        self.device_width_kw = self._guess.widths_kw(self._margin)

    def band(self, narrowing: Narrowing) -> Band:
        """The band within the margins. They give way to a firm period or a feeder limit."""
        prepared, full, fleet = self._prepared, self.full, self._prepared.fleet
        if full.status == "fallback":
            return full
        plan = None if full.battery and full.battery.retention.any() else full.plan
        proven_kw = self._solved.reference_plan_kw if plan is None else (plan.low_kw + plan.high_kw) / 2
        for share in dict.fromkeys((_least_share(self._solved, self._calm_kw, proven_kw), 1.0)):
            calm_kw = fleet.nearest_kw(self._calm_kw + share * (proven_kw - self._calm_kw))
            prepared.problem = replace(
                self._problem,
                fleet=limits.tightened(fleet, self._margin, calm_kw),
                reference_plan_kw=calm_kw,
                resting_kw=self._calm_kw,
                narrowing=narrowing,
                previous_kw=self.previous_kw,
            )
            with one_thread():
                band, _ = evaluate_prepared(prepared, self._settings, self._deadline)
            if band.firm.sum() >= full.firm.sum() and len(band.concessions) <= len(full.concessions):
                break
        return replace(band, seconds=clock_s() - self._began)

    def cost_shares(self, causes: Mapping[str, Cause]) -> dict[str, float]:
        """Share out the lost width by each cause's Shapley value, on a quick estimate of the width.

        That is the mean, over all orders in which the causes could be added, of what adding it takes away.
        """
        names = list(causes)
        full_kw = np.mean(self.full.upper_kw - self.full.lower_kw)
        scale = full_kw / max(float(self._guess.widths_kw(Margin()).sum()), 1e-9)
        widths_kw = {}
        for size in range(len(names) + 1):
            for some in combinations(names, size):
                chosen = [causes[name] for name in some]
                width_kw = scale * self._guess.widths_kw(limits.combined(one.margin for one in chosen)).sum()
                width_kw *= np.prod([one.share for one in chosen])
                step_kw = min((one.step_kw for one in chosen), default=np.inf)
                step_kw *= np.prod([one.step_share for one in chosen])
                widths_kw[frozenset(some)] = min(width_kw, step_kw)
        values = {
            name: sum(
                (width_kw - widths_kw[others | {name}]) / comb(len(names) - 1, len(others))
                for others, width_kw in widths_kw.items()
                if name not in others
            )
            + 1e-9
            for name in names
        }
        return {name: float(value / sum(values.values())) for name, value in values.items()}


def _least_share(problem: Problem, calm_kw: Floats, proven_kw: Floats) -> float:
    """How far the calm trajectory must move toward the proven one to keep the feeder's linear limits."""
    share = 0.0
    for limit in problem.limits:
        minutes = slice(limit.first_min, limit.first_min + len(limit.bound_kw))
        calm, proven = (
            sum_by(power_kw[minutes], problem.fleet.bus, len(limit.weights)) @ limit.weights
            for power_kw in (calm_kw, proven_kw)
        )
        # A tenth more leaves room for the next linearisation.
        needed = 1.1 * np.maximum(calm - limit.bound_kw, 0) / np.maximum(calm - proven, 1e-9)
        share = max(share, float(needed.max(initial=0)))
    return min(share, 1.0)
