"""Resolve [communication] and its overrides into the links that the channel simulates."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from scenarios.arrays import Floats
from scenarios.clock import Clock
from scenarios.document.findings import Findings
from scenarios.notation.stamps import minute_of_day
from scenarios.schema.communication import CommunicationTable, LinkTable, OutageTable
from scenarios.schema.devices import DeviceTable

Layer = tuple[str, LinkTable]

_LAW_KEYS = {"uniform": "jitter_s", "lognormal": "sigma", "trace": "file"}
_TRACE_KEYS = (
    "file",
    "column",
    "unit",
    "round_trip",
    "weight_column",
    "missing",
    "encoding",
    "decimal",
    "sheet",
)
_DEFAULT_SIGMA = 0.5
_HEARTBEAT_MIN = 15


@dataclass(frozen=True)
class Outage:
    start_min: int
    end_min: int
    buses: tuple[int, ...] | None  # None for every device


@dataclass(frozen=True)
class Link:
    """One direction of the channel, with all overrides applied."""

    latency_s: float = 0.0
    jitter_s: float = 0.0
    lognormal_sigma: float = 0.0  # above 0, latency_s is the median of a lognormal
    trace_s: Floats | None = None  # measured one-way delays, which replace the above; inf where lost
    loss: float = 0.0  # long-run share of messages
    burst_min: float | None = None  # mean length of a Gilbert-Elliott burst; None: independent losses
    reorder: float = 0.0  # share of messages held back by reorder_delay_s
    reorder_delay_s: float = 90.0
    retries: int = 0
    retry_after_s: float = 10.0
    outages: tuple[Outage, ...] = ()


@dataclass(frozen=True)
class Links:
    down: Link  # setpoints
    up: Link  # telemetry and acknowledgements
    fallback_after_min: float | None = None  # silence after which a device runs uncontrolled
    report_every_min: int = 1
    report_on_change: float | None = None  # a change of level (C or kWh) that is reported at once


def resolve_links(
    main: CommunicationTable, tables: dict[str, DeviceTable], clock: Clock, findings: Findings
) -> tuple[tuple[Links, ...], dict[str, int]]:
    """The scenario's own links first, and the place of those of each device table that overrides them."""
    resolver = _Resolver(clock, findings)
    links, place_of = [resolver.both_ways([("communication", main)])], {}
    for key, table in tables.items():
        if table.communication is not None:
            place_of[key] = len(links)
            links.append(
                resolver.both_ways([("communication", main), (f"{key}.communication", table.communication)])
            )
    return tuple(links), place_of


def resolve_operator_link(table: LinkTable | None, clock: Clock, findings: Findings) -> Link:
    return Link() if table is None else _Resolver(clock, findings).link([("dispatch.communication", table)])


class _Resolver:
    def __init__(self, clock: Clock, findings: Findings) -> None:
        self._clock, self._findings = clock, findings
        self._traces: dict[tuple[Any, ...], Floats | None] = {}

    def both_ways(self, tables: list[tuple[str, CommunicationTable]]) -> Links:
        uplinks = [(f"{key}.uplink", table.uplink) for key, table in tables if table.uplink is not None]
        main, own = tables[0][1], tables[-1][1]
        on_change = own.report_on_change or main.report_on_change
        return Links(
            self.link([*tables]),
            self.link([*tables, *uplinks]),
            own.fallback_after_min or main.fallback_after_min,
            own.report_every_min or main.report_every_min or (_HEARTBEAT_MIN if on_change else 1),
            on_change,
        )

    def link(self, layers: list[Layer]) -> Link:
        keys: dict[str, Any] = {}
        owner: dict[str, str] = {}  # the table that each key came from
        law = "constant"
        for key, table in layers:
            given = {
                name: getattr(table, name) for name in table.model_fields_set & set(LinkTable.model_fields)
            }
            law = self._law(key, table, law)
            if "file" in given:  # a trace replaces the delay that it overrides
                keys.pop("latency_s", None)
            keys |= given
            owner |= dict.fromkeys(given, key)
        link = LinkTable.model_construct(**keys)
        if law == "trace" and link.file is None and self._findings.sound(owner["distribution"], "file"):
            self._findings.problem(
                f"{owner['distribution']}.file", "is missing; a trace needs measured delays"
            )
        outages = [
            outage
            for place, table in enumerate(link.outages)
            for outage in self._outages(f"{owner['outages']}.outages.{place}", table)
        ]
        return Link(
            latency_s=link.latency_s,
            jitter_s=link.jitter_s if law == "uniform" else 0.0,
            lognormal_sigma=(_DEFAULT_SIGMA if link.sigma is None else link.sigma)
            if law == "lognormal"
            else 0.0,
            trace_s=self._trace(owner["file"], link) if law == "trace" and link.file else None,
            loss=link.loss,
            burst_min=link.burst_min,
            reorder=link.reorder,
            reorder_delay_s=link.reorder_delay_s,
            retries=link.retries,
            retry_after_s=link.retry_after_s,
            outages=tuple(outages),
        )

    def _law(self, key: str, table: LinkTable, inherited: str) -> str:
        implied = [law for law, name in _LAW_KEYS.items() if getattr(table, name)]
        if table.distribution is not None:
            if idle := [_LAW_KEYS[law] for law in implied if law != table.distribution]:
                self._findings.warn(
                    key, f'{" and ".join(idle)} has no effect on a "{table.distribution}" delay'
                )
            return table.distribution
        if len(implied) > 1:
            names = " and ".join(_LAW_KEYS[law] for law in implied)
            self._findings.problem(
                key, f"{names} belong to different laws of delay; keep one, or set distribution"
            )
        if implied:
            return implied[0]
        return "constant" if inherited == "trace" and "latency_s" in table.model_fields_set else inherited

    def _trace(self, key: str, link: LinkTable) -> Floats | None:
        which = tuple(getattr(link, name) for name in _TRACE_KEYS)
        if which not in self._traces:
            self._traces[which] = None
            with self._findings.collecting():
                path = self._findings.locate(key, str(link.file))
                if self._findings.sound(key, *_TRACE_KEYS):
                    from scenarios.readers.traces import read_trace  # few runs need it

                    self._traces[which] = read_trace(path, key, link, self._findings)
        trace_s = self._traces[which]
        return None if trace_s is None else trace_s + link.latency_s

    def _outages(self, key: str, table: OutageTable) -> list[Outage]:
        clock, start, end = self._clock, table.start, table.end
        if isinstance(start, datetime):
            first = clock.minute(start)
            spans = [
                (
                    first,
                    clock.minute(end)
                    if isinstance(end, datetime)
                    else clock.next_showing(first, minute_of_day(end)),
                )
            ]
            if spans[0][1] <= first:
                self._findings.problem(f"{key}.end", "is not after start; give a later one")
        elif isinstance(end, datetime) or start == end:
            self._findings.problem(
                f"{key}.end", "does not fit start; give another clock time, or both a date"
            )
            return []
        else:
            begins, ends = clock.daily(
                np.array([minute_of_day(start) % 1440]), np.array([minute_of_day(end)])
            )
            spans = list(zip(begins.ravel().tolist(), ends.ravel().tolist(), strict=True))
        outages = [Outage(max(a, 0), b, table.bus) for a, b in spans if b > max(a, 0) and a < clock.minutes]
        if not outages:
            self._findings.warn(key, "lies outside the run; check its dates")
        return outages
