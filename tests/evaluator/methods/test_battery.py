"""The virtual battery, against closed forms, linear programs, a plain device model and pandapower."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import linprog

from cosim.loop.replay import uncontrolled_until, window_at
from evaluator import Band, Settings, Stores, Unsupported, VirtualBattery, Window, evaluate, tuning
from evaluator.given_band.battery_search import dead_end, with_battery_plan
from evaluator.methods.battery import largest
from evaluator.methods.battery.ramps import with_ramps
from evaluator.methods.battery.reshape import box_after, middle_battery
from evaluator.methods.battery.waves import least_peaks, sine_waves
from evaluator.solvers.chains import Search
from simulators.study_feeder import make_feeder
from tests.evaluator.drawn import assert_held, draw_window
from tests.evaluator.feeder.test_feeder_limits import Line
from tests.small import BATTERY, CAR, ROOM, study_of

SHAPE = Settings(shape="battery")
STORE = {"energy_kwh": [5], "charge_kw": 10, "discharge_kw": 10, "min_kwh": 0, "max_kwh": 10}


def sequences(band, rng, count):
    """Vertices of the published constraints, found without the band's own arithmetic, and a point inside."""
    a, b = band.constraints()
    costs = [np.ones(len(a.T)), -np.ones(len(a.T)), *rng.standard_normal((count, len(a.T)))]
    vertices = np.array([linprog(cost, a, b + 1e-9, bounds=(None, None)).x for cost in costs])
    return [*vertices, rng.dirichlet(np.ones(len(vertices))) @ vertices]


def setpoints_kw(band, commands_kw):
    """Each period is split knowing only the commands up to its own."""
    return np.vstack([band.split_kw(commands_kw[: period + 1]) for period in range(len(commands_kw))])


def assert_followed(window, settings, band, seed):
    for commands_kw in sequences(band, np.random.default_rng(seed), 4):
        assert_held(window, settings, band, commands_kw, setpoints_kw(band, commands_kw), rounding_kw=1e-5)


@pytest.mark.parametrize(("seed", "rooms"), [(seed, 6) for seed in range(30)] + [(0, 60), (1, 60)])
def test_any_allowed_commands_are_held_within_every_limit(seed, rooms):
    window, settings = draw_window(seed, rooms)
    # With a duration the box never stands in.
    settings = replace(settings, shape="battery", battery_duration_h=[None, 0.2, 0.5][seed % 3])
    band = evaluate(window, settings)
    assert band.status == "solved"
    assert_followed(window, settings, band, seed)
    assert_followed(window, settings, middle_battery(band, 0.4), seed)


def test_a_mixed_fleet_keeps_the_feeders_limits_in_pandapowers_flow(tmp_path):
    seed = 1
    buses = [5, 12, 17, 21, 24, 32]
    study = study_of(
        tmp_path,
        seed=seed,
        time={"window_min": 90},
        evaluation={"shape": "battery"},
        feeder={"network": "case33bw", "v_min_pu": 0.905, "limits": [{"line": 19, "max_kw": 230}]},
        tcl=[
            {
                **ROOM,
                "count": 12,
                "bus": buses,
                "on_at": ["00:00", "00:30"],
                "off_at": "12:00",
                "idle": "held",
            }
        ],
        battery=[{**BATTERY, "count": 4, "bus": buses[2:], "charge_kw": [50, 200], "discharge_kw": 100}],
        ev=[{**CAR, "count": 3, "bus": buses, "charge_kw": 22}],
    )
    window, settings = window_at(study, uncontrolled_until(study, None), make_feeder(study))
    band = evaluate(window, settings)
    assert (band.status, band.note, band.concessions) == ("solved", "", ())
    net, rng = pn.case33bw(), np.random.default_rng(seed)
    columns = np.concatenate([window.rooms.bus, window.stores.bus])
    loads = pp.create_loads(net, np.array(sorted(buses))[columns], 0.0)
    lowest_pu, line_kw = [], []
    for positions in ([1, 1, 0, 0, 1, 1], [0, 0, 1, 1, 0, 1], [0, 1, 0, 1, 1, 0], rng.random(6)):
        for power_kw in setpoints_kw(band, band.commands_kw(positions))[rng.integers(15) :: 15]:
            net.load.loc[loads, "p_mw"] = power_kw / 1000
            pp.runpp(net, numba=False)
            lowest_pu.append(net.res_bus.vm_pu.min())
            line_kw.append(1000 * net.res_line.p_from_mw[19])
    assert 0.905 - 1e-5 <= min(lowest_pu) <= 0.9055
    assert 225 <= max(line_kw) <= 230.01


