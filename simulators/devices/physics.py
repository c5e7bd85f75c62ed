"""How the devices of all kinds answer their setpoints for one minute, and how they protect themselves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from scenarios.arrays import Flags, Floats
from scenarios.errors import InputError
from scenarios.study import Study
from simulators.devices.demand import Demand
from simulators.devices.kinds import KINDS
from simulators.devices.layout import Layout
from simulators.devices.model import Conditions, DeviceModel, Limits, clip
from simulators.state import Arrays, unnest

# Protection ignores this much (C or kWh) beyond a limit: a solver's plan rides on it only to within rounding.
_SLACK = 1e-5
_OVERRIDE_KW = 1e-3  # a smaller override is a solver's rounding too

_IN_USE: WeakValueDictionary[int, Physics] = WeakValueDictionary()  # by the id of the study


def joined(arrays: Iterable[Any]) -> Any:
    """The kinds' arrays as one over all devices."""
    return np.concatenate(list(arrays))


def of_a_kind(kinds: Iterable[dict[str, Any]], name: str) -> Any:
    """The value of the first kind that has one of this name, as an attribute."""
    for values in kinds:
        if name in values:
            return values[name]
    raise AttributeError(name)


@dataclass(frozen=True)
class FleetState:
    """The devices' state at a minute's start. A kind's own, such as `running`, is an attribute too."""

    kinds: tuple[Arrays, ...]
    output_kw: Floats  # where a lagging response has got to; NaN after running uncontrolled

    @property
    def level(self) -> Floats:
        """Each device's temperature (C) or stored energy (kWh)."""
        level: Floats = np.concatenate([state["level"] for state in self.kinds])
        return level

    def __getattr__(self, name: str) -> Any:
        return of_a_kind(vars(self).get("kinds", ()), name)


@dataclass(frozen=True)
class FleetConditions:
    """The devices' surroundings in one minute. A kind's values, such as `setpoint_c`, are attributes too."""

    minute: int
    present: Flags
    kinds: tuple[Conditions, ...]

    @classmethod
    def of(cls, kinds: Iterable[Conditions]) -> FleetConditions:
        kinds = tuple(kinds)
        return cls(kinds[0].minute, np.concatenate([now.present for now in kinds]), kinds)

    def with_everyone(self) -> FleetConditions:
        """As if every device were present."""
        return self.of(Conditions(now.minute, np.ones_like(now.present), now.values) for now in self.kinds)

    def __getattr__(self, name: str) -> Any:
        return of_a_kind((now.values for now in vars(self).get("kinds", ())), name)


class Response(NamedTuple):
    power_kw: Floats
    asked_kw: Floats  # the mean of the setpoints that the device held
    wanted_kw: Floats  # what it would have drawn without protection, after rounding and lag
    limits: Limits
    state: FleetState  # at the minute's end


