"""The feeder: its AC flow in each minute, and the sensitivities that the evaluator plans with."""

from simulators.feeder.feeder import Feeder, FeederState

__all__ = ["Feeder", "FeederState"]
