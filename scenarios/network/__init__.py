"""The feeder of a scenario: a pandapower network, read once and kept as plain arrays."""

from scenarios.network.network import Network
from scenarios.network.reading import read_network

__all__ = ["Network", "read_network"]
