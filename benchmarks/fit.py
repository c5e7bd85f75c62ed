"""The figures of docs/fit.md.

python -m benchmarks.fit known [--seeds N] [--days N] [--room NAME]     rooms whose parameters are known
python -m benchmarks.fit measured FOLDER                                the public records that the page names
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import cosim
from tests.cosim.fitting.records import measured, saved, simulate

R, C = "resistance_c_per_kw", "capacitance_kwh_per_c"
ROOMS = {
    "heated": {},
    "cooled": {"cooling": True},
    "gains and sun": {"gain_kw": 0.4, "evening_kw": 0.6, "aperture_m2": 3},
    "two masses": {"c": 1.5, "mass": (12, 0.6)},
    "no setback": {"setback_c": 0},
    "unrecorded heat": {"unknown_c": 1.5},
}


def known(folder: Path, seeds: int, days: int, rooms: dict) -> None:
    print("| room | rounded to | told | worst R, C and others | all within 5 % | within the margin |")
    started_s = time.process_time()
    for name, room in rooms.items():
        truth = {R: 4, C: room.get("c", 5)}
        if "mass" in room:
            truth |= dict(
                zip(("mass_capacitance_kwh_per_c", "mass_resistance_c_per_kw"), room["mass"], strict=True)
            )
        if "aperture_m2" in room:
            truth |= {"solar_aperture_m2": room["aperture_m2"], "mean_gain_kw": 0.4 + 0.6 / 4}
        for resolution_c in (0.1, 0.5):
            errors, inside = [], []
            for seed in range(100, 100 + seeds):  # the method was developed on lower ones
                record = measured(simulate(seed, days, **room), seed, resolution_c=resolution_c)
                found = cosim.fit(saved(folder, record), cop=3).rooms[0]
                found = found["two_mass"] if "mass" in room else found
                if found and found[R] and found[C]:
                    errors.append({key: abs(found[key] / value - 1) for key, value in truth.items()})
                    for key in (R, C):
                        margin = found.get("margin") or found[f"{key.split('_')[0]}_margin"]
                        inside.append(abs(truth[key] / found[key] - 1) <= margin)
            worst = [f"{error:.1%}" for error in pd.DataFrame(errors).max()]
            close = sum(max(one.values()) <= 0.05 for one in errors)
            cells = [", ".join(worst), str(close), f"{sum(inside)} of {len(inside)}"]
            print(f"| {name} | {resolution_c} C | {len(errors)} | {' | '.join(cells)} |", flush=True)
    print(f"{(time.process_time() - started_s) / (2 * seeds * len(rooms)):.2f} s of CPU a record")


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
            known(Path(name), options.seeds, options.days, {key: ROOMS[key] for key in options.room or ROOMS})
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
