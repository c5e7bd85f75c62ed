"""Where a network comes from, and how it becomes a pandapower net."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from scenarios.errors import InputError

SIMBENCH = "simbench:"

# Our name, and the function of pandapower.networks with its arguments. Kerber's networks are left out,
# because pandapower draws their cables anew on each call.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "case33bw": ("case33bw", {}),
    "mv_oberrhein": ("mv_oberrhein", {}),
    "mv_oberrhein_generation": ("mv_oberrhein", {"scenario": "generation"}),
    "lv_schutterwald": ("lv_schutterwald", {}),
    "create_cigre_network_lv": ("create_cigre_network_lv", {}),
    "create_cigre_network_mv": ("create_cigre_network_mv", {}),
    "create_cigre_network_mv_der": ("create_cigre_network_mv", {"with_der": "all"}),
    "create_dickert_lv_network": ("create_dickert_lv_network", {}),
    "create_synthetic_voltage_control_lv_network": ("create_synthetic_voltage_control_lv_network", {}),
    "ieee_european_lv_asymmetric": ("ieee_european_lv_asymmetric", {}),
    "four_loads_with_branches_out": ("four_loads_with_branches_out", {}),
    "panda_four_load_branch": ("panda_four_load_branch", {}),
    "simple_four_bus_system": ("simple_four_bus_system", {}),
    "simple_mv_open_ring_net": ("simple_mv_open_ring_net", {}),
    "example_simple": ("example_simple", {}),
    "example_multivoltage": ("example_multivoltage", {}),
    "case9": ("case9", {}),
    "case14": ("case14", {}),
    "case30": ("case30", {}),
}


@dataclass(frozen=True)
class NetworkSource:
    name: str  # of a built-in network, simbench:CODE, or a file's path
    content: bytes | None = field(default=None, repr=False)  # the file's

    @property
    def is_simbench(self) -> bool:
        return self.content is None and self.name.startswith(SIMBENCH)

    @property
    def is_matpower(self) -> bool:
        return self.content is not None and self.name.lower().endswith(".m")

    @property
    def where(self) -> str:
        """The start of a message about this network."""
        return f"feeder.network: {self.name}" if self.content is None else f"{self.name}: feeder.file: it"

    def load(self) -> tuple[Any, list[str]]:
        """The pandapower net, and notes on what was left out of it."""
        if self.content is not None:
            # A network that is cached needs neither reader.
            from scenarios.network.json_file import load_json_net
            from scenarios.network.matpower_file import load_matpower_net

            return (load_matpower_net if self.is_matpower else load_json_net)(self.content)
        if self.is_simbench:
            return _load_simbench(self.name.removeprefix(SIMBENCH)), []
        import pandapower.networks

        function, arguments = BUILT_IN[self.name]
        return getattr(pandapower.networks, function)(**arguments), []


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence the libraries' warnings about their own internals. What matters becomes a note or an error."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def _load_simbench(code: str) -> Any:
    try:
        import simbench
    except ImportError:
        raise InputError(
            'needs the simbench extra; in the project\'s folder, pip install ".[simbench]"'
        ) from None
    if code not in simbench.collect_all_simbench_codes():
        raise InputError("is not a SimBench code; they look like 1-LV-rural1--0-sw or 1-MV-urban--2-no_sw")
    return simbench.get_simbench_net(code)
