"""The simulators of one run, as plain objects, and their state between two minutes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cosim.plugins.controllers import Controller, PluggedAggregator, PluggedOperator
from cosim.scoring.harm import NoShadow, PlantShadow, Shadow
from cosim.scoring.ledger import Ledger
from scenarios.study import Study
from simulators.aggregation.aggregator import AggregatorClass
from simulators.aggregation.dispatch import Dispatch, Dispatcher
from simulators.channel import Channel
from simulators.devices import Devices
from simulators.estimation.estimator import Estimate, Estimator
from simulators.messages import Messages
from simulators.offering.service import BandService, BandSource
from simulators.operator.contract import Commander, OperatorPlugin
from simulators.operator.notice import Notice
from simulators.operator.scripted import ScriptedOperator
from simulators.state import Arrays, nest, unnest

if TYPE_CHECKING:
    from cosim.plugins.plant_instance import RunningPlant
    from simulators.feeder import Feeder


class Stateful(Protocol):
    def snapshot(self) -> Arrays: ...

    def restore(self, state: Arrays) -> None: ...


@dataclass(frozen=True)
class Checkpoint:
    """Everything that a run carries into this minute, in which a band is evaluated. It can be used again."""

    minute: int
    arrays: Arrays


class Participants:
    """`seed` draws the commands, the channel's events and the forecast errors; the fleet is the study's.

    If the run `goes_on` after `end_min`, the periods after that get their notice. The devices and links are
    those of `truth`, if the same fleet is rougher than `study` states. `update_min` replaces the
    scenario's time between two bands.
    """

    def __init__(
        self,
        study: Study,
        feeder: Feeder | None,
        *,
        start: Checkpoint | None = None,
        end_min: int | None = None,
        seed: int | None = None,
        source: BandSource | None = None,
        operator: OperatorPlugin | None = None,
        aggregator: AggregatorClass | None = None,
        plant: RunningPlant | None = None,
        detailed: bool = False,
        goes_on: bool = True,
        truth: Study | None = None,
        update_min: int | None = None,
    ) -> None:
        truth = truth or study
        seed = study.scenario.seed if seed is None else seed
        self.study, self.feeder = study, feeder
        self.first_min = start.minute if start else 0
        self.end_min = study.scenario.time.duration_min if end_min is None else end_min
        self._update_min = update_min or study.scenario.time.update_min
        origin_min = int((start.arrays if start else {}).get("dispatcher/agenda/origin_min", self.first_min))
        notice = Notice.of(study, origin_min, max(self.end_min, goes_on * study.scenario.time.duration_min))
        self.uplink = Channel(truth, "up", seed)
        self.estimator = Estimator(study)
        self.service = BandService(study, feeder, source, may_rest=aggregator is None)
        self.plugged: list[Controller] = []
        self.stateful: dict[str, Stateful] = {}
        self.operator: Commander = ScriptedOperator(study, seed)
        if operator is not None:
            self.operator = self.stateful["operator"] = PluggedOperator(
                operator, study, self.first_min, detailed
            )
            self.plugged.append(self.operator)
        if aggregator is None:
            self.dispatcher = Dispatcher(study, feeder, None, notice, seed)
        else:
            plugged = PluggedAggregator(aggregator, study, self.first_min, detailed)
            self.dispatcher = Dispatcher(study, feeder, lambda study: plugged, notice, seed)
            self.plugged.append(plugged)
        self.downlink = Channel(truth, "down", seed)
        self.devices = Devices(truth, seed, self.end_min, plant.controlled if plant else None)
        shadow = Shadow if plant is None else PlantShadow if plant.shadow else NoShadow
        # Another operator does not follow the signal, so none of its commands counts as a clipped signal.
        judged = study if operator is None else replace(study, signal=None)
        self.ledger = Ledger(
            judged,
            feeder,
            shadow(truth, seed, self.end_min, plant.shadow if plant else None),
            detailed=detailed,
            own_aggregator=aggregator is None,
        )
        self.stateful |= {
            name: getattr(self, name)
            for name in ("uplink", "estimator", "dispatcher", "downlink", "devices", "ledger")
        }
        if start is not None:
            for name, part in self.stateful.items():
                part.restore(unnest(name, start.arrays))
        announced = self.dispatcher.agenda.periods  # ahead of their time, before the checkpoint
        self._offer, self._command_kw = announced[-1].offer if announced else None, math.nan

    def ends_block(self, next_min: int) -> bool:
        """Whether a band's time in force, or the run, is over before this minute."""
        return next_min == self.end_min or (next_min - self.first_min) % self._update_min == 0

    def observe(self, minute: int) -> Estimate:
        """The first half of a minute: telemetry goes up, and the state is estimated."""
        return self.estimate(minute, self.devices.telemetry())

    def estimate(self, minute: int, telemetry: Messages) -> Estimate:
        """The state in this minute, from as much of the telemetry sent so far as has arrived."""
        arrived = self.uplink.step(minute, telemetry)
        return self.estimator.step(minute, arrived, self.dispatcher.sent_kw, self.dispatcher.promised_kw)

    def decide(self, estimate: Estimate) -> Dispatch:
        """This minute's setpoints, after a new band and the operator's command if they are due."""
        dispatcher = self.dispatcher
        start_min = dispatcher.notice.announces(estimate.minute)
        due = start_min is not None and (start_min - self.first_min) % self._update_min == 0
        if self._offer is None or due:
            self._offer = self.service.offer(estimate, dispatcher.command_kw, start_min)
        if start_min is not None:
            self._command_kw = float(
                self.operator(self._offer.in_force(start_min, dispatcher.agenda.sent_kw))
            )
        return dispatcher.step(self._offer, self._command_kw, estimate)

    def close_block(self) -> Arrays:
        """The results of the band whose time in force is over. Periods that it lacks are NaN and not firm."""
        block, time = self.ledger.close_block(), self.study.scenario.time
        if (lacking := time.window_min // time.period_min - block["bands/firm"].shape[1]) > 0:
            for path in [path for path in block if path.startswith("bands/") and block[path].ndim == 2]:
                filler = False if block[path].dtype == bool else np.nan
                block[path] = np.pad(block[path], ((0, 0), (0, lacking)), constant_values=filler)
        return block

    def state(self, minute: int) -> Checkpoint:
        arrays: Arrays = {}
        for name, part in self.stateful.items():
            arrays |= nest(name, part.snapshot())
        return Checkpoint(minute, arrays)
