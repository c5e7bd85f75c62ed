"""Small scenarios, written into a test's folder."""

from pathlib import Path

import pytest

from scenarios.errors import InputError
from scenarios.loading import load_study

HEAD = "format = 1\n[time]\nstart = 2024-01-15T00:00:00\n"
BATTERY = """
[[battery]]
charge_kw = 20
discharge_kw = 20
min_kwh = 10
max_kwh = 50
initial_kwh = 30
efficiency = 0.9
"""
CAR = BATTERY.replace("battery", "ev") + 'arrival = "18:00"\ndeparture = "07:00"\ntarget_kwh = 45\n'
ROOM = """
[weather]
ambient_c = 5
[[tcl]]
rated_kw = 6
resistance_c_per_kw = 2
capacitance_kwh_per_c = 2
cop = 2.5
setpoint_c = 20
comfort_c = 1
"""
SESSIONS = '[[ev_sessions]]\nfile = "data.csv"\ncharge_kw = 7\n'
WEATHER = BATTERY + '[weather]\nfile = "data.csv"\n'
SIGNAL = BATTERY + '[dispatch]\nfile = "data.csv"\n'
TRACE = BATTERY + '[communication]\nfile = "data.csv"\n'


def write(folder: Path, tables: str, data: str | bytes | None = None) -> Path:
    if data is not None:
        (folder / "data.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    path = folder / "study.toml"
    path.write_text(HEAD + tables, encoding="utf-8")
    return path


def load(folder, tables, *overrides, data=None):
    return load_study(write(folder, tables, data), overrides)


def problems(folder, tables, *overrides, data=None) -> tuple[str, ...]:
    with pytest.raises(InputError) as caught:
        load(folder, tables, *overrides, data=data)
    return caught.value.problems


def problem(folder, tables, *overrides, data=None) -> str:
    """One fault must give one message."""
    (only,) = problems(folder, tables, *overrides, data=data)
    return only


def stays(study) -> list[tuple[int, int]]:
    return list(zip(study.visits.arrival_min.tolist(), study.visits.departure_min.tolist(), strict=True))
