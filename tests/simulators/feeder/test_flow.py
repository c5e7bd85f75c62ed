import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scenarios.errors import InputError
from simulators.feeder import Feeder
from tests import nets

ENGINES = ["power-grid-model", "pandapower"]
LIMITS = [{"line": 17, "max_kw": 900}, {"trafo": 5, "max_kw": 9000}]
BUSES = [7, 10, 12, 13, 18, 90]


def assert_like_runpp(feeder, net, fleet_kw):
    state, solved = feeder.solve(0, fleet_kw), nets.runpp(net, feeder.fleet_buses, fleet_kw)
    assert state.converged
    assert_allclose(state.bus_vm_pu, solved.res_bus.vm_pu, atol=1e-5, rtol=0)
    assert_allclose(state.line_loading_percent, solved.res_line.loading_percent, atol=5e-3)
    assert_allclose(state.trafo_loading_percent, solved.res_trafo.loading_percent, atol=5e-3)
    assert (abs(state.quantities - nets.quantities(solved, feeder.names)) < feeder.tolerance / 5).all()


def assert_like_perturbed_flows(feeder, net, fleet_kw, columns):
    found = feeder.sensitivity(0, fleet_kw)
    for column in columns:
        step = 0.05 * np.eye(feeder.buses)[column]
        more, less = (
            nets.quantities(nets.runpp(net, feeder.fleet_buses, fleet_kw + sign * step), feeder.names)
            for sign in (1, -1)
        )
        expected = (more - less) / 0.1
        assert (abs(found[:, column] - expected) <= 2e-3 * abs(expected) + 1e-5 * feeder.tolerance).all()


@pytest.mark.parametrize("name", ["case33bw", "mv_oberrhein", "create_cigre_network_lv"])
def test_built_in_feeders_match_runpp(name):
    network, net = nets.read(network=name, limits=[{"line": 5, "max_kw": 500}]), nets.built_in(name)
    assert network.engine == "power-grid-model"
    feeder = Feeder(network, np.sort(network.bus_ids)[3::4])
    fleet_kw = np.random.default_rng(0).uniform(-10, 20, feeder.buses)
    assert_like_runpp(feeder, net, fleet_kw)
    assert_like_perturbed_flows(feeder, net, fleet_kw, [1, feeder.buses - 1])


@pytest.mark.parametrize(
    ("build", "asked", "used"),
    [
        (nets.awkward, "power-grid-model", "power-grid-model"),
        (nets.awkward, "pandapower", "pandapower"),
        (nets.with_voltage_dependence, "power-grid-model", "power-grid-model"),
        (nets.with_voltage_dependence, "pandapower", "pandapower"),
        (nets.with_three_windings, "power-grid-model", None),
        (nets.with_generator, "power-grid-model", "pandapower"),
    ],
)
def test_awkward_networks_match_runpp(build, asked, used, tmp_path):
    net = build()
    network = nets.read_net(net, tmp_path, engine=asked, limits=LIMITS)
    assert network.engine == (used or network.engine)
    assert any("solved by pandapower" in text for text in network.warnings) == (network.engine != asked)
    feeder = Feeder(network, [*BUSES, *net.trafo3w.lv_bus])
    fleet_kw = np.array([100.0, 200, -300, 900, 50, 10, 500])[: feeder.buses]
    assert_like_runpp(feeder, net, fleet_kw)
    assert_like_perturbed_flows(feeder, net, fleet_kw, [0, 3, feeder.buses - 1])


def test_pandapower_takes_over_where_the_engines_disagree(tmp_path):
    net = nets.awkward()
    net.trafo.loc[5, "shift_degree"] = 152.0  # power-grid-model knows only whole clock hours
    network = nets.read_net(net, tmp_path)
    assert "differs from pandapower" in network.warnings[0]
    assert_like_runpp(Feeder(network, [13]), net, np.array([100.0]))


def test_signs_on_a_radial_feeder():
    feeder = Feeder(nets.read(network="case33bw", limits=[{"line": 16, "max_kw": 120}]), [0, 16, 17])
    rows = dict(zip(feeder.names, feeder.sensitivity(0, np.zeros(3)), strict=True))
    assert_allclose(rows["line 16 flow at its to end"], [0, 0, 1], atol=1e-9)
    assert rows["line 16 flow at its from end"][2] > 1  # by the losses
    assert rows["bus 17 voltage"][2] < rows["bus 17 voltage"][1] < 0 == rows["bus 17 voltage"][0]


def test_an_idle_line_gains_loading_with_power(tmp_path):
    net = nets.awkward()
    net.line.loc[33, "c_nf_per_km"] = 0.0
    feeder = Feeder(nets.read_net(net, tmp_path), [18])
    slope = feeder.sensitivity(0, np.zeros(1))[feeder.names.index("line 33 loading"), 0]
    assert slope == pytest.approx(nets.runpp(net, [18], [1.0]).res_line.loading_percent[33], rel=1e-3)


def test_a_flow_limit_holds_at_both_ends_and_in_both_directions():
    limits = [{"line": 16, "max_kw": 120}, {"line": 16, "max_kw": 500}]
    feeder = Feeder(nets.read(network="case33bw", v_min_pu=0.85, limits=limits), [17])
    # The edges were found by bisection on runpp.
    values = feeder.flow(np.zeros(4, int), np.array([[-210.01], [-209.99], [29.90], [29.92]]))
    assert ((values > feeder.upper) | (values < feeder.lower)).any(axis=1).tolist() == [
        True,
        False,
        False,
        True,
    ]
    assert feeder.network.limit_ids.tolist() == ["line 16"]
    assert_allclose(feeder.solve(0, np.array([-150.0])).limit_loading_percent, [50])
    assert feeder.elements[-1] == feeder.elements[-2]
    assert not any("loading" in name for name in feeder.names)  # its 99999 kA are no ratings


