"""Share a total around the units that rest, and wake as few of them as it takes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.study import Study
from simulators.aggregation.feeder_guard import FeederGuard
from simulators.aggregation.room_claims import owners_offset_c
from simulators.aggregation.sharing import Aim, Ranges, left_alone
from simulators.estimation.estimator import Estimate
from simulators.offering.margins.devices import sudden_kw

# A room whose setpoint was moved is safe from the change back. In the rest of a day with one change, it then
# meets about a third as many harmful ones.
_MOVED_WORTH = 3


class Waking:
    """A woken unit stays under control for the rest of the run.

    Attributes
    ----------
    resting : ndarray
        The units that are to get no message.
    """

    def __init__(self, study: Study, size: int) -> None:
        self._slack_kw = sudden_kw(study)  # of error, for which no unit is woken
        self.resting: Flags = np.zeros(size, bool)

    def shared_kw(
        self,
        estimate: Estimate,
        aim: Aim,
        choices: Ranges,
        own_kw: Floats,
        share: Callable[[Ranges], Floats],
        guard: FeederGuard | None,
    ) -> Floats:
        """The others make up for the `own_kw` that resting units draw, if the feeder lets them."""
        power_kw = share(left_alone(choices, self.resting, own_kw))
        if guard and (effect := guard.unrelieved(estimate.minute, aim, power_kw)) is not None:
            end_kw = np.where(effect > 0, choices.least_kw, choices.most_kw)
            if self._wake(estimate, effect * (own_kw - end_kw), 1.0):
                power_kw = share(left_alone(choices, self.resting, own_kw))
        missing_kw, least_kw = aim.total_kw - float(aim.weight @ power_kw), choices.least_kw
        if (lacking_kw := abs(missing_kw) - self._slack_kw) > 0:
            least_kw = least_kw if choices.spared_kw is None else np.maximum(least_kw, choices.spared_kw)
            helps_kw = aim.weight * (choices.most_kw - own_kw if missing_kw > 0 else own_kw - least_kw)
            if self._wake(estimate, helps_kw, lacking_kw):
                power_kw = share(left_alone(choices, self.resting, own_kw))
        return power_kw

    def _wake(self, estimate: Estimate, helps: Floats, lacking: float) -> bool:
        """Wake the units that help most for their loss of comfort, until they make up what is lacking."""
        order = (self.resting & (helps > 0)).nonzero()[0]
        worth = helps[order] * np.where(owners_offset_c(estimate)[order] != 0, _MOVED_WORTH, 1)
        order = order[np.argsort(-worth, kind="stable")]
        self.resting[order[np.cumsum(helps[order]) - helps[order] < lacking]] = False
        return bool(len(order))
