"""The figures of docs/fit.md.

python -m benchmarks.fit known [--seeds N] [--days N] [--room NAME]     rooms whose parameters are known
python -m benchmarks.fit measured FOLDER                                the public records that the page names
"""

import argparse
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import cosim
from benchmarks.fit_bound import bound, reading_variance
from scenarios.readers.records import RecordForm, read_records
from tests.cosim.fitting.records import measured, saved, simulate

R, C = "resistance_c_per_kw", "capacitance_kwh_per_c"
APERTURE, GAIN = "solar_aperture_m2", "mean_gain_kw"
FIRST_SEED = 100  # the method was developed on lower ones
ROOMS = {
    "heated": {},
    "cooled": {"cooling": True},
    "gains and sun": {"gain_kw": 0.4, "evening_kw": 0.6, "aperture_m2": 3},
    "two masses": {"c": 1.5, "mass": (12, 0.6)},
    "no setback": {"setback_c": 0},
    "unrecorded heat": {"unknown_c": 1.5},
}


def truth_of(room: dict) -> dict[str, float]:
    truth = {R: 4, C: room.get("c", 5)}
    if "mass" in room:
        truth |= dict(
            zip(("mass_capacitance_kwh_per_c", "mass_resistance_c_per_kw"), room["mass"], strict=True)
        )
    if "aperture_m2" in room:
        truth |= {APERTURE: room["aperture_m2"], GAIN: room["gain_kw"] + room["evening_kw"] / 4}
    return truth


def margin_of(found: dict, key: str) -> float:
    """As a share of the fitted value. A two-mass room states only its widest."""
    if key in (APERTURE, GAIN):
        return found["gain_margin_kw" if key == GAIN else "solar_aperture_margin_m2"] / found[key]
    return found.get("margin") or found[f"{key.split('_')[0]}_margin"]


def bounds_of(
    room: dict, exact: pd.DataFrame, read: pd.Index, path: Path, resolution_c: float
) -> list[float]:
    """For each value, as a share; and last for R, if the record may have a steady gain."""
    (record,), _ = read_records(path, RecordForm())
    stretch, truth = np.full(len(exact), -1), truth_of(room)
    stretch[read] = np.where(np.isnan(record.temperature_c), -1, record.stretch)
    values = np.array([value for key, value in truth.items() if key not in (APERTURE, GAIN)], float)
    least = partial(
        bound, exact, stretch, values, -3 if "cooling" in room else 3,
        variance=reading_variance(0.1, resolution_c), unknown_c=room.get("unknown_c", 0),
    )  # fmt: skip
    steady = np.ones(len(exact))
    if GAIN not in truth:
        return [*least([]), least([(0, steady)])[0]]
    step = exact.time.dt.hour.to_numpy() // 3
    daily = [(room["evening_kw"] * ((k >= 6) - 1 / 4), 1.0 * (step == k) - (step == 0)) for k in range(1, 8)]
    found = least([(truth[APERTURE], exact.ghi.to_numpy() / 1000), (truth[GAIN], steady), *daily])
    return [*found[:2], found[2] / truth[APERTURE], found[3] / truth[GAIN], found[0]]


def known(folder: Path, seeds: range, days: int, rooms: dict) -> None:
    def percent(shares) -> str:
        return ", ".join(f"{100 * share:.2f}" if share < 0.001 else f"{100 * share:.1f}" for share in shares)

    print(
        "| room | rounded to | RMS error, % | bound, % | bound of R with a gain, % | mean error, % | "
        "worst, % | all within 5 % | within the margin | misses with a margin under 5 % |"
    )
    spent_s = 0.0
    for (name, room), resolution_c in product(rooms.items(), (0.1, 0.5)):
        truth, errors, margins, bounds = truth_of(room), [], [], []
        for seed in seeds:
            exact = simulate(seed, days, **room)
            record = measured(exact, seed, resolution_c=resolution_c)
            path, started_s = saved(folder, record), time.process_time()
            found = cosim.fit(path, cop=3).rooms[0]
            spent_s += time.process_time() - started_s
            found = found["two_mass"] if "mass" in room else found
            if found and all(found[key] for key in truth):  # any other counts as a miss
                errors.append([found[key] / value - 1 for key, value in truth.items()])
                margins.append([margin_of(found, key) for key in truth])
            bounds.append(bounds_of(room, exact, record.index, path, resolution_c))
        off, margins = np.array(errors), np.array(margins)
        rms, least = np.sqrt(np.mean(off**2, axis=0)), np.sqrt(np.mean(np.square(bounds), axis=0))
        missed, inside = np.abs(off) > 0.05, np.abs(off) <= margins * (1 + off)
        cells = [
            name, f"{resolution_c} C", percent(rms), percent(least[:-1]), percent(least[-1:]),
            ", ".join(f"{100 * share:+.1f}" for share in off.mean(axis=0)), percent(np.abs(off).max(axis=0)),
            f"{np.sum(~missed.any(axis=1))} of {len(seeds)}", ", ".join(map(str, inside.sum(axis=0))),
            str(np.sum(missed & (margins < 0.05))),
        ]  # fmt: skip
        print(f"| {' | '.join(cells)} |", flush=True)
        for row, place in np.argwhere(missed):
            share, margin = off[row, place], margins[row, place]
            print(f"  {list(truth)[place]} is off by {share:+.1%}, with a margin of {margin:.1%}")
    print(f"{spent_s / (2 * len(seeds) * len(rooms)):.2f} s of CPU a record")


def twin_house(data: Path) -> pd.DataFrame:
    """The living room, the four rooms that are heated together, and all seven."""
    rooms = np.loadtxt(data / "MeasurementTwinHouseN2Exp2.txt", skiprows=2)
    weather = np.loadtxt(data / "WeatherTwinHouseExp2.txt", skiprows=3)[1:-1]
    rooms = rooms[rooms[:, 0] <= weather[-1, 0]]
    shared = {
        "time": pd.Timestamp("2014-01-01") + pd.to_timedelta(rooms[:, 0], "s"),
        "ambient_c": np.interp(rooms[:, 0], weather[:, 0], weather[:, 1]),
        "ghi": np.interp(rooms[:, 0], weather[:, 0], weather[:, 8]),
    }
    ends = {"living room": (2, 9), "four rooms": (5, 11), "house": (8, 15)}
    return pd.concat(
        pd.DataFrame(shared).assign(
            id=name, temperature_c=rooms[:, 1:sensors].mean(axis=1), power_w=rooms[:, 8:heaters].sum(axis=1)
        )
        for name, (sensors, heaters) in ends.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["known", "measured"])
    parser.add_argument("data", nargs="?", type=Path, default=Path())
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--room", choices=ROOMS, action="append")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.what == "known":
            seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
            known(Path(name), seeds, options.days, {key: ROOMS[key] for key in options.room or ROOMS})
            return
        demo = options.data / "darkgreybox_demo_data.csv"
        for how in ({"whole_path": True, "hold_out": 0.152}, {"whole_path": True}, {}):
            print(how, cosim.fit(demo, cop=1, power_unit="kw", **how), sep="\n", end="\n\n")
        house = twin_house(options.data)
        for record in (house.drop(columns="ghi"), house):
            for share in (0.25, 0.5, 0.1):
                fitted = cosim.fit(saved(Path(name), record), cop=1, hold_out=share)
                print(f"{share:.0%} held out of {', '.join(record)}", fitted, sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
