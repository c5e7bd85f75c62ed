"""Wire the simulators into a mosaik world, and run it."""

from __future__ import annotations

import asyncio
import threading
from collections import defaultdict
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import mosaik
import numpy as np

from cosim.parts import Parts, State
from simulators.adapters import Adapter, Values
from simulators.state import Arrays, nest

# Takes the results of one band's time in force, and the state after it.
OnBlock = Callable[[Arrays, State], None]

_SIMULATORS = {
    "uplink": ("simulators.adapters:ChannelSimulator", "Channel"),
    "estimator": ("simulators.adapters:EstimatorSimulator", "Estimator"),
    "service": ("simulators.adapters:EvaluatorSimulator", "Evaluator"),
    "operator": ("simulators.adapters:OperatorSimulator", "Operator"),
    "dispatcher": ("simulators.adapters:AggregatorSimulator", "Aggregator"),
    "downlink": ("simulators.adapters:ChannelSimulator", "Channel"),
    "devices": ("simulators.adapters:DeviceSimulator", "Devices"),
    "ledger": ("cosim.world:Recorder", "Recorder"),
}
_CONNECTIONS = (
    ("uplink", "received", "estimator", "telemetry"),
    ("estimator", "estimate", "service", "estimate"),
    ("service", "lower_kw", "operator", "lower_kw"),
    ("service", "upper_kw", "operator", "upper_kw"),
    ("service", "offer", "dispatcher", "offer"),
    ("operator", "command_kw", "dispatcher", "command_kw"),
    ("estimator", "estimate", "dispatcher", "estimate"),
    ("dispatcher", "setpoints", "downlink", "sent"),
    ("downlink", "received", "devices", "setpoints"),
    ("dispatcher", "dispatch", "ledger", "dispatch"),
    ("devices", "record", "ledger", "record"),
)


class Recorder(Adapter):
    model = "Recorder"
    inputs = ("dispatch", "record", "feeder")
    outputs = ()

    def advance(self, minute: int, given: Values) -> Values:
        self.part.add(given["dispatch"], given["record"], given.get("feeder"))
        return {}


def run_world(parts: Parts, on_block: OnBlock) -> None:
    """Run from the parts' first minute to their end."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_in_thread(parts, on_block)
    _run_in_new_loop(_simulate(parts, on_block, threading.Event()))


def _run_in_thread(parts: Parts, on_block: OnBlock) -> None:
    """This thread has a loop already, as in Jupyter."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_run_in_new_loop, _simulate(parts, on_block, stop))
        try:
            while not wait([running], timeout=0.2).done:  # an endless wait cannot be interrupted on Windows
                pass
        finally:
            stop.set()
    running.result()


def _run_in_new_loop(work: Coroutine[Any, Any, None]) -> None:
    # Not asyncio.run: it puts off Ctrl-C until the running step is over, and mosaik would swallow it.
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(
        lambda loop, context: None
    )  # the first error is raised; the rest follow from it
    try:
        loop.run_until_complete(work)
    finally:
        while tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
        loop.close()


async def _simulate(parts: Parts, on_block: OnBlock, stop: threading.Event) -> None:
    # Simulators early in the loop may be a step ahead of the recorder, so each saves itself when it is due.
    saved: dict[int, Arrays] = defaultdict(dict)

    def after_step(name: str) -> Callable[[int], None]:
        def save(next_min: int) -> None:
            if stop.is_set():
                raise InterruptedError
            if name in parts.stateful and parts.ends_block(next_min):
                block = parts.ledger.close_block() if name == "ledger" else None
                saved[next_min] |= nest(name, parts.stateful[name].snapshot())
                if block is not None:
                    on_block(block, State(next_min, saved.pop(next_min)))
                    recorded.append(next_min)

        return save

    recorded = [parts.first_min]
    config: Any = {name: {"python": path} for name, (path, _) in _SIMULATORS.items()}
    config["feeder"] = {"python": "simulators.feeder.adapter:FeederSimulator"}
    # Without the cache mosaik keeps no output once it has been handed on.
    async with mosaik.AsyncWorld(config, time_resolution=60.0, cache=False) as world:
        entities = {}
        for name, (_, model) in _SIMULATORS.items():
            factory = await world.start(name, sim_id=name)
            entities[name] = await getattr(factory, model)(
                study=parts.study,
                part=getattr(parts, name),
                first_min=parts.first_min,
                after_step=after_step(name),
            )
        for source, output, target, name in _CONNECTIONS:
            world.connect(entities[source], entities[target], (output, name))
        command_kw, sent_kw = parts.dispatcher.command_kw, parts.dispatcher.sent_kw
        for source, output, target, name, initial in (
            ("devices", "telemetry", "uplink", "sent", parts.devices.telemetry()),
            ("dispatcher", "setpoints_kw", "estimator", "setpoints_kw", [] if sent_kw is None else sent_kw),
            ("operator", "command_kw", "service", "command_kw", np.nan if command_kw is None else command_kw),
        ):
            world.connect(
                entities[source],
                entities[target],
                (output, name),
                time_shifted=True,
                initial_data={output: initial},
            )
        if parts.feeder is not None:
            factory = await world.start("feeder", sim_id="feeder", first_min=parts.first_min)
            feeder = await factory.Feeder(feeder=parts.feeder)
            world.connect(entities["devices"], feeder, "fleet_kw")
            world.connect(feeder, entities["ledger"], ("state", "feeder"))
        # The loop itself keeps the simulators in step, so mosaik need not make each wait for its successors.
        await world.run(parts.end_min - parts.first_min, print_progress=False, lazy_stepping=False)
    if recorded[-1] != parts.end_min:
        raise KeyboardInterrupt  # the one thing that mosaik catches and does not raise again
