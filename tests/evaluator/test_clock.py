"""Some kernels compile only when a window first needs them, which must not use up its time limit."""

import time

import numba
from numba.core import event

from evaluator import Settings, Stores, Window, evaluate
from evaluator.solvers import interior


def test_compiling_does_not_count_against_the_time_limit(monkeypatch):
    now, solve = [time.monotonic()], interior.Solver.solve

    class Slow(event.Listener):
        def on_start(self, compiling):
            now[0] += 100

        def on_end(self, compiling):
            pass

    def compile_and_solve(*given, **named):
        with event.install_listener("numba:compile", Slow()):
            inner = numba.njit(lambda: 1)
            numba.njit(lambda: inner())()
        return solve(*given, **named)

    window = Window(stores=Stores(energy_kwh=[5], charge_kw=10, discharge_kw=10, min_kwh=0, max_kwh=10))
    unhurried = evaluate(window)
    monkeypatch.setattr("evaluator.compiled._compiling.seconds", 0.0)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(interior.Solver, "solve", compile_and_solve)
    band = evaluate(window, Settings(time_limit_s=10))
    assert band.status == "solved" and (band.upper_kw == unhurried.upper_kw).all()
    assert abs(band.seconds) < 1e-6
