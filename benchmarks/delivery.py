"""Delivery, width, comfort and time of `delivery_target` in several worlds, for docs/delivery.md.

Run: python -m benchmarks.delivery [WORLD ...] [--periods N] [--first-seed N] [--set KEY=VALUE ...]
A world is a name from WORLDS, or a scenario file, which is given the roughness of rough-day.
Each row takes a few minutes. The margins were developed on seeds below 100.
"""

import argparse
import time
import tomllib
from collections import Counter
from importlib.resources import files

from scipy.stats import binomtest

from cosim.loop.replay import replay
from scenarios.loading import load_study
from simulators.study_feeder import make_feeder

ROUGH_DAY = tomllib.loads((files("scenarios") / "bundled/rough-day.toml").read_text(encoding="utf-8"))
ROUGHNESS = {
    f"{table}.{key}": value
    for table in ("communication", "tracking", "dispatch", "forecast_error")
    for key, value in ROUGH_DAY[table].items()
} | {
    f"tcl.{key}": ROUGH_DAY["tcl"][0][key]
    for key in ("control", "min_cycle_min", "mass_capacitance_kwh_per_c", "mass_resistance_c_per_kw")
}
SUMMER = {"tcl.mode": "cooling", "weather.ambient_c": 33, "tcl.setpoint_c": 24, "tcl.initial_c": [23.5, 24.5]}
NOTICE = {"communication.protocol": "schedule", "dispatch.notice_s": 180}
BURSTS = {"communication.loss": 0.1, "communication.burst_min": 10}


def _any_start(seed):
    """Each half hour from 08:00 to 17:30 in turn."""
    return f"2024-01-15T{8 + seed % 20 // 2:02}:{30 * (seed % 2):02}"


WORLDS = {
    "rough-day": ("rough-day", {}, (0.9, 0.95, 0.99)),
    "notice": ("rough-day", NOTICE, (0.99,)),
    "delay-study": ("delay-study", {}, (0.99,)),
    "summer": ("rough-day", SUMMER, (0.9, 0.99)),
    "mild": ("rough-day", {"weather.ambient_c": 18}, (0.95,)),
    "short-runs": ("rough-day", {"time.duration_min": 30, "time.start": _any_start}, (0.99,)),
    "evening": ("rough-day", {"time.duration_min": 240, "time.start": "2024-01-15T16:00"}, (0.99,)),
    "bursts": ("rough-day", BURSTS, (0.95,)),
    "bursts-schedule": ("rough-day", BURSTS | {"communication.protocol": "schedule"}, (0.95,)),
    "steady-owners": ("rough-day", {"forecast_error.setpoint_changes_per_day": 0}, (0.95,)),
    "rougher-devices": ("rough-day", {}, (0.95,)),
    "rougher": ("rough-day", {}, (0.95,)),
}
# The tables whose keys are in truth twice what the scenario states.
DOUBLED = {"rougher-devices": ("forecast_error",), "rougher": ("forecast_error", "communication")}


def row(scenario, overrides, target, periods, seed, doubled=()):
    sums, costs_kw, runs = Counter(), Counter(), 0
    rougher = {key: 2 * value for key, value in ROUGHNESS.items() if key.startswith(doubled)}
    while sums["periods"] < periods:
        stated = {key: value(seed + runs) if callable(value) else value for key, value in overrides.items()}
        stated |= {"evaluation.delivery_target": target, "seed": seed + runs}
        study = load_study(scenario, stated)
        truth = load_study(scenario, stated | rougher) if rougher else None
        feeder, began = make_feeder(study), time.process_time()
        verdict = replay(study, feeder, truth=truth).verdict
        sums.update(
            seconds=time.process_time() - began,
            periods=verdict.periods,
            offered=verdict.periods_offered,
            delivered=verdict.periods_kept,
            not_firm=verdict.periods_not_firm,
            firm_missed=verdict.firm_periods_missed,
            width_kw=verdict.mean_width_kw,
            full_kw=verdict.delivery["full_width_kw"] if target else verdict.mean_width_kw,
            comfort=verdict.comfort_violations,
            all_comfort=verdict.controlled["comfort_minutes"],
            shadow_comfort=verdict.shadow["comfort_minutes"],
            all_c_min=verdict.controlled["comfort_excess_c_min"],
            shadow_c_min=verdict.shadow["comfort_excess_c_min"],
            room_minutes=len(study.tcls) * study.scenario.time.duration_min,
            other_harm=verdict.energy_violations + verdict.feeder_violations,
            short_kwh=verdict.ev_shortfall_kwh,
        )
        costs_kw.update(verdict.delivery["costs_kw"] if target else {})
        runs += 1
    low, high = binomtest(sums["delivered"], sums["offered"]).proportion_ci()
    costs = ", ".join(f"{cause} {kw / runs:.0f}" for cause, kw in costs_kw.items() if kw / runs >= 0.5)
    percent = {name: 100 * count / max(sums["room_minutes"], 1) for name, count in sums.items()}
    return (
        f"  {f'{target:.0%}' if target else 'full band'}: {sums['delivered']} of {sums['offered']} offered "
        f"({sums['periods']} in all, {sums['not_firm']} not firm, {sums['firm_missed']} firm ones missed) "
        f"= {sums['delivered'] / sums['offered']:.1%} "
        f"({low:.1%} to {high:.1%}), "
        f"{sums['width_kw'] / runs:.1f} of {sums['full_kw'] / runs:.1f} kW ({costs or 'no costs'}), "
        f"out of comfort for {percent['comfort']:.3f} % of room-minutes by control, "
        f"{percent['all_comfort']:.3f} % in all and {percent['shadow_comfort']:.3f} % in the shadow run "
        f"({sums['all_c_min'] / runs:.1f} and {sums['shadow_c_min'] / runs:.1f} C min a run), "
        f"{sums['other_harm']} other violations, {sums['short_kwh'] / runs:.1f} kWh short and "
        f"{sums['seconds'] / runs:.1f} s a run"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("worlds", nargs="*", default=list(WORLDS))
    parser.add_argument("--periods", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--targets", type=float, nargs="+", help="0 is the full band")
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    changes = {key: tomllib.loads(f"v={text}")["v"] for key, text in (one.split("=", 1) for one in given.set)}
    replay(load_study("rough-day", {"time.duration_min": 15}), None)  # compiling is not timed
    for world in given.worlds:
        scenario, overrides, targets = WORLDS.get(world, (world, ROUGHNESS, (0.9, 0.99)))
        print(world)
        for target in given.targets or (0, *targets):
            periods = given.periods if target else given.periods // 4
            print(
                row(
                    scenario,
                    overrides | changes,
                    target or None,
                    periods,
                    given.first_seed,
                    DOUBLED.get(world, ()),
                ),
                flush=True,
            )