class Physics:
    """Holds parameters only: those of the true devices for a seed, and of the forecast for None."""

    def __init__(self, study: Study, seed: int | None) -> None:
        self._study = study  # keeps its id from being used again
        self.layout = layout = Layout(study)
        self.models = models = _models(study, seed)
        self.parts = [
            slice(layout.parts[one.kinds[0]].start, layout.parts[one.kinds[-1]].stop) for one in models
        ]
        self.min_kw: Floats = joined(model.min_kw for model in models)
        self.max_kw: Floats = joined(model.max_kw for model in models)
        self.min_charge_kw: Floats = joined(model.min_charge_kw for model in models)
        self.relay, self.cycle_min = np.zeros(layout.size, bool), np.ones(layout.size)
        for model, part in zip(models, self.parts, strict=True):
            if model.switches:
                self.relay[part][model.switches.units] = True
                self.cycle_min[part] = np.maximum(model.switches.cycle_min, 1)
        self.units = self.relay.nonzero()[0]
        self.level_per_kw: Floats = joined(model.level_per_kw for model in models)
        self._slack_kw = _SLACK / self.level_per_kw
        self.capped: Flags = joined(np.full(model.size, model.capped) for model in models)
        self._any_lag = bool(layout.lag_min.any())
        self._any_min_charge = bool(self.min_charge_kw.any())
        self.rough = self._any_lag or self._any_min_charge or any(model.rough for model in models)

    @staticmethod
    def of_forecast(study: Study) -> Physics:
        """`Physics(study, None)`, shared while it is in use, since a run would hold seven copies."""
        if (physics := _IN_USE.get(id(study))) is None:
            physics = _IN_USE[id(study)] = Physics(study, None)
        return physics

    def each(
        self, state: FleetState, now: FleetConditions
    ) -> Iterator[tuple[DeviceModel, slice, Arrays, Conditions]]:
        return zip(self.models, self.parts, state.kinds, now.kinds, strict=True)

    def conditions(self, minute: int, state: FleetState | None = None) -> FleetConditions:
        states = state.kinds if state else [{}] * len(self.models)
        return FleetConditions.of(
            [model.conditions(minute, own) for model, own in zip(self.models, states, strict=True)]
        )

    def initial(self, now: FleetConditions) -> FleetState:
        kinds = tuple(model.initial(own) for model, own in zip(self.models, now.kinds, strict=True))
        return FleetState(kinds, np.full(self.layout.size, np.nan))

    def baseline_kw(self, now: FleetConditions) -> Floats:
        """For each device, if it were present."""
        return np.concatenate(
            [model.baseline_kw(own) for model, own in zip(self.models, now.kinds, strict=True)]
        )

    def full_kw(self, now: FleetConditions) -> Floats:
        """What each device draws at full load in these conditions."""
        return np.concatenate([model.full_kw(own) for model, own in zip(self.models, now.kinds, strict=True)])

    def limits(self, state: FleetState, now: FleetConditions, later_min: Floats | None = None) -> Limits:
        """`later_min` (for each device) moves the minute that deadlines are counted from."""
        kinds = [
            model.limits(own, conditions, 0.0 if later_min is None else later_min[part])
            for model, part, own, conditions in self.each(state, now)
        ]
        return kinds[0] if len(kinds) == 1 else Limits(*map(np.concatenate, zip(*kinds, strict=True)))

    def relay_states(self, state: FleetState, now: FleetConditions) -> tuple[Flags, Floats, Flags, Flags]:
        """For each on/off unit: whether it runs, when it may switch, and whether it would be on, and off."""
        (running, can_on, can_off), free_min = (
            np.zeros((3, self.layout.size), bool),
            np.zeros(self.layout.size),
        )
        for model, part, own, conditions in self.each(state, now):
            if model.switches:
                running[part], free_min[part] = own["running"], own["free_min"]
                can_on[part], can_off[part] = model.switches.choices(own, conditions)
        return running, free_min, can_on, can_off

    def respond(self, state: FleetState, now: FleetConditions, demand: Demand) -> Response:
        limits, units = self.limits(state, now), self.units
        own_kw = limits.uncontrolled_kw
        if len(units):
            switched_kw = joined(
                model.switches.uncontrolled_kw(own, conditions) if model.switches else own_kw[part]
                for model, part, own, conditions in self.each(state, now)
            )
            own_kw = np.where(self.relay, switched_kw, own_kw)
        own_kw = own_kw * now.present  # a lagging device that is off reports no power that it never drew
        alone = np.isnan(demand.start_kw)
        if len(demand.at) or np.count_nonzero(alone) < len(alone):
            asked_kw, demand = self._taken(demand, alone, own_kw, self.full_kw(now))
        else:
            asked_kw, demand = own_kw, Demand(own_kw)
        kinds, output_kw = list(state.kinds), state.output_kw
        for place, (model, part, own, conditions) in enumerate(self.each(state, now) if len(units) else ()):
            if model.switches:
                switched, kinds[place] = model.switches.switch(demand.part(part), own, conditions)
                demand = demand.with_part(part, switched)
        if self._any_lag:
            alone[units] = False
            output_kw = np.where(alone, demand.start_kw, np.where(np.isnan(output_kw), own_kw, output_kw))
            wanted_kw, output_kw = demand.lagged_kw(output_kw, self.layout.lag_min)
        else:
            wanted_kw = demand.mean_kw()

        power_kw = self._protect(wanted_kw, limits)
        power_kw[units] = wanted_kw[units]  # their relays protect them
        power_kw = np.where(now.present, power_kw, 0.0)
        after = self.advance(FleetState(tuple(kinds), output_kw), now, power_kw)
        return Response(power_kw, asked_kw, wanted_kw, limits, after)

    def _taken(self, demand: Demand, alone: Flags, own_kw: Floats, full_kw: Floats) -> tuple[Floats, Demand]:
        """The mean setpoints, and the demand within the ratings. A device that is alone takes `own_kw`."""
        start_kw, device, at, power_kw = demand
        within_kw = self._feasible_kw(start_kw, full_kw, slice(None))
        if np.count_nonzero(alone):
            start_kw, within_kw = np.where(alone, own_kw, start_kw), np.where(alone, own_kw, within_kw)
        landing_kw = self._feasible_kw(power_kw, full_kw, device) if len(at) else power_kw
        return Demand(start_kw, device, at, power_kw).mean_kw(), Demand(within_kw, device, at, landing_kw)

    def overridden(self, response: Response, now: FleetConditions, held_kw: Floats) -> Flags:
        """The devices whose protection overrode their setpoint. `held_kw` is that at the minute's end.

        The setpoint must itself ask for what the device refuses. So lag, and rounding to on, off or the
        least charging power, do not count.
        """
        if not np.count_nonzero(holding := now.present & ~np.isnan(held_kw)):
            return holding
        asked_kw, power_kw, limits = response.asked_kw, response.power_kw, response.limits
        strays = holding & (np.abs(power_kw - asked_kw) > _OVERRIDE_KW)
        if not (len(self.units) or np.count_nonzero(strays)):
            return strays
        forced_kw = power_kw - response.wanted_kw
        raised = (forced_kw > _OVERRIDE_KW) & (asked_kw < limits.least_kw - _OVERRIDE_KW)
        lowered = (forced_kw < -_OVERRIDE_KW) & (asked_kw > limits.most_kw + _OVERRIDE_KW)
        raised |= asked_kw < self.min_kw - _OVERRIDE_KW
        lowered |= asked_kw > np.where(self.relay, self.max_kw, self.full_kw(now)) + _OVERRIDE_KW
        refused = (raised & ~self.capped) | lowered
        for model, part, own, conditions in self.each(response.state, now):
            if model.switches:
                told_on = held_kw[part] > model.full_kw(conditions) / 2
                refused[part] |= self.relay[part] & (own["running"] != told_on)
        overridden: Flags = holding & refused
        return overridden

    def left_alone(self, state: FleetState, now: FleetConditions, then: FleetConditions) -> FleetState:
        """The state after a minute without control, with on/off units taken at their mean power."""
        kinds = []
        for model, own, met, coming in zip(self.models, state.kinds, now.kinds, then.kinds, strict=True):
            power_kw = model.limits(own, met, 0.0).uncontrolled_kw * met.present
            kinds.append(model.arrive(model.advance(own, met, power_kw), met, coming))
        return FleetState(tuple(kinds), state.output_kw)

    def advance(self, state: FleetState, now: FleetConditions, power_kw: Floats) -> FleetState:
        """The state after a minute at this power."""
        kinds = (
            model.advance(own, conditions, power_kw[part])
            for model, part, own, conditions in self.each(state, now)
        )
        return FleetState(tuple(kinds), state.output_kw)

    def arrive(self, state: FleetState, before: FleetConditions, now: FleetConditions) -> FleetState:
        """The state once the devices that come between these two minutes are there."""
        kinds = zip(self.models, state.kinds, before.kinds, now.kinds, strict=True)
        return FleetState(
            tuple(model.arrive(own, left, met) for model, own, left, met in kinds), state.output_kw
        )

    def saved(self, kinds: Iterable[Arrays]) -> Arrays:
        """Each kind's arrays under its name."""
        return {
            f"{model.name}/{key}": np.asarray(value)
            for model, own in zip(self.models, kinds, strict=True)
            for key, value in own.items()
        }

    def loaded(self, saved: Arrays) -> tuple[Arrays, ...]:
        return tuple(unnest(model.name, saved) for model in self.models)

    def _feasible_kw(self, power_kw: Floats, full_kw: Floats, devices: slice | np.ndarray) -> Floats:
        power_kw = clip(power_kw, self.min_kw[devices], full_kw[devices])
        if not self._any_min_charge:
            return power_kw
        return np.where(power_kw < self.min_charge_kw[devices], np.minimum(power_kw, 0.0), power_kw)

    def _protect(self, wanted_kw: Floats, limits: Limits) -> Floats:
        least_kw = limits.least_kw
        too_low = wanted_kw < least_kw - self._slack_kw
        if self._any_min_charge:
            least_kw = np.where(least_kw > 0, clip(self.min_charge_kw, least_kw, limits.most_kw), least_kw)
        too_high = wanted_kw > limits.most_kw + self._slack_kw
        return np.where(too_low, least_kw, np.where(too_high, limits.most_kw, wanted_kw))


def _models(study: Study, seed: int | None) -> list[DeviceModel]:
    """A model for each kind that has devices, in the layout's order."""
    model_of = {kind: model for model in KINDS.values() for kind in model.kinds}
    used = [kind for kind, devices in study.devices.items() if len(devices)]
    if unknown := [kind for kind in used if kind not in model_of]:
        raise InputError(
            f"{unknown[0]}: no simulator knows this kind; give one to simulators.kinds.register_kind"
        )
    return [model(study, seed) for model in dict.fromkeys(model_of[kind] for kind in used)]
