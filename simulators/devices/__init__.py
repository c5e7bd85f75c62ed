"""The simulated devices. Arrays over all devices hold the TCLs, then the batteries, then the cars."""

from simulators.devices.fleet import Devices

__all__ = ["Devices"]
