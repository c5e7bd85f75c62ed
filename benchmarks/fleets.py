"""Scenario files for the benchmarks."""

import json
import math
from datetime import datetime
from pathlib import Path

PAPER_FLEET = Path(__file__).parents[1] / "tests" / "cases" / "paper-fleet.toml"

_MORNING, _EVENING = ["07:00", "10:00"], ["17:00", "20:00"]


def write_tables(path: Path, tables: dict) -> Path:
    """Write a scenario file with these top-level keys."""
    text = "".join(f"{key} = {_toml(value)}\n" for key, value in {"format": 1, **tables}.items())
    path.write_text(text, encoding="utf-8")
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return value.isoformat() if isinstance(value, datetime) else json.dumps(value)


def _rooms(count, **keys):
    return {"count": count, "mode": "heating", "setpoint_c": 20, **keys}


def _stores(count, power_kw, min_kwh, max_kwh, **keys):
    limits = {"charge_kw": power_kw, "discharge_kw": power_kw, "min_kwh": min_kwh, "max_kwh": max_kwh}
    return {"count": count, **limits, "efficiency": 0.9, **keys}


def scaled_fleet(folder: Path, tcls: int, feeder: dict | None = None, buses: list[int] | None = None) -> Path:
    """Drawn from the paper's ranges, with a battery for each 50 TCLs and a car for each 25."""
    bus = {"bus": buses} if buses else {}
    room = {"resistance_c_per_kw": [1.5, 2.5], "capacitance_kwh_per_c": [1.5, 2.5], "cop": 2.5, **bus}
    room |= {"on_at": _MORNING, "off_at": _EVENING, "comfort_c": 1, "initial_c": [19.5, 20.5], "idle": "held"}
    stay = {"arrival": _MORNING, "departure": _EVENING, "target_kwh": 50}
    tables = {
        "time": {"start": datetime(2024, 1, 15)},
        "weather": {"ambient_c": 11},
        "evaluation": {"storage_step_min": 15},
        **({"feeder": feeder} if feeder else {}),
        "tcl": [
            _rooms(tcls * 2 // 5, rated_kw=[2.5, 3.6], **room),
            _rooms(tcls * 3 // 5, rated_kw=[4.5, 6.5], **room),
        ],
        "battery": [_stores(tcls // 50, 20, 10, 50, initial_kwh=[25, 35], self_discharge_per_h=0.02, **bus)],
        "ev": [_stores(tcls // 25, 60, 10, 60, initial_kwh=[20, 35], **stay, **bus)],
    }
    return write_tables(folder / f"fleet-{tcls}{'-feeder' if feeder else ''}.toml", tables)


def overloaded_feeder(folder: Path) -> Path:
    """Twelve devices for 4 h, on a feeder where rooftop PV lifts the voltage beyond its limit around noon."""
    sun_kw = {minute: 56 * math.sin(math.pi * (minute % 1440 - 360) / 780) for minute in range(0, 4320, 15)}
    rows = "".join(f"{(minute - 540)},{max(kw, 0):.2f}\n" for minute, kw in sun_kw.items() if minute >= 540)
    (folder / "sun.csv").write_text("minute,kw\n" + rows, encoding="utf-8")
    buses = [12, 16, 17, 19]
    roofs = [{"file": "sun.csv", "kind": "pv", "unit": "kw", "bus": bus} for bus in buses]
    room = {"resistance_c_per_kw": [2.5, 5], "capacitance_kwh_per_c": [1.5, 5], "comfort_c": [0.2, 1.5]}
    stay = {"arrival": ["09:00", "10:30"], "departure": ["12:30", "16:00"], "target_kwh": 38}
    tables = {
        "time": {"start": datetime(2024, 1, 15, 9), "duration_min": 240, "window_min": 240},
        "weather": {"ambient_c": 12},
        "evaluation": {"objective": "sum", "storage_step_min": 15},
        "feeder": {
            "network": "create_cigre_network_lv",
            "load_scale": 0.1,
            "v_max_pu": 1.035,
            "profiles": roofs,
        },
        "tcl": [_rooms(6, bus=buses, rated_kw=[1.5, 2.5], cop=3, **room)],
        "battery": [_stores(2, 35, 2, 50, bus=[16, 19], initial_kwh=[5, 48])],
        "ev": [_stores(4, 11, 5, 60, bus=buses, discharge_kw=0, initial_kwh=[20, 30], **stay)],
    }
    return write_tables(folder / "overloaded.toml", tables)
