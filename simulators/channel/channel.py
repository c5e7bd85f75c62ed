"""One direction of the communication channel: each message is delayed or lost on its own."""

from __future__ import annotations

from typing import Literal

import numpy as np

from scenarios.arrays import Floats, Ints
from scenarios.devices.links import Link
from scenarios.study import Study
from simulators.channel.delays import Delays, typical_delay_s
from simulators.channel.gateway import Gateway
from simulators.channel.in_flight import InFlight
from simulators.channel.reporting import Reporting
from simulators.channel.traffic import Traffic, fixed_bytes, sizes_bytes, transmission_of
from simulators.devices.layout import Layout
from simulators.messages import NEXT, Messages, join, select
from simulators.random_draws import draws
from simulators.state import Arrays, nest, unnest

Direction = Literal["down", "up"]


class Channel:
    """The downlink or the uplink of all devices: the gateway, if there is one, and each device's own link.

    Parameters
    ----------
    study : Study
        Gives each device's link: its delay, loss, retries and outages.
    direction : {"down", "up"}
        Setpoints go down, and act from the moment they arrive. Telemetry goes up, and is read at the first
        minute's start after it has arrived.
    seed : int
        Of the delays and losses.

    Attributes
    ----------
    traffic : Traffic
        What was sent in the last step.
    """

    def __init__(self, study: Study, direction: Direction, seed: int) -> None:
        layout, gateway = Layout(study), study.scenario.communication.gateway
        self._direction, self._seed, self._size = direction, seed, layout.size
        links: list[Link] = [getattr(pair, direction) for pair in study.links]
        self._delays = Delays(links, layout.link, layout.bus, direction, seed)
        self._gateway = Gateway(gateway) if gateway else None
        self._reporting = Reporting(study, seed) if direction == "up" else None
        self._retries = np.array([link.retries for link in links])[layout.link]
        self._repeats = bool(self._retries.any())
        self._retry_after_s = np.array([link.retry_after_s for link in links])[layout.link]
        back_s = [typical_delay_s(pair.up if direction == "down" else pair.down) for pair in study.links]
        self._back_s = np.array(back_s)[layout.link]
        self._in_flight, self._previews = InFlight(), InFlight()
        self.traffic = Traffic(messages=0, bytes=0, lost=0)

    def step(self, minute: int, messages: Messages) -> Messages:
        """Send these messages, and return those that are due in this minute.

        A message leaves at the minute's start, or `after_s` later.
        """
        given = messages
        if self._reporting:
            messages = self._reporting.due(minute, messages)
        prompt = self._delays.perfect and self._gateway is None
        if prompt and messages and not self._repeats and (size_bytes := fixed_bytes(messages)):
            count = len(messages["device"])
            self.traffic = Traffic(messages=count, bytes=count * size_bytes, lost=0)
            return messages
        link_s = np.zeros(self._size) if prompt else self.delays_s(minute)
        self.traffic = Traffic(messages=0, bytes=0, lost=0)
        if messages and len(messages["device"]):
            link_s = link_s[messages["device"]]
            if prompt:
                self._send(minute, messages, link_s)
            elif self._reporting:
                self._send_reports(self._reporting, minute, messages, link_s)
            else:
                lands_s = self._send(minute, messages, link_s)
                self._in_flight.hold(minute, messages, lands_s, np.maximum(np.floor(lands_s / 60), 0))
        if prompt:
            return messages
        if self._reporting:
            self._reporting.remember(given)
        due = self._in_flight.pop(minute)
        if previews := self._previews.pop(minute):
            return join(
                [due and due | dict.fromkeys(NEXT.values(), np.full(len(due["device"]), np.nan)), previews]
            )
        return due

    def _send_reports(self, reporting: Reporting, minute: int, reports: Messages, link_s: Floats) -> None:
        """Where waiting for the settled state costs a report a minute, a preview is read in its place."""
        reports, unsettled_s = reporting.timed(minute, reports)
        lands_s = self._send(minute, reports, link_s)
        soonest_min, wait_min = (np.maximum(np.ceil(one / 60), 0) for one in (lands_s, lands_s + unsettled_s))
        self._in_flight.hold(minute, reports, lands_s + unsettled_s, wait_min)
        if len(rows := ((soonest_min < wait_min) & reporting.remembered(reports)).nonzero()[0]):
            self._previews.hold(
                minute, reporting.previews(select(reports, rows)), lands_s[rows], soonest_min[rows]
            )

    def delays_s(self, minute: int) -> Floats:
        """The delay of each device's own link in this minute; inf for a loss. Call it once a minute."""
        return self._delays.draw_s(minute)

    def _send(self, minute: int, messages: Messages, link_s: Floats) -> Floats:
        """Count the messages, and give each row's arrival in seconds from the minute's start; inf if lost."""
        device, size_bytes, first = messages["device"], sizes_bytes(messages), transmission_of(messages)
        sent = (first == np.arange(len(first))).nonzero()[0]
        leaves_s: Floats = messages.get("after_s", np.zeros(len(device)))
        if self._gateway:
            # Of messages that come together, no device's is always the last.
            turn = draws(self._seed, f"{self._direction} gateway", minute).random(self._size)
            order = sent[np.lexsort((turn[device[sent]], leaves_s[sent]))]
            stays_s = np.zeros(len(device))
            stays_s[order] = self._gateway.stays_s(60 * minute + leaves_s[order], size_bytes[order])
            leaves_s = leaves_s + stays_s[first]
        attempts = np.ones(len(device), np.int64)
        if self._repeats:
            np.maximum.at(attempts, first, np.where(np.isinf(leaves_s), 1, self._attempts(device, link_s)))
        lands_s = leaves_s + link_s
        self.traffic = Traffic(
            messages=int(attempts[sent].sum()),
            bytes=int(attempts[sent] @ size_bytes[sent]),
            lost=int(np.isinf(lands_s).sum()),
        )
        return lands_s

    def _attempts(self, device: Ints, link_s: Floats) -> Ints:
        """A message is sent again until its acknowledgement is back, at the other direction's usual delay."""
        retries = np.ceil((link_s + self._back_s[device]) / self._retry_after_s[device]) - 1
        attempts: Ints = 1 + np.clip(retries, 0, self._retries[device]).astype(np.int64)
        return attempts

    def snapshot(self) -> Arrays:
        return {
            **({} if self._delays.bad is None else {"bad": self._delays.bad}),
            **nest("in_flight", self._in_flight.snapshot()),
            **nest("previews", self._previews.snapshot()),
            **nest("gateway", self._gateway.snapshot() if self._gateway else {}),
            **nest("reporting", self._reporting.snapshot() if self._reporting else {}),
        }

    def restore(self, state: Arrays) -> None:
        self._delays.bad = state.get("bad")
        self._in_flight.restore(unnest("in_flight", state))
        self._previews.restore(unnest("previews", state))
        if self._gateway:
            self._gateway.restore(unnest("gateway", state))
        if self._reporting:
            self._reporting.restore(unnest("reporting", state))
