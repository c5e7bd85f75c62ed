"""Play a stretch of a run without mosaik or files, for searches that need thousands of them.

The simulators and their order are those of `cosim run`, and so are the numbers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.loop.participants import Checkpoint, Participants
from cosim.scoring.verdict import Verdict, summarise
from evaluator import Band, Settings, Window
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.aggregation.aggregator import AggregatorClass
from simulators.messages import join
from simulators.offering.service import BandSource, Offer
from simulators.operator.contract import Commander
from simulators.state import Arrays

if TYPE_CHECKING:
    from simulators.feeder import Feeder


@dataclass(frozen=True)
class Played:
    verdict: Verdict
    arrays: Arrays  # by their paths in a result file, such as "periods/delivered"
    end: Checkpoint  # from which another replay can go on


def uncontrolled_until(study: Study, at: str | None, seed: int | None = None) -> Checkpoint:
    """The state when the clock first shows this time (HH:MM), or at the run's start."""
    minutes = 0 if at is None else _minutes_until(study, at)
    parts = Participants(study, None, end_min=-1, seed=seed)
    for minute in range(minutes):
        parts.observe(minute)
        parts.downlink.step(minute, {})
        parts.devices.step({})
        parts.ledger.shadow.step(minute)
    return parts.state(minutes)


def window_at(study: Study, state: Checkpoint, feeder: Feeder | None) -> tuple[Window, Settings]:
    """What the evaluator is asked in this state."""
    parts = Participants(study, feeder, start=state)
    forecast = parts.service.forecast(parts.observe(state.minute), parts.dispatcher.command_kw)
    return forecast.window, parts.service.settings


def offer_at(study: Study, state: Checkpoint, feeder: Feeder | None, source: BandSource | None) -> Offer:
    """The band that a run would publish in this state."""
    parts = Participants(study, feeder, start=state, source=source)
    return parts.service.offer(parts.observe(state.minute), parts.dispatcher.command_kw)


def replay(
    study: Study,
    feeder: Feeder | None,
    *,
    start: Checkpoint | None = None,
    minutes: int | None = None,
    band: Band | BandSource | None = None,
    commands: Sequence[float] | np.ndarray | None = None,
    seed: int | None = None,
    aggregator: AggregatorClass | None = None,
    detailed: bool = False,
    truth: Study | None = None,
) -> Played:
    """Play `minutes`: by default a Band's whole window, or else the rest of the run.

    A Band stays in force throughout; a source is asked at every update. A sequence of commands has one in kW
    for each period played. Without `feeder` nothing is solved or counted there.
    `truth` is that of Participants.
    """
    time, first_min = study.scenario.time, start.minute if start else 0
    update_min = len(band.firm) * time.period_min if isinstance(band, Band) else time.update_min
    minutes = minutes or (update_min if isinstance(band, Band) else time.duration_min - first_min)
    cut_short = minutes % time.period_min and first_min + minutes != time.duration_min
    if minutes <= 0 or cut_short or (isinstance(band, Band) and minutes > update_min):
        raise ValueError(
            f"cannot play {minutes} minutes: give whole periods, and no more than a given band has"
        )
    parts = Participants(
        study,
        feeder,
        start=start,
        end_min=first_min + minutes,
        seed=seed,
        source=_always(band) if isinstance(band, Band) else band,
        aggregator=aggregator,
        detailed=detailed,
        truth=truth,
        update_min=update_min,
        goes_on=commands is None and not isinstance(band, Band),
    )
    if commands is not None:
        parts.operator = _in_turn(commands, first_min, time.period_min)
    blocks = []
    for minute in range(first_min, parts.end_min):
        dispatch = parts.decide(parts.observe(minute))
        record = parts.devices.step(parts.downlink.step(minute, dispatch.messages))
        parts.ledger.add(dispatch, record, (parts.downlink.traffic, parts.uplink.traffic))
        if parts.ends_block(minute + 1):
            blocks.append(parts.close_block())
    arrays = join(blocks)
    verdict = summarise(arrays, study.start, study.scenario.tracking.tolerance_kw)
    verdict = replace(verdict, delivery=parts.ledger.delivery.as_dict())
    return Played(verdict, arrays, parts.state(parts.end_min))


def _always(band: Band) -> BandSource:
    return lambda window, settings: band


def _in_turn(commands_kw: Sequence[float] | np.ndarray, first_min: int, period_min: int) -> Commander:
    return lambda now: float(commands_kw[(now.minute - first_min) // period_min])


def _minutes_until(study: Study, at: str) -> int:
    parsed = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(at).strip())
    if not parsed:
        raise InputError(f"--at: {at!r} is not a time of day. Write it as HH:MM, from 00:00 to 23:59.")
    of_day_min = 60 * int(parsed[1]) + int(parsed[2])
    minutes = int(np.argmax(study.clock_min == of_day_min))
    steps_min = (np.diff(study.clock_min[: minutes + 1]) + 720) % 1440 - 720
    if study.clock_min[minutes] != of_day_min or steps_min.sum() >= 1440:  # a whole round without it
        raise InputError(f"--at: the clocks of {study.start.tzinfo} skip {at} that day. Give another time.")
    later = f"--at: {at} is {minutes:,} min after time.start"
    if minutes >= study.weather_end_min:
        raise InputError(f"{later}, past the end of weather.file. Give an earlier time, or a longer file.")
    feeder = study.scenario.feeder
    if feeder and feeder.profiles and minutes >= study.scenario.time.duration_min:
        raise InputError(
            f"{later}, and feeder.profiles are checked only over the run. Raise time.duration_min."
        )
    return minutes
