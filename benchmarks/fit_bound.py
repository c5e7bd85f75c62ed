"""The Cramér-Rao bound of a simulated record: the least standard deviation of any unbiased fit.

It shares no code with the fit. It is told the room's equation, the exact weather and the sizes of both
noises. It takes the power as given, so it learns nothing from the thermostat's rule.
"""

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter, ss2tf
from scipy.stats import norm

STEP_H, MEMORY_H = 5 / 60, 3  # of tests.cosim.fitting.records


def reading_variance(noise_c: float, resolution_c: float) -> float:
    """The inverse of a rounded reading's Fisher information, over all places of the room in a step."""
    edges = (np.arange(-30, 31)[:, None] - np.linspace(0, 1, 50, endpoint=False)) * resolution_c / noise_c
    chance, slope = np.diff(norm.cdf(edges), axis=0), np.diff(norm.pdf(edges), axis=0) / noise_c
    return 1 / np.mean(np.sum(slope**2 / np.maximum(chance, 1e-12), axis=0))


def step_of(r, c, cm=None, rm=None):
    """The matrices of one step: from the state, and from the heat."""
    rates = [[-1 / r / c, 1 / c], [0, 0]]
    if cm:
        rates = [[-(1 / r + 1 / rm) / c, 1 / rm / c, 1 / c], [1 / rm / cm, -1 / rm / cm, 0], [0, 0, 0]]
    step = expm(np.array(rates) * STEP_H)
    return step[:-1, :-1], step[:-1, -1:]


def path_c(room, heat_kw):
    keep, lift = step_of(*room)
    above, below = ss2tf(keep, lift, np.eye(len(keep))[:1], 0)
    return lfilter(above[0], below, heat_kw)


def innovations(columns, read, room, unknown_c, variance):
    """The columns at the readings, whitened by the Kalman filter of a first-order room's unrecorded heat."""
    (keep,), stays = step_of(*room)[0][0], np.exp(-STEP_H / MEMORY_H)
    step, kick = np.array([[keep, 1 - keep], [0, stays]]), np.diag([0, unknown_c**2 * (1 - stays**2)])
    state, spread, rows = np.zeros((2, columns.shape[1])), np.diag([0, unknown_c**2]), []
    for row, is_read in zip(columns, read, strict=True):
        if is_read:
            surprise, total = row - state[0], spread[0, 0] + variance
            gain = spread[:, :1] / total
            state, spread = state + gain * surprise, spread - gain * spread[0]
            rows.append(surprise / np.sqrt(total))
        state, spread = step @ state, step @ spread @ step.T + kick
    return np.array(rows)


def bound(exact, stretch, room, lift, gains, variance, unknown_c=0.0):
    """The least standard deviations: of the room's values as shares, and then of the gains in their units.

    `exact` is the simulated frame. `stretch` rises at each hole, and is -1 in a row without a reading. `room`
    is R and C, and any structure's. `lift` is the heat for a kW. `gains` has each gain's size, and its heat
    for one unit.
    """
    heat_kw = lift * exact.power_kw.to_numpy() + sum(value * one for value, one in gains)

    def at(values):
        return path_c(values, heat_kw + (exact.ambient_c.to_numpy() - 21) / values[0])

    columns = [(at(room * (1 + one)) - at(room * (1 - one))) / 2e-4 for one in 1e-4 * np.eye(len(room))]
    columns += [path_c(room, one) for _, one in gains]
    told = len(columns)
    for one in np.unique(stretch[stretch >= 0]):  # the state after a hole is unknown
        age = np.maximum(np.arange(len(exact)) - np.argmax(stretch == one), 0)
        columns += [keep**age * (stretch == one) for keep in np.linalg.eigvals(step_of(*room)[0])]
    columns, read = np.column_stack(columns), stretch >= 0
    white = (
        innovations(columns, read, room, unknown_c, variance) if unknown_c else columns[read] / variance**0.5
    )
    return np.linalg.norm(np.linalg.pinv(white, 1e-12)[:told], axis=1)
