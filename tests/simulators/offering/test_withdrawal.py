"""A period that no margin can make safe is not promised."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from cosim.loop.participants import Participants
from cosim.loop.replay import replay
from evaluator import Band, Plan, VirtualBattery
from scenarios.loading import load_study
from simulators.offering.margins.opening import Opening
from simulators.offering.margins.steps import StepLimit
from simulators.offering.margins.withdrawal import chance_of_a_sudden_car, overstepped
from tests.small import BATTERY, CAR, ROOM, study_of

TARGET = {"delivery_target": 0.99}
LATE = {"communication": {"latency_s": 30}, "tracking": {"tolerance_kw": 15, "allowance_kw_min": 60}}


@pytest.mark.parametrize(
    ("opening", "expected_kw"),
    [
        # Half of the step is missing in the first minute, which bears 60 + 15 kW.
        (Opening(), 150),
        (Opening(stepped_kw=20), 150 - 20 * norm.ppf(0.975)),
        # Over two minutes, 90 kW min bear half of the step and 1.5 min of the unseen power.
        (Opening(unseen_kw=20, unseen_min=1.5), 2 * (90 - 1.5 * 20 * norm.ppf(0.975))),
    ],
)
def test_the_first_step_leaves_room_for_what_the_rooms_really_draw(tmp_path, opening, expected_kw):
    limit = StepLimit(study_of(tmp_path, battery=[{**BATTERY, "count": 4}], **LATE), 0.05)
    found_kw = limit.opening_kw(np.arange(4), np.full(4, 100.0), np.zeros(4), 0.0, opening)
    assert found_kw == pytest.approx(expected_kw, abs=5)


@pytest.mark.parametrize("changes", [{}, {"communication.protocol": "schedule", "dispatch.notice_s": 180}])
def test_a_start_among_charging_cars_and_unseen_rooms_promises_only_its_second_period(changes):
    noon = {"time.start": "2024-01-15T12:00", "time.duration_min": 30, "evaluation.delivery_target": 0.99}
    played = replay(load_study("rough-day", noon | changes | {"seed": 202}), None)
    assert played.arrays["periods/firm"].tolist() == [False, True]
    assert played.arrays["periods/delivered"].tolist() == [False, True]
    assert played.verdict.ok and played.verdict.mean_width_kw > 50
    found = played.verdict.delivery
    assert found["width_kw"] == pytest.approx(played.verdict.mean_width_kw)
    assert sum(found["costs_kw"].values()) == pytest.approx(found["full_width_kw"] - found["width_kw"])


def test_a_forced_step_is_found_in_either_direction():
    band = Band(lower_kw=[0, 90, 40, -30], upper_kw=[50, 100, 90, 0])
    assert overstepped(band, -70, np.full(4, 100)).tolist() == [True, False, False, True]


def test_a_battery_without_a_ramp_limit_has_the_steps_of_its_box():
    battery = VirtualBattery(min_kwh=[-9, -9], max_kwh=[9, 9], period_min=15)
    band = Band(lower_kw=[0, 0], upper_kw=[50, 150], battery=battery)
    assert overstepped(band, 0, np.full(2, 100)).tolist() == [False, True]


def test_the_chance_of_an_early_departure_is_that_of_its_law(tmp_path):
    car = {**CAR, "arrival": "00:00", "departure": "01:30"}
    study = study_of(
        tmp_path, ev=[car], forecast_error={"departure_early_min": 20}, communication={"latency_s": 60}
    )
    parts = Participants(study, None)
    forecast = parts.service.forecast(parts.observe(0), None)
    power_kw = np.repeat([7.0, 0, 7, 0], 15)[:, None]
    band = Band(lower_kw=[7, 0, 7, 0], upper_kw=[7, 0, 7, 0], plan=Plan(power_kw, power_kw))
    chance = chance_of_a_sudden_car(study, forecast, band, 0.0)
    assert chance == pytest.approx([math.exp(-75.5 / 20), 0, math.exp(-45.5 / 20) - math.exp(-60.5 / 20), 0])


@pytest.mark.parametrize(("shape", "latency_s"), [("box", 30), ("battery", 30), ("box", 0)])
@pytest.mark.parametrize(
    ("error", "firm"),
    [
        ({}, [1, 1, 1, 1]),
        ({"departure_early_min": 20}, [0, 0, 0, 1]),
        ({"arrival_late_min": 5}, [1, 0, 0, 1]),
    ],
)
def test_no_period_hangs_on_a_car_that_must_charge_and_may_be_away(tmp_path, shape, latency_s, error, firm):
    """The car needs 27 minutes at 60 kW, and leaves at 00:45. A perfect link answers its absence at once."""
    firm = firm if latency_s else [1, 1, 1, 1]
    stay = {"arrival": "00:05" if "departure_early_min" in error else "00:15", "departure": "00:45"}
    car = {**CAR, **stay, "charge_kw": 60, "max_kwh": 60, "initial_kwh": 20, "target_kwh": 44.3}
    study = study_of(
        tmp_path,
        ev=[car],
        battery=[{**BATTERY, "count": 8}],
        forecast_error=error,
        communication={"latency_s": latency_s},
        tracking={"tolerance_kw": 15, "allowance_kw_min": 600},
        evaluation=TARGET | {"shape": shape},
    )
    parts = Participants(study, None)
    band = parts.service.offer(parts.observe(0), None).band
    assert band.firm.tolist() == firm
    assert all(firm) or "not firm" in band.note
    assert shape == "battery" or (band.upper_kw == band.lower_kw)[~band.firm].all()


@pytest.mark.parametrize(("count", "firm"), [(2, [1, 1, 1, 1]), (80, [1, 0, 0, 1])])
def test_no_period_is_promised_while_many_units_follow_a_setback(tmp_path, count, firm):
    """With its unit off, such a room cools by 1 C in about 60 x 2 / (2.5 x 2) = 24 minutes."""
    rooms = {**ROOM, "count": count, "control": "on-off", "setpoints": {"00:16": 19}, "setpoint_c": 20}
    rooms |= {"resistance_c_per_kw": 2, "capacitance_kwh_per_c": 2, "cop": 2.5, "rated_kw": 5}
    study = study_of(tmp_path, tcl=[rooms], weather={"ambient_c": 10}, evaluation=TARGET, **LATE)
    parts = Participants(study, None)
    assert parts.service.offer(parts.observe(0), None).band.firm.tolist() == firm


@pytest.mark.parametrize("window_min", [15, 60])
def test_with_notice_only_the_first_step_is_limited(tmp_path, window_min):
    """One of two batteries may miss the only early message, and so half of the step for a minute."""
    study = study_of(
        tmp_path,
        battery=[{**BATTERY, "count": 2}],
        communication={"loss": 0.02, "protocol": "schedule"},
        dispatch={"notice_s": 180},
        tracking={"tolerance_kw": 1, "allowance_kw_min": 2},
        time={"window_min": window_min, "update_min": window_min},
        evaluation=TARGET,
    )
    parts = Participants(study, None)
    band = parts.service.offer(parts.observe(0), None).band
    assert (band.lower_kw[0], band.upper_kw[0]) == pytest.approx((-6, 6), abs=0.05) and band.firm.all()
    assert (band.upper_kw[1:] - band.lower_kw[1:] > 13).all()