def test_only_energised_elements_are_quantities(tmp_path):
    network = nets.read_net(nets.awkward(), tmp_path, limits=[{"line": 32, "max_kw": 1}])
    named = {" ".join(name.split()[:2]) for name in Feeder(network, []).names}
    assert named.isdisjoint({"bus 15", "bus 16", "bus 17", "line 31", "line 32"})
    assert {"bus 7", "bus 10", "line 15", "trafo 2"} <= named
    assert "no effect" in network.warnings[0]


def test_buses_that_cannot_have_devices(tmp_path):
    network = nets.read_net(nets.awkward(), tmp_path)
    assert network.bus_problem(7) is None
    with pytest.raises(InputError) as caught:
        Feeder(network, [3, 15, 16])
    for problem, cause in zip(
        caught.value.problems, ["not in the", "cut off", "out of service"], strict=True
    ):
        assert cause in problem


@pytest.mark.parametrize("engine", ENGINES)
def test_a_diverged_minute_has_no_values_and_spoils_nothing(engine):
    feeder = Feeder(nets.read(network="case33bw", engine=engine), [17])
    before, lost, after = (feeder.solve(0, np.array([kw])) for kw in (50.0, 1e5, 50.0))
    assert (before.converged, lost.converged, after.converged) == (True, False, True)
    assert np.isnan(np.r_[lost.bus_vm_pu, lost.line_loading_percent, lost.quantities]).all()
    assert_array_equal(before.bus_vm_pu, after.bus_vm_pu)
    values = feeder.flow(np.arange(4), np.array([[1e5], [50.0], [np.nan], [np.inf]]))
    assert np.isnan(values[[0, 2, 3]]).all()
    assert_array_equal(values[1], before.quantities)
    assert np.isnan(feeder.sensitivity(0, np.array([1e5]))).all()


def test_a_case_gives_the_same_bits_in_any_batch(tmp_path):
    (tmp_path / "day.csv").write_text("minute,factor\n0,1.0\n30,0.7\n")
    profiles = [{"file": "day.csv", "unit": "factor"}]
    feeder = Feeder(nets.read_net(nets.awkward(), tmp_path, limits=LIMITS, profiles=profiles), BUSES)
    random = np.random.default_rng(1)
    minutes, fleet_kw = (
        random.integers(60, size=50),
        random.uniform(-500, 500, (9, 6))[random.integers(9, size=50)],
    )
    alone = [feeder.solve(minute, row).quantities for minute, row in zip(minutes, fleet_kw, strict=True)]
    assert_array_equal(feeder.flow(minutes, fleet_kw), alone)
    assert_array_equal(feeder.flow(minutes[::-3], fleet_kw[::-3]), alone[::-3])
    after_its_flow = feeder.sensitivity(minutes[-1], fleet_kw[-1])
    feeder.flow(59 - minutes[-1:], fleet_kw[-1:])  # the same powers, on the other background
    assert_array_equal(feeder.sensitivity(minutes[-1], fleet_kw[-1]), after_its_flow)
    assert feeder.flow(minutes[:0], fleet_kw[:0]).shape == (0, len(feeder.names))


def test_load_scale_acts_on_loads_alone_and_on_top_of_their_scaling(tmp_path):
    net = nets.awkward()
    feeder = Feeder(nets.read_net(net, tmp_path, load_scale=0.4), [12])
    net.load.scaling *= 0.4
    assert_like_runpp(feeder, net, np.zeros(1))


def test_a_background_that_overloads_or_diverges_is_a_warning():
    (overloaded,) = nets.read(network="case33bw", v_min_pu=0.92).warnings
    assert "overloads" in overloaded
    assert "bus 17 voltage at 0.9131 pu" in overloaded  # Baran and Wu's least voltage
    assert "diverges" in nets.read(network="case33bw", load_scale=10).warnings[0]


def test_a_network_that_is_solvable_only_when_scaled_down(tmp_path):
    net = nets.awkward()
    net.load.p_mw *= 1000
    with pytest.raises(pp.LoadflowNotConverged):
        nets.runpp(net)
    network = nets.read_net(net, tmp_path, load_scale=1e-3)
    net.load.scaling *= 1e-3
    assert network.engine == "power-grid-model"
    assert_like_runpp(Feeder(network, [12]), net, np.zeros(1))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_case_that_diverges_spoils_no_other_of_its_batch(engine, monkeypatch):
    monkeypatch.setattr("simulators.feeder.feeder._BATCH_VALUES", 70)  # two cases a call
    feeder, net = Feeder(nets.read(network="case33bw", engine=engine), [17]), nets.built_in("case33bw")
    flows = feeder.solve_many([0, 1, 2], [[1e6], [100.0], [-50.0]])
    assert flows["converged"].tolist() == [False, True, True]
    assert np.isnan(flows["line_loading_percent"][0]).all()
    for case, power_kw in ((1, 100.0), (2, -50.0)):
        solved = nets.runpp(net, feeder.fleet_buses, np.array([power_kw]))
        assert_allclose(flows["bus_vm_pu"][case], solved.res_bus.vm_pu, atol=1e-5, rtol=0)
