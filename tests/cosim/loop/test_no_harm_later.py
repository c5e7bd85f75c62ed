"""Where the forecast can be served without harm, no commands inside the bands lead to any."""

import numpy as np
import pytest

from benchmarks.harm import examine
from benchmarks.harm_scenarios import harm, uncontrolled, write_scenario
from cosim.loop.replay import replay
from evaluator.interface.errors import NoBand
from evaluator.methods.evaluation import one_thread
from scenarios.loading import load_study
from simulators.study_feeder import make_feeder
from tests.small import BATTERY, CAR, ROOM, TANK, study_of

SLOW_ROOM = {**ROOM, "rated_kw": 1.5, "resistance_c_per_kw": 5, "capacitance_kwh_per_c": 8, "cop": 3}


def behind(max_kw, **more):
    limits = [{"trafo": 0, "max_kw": max_kw}]
    return {"network": "create_dickert_lv_network", "load_scale": 0, "limits": limits, **more}


def cars(count, arrival, departure, needed_kwh, charge_kw=11):
    stay = {"arrival": arrival, "departure": departure, "target_kwh": CAR["initial_kwh"] + needed_kwh}
    return {**CAR, **stay, "count": count, "bus": 1, "charge_kw": charge_kw, "efficiency": 1}


def staggered_cars(**time):
    return {
        "ev": [cars(1, "00:00", "02:41", 24, 22), cars(1, "00:00", "01:52", 21, 22)],
        "feeder": behind(29),
        "time": {"duration_min": 180, **time},
    }


# Each is commanded along the edge that does the harm.
CASES = {
    "a-third-shift-of-cars": {
        "ev": [cars(2, "00:00", "04:00", 16), cars(2, "03:00", "07:00", 11), cars(2, "04:00", "07:00", 30)],
        "feeder": behind(24),
        "time": {"duration_min": 420, "update_min": 30},
    },
    "a-rebound-behind-a-weak-line": {
        "tcl": [{**SLOW_ROOM, "count": 6, "bus": 1, "rated_kw": 4, "setpoints": {"05:00": 21.2}}],
        "feeder": behind(14),
        "time": {"duration_min": 360},
    },
    "a-planned-rise-in-a-slow-room": {
        "tcl": [{**SLOW_ROOM, "rated_kw": 1.2, "setpoints": {"11:00": 21}}],
        "time": {"duration_min": 720},
    },
    "an-off-period": {
        "tcl": [{**SLOW_ROOM, "capacitance_kwh_per_c": 2, "off_at": "02:00", "on_at": "03:00"}],
        "time": {"duration_min": 240},
    },
    "a-cooled-room-that-warms-slowly": {
        "tcl": [{**SLOW_ROOM, "mode": "cooling", "setpoint_c": 24, "setpoints": {"07:00": 25.5}}],
        "weather": {"ambient_c": 30},
        "dispatch": {"pattern": "upper"},
        "time": {"duration_min": 480},
    },
    "stores-that-hold-their-power": staggered_cars() | {"evaluation": {"storage_step_min": 15}},
    "a-battery-that-is-needed-later": {
        "battery": [{**BATTERY, "bus": 1}],
        "ev": [cars(1, "03:00", "04:00", 21, 22)],
        "feeder": behind(10),
        "time": {"duration_min": 240},
    },
}


def harmed_minutes(study, arrays):
    return sum(int((excess > 1).sum()) for excess in harm(study, arrays).values())


@pytest.mark.parametrize("name", CASES)
def test_the_worst_edge_does_no_harm_later(tmp_path, name):
    study = study_of(tmp_path, **{"dispatch": {"pattern": "lower"}} | CASES[name])
    played = replay(study, make_feeder(study), detailed=True)
    assert harmed_minutes(study, played.arrays) == 0
    assert played.verdict.ok and played.verdict.periods_kept > 0


def test_the_fallback_plan_does_no_harm_later(tmp_path, monkeypatch):
    def failing(*given):
        raise NoBand("the solver broke down")

    with one_thread():  # its first use solves a small window, which must not fail
        pass
    monkeypatch.setattr("evaluator.methods.causal.widest.solve", failing)
    study = study_of(tmp_path, **staggered_cars())
    played = replay(study, make_feeder(study), detailed=True)
    assert played.verdict.fallback_windows == 3
    assert harmed_minutes(study, played.arrays) == 0 < harmed_minutes(study, uncontrolled(study))


def test_a_room_that_cannot_keep_up_is_never_colder_than_uncontrolled(tmp_path):
    room = {**SLOW_ROOM, "rated_kw": 1.1, "setpoints": {"04:00": 23}}
    study = study_of(tmp_path, tcl=[room], dispatch={"pattern": "lower"}, time={"duration_min": 480})
    ours = harm(study, replay(study, None, detailed=True).arrays)["rooms"]
    alone = harm(study, uncontrolled(study))["rooms"]
    assert alone.max() > 1 and np.all(ours <= alone + 1)


def harms(study):
    """Of the controlled run, and of the uncontrolled one."""
    played = replay(study, make_feeder(study), detailed=True)
    assert played.verdict.firm_periods_missed == 0
    return harm(study, played.arrays), harm(study, uncontrolled(study))


def adds_nothing(ours, alone):
    return all(np.all(ours[kind] <= alone[kind] + 1) for kind in ours)


