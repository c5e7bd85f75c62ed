"""Judge each minute and each period, and collect the results of one band's time in force as a block."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.scoring.battery import battery_rows
from cosim.scoring.causes import Causes
from cosim.scoring.delivery import DeliveryAccount
from cosim.scoring.gain import goal_rows
from cosim.scoring.harm import COUNTS, Shadow
from cosim.scoring.overloads import Overloads
from cosim.scoring.totals import OF_DEVICES
from cosim.scoring.traffic import TRAFFIC, traffic_row
from evaluator import judge
from scenarios.devices.kinds import KINDS
from scenarios.study import Study
from simulators.aggregation.dispatch import Dispatch
from simulators.channel.traffic import Traffic
from simulators.devices.layout import Layout
from simulators.offering.service import Offer
from simulators.state import Arrays, nest, unnest

if TYPE_CHECKING:
    from simulators.feeder import Feeder

_OF_DEVICES = ("power_kw", "level", "present", "baseline_kw")


class Ledger:
    """A block maps a result file's paths to rows. Only a `detailed` one has those of devices and elements."""

    def __init__(
        self, study: Study, feeder: Feeder | None, shadow: Shadow, *, detailed: bool, own_aggregator: bool
    ) -> None:
        self._study, self._feeder, self._detailed = study, feeder, detailed
        self._layout, self.shadow = Layout(study), shadow
        self._model_of = {kind: model.name for model in shadow.devices.physics.models for kind in model.kinds}
        series = [
            f"{model}/{name}"
            for kind, model in self._model_of.items()
            for name in KINDS[kind].results.series
            if name not in _OF_DEVICES
        ]
        self._of_devices = (*_OF_DEVICES, *series) if detailed else ()
        self._causes = Causes(study, own_aggregator, shadow.devices.physics.rough or not shadow.runs)
        self._overloads = Overloads(feeder) if feeder else None
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._offer: Offer | None = None
        self.evaluation_seconds = 0.0
        self.delivery = DeliveryAccount(study)

    def add(self, dispatch: Dispatch, record: Arrays, traffic: tuple[Traffic, Traffic]) -> None:
        """Record one minute. `traffic` is that of the downlink and of the uplink."""
        self._offer, rows, now = dispatch.offer, self._rows, dispatch.situation
        rows["command_kw"].append(dispatch.command_kw)
        baseline_kw = record["baseline_kw"].sum() if now.declared_kw is None else now.declared_kw[0]
        rows["scored_baseline_kw"].append(baseline_kw)
        rows["measured_kw"].append(record["power_kw"].sum() - baseline_kw)
        rows["evidence"].append(self._causes.evidence(dispatch, record, baseline_kw))
        rows["setpoint_min"].append(record["held_min"].sum())
        rows["report_min"].append(now.estimate.reports.minute.sum())
        rows["traffic"].append(traffic_row(*traffic))
        shadow = self.shadow.step(now.minute)
        rows["counts"].append(self.shadow.counts(record, shadow))
        rows["controlled"].append(self.shadow.totals(record))
        rows["shadow"].append(self.shadow.totals(shadow))
        rows["interventions"].append(np.count_nonzero(record["overridden"]))
        for name in ("ambient_c", "fleet_kw", *self._of_devices):
            rows[name].append(record[name])
        if self._detailed:
            rows["setpoint_kw"].append(dispatch.setpoints_kw)
        rows["shadow_fleet_kw"].append(shadow["fleet_kw"])

    def close_block(self) -> Arrays:
        assert self._offer is not None
        offer, band, time = self._offer, self._offer.band, self._study.scenario.time
        rows = {name: np.array(values) for name, values in self._rows.items()}
        self._rows.clear()
        self.evaluation_seconds += band.seconds
        minutes = offer.start_min + np.arange(len(rows["command_kw"]))
        period = (minutes - offer.start_min) // time.period_min
        block = {
            "bands/start_min": minutes[:1],
            "bands/lower_kw": np.array([band.lower_kw], float),
            "bands/upper_kw": np.array([band.upper_kw], float),
            "bands/firm": np.array([band.firm], bool),
            "bands/gap": np.array([band.gap], float),
            "bands/status": np.array([band.status]),
            "bands/note": np.array([band.note]),
            "tracking/command_kw": rows["command_kw"],
            "tracking/measured_kw": rows["measured_kw"],
            "tracking/baseline_kw": rows["scored_baseline_kw"],
            "tracking/lower_kw": np.asarray(band.lower_kw, float)[period],
            "tracking/upper_kw": np.asarray(band.upper_kw, float)[period],
            "weather/ambient_c": rows["ambient_c"],
            "channel/setpoint_age_min": minutes - rows["setpoint_min"] / self._layout.size,
            "channel/report_age_min": minutes - rows["report_min"] / self._layout.size,
            **{f"channel/{name}": column for name, column in zip(TRAFFIC, rows["traffic"].T, strict=True)},
            "violations/interventions": rows["interventions"].astype(np.int64),
            **nest("violations", _columns(COUNTS, rows["counts"])),
            **nest("controlled", _columns(OF_DEVICES, rows["controlled"])),
            **nest("shadow", _columns(OF_DEVICES, rows["shadow"])),
        }
        at_limit = np.zeros(len(minutes), bool)
        if self._feeder is not None and self._overloads is not None:
            # No simulator reads the flow, so all minutes are solved in one call, which is far quicker.
            flows = self._feeder.solve_many(minutes, rows["fleet_kw"])
            quantities, block["feeder/converged"] = flows.pop("quantities"), flows.pop("converged")
            at_limit = self._overloads.at_limit(quantities)
            shadow_kw = rows["shadow_fleet_kw"] if self.shadow.runs else None
            block |= self._overloads.judge(offer, quantities, shadow_kw)
            if self._detailed:
                block |= nest("feeder", self._feeder.power_at_buses(rows["fleet_kw"]) | flows)
        if not self.shadow.runs:
            block |= {path: np.full(len(minutes), np.nan) for path in block if path.startswith("shadow/")}
        block |= self._periods(offer, rows, at_limit & self._study.scenario.evaluation.network)
        block |= battery_rows(band, rows["command_kw"][:: time.period_min])
        block |= goal_rows(self._study.signal, block["periods/start_min"] // time.period_min)
        self.delivery.add(offer, block["periods/delivered"])
        return block | self._details(rows) if self._detailed else block

    def _periods(self, offer: Offer, rows: Arrays, at_limit: np.ndarray) -> Arrays:
        tracking, length = self._study.scenario.tracking, self._study.scenario.time.period_min
        # The run's end may cut its last period short; the minutes that did not run have no error.
        unplayed = (0, -len(at_limit) % length)
        count = math.ceil(len(at_limit) / length)
        allowance = np.resize(np.array(tracking.allowance_kw_min, float), count)
        judged = judge(
            np.pad(rows["measured_kw"], unplayed),
            np.pad(rows["command_kw"], unplayed),
            period_min=length,
            settling_min=tracking.settling_min,
            allowance_kw_min=allowance,
            tolerance_kw=tracking.tolerance_kw,
        )
        error_kw = rows["measured_kw"] - rows["command_kw"]
        holdable = offer.band.firm | (offer.account is not None and offer.account.full_kw > 0)
        causes = self._causes.explain(
            offer.band, holdable, judged, allowance, error_kw, rows["evidence"], at_limit
        )
        return {
            "periods/start_min": offer.start_min + length * np.arange(count),
            "periods/firm": np.array(offer.band.firm[:count], bool),
            "periods/clipped": self._clipped(offer.start_min // length, rows["command_kw"][::length]),
            "periods/delivered": judged.delivered,
            "periods/excess_kw_min": judged.excess_kw_min,
            "periods/allowance_kw_min": allowance,
            "periods/settling_needed_min": judged.settled_after_min,
            # With the settling time that it needed, all of a period's excess falls on the allowance.
            "periods/allowance_needed_kw_min": judged.excess_kw_min,
            "periods/cause": np.array(causes),
        }

    def _clipped(self, first_period: int, commands_kw: np.ndarray) -> np.ndarray:
        """Where a signal in kW asked for a power outside the band."""
        signal, clipped = self._study.signal, np.zeros(len(commands_kw), bool)
        if signal is not None and signal.in_kw and signal.goal == "follow":
            asked_kw = signal.values[first_period:][: len(clipped)]  # a replay may outlast the signal
            apart_kw = np.abs(asked_kw - commands_kw[: len(asked_kw)])
            clipped[: len(asked_kw)] = apart_kw > self._study.scenario.tracking.tolerance_kw
        return clipped

    def _details(self, rows: Arrays) -> Arrays:
        block = {}
        for name, devices in self._study.devices.items():
            part, columns = self._layout.parts[name], KINDS[name].results
            stored = {
                "power_kw": "power_kw",
                "setpoint_kw": "setpoint_kw",
                columns.level: "level",
                columns.presence: "present",
            }
            for column in filter(None, (*stored, *columns.series)):
                if (key := stored.get(column, column)) in rows:
                    values = rows[key][:, part]
                else:  # a value of the kind's own conditions
                    values = rows[f"{self._model_of[name]}/{key}"] if len(devices) else rows["level"][:, part]
                block[f"devices/{name}/{column}"] = values[:, : devices.in_run]
        return block

    def snapshot(self) -> Arrays:
        return {
            "evaluation_seconds": np.asarray(self.evaluation_seconds),
            **nest("shadow", self.shadow.devices.snapshot()),
            **nest("delivery", self.delivery.snapshot()),
            **nest("causes", self._causes.snapshot()),
        }

    def restore(self, state: Arrays) -> None:
        self.evaluation_seconds = float(state["evaluation_seconds"])
        if shadow := unnest("shadow", state):
            self.shadow.devices.restore(shadow)
        self.delivery.restore(unnest("delivery", state))
        self._causes.restore(unnest("causes", state))


def _columns(names: tuple[str, ...], table: np.ndarray) -> Arrays:
    """Those without a unit are counts."""
    return {
        name: column if name.endswith(("_kw", "_kwh", "_min")) else column.astype(np.int64)
        for name, column in zip(names, table.T, strict=True)
    }
