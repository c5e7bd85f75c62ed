"""With a delivery target, control spares rooms, cars and the feeder the harm of the stated errors."""

import numpy as np
import pytest
from scipy.stats import binom, poisson

from cosim.loop.replay import replay
from scenarios.loading import load_study
from simulators.aggregation.sharing import Aim, Ranges, share
from simulators.offering.margins.slips import Slips
from simulators.offering.margins.steps import StepLimit
from simulators.study_feeder import make_feeder
from tests.small import BATTERY, CAR, ROOM, study_of

TARGET = {"delivery_target": 0.95, "storage_step_min": 15}


@pytest.mark.parametrize("control", ["continuous", "on-off"])
@pytest.mark.parametrize(("mode", "ambient_c"), [("heating", 0), ("cooling", 40)])
def test_a_unit_that_may_be_too_weak_is_not_paused(tmp_path, control, mode, ambient_c):
    """By their nameplates, the units hold their rooms at 89 % of full power."""
    rooms = {**ROOM, "count": 10, "rated_kw": 4.5, "control": control, "mode": mode}
    study = study_of(
        tmp_path,
        tcl=[rooms],
        battery=[BATTERY],
        weather={"ambient_c": ambient_c},
        forecast_error={"room_parameters": 0.2},
        tracking={"tolerance_kw": 6},
        dispatch={"pattern": "lower"},
        time={"duration_min": 120},
        evaluation=TARGET,
    )
    verdict = replay(study, None).verdict
    assert verdict.shadow["comfort_minutes"] > 0 and verdict.comfort_violations == 0
    assert verdict.periods_kept == 8


def test_a_car_that_comes_late_and_leaves_early_gets_what_it_would_without_control(tmp_path):
    cars = {**CAR, "count": 4, "arrival": "00:05", "departure": "02:00", "target_kwh": 24, "max_kwh": 24}
    study = study_of(
        tmp_path,
        ev=[cars],
        battery=[{**BATTERY, "count": 3}],
        forecast_error={"arrival_late_min": 20, "departure_early_min": 30},
        communication={"latency_s": 30},
        tracking={"tolerance_kw": 21},
        dispatch={"pattern": "lower"},
        time={"duration_min": 120},
        evaluation=TARGET,
    )
    # Each car may lose the two minutes until it has been seen and told.
    assert replay(study, None).verdict.ev_shortfall_kwh <= 4 * 2 * 7 * 0.9 / 60


def test_cars_share_a_lack_of_power_evenly_whatever_their_need():
    """Each would be spared 10 kW, but the command has the three deliver 30 kW."""
    none, one = np.zeros(3), np.ones(3)
    aim = Aim(none, none, none, none, one, -30.0)
    choices = Ranges(-60 * one, 60 * one, none, none > 0, none > 0, none, np.arange(3), 10 * one, 0.0, True)
    assert share(aim, choices) == pytest.approx([-10, -10, -10])


def test_a_unit_that_refuses_to_start_is_not_counted_on():
    """On a mild day, some rooms are too light to bear a minimum cycle from just above their setpoint."""
    changes = {"weather.ambient_c": 18, "seed": 3, "time.duration_min": 330}
    arrays = replay(
        load_study("rough-day", changes | {"forecast_error.setpoint_changes_per_day": 0}), None
    ).arrays
    error_kw = (arrays["tracking/measured_kw"] - arrays["tracking/command_kw"]).reshape(-1, 15)[:, 3:]
    assert np.abs(error_kw).max() <= 15


def test_the_limit_on_steps_knows_that_few_on_off_units_carry_a_step(tmp_path):
    """A step of 90 kW switches 15 of the 60 units, and 24 kW bear the loss of 4 of them."""
    study = study_of(
        tmp_path,
        tcl=[{**ROOM, "count": 60, "control": "on-off"}],
        communication={"loss": 0.1},
        tracking={"tolerance_kw": 24, "settling_min": 0},
    )
    step_kw = StepLimit(study, 0.025).step_kw(np.arange(60), np.full(60, 3.0), 0.0)
    assert 0.005 < binom.sf(4, round(step_kw / 6), 0.1) < 0.04


def test_the_feeder_s_margin_is_the_poisson_quantile_of_lost_switches(tmp_path):
    rooms = {**ROOM, "count": 50, "control": "on-off", "min_cycle_min": 5}
    study = study_of(tmp_path, tcl=[rooms], communication={"loss": 0.2})
    margin = Slips(study, 0.99).margin(np.full((1, 50), 0.5), np.zeros(50))
    assert margin == pytest.approx(0.5 * 6 * poisson.ppf(0.995, 50 * 0.2 / 10))


def test_lost_setpoints_do_not_overload_the_feeder(tmp_path):
    study = study_of(
        tmp_path,
        tcl=[
            {
                **ROOM,
                "count": 20,
                "bus": 17,
                "control": "on-off",
                "min_cycle_min": 5,
                "initial_c": [19.5, 20.5],
            }
        ],
        battery=[{**BATTERY, "count": 4, "bus": 1}],
        feeder={"network": "case33bw", "v_min_pu": 0.9072},
        weather={"ambient_c": 8},
        communication={"latency_s": 30, "loss": 0.1},
        tracking={"tolerance_kw": 15, "allowance_kw_min": 60},
        dispatch={"pattern": "upper"},
        time={"duration_min": 60},
        evaluation=TARGET,
    )
    verdict = replay(study, make_feeder(study)).verdict
    assert (verdict.feeder_violations, verdict.periods_kept) == (0, 4)


@pytest.mark.parametrize("curtailable", [0, 1])
@pytest.mark.parametrize(
    "output", [{"00:00": 0, "01:00": 1, "03:00": 0}, {"00:00": 1, "00:20": 1, "00:21": 0}]
)
def test_pv_behind_a_late_link_leaves_no_error(tmp_path, curtailable, output):
    study = study_of(
        tmp_path,
        battery=[BATTERY],
        pv=[{"rated_kw": 20, "curtailable": curtailable, "daily_output": output}],
        communication={"latency_s": 20},
        tracking={"allowance_kw_min": 10},
        dispatch={"pattern": "alternate"},
        time={"duration_min": 90},
        evaluation=TARGET,
    )
    assert replay(study, None).verdict.periods_kept == 6


@pytest.mark.parametrize("latency_s", [20, 60, 90])
def test_a_late_link_leaves_no_car_to_protect_itself_as_it_goes(tmp_path, latency_s):
    study = study_of(
        tmp_path,
        battery=[BATTERY],
        ev=[{**CAR, "arrival": "00:00", "departure": "00:53", "target_kwh": 23}],
        communication={"latency_s": latency_s},
        tracking={"allowance_kw_min": 100},
        dispatch={"pattern": "lower"},
        time={"duration_min": 60},
        evaluation=TARGET,
    )
    verdict = replay(study, None).verdict
    assert (verdict.periods_kept, verdict.ev_shortfall_kwh) == (4, 0)


def test_corrections_leave_a_car_ready_before_its_last_setpoint():
    """The rooms need more than declared. A car that made up for it would end by charging on its own."""
    stays = {"ev.arrival": ["08:20", "10:30"], "ev.departure": ["11:30", "12:00"]}
    changes = {"forecast_error.departure_early_min": 0, "time.duration_min": 240, "seed": 211}
    played = replay(load_study("rough-day", stays | changes | {"evaluation.delivery_target": 0.99}), None)
    assert played.verdict.periods_kept == 16 and played.verdict.ev_shortfall_kwh == 0
