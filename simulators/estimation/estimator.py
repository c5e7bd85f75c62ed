"""What the evaluator and the aggregator know: the last reports, rolled forward with the model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Flags, Floats, Ints
from scenarios.study import Study
from simulators.channel import is_perfect
from simulators.devices.model import AS_PLANNED
from simulators.devices.physics import FleetConditions, FleetState
from simulators.estimation.learning import Learned, Learning
from simulators.estimation.prediction import Predictor, Surprises
from simulators.estimation.record import Caution
from simulators.messages import NEXT, Messages, select
from simulators.state import Arrays, nest, unnest

# How much older than usual a report may be and still be rolled forward with the very setpoints sent since.
_SPARE_MIN = 20


@dataclass(frozen=True)
class Reports:
    """Of each device's newest report."""

    minute: Ints  # when it was sent
    held_kw: Floats  # the setpoint that the device held; NaN if it ran uncontrolled
    held_min: Ints  # when that setpoint had been sent
    plan_min: Ints  # when the trajectories that it held had been sent; -1 without any


@dataclass(frozen=True)
class Estimate:
    """The believed state at a minute's start."""

    body: FleetState
    conditions: FleetConditions
    surprises: Surprises
    reports: Reports
    sent_kw: tuple[Floats, ...]  # the setpoints of the last minutes, the newest last; NaN before the first
    uncontrolled: FleetState  # as the model says that the devices would be had they never been controlled
    coming_kw: tuple[Floats, ...] = ()  # the setpoints intended for this minute and the next ones
    caution: Caution | None = None  # with a delivery target: what the record of misses has taught
    learned: Learned | None = None  # with a delivery target: what the reports have taught of each device

    def intended_kw(self, ahead_min: int) -> Floats:
        """The setpoints so many minutes from now, if nothing more is sent."""
        return self.coming_kw[min(ahead_min, len(self.coming_kw) - 1)] if self.coming_kw else self.sent_kw[-1]

    @property
    def minute(self) -> int:
        return self.conditions.minute


