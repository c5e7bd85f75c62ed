"""The two forms of the Schur complement, and the threads, against the devices' own Newton systems."""

from pathlib import Path

import numba
import numpy as np
import pytest

import evaluator
from cosim.loop.replay import uncontrolled_until, window_at
from evaluator import tuning
from evaluator.solvers import coupling, interior, workspace
from evaluator.solvers.staged import StagedSystem, stages_of
from evaluator.solvers.systems import DenseSystem
from scenarios.loading import load_study
from simulators.study_feeder import make_feeder
from tests.small import BATTERY, CAR, ROOM, study_of

CASES = Path(__file__).parents[1] / "cases"
FLEET = {
    "tcl": [{**ROOM, "count": 12, "bus": [5, 17, 24], "on_at": ["00:00", "00:40"]}],
    "battery": [{**BATTERY, "bus": 17}],
    "ev": [{**CAR, "bus": 5, "arrival": "00:20", "departure": "01:10"}],
    "feeder": {"network": "case33bw", "limits": [{"line": 16, "max_kw": 105}]},
    "time": {"duration_min": 120, "window_min": 120},
}


def asked(folder, **evaluation):
    study = study_of(folder, **FLEET, tracking={"allowance_kw_min": 5}, evaluation=evaluation)
    return window_at(study, uncontrolled_until(study, None), make_feeder(study))


@pytest.mark.parametrize("evaluation", [{}, {"objective": "sum", "spend_allowance": True}])
@pytest.mark.parametrize("staged", [False, True])
def test_a_system_inverts_the_response_of_the_devices(tmp_path, monkeypatch, evaluation, staged):
    errors, iterate = [], interior._Search._iterate

    def system(parts, program):
        return StagedSystem(parts, program, stages_of(program)) if staged else DenseSystem(parts, program)

    def checked(search, *given):
        first, freedom = search.dual_error == 1, search.work.coupled.own[coupling.FREEDOM].copy()
        iterate(search, *given)
        if first:
            coupled = search.work.coupled._replace(own=search.work.coupled.own.copy())
            coupled.own[coupling.FREEDOM], coupled.left[:] = freedom, 0.0
            prices = np.random.default_rng(0).normal(size=len(coupled.prices))
            coupled.change[:] = prices
            search.work.devices_respond(prices, False, 0.0, 0.0, 0.0)
            coupling.respond(search.work.program.columns, coupled)
            search.work.system.solve(-coupled.left, coupled.change)
            errors.append((len(search.work.program.rows.weights), np.abs(coupled.change - prices).max()))

    window, settings = asked(tmp_path, **evaluation)
    evaluator.evaluate(window, settings)
    monkeypatch.setattr(workspace, "cheaper_system", system)
    monkeypatch.setattr(interior._Search, "_iterate", checked)
    assert evaluator.evaluate(window, settings).firm.all()
    groups, error = np.max(errors, axis=0)
    assert groups > 1 and error < 1e-5


def test_any_number_of_threads_gives_the_same_bits(tmp_path, monkeypatch):
    window, settings = asked(tmp_path)
    whole = evaluator.evaluate(window, settings)
    monkeypatch.setattr(tuning, "STEPS_IN_A_PART", 100)
    monkeypatch.setattr(tuning, "STAGED_SLOWNESS", np.inf)
    monkeypatch.setattr(tuning, "DEVICES_IN_A_SURVEY", 3)
    bands = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        bands.append(evaluator.evaluate(window, settings))
    assert np.array_equal(bands[0].plan.high_kw, bands[1].plan.high_kw)
    assert bands[0].upper_kw == pytest.approx(whole.upper_kw, abs=0.05)


def test_four_hours_of_the_paper_s_fleet_are_proven_within_two_percent():
    study = load_study(CASES / "paper-fleet.toml", {"time.window_min": 240})
    assert evaluator.evaluate(*window_at(study, uncontrolled_until(study, None), None)).gap < 0.02
