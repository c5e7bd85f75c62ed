from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import cosim
import evaluator
from evaluator import tuning
from evaluator.methods.causal import unordered, widest
from evaluator.model.fleet import build_fleet
from evaluator.model.steps import build_choices
from evaluator.solvers.best_response import best_earnings
from tests.evaluator.drawn import draw_window


def earnings_by_linprog(fleet, device, prices):
    """Over each minute's charging and discharging, with the states written out."""
    minutes, least, most = fleet.minutes, fleet.min_kw[:, device], fleet.max_kw[:, device]
    kept = np.cumprod(fleet.keep[:, device])
    carried = np.tril(kept[:, None] / kept)
    states = np.hstack([carried * fleet.gain[device], -carried * fleet.drain[device]])
    resting = kept * fleet.initial[device] + carried @ fleet.drift[:, device]
    limits = [fleet.ceiling[:, device] - resting, resting - fleet.floor[:, device]]
    bounds = np.maximum(np.column_stack([np.r_[least, -most], np.r_[most, -least]]), 0)
    turns = np.hstack([np.diag(bounds[minutes:, 1]), np.diag(bounds[:minutes, 1])])
    found = linprog(
        np.r_[-prices, prices],
        np.vstack([states, -states, turns]),
        np.concatenate([*limits, bounds[minutes:, 1] * bounds[:minutes, 1]]) + 1e-9,
        bounds=bounds,
    )
    return -found.fun


@pytest.mark.parametrize("seed", range(25))
def test_the_best_earnings_are_a_linear_programs(seed):
    window, settings = draw_window(seed)
    fleet = build_fleet(window, replace(settings, storage_step_min=1))
    choices, rng = build_choices(fleet, window.period_min), np.random.default_rng(seed)
    prices, group = rng.normal([[-0.5], [0.5]], 1, (2, fleet.minutes)), rng.integers(0, 2, fleet.size)
    summed = np.pad(prices.cumsum(axis=1), ((0, 0), (1, 0)))
    found = best_earnings(choices.steps, group, summed).sum()
    found += (choices.reference_kw * prices[group].T).sum()
    expected = sum(earnings_by_linprog(fleet, one, prices[group[one]]) for one in range(fleet.size))
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("start", ["07:45", "12:00"])
def test_a_sample_gives_a_true_and_close_bound(start, monkeypatch):
    def bound_kw(sample):
        monkeypatch.setattr(tuning, "UNORDERED_SAMPLE", sample)
        return cosim.evaluate(
            "paper-day", overrides={"time.start": f"2024-01-15T{start}:00"}
        ).unordered_bound_kw

    whole_kw, sizes, solve = bound_kw(1000), [], unordered._solve_twice
    monkeypatch.setattr(
        unordered, "_solve_twice", lambda *given: sizes.append(len(given[2])) or solve(*given)
    )
    assert 0.999 * whole_kw <= bound_kw(25) <= 1.03 * whole_kw
    assert max(sizes) <= 25


@pytest.mark.parametrize("seed", range(40))
def test_even_a_sample_of_two_bounds_the_band(seed, monkeypatch):
    monkeypatch.setattr(tuning, "UNORDERED_SAMPLE", 2)
    window, settings = draw_window(seed)
    settings = replace(settings, objective="sum", beta=1.0)
    band = evaluator.evaluate(window, settings)
    assert evaluator.unordered_bound_kw(window, settings) >= (band.upper_kw - band.lower_kw).sum() - 1e-4


def test_cosim_evaluate_finds_the_band_once(monkeypatch):
    cosim.evaluate("paper-day")
    calls, solve = [], widest.solve
    monkeypatch.setattr(widest, "solve", lambda *given: calls.append(1) or solve(*given))
    cosim.evaluate("paper-day", overrides={"evaluation.network": False, "time.start": "2024-01-15T12:00:00"})
    assert len(calls) == 1
