"""What a run with a delivery target learns of a plant that the scenario gets wrong."""

import numpy as np
import pytest

import cosim
from cosim.loop.replay import replay
from scenarios.loading import load_study
from simulators.estimation.ceilings import Ceilings
from simulators.estimation.record import Record
from tests.cosim.plugins.small_plant import SmallPlant
from tests.cosim.plugins.test_plant import SCENARIO
from tests.small import BATTERY, study_of

TARGET = {"evaluation.delivery_target": 0.95}


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room.toml").write_text(SCENARIO.partition("[[battery]]")[0])
    return tmp_path / "room.toml"


def test_the_band_comes_down_to_a_unit_s_true_ceiling(room, tmp_path):
    """The room is held by 4 kW, and its unit stops at 4.5 kW of the 8 that the scenario gives it."""
    overrides = {**TARGET, "dispatch.pattern": "upper", "tracking.tolerance_kw": 0.05}
    plant = cosim.Plant(SmallPlant, {"most_kw": 4.5})
    cosim.run(room, overrides=overrides, plant=plant, out=tmp_path / "run.h5")
    results = cosim.load(tmp_path / "run.h5")
    assert results.periods["delivered"].tolist() == [False, False, True, True]
    assert results.tracking["upper_kw"].iloc[30:].max() <= 0.5 + 1e-6


@pytest.mark.parametrize("protocol", ["setpoint", "schedule", "broadcast"])
@pytest.mark.parametrize("mode", [{}, {"tcl.mode": "cooling", "weather.ambient_c": 40}])
def test_neither_a_link_nor_a_thermostat_is_taken_for_a_ceiling(room, monkeypatch, protocol, mode):
    seen, read = [], Ceilings.read
    monkeypatch.setattr(Ceilings, "read", lambda self, *a: (read(self, *a), seen.append(self.lacking_kw)))
    rough = {"communication.protocol": protocol, "communication.latency_s": 40, "communication.loss": 0.1}
    rough |= {"forecast_error.setpoint_changes_per_day": 48, "tcl.count": 8, "dispatch.pattern": "corners"}
    rough |= {"tracking.tolerance_kw": 30, "communication.jitter_s": 40}
    verdict = cosim.run(room, overrides=TARGET | rough | mode)
    assert verdict.interventions > 0 and len(seen) > 50 and not np.any(seen)


def test_misses_under_one_band_do_not_add_up_their_steps(room):
    """Every period is missed by far, and each band has two of them."""
    record, shares = Record(load_study(room, TARGET), 0.95), []
    for minute in range(1, 61):
        record.update(minute, 5.0, np.zeros(record.history_min))
        shares.append(record.caution.width_share)
    np.testing.assert_allclose(-np.log(shares[14::15]), [0.5, 0.6, 1.1, 1.2])


@pytest.mark.parametrize("stated_s", [0, 20])
def test_a_link_that_is_later_than_stated_is_learned_without_a_miss(tmp_path, stated_s):
    """The first window's steps are small. One that comes 90 s late costs one and a half times its size."""
    tables = {"battery": [BATTERY], "tracking": {"allowance_kw_min": 30}, "time": {"duration_min": 120}}
    stated, truth = (
        study_of(
            tmp_path, **tables, communication={"latency_s": late_s}, evaluation={"delivery_target": 0.95}
        )
        for late_s in (stated_s, 90)
    )
    first = replay(stated, None, truth=truth, minutes=60, commands=[0, 5, -5, 5])
    second = replay(stated, None, truth=truth, start=first.end)
    assert first.verdict.periods_kept == second.verdict.periods_kept == 4
    assert second.verdict.mean_width_kw == pytest.approx(30 / 1.5, rel=0.03)


def test_one_stray_error_costs_the_least_step(room):
    record, metered_kw = Record(load_study(room, TARGET), 0.95), np.where(np.arange(15) == 9, 50.0, 0.0)
    for minute in range(1, 16):
        record.update(minute, 0.0, metered_kw)
    assert -np.log(record.caution.width_share) == pytest.approx(0.1)
