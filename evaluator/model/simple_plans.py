"""Trajectories that need no solver."""

from __future__ import annotations

import numpy as np

from evaluator.interface.window import Floats
from evaluator.model.inputs import Inputs
from evaluator.model.problem import StorageModel


def safe_plan_kw(fleet: StorageModel) -> Floats:
    """A trajectory within every device's limits: rooms near their baseline, cars charging evenly."""
    usable = fleet.max_kw > 0
    minutes_left = np.maximum(np.cumsum(usable[::-1], axis=0)[::-1], 1)
    last = fleet.minutes - 1 - np.argmax(usable[::-1], axis=0)
    due = np.where(fleet.stores_energy, fleet.floor[last, np.arange(fleet.size)], -np.inf)
    return fleet.paced_kw(fleet.baseline_kw, due, minutes_left)


def uncontrolled_kw(fleet: StorageModel, inputs: Inputs) -> Floats:
    """Each device's power before any command: rooms head for their setpoints, and cars for their targets."""
    goal, baseline_kw = (
        inputs.joined(lambda kind: kind.full_block(np.arange(1)).goal[0]),
        fleet.baseline_kw[0],
    )
    needed_kw = (goal - fleet.keep[0] * fleet.initial - fleet.drift[0]) / fleet.gain
    return np.asarray(np.clip(needed_kw, np.minimum(baseline_kw, 0), np.maximum(fleet.max_kw[0], 0)))


def rough_extremes_kw(fleet: StorageModel, safe_kw: Floats) -> list[Floats]:
    """A guess of the lower and the upper plan: somewhat more than each device could hold throughout."""
    states = fleet.states(safe_kw)
    response = np.maximum(fleet.states(safe_kw + (fleet.max_kw > fleet.min_kw)) - states, 1e-12)
    # A store can spend its room in one period, and a plan may well have it do so.
    boldness = np.where(fleet.stores_energy, 2.0, 1.2)
    return [
        np.clip(safe_kw + sign * boldness * (room / response).min(axis=0), fleet.min_kw, fleet.max_kw)
        for sign, room in ((-1, states - fleet.floor + 1e-9), (1, fleet.ceiling - states + 1e-9))
    ]
