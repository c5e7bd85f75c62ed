"""What a kind of device gives the evaluator: its block of the common storage model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evaluator.interface.window import Flags, Floats, Ints, Settings, Window
from evaluator.model.problem import StorageModel


class Block(NamedTuple):
    """A kind's part of the storage model. Each field is minutes x devices, or broadcasts to that.

        state[k] = keep[k] state[k-1] + gain charge[k] - drain discharge[k] + drift[k]

    Attributes
    ----------
    min_kw, max_kw : array_like
        Limits on the power drawn, in kW. Both are 0 while a device is off or away.
    baseline_kw : array_like
        The power that counts as no flexible power, in kW.
    keep : array_like
        The share of the state that outlasts the minute; above 0.
    drift : array_like
        The change of state in the minute without any power, in the state's unit.
    floor, ceiling : array_like
        Limits on the state at the minute's end; infinite where there is none. The device protects them.
    goal : array_like
        The state that it heads for uncontrolled. Above that it rests, at 0 kW or at a negative baseline.
    """

    min_kw: Any
    max_kw: Any
    baseline_kw: Any = 0.0
    keep: Any = 1.0
    drift: Any = 0.0
    floor: Any = -np.inf
    ceiling: Any = np.inf
    goal: Any = -np.inf


def parameter(dtype: type = float, *, default: Any = None, by_minute: bool = False, sign: str = "") -> Any:
    """Declare a field of a `KindModel`, which is given as one value for all devices or one for each.

    Parameters
    ----------
    dtype : type
        `float`, `int` or `bool`.
    default : optional
        The value where none is given.
    by_minute : bool
        Whether it may also be minutes x devices, from the window's start. Read it with `at`.
    sign : {"", "positive", "not negative"}
        The values that are accepted.
    """
    return field(metadata={"dtype": dtype, "default": default, "by_minute": by_minute, "sign": sign})


def at(series: NDArray[Any], minutes: Ints) -> NDArray[Any]:
    """The rows of a forecast for these minutes. Its last row holds for all later ones."""
    rows: NDArray[Any] = series[np.minimum(minutes, len(series) - 1)]
    return rows


def _viewed(values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """`np.broadcast_to`, which is slow even where it only has to make a view read-only."""
    if values.shape != shape[len(shape) - values.ndim :] or values.size != math.prod(shape):
        return np.broadcast_to(values, shape)
    view = values.reshape(shape)
    view.flags.writeable = False
    return view


def _columns(devices: Ints | slice) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Takes them in row order, unlike indexing with a list. All else is slow on what that gives."""
    if isinstance(devices, slice):
        return lambda values: values[..., devices]
    in_a_run = len(devices) and (devices[1:] - devices[:-1] == 1).all()
    index = slice(devices[0], devices[-1] + 1) if in_a_run else devices
    return lambda values: np.ascontiguousarray(values[..., index])


