"""The HTML pages of a run and of a sweep, and their figures."""
