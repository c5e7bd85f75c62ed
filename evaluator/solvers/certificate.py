"""The dual bound: the most that the devices can earn at given prices, by Lagrangian relaxation [1].

Once the coupling rows and the state limits are priced, every step can be maximised alone and in closed form.
By weak duality the sum is a bound at any multipliers of the right sign. It is taken on the exact model, with
minute steps and no charging and discharging at once. So it does not rest on the solver having converged, on
move blocking, or on the guess of where each store discharges. Where that bound leaves a gap, each device's
best response with no order between its trajectories, which needs no prices of its limits, may be lower.

References
----------
[1] A. M. Geoffrion, "Lagrangean relaxation for integer programming", Mathematical Programming Study 2, 1974.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evaluator.compiled import in_place
from evaluator.interface.window import Floats, Ints
from evaluator.model.steps import Steps
from evaluator.solvers.best_response import unordered_earnings
from evaluator.solvers.interior import Prices
from evaluator.solvers.program import HIGH, LOW, Rows


class Earnings:
    """Bounds the price-weighted sum of the devices' terms in the coupling rows, over all feasible plans.

    Parameters
    ----------
    steps : Steps
        The steps of the model to bound.
    solved : Steps
        The steps that were solved, which may be longer. Each ends where one of `steps` does.
    rows : Rows
        The coupling rows.
    """

    def __init__(self, steps: Steps, solved: Steps, rows: Rows) -> None:
        self._steps, self._rows, stride = steps, rows, rows.minutes + 1
        self._unordered: dict[bytes, Floats] = {}  # by the rows' prices, since losses do not change it
        self._place: Ints | slice = slice(None)
        if solved is not steps:
            self._place = (steps.device * stride + steps.stop).searchsorted(
                solved.device * stride + solved.stop
            )

    def __call__(self, summed: Floats, prices: Prices, wasteful: bool) -> Iterator[float]:
        """A quick bound and then a tighter one, in the objective's units.

        Parameters
        ----------
        summed : ndarray
            The `summed_prices` of the rows' multipliers, in the objective's units for each kW.
        prices : Prices
            Gives the multipliers of the state limits of the steps that were solved.
        wasteful : bool
            Whether the losses of discharging make room under a store's ceiling, as they truly do.
        """
        floor, ceiling = np.zeros((2, len(self._steps.stop)))
        floor[self._place], ceiling[self._place] = prices.floor, prices.ceiling
        group = self._rows.group
        earned = np.zeros(len(group))
        _earnings(self._steps, group, summed, floor, ceiling, wasteful, earned)
        yield earned.sum()
        if (key := summed.tobytes()) not in self._unordered:
            self._unordered[key] = unordered_earnings(self._steps, group, summed)
        yield np.minimum(earned, self._unordered[key]).sum()


@in_place
def _earnings(
    steps: Steps,
    group: Ints,
    prices: Floats,
    floor: Floats,
    ceiling: Floats,
    wasteful: bool,
    least_earned: Floats,
) -> None:
    """With the state limits priced, each step is on its own, and its best choice is at a breakpoint.

    Prices that were found with no losses on the upper trajectory fit a wasteful store badly. So two more sets
    are tried for it. A store that is short of power wastes as the chord says, which lowers its ceiling's
    price. One that is short of energy wastes only while its lower trajectory does, which raises its floor's.
    """
    for n in range(len(steps.waste)):
        waste, price, least_earned[n] = steps.waste[n], prices[group[n]], np.inf
        for trial in range(3 if wasteful and waste else 1):
            on_x = on_y = earned = 0.0
            for t in range(steps.first[n + 1] - 1, steps.first[n] - 1, -1):
                least, most, at_floor, at_ceiling = steps.least[t], steps.most[t], floor[t], ceiling[t]
                if trial == 1:
                    at_ceiling /= 1 - waste * min(least, 0.0) / (most - least)
                elif trial == 2:
                    at_floor += waste / (1 + waste) * at_ceiling
                on_x += at_floor
                on_y -= at_ceiling
                start, stop = steps.start[t], steps.stop[t]
                on_low, on_high = price[stop, LOW] - price[start, LOW], price[stop, HIGH] - price[start, HIGH]
                best_low = best = -np.inf
                for power in (least, min(max(0.0, least), most), most):
                    stored = steps.span[t] * (power + waste * min(power, 0.0))
                    best_low = max(best_low, on_low * power + on_x * stored)
                    filled = stored if wasteful else steps.span[t] * power
                    best = max(best, best_low + on_high * power + on_y * filled)
                earned += best - at_floor * steps.floor[t] + at_ceiling * steps.ceiling[t]
                on_x *= steps.decay[t]
                on_y *= steps.decay[t]
            least_earned[n] = min(least_earned[n], earned)
