"""The mosaik adapters: each simulator has one entity, whose attributes are arrays over all devices.

An entity is made from a `scenario` (with `overrides`). `cosim` hands over a ready `part` instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np

from scenarios.errors import InputError
from scenarios.study import Study
from simulators.aggregation.dispatch import Dispatcher
from simulators.channel import Channel, Direction
from simulators.devices import Devices
from simulators.estimation.estimator import Estimator
from simulators.messages import Messages, setpoint_messages
from simulators.offering.service import BandService, Offer
from simulators.operator.contract import BandInForce
from simulators.operator.notice import Notice
from simulators.operator.scripted import ScriptedOperator
from simulators.study_feeder import make_feeder

Values = dict[str, Any]
_OF_COSIM = ("first_min", "after_step")  # parameters for its own world


def to_json(value: Any) -> Any:
    """Arrays as lists. Give it as `transform` to a connection that leads into another process."""
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _messages(value: Values | None) -> Messages:
    return {name: np.asarray(column) for name, column in (value or {}).items()}


class Adapter(mosaik_api_v3.Simulator):
    """A mosaik simulator with one entity. docs/mosaik.md lists the attributes of each, with their units."""

    model: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]]
    outputs: ClassVar[tuple[str, ...]]
    params: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        params = ["scenario", "overrides", "study", "part", *_OF_COSIM, *self.params]
        description: Any = {"public": True, "params": params, "attrs": [*self.inputs, *self.outputs]}
        meta = {"api_version": "3.0", "type": "time-based", "models": {self.model: description}}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self.part: Any = None
        self.values: Values = {}

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._ticks = round(60 / time_resolution)
        if sim_params or abs(self._ticks * time_resolution - 60) > 1e-9:
            raise ValueError(f"{sid} takes no parameters, and needs a time_resolution that divides 60 s")
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> Any:
        if num != 1 or self.part is not None:
            raise ValueError(f"a simulator has one {model}; start another simulator for a second")
        self.first_min: int = params.pop("first_min", 0)
        self._after_step: Callable[[int, Values], None] | None = params.pop("after_step", None)
        if "study" in params:
            self.study: Study = params.pop("study")
        elif "scenario" in params:
            from scenarios.loading import load_study

            self.study = load_study(params.pop("scenario"), params.pop("overrides", None))
        else:
            raise ValueError(f"{model} needs a scenario: a TOML file or a bundled name")
        self.notice = Notice.of(self.study, self.first_min)
        self.part = params.pop("part") if "part" in params else self.build(**params)
        self.start()
        return [{"eid": model, "type": model}]

    def build(self) -> Any:
        """The plain class, from self.study."""
        raise NotImplementedError

    def start(self) -> None:
        """Set what is known before the first step."""

    def advance(self, minute: int, given: Values) -> Values:
        raise NotImplementedError

    def next_min(self, minute: int) -> int:
        return minute + 1

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        minute = self.first_min + time // self._ticks
        given = {}
        for name, sources in inputs.get(self.model, {}).items():
            if len(sources) > 1:
                raise ValueError(f"{self.model}.{name} takes one source, not {', '.join(sources)}")
            (given[name],) = sources.values()
        self.values = self.advance(minute, given)
        if self._after_step is not None:
            self._after_step(minute, self.values)
        return time + (self.next_min(minute) - minute) * self._ticks

    def get_data(self, outputs: Any) -> Any:
        data = {self.model: {name: self.values[name] for name in outputs[self.model]}}
        return to_json(data) if isinstance(self.mosaik, mosaik_api_v3.RemoteMosaikProxy) else data


class DeviceSimulator(Adapter):
    """The true devices: setpoints in kW come in, and powers, states and telemetry go out."""

    model = "Devices"
    inputs = ("setpoints", "setpoints_kw")
    outputs = ("telemetry", "record", "power_kw", "level", "present", "flexible_kw", "total_kw", "fleet_kw")

    def build(self) -> Devices:
        return Devices(self.study, self.study.scenario.seed, self.study.scenario.time.duration_min)

    def start(self) -> None:
        self.values = {"telemetry": self.part.telemetry()}

    def advance(self, minute: int, given: Values) -> Values:
        if given.get("setpoints_kw") is None:
            setpoints = _messages(given.get("setpoints"))
        else:
            first_kw = np.atleast_2d(np.array(given["setpoints_kw"], float))[0]
            powers_kw = np.broadcast_to(first_kw, self.part.layout.size)
            setpoints = setpoint_messages(minute, powers_kw)
        record = self.part.step(setpoints)
        totals = {"flexible_kw": float(record["flexible_kw"]), "total_kw": float(record["fleet_kw"].sum())}
        telemetry = self.part.telemetry()
        for values in (*record.values(), *telemetry.values()):
            values.setflags(write=False)  # some are the devices' own state
        return {**record, **totals, "record": record, "telemetry": telemetry}


class ChannelSimulator(Adapter):
    """One direction of the links, "down" or "up", which delays and loses the messages sent."""

    model = "Channel"
    inputs = ("sent",)
    outputs = ("received", "traffic")
    params = ("direction",)

    def build(self, direction: Direction = "down") -> Channel:
        return Channel(self.study, direction, self.study.scenario.seed)

    def advance(self, minute: int, given: Values) -> Values:
        received = self.part.step(minute, _messages(given.get("sent")))
        return {"received": received, "traffic": self.part.traffic}


class EstimatorSimulator(Adapter):
    """Estimates each device's present state from late telemetry and the setpoints sent since."""

    model = "Estimator"
    inputs = ("telemetry", "setpoints_kw", "promised_kw")
    outputs = ("estimate", "level")

    def build(self) -> Estimator:
        return Estimator(self.study)

    def advance(self, minute: int, given: Values) -> Values:
        sent_kw = given.get("setpoints_kw")
        sent_kw = np.asarray(sent_kw, float) if sent_kw is not None and len(sent_kw) else None
        if "promised_kw" not in given and self.study.scenario.evaluation.delivery_target is not None:
            raise InputError(
                f"{self.study.name}: evaluation.delivery_target learns from the periods that were missed. "
                "Connect the Aggregator's promised_kw to the Estimator, time-shifted, or remove the target."
            )
        telemetry, promised_kw = _messages(given.get("telemetry")), given.get("promised_kw", np.nan)
        estimate = self.part.step(minute, telemetry, sent_kw, promised_kw)
        return {"estimate": estimate, "level": estimate.body.level}


