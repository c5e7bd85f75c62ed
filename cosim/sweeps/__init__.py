"""A grid of runs: its plan, its folder, and the processes that work on it."""
