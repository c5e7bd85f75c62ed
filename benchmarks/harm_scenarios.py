"""Drawn scenarios in which a band could do harm later, and harm counted from raw arrays."""

from pathlib import Path

import numpy as np

from benchmarks.fleets import write_tables
from scenarios.loading import load_study
from simulators.devices import Devices
from simulators.study_feeder import make_feeder

NETWORK, FAR_BUSES = "create_cigre_network_lv", [12, 16, 17, 19]
TOLERANCE = 0.001  # C or kWh; and of a feeder's rating


def _clock(minute):
    return f"{int(minute) // 60 % 24:02}:{int(minute) % 60:02}"


def _rooms(rng, start_min, duration_min, ambient_c):
    heating = ambient_c < 18
    resistance, setpoint_c = rng.uniform(2, 6), 20 if heating else 24
    holding_kw = abs(setpoint_c - ambient_c) / (3 * resistance)
    table = {
        "count": int(rng.integers(1, 8)),
        "mode": "heating" if heating else "cooling",
        "rated_kw": [holding_kw * share for share in rng.choice([(1.05, 1.3), (1.3, 2), (2, 4)])],
        "resistance_c_per_kw": resistance,
        "capacitance_kwh_per_c": [float(share) for share in rng.choice([1, 3, 8]) * np.array([0.8, 1.2])],
        "cop": 3,
        "setpoint_c": setpoint_c,
        "comfort_c": float(rng.choice([0.5, 1, 1, 2])),
    }
    event_min = start_min + rng.uniform(0.2, 0.9) * min(duration_min, 1400)
    if (kind := rng.random()) < 0.35:
        length_min = rng.choice([20, 60, 180, 480])
        table |= {"off_at": _clock(event_min), "on_at": _clock(event_min + length_min)}
        table["idle"] = str(rng.choice(["drift", "drift", "held"]))
    elif kind < 0.75:
        change_c = table["comfort_c"] * rng.choice([0.5, 1, 1, 1.5, 2]) * rng.choice([1, 1, -1])
        back_min = event_min + rng.choice([120, 480, 900])
        table["setpoints"] = {_clock(event_min): setpoint_c + change_c, _clock(back_min): setpoint_c}
    return table


def _cars(rng, start_min, duration_min):
    arrival_min = start_min + rng.choice([0, rng.uniform(0, 0.8) * min(duration_min, 1400)])
    stay_min, charge_kw = rng.uniform(60, 720), float(rng.choice([3.7, 11, 22]))
    return {
        "count": int(rng.integers(1, 5)),
        "charge_kw": charge_kw,
        "discharge_kw": charge_kw * (rng.random() < 0.2),
        "min_kwh": 0,
        "max_kwh": 100,
        "initial_kwh": 10,
        "target_kwh": min(100, 10 + rng.uniform(0.1, 0.8) * charge_kw * stay_min / 60),
        "efficiency": float(rng.choice([0.9, 1])),
        "arrival": _clock(arrival_min),
        "departure": _clock(arrival_min + stay_min),
    }


def _tanks(rng, start_min, duration_min):
    times = start_min + rng.uniform(0.1, 0.95, 2) * min(duration_min, 1400)
    return {
        "count": int(rng.integers(1, 6)),
        "rated_kw": float(rng.choice([1, 2, 3])),
        "volume_l": [150, 300],
        "loss_w_per_c": 2,
        "setpoint_c": 60,
        "min_c": 45,
        "max_c": 70,
        "draws": {_clock(at): rng.uniform(20, 80) for at in times},
        "draw_delay_min": [0, int(rng.choice([0, 60]))],
    }


def draw_tables(seed):
    """A scenario without its feeder's limits, which `write_scenario` fits to it."""
    rng = np.random.default_rng([seed, 10])
    period_min = int(rng.choice([5, 10, 15, 15, 15, 30, 60]))
    periods = int(rng.choice([2, 4])) if period_min > 5 else 12
    duration_min = int(rng.choice([360, 480, 720, 1560], p=[0.35, 0.3, 0.2, 0.15]))
    sunny = rng.random() < 0.25
    start_min = 60 * int(rng.integers(5, 10) if sunny else rng.integers(0, 24))
    ambient_c = float(rng.choice([-5, 2, 10, 33]))
    window_min = period_min * periods
    overlapping = rng.random() < 0.25 and duration_min < 1000
    tables = {
        "seed": seed,
        "time": {
            "start": f"2024-01-15T{_clock(start_min)}:00",
            "duration_min": duration_min,
            "period_min": period_min,
            "window_min": window_min,
            "update_min": window_min // 2 if overlapping else window_min,
        },
        "weather": {"ambient_c": ambient_c},
        "evaluation": {"storage_step_min": int(rng.choice([1, 5, period_min, period_min]))},
        "tcl": [_rooms(rng, start_min, duration_min, ambient_c) for _ in range(rng.integers(0, 3))],
        "ev": [_cars(rng, start_min, duration_min) for _ in range(rng.choice([0, 1, 2, 3]))],
        "water_heater": [_tanks(rng, start_min, duration_min) for _ in range(rng.random() < 0.3)],
    }
    if rng.random() < 0.4 or not (tables["tcl"] or tables["ev"]):
        power_kw = rng.uniform(5, 20)
        max_kwh = power_kw * rng.uniform(1, 4)
        keys = {"charge_kw": power_kw, "discharge_kw": power_kw, "max_kwh": max_kwh, "efficiency": 0.95}
        tables["battery"] = [{**keys, "min_kwh": 0, "initial_kwh": max_kwh * rng.uniform(0.2, 0.8)}]
    if sunny:
        output = {"06:00": 0, "12:00": 1, "18:00": 0}
        curtailable = float(rng.choice([0, 0, 0.2, 1]))
        tables["pv"] = [
            {"count": 4, "rated_kw": [15, 40], "daily_output": output, "curtailable": curtailable}
        ]
    if sunny or rng.random() < 0.7:
        tables["feeder"] = {"network": NETWORK, "load_scale": float(rng.choice([0, 0.1]))}
        for name in ("tcl", "ev", "water_heater", "battery", "pv"):
            for table in tables.get(name, ()):
                table["bus"] = rng.permutation(FAR_BUSES).tolist()
    return tables, rng


