"""The size of messages: a header, and four bytes for each number."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.schema.communication import ChannelTable
from simulators.messages import Messages

HEADER_BYTES = 60  # 40 of IPv4 and TCP, and 20 for a short application header
NUMBER_BYTES = 4
SETPOINT_BYTES = HEADER_BYTES + 2 * NUMBER_BYTES  # a time and a power
# A time, the level, presence, the power, the setpoint held and its time, and three numbers of its kind.
REPORT_BYTES = HEADER_BYTES + 9 * NUMBER_BYTES
_SERIES = ("schedule_kw", "position", "low_kw", "high_kw")


class Traffic(TypedDict):
    """What was sent in one minute and direction."""

    messages: int  # with retries; a broadcast counts once
    bytes: int
    lost: int  # for a broadcast, each device that missed it


def usual_bytes(channel: ChannelTable) -> int:
    """The size that the aggregator expects of a message down: a schedule changes in every other minute."""
    changes = channel.schedule_min // 2 if channel.protocol == "schedule" else 0
    return SETPOINT_BYTES + 2 * NUMBER_BYTES * changes


def fixed_bytes(messages: Messages) -> int | None:
    """The size of each of these messages, unless they carry series."""
    if "level" in messages:
        return REPORT_BYTES + NUMBER_BYTES * ("plan_min" in messages)
    return SETPOINT_BYTES if messages.keys().isdisjoint(_SERIES) else None


def sizes_bytes(messages: Messages) -> Ints:
    """The size of each message. A series is sent as a time and a value for each change."""
    if size_bytes := fixed_bytes(messages):
        return np.full(len(messages["device"]), size_bytes)
    series = [messages[name] for name in _SERIES if name in messages]
    sizes: Ints = HEADER_BYTES + 2 * NUMBER_BYTES * np.sum([_changes(one) for one in series], axis=0)
    return sizes


def _changes(series: Floats) -> Ints:
    values = series.round(4)  # a solver's rounding is no change
    changes: Ints = (np.isfinite(values) & (np.diff(values, axis=1, prepend=np.nan) != 0)).sum(axis=1)
    return changes


def transmission_of(messages: Messages) -> Ints:
    """For each row, the first row of its message: a broadcast has a row for each device."""
    rows = np.arange(len(messages["device"]))
    if "position" in messages and (shared := np.isfinite(messages["position"][:, 0])).any():
        rows[shared] = shared.argmax()
    return rows