class Estimator:
    def __init__(self, study: Study) -> None:
        self._model = model = Predictor(study)
        size, planned = model.layout.size, model.planned(0)
        kinds = zip(model.physics.models, planned.kinds, strict=True)
        prompt = all(is_perfect(links.up) for links in study.links) and not model.timing.up_s.any()
        age_min = 0 if prompt else math.ceil(model.timing.up_s.max() / 60) + _SPARE_MIN
        self._estimate = Estimate(
            model.physics.initial(planned),
            planned,
            Surprises(np.full(size, AS_PLANNED), tuple(kind.surprises(None, own, {}) for kind, own in kinds)),
            Reports(np.full(size, -1), np.full(size, np.nan), np.full(size, -1), np.full(size, -1)),
            (np.full(size, np.nan),) * (int(model.whole_min.max()) + age_min + 2),
            model.physics.initial(planned),
        )
        self._everyone, self._as_planned = np.arange(size), np.full(size, AS_PLANNED)
        target = study.scenario.evaluation.delivery_target
        self._learning = None if target is None else Learning(study, target, model, age_min + 1)

    def step(
        self, minute: int, telemetry: Messages, setpoints_kw: Floats | None, promised_kw: float = math.nan
    ) -> Estimate:
        """In the minute before, `setpoints_kw` were sent, if any were, and a total of `promised_kw` was due.

        Further rows of `setpoints_kw` are for later minutes.
        """
        model, last, learning = self._model, self._estimate, self._learning
        rows_kw = () if setpoints_kw is None else tuple(np.atleast_2d(setpoints_kw))
        sent_kw = (*last.sent_kw[1:], rows_kw[0]) if rows_kw else last.sent_kw
        body, surprises, reports = last.body, last.surprises, last.reports
        known_min = np.full(model.layout.size, last.minute)
        if learning and minute > last.minute:
            learning.begin(model.asked_kw(sent_kw), last.conditions)
        telemetry, previews = _apart(telemetry)
        for sent_min, report, fresh in self._news(telemetry, reports.minute):
            body, reports = self._read(report, fresh, body, reports)
            surprises = self._surprises(sent_min, report, fresh, surprises)
            known_min[fresh] = sent_min
            if learning:
                learning.read(minute, sent_min, report, fresh, body)
        if learning and minute > last.minute:
            surprises = learning.end(minute, promised_kw, surprises)
        if known_min.min() < minute:
            body = model.roll(body, known_min, np.full(len(known_min), minute), surprises, sent_kw, minute)
            for sent_min, report, fresh in self._news(previews, reports.minute):
                surprises = self._surprises(sent_min, report, fresh, surprises)
            lasting = surprises.off_plan == model.intervals(minute)
            surprises = Surprises(np.where(lasting, surprises.off_plan, AS_PLANNED), surprises.kinds)
        conditions, uncontrolled = model.conditions(minute, surprises), last.uncontrolled
        if minute > last.minute:
            uncontrolled = model.physics.left_alone(uncontrolled, last.conditions, conditions)
        learned = (learning.record.caution, learning.learned) if learning else (None, None)
        self._estimate = Estimate(
            body, conditions, surprises, reports, sent_kw, uncontrolled, rows_kw[1:] or rows_kw, *learned
        )
        return self._estimate

    def _news(self, telemetry: Messages, newest_min: Ints) -> list[tuple[int, Messages, Flags]]:
        """For each minute of sending, oldest first: its reports by device, and which of them are news."""
        if not telemetry:
            return []
        device, sent_min = telemetry["device"], telemetry["sent_min"]
        complete = len(device) == len(self._everyone)
        if complete and not np.count_nonzero((device != self._everyone) | (sent_min != sent_min[0])):
            return [(int(sent_min[0]), telemetry, sent_min > newest_min)]
        news = []
        for minute in np.unique(sent_min).tolist():
            rows = ((sent_min == minute) & (minute > newest_min[device])).nonzero()[0]
            if len(rows):
                row_of = np.full(len(self._everyone), -1)
                row_of[device[rows]] = rows
                news.append((minute, select(telemetry, row_of), row_of >= 0))
        return news

    def _read(
        self, report: Messages, fresh: Flags, body: FleetState, reports: Reports
    ) -> tuple[FleetState, Reports]:
        model, physics = self._model, self._model.physics
        told = [
            kind.read(select(report, part)) for kind, part in zip(physics.models, physics.parts, strict=True)
        ]
        return (
            FleetState(
                model.renewed(body.kinds, told, fresh), np.where(fresh, report["output_kw"], body.output_kw)
            ),
            Reports(
                np.where(fresh, report["sent_min"], reports.minute),
                np.where(fresh, report["held_kw"], reports.held_kw),
                np.where(fresh, report["held_min"], reports.held_min),
                np.where(fresh, report.get("plan_min", -1), reports.plan_min),
            ),
        )

    def _surprises(self, minute: int, report: Messages, fresh: Flags, last: Surprises) -> Surprises:
        model, physics, planned = self._model, self._model.physics, self._model.planned(minute)
        kinds = zip(physics.models, physics.parts, planned.kinds, last.kinds, strict=True)
        surprising = [kind.surprises(select(report, part), own, before) for kind, part, own, before in kinds]
        off_plan = self._as_planned
        if np.count_nonzero(astray := report["present"] != planned.present):
            off_plan = np.where(astray, model.intervals(minute), off_plan)
        return Surprises(
            np.where(fresh, off_plan, last.off_plan), model.renewed(last.kinds, surprising, fresh)
        )

    def snapshot(self) -> Arrays:
        last, physics = self._estimate, self._model.physics
        return {
            "minute": np.asarray(last.minute),
            "sent_kw": np.array(last.sent_kw),
            "output_kw": last.body.output_kw,
            "off_plan": last.surprises.off_plan,
            **nest("state", physics.saved(last.body.kinds)),
            **nest("surprises", physics.saved(last.surprises.kinds)),
            **nest("uncontrolled", physics.saved(last.uncontrolled.kinds)),
            **nest("reports", vars(last.reports)),
            **nest("learning", self._learning.snapshot() if self._learning else {}),
        }

    def restore(self, saved: Arrays) -> None:
        physics = self._model.physics
        if self._learning:
            self._learning.restore(unnest("learning", saved))
        surprises = Surprises(saved["off_plan"], physics.loaded(unnest("surprises", saved)))
        self._estimate = Estimate(
            FleetState(physics.loaded(unnest("state", saved)), saved["output_kw"]),
            self._model.conditions(int(saved["minute"]), surprises),
            surprises,
            Reports(**{"plan_min": np.full(len(self._everyone), -1)} | unnest("reports", saved)),
            tuple(saved["sent_kw"]),
            # An earlier release did not save this, and the estimate is the best guess at it.
            FleetState(
                physics.loaded(unnest("uncontrolled", saved) or unnest("state", saved)),
                np.full(len(self._everyone), np.nan),
            ),
        )


def _apart(telemetry: Messages) -> tuple[Messages, Messages]:
    """The whole reports, and the previews as reports for the minute that they tell of."""
    if NEXT["present"] not in telemetry:
        return telemetry, {}
    whole = np.isnan(telemetry[NEXT["present"]])
    previews = select(telemetry, ~whole)
    previews |= {name: previews[ahead].astype(previews[name].dtype) for name, ahead in NEXT.items()}
    return select(telemetry, whole), previews | {"sent_min": previews["sent_min"] + 1}