def write_scenario(folder, seed):
    """The limits lie near what the uncontrolled fleet needs: a little above that, or well below."""
    tables, rng = draw_tables(seed)
    path = Path(folder) / f"harm-{seed}.toml"
    if "feeder" in tables:
        feeder = tables["feeder"]
        feeder |= {"limits": [{"trafo": 0, "max_kw": 1000}], "v_min_pu": 0.7, "v_max_pu": 1.3}
        if rng.random() < 0.25:  # an evening peak of the background, or any other hour's
            first_min = int(rng.uniform(0.3, 0.8) * tables["time"]["duration_min"])
            rows = f"minute,kw\n0,5\n{first_min},{rng.uniform(15, 50):.1f}\n{first_min + 70},5\n9999,5\n"
            path.with_suffix(".csv").write_text(rows)
            feeder["profiles"] = [{"file": path.with_suffix(".csv").name, "unit": "kw", "bus": 16}]
        write_tables(path, tables)
        arrays, share = uncontrolled(load_study(path)), rng.choice([0.6, 0.75, 0.9, 1.02, 1.1])
        if "pv" in tables:
            feeder["v_max_pu"] = 1.001 + max(share, 0.85) * max(np.nanmax(arrays["feeder/bus_vm_pu"]) - 1, 0)
        elif rng.random() < 0.25:
            feeder["v_min_pu"] = 0.999 - share * (1 - np.nanmin(arrays["feeder/bus_vm_pu"]))
        else:
            feeder["limits"][0]["max_kw"] = max(share * 10 * arrays["feeder/limit_loading_percent"].max(), 2)
    write_tables(path, tables)
    return path


def uncontrolled(study):
    """The arrays that `harm` needs, of a run without any setpoint."""
    minutes, feeder = study.scenario.time.duration_min, make_feeder(study)
    devices = Devices(study, study.scenario.seed, minutes)
    records = [devices.step({}) for _ in range(minutes)]
    rows = {name: np.array([record[name] for record in records]) for name in records[0]}
    parts = devices.layout.parts
    arrays = {
        "devices/tcl/temperature_c": rows["level"][:, parts["tcl"]],
        "devices/tcl/setpoint_c": rows.get("rooms/setpoint_c", np.zeros((minutes, 0))),
        "devices/tcl/on": rows["present"][:, parts["tcl"]],
        "devices/water_heater/temperature_c": rows["level"][:, parts["water_heater"]],
        "devices/battery/energy_kwh": rows["level"][:, parts["battery"]],
        "devices/ev/energy_kwh": rows["level"][:, parts["ev"]],
    }
    if feeder:
        states = [feeder.solve(minute, fleet_kw) for minute, fleet_kw in enumerate(rows["fleet_kw"])]
        for name in ("bus_vm_pu", "line_loading_percent", "trafo_loading_percent", "limit_loading_percent"):
            arrays[f"feeder/{name}"] = np.array([getattr(state, name) for state in states])
    return arrays


def harm(study, arrays):
    """By kind of harm, every excess in tolerances, from temperatures, energies and flows alone."""
    tanks, visits = study.devices["water_heater"], study.visits

    def beyond(values, lowest, highest):
        return np.maximum(np.maximum(lowest - values, values - highest), 0)

    off_c = arrays["devices/tcl/temperature_c"] - arrays["devices/tcl/setpoint_c"]
    left = visits.departure_min <= study.scenario.time.duration_min
    left_kwh = arrays["devices/ev/energy_kwh"][visits.departure_min[left] - 1, visits.car[left]]
    found = {
        "rooms": arrays["devices/tcl/on"] * beyond(off_c, -study.tcls.comfort_c, study.tcls.comfort_c),
        "tanks": beyond(arrays["devices/water_heater/temperature_c"], tanks.min_c, tanks.max_c),
        "batteries": beyond(
            arrays["devices/battery/energy_kwh"], study.batteries.min_kwh, study.batteries.max_kwh
        ),
        "cars": np.maximum(visits.target_kwh[left] - left_kwh, 0),
    }
    if feeder := study.scenario.feeder:
        loadings = [arrays[f"feeder/{name}_loading_percent"] for name in ("line", "trafo", "limit")]
        found["loading"] = np.maximum(np.nan_to_num(np.hstack(loadings), nan=1e9) / 100 - 1, 0)
        found["voltage"] = 10 * beyond(arrays["feeder/bus_vm_pu"], feeder.v_min_pu, feeder.v_max_pu)
    return {name: excess / TOLERANCE for name, excess in found.items()}
