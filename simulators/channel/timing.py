"""The delays that the aggregator expects. It knows each link's law, and never a message's own draw."""

from __future__ import annotations

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.schema.communication import GatewayTable
from scenarios.study import Study
from simulators.channel.delays import least_delay_s, typical_delay_s
from simulators.channel.gateway import service_s
from simulators.channel.traffic import REPORT_BYTES, usual_bytes
from simulators.devices.layout import Layout

_LONGEST_S = 240 * 60  # setpoints are not remembered for longer
MISSED_IN_A_BURST = 2  # messages in a row, after which a link that fails in bursts is taken to be down


class Timing:
    """What is usual on each device's links.

    Attributes
    ----------
    down_s, up_s : ndarray
        The median delay of each direction, with the gateway's.
    least_down_s : ndarray
        A delay of the downlink that hardly any message undercuts.
    settled_s : ndarray
        How long before a minute's start the last setpoint usually lands; above 0, and at most 60.
    report_age_min : ndarray of int
        How old the newest report gets between two regular ones, at the median delay.
    answer_min : ndarray
        How long after a device's own act a setpoint that answers it lands.
    """

    def __init__(self, study: Study) -> None:
        links, link_of = study.links, Layout(study).link
        every_min = np.array([one.report_every_min for one in links])[link_of]
        down_s, up_s = (
            np.array([typical_delay_s(getattr(one, direction)) for one in links])[link_of]
            for direction in ("down", "up")
        )
        if gateway := study.scenario.communication.gateway:
            # A minute's setpoints come all at once, and the reports one by one.
            channel = study.scenario.communication
            count = 1 if channel.protocol == "broadcast" else len(link_of)
            down_s += _stay_s(gateway, usual_bytes(channel), count, together=count)
            up_s += _stay_s(gateway, REPORT_BYTES, float((1 / every_min).sum()), together=1)
        self.down_s: Floats = np.minimum(down_s, _LONGEST_S)
        least_s = np.array([least_delay_s(one.down) for one in links])[link_of]
        self.least_down_s: Floats = np.minimum(least_s, _LONGEST_S)
        self.up_s: Floats = np.minimum(up_s, _LONGEST_S)
        self.settled_s: Floats = 60 - self.down_s % 60
        late_min = np.ceil((self.up_s - self.settled_s / 2) / 60).astype(np.int64)
        self.report_age_min: Ints = late_min + every_min - 1
        self.answer_min: Floats = np.maximum(self.report_age_min, 0) + self.down_s / 60


def _stay_s(gateway: GatewayTable, size_bytes: int, per_min: float, together: int) -> float:
    """The median stay in the gateway of messages that come so many at a time."""
    each_s, places = float(service_s(gateway, size_bytes)), gateway.queue + 1
    if per_min * each_s <= 60:
        return each_s * (min(together, places) + 1) / 2
    # An overloaded queue is filled up by each batch, and takes in only as many as have left since the last.
    return each_s * (places - (min(together, places, max(60 / each_s, 1)) - 1) / 2)
