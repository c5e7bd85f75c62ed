"""Where the stores can hold a target's band, on/off units stay in step with their shadows."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.delivery import SUMMER
from cosim.loop.participants import Participants
from cosim.loop.replay import replay
from cosim.loop.world import run_world
from scenarios.loading import load_study
from simulators.aggregation.feedback import Feedback
from simulators.devices import Devices
from simulators.estimation.near_misses import NearMisses
from simulators.estimation.record import Caution
from simulators.offering.margins.resting import Resting
from simulators.study_feeder import make_feeder

NOON = {"time.start": "2024-01-15T12:00", "time.duration_min": 60, "time.update_min": 30, "seed": 7}


@pytest.mark.parametrize("changes", [{}, {"communication.protocol": "schedule", "dispatch.notice_s": 120}])
def test_resting_rooms_are_their_shadows_and_resume(changes):
    study, saved = load_study("rough-day", NOON | changes), []
    run_world(Participants(study, None), lambda block, state: saved.append((block, state)))
    rest = replay(study, None, start=saved[0][1])
    assert np.array_equal(saved[1][0]["tracking/measured_kw"], rest.arrays["tracking/measured_kw"])
    alone = Devices(study, 7, 60)
    for _ in range(60):
        alone.step({})
    level = "state/rooms/level"
    assert np.array_equal(rest.end.arrays[f"devices/{level}"], alone.snapshot()[level])
    assert rest.verdict.periods_kept == 2 and rest.verdict.mean_width_kw > 60


def test_units_are_woken_when_the_stores_fall_short():
    """It is milder than forecast, and the stores fill up with what the rooms leave."""
    changes = NOON | {"dispatch.pattern": "upper", "ev.initial_kwh": 50, "time.update_min": 60}
    truth = load_study("rough-day", changes | {"weather.ambient_c": 13.5})
    played = replay(load_study("rough-day", changes), None, truth=truth)
    woken = np.isfinite(played.end.arrays["dispatcher/sent_kw"][:100])
    assert 0 < woken.sum() < 100 and played.arrays["periods/delivered"][-1]


@pytest.mark.parametrize(
    "change",
    [
        "forecast_error.setpoint_changes_per_day=0",
        "ev.discharge_kw=0",
        "communication.report_every_min=5",
        "communication.burst_min=10",
        "tracking.tolerance_kw=10",
        "dispatch.notice_s=180",
    ],
)
def test_units_are_controlled_where_resting_is_needless_or_would_cost_the_target(change):
    study = load_study("rough-day", [change])
    assert not Resting(study, 0.95).units(Participants(study, None).observe(0)).any()


@pytest.mark.parametrize(("periods", "rests"), [(3, True), (24, False)])
def test_units_are_all_woken_only_once_the_noise_is_surely_too_large(periods, rests):
    study = load_study("rough-day", NOON)
    near, estimate = NearMisses(study.scenario.tracking), Participants(study, None).observe(0)
    for _ in range(periods):
        near.add(np.nan, np.resize([5.2, -5.2], 15))
    caution = Caution(noise_kw=near.noise_kw, seen_noise_kw=near.seen_noise_kw)
    assert Resting(study, 0.99).units(replace(estimate, caution=caution)).any() == rests


def test_only_units_behind_a_feeder_limit_are_woken_to_keep_it():
    """The 60 units at the feeder's end pull its voltage below the limit whenever many of them run."""
    buses = {"tcl.ac.bus": 1, "tcl.bed.bus": 17, "ev.bus": 1, "battery.bus": 1}
    study = load_study("rough-day", NOON | buses | {"feeder.network": "case33bw", "feeder.v_min_pu": 0.904})
    played = replay(study, make_feeder(study))
    woken = np.isfinite(played.end.arrays["dispatcher/sent_kw"][:100])
    assert not woken[:40].any() and 0 < woken.sum() < 20
    assert played.verdict.feeder_violations == 0 and played.verdict.firm_periods_missed == 0
    assert played.arrays["controlled/feeder_minutes"].sum() < played.arrays["shadow/feeder_minutes"].sum() / 4


@pytest.mark.parametrize(("target_kwh", "rests"), [(35, False), (60, True)])
def test_cars_that_cannot_discharge_hold_a_band_only_if_they_need_energy(target_kwh, rests):
    cars = {"ev.count": 30, "ev.discharge_kw": 0, "ev.initial_kwh": 35, "ev.target_kwh": target_kwh}
    study = load_study("rough-day", cars)
    assert Resting(study, 0.95).units(Participants(study, None).observe(0)).any() == rests


@pytest.mark.parametrize("changes", [{}, SUMMER])
def test_a_controlled_room_whose_setpoint_was_moved_waits_for_the_change_back(changes):
    """Owners move setpoints by `comfort_c`, so a room on the planned setpoint's side bears the way back."""
    owners = {"forecast_error.setpoint_changes_per_day": 6, "ev.discharge_kw": 0, "time.duration_min": 150}
    study = load_study("rough-day", NOON | changes | owners)
    arrays = replay(study, None, detailed=True).arrays
    setpoint_c = arrays["devices/tcl/setpoint_c"]
    moved_c = setpoint_c[-1] - study.tcls.setpoint_c
    toward_c = -moved_c * (arrays["devices/tcl/temperature_c"][-1] - setpoint_c[-1])
    settled = (moved_c != 0) & (setpoint_c[-90:] == setpoint_c[-1]).all(axis=0)
    assert settled.sum() > 10 and toward_c[settled].mean() > 0.35


def test_a_resting_unit_is_stored_with_no_setpoint():
    played = replay(load_study("rough-day", NOON), None, minutes=15, detailed=True)
    assert np.isnan(played.arrays["devices/tcl/setpoint_kw"]).all()
    assert np.isfinite(played.arrays["devices/ev/setpoint_kw"]).all()


def test_no_band_counts_on_resting_units_under_a_users_aggregator():
    study = load_study("rough-day", NOON)
    for aggregator, rests in ((None, True), (Feedback, False)):
        parts = Participants(study, None, aggregator=aggregator)
        assert parts.service.offer(parts.observe(0), None).account.rests == rests