def test_one_bus_is_not_relieved_at_the_cost_of_another(tmp_path):
    """Bus 16 is low whatever is done. Cooling the rooms at bus 19 ahead of time would help it a little."""
    study = load_study(write_scenario(tmp_path, 21), {"dispatch.positions": [0], "time.duration_min": 120})
    ours, alone = harms(study)
    assert alone["voltage"][:, 16].max() > 1 and alone["voltage"][:, 19].max() == 0
    assert adds_nothing(ours, alone)


@pytest.mark.parametrize("step_min", [1, 15])
def test_the_end_of_a_charge_is_not_put_off_into_an_overload(tmp_path, step_min):
    """One car is full 6 min into a step, and the other keeps the line overloaded."""
    study = study_of(
        tmp_path,
        ev=[cars(1, "00:00", "00:45", 11 * 21 / 60), cars(1, "00:00", "01:00", 22, 22)],
        feeder=behind(15),
        evaluation={"storage_step_min": step_min},
        time={"duration_min": 60},
    )
    ours, alone = harms(study)
    assert alone["loading"].max(axis=1).min() > 1
    assert adds_nothing(ours, alone)


@pytest.mark.parametrize("pattern", ["lower", "upper"])
def test_rooms_are_heated_ahead_only_as_far_as_the_feeder_has_room(tmp_path, pattern):
    """Being ready for the rise takes 6 x 8 / 3 = 16 kWh more, and the limit leaves about 2 kW for 2 h."""
    rooms = {**SLOW_ROOM, "count": 6, "bus": 1, "rated_kw": 4, "setpoints": {"02:00": 22}}
    unlimited = study_of(tmp_path, tcl=[rooms], feeder=behind(100))
    holding_kw = uncontrolled(unlimited)["feeder/limit_loading_percent"][0, 0]
    study = study_of(
        tmp_path,
        tcl=[rooms],
        feeder=behind(float(holding_kw) + 2),
        dispatch={"pattern": pattern},
        time={"duration_min": 180},
    )
    ours, alone = harms(study)
    assert adds_nothing(ours, alone) and ours["loading"][:120].max() <= 1
    warmer_c = (alone["rooms"][120] - ours["rooms"][120]).mean() / 1000
    assert warmer_c == pytest.approx(2 * 2 * 3 / 8 / 6, rel=0.15)


CROWDED = {
    "a-plan-that-is-finer-than-the-next-windows-slots": {
        "water_heater": [{**TANK, "bus": 1, "count": 3, "draws": {"01:30": 150}}],
        "ev": [cars(1, "00:00", "02:10", 12)],
        "feeder": behind(8),
        "time": {"duration_min": 150, "update_min": 30},
    },
    "a-car-that-needs-every-minute": {
        "water_heater": [{**TANK, "bus": 1, "count": 2, "draws": {"01:41": 186.8}}],
        "ev": [cars(1, "00:35", "02:46", 15.3, 7)],
        "feeder": behind(7.6),
        "evaluation": {"shape": "battery"},
        "time": {"duration_min": 120},
    },
    "no-room-for-a-margin": {
        "tcl": [{**SLOW_ROOM, "count": 2, "bus": 1, "rated_kw": 6, "setpoints": {"01:11": 21.5}}],
        "ev": [cars(1, "00:00", "01:22", 11.3), cars(1, "00:00", "01:48", 19.3, 7)],
        "feeder": behind(9.6),
        "time": {"duration_min": 120},
    },
}


@pytest.mark.parametrize("name", CROWDED)
def test_a_car_is_not_left_to_charge_on_top_of_an_overload(tmp_path, name):
    ours, alone = harms(study_of(tmp_path, dispatch={"pattern": "lower"}, **CROWDED[name]))
    assert alone["loading"].max() > 1 and adds_nothing(ours, alone)


def test_rooms_are_not_cooled_ahead_when_their_load_is_needed_against_an_overvoltage(tmp_path):
    """The voltage is too low before the sun comes, and too high after it."""
    room = {**SLOW_ROOM, "mode": "cooling", "setpoint_c": 24, "rated_kw": 4, "capacitance_kwh_per_c": 3}
    output = {"00:00": 0.1, "01:00": 0.3, "02:00": 1, "03:00": 0.2, "04:00": 0}
    limits = {"v_min_pu": 0.9948, "v_max_pu": 1.0066}
    study = study_of(
        tmp_path,
        tcl=[
            {**room, "count": 2, "bus": 17, "setpoints": {**changes, "09:00": 24}}
            for changes in ({"00:49": 21, "02:49": 26}, {"00:28": 27, "02:46": 26})
        ],
        water_heater=[{**TANK, "count": 2, "bus": 17, "draws": {"00:39": 170}}],
        pv=[{"rated_kw": 33, "curtailable": 0, "bus": 16, "daily_output": output}],
        weather={"ambient_c": 34},
        feeder={"network": "create_cigre_network_lv", "load_scale": 0, **limits},
        time={"duration_min": 180},
    )
    ours, alone = harms(study)
    assert alone["voltage"].max() > 1 and adds_nothing(ours, alone)


def test_limits_that_the_last_round_finds_are_scheduled(tmp_path, monkeypatch):
    monkeypatch.setattr("evaluator.tuning.LOOK_AHEAD_ROUNDS", 1)
    study = load_study(write_scenario(tmp_path, 21), {"dispatch.positions": [0], "time.duration_min": 60})
    assert adds_nothing(*harms(study))


@pytest.mark.parametrize("seed", [9, 16])
def test_drawn_scenarios_of_the_campaign(tmp_path, seed):
    found = examine(tmp_path, seed)
    assert (found.faults, found.added, found.missed) == ([], [], 0)
    assert found.mean_width_kw > 0
