"""The bound on every method: the lower and the upper trajectory, each on its own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from evaluator import tuning
from evaluator.interface.band import Band
from evaluator.interface.errors import NoBand
from evaluator.interface.window import Floats, Ints, Settings
from evaluator.methods.causal.band_program import BandProgram
from evaluator.methods.causal.dual_bound import DualBound
from evaluator.model.problem import Problem
from evaluator.model.steps import Steps, build_choices, chord_line
from evaluator.solvers import interior
from evaluator.solvers.best_response import unordered_earnings
from evaluator.solvers.program import HIGH, LOW, Solution


def unordered_bound(problem: Problem, settings: Settings, band: Band) -> float:
    """The bound in kW. `band` is any proven one, and tells which periods have a width.

    Any prices give a bound, so a large fleet takes those of a sample. Every device then answers them.
    """
    choices = build_choices(problem.fleet, problem.period_min)
    return _bound_kw(BandProgram(problem, settings, choices), choices.steps, band)


def unordered_gap(problem: Problem, settings: Settings, band: Band) -> float:
    """How far the band can be from any method's optimum."""
    choices = build_choices(problem.fleet, problem.period_min)
    model = BandProgram(problem, settings, choices)
    value_kw = model.objective_kw(band.lower_kw, band.upper_kw)
    return max(0.0, 1 - (value_kw + 1e-4) / (_bound_kw(model, choices.steps, band) + 1e-4))


def _bound_kw(model: BandProgram, steps: Steps, band: Band) -> float:
    rows = model.program.rows

    def earnings(summed: Floats, _: interior.Prices) -> list[float]:
        return [unordered_earnings(steps, rows.group, summed).sum()]

    if np.count_nonzero(steps.counts) > tuning.UNORDERED_SAMPLE:
        # A sample may be unable to hold a power that the fleet can, or have width in other periods.
        with suppress(NoBand):
            sampled = DualBound(model, *_solve_twice(model, *_sample(steps, rows.group)))
            if (sampled.counted == model.counted(model.factors_kw(band.lower_kw, band.upper_kw))).all():
                return sampled.kw(earnings, earlier=False)
    return DualBound(model, *_solve_twice(model, steps, rows.group)).kw(earnings)


def _solve_twice(model: BandProgram, steps: Steps, group: Ints) -> tuple[Solution, interior.Prices]:
    """Solve with two copies of the devices: one holds the lower edges, and one the upper."""
    first = np.concatenate([steps.first[:-1], steps.first + steps.first[-1]])
    steps, rows = Steps(first, *(np.tile(field, 2) for field in steps[1:])), model.program.rows  # type: ignore[arg-type]
    weights = np.vstack([rows.weights * (rows.slot % 2 == side) for side in (LOW, HIGH)])
    group = np.concatenate([group, group + len(rows.weights)])
    rows = rows._replace(weights=weights, group=group)
    solver = interior.Solver(steps, replace(model.program, rows=rows), model.smoothing(steps), model.size)
    return solver.solve(chord_line(steps), model.tolerance(steps), np.inf)


def _sample(steps: Steps, group: Ints) -> tuple[Steps, Ints]:
    """Some devices, each enlarged to stand for others like it, and their groups.

    This is systematic sampling with probability in proportion to size, which is the range of power times the
    minutes that it lasts. It draws no random number.
    """
    counts = steps.counts
    own = np.flatnonzero(counts)
    size = np.add.reduceat((steps.most - steps.least) * (steps.stop - steps.start), steps.first[own])
    last = steps.first[own + 1] - 1
    order = np.lexsort((steps.ceiling[last] / size, steps.start[steps.first[own]], counts[own], group[own]))
    share = size.sum() / tuning.UNORDERED_SAMPLE
    hits = np.diff(np.round(np.cumsum(size[order]) / share), prepend=0)
    taken = order[hits > 0]
    device = own[taken]
    first = np.concatenate([[0], np.cumsum(counts[device])])
    step = np.arange(first[-1]) + np.repeat(steps.first[device] - first[:-1], counts[device])
    scale = np.repeat(hits[hits > 0] * share / size[taken], counts[device])
    some = Steps(first, steps.waste[device], *(field[step] for field in steps[2:]))
    scaled = {name: scale * getattr(some, name) for name in ("least", "most", "floor", "ceiling")}
    return some._replace(**scaled), group[device]
