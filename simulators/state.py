"""Saved state as named arrays, so that a run can go on later without pickle."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

# Simulators replace their arrays and never write into them, so these are shared without copies.
Arrays = dict[str, NDArray[Any]]


def nest(name: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    return {f"{name}/{key}": value for key, value in arrays.items()}


def unnest(name: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    prefix = f"{name}/"
    return {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}