def test_one_ideal_store_is_offered_whole():
    band = evaluate(Window(stores=Stores(**STORE), window_min=120), SHAPE)
    a, b = band.constraints()
    # Empty it, fill it from there at full power, and empty it again as far as the time allows.
    cycled = -linprog([1, 1, -1, -1, -1, -1, 1, 1], a, b, bounds=(None, None)).fun
    assert 0.99 * 80 <= cycled <= 80 + 1e-4
    box = evaluate(Window(stores=Stores(**STORE), window_min=120))
    assert (box.upper_kw - box.lower_kw).sum() / 2 == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize(("duration_h", "power_kw", "capacity_kwh"), [(1, 10, 10), (2, 5, 10), (0.5, 10, 5)])
def test_a_duration_is_the_capacity_over_the_power(duration_h, power_kw, capacity_kwh):
    window = Window(stores=Stores(**STORE), window_min=240)
    band = evaluate(window, replace(SHAPE, battery_duration_h=duration_h))
    assert (band.upper_kw - band.lower_kw)[6:-1] == pytest.approx(2 * power_kw, rel=0.03)
    assert (band.battery.max_kwh - band.battery.min_kwh)[6:-1] == pytest.approx(capacity_kwh, rel=0.03)


def least_peak(limits, load):
    """A linear program over the states of charge, from 0 to 1, and the peak."""
    empty, rise, recall, lower, upper = limits
    power, peak = np.diag(rise) - np.diag(recall[1:], -1), np.ones((len(load), 1))
    a = np.block([[power, -peak], [power, 0 * peak], [-power, 0 * peak]])
    b = np.concatenate([-load - empty, upper - empty, empty - lower])
    return linprog(np.eye(len(a.T))[-1], a, b, bounds=[(0, 1)] * len(load) + [(None, None)]).fun


@pytest.mark.parametrize("seed", range(3))
def test_the_waves_peaks_and_their_slope_are_those_of_a_linear_program(seed, monkeypatch):
    monkeypatch.setattr(tuning, "WAVE_SOFTNESS", 1e-5)
    rng, loads = np.random.default_rng(seed), sine_waves(8)[:, seed::17]
    rise = rng.uniform(0.25, 0.35, 8)
    recall = np.append(0, rise[:-1] * rng.uniform(0.8, 1, 7))
    limits = np.array(
        [rng.uniform(-0.03, 0.03, 8), rise, recall, *rng.uniform(0.15, 0.3, (2, 8)) * [[-1], [1]]]
    )
    peaks, worth = least_peaks(limits, loads)
    exact = [least_peak(limits, load) for load in loads.T]
    assert peaks == pytest.approx(exact, abs=1e-4)
    change = rng.standard_normal(limits.shape)
    moved = np.mean([least_peak(limits + 1e-6 * change, load) for load in loads.T])
    slope = np.array([worth.drawn, worth.after, -worth.before, worth.lower, -worth.upper])
    assert (slope * change).sum() == pytest.approx((moved - np.mean(exact)) / 1e-6, abs=0.01)


def test_a_wider_box_stands_in():
    window, settings = draw_window(198)
    box, band = (evaluate(window, replace(settings, shape=shape)) for shape in ("box", "battery"))
    assert "a box is wider" in band.note and not band.battery.retention.any()
    assert band.commands_kw([1, 0, 0, 1]) == pytest.approx(box.commands_kw([1, 0, 0, 1]))


def test_a_plan_that_fails_its_proof_is_not_offered(monkeypatch):
    solved = largest.LargestBattery._policy
    monkeypatch.setattr(
        largest.LargestBattery, "_policy", lambda *given: (solved(*given)[0].scaled(1.02), True)
    )
    band = evaluate(Window(stores=Stores(**STORE)), SHAPE)
    assert band.status == "gap-open" and "breaks a device's limit" in band.note
    assert band.upper_kw == pytest.approx(5, rel=0.01)


def test_a_solver_that_breaks_down_on_an_overloaded_feeder_leaves_a_safe_box(monkeypatch):
    monkeypatch.setattr(Search, "_factorise", lambda _: False)
    window = Window(stores=Stores(**STORE), grid=Line(100, background_kw=130))
    band = evaluate(window, SHAPE)
    assert band.status == "gap-open" and band.firm.all() and not band.battery.retention.any()
    assert band.note == "this is a box and no battery, because the interior-point method did not converge"
    # The line may carry no more than it already does, and the store has 5 kWh to give in the hour.
    assert band.upper_kw.max() <= 0.003 and band.lower_kw == pytest.approx(-5, rel=0.02)
    assert [one.cause for one in band.concessions] == ["background"]
    for commands_kw in sequences(band, np.random.default_rng(0), 2):
        power_kw = setpoints_kw(band, commands_kw)[:, 0]
        assert power_kw.max() <= 0.003 and power_kw.sum() / 60 >= -5 - 1e-5


