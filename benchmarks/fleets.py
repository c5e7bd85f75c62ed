"""Scenario files for the benchmarks: the bundled paper-day fleet, at any size."""

from pathlib import Path

PAPER_FLEET = Path(__file__).parents[1] / "tests" / "cases" / "paper-fleet.toml"


def scaled_fleet(folder: Path, tcls: int, feeder: str = "", buses: list[int] | None = None) -> Path:
    """Drawn from the paper's ranges, with a battery for each 50 TCLs and a car for each 25."""
    bus = f"bus = {buses}" if buses else ""
    rooms = "".join(
        f"""
[[tcl]]
count = {count}
{bus}
mode = "heating"
rated_kw = {rated_kw}
resistance_c_per_kw = [1.5, 2.5]
capacitance_kwh_per_c = [1.5, 2.5]
cop = 2.5
on_at = ["07:00", "10:00"]
off_at = ["17:00", "20:00"]
setpoint_c = 20
comfort_c = 1
initial_c = [19.5, 20.5]
idle = "held"
"""
        for count, rated_kw in ((tcls * 2 // 5, [2.5, 3.6]), (tcls * 3 // 5, [4.5, 6.5]))
    )
    path = folder / f"fleet-{tcls}{'-feeder' if feeder else ''}.toml"
    path.write_text(
        f"""format = 1
[time]
start = 2024-01-15T00:00:00
[weather]
ambient_c = 11
[evaluation]
storage_step_min = 15
{feeder}
{rooms}
[[battery]]
count = {tcls // 50}
{bus}
charge_kw = 20
discharge_kw = 20
min_kwh = 10
max_kwh = 50
initial_kwh = [25, 35]
efficiency = 0.9
self_discharge_per_h = 0.02
[[ev]]
count = {tcls // 25}
{bus}
charge_kw = 60
discharge_kw = 60
min_kwh = 10
max_kwh = 60
initial_kwh = [20, 35]
target_kwh = 50
efficiency = 0.9
arrival = ["07:00", "10:00"]
departure = ["17:00", "20:00"]
""",
        encoding="utf-8",
    )
    return path
