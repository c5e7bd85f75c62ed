from dataclasses import replace
from typing import get_args, get_type_hints

import numpy as np
import pytest

from evaluator import Rooms, Settings, Stores, Unsupported, Window, evaluate, judge
from evaluator.interface.errors import NoBand
from evaluator.methods.evaluation import METHODS
from evaluator.preparation.reference import prepare
from evaluator.solvers import interior
from tests.evaluator.drawn import assert_held, draw_window

BATTERY = {"energy_kwh": [30], "charge_kw": 20, "discharge_kw": 20, "min_kwh": 10, "max_kwh": 50}
ROOM = {"rated_kw": 6, "resistance_c_per_kw": 2, "capacitance_kwh_per_c": 2, "cop": 2.5, "comfort_c": 1}


@pytest.mark.parametrize(
    ("seed", "rooms"), [(seed, 6) for seed in range(60)] + [(seed, 90) for seed in range(12)]
)
def test_any_commands_are_held_within_every_limit(seed, rooms):
    window, settings = draw_window(seed, rooms)
    band = evaluate(window, settings)
    assert band.status == ("solved" if band.gap <= settings.gap + 1e-4 else "gap-open")
    assert (band.plan.low_kw <= band.plan.high_kw).all()
    assert (band.lower_kw == band.upper_kw)[~band.firm].all()

    rng, periods = np.random.default_rng(seed), len(band.firm)
    for positions in (np.zeros(periods), np.ones(periods), rng.integers(0, 2, periods), rng.random(periods)):
        by_minute = np.repeat(positions, window.period_min)
        power_kw = np.array([band.plan.setpoints_kw(minute, at) for minute, at in enumerate(by_minute)])
        commands_kw = band.lower_kw + positions * (band.upper_kw - band.lower_kw)
        assert_held(window, settings, band, commands_kw, power_kw)


@pytest.mark.parametrize("seed", range(100, 125))
def test_each_engines_bound_holds_for_the_others_band(seed):
    window, settings = draw_window(seed, 4, 2)
    settings = replace(settings, beta=1, objective="sum", storage_step_min=15)
    fast, exact = (evaluate(window, replace(settings, engine=engine)) for engine in ("fast", "one-model"))
    fast_kw, exact_kw = ((band.upper_kw - band.lower_kw).sum() for band in (fast, exact))
    assert exact.status == "solved"
    assert exact_kw * (1 - fast.gap) <= fast_kw + 1e-3
    assert fast_kw * (1 - exact.gap) <= exact_kw + 1e-3
    assert fast_kw >= 0.97 * exact_kw - 1e-3


def test_move_blocking_keeps_the_closed_form_width():
    """Equal rooms in one period: the best is full power, then holding the limit, in any order."""
    rooms = Rooms(temperature_c=np.full(400, 20.0), setpoint_c=20, **{**ROOM, "comfort_c": 0.5})
    band = evaluate(Window(rooms=rooms, ambient_c=5, window_min=15))
    constant_kw = 400 * 0.5 / (2 * 2.5 * (1 - np.exp(-0.25 / 4)))
    assert 0.998 * constant_kw <= band.upper_kw[0] <= constant_kw + 1e-3
    assert band.gap <= 0.01


def test_a_four_hour_window_shares_the_energy_evenly():
    band = evaluate(Window(stores=Stores(**BATTERY), window_min=240))
    assert band.upper_kw == pytest.approx(np.full(16, 5.0), abs=0.05)
    assert band.lower_kw == pytest.approx(np.full(16, -5.0), abs=0.05)


def test_ties_of_the_sum_go_to_even_widths():
    band = evaluate(
        Window(stores=Stores(**{**BATTERY, "max_kwh": 35, "min_kwh": 25})), Settings(objective="sum")
    )
    assert band.upper_kw - band.lower_kw == pytest.approx(np.full(4, 10.0), abs=0.05)


@pytest.mark.parametrize(("alpha", "beta"), [(1, 0.2), (0.2, 1)])
def test_unequal_weights_still_reach_both_edges_where_they_do_not_compete(alpha, beta):
    stores = Stores(**{**BATTERY, "min_kwh": 29, "max_kwh": 32.5})
    band = evaluate(Window(stores=stores, window_min=15), Settings(alpha=alpha, beta=beta))
    assert (band.lower_kw[0], band.upper_kw[0]) == pytest.approx((-4, 10), abs=0.05)


@pytest.mark.parametrize("engine", ["fast", "one-model"])
@pytest.mark.parametrize(
    ("alpha", "beta", "first_kw"), [(1, 1, 5), (0.2, 1, 9), (1, 0.8, 3.75), (5, 4, 3.75), (1, 0.2, 0)]
)
def test_the_weights_decide_which_period_gets_a_batterys_energy(alpha, beta, first_kw, engine):
    """A car can take 10 kW in the first period only. A battery gives d kW in it, and 20 - d in the next.

    The product (10 alpha + beta d) beta (20 - d) is largest at d = max(0, 10 - 5 alpha / beta).
    """
    stores = Stores(
        energy_kwh=[0, 5],
        charge_kw=[10, 0],
        discharge_kw=[0, 30],
        min_kwh=0,
        max_kwh=60,
        departure_min=[15, 10**6],
    )
    settings = Settings(alpha=alpha, beta=beta, gap=1e-4, engine=engine)
    band = evaluate(Window(stores=stores, window_min=30), settings)
    assert band.upper_kw == pytest.approx([10, 0], abs=0.01)
    assert band.lower_kw == pytest.approx([-first_kw, first_kw - 20], abs=0.1)