def drawn_battery(seed, periods=5):
    """Limits around a drawn sequence, so that some commands keep them."""
    rng = np.random.default_rng(seed)
    kept_kw, retention = rng.uniform(-3, 3, periods), rng.choice([0, 0.5, 0.9, 1, 1], periods)
    soc_kwh = VirtualBattery(min_kwh=kept_kw, max_kwh=kept_kw, retention=retention).soc_kwh(kept_kw)
    battery = VirtualBattery(
        min_kwh=soc_kwh - rng.uniform(0, 4, periods),
        max_kwh=soc_kwh + rng.uniform(0, 4, periods),
        retention=retention,
        ramp_kw=np.abs(np.diff(kept_kw, prepend=0)) + rng.choice([0.5, 3, np.inf], periods),
        previous_kw=rng.choice([0, np.nan]),
    )
    lower_kw, upper_kw = kept_kw + rng.uniform(0, 10, (2, periods)) * [[-1], [1]]
    return Band(lower_kw=lower_kw, upper_kw=upper_kw, battery=battery), rng


@pytest.mark.parametrize("seed", range(20))
def test_what_is_allowed_now_is_exactly_what_the_constraints_leave(seed):
    band, rng = drawn_battery(seed)
    (a, b), commands_kw = band.constraints(), band.commands_kw(np.clip(rng.uniform(-0.5, 1.5, 5), 0, 1))
    assert dead_end(band) is None
    for period, one in enumerate(np.eye(5)):
        bounds = [(given, given) for given in commands_kw[:period]] + [(None, None)] * (5 - period)
        ends_kw = [linprog(sign * one, a, b + 1e-7, bounds=bounds).x[period] for sign in (1, -1)]
        assert band.allowed_kw(commands_kw[:period]) == pytest.approx(ends_kw, abs=1e-4)
    lower_kw, upper_kw = box_after(band, commands_kw[:2])
    assert (np.maximum(a * lower_kw, a * upper_kw).sum(axis=1) <= b + 1e-6).all()


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7])
def test_our_own_battery_gets_a_plan_again_when_it_is_given_without(seed):
    window, settings = draw_window(seed, 20)
    settings = replace(settings, shape="battery", battery_duration_h=0.5, spend_allowance=False)
    band = with_battery_plan(replace(evaluate(window, settings), plan=None), window, settings)
    assert_followed(window, settings, band, seed)


@pytest.mark.parametrize(("max_kwh", "found"), [(5, True), (5.1, False)])
def test_a_given_battery_gets_a_plan_if_the_store_can_follow_it(max_kwh, found):
    battery = VirtualBattery(min_kwh=[-5] * 4, max_kwh=[max_kwh] * 4)
    band = Band(lower_kw=[-10] * 4, upper_kw=[10] * 4, battery=battery)
    assert (with_battery_plan(band, Window(stores=Stores(**STORE)), SHAPE).plan is not None) == found


@pytest.mark.parametrize("wrong", [{"method": "vertices"}, {"battery_duration_h": 0}, {"shape": "ball"}])
def test_bad_settings_are_refused(wrong):
    with pytest.raises(Unsupported, match=next(iter(wrong))):
        evaluate(Window(stores=Stores(**STORE)), replace(SHAPE, **wrong))


# From -20 kW the store can afford -9.5, -6.5, -3.5 and -0.5 kW, which take its 5 kWh.
@pytest.mark.parametrize(("previous_kw", "first_ramp_kw"), [(0, 3), (-20, 10.5)])
def test_a_ramp_limit_leaves_the_edges_that_can_be_reached(previous_kw, first_ramp_kw):
    window = Window(stores=Stores(**STORE), window_min=90)
    band = with_ramps(evaluate(window, SHAPE), 3, previous_kw, 0)
    assert band.battery.ramp_kw == pytest.approx([first_ramp_kw, 3, 3, 3, 3, 3], abs=0.05)
    a, b = band.constraints()
    for period, one in enumerate(np.eye(6)):
        ends_kw = [linprog(sign * one, a, b + 1e-6, bounds=(None, None)).x[period] for sign in (1, -1)]
        assert ends_kw == pytest.approx([band.lower_kw[period], band.upper_kw[period]], abs=1e-4)
    # The store keeps what one more period at 3 kW takes, so two steps lead back to rest.
    assert band.lower_kw[-1] >= -6 - 1e-6 and band.battery.min_kwh[-1] == pytest.approx(-5 + 3 / 4, abs=0.05)
    for commands_kw in sequences(band, np.random.default_rng(0), 4):
        power_kw = setpoints_kw(band, commands_kw)[::15, 0]
        assert power_kw == pytest.approx(commands_kw, abs=1e-5)
        assert np.abs(power_kw.cumsum() / 4).max() <= 5 + 1e-5
