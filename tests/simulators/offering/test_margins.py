"""The band of a delivery target, against closed forms and against runs that it has not seen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import cosim
from cosim.loop.participants import Participants
from cosim.loop.replay import offer_at, replay, uncontrolled_until, window_at
from cosim.loop.world import run_world
from evaluator.interface.errors import NoBand
from evaluator.methods.causal import widest
from evaluator.model.margins import tightened
from evaluator.model.problem import Margin
from evaluator.preparation.prepared_window import PreparedWindow
from scenarios.loading import load_study
from simulators.offering.margins.steps import StepLimit
from simulators.study_feeder import make_feeder
from tests.small import BATTERY, CAR, HEAT_PUMP, PV, ROOM, ROUGH, TANK, study_of, write

LATE = {
    "battery": [BATTERY],
    "communication": {"latency_s": 90},
    "dispatch": {"pattern": "alternate"},
    "tracking": {"allowance_kw_min": 30},
    "time": {"duration_min": 60},
    "evaluation": {"delivery_target": 0.95},
}


def test_steps_are_limited_to_what_the_allowance_can_cover(tmp_path):
    result = cosim.run(write(tmp_path, **LATE))
    # A step that comes 90 s late costs one and a half times its size.
    assert 0.95 * 20 <= result.delivery["max_step_kw"] <= 20.02
    assert result.mean_width_kw >= 0.95 * 20
    assert (result.ok, result.periods_delivered) == (True, 4)


@pytest.mark.parametrize("protocol", ["setpoint", "schedule", "broadcast"])
@pytest.mark.parametrize(("notice_s", "operator_s", "late_s"), [(30, 0, 60), (60, 45, 75), (180, 30, 0)])
def test_notice_and_the_operator_s_link_move_the_limit(tmp_path, protocol, notice_s, operator_s, late_s):
    changes = {
        "communication.protocol": protocol,
        "dispatch.notice_s": notice_s,
        "dispatch.communication.latency_s": operator_s,
    }
    result = cosim.run(write(tmp_path, **LATE), overrides=changes)
    assert result.delivery["max_step_kw"] == (pytest.approx(30 * 60 / late_s, abs=0.05) if late_s else None)
    assert result.periods_delivered == 4


def test_the_limit_under_loss_is_the_binomial_quantile(tmp_path):
    study = study_of(
        tmp_path,
        battery=[{**BATTERY, "count": 40}],
        communication={"loss": 0.1},
        tracking={"tolerance_kw": 10, "settling_min": 0},
    )
    step_kw = StepLimit(study, 0.025).step_kw(np.arange(40), np.full(40, 40.0), 0.0)
    assert step_kw == pytest.approx(10 * 40 / binom.ppf(0.975, 40, 0.1), rel=0.002)


def test_a_perfect_channel_keeps_the_full_band(tmp_path):
    scenario = write(tmp_path, battery=[BATTERY], evaluation={"delivery_target": 0.9})
    result = cosim.evaluate(scenario)
    assert (result.delivery["share"], result.delivery["max_step_kw"]) == (1, None)
    assert result.periods == cosim.evaluate(write(tmp_path, battery=[BATTERY])).periods


def test_margins_that_leave_no_band_do_not_wait_for_highs(tmp_path, monkeypatch):
    """On 100 devices behind a tight feeder that took minutes, for a band of no width."""
    fast = widest._fast

    def fail_if_narrowed(problem, *given):
        if problem.narrowing:
            raise NoBand("it broke down")
        return fast(problem, *given)

    monkeypatch.setattr(widest, "_fast", fail_if_narrowed)
    result = cosim.evaluate(write(tmp_path, **LATE))
    assert (result.status, result.note) == ("fallback", "it broke down")


def test_a_target_that_no_width_reaches_is_said_so(tmp_path):
    # Two on/off units cannot hold any power within 0.01 kW.
    tcl = [{**ROOM, "count": 2, "cop": 2.2, "control": "on-off"}]
    result = cosim.run(write(tmp_path, tcl=tcl, evaluation={"delivery_target": 0.9}))
    assert (result.ok, result.delivery["reached"]) == (False, False)
    assert "No width can reach" in str(result)


@pytest.mark.parametrize(
    "change",
    ["communication.protocol=broadcast", "dispatch.aggregator=open-loop", "tracking.baseline='true'"],
)
def test_units_that_nobody_picks_or_a_baseline_that_nobody_knows_put_the_target_out_of_reach(change):
    delivery = cosim.evaluate("rough-day", overrides=[change, "time.start=2024-01-15T12:00"]).delivery
    assert not delivery["reached"] and "No width can reach" in delivery["text"]


def test_a_band_that_is_narrowed_to_nothing_has_not_reached_its_target(tmp_path):
    # A command that is lost is never made up for, so no step may exceed the tolerance.
    changes = {"dispatch.communication.loss": 0.2, "tracking.tolerance_kw": 2}
    result = cosim.run(write(tmp_path, **LATE), overrides=changes)
    assert (result.periods_delivered, result.periods_offered, result.delivery["pilot_periods"]) == (4, 0, 0)
    assert not result.ok and "promises nothing" in result.delivery["text"]


def test_a_record_below_the_target_is_told_even_if_chance_explains_it(tmp_path):
    outage = {"communication.outages": [{"start": "00:14", "end": "00:20"}]}
    delivery = cosim.run(write(tmp_path, **LATE), overrides=outage).delivery
    assert delivery["reached"] and "Only 3 of 4 offered periods" in delivery["text"]


def test_the_target_holds_on_a_lossy_link(tmp_path):
    tables = {
        "battery": [{**BATTERY, "count": 4}],
        "communication": {"latency_s": 20, "loss": 0.15},
        "tracking": {"allowance_kw_min": 30, "tolerance_kw": 2},
        "dispatch": {"pattern": "corners"},
        "time": {"duration_min": 240},
    }
    studies = (
        study_of(tmp_path, **tables, evaluation={"storage_step_min": 15, **target})
        for target in ({"delivery_target": 0.9}, {})
    )
    narrowed, full = (
        np.mean([replay(study, None, seed=seed).arrays["periods/delivered"] for seed in range(runs)])
        for study, runs in zip(studies, (6, 2), strict=True)
    )
    assert full < 0.75
    assert 0.9 - 2 * (0.09 / 96) ** 0.5 <= narrowed < 0.995


def test_the_rough_day_is_delivered_only_with_its_target():
    full, narrowed = (
        replay(
            load_study("rough-day", {"evaluation.delivery_target": target, "time.duration_min": 240}), None
        ).verdict
        for target in (None, 0.99)
    )
    assert full.periods_delivered < 10 and narrowed.periods_delivered == 16
    assert narrowed.mean_width_kw > 60
    lost_kw = narrowed.delivery["full_width_kw"] - narrowed.mean_width_kw
    costs_kw = narrowed.delivery["costs_kw"]
    assert sum(costs_kw.values()) == pytest.approx(lost_kw)
    assert costs_kw["lag"] == 0 < min(costs_kw[cause] for cause in ("link", "comfort", "off_plan"))
    assert narrowed.comfort_violations == 0 < narrowed.shadow["comfort_minutes"]


def test_a_car_that_may_leave_early_is_not_leaned_on(tmp_path):
    car = {**CAR, "charge_kw": 60, "discharge_kw": 60, "departure": "01:07", "target_kwh": 30}
    tables = {"tcl": [{**ROOM, "count": 40}], "ev": [car], "tracking": {"tolerance_kw": 6}}
    early = {"forecast_error": {"departure_early_min": 20}, "evaluation": {"delivery_target": 0.95}}
    studies = [study_of(tmp_path, **tables, **more) for more in (early, {})]
    plans = [offer_at(study, uncontrolled_until(study, None), None, None).band.plan for study in studies]
    guarded_kw, plain_kw = ((plan.high_kw - plan.low_kw)[:, -1].max() for plan in plans)
    assert guarded_kw <= 4 + 1e-6 < plain_kw


@pytest.mark.parametrize("protocol", ["setpoint", "schedule", "broadcast"])
def test_everything_at_once_resumes_to_the_same_numbers(tmp_path, protocol):
    path = write(tmp_path, **ROUGH, water_heater=[{**TANK, "bus": 5}], pv=[{**PV, "bus": 12}])
    changes = {
        "evaluation.delivery_target": 0.9,
        "communication.protocol": protocol,
        "dispatch.notice_s": 120 * (protocol != "setpoint"),
        "time.update_min": 30,
        "time.duration_min": 90,
    }
    study = load_study(path, changes)
    feeder, path, saved = make_feeder(study), "tracking/measured_kw", []
    whole = Participants(study, feeder)
    run_world(whole, lambda block, state: saved.append((block, state)))
    rest = replay(study, feeder, start=saved[1][1])
    assert np.array_equal(saved[2][0][path], rest.arrays[path])
    assert whole.ledger.delivery.as_dict() == rest.verdict.delivery and rest.verdict.mean_width_kw > 0


def test_the_account_is_told_and_stored(tmp_path):
    path, out = write(tmp_path, **LATE | {"time": {"duration_min": 120}}), tmp_path / "run.h5"
    verdict = cosim.run(path, out=out)
    assert verdict.delivery["pilot_periods"] == 8
    for outcome in (cosim.run(path, out=out, resume=True), cosim.load(out).summary):
        assert outcome.delivery == verdict.delivery
        assert str(outcome).count(verdict.delivery["text"]) == 1
    lost_kw = verdict.delivery["full_width_kw"] - verdict.mean_width_kw
    assert verdict.delivery["costs_kw"]["link"] == pytest.approx(lost_kw) and lost_kw > 15
    cosim.report(out)
    assert "Where the width went" in out.with_suffix(".html").read_text(encoding="utf-8")


def test_the_slow_methods_refuse_a_target(tmp_path):
    scenario = write(tmp_path, battery=[BATTERY], evaluation={"delivery_target": 0.9, "method": "vertices"})
    with pytest.raises(cosim.InputError, match='method = "causal"'):
        cosim.run(scenario)


def test_a_store_that_keeps_a_bent_margin_at_its_steps_ends_keeps_it_throughout(tmp_path):
    study = study_of(tmp_path, battery=[BATTERY], evaluation={"storage_step_min": 15})
    fleet = PreparedWindow(*window_at(study, uncontrolled_until(study, None), None)).fleet
    # The floor rises by 0.2 kWh a minute, and turns flat in the middle of the third step.
    margin = Margin(above_floor=np.minimum(0.2 * np.arange(60), 7.4)[:, None])
    fleet = tightened(fleet, margin, np.zeros((60, 1)))
    ends = np.flatnonzero(np.append(fleet.new_step[1:, 0], True))
    chords = np.interp(np.arange(60), ends, fleet.floor[ends, 0])
    assert len(ends) < 10 and (chords >= fleet.floor[:, 0] - 1e-9).all()


def test_nothing_false_is_learned_from_gains_that_come_as_planned(tmp_path):
    tables = {"tcl": [HEAT_PUMP], "dispatch": {"pattern": "lower", "aggregator": "open-loop"}}
    tables["time"] = {"duration_min": 120, "update_min": 30}
    full, narrowed = (
        replay(study_of(tmp_path, **tables, evaluation=target), None)
        for target in ({}, {"delivery_target": 0.95})
    )
    assert narrowed.verdict.interventions == 0
    assert narrowed.arrays["tracking/measured_kw"] == pytest.approx(
        full.arrays["tracking/measured_kw"], abs=1e-3
    )


@pytest.mark.parametrize(("count", "protocol"), [(1, "setpoint"), (40, "setpoint"), (40, "schedule")])
def test_others_take_over_from_a_device_that_is_known_to_be_cut_off(tmp_path, count, protocol):
    """Only a burst that begins within three minutes of a step counts: about 4 % of them, not 10."""
    study = study_of(
        tmp_path,
        battery=[{**BATTERY, "count": count}],
        communication={"loss": 0.1, "burst_min": 10, "protocol": protocol},
        tracking={"tolerance_kw": 10, "settling_min": 0},
    )
    step_kw = StepLimit(study, 0.025).step_kw(np.arange(count), np.full(count, 40.0), 0.0)
    deaf = binom.ppf(0.975, count, 0.04)
    assert 10 * count / (deaf + 1.1) < step_kw <= 10 * count / deaf


def test_a_store_that_starts_below_its_margin_is_checked_in_its_first_minute(tmp_path):
    study = study_of(tmp_path, battery=[BATTERY], evaluation={"storage_step_min": 15})
    fleet = PreparedWindow(*window_at(study, uncontrolled_until(study, None), None)).fleet
    fleet = replace(fleet, initial=fleet.floor[0].copy())
    fleet = tightened(fleet, Margin(above_floor=0.2), np.where(np.arange(60) < 15, 20.0, 0.0)[:, None])
    assert fleet.floor[0, 0] > fleet.initial[0] and fleet.new_step[1, 0]
