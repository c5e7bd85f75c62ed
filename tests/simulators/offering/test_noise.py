"""The error under a steady command: its law, and the verdict that follows from it."""

import numpy as np
import pytest
from scipy.stats import norm

from cosim.loop.replay import replay
from scenarios.loading import load_study
from simulators.offering.margins.lumps import Lumps

SIZES_KW = np.linspace(4.5, 6.5, 9)
NOON = {"time.start": "2024-01-15T12:00", "time.duration_min": 120, "time.update_min": 30, "seed": 9}


def by_brute_force(spread_kw, rng, trials=200_000):
    """Nine tenths of the variance come from units that each err at random, up or down."""
    each = 0.9 * spread_kw**2 / (SIZES_KW**2).sum() / 2
    up, down = rng.poisson(each, (2, trials, len(SIZES_KW)))
    return (up - down) @ SIZES_KW + np.sqrt(0.1) * spread_kw * rng.standard_normal(trials)


@pytest.mark.parametrize(("spread_kw", "limit_kw"), [(2.5, 10), (4.5, 15), (40, 100)])
def test_the_tail_is_that_of_units_that_err_at_random(spread_kw, limit_kw):
    law, rng = Lumps(SIZES_KW), np.random.default_rng(0)
    expected = np.mean(np.abs(by_brute_force(spread_kw, rng)) > limit_kw)
    assert law.chance_beyond(limit_kw, spread_kw) == pytest.approx(expected, rel=0.1)
    drawn_kw = law.draw_kw(spread_kw, rng.standard_normal(200_000), rng)
    assert np.mean(np.abs(drawn_kw) > limit_kw) == pytest.approx(expected, rel=0.15)
    assert drawn_kw.std() == pytest.approx(spread_kw, rel=0.01)


@pytest.mark.parametrize("sizes_kw", [SIZES_KW, np.zeros(0)])
def test_no_tail_is_thinner_than_a_normal_one(sizes_kw):
    assert Lumps(sizes_kw).chance_beyond(0.01, 0.005) == pytest.approx(2 * norm.sf(2))


def test_a_steady_error_that_only_the_meters_show_refutes_the_target():
    stated = NOON | {"communication.latency_s": 60, "forecast_error.setpoint_changes_per_day": 0}
    truth = load_study("rough-day", stated | {"communication.loss": 0.15})
    verdict = replay(load_study("rough-day", stated), None, truth=truth).verdict
    assert verdict.periods_kept >= verdict.periods_offered - 1  # too few misses to refute the target
    assert (
        not verdict.delivery["reached"] and "under a steady command are too large" in verdict.delivery["text"]
    )
