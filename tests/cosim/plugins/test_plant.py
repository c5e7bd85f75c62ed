import math
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.cosim.plugins.small_plant import SmallPlant

SCRIPT = Path(__file__).with_name("small_plant.py")
OWN_PROCESS = {"cmd": f"%(python)s {SCRIPT} %(addr)s"}
SCENARIO = """
format = 1
[time]
start = 2024-01-15T00:00:00
duration_min = 60
window_min = 30
[weather]
ambient_c = 0
[[tcl]]
id = "room"
rated_kw = 8
resistance_c_per_kw = 2
capacitance_kwh_per_c = 2
cop = 2.5
setpoint_c = 20
comfort_c = 1
[[battery]]
id = "store"
charge_kw = 20
discharge_kw = 20
min_kwh = 10
max_kwh = 50
initial_kwh = 30
efficiency = 1
"""
CAR = """
[[ev]]
id = "car"
charge_kw = 6
discharge_kw = 0
min_kwh = 0
max_kwh = 60
initial_kwh = 10
target_kwh = 13
efficiency = 1
arrival = "00:00"
departure = "01:00"
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "small.toml").write_text(SCENARIO)
    yield tmp_path / "small.toml"
    assert "plant" not in [thread.name for thread in threading.enumerate()]


def plant(simulator=SmallPlant, shadow=True, **params):
    return cosim.Plant(simulator, params, shadow=shadow)


@pytest.mark.parametrize("simulator", [SmallPlant, OWN_PROCESS])
def test_a_plant_with_our_equations_gives_our_results(scenario, tmp_path, simulator):
    """Its setpoints land 20 s into their minute, and some are lost."""
    link = {"communication.latency_s": 20, "communication.loss": 0.1, "dispatch.positions": [0.7, 0.4]}
    link["tracking.allowance_kw_min"] = 50
    cosim.run(scenario, out=tmp_path / "ours.h5", overrides=link)
    verdict = cosim.run(scenario, out=tmp_path / "its.h5", overrides=link, plant=plant(simulator))
    ours, its = cosim.load(tmp_path / "ours.h5"), cosim.load(tmp_path / "its.h5")
    for table in ("tracking", "tcl_power_kw", "tcl_temperature_c", "battery_energy_kwh", "shadow"):
        numbers = ours[table].select_dtypes("number")
        np.testing.assert_allclose(its[table][numbers.columns], numbers, atol=1e-6)
    assert verdict.periods_kept == ours.summary.periods_kept > 0 and verdict.rms_error_kw > 0
    assert its.plugins == {"plant": "SmallPlant" if simulator is SmallPlant else "small_plant.py"}


def test_a_plant_that_is_already_listening(scenario):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with pytest.raises(cosim.InputError, match=r"could not be started.*Could not connect"):
        cosim.run(scenario, plant=plant({"connect": address}, shadow=False))
    command = [sys.executable, SCRIPT, "--remote", "--log-level=info", address]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "awaits connection" in process.stderr.readline()
            threading.Event().wait(0.5)  # it binds just after it says so
            assert cosim.run(scenario, plant=plant({"connect": address}, shadow=SmallPlant)).periods_kept == 4
        finally:
            process.kill()


def test_the_plants_own_power_is_judged(scenario):
    overrides = {"dispatch.pattern": "upper", "dispatch.aggregator": "open-loop", "time.duration_min": 30}
    verdict = cosim.run(scenario, overrides=overrides, plant=plant(obeys=0.5))
    upper_kw = [period["upper_kw"] for period in cosim.evaluate(scenario).periods]
    assert (verdict.periods_kept, verdict.interventions) == (0, 60)
    assert verdict.rms_error_kw == pytest.approx(np.sqrt(np.mean(np.square(upper_kw))) / 2)


def test_only_the_plants_own_shadow_excuses_harm(scenario, tmp_path):
    """A draught that the scenario does not know takes the room to 20 - 12 (1 - exp(-t / 240)) C."""
    minutes = 60 - math.floor(-240 * math.log(1 - 1.001 / 12))
    beside = cosim.run(scenario, plant=plant(obeys=0, draught_kw=6))
    assert (beside.comfort_violations, beside.comfort_unavoidable) == (0, minutes)
    alone = cosim.run(scenario, out=tmp_path / "a.h5", plant=plant(shadow=False, obeys=0, draught_kw=6))
    assert (alone.comfort_violations, alone.comfort_unavoidable, alone.shadow) == (minutes, 0, None)
    assert cosim.load(tmp_path / "a.h5").shadow.isna().all(axis=None)
    page = cosim.report(tmp_path / "a.h5").out.read_text(encoding="utf-8")
    assert all("all harm counts against control" in text for text in (str(alone), page))
    assert "plant SmallPlant" in page


def test_a_shadow_that_takes_no_setpoint_for_no_power_excuses_nothing(scenario):
    """Both instances only draw 25 W on stand-by, so the room falls toward 0.125 C."""
    scenario.write_text(SCENARIO + CAR)
    verdict = cosim.run(scenario, plant=plant(obeys=0, standby_kw=0.025))
    minutes = 60 - math.floor(240 * math.log(19.875 / (18.999 - 0.125)))
    assert (verdict.comfort_violations, verdict.comfort_unavoidable) == (minutes, 0)
    assert (verdict.ev_shortfall_kwh, verdict.ev_unreachable_kwh) == (pytest.approx(3 - 0.025), 0)


def test_without_a_shadow_no_overload_is_excused(tmp_path):
    path = tmp_path / "feeder.toml"
    limit = '[feeder]\nnetwork = "case33bw"\nv_min_pu = 0.95\n'
    path.write_text(
        SCENARIO.replace("[[tcl]]", f"{limit}[[tcl]]\nbus = 1").replace(
            'id = "store"', 'id = "store"\nbus = 1'
        )
    )
    given = {"overrides": {"time.duration_min": 15, "evaluation.network": False}}
    beside = cosim.run(path, plant=plant(obeys=0), **given)
    alone = cosim.run(path, plant=plant(obeys=0, shadow=False), **given)
    assert beside.feeder_violations == alone.feeder_unavoidable == 0
    assert beside.feeder_unavoidable == alone.feeder_violations > 0


def test_without_a_shadow_a_flow_that_diverges_is_harm(scenario):
    scenario.write_text(SCENARIO + '[feeder]\nnetwork = "case33bw"\n')
    overrides = {"time.duration_min": 15, "evaluation.network": False, "dispatch.pattern": "upper"}
    overrides |= {"tcl.bus": 17, "battery.bus": 17, "battery.charge_kw": 50_000, "battery.max_kwh": 1e5}
    verdict = cosim.run(scenario, overrides=overrides, plant=plant(shadow=False))
    assert verdict.diverged_by_control == verdict.diverged_minutes == 15


def test_a_car_that_leaves_early_is_short_of_what_the_plant_says(scenario, tmp_path):
    """Left alone it would have had 2 of its 3 kWh after 20 minutes; the lower edge puts off charging."""
    scenario.write_text(SCENARIO + CAR)
    out, overrides = tmp_path / "car.h5", {"dispatch.pattern": "lower"}
    verdict = cosim.run(scenario, out=out, overrides=overrides, plant=plant(leaves=20))
    results = cosim.load(out)
    assert results.ev_present["car"].sum() == 20
    assert verdict.ev_unreachable_kwh == pytest.approx(1)
    assert verdict.ev_shortfall_kwh == pytest.approx(2 - results.ev_power_kw["car"].sum() / 60)
    assert not verdict.ok


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"fault": "raises"}, "plant SmallPlant.step, minute 40: it raised TypeError: the pump is stuck"),
        ({"fault": "raises", "faulty": "shadow"}, r"SmallPlant \(shadow run\).step, minute 40"),
        ({"fault": "exits"}, r"minute 40: .* called sys.exit\(3\)"),
        ({"fault": "seconds"}, r"minute 40: return time \+ 1, .* Got 100"),
        ({"fault": "nan"}, "minute 40: the level of the device store must be a finite number.* Got nan"),
        ({"fault": "text"}, "minute 40: the present of the device store must be True or False"),
        ({"fault": "forgets"}, "minute 40: it gave no power_kw for the device store"),
        ({"fault": "hides", "obeys": 0}, "minute 41: the device room has a power_kw of 4, .* not to be"),
        ({"fault": "no level"}, "init, minute 0: the attrs of its model Device lack level"),
        ({"fault": "other start"}, "room starts at 21, but at 20 in the shadow run"),
        ({"colour": "red"}, "init, minute 0: it raised TypeError.*colour"),
    ],
)
def test_faults_name_the_plant_and_the_minute(scenario, params, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.run(scenario, plant=plant(**params))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raises", "it raised TypeError: the pump is stuck"),
        ("dies", "its process ended"),
        ("hangs", "it did not answer within 5 s"),
    ],
)
def test_a_fault_in_another_process_keeps_the_finished_windows(scenario, tmp_path, monkeypatch, fault, words):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    faulty = cosim.Plant(
        OWN_PROCESS, {"fault": fault}, shadow=SmallPlant, timeout_s=5 if fault == "hangs" else 60
    )
    with pytest.raises(cosim.InputError, match=f"plant small_plant.py.step, minute 40: {words}") as caught:
        cosim.run(scenario, out=tmp_path / "run.h5", plant=faulty)
    assert "The first 30 min are kept" in caught.value.__notes__[-1]
    assert started[-1].returncode is not None
    kept = cosim.load(tmp_path / "run.h5")
    assert (kept.finished, kept.summary.periods) == (False, 2)
    with pytest.raises(cosim.InputError, match="the plant has changed"):
        cosim.run(scenario, out=tmp_path / "run.h5", resume=True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda: {"plant": SmallPlant}, "pass cosim.Plant"),
        (lambda: {"plant": plant(SmallPlant())}, "pass a subclass"),
        (lambda: {"plant": plant({"connect": "127.0.0.1:1"})}, "needs a second instance"),
        (lambda: {"plant": plant({"cmd": f"{SCRIPT}.missing %(addr)s"})}, "could not be started"),
        (lambda: {"plant": plant({"python": "no_such_module:Plant"})}, "could not import"),
        (lambda: {"plant": cosim.Plant(SmallPlant, model="House")}, "no model House, only Device"),
        (lambda: {"plant": plant(), "resume": True}, "state is not saved"),
        (lambda: {"plant": plant(), "overrides": ["tracking.baseline=true"]}, "true baseline"),
    ],
)
def test_bad_requests(scenario, arguments, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.run(scenario, **arguments())
