"""A band's status and note say what happened, and stores waste energy only where that pays."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from benchmarks.speed import drawn_gap
from evaluator import Rooms, Settings, Stores, Unsupported, Window, evaluate
from evaluator.methods.two_stage import ccg
from evaluator.solvers import interior
from tests.evaluator.test_cases import CASES


def battery(efficiency=0.9):
    limits = {"charge_kw": 10, "discharge_kw": 10, "min_kwh": 0, "max_kwh": 8}
    return Window(stores=Stores(energy_kwh=[4], efficiency=efficiency, **limits), window_min=60)


def mean_kw(band):
    return np.exp(np.log(band.upper_kw - band.lower_kw).mean())


def test_a_battery_is_not_made_to_waste_energy_for_two_percent():
    band = evaluate(battery())
    assert band.lower_kw == pytest.approx([-4 * 0.9] * 4, abs=0.01)
    assert band.upper_kw == pytest.approx([4 / 0.9] * 4, abs=0.01)
    assert band.status == "solved" and "1.9% of width" in band.note and "waste_gain" in band.note


@pytest.mark.parametrize("engine", ["fast", "one-model"])
def test_it_is_made_to_when_asked_or_where_it_gains_much(engine):
    spared, asked = (evaluate(battery(), Settings(engine=engine, **how)) for how in ({}, {"waste_gain": 0}))
    assert spared.upper_kw.min() > 0 > asked.upper_kw.min()
    assert 1.01 < mean_kw(asked) / mean_kw(spared) < 1.02
    assert mean_kw(evaluate(battery(0.7), Settings(engine=engine))) > 1.05 * (4 * 0.7 + 4 / 0.7)


def test_a_negative_waste_gain_is_refused():
    with pytest.raises(Unsupported, match="waste_gain"):
        evaluate(battery(), Settings(waste_gain=-0.1))


def test_a_gap_above_the_one_asked_for_is_not_called_solved():
    stores = replace(battery().stores, energy_kwh=[4, 7, 8])
    band = evaluate(Window(stores=stores, window_min=60), Settings(objective="sum", gap=0.001))
    assert band.status == "gap-open" and band.gap > 0.001
    assert f"{band.gap:.2%}, above the 0.10% asked for" in band.note


def test_the_bound_outlasts_multipliers_that_rounding_spoils(monkeypatch):
    prices = interior._Search._prices

    def spoilt(search):
        found = prices(search)
        found.floor[0] += 100 * (search.gap <= 5e-5 * 4)  # as a state on its limit makes it late in a solve
        return found

    monkeypatch.setattr(interior._Search, "_prices", spoilt)
    band = evaluate(battery(1.0))
    assert band.status == "solved" and band.gap < 0.005


def test_periods_that_are_not_firm_do_not_stop_the_two_stage_search():
    """HiGHS's presolve calls this master problem infeasible."""
    rooms = Rooms(
        temperature_c=[20],
        rated_kw=6,
        resistance_c_per_kw=2,
        capacitance_kwh_per_c=0.8138170414405245,
        cop=3,
        setpoint_c=20,
        comfort_c=1,
    )
    rating_kw = [0.8459138661319403, 11]
    stores = Stores(
        energy_kwh=[0.4392417541626875, 30],
        charge_kw=rating_kw,
        discharge_kw=rating_kw,
        min_kwh=0,
        max_kwh=[0.9919891036397891, 40],
        efficiency=0.95,
        arrival_min=[0, 8],
        departure_min=[10**9, 20],
        target_kwh=[0, 32.08796409405703],
    )
    window = Window(rooms=rooms, stores=stores, ambient_c=-9.579317882994674, window_min=45)
    band = evaluate(
        window, Settings(method="vertices", objective="sum", storage_step_min=15, time_limit_s=1e3)
    )
    assert band.status == "solved" and "infeasible" not in band.note and band.iterations


@pytest.mark.parametrize(
    ("end", "status"), [("out of time", "time-limit"), ("out of iterations", "gap-open")]
)
def test_only_the_time_limit_gives_the_status_time_limit(monkeypatch, end, status):
    monkeypatch.setattr(ccg._Search, "run", lambda _: end)
    band = evaluate(battery(), Settings(method="nested-ccg"))
    assert band.status == status and "fast causal band" in band.note


def test_a_search_that_was_cut_short_is_solved_if_another_bound_closes_its_gap(monkeypatch):
    monkeypatch.setattr(ccg._Search, "run", lambda _: "out of time")
    assert evaluate(battery(1.0), Settings(method="nested-ccg")).status == "solved"


def test_the_causal_band_is_named_where_it_stands_in_for_the_two_stage_one():
    result = cosim.evaluate(CASES / "congested-line.toml", overrides={"evaluation.method": "nested-ccg"})
    assert result.status == "solved" and "this is the fast causal band" in str(result)


def test_the_bound_stays_close_where_a_feeder_leaves_almost_no_width(tmp_path):
    assert drawn_gap(tmp_path, 21) < 0.02
