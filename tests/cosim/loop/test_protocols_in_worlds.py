"""With notice and each protocol, every way of running a scenario gives the same numbers."""

import dataclasses

import h5py
import mosaik
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cosim
from cosim.loop.replay import replay
from evaluator import evaluate
from scenarios.loading import load_study
from simulators.adapters import to_json
from simulators.devices import Devices
from simulators.study_feeder import make_feeder
from tests.cosim.loop.test_world import Collector
from tests.small import PV, ROUGH, TANK, write

KINDS = ("tcl", "battery", "ev", "water_heater", "pv")


def rough(folder, protocol, notice_s, **tables):
    channel = {"protocol": protocol, "report_on_change": 0.1, "gateway": {"messages_per_s": 2}}
    own_link = {"latency_s": 50, "jitter_s": 45, "loss": 0.2, "burst_min": 2}
    tables = ROUGH | {
        "water_heater": [{**TANK, "bus": 3}],
        "pv": [{**PV, "bus": 3}],
        "communication": ROUGH["communication"] | channel,
        "dispatch": {"notice_s": notice_s, "communication": own_link},
        "time": {"duration_min": 30, "window_min": 15, "update_min": 10, "period_min": 5},
        **tables,
    }
    return write(folder, **{name: table for name, table in tables.items() if table})


def assert_same(path, arrays):
    with h5py.File(path) as result:
        for name, values in arrays.items():
            assert_array_equal(
                result[name].asstr()[...] if values.dtype.kind == "U" else result[name], values, name
            )


class Smooth:
    stops_min = None

    def __init__(self, study):
        self.sent_kw = 0.0

    def setpoints_kw(self, now):
        if now.minute == self.stops_min:
            raise KeyboardInterrupt
        self.sent_kw = (self.sent_kw + now.plan_kw[0]) / 2
        return self.sent_kw

    def snapshot(self):
        return {"sent_kw": self.sent_kw}

    def restore(self, state):
        self.sent_kw = state["sent_kw"]


class Climbing:
    def __init__(self, study):
        self.count = 0

    def command_kw(self, now):
        self.count += 1
        return np.interp(self.count, [0, 10], now.edges_kw)

    def snapshot(self):
        return {"count": self.count}

    def restore(self, state):
        self.count = int(state["count"])


@pytest.mark.parametrize(("protocol", "notice_s"), [("setpoint", 100), ("schedule", 300), ("broadcast", 700)])
def test_a_resumed_run_gives_the_numbers_of_an_unbroken_replay(tmp_path, monkeypatch, protocol, notice_s):
    path, out = rough(tmp_path, protocol, notice_s), tmp_path / "run.h5"
    study = load_study(path)
    unbroken = replay(study, make_feeder(study), detailed=True)
    step = Devices.step

    def stopping(devices, setpoints):
        if devices.minute == 13:
            raise KeyboardInterrupt
        return step(devices, setpoints)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Devices, "step", stopping)
        cosim.run(path, out=out)
    assert (tmp_path / "run.h5.part" / "10.npz").exists()
    cosim.run(path, out=out, resume=True)
    assert_same(out, unbroken.arrays)


def without_plan(window, settings):
    return dataclasses.replace(evaluate(window, settings), plan=None)


@pytest.mark.parametrize("protocol", ["setpoint", "schedule", "broadcast"])
def test_a_band_without_a_plan_goes_on_from_a_checkpoint(tmp_path, protocol):
    study = load_study(rough(tmp_path, protocol, 130, feeder=None))
    whole, first = (replay(study, None, band=without_plan, minutes=count) for count in (20, 10))
    rest = replay(study, None, band=without_plan, start=first.end, minutes=10)
    assert_array_equal(rest.arrays["tracking/measured_kw"], whole.arrays["tracking/measured_kw"][10:])


@pytest.mark.parametrize("protocol", ["schedule", "broadcast"])
def test_plug_ins_resume_to_the_same_numbers(tmp_path, monkeypatch, protocol):
    path, plugins = rough(tmp_path, protocol, 130, feeder=None), {"aggregator": Smooth, "operator": Climbing}
    cosim.run(path, out=tmp_path / "whole.h5", **plugins)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Smooth, "stops_min", 22)
        cosim.run(path, out=tmp_path / "run.h5", **plugins)
    cosim.run(path, out=tmp_path / "run.h5", resume=True, **plugins)
    whole, resumed = (cosim.load(tmp_path / name) for name in ("whole.h5", "run.h5"))
    assert_array_equal(resumed.tracking, whole.tracking)
    assert resumed.summary.messages == whole.summary.messages


@pytest.mark.parametrize(
    ("protocol", "evaluation"),
    [("setpoint", {}), ("schedule", {}), ("broadcast", {}), ("setpoint", {"delivery_target": 0.9})],
)
def test_the_documented_world_needs_no_other_connection(tmp_path, protocol, evaluation):
    scenario, power_kw = str(rough(tmp_path, protocol, 130, feeder=None, evaluation=evaluation)), []
    names = ("Channel", "Estimator", "Evaluator", "Operator", "Aggregator")
    config = {name: {"python": f"simulators.adapters:{name}Simulator"} for name in names}
    config["Devices"] = {"python": "simulators.adapters:DeviceSimulator"}
    config["Collector"] = {"python": f"{Collector.__module__}:Collector"}
    with mosaik.World(config, cache=False, skip_greetings=True, configure_logging=False) as world:
        up = world.start("Channel").Channel(scenario=scenario, direction="up")
        down, estimator, evaluator, operator, aggregator, devices = (
            getattr(world.start(name), name)(scenario=scenario) for name in (*names, "Devices")
        )
        first = world.get_data([devices], "telemetry")[devices]
        world.connect(
            devices, up, ("telemetry", "sent"), time_shifted=60, initial_data=first, transform=to_json
        )
        world.connect(up, estimator, ("received", "telemetry"))
        world.connect(estimator, evaluator, "estimate")
        world.connect(evaluator, operator, *(["offer"] if evaluation else ["lower_kw", "upper_kw"]))
        if evaluation:
            for target, output, name in (
                (estimator, "promised_kw", "promised_kw"),
                (evaluator, "arrived_kw", "command_kw"),
            ):
                world.connect(
                    aggregator, target, (output, name), time_shifted=60, initial_data={output: np.nan}
                )
        world.connect(estimator, aggregator, "estimate")
        world.connect(evaluator, aggregator, "offer")
        world.connect(operator, aggregator, "command_kw")
        world.connect(
            aggregator, estimator, "setpoints_kw", time_shifted=60, initial_data={"setpoints_kw": []}
        )
        world.connect(aggregator, down, ("setpoints", "sent"), transform=to_json)
        world.connect(down, devices, ("received", "setpoints"), transform=to_json)
        world.connect(devices, world.start("Collector").Collector(values=power_kw), ("power_kw", "value"))
        world.run(30 * 60, print_progress=False)
    arrays = replay(load_study(scenario), None, detailed=True).arrays
    assert_array_equal(power_kw, np.hstack([arrays[f"devices/{kind}/power_kw"] for kind in KINDS]))
