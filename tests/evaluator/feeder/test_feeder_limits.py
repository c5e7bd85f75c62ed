"""The feeder loop, on small grids with closed forms, and against pandapower's AC flow."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import evaluator
from cosim.loop.replay import uncontrolled_until, window_at
from evaluator import Settings, Stores, Window, evaluate, tuning
from evaluator.feeder.demand import demand_of
from evaluator.model.fleet import Duties, build_fleet
from evaluator.model.inputs import read_inputs
from evaluator.preparation.reference import assume_firm, find_reference
from evaluator.solvers import interior
from simulators.study_feeder import make_feeder
from tests.small import BATTERY, CAR, ROOM, study_of


class Line:
    """One bus behind a line that carries `background + p + loss p^2`, unsolvable beyond a collapse."""

    names, buses = ("line",), 1

    def __init__(self, max_kw, background_kw=0.0, loss=0.0, collapse_kw=np.inf):
        self.lower, self.upper, self.tolerance = (
            np.array([-max_kw]),
            np.array([max_kw]),
            np.array([max_kw / 1000]),
        )
        self.background_kw, self.loss, self.collapse_kw = background_kw, loss, collapse_kw

    def flow(self, minutes, fleet_kw):
        flow_kw = self.background_kw + fleet_kw + self.loss * fleet_kw**2
        return np.where(fleet_kw > self.collapse_kw, np.nan, flow_kw)

    def sensitivity(self, minute, fleet_kw):
        return (1 + 2 * self.loss * fleet_kw)[None]


def band_of(grid, settings=None, window_min=15, **changes):
    store = {"energy_kwh": [500], "charge_kw": 300, "discharge_kw": 300, "min_kwh": 0, "max_kwh": 1000}
    return evaluate(Window(stores=Stores(**{**store, **changes}), grid=grid, window_min=window_min), settings)


def car(target_kwh):
    return {
        "energy_kwh": [0],
        "charge_kw": 60,
        "discharge_kw": 0,
        "departure_min": 180,
        "target_kwh": target_kwh,
    }


def test_both_edges_meet_the_roots_of_a_curved_limit():
    band = band_of(Line(100, loss=1e-3))
    lower_kw, upper_kw = (np.roots([1e-3, 1, -limit_kw]).max() for limit_kw in (-100, 100))
    assert lower_kw <= band.lower_kw[0] <= lower_kw + 0.6
    assert upper_kw - 0.6 <= band.upper_kw[0] <= upper_kw
    assert band.concessions == ()


def test_a_flow_that_diverges_before_any_limit_caps_the_band():
    assert 115 <= band_of(Line(1000, collapse_kw=120)).upper_kw[0] <= 120


def test_nothing_is_promised_where_the_flow_always_diverges():
    band = band_of(Line(1000, collapse_kw=-np.inf))
    assert not band.firm[0]
    assert (band.lower_kw[0], band.upper_kw[0]) == pytest.approx((0, 0), abs=1e-4)


@pytest.mark.parametrize(("network", "upper_kw"), [(True, 0), (False, 300)])
def test_a_limit_that_the_background_breaks_becomes_no_worse(network, upper_kw):
    band = band_of(Line(100, background_kw=130), Settings(network=network))
    assert band.upper_kw[0] == pytest.approx(upper_kw, abs=0.05)
    (concession,) = band.concessions
    assert (concession.cause, concession.limit.tolist()) == ("background", [130] * 15)


def test_a_car_behind_a_weak_line_takes_now_what_the_line_cannot_bring_later():
    band = band_of(Line(30), window_min=60, **car(75))
    assert band.lower_kw.mean() == pytest.approx(75 - 2 * 30, abs=0.3)
    assert band.lower_kw.mean() >= 75 - 2 * 30
    assert (band.concessions, band.overloads_ahead) == ((), ())


def test_a_need_that_the_line_cannot_meet_is_spread_over_the_time_that_it_would_overload_anyway():
    # Uncontrolled, the car draws 60 kW for two hours. The line can bring 30 kWh in the third.
    band = band_of(Line(30), window_min=60, **car(120))
    assert band.upper_kw == pytest.approx(np.full(4, (120 - 30) / 2), abs=0.3)
    assert [(one.cause, len(one.minutes)) for one in band.concessions] == [("needs", 60)]
    assert band.overloads_ahead == (0,)


@pytest.mark.parametrize("devices_in_a_part", [1, 100])
def test_the_survey_sums_what_cars_draw_at_their_earliest_and_latest(monkeypatch, devices_in_a_part):
    monkeypatch.setattr(tuning, "DEVICES_IN_A_SURVEY", devices_in_a_part)
    # At 1 kWh a minute, these need 10, 20 and no minutes before they leave.
    limits = {"charge_kw": 60, "discharge_kw": 0, "min_kwh": 0, "max_kwh": 99, "efficiency": 1}
    cars = Stores(energy_kwh=[0, 0, 0], target_kwh=[10, 20, 0], departure_min=60, bus=[1, 1, 0], **limits)
    inputs = read_inputs(Window(stores=cars, window_min=15), Settings())
    demand = demand_of(inputs, 1, np.array([0, 15, 45, 60, 2895]), 15, buses=2, extremes=False)
    by_minute_kw = np.repeat([120, 60, 0], [10, 10, 40])
    assert demand.uncontrolled_kw[:60, 1] == pytest.approx(by_minute_kw, abs=1e-6)
    assert demand.latest_kw[:60, 1] == pytest.approx(by_minute_kw[::-1], abs=1e-6)
    assert demand.peak_kw == pytest.approx(np.array([[0, 0], [0, 60], [0, 120], [0, 0]]), abs=1e-6)
    assert demand.rushes.tolist() == [True, True, False] and demand.size_kw.tolist() == [60] * 3


def test_a_store_that_must_end_nearly_empty_needs_no_branch_and_bound(monkeypatch):
    """Discharging as late as it can, it begins within a step, which must count as discharging."""
    limits = {"charge_kw": 35, "discharge_kw": 35, "min_kwh": 2, "max_kwh": 50, "efficiency": 0.9}
    window = Window(stores=Stores(energy_kwh=[30, 30], **limits), window_min=120)
    settings = Settings(storage_step_min=15)
    duty = Duties(np.array([0]), np.array([[-np.inf], [2.1]]), np.zeros((120, 1), bool), None)
    problem = assume_firm(window, settings, build_fleet(window, settings, duties=[duty]))
    monkeypatch.delattr("evaluator.solvers.one_model.solve")
    found = find_reference(problem, np.inf)
    assert found.firm.all() and 2 - 1e-6 <= found.fleet.states(found.reference_plan_kw)[-1, 0] <= 2.1 + 1e-6


def test_a_later_car_leaves_less_headroom():
    two = {**car(45), "energy_kwh": [0, 0], "arrival_min": [0, 120], "target_kwh": [45, 30]}
    assert band_of(Line(30), window_min=60, **two).lower_kw.mean() == pytest.approx(15, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_mixes_of_the_plan_pass_pandapowers_flow(tmp_path, seed):
    buses = [5, 12, 17, 21, 24, 32]
    study = study_of(
        tmp_path,
        seed=seed,
        feeder={"network": "case33bw", "v_min_pu": 0.905, "limits": [{"line": 19, "max_kw": 230}]},
        tcl=[
            {
                **ROOM,
                "count": 30,
                "bus": buses,
                "rated_kw": [5, 9],
                "on_at": ["00:00", "00:30"],
                "off_at": "12:00",
                "idle": "held",
            }
        ],
        battery=[{**BATTERY, "count": 4, "bus": buses[2:], "charge_kw": [50, 200], "max_kwh": 200}],
        ev=[{**CAR, "count": 3, "bus": buses, "charge_kw": 22}],
    )
    window, settings = window_at(study, uncontrolled_until(study, None), make_feeder(study))
    band = evaluator.evaluate(window, settings)
    net, rng = pn.case33bw(), np.random.default_rng(seed)
    columns = np.concatenate([window.rooms.bus, window.stores.bus])
    loads = pp.create_loads(net, np.array(sorted(buses))[columns], 0.0)
    lowest_pu, line_kw = [], []
    for minute, position in zip(rng.integers(0, 60, 12), [1] * 8 + [0, *rng.random(3)], strict=True):
        net.load.loc[loads, "p_mw"] = band.plan.setpoints_kw(minute, position) / 1000
        pp.runpp(net, numba=False)
        lowest_pu.append(net.res_bus.vm_pu.min())
        line_kw.append(1000 * net.res_line.p_from_mw[19])
    assert (band.status, band.concessions) == ("solved", ())
    assert 0.905 - 1e-5 <= min(lowest_pu) <= 0.9052
    assert 228 <= max(line_kw) <= 230.01


def test_later_rounds_start_from_earlier_ones_and_find_the_same_band(monkeypatch):
    iterate, counts = interior._Search._iterate, [0]

    def counted(search, *given):
        counts[-1] += 1
        iterate(search, *given)

    band_of(None)  # the first call of all solves a window of its own
    monkeypatch.setattr(interior._Search, "_iterate", counted)
    warm = band_of(Line(100, loss=1e-3), window_min=60)
    counts.append(0)
    monkeypatch.setattr(interior, "_likeness", lambda *_: object())
    cold = band_of(Line(100, loss=1e-3), window_min=60)
    assert counts[0] < counts[1]
    assert warm.upper_kw - warm.lower_kw == pytest.approx(cold.upper_kw - cold.lower_kw, rel=1e-3)
