"""The simulated world: devices, channel, feeder, operator and aggregator."""
