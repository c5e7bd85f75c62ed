"""What a run with a delivery target learns as it goes, from telemetry alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.devices.physics import FleetConditions, FleetState
from simulators.estimation.bias import Bias
from simulators.estimation.ceilings import Ceilings
from simulators.estimation.meters import Meters
from simulators.estimation.prediction import Predictor, Surprises
from simulators.estimation.record import Record
from simulators.estimation.refusals import Refusals
from simulators.estimation.thermostats import Thermostats
from simulators.messages import Messages
from simulators.state import Arrays, nest, unnest


class Learned(NamedTuple):
    """What is known of each device beyond the corrections of its forecast."""

    unknown_share: Floats  # of its bias
    refusal_edges_c: Floats  # `Refusals.edges_c`
    refusing: Flags  # `Refusals.lately`
    thermostats: Thermostats


class Learning:
    """Each device's bias, ceiling and refusals, and the record of misses. Reports are up to `age_min` old."""

    def __init__(self, study: Study, target: float, model: Predictor, age_min: int) -> None:
        self._name, self._model = study.name, model
        self.record, self._bias = Record(study, target), Bias(model.physics)
        self._ceilings = Ceilings(model.physics)
        self._refusals = Refusals(model.physics, study.tcls.heating)
        self._meters = Meters(model.layout.size, self.record.history_min, age_min)
        self._thermostats = Thermostats(study, model.physics)

    @property
    def learned(self) -> Learned:
        return Learned(self._bias.unlearned, self._refusals.edges_c, self._refusals.lately, self._thermostats)

    def begin(self, sent_kw: Floats, before: FleetConditions) -> None:
        """Begin a minute, with the setpoints that acted in the one before."""
        if np.count_nonzero(alone := np.isnan(sent_kw)):
            sent_kw = np.where(alone, self._thermostats.power_kw(before, before.minute), sent_kw)
        self._meters.sent(sent_kw * before.present)

    def read(self, now: int, minute: int, report: Messages, fresh: Flags, body: FleetState) -> None:
        """Take in the reports that were sent in `minute`."""
        if "meter_kwh" not in report:
            raise InputError(
                f"{self._name}: evaluation.delivery_target learns from the devices' meters. Add the column "
                "meter_kwh to their telemetry, or remove the target."
            )
        fresh = fresh & np.isfinite(report["meter_kwh"])
        gap_min, mean_kw = self._meters.read(now, minute, report["meter_kwh"], fresh)
        planned = self._model.planned(max(minute - 1, 0))
        self._bias.read(report, fresh, gap_min, mean_kw, body, planned)
        self._ceilings.read(report, fresh, gap_min, mean_kw, planned)
        self._refusals.read(minute, report, fresh, gap_min, planned)
        self._thermostats.read(minute, report, fresh)

    def end(self, minute: int, promised_kw: float, surprises: Surprises) -> Surprises:
        """Judge a period that is over, and give the surprises with what each kind has learned."""
        self.record.update(minute, promised_kw, self._meters.fleet_kw)
        physics, per_min, lacking_kw = self._model.physics, self._bias.per_min, self._ceilings.lacking_kw
        kinds = zip(physics.models, physics.parts, surprises.kinds, strict=True)
        return Surprises(
            surprises.off_plan,
            tuple(told | kind.learned(per_min[part], lacking_kw[part]) for kind, part, told in kinds),
        )

    def snapshot(self) -> Arrays:
        return {
            key: value for name, part in self._parts() for key, value in nest(name, part.snapshot()).items()
        }

    def restore(self, saved: Arrays) -> None:
        """A run that version 1.0 stopped has learned nothing yet."""
        for name, part in self._parts() if saved else ():
            part.restore(unnest(name, saved))

    def _parts(self) -> list[tuple[str, Record | Bias | Ceilings | Refusals | Meters | Thermostats]]:
        return [
            ("record", self.record),
            ("bias", self._bias),
            ("ceilings", self._ceilings),
            ("refusals", self._refusals),
            ("meters", self._meters),
            ("thermostats", self._thermostats),
        ]
