"""The most that each device can earn alone at given prices, by dynamic programming over its state.

A device's best earnings so far are a concave, piecewise linear function of its state. Each step adds its own
one or two pieces, and its limits cut off both ends. This needs no multipliers of the state limits, so it
turns any prices of the coupling rows into a bound, wherever they came from.
"""

from __future__ import annotations

import numpy as np

from evaluator.compiled import in_place
from evaluator.interface.window import Floats, Ints
from evaluator.model.steps import Steps
from evaluator.solvers.program import HIGH, LOW


def unordered_earnings(steps: Steps, group: Ints, prices: Floats) -> Floats:
    """Bound what each device earns with two trajectories in any order. `prices` are `summed_prices`."""
    return best_earnings(steps, group, prices[..., LOW]) + best_earnings(steps, group, prices[..., HIGH])


def best_earnings(steps: Steps, group: Ints, prices: Floats) -> Floats:
    """Bound each device's price-weighted deviations, over all its single trajectories.

    It is exact, except that a store with losses may charge and discharge in turns within a step.

    Parameters
    ----------
    steps : Steps
        The devices.
    group : ndarray of int
        Each device's row of `prices`.
    prices : ndarray
        What a kW earns that is held from the window's start, as groups x minutes' ends from 0 on.
    """
    earned, (length, worth) = np.zeros(len(group)), np.zeros((2, 4 * prices.shape[1]))
    _best_earnings(steps, group, np.ascontiguousarray(prices), length, worth, earned)
    return earned


@in_place
def _best_earnings(
    steps: Steps, group: Ints, summed: Floats, length: Floats, worth: Floats, best: Floats
) -> None:
    """The pieces from `left` to `right` have falling slopes. `total` holds the value at the lowest state.

    Each piece's true length is `scale` times its entry, so that one product decays them all.
    """
    one = np.uint64(1)
    for n in range(len(steps.waste)):
        left = right = np.uint64(len(length) // 2)
        lowest = highest = total = 0.0
        scale, waste, prices = 1.0, steps.waste[n], summed[group[n]]
        for t in range(np.uint64(steps.first[n]), np.uint64(steps.first[n + 1])):
            decay, span, least, most = steps.decay[t], steps.span[t], steps.least[t], steps.most[t]
            scale *= decay
            if scale < 1e-30:
                for piece in range(left, right):
                    length[piece] *= scale
                scale = 1.0
            price = prices[np.uint64(steps.stop[t])] - prices[np.uint64(steps.start[t])]
            # The kink at zero is concave only at a negative price. At any other the chord lies above it.
            kink = min(max(0.0, least), most) if waste > 0 and price < 0 else least
            power, stored = least, span * (least + waste * min(least, 0.0))
            lowest, highest, total = decay * lowest + stored, decay * highest + stored, total + price * least
            for end in (kink, most):
                if end > power:
                    added = span * (end + waste * min(end, 0.0)) - stored
                    size, earned, middle = added / scale, price * (end - power), (left + right) >> one
                    # The pieces on its nearer side make room for it.
                    if left < right and worth[middle] * size < earned * length[middle]:
                        place = left = left - one
                        while (
                            worth[place + one] * size > earned * length[place + one] and place < middle - one
                        ):
                            length[place], worth[place] = length[place + one], worth[place + one]
                            place += one
                    else:
                        place, right = right, right + one
                        while place > left and worth[place - one] * size < earned * length[place - one]:
                            length[place], worth[place] = length[place - one], worth[place - one]
                            place -= one
                    length[place], worth[place] = size, earned
                    power, stored, highest = end, stored + added, highest + added
            while lowest < steps.floor[t] and left < right:
                share = min(1.0, (steps.floor[t] - lowest) / (scale * length[left]))
                lowest, total = lowest + share * scale * length[left], total + share * worth[left]
                length[left], worth[left] = (1 - share) * length[left], (1 - share) * worth[left]
                if share < 1:
                    break
                left += one
            while highest > steps.ceiling[t] and left < right:
                last = right - one
                share = min(1.0, (highest - steps.ceiling[t]) / (scale * length[last]))
                highest -= share * scale * length[last]
                length[last], worth[last] = (1 - share) * length[last], (1 - share) * worth[last]
                if share < 1:
                    break
                right = last
        for piece in range(left, right):
            total += max(worth[piece], 0.0)
        best[n] = total
