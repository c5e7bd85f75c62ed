"""Keep what was derived from a minute's conditions, which several steps ask for and which often last."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

Given = TypeVar("Given")
Derived = TypeVar("Derived")

_KEPT = 4  # the forecast's model meets the planned, the reported and the believed conditions in turn


class Recent(Generic[Given, Derived]):
    """A function that keeps its results for the last few objects that it was given. Neither may change."""

    def __init__(self, derive: Callable[[Given], Derived]) -> None:
        self._derive = derive
        self._kept: list[tuple[Given, Derived]] = []

    def __call__(self, given: Given) -> Derived:
        for known, derived in self._kept:
            if known is given:
                return derived
        derived = self._derive(given)
        self._kept = [(given, derived), *self._kept[: _KEPT - 1]]
        return derived
