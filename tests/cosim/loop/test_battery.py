"""A virtual battery in the whole loop: its promise, its results, anyone's from a file, and its operator."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cosim
from cosim.loop.replay import replay, uncontrolled_until
from evaluator import Band, VirtualBattery
from scenarios.errors import InputError
from scenarios.loading import load_study
from simulators.study_feeder import make_feeder
from tests.cosim.loop.test_promise import drawn_tables
from tests.small import BATTERY, PV, ROOM, TANK, study_of, write

SHAPE = {"shape": "battery"}
IDEAL = {**BATTERY, "efficiency": 1, "min_kwh": 0}
# One store is quick and small, and the other slow and large. Both are half full.
UNLIKE = [
    {**IDEAL, "charge_kw": 20, "discharge_kw": 20, "max_kwh": 4, "initial_kwh": 2},
    {**IDEAL, "charge_kw": 4, "discharge_kw": 4, "max_kwh": 40, "initial_kwh": 20},
]
STARTS = ("00:00", "00:15", "00:30", "00:45")


def table(folder, rows, name="battery.csv"):
    lines = [",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]
    (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    return folder / name


@pytest.mark.parametrize("seed", range(6))
def test_a_mixed_fleet_on_a_feeder_delivers_any_allowed_commands(tmp_path, seed):
    tables, rng = drawn_tables(seed), np.random.default_rng(seed)
    tables |= {"water_heater": [TANK], "pv": [PV]}
    for kind in ("tcl", "battery", "ev", "water_heater", "pv"):
        tables[kind] = [{**one, "bus": int(rng.choice([12, 16, 17]))} for one in tables[kind]]
    tables["feeder"] = {"network": "case33bw", "v_min_pu": 0.9, "limits": [{"line": 15, "max_kw": 185}]}
    tables["time"]["update_min"] = [30, 60][seed % 2]
    tables["evaluation"] |= SHAPE | ({"battery_duration_h": 1} if seed > 3 else {})
    # The plan is sent as it is, so no correction can hide a fault of it.
    tables["dispatch"]["aggregator"] = "open-loop"
    study = study_of(tmp_path, **tables)
    played = replay(study, make_feeder(study))
    verdict, arrays = played.verdict, played.arrays
    assert verdict.ok and not verdict.interventions, str(verdict)
    assert verdict.periods_kept >= 6 and verdict.battery["mean_allowed_kw"] > 10
    assert (arrays["bands/retention"][:, 1:] > 0.5).any()


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"communication": {"protocol": "broadcast"}},
        {"communication": {"protocol": "schedule", "latency_s": 70}, "dispatch": {"notice_s": 1200}},
    ],
)
def test_the_pattern_empties_and_fills_the_battery(tmp_path, link):
    tables = {"battery": [{**IDEAL, "max_kwh": 12, "initial_kwh": 6}], "evaluation": SHAPE, **link}
    tables["dispatch"] = {"positions": [0, 0, 1, 1, 1, 0, 0, 0], **link.get("dispatch", {})}
    path, out = write(tmp_path, time={"duration_min": 120, "window_min": 120}, **tables), tmp_path / "run.h5"
    assert cosim.run(path, out=out).periods_kept == 8
    results = cosim.load(out)
    periods, energy_kwh = results.periods, results.battery_energy_kwh.to_numpy()[14::15, 0]
    assert_allclose(energy_kwh - 6, periods.command_kw.cumsum() / 4, atol=0.01)
    assert energy_kwh.min() < 0.05 and energy_kwh.max() > 11.95
    assert_allclose(
        periods.soc_kwh.iloc[[1, 4]], [periods.min_kwh.iloc[1], periods.max_kwh.iloc[4]], atol=0.01
    )
    assert_array_equal(results.bands.max_kwh, periods.max_kwh)


def test_a_stopped_run_goes_on_as_if_unbroken_and_is_reported(tmp_path):
    path = write(
        tmp_path,
        time={"duration_min": 120},
        battery=UNLIKE,
        evaluation=SHAPE,
        dispatch={"notice_s": 1500, "pattern": "corners", "communication": {"loss": 0.3}},
    )
    stops = []

    class Stopping:
        def __init__(self, study):
            pass

        def snapshot(self):
            return {"nothing": 0}

        def restore(self, state):
            pass

        def setpoints_kw(self, now):
            if now.minute == 70 and not stops:
                stops.append(now.minute)
                raise KeyboardInterrupt
            return now.plan_kw[0]

    with pytest.raises(KeyboardInterrupt):
        cosim.run(path, out=tmp_path / "a.h5", aggregator=Stopping)
    cosim.run(path, out=tmp_path / "a.h5", aggregator=Stopping, resume=True)
    cosim.run(path, out=tmp_path / "b.h5", aggregator=Stopping)
    resumed, unbroken = (cosim.load(tmp_path / name) for name in ("a.h5", "b.h5"))
    assert resumed.tracking.equals(unbroken.tracking) and resumed.periods.equals(unbroken.periods)
    cosim.report(tmp_path / "a.h5", out=tmp_path / "a.html")
    assert "state of charge in its corridor" in (tmp_path / "a.html").read_text("utf-8")


def test_the_summed_bounds_of_the_literature_break_and_ours_do_not(tmp_path):
    path = write(tmp_path, battery=UNLIKE, evaluation=SHAPE)
    summed = [{"start": at, "lower_kw": -24, "upper_kw": 24, "min_kwh": -22, "max_kwh": 22} for at in STARTS]
    broken = cosim.validate(path, band=table(tmp_path, summed))
    assert broken.verdict == "impossible"
    # Over the hour the fleet can give 2 + 4 kWh, of the 22 kWh that the sum promises.
    assert 0.2 < broken.share_held <= 6 / 22

    ours = cosim.evaluate(path)
    assert max(one["upper_kw"] - one["lower_kw"] for one in ours.periods) > 20  # a box has 12 kW
    assert cosim.validate(path).holds
    rows = [{key: one[key] for key in (*summed[0], "retention")} for one in ours.periods]
    again = cosim.validate(path, band=table(tmp_path, rows))
    assert (again.holds, again.dispatch) == (True, "plan")
    assert cosim.run(path, band=table(tmp_path, rows)).periods_kept == 4


def test_constraints_allow_exactly_what_an_operator_may_command(tmp_path):
    path = write(tmp_path, battery=UNLIKE, evaluation=SHAPE)
    constraints = json.loads(json.dumps(cosim.evaluate(path).as_dict()))["constraints"]
    commands_kw = []

    def lowest(now):
        commands_kw.append(now.edges_kw[0])
        return commands_kw[-1]

    assert cosim.run(path, operator=lowest).ok
    excess = np.array(constraints["a"]) @ commands_kw - constraints["b"]
    assert excess.max() == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="outside the band"):
        cosim.run(path, operator=lambda now: now.lower_kw[now.period])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"min_kwh": 10, "max_kwh": 50}, "00:00: no commands .* less the initial energy"),
        ({"min_kwh": 1, "max_kwh": -1}, "min_kwh is above max_kwh"),
        ({"min_kwh": -1, "max_kwh": 1, "retention": 98}, "give a share"),
        ({"min_kwh": -1}, "max_kwh"),
        ({"ramp_kw": 3}, "min_kwh"),
    ],
)
def test_a_bad_battery_file_is_refused(tmp_path, columns, message):
    rows = [{"start": at, "lower_kw": -5, "upper_kw": 5, **columns} for at in STARTS]
    with pytest.raises(InputError, match=message):
        cosim.run(write(tmp_path, battery=[BATTERY]), band=table(tmp_path, rows))


def test_a_method_may_return_a_battery_with_a_ramp_limit(tmp_path):
    battery = VirtualBattery(min_kwh=[-4] * 4, max_kwh=[4] * 4, ramp_kw=5, previous_kw=0)
    band = Band(lower_kw=[-12] * 4, upper_kw=[12] * 4, battery=battery)
    path, out = write(tmp_path, battery=[IDEAL], dispatch={"pattern": "upper"}), tmp_path / "run.h5"
    with pytest.raises(InputError, match=r"Set evaluation\.shape"):
        cosim.run(path, method=lambda *_: band)
    assert cosim.run(path, method=lambda *_: band, out=out, overrides={"evaluation.shape": "battery"}).ok
    # It must brake in time: 5 + c + (c - 5) may sum to 16 kW, which is 4 kWh.
    assert_allclose(cosim.load(out).periods.command_kw, [5, 8, 3, 0], atol=1e-5)


def goal_run(folder, goal, column, values, **tables):
    rows = [
        {"time": f"2024-01-15 {at // 4:02}:{at % 4 * 15:02}", column: one} for at, one in enumerate(values)
    ]
    table(folder, rows, "goal.csv")
    tables = {"battery": [{**IDEAL, "max_kwh": 10, "initial_kwh": 5}], "evaluation": SHAPE, **tables}
    time = {"duration_min": 15 * len(values), "window_min": 120}
    return cosim.run(write(folder, time=time, dispatch={"file": "goal.csv", "goal": goal}, **tables))


def test_the_operator_saves_the_battery_for_a_peak_after_its_window(tmp_path):
    demand_kw = [50] * 10 + [100] * 4 + [50] * 2
    verdict = goal_run(tmp_path, "peak", "demand_kw", demand_kw)
    # At best a full store gives 10 kW for the hour. A box of 2 h has 2.5 kW from half full.
    assert verdict.ok and verdict.gain["shadow"] == 100 and 8.5 <= verdict.gain["saved"] <= 10 + 1e-6
    assert "100.00 kW uncontrolled" in str(verdict)
    box = goal_run(tmp_path, "peak", "demand_kw", demand_kw, evaluation={})
    assert 2.4 <= box.gain["saved"] < 0.7 * verdict.gain["saved"]


def test_the_peak_counts_the_fleets_baseline(tmp_path):
    verdict = goal_run(tmp_path, "peak", "demand_mw", [0.05, 0.06, 0.05, 0.05], tcl=[ROOM])
    assert verdict.gain["shadow"] == pytest.approx(60 + 15 / 5, abs=0.01)
    assert verdict.gain["controlled"] < 50


def test_the_operator_buys_cheap_and_sells_dear(tmp_path):
    verdict = goal_run(tmp_path, "price", "EUR/MWh", [100] * 4 + [300] * 4)
    # At best it buys 5 kWh at 0.1, and sells 10 kWh at 0.3.
    assert verdict.ok and 0.99 * 2.5 <= verdict.gain["saved"] <= 2.5 + 1e-6
    assert verdict.gain["controlled_kwh"] == pytest.approx(-5, abs=0.3)


@pytest.mark.parametrize(("goal", "column"), [("peak", "load"), ("price", "price"), ("price", "load_kw")])
def test_a_goal_needs_its_unit(tmp_path, goal, column):
    with pytest.raises(InputError, match=rf'dispatch\.unit: with goal = "{goal}"'):
        goal_run(tmp_path, goal, column, [1, 2, 3, 4])


def test_a_delivery_target_becomes_a_ramp_limit_and_keeps_the_range():
    study = load_study("delay-study", {"evaluation.delivery_target": 0.99, "evaluation.shape": "battery"})
    played = replay(study, None, start=uncontrolled_until(study, "12:00"), minutes=120)
    arrays, box = played.arrays, cosim.evaluate("delay-study", at="12:00")
    full_kw = np.mean([one["upper_kw"] - one["lower_kw"] for one in box.periods])
    assert np.mean(arrays["bands/upper_kw"][0] - arrays["bands/lower_kw"][0]) >= 0.85 * full_kw
    assert played.verdict.ok
    # At 30 s of latency a step may be at most (60 kW min + 15 kW min) / 0.5 min.
    ramp_kw, commands_kw = arrays["bands/ramp_kw"], arrays["tracking/command_kw"][::15].reshape(2, 4)
    steps_kw = np.diff(commands_kw, prepend=arrays["bands/previous_kw"][:, None])
    assert ramp_kw.max() < 150 and (np.abs(steps_kw) - ramp_kw).max() == pytest.approx(0, abs=1e-5)
    assert arrays["bands/previous_kw"][1] == pytest.approx(commands_kw[0, -1], abs=0.01)


def test_the_ramp_limit_is_lower_while_a_few_devices_take_the_whole_step(tmp_path):
    study = study_of(
        tmp_path,
        evaluation={**SHAPE, "delivery_target": 0.99},
        communication={"latency_s": 30, "loss": 0.05},
        tracking={"allowance_kw_min": 60, "tolerance_kw": 15},
        battery=[
            {**IDEAL, "count": 2, "charge_kw": 40, "discharge_kw": 40, "max_kwh": 100, "initial_kwh": 50}
        ],
        tcl=[{**ROOM, "count": 60, "on_at": "00:30", "off_at": "12:00", "idle": "held"}],
    )
    ramp_kw = replay(study, None).arrays["bands/ramp_kw"][0]
    # A step is half a minute late, and the half of it whose message is lost a whole minute more. Those two
    # minutes may hold 60 + 2 x 15 kW min. Among the rooms, a lost message weighs much less.
    assert ramp_kw[:2].max() <= 90 / (0.5 + 0.5) < ramp_kw[2:].min()