def test_a_period_that_is_not_firm_leaves_the_others_their_bands():
    # The car must charge at 7 kW from minute 20, which the 2 kW battery cannot hide.
    stores = Stores(
        energy_kwh=[5, 0],
        charge_kw=[2, 7],
        discharge_kw=[2, 0],
        min_kwh=0,
        max_kwh=[10, 60],
        arrival_min=[0, 20],
        departure_min=[10**6, 100],
        target_kwh=[0, 60],
    )
    band = evaluate(Window(stores=stores, window_min=45))
    assert band.firm.tolist() == [True, False, True]
    assert band.lower_kw == pytest.approx([-2, 5, 5], abs=0.01)
    assert band.upper_kw == pytest.approx([2, 5, 9], abs=0.01)


def test_a_room_ends_the_window_able_to_meet_a_setpoint_that_rises_after_it():
    setpoint_c = np.where(np.arange(30) < 20, 20.0, 21.2)[:, None]
    rooms = Rooms(temperature_c=[20], setpoint_c=setpoint_c, **ROOM)
    band = evaluate(Window(rooms=rooms, ambient_c=5, window_min=15))
    keep = np.exp(-1 / 240)
    needed_c = 35 + (20.2 - 35) / keep**6  # full power tends to 35 C, and has six minutes
    assert band.lower_kw[0] == pytest.approx((needed_c - 20) / (5 * (1 - keep**15)), abs=0.01)


def test_the_same_input_gives_the_same_band():
    first, second = (evaluate(*draw_window(3, 60)) for _ in range(2))
    assert np.array_equal(first.plan.high_kw, second.plan.high_kw)
    assert np.array_equal(first.lower_kw, second.lower_kw)


@pytest.mark.parametrize("engine", ["fast", "one-model"])
def test_without_time_the_band_falls_back_to_a_safe_plan(engine):
    stores = Stores(**BATTERY, departure_min=60, target_kwh=40)
    band = evaluate(Window(stores=stores), Settings(time_limit_s=0, engine=engine))
    assert (band.status, band.gap) == ("fallback", 1)
    assert "time limit" in band.note
    assert not band.firm.any()
    assert band.plan.low_kw == pytest.approx(np.full((60, 1), 10.0))
    assert band.upper_kw == pytest.approx(band.lower_kw)


@pytest.mark.parametrize(("seed", "sizes", "beta"), [(50109, (1, 1), 0.5), (50304, (6, 4), 0.0)])
def test_the_gap_of_a_sum_counts_a_period_whose_factor_is_negative(seed, sizes, beta):
    window, settings = draw_window(seed, *sizes)
    settings = replace(settings, objective="sum", beta=beta, waste_gain=0.05)
    reference_kw = prepare(window, settings).reference_kw
    band, exact = (evaluate(window, replace(settings, engine=engine)) for engine in ("fast", "one-model"))
    found_kw, best_kw = (
        (one.upper_kw - reference_kw - beta * (one.lower_kw - reference_kw)).sum() for one in (band, exact)
    )
    assert found_kw >= (1 - band.gap) * best_kw - 1e-3


def test_highs_takes_over_where_the_fast_engine_fails_and_the_band_says_so(monkeypatch):
    def fail(*args, **kwargs):
        raise NoBand("it broke down")

    monkeypatch.setattr(interior.Solver, "solve", fail)
    band = evaluate(Window(stores=Stores(**BATTERY), window_min=15))
    assert (band.lower_kw[0], band.upper_kw[0]) == pytest.approx((-20, 20), abs=0.01)
    assert band.note == "solved by HiGHS, because it broke down"


def test_the_table_has_every_method_and_an_unknown_one_is_refused():
    assert set(METHODS) == set(get_args(get_type_hints(Settings)["method"]))
    with pytest.raises(Unsupported, match="causal, nested-ccg, vertices"):
        evaluate(Window(stores=Stores(**BATTERY)), Settings(method="casual"))


def test_bad_arrays_are_refused_with_every_problem():
    rooms = Rooms(temperature_c=[20, 20], setpoint_c=20, **{**ROOM, "cop": [1, 2, 3], "rated_kw": np.nan})
    with pytest.raises(Unsupported) as raised:
        evaluate(Window(rooms=rooms, window_min=50), Settings(objective="area"))
    for part in ("Rooms.cop", "Rooms.rated_kw", "ambient_c", "multiple of period_min", "volume, sum"):
        assert part in str(raised.value)


def test_tracking_spends_the_allowance_only_while_settling():
    errors_kw = np.zeros((4, 15))
    errors_kw[0, :2], errors_kw[1, :2], errors_kw[2, 3], errors_kw[3, 9] = (21, -11), (21, -11.5), 1.5, np.nan
    tracked = judge(errors_kw.ravel(), np.zeros(60), allowance_kw_min=30, tolerance_kw=1)
    assert tracked.delivered.tolist() == [True, False, False, False]
    assert tracked.excess_kw_min[:3].tolist() == [30, 30.5, 0.5]
    assert tracked.settled_after_min.tolist() == [2, 2, 4, 10]
