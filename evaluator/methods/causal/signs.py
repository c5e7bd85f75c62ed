"""Guess in which steps of the upper trajectory each lossy store discharges.

The relaxed solution lets a store waste energy, as if it charged and discharged at once. A real one can do the
same over time: discharge for a while, and so make room to charge harder afterwards.
"""

from __future__ import annotations

import numpy as np

from evaluator.compiled import in_place, kernel
from evaluator.interface.window import Flags, Floats
from evaluator.model.steps import Steps

_GOLDEN = (5**0.5 - 1) / 2


def as_found(steps: Steps, high_kw: Floats) -> Flags:
    """The steps in which a lossy store discharges on this upper trajectory."""
    return steps.lossy & (high_kw < -1e-3 * (steps.most - steps.least))


def in_turns(steps: Steps, high_kw: Floats, block_min: int) -> Flags:
    """Stores that would overfill take turns to discharge for a block, as often as in the relaxation."""
    discharging = as_found(steps, high_kw)
    for turn, device in enumerate((overfill_kw_min(steps, high_kw) > 1e-3).nonzero()[0].tolist()):
        own = slice(steps.first[device], steps.first[device + 1])
        share = (steps.most[own] - high_kw[own]) / (steps.most[own] - steps.least[own])
        block = steps.start[own] // block_min
        owed = np.bincount(block + 1, share * (steps.stop[own] - steps.start[own])).cumsum() / block_min
        due = np.floor(owed + (0.5 + turn * _GOLDEN) % 1)  # by the start of each block
        turns = due[block + 1] > due[block]
        if _keeps_floor(steps, own.start, turns):
            discharging[own] = turns
    return discharging


@in_place
def _keeps_floor(steps: Steps, first: int, resting: Flags) -> bool:
    """Whether a store can do without charging in these of its steps."""
    state = 0.0
    for t in range(first, first + len(resting)):
        most = 0.0 if resting[t - first] else steps.most[t]
        state = min(steps.decay[t] * state + steps.span[t] * most, steps.ceiling[t])
        if state < steps.floor[t]:
            return False
    return True


@kernel
def overfill_kw_min(steps: Steps, high_kw: Floats) -> Floats:
    """How far each device would pass its ceiling on this trajectory, were no energy wasted."""
    worst = np.zeros(len(steps.waste))
    for n in range(len(worst)):
        state = 0.0
        for t in range(steps.first[n], steps.first[n + 1]):
            state = steps.decay[t] * state + steps.span[t] * (
                high_kw[t] + steps.waste[n] * min(high_kw[t], 0.0)
            )
            worst[n] = max(worst[n], state - steps.ceiling[t])
    return worst
