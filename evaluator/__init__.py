"""Compute a window's band and its plan, and judge tracking against it. Works alone, from arrays."""

from evaluator.band import Band, Plan
from evaluator.tracking import judge
from evaluator.window import Grid, Rooms, Settings, Stores, Window

__all__ = ["Band", "Grid", "Plan", "Rooms", "Settings", "Stores", "Window", "judge"]
