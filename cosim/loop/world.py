"""Wire the simulators into a mosaik world, and run it."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import mosaik

from cosim.loop.participants import Checkpoint, Participants
from cosim.plugins.calling import PluginError
from simulators.adapters import Adapter, Values
from simulators.state import Arrays

# Takes the results of one band's time in force, and the state after it.
OnBlock = Callable[[Arrays, Checkpoint], None]

# mosaik's work in a minute grows with the square of the number of simulators, so a run has only two.
_SIMULATORS: Any = {
    "Centre": {"python": f"{__name__}:CentreSimulator"},
    "Devices": {"python": "simulators.adapters:DeviceSimulator"},
}


class CentreSimulator(Adapter):
    """The control centre of Participants, with the links that lead to it and from it."""

    model = "Centre"
    inputs = ("telemetry",)
    outputs = ("setpoints", "dispatch")

    def advance(self, minute: int, given: Values) -> Values:
        dispatch = self.part.decide(self.part.estimate(minute, given["telemetry"]))
        return {"setpoints": self.part.downlink.step(minute, dispatch.messages), "dispatch": dispatch}


class _Recorder:
    """Looks on. The centre does not begin a minute until the devices have ended the one before."""

    def __init__(self, parts: Participants, on_block: OnBlock) -> None:
        self._parts, self._on_block = parts, on_block
        self.stop = threading.Event()
        self.next_min = parts.first_min

    def after_centre(self, minute: int, values: Values) -> None:
        self._dispatch = values["dispatch"]

    def after_devices(self, minute: int, values: Values) -> None:
        parts = self._parts
        if self.stop.is_set():
            raise InterruptedError
        parts.ledger.add(self._dispatch, values["record"], (parts.downlink.traffic, parts.uplink.traffic))
        if parts.ends_block(minute + 1):
            self._on_block(parts.close_block(), parts.state(minute + 1))
        self.next_min = minute + 1


def run_world(parts: Participants, on_block: OnBlock) -> None:
    """Run from the parts' first minute to their end."""
    recorder = _Recorder(parts, on_block)
    try:
        if _loop_is_running():
            _run_in_thread(_simulate(parts, recorder), recorder.stop)
        else:
            _run_in_new_loop(_simulate(parts, recorder))
    except Exception as error:
        # mosaik takes a TypeError or a ConnectionError for a fault of its transport, and raises its own.
        if not isinstance(error, PluginError) and isinstance(hidden := error.__context__, PluginError):
            raise hidden from hidden.__cause__
        raise
    if recorder.next_min != parts.end_min:
        raise KeyboardInterrupt  # the one thing that mosaik catches here and does not raise again


async def _simulate(parts: Participants, recorder: _Recorder) -> None:
    # Without the cache mosaik keeps no output once it has been handed on.
    async with mosaik.AsyncWorld(_SIMULATORS, time_resolution=60.0, cache=False) as world:

        async def start(name: str, model: str, part: object, **params: Any) -> Any:
            create = getattr(await world.start(model, sim_id=name), model)
            return await create(study=parts.study, part=part, first_min=parts.first_min, **params)

        centre = await start("centre", "Centre", parts, after_step=recorder.after_centre)
        devices = await start("devices", "Devices", parts.devices, after_step=recorder.after_devices)
        world.connect(centre, devices, "setpoints")
        first = {"telemetry": parts.devices.telemetry()}
        world.connect(devices, centre, "telemetry", time_shifted=True, initial_data=first)
        # The loop keeps the simulators in step, so mosaik need not make each wait for its successors.
        await world.run(parts.end_min - parts.first_min, print_progress=False, lazy_stepping=False)


def _loop_is_running() -> bool:
    """As it is in Jupyter."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _run_in_thread(work: Coroutine[Any, Any, None], stop: threading.Event) -> None:
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_run_in_new_loop, work)
        try:
            while not wait([running], timeout=0.2).done:  # an endless wait cannot be interrupted on Windows
                pass
        finally:
            stop.set()
    running.result()


def _run_in_new_loop(work: Coroutine[Any, Any, None]) -> None:
    # Not asyncio.run, which puts off Ctrl-C until the running step is over.
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)  # the first error is raised; others follow from it
    try:
        loop.run_until_complete(work)
    finally:
        while tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
        loop.close()
