"""The cases whose answers are known by hand, or from a separate exact model."""

import tomllib

import numpy as np
import pytest

import cosim
from tests.paths import CASES

EXPECTED = tomllib.loads((CASES / "expected.toml").read_text("utf-8"))
OUTSIDE_KW = 0.02


def edges_kw(result):
    return (np.array([period[key] for period in result.periods]) for key in ("lower_kw", "upper_kw"))


@pytest.mark.parametrize("engine", ["fast", "one-model"])
@pytest.mark.parametrize("name", EXPECTED)
def test_expected_values(name, engine):
    expected = EXPECTED[name]
    result = cosim.evaluate(CASES / f"{name}.toml", overrides={"evaluation.engine": engine})
    lower, upper = edges_kw(result)
    slack = expected.get("slack", 0.01)

    assert (result.status, result.note) == ("solved", "")
    assert result.periods[0]["firm"] == expected.get("firm", True)
    if "band" in expected:
        low, high = expected["band"]
        inside_kw = slack * (high - low) + 1e-4
        assert low - OUTSIDE_KW <= lower[0] <= low + inside_kw
        assert high - inside_kw <= upper[0] <= high + OUTSIDE_KW
    for key, value in (
        ("total_kw", (upper - lower).sum()),
        ("mean_kw", (upper - lower).prod() ** (1 / len(lower))),
    ):
        if key in expected:
            assert (1 - slack) * expected[key] <= value <= expected[key] + OUTSIDE_KW


def test_the_fast_engine_is_within_half_a_percent_on_the_paper_fleet():
    result = cosim.evaluate(CASES / "paper-fleet.toml")
    lower, upper = edges_kw(result)
    optimum_kw = EXPECTED["paper-fleet"]["total_kw"]
    assert (upper - lower).sum() >= 0.995 * optimum_kw
    assert (upper - lower).sum() / (1 - result.gap) >= optimum_kw


def test_the_unordered_bound_is_the_band_with_foresight():
    result = cosim.evaluate(CASES / "foresight.toml")
    assert result.unordered_bound_kw == pytest.approx(600**0.5, rel=2e-3)
    assert result.unordered_bound_kw >= 600**0.5


def test_the_coarse_band_overlooks_a_unit_that_leaves():
    result = cosim.evaluate(CASES / "leaves-mid-period.toml", overrides={"evaluation.load_step_min": 15})
    assert [edge[0] for edge in edges_kw(result)] == pytest.approx([-1.6505, 1.6505], abs=2e-3)


def test_spending_the_allowance_gains_a_fifteenth_of_it_on_each_edge():
    spending = {"evaluation.spend_allowance": True, "tracking.allowance_kw_min": 80}
    (low, high), (spent_low, spent_high) = (
        edges_kw(cosim.evaluate(CASES / "paper-fleet.toml", overrides=overrides))
        for overrides in ({}, spending)
    )
    assert spent_high.sum() - high.sum() == pytest.approx(20.9, abs=1.5)
    assert low.sum() - spent_low.sum() == pytest.approx(4 * 80 / 15, abs=1.5)
