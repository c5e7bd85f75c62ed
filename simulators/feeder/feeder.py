"""A network with a fleet on some of its buses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scenarios.arrays import Floats, Ints
from scenarios.errors import InputError
from scenarios.network import Network
from scenarios.network.circuit import Phasors
from scenarios.schema.values import ALL_PHASES, PHASES, phase_name
from simulators.feeder.sensitivity import BalancedSensitivities, PhaseSensitivities

_BATCH_VALUES = 2**18  # cases x nodes in one call, which bounds the memory


@dataclass(frozen=True)
class FeederState:
    """One minute's AC flow, in pandapower's order. If it diverged, every value is NaN.

    With three phases, the voltage is that of the phase nearest to a limit or furthest beyond it, and the
    loading is that of the most loaded phase. `by_phase` then has all of them.
    """

    converged: bool
    bus_vm_pu: Floats  # NaN for a bus that is out of service or cut off
    line_loading_percent: Floats
    trafo_loading_percent: Floats
    limit_loading_percent: Floats  # for each of Network.limit_ids, the larger end's flow over max_kw
    quantities: Floats  # those with limits, as in Feeder.names
    by_phase: dict[str, Floats] = field(default_factory=dict)  # bus_vm_a_pu, line_loading_a_percent, ...


class Feeder:
    """The evaluator's Grid, and the simulation's AC flow. No result depends on an earlier call.

    `fleet_kw` is constant power, consumed at unity power factor, with a column for each place: a bus of
    `fleet_buses` with its phase in `fleet_phases`, which is 0 to 2 for a to c, or 3 (the default) for all.
    The evaluator calls these places buses, and knows nothing of phases.
    """

    def __init__(
        self, network: Network, fleet_buses: ArrayLike, fleet_phases: ArrayLike = ALL_PHASES
    ) -> None:
        self.network = network
        self.fleet_buses: Ints = np.array(fleet_buses, np.int64, ndmin=1)
        if problems := [problem for bus in self.fleet_buses if (problem := network.bus_problem(bus))]:
            raise InputError(*problems)
        self.names: Sequence[str] = network.limits.names
        self.lower: Floats = network.limits.lower
        self.upper: Floats = network.limits.upper
        self.tolerance: Floats = network.limits.tolerance
        self.elements: Ints = network.limits.elements  # equal for quantities of the same bus or branch
        self.buses = len(self.fleet_buses)
        circuit, limits = network.circuit, network.limits
        self._columns = network.bus_columns(self.fleet_buses)
        self._nodes = circuit.bus_nodes[self._columns]
        self._shares = circuit.phase_shares(np.broadcast_to(fleet_phases, self.buses))
        self._one_node_each = circuit.phases == 1 and len(np.unique(self._nodes)) == self.buses
        self._batch = max(1, _BATCH_VALUES // circuit.nodes)
        self._engine = network.start_engine()
        self._just_solved: dict[tuple[int, bytes], Phasors] = {}  # the last batch of `flow`
        self._linearisation = (
            BalancedSensitivities(circuit, limits, self._nodes[:, 0])
            if circuit.phases == 1
            else PhaseSensitivities(circuit, limits, self._nodes, self._shares)
        )

    def solve(self, minute: int, fleet_kw: Floats) -> FeederState:
        flows = {name: rows[0] for name, rows in self.solve_many([minute], [fleet_kw]).items()}
        own: dict[str, Any] = {one.name: flows.pop(one.name) for one in fields(FeederState)[:-1]}
        return FeederState(bool(own.pop("converged")), **own, by_phase=flows)

    def solve_many(self, minutes: ArrayLike, fleet_kw: ArrayLike) -> dict[str, NDArray[Any]]:
        """The fields of `FeederState` and those of its `by_phase`, with a row for each case."""
        states, fleet_kw = self._cases(minutes, fleet_kw)
        batches = [slice(first, first + self._batch) for first in range(0, len(states), self._batch)]
        parts = [self._measured(self._voltages(self._demand_kva(states[at], fleet_kw[at]))) for at in batches]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _measured(self, voltage: Phasors) -> dict[str, NDArray[Any]]:
        circuit, cases = self.network.circuit, len(voltage)
        quantities, loading = self.network.limits.measure(voltage)
        converged = np.asarray(~np.isnan(voltage).any(axis=1))
        loading[~converged] = np.nan
        vm_pu = np.where(circuit.bus_nodes >= 0, np.abs(voltage)[:, circuit.bus_nodes], np.nan)
        off_pu = np.abs(vm_pu - (self.lower[0] + self.upper[0]) / 2)  # a voltage comes first
        loading, lines = loading.reshape(cases, -1, circuit.phases), len(circuit.line_ids)
        line, trafo = loading[:, :lines], loading[:, lines : lines + len(circuit.trafo_ids)]
        flows = slice(len(self.names) - len(self.network.limits.flow_ends), None)
        shares = np.abs(quantities[:, flows] / self.upper[flows]).reshape(cases, -1, 2)
        return {
            "converged": converged,
            "bus_vm_pu": np.take_along_axis(vm_pu, off_pu.argmax(axis=2, keepdims=True), 2)[..., 0],
            "line_loading_percent": line.max(axis=2),
            "trafo_loading_percent": trafo.max(axis=2),
            "limit_loading_percent": 100 * shares.max(axis=2),
            "quantities": quantities,
            **self._by_phase(bus_vm_pu=vm_pu, line_loading_percent=line, trafo_loading_percent=trafo),
        }

    def power_at_buses(self, fleet_kw: Floats) -> dict[str, Floats]:
        """From minutes x places to minutes x all buses: "fleet_kw", and on three phases "fleet_a_kw" too."""
        power_kw = np.zeros((len(fleet_kw), len(self.network.bus_ids), self.network.phases))
        np.add.at(power_kw.swapaxes(0, 1), self._columns, fleet_kw.T[..., None] * self._shares[:, None])
        return {"fleet_kw": power_kw.sum(axis=2), **self._by_phase(fleet_kw=power_kw)}

    def _by_phase(self, **arrays: Floats) -> dict[str, Floats]:
        """Split along the last axis. Nothing, if the flow is balanced."""
        phases = PHASES if self.network.phases == 3 else ()
        return {
            phase_name(name, phase): values[..., place]
            for name, values in arrays.items()
            for place, phase in enumerate(phases)
        }

    def flow(self, minutes: Ints, fleet_kw: Floats) -> Floats:
        """Solve the AC power flow for several cases.

        Parameters
        ----------
        minutes : ndarray of int
            Each case's minute from the run's start, which sets the background load.
        fleet_kw : ndarray
            The fleet's consumption in kW, as cases x places.

        Returns
        -------
        ndarray
            Cases x the quantities of `names`, in pu, percent or kW. A case that diverges is a row of NaN.
        """
        states, fleet_kw = self._cases(minutes, fleet_kw)
        seen: dict[tuple[int, bytes], int] = {}
        keys = zip(states.tolist(), map(np.ndarray.tobytes, fleet_kw), strict=True)
        first = np.array([seen.setdefault(key, case) for case, key in enumerate(keys)], np.int64)
        distinct = np.array(list(seen.values()), np.int64)
        quantities, distinct_keys = np.empty((len(states), len(self.names))), list(seen)
        for start in range(0, len(distinct), self._batch):
            cases = distinct[start : start + self._batch]
            voltage = self._voltages(self._demand_kva(states[cases], fleet_kw[cases]))
            quantities[cases], _ = self.network.limits.measure(voltage)
            self._just_solved = dict(zip(distinct_keys[start : start + self._batch], voltage, strict=True))
        return quantities[first]

    def sensitivity(self, minute: int, fleet_kw: Floats) -> Floats:
        """The change of each limited quantity for 1 kW more at each place, from the AC flow's Jacobian.

        Parameters
        ----------
        minute : int
            From the run's start.
        fleet_kw : ndarray
            The operating point: the fleet's consumption at each place, in kW.

        Returns
        -------
        ndarray
            Quantities x places, in each quantity's unit per kW. NaN if the flow diverges.
        """
        states, cases_kw = self._cases([minute], [fleet_kw])
        demand_kva = self._demand_kva(states, cases_kw)
        # Limits are linearised where a flow has just broken them, and a single solve is mostly overhead.
        if (voltage := self._just_solved.get((int(states[0]), cases_kw.tobytes()))) is None:
            voltage = self._voltages(demand_kva)[0]
        if np.isnan(voltage).any():
            return np.full((len(self.names), self.buses), np.nan)
        return self._linearisation.at(voltage, demand_kva[0])

    def _cases(self, minutes: ArrayLike, fleet_kw: ArrayLike) -> tuple[Ints, Floats]:
        minutes, fleet_kw = np.asarray(minutes, np.int64), np.asarray(fleet_kw, float)
        if fleet_kw.shape != (len(minutes), self.buses):
            raise ValueError(
                f"fleet_kw must be cases x buses, {len(minutes)} x {self.buses}, not {fleet_kw.shape}"
            )
        return self.network.background.states(minutes), fleet_kw

    def _demand_kva(self, states: Ints, fleet_kw: Floats) -> Phasors:
        demand_kva = self.network.background.demand_kva(states)
        if self._one_node_each:
            demand_kva.real[:, self._nodes[:, 0]] += fleet_kw
        else:
            np.add.at(demand_kva.T, self._nodes, fleet_kw.T[:, None] * self._shares[..., None])
        return demand_kva

    def _voltages(self, demand_kva: Phasors) -> Phasors:
        # power-grid-model reads NaN as "leave unchanged", which would pass for a result.
        known = np.isfinite(demand_kva).all(axis=1)
        if known.all():
            return self._engine.voltages(demand_kva)
        voltage = np.full((len(demand_kva), self.network.circuit.nodes), complex(np.nan, np.nan))
        if known.any():
            voltage[known] = self._engine.voltages(demand_kva[known])
        return voltage