class _PeriodAdapter(Adapter):
    """Steps in the minutes that announce a period."""

    def next_min(self, minute: int) -> int:
        return self.notice.next_min(minute)

    def _announced_min(self, minute: int) -> int:
        start_min = self.notice.announces(minute)
        assert start_min is not None
        return start_min


class EvaluatorSimulator(_PeriodAdapter):
    """Computes each window's band from the estimate, and gives each period's edges in kW."""

    model = "Evaluator"
    inputs = ("estimate", "command_kw")
    outputs = ("offer", "lower_kw", "upper_kw", "firm", "start_min")

    def build(self) -> BandService:
        return BandService(self.study, make_feeder(self.study))

    def start(self) -> None:
        self._offer: Offer | None = None

    def advance(self, minute: int, given: Values) -> Values:
        start_min = self._announced_min(minute)
        if self._offer is None or (start_min - self.first_min) % self.study.scenario.time.update_min == 0:
            command_kw = given.get("command_kw")
            previous_kw = None if command_kw is None or np.isnan(command_kw) else command_kw
            self._offer = self.part.offer(given["estimate"], previous_kw, start_min)
        offer = self._offer
        lower_kw, upper_kw = offer.edges_kw(start_min)
        firm = bool(offer.band.firm[offer.period(start_min)])
        return {
            "offer": offer,
            "lower_kw": lower_kw,
            "upper_kw": upper_kw,
            "firm": firm,
            "start_min": start_min,
        }


class OperatorSimulator(_PeriodAdapter):
    """Picks each period's command in kW, by the scenario's [dispatch] table."""

    model = "Operator"
    inputs = ("lower_kw", "upper_kw", "offer")
    outputs = ("command_kw",)

    def build(self) -> ScriptedOperator:
        return ScriptedOperator(self.study, self.study.scenario.seed)

    def start(self) -> None:
        self._sent_kw: list[float] = []

    def advance(self, minute: int, given: Values) -> Values:
        start_min = self._announced_min(minute)
        if "offer" in given:
            self._sent_kw.append(self.part(given["offer"].in_force(start_min, self._sent_kw)))
            return {"command_kw": self._sent_kw[-1]}
        if self.study.scenario.evaluation.shape == "battery":
            raise ValueError("a battery's edges are not all of its limits: connect `offer` to the Operator")
        lower_kw, upper_kw = (np.array([given[name]], float) for name in ("lower_kw", "upper_kw"))
        return {"command_kw": self.part(BandInForce(start_min, 0, lower_kw, upper_kw, np.ones(1, bool)))}


class AggregatorSimulator(Adapter):
    """Splits the command into a setpoint in kW for each device, once a minute."""

    model = "Aggregator"
    inputs = ("offer", "command_kw", "estimate")
    outputs = ("setpoints", "setpoints_kw", "promised_kw", "arrived_kw", "dispatch")

    def build(self) -> Dispatcher:
        return Dispatcher(self.study, make_feeder(self.study), notice=self.notice)

    def advance(self, minute: int, given: Values) -> Values:
        dispatch = self.part.step(given["offer"], float(given["command_kw"]), given["estimate"])
        return {
            "setpoints": dispatch.messages,
            "setpoints_kw": self.part.sent_kw,
            "promised_kw": self.part.promised_kw,
            "arrived_kw": np.nan if self.part.command_kw is None else self.part.command_kw,
            "dispatch": dispatch,
        }


if __name__ == "__main__":
    # The device simulator in a process of its own: python -m simulators.adapters HOST:PORT
    raise SystemExit(mosaik_api_v3.start_simulation(DeviceSimulator(), configure_logging=False))