@dataclass(frozen=True, kw_only=True)
class KindModel:
    """The devices of one kind in one window, each as a store whose state rises with its power.

    Subclass it as a frozen, keyword-only dataclass whose fields are made by `parameter`. The first of them
    gives the number of devices. A subclass must have `name`, `initial`, `gain` and `block`. Minutes count
    from the window's start.

    Attributes
    ----------
    name : str
        Its key in `Window.devices`.
    move_blocking : bool
        Whether the fast engine may hold a device's power for several minutes while `keep` is constant.
    stores_energy : bool
        Whether the state is an energy that is kept for later use, as in a battery or a car.
    """

    name: ClassVar[str]
    move_blocking: ClassVar[bool] = False
    stores_energy: ClassVar[bool] = False

    window: Window
    settings: Settings
    bus: Ints = parameter(int, default=0)

    @property
    def initial(self) -> Floats:
        """Each device's state now."""
        raise NotImplementedError

    @property
    def gain(self) -> Floats:
        """The rise of the state for one minute at 1 kW; above 0."""
        raise NotImplementedError

    @property
    def drain(self) -> Floats:
        """The fall of the state for one minute at -1 kW; never less than `gain`."""
        return self.gain

    @property
    def has_later_needs(self) -> Flags:
        """False for a device that can keep all its limits from any state within them, which saves time."""
        return np.ones(len(self.bus), bool)

    def uncontrolled_state(self, level: Floats | None) -> Floats:
        """The state now had there been no control, from the kind's part of `Window.uncontrolled_level`."""
        return self.initial if level is None else level

    def block(self, minutes: Ints) -> Block:
        """The model in these minutes, which may lie after the window. Limits need not be reachable."""
        raise NotImplementedError

    def problems(self) -> Iterator[str]:
        """A sentence for each rule between fields that the input breaks."""
        yield from ()

    def resting_kw(self, minutes: Ints) -> Floats:
        """The calm trajectory that a narrowed band's plan keeps near."""
        return np.asarray(self.full_block(minutes).baseline_kw)

    def step_starts(self, fleet: StorageModel, part: slice) -> Flags | bool:
        """The minutes in which the devices, `part` of the finished model, may change their power."""
        return True

    def full_block(self, minutes: Ints) -> Block:
        """`block`, with every field as minutes x devices. The limits on the state and the goal are copies."""
        shape = (len(minutes), len(self.bus))

        def full(name: str, values: Any) -> Floats:
            shared = name not in ("floor", "ceiling", "goal") and np.shape(values) == shape
            return np.require(values if shared else np.broadcast_to(values, shape), float, ["C", "W"])

        return Block(*map(full, Block._fields, self.block(minutes)))

    def subset(self, devices: Ints | slice) -> Self:
        """The model of some of its devices."""
        if isinstance(devices, slice) and devices.indices(len(self.bus)) == (0, len(self.bus), 1):
            return self
        own, columns = (one.name for one in fields(self) if one.metadata), _columns(devices)
        some: dict[str, Any] = {name: columns(getattr(self, name)) for name in own}
        return replace(self, **some)

    @classmethod
    def read(
        cls, given: Mapping[str, ArrayLike], window: Window, settings: Settings, problems: list[str]
    ) -> Self:
        """Give every field its full shape, and add what is wrong to `problems`."""
        _, _, bus, *own = fields(cls)
        label = cls.name.capitalize() if cls.name in ("rooms", "stores") else f"devices[{cls.name!r}]"
        known = [one.name for one in (*own, bus)]
        problems += [
            f"{label} has no field {key}: use {', '.join(known)}." for key in given if key not in known
        ]
        size = np.shape(np.atleast_1d(given.get(own[0].name, 0)))[-1]
        arrays: dict[str, Any] = {}
        for one in (*own, bus):
            rule, where = one.metadata, f"{label}.{one.name}"
            if (value := given.get(one.name, rule["default"])) is None:
                problems.append(f"{where} is missing: give one value, or one for each device.")
                value = 1
            values: NDArray[Any] = np.asarray(value, dtype=rule["dtype"])
            shape = (max(1, len(values) if values.ndim > 1 else 1), size) if rule["by_minute"] else (size,)
            try:  # a view, since two days' forecast of a large fleet is too much to copy
                arrays[one.name] = values = _viewed(values, shape)
            except ValueError:
                problems.append(f"{where} has the shape {values.shape}: give one value, or {size}.")
                arrays[one.name] = values = np.ones(shape, values.dtype)
            if values.dtype == float and not np.isfinite(values).all():
                problems.append(f"{where} holds NaN or infinity: give finite numbers.")
            elif rule["sign"] == "positive" and (values <= 0).any():
                problems.append(f"{where} must be above 0.")
            elif rule["sign"] == "not negative" and (values < 0).any():
                problems.append(f"{where} must not be negative.")
        model = cls(window=window, settings=settings, **arrays)
        problems += model.problems()
        return model
