"""Our box and battery beside PyFlexAD, for peak reduction and time: `python -m benchmarks.versus_pyflexad`.

PyFlexAD pins numpy 1, so it runs in an environment of its own, which is made on first use.
"""

import argparse
import os
import subprocess
import tempfile
import time
import venv
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import evaluator

PERIOD_MIN, PERIOD_H = 15, 0.25
SIZES = {1: (10, 100, 1000, 10_000), 4: (10, 100, 1000), 24: (10, 100)}  # devices, by the window's hours
REQUIREMENT = "pyflexad==0.0.3"
# Each bell's centre and width, as shares of the window. The battery's goal was developed on the first three.
# The last two were fixed beforehand, and run only once its constants were set.
DEMANDS = {
    "middle": [(0.5, 0.2)],
    "two peaks": [(0.3, 0.1), (0.8, 0.1)],
    "early": [(0.15, 0.2)],
    "three peaks": [(0.15, 0.08), (0.5, 0.08), (0.85, 0.08)],
    "broad": [(0.6, 0.35)],
}


@dataclass(frozen=True)
class Fleet:
    """Lossless stores, whose arrival and departure are counted in periods, and the demand beside them."""

    energy_kwh: np.ndarray
    target_kwh: np.ndarray
    max_kwh: np.ndarray
    charge_kw: np.ndarray
    discharge_kw: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    demand_kw: np.ndarray

    @property
    def present(self) -> np.ndarray:
        period = np.arange(len(self.demand_kw))[:, None]
        return (self.arrival <= period) & (period < self.departure)


def demand_kw(devices: int, periods: int, shape: str) -> np.ndarray:
    share = (np.arange(periods) + 0.5) / periods
    bells = sum(np.exp(-(((share - centre) / width) ** 2)) for centre, width in DEMANDS[shape])
    return devices * (2 + 4 * bells)


def draw(devices: int, periods: int) -> Fleet:
    """Half batteries and half cars. Energies are in quarters of a kWh, which PyFlexAD adds up exactly."""
    chance, car = np.random.default_rng(0), np.arange(devices) % 2 == 1
    arrival = car * chance.integers(0, periods // 2, devices)
    departure = np.where(car, chance.integers(3 * periods // 4, periods + 1, devices), periods)
    energy_kwh = np.where(car, chance.uniform(10, 20, devices), chance.uniform(2, 8, devices))
    need_kwh = chance.uniform(0.2, 0.6, devices) * np.minimum(11 * PERIOD_H * (departure - arrival), 60)
    return Fleet(
        energy_kwh=np.round(4 * energy_kwh) / 4,
        target_kwh=car * np.round(4 * (energy_kwh + need_kwh)) / 4,
        max_kwh=np.where(car, 60.0, 10.0),
        charge_kw=np.where(car, 11.0, 5.0),
        discharge_kw=np.where(car, 0.0, 5.0),
        arrival=arrival,
        departure=departure,
        demand_kw=demand_kw(devices, periods, "middle"),
    )


def peak_kw(fleet: Fleet, power_kw: np.ndarray) -> float:
    """The peak of a schedule of periods x devices, which must keep every device's limits."""
    energy_kwh = fleet.energy_kwh + PERIOD_H * power_kw.cumsum(axis=0)
    excesses = (
        power_kw - fleet.present * fleet.charge_kw,
        -power_kw - fleet.present * fleet.discharge_kw,
        energy_kwh - fleet.max_kwh,
        -energy_kwh,
        fleet.target_kwh - energy_kwh[-1],
    )
    if not (worst := np.max([excess.max() for excess in excesses])) < 1e-4:
        raise RuntimeError(f"a schedule breaks a limit by {worst:g} kW or kWh")
    return float(np.abs(fleet.demand_kw + power_kw.sum(axis=1)).max())


def uncontrolled(fleet: Fleet) -> np.ndarray:
    """Batteries idle, and cars charge from their arrival."""
    need_kwh = np.maximum(fleet.target_kwh - fleet.energy_kwh, 0)
    charged_kwh = np.minimum(PERIOD_H * fleet.charge_kw * fleet.present.cumsum(axis=0), need_kwh)
    return np.diff(charged_kwh, axis=0, prepend=0) / PERIOD_H


def centralised(fleet: Fleet) -> np.ndarray:
    """The exact optimum: one linear program over each device's powers and energies, and the peak."""
    periods, devices = fleet.present.shape
    size = periods * devices
    total = sparse.kron(sparse.eye(periods), np.ones((1, devices)))
    nothing, peak = sparse.csr_array((periods, size)), -np.ones((periods, 1))
    gain = sparse.eye(size) - sparse.eye(size, k=-devices)
    floor_kwh = np.append(np.zeros(size - devices), fleet.target_kwh)
    lower = np.concatenate([-(fleet.present * fleet.discharge_kw).ravel(), floor_kwh, [0]])
    upper = np.concatenate(
        [(fleet.present * fleet.charge_kw).ravel(), np.tile(fleet.max_kwh, periods), [np.inf]]
    )
    solution = linprog(
        np.append(np.zeros(2 * size), 1),
        A_ub=sparse.bmat([[total, nothing, peak], [-total, nothing, peak]]),
        b_ub=np.append(-fleet.demand_kw, fleet.demand_kw),
        A_eq=sparse.hstack([-PERIOD_H * sparse.eye(size), gain, sparse.csr_array((size, 1))]),
        b_eq=np.append(fleet.energy_kwh, np.zeros(size - devices)),
        bounds=np.column_stack([lower, upper]),
        method="highs-ipm",
    )
    return solution.x[:size].reshape(periods, devices)


def ours(fleet: Fleet, shape: str) -> tuple[evaluator.Band, float]:
    """Our offer, which never sees the demand, and its CPU time."""
    stores = evaluator.Stores(
        energy_kwh=fleet.energy_kwh,
        charge_kw=fleet.charge_kw,
        discharge_kw=fleet.discharge_kw,
        min_kwh=0,
        max_kwh=fleet.max_kwh,
        arrival_min=PERIOD_MIN * fleet.arrival,
        departure_min=PERIOD_MIN * fleet.departure,
        target_kwh=fleet.target_kwh,
    )
    window = evaluator.Window(stores=stores, window_min=PERIOD_MIN * len(fleet.demand_kw))
    began = time.process_time()
    band = evaluator.evaluate(window, evaluator.Settings(storage_step_min=PERIOD_MIN, shape=shape))
    seconds = time.process_time() - began
    if band.status not in ("solved", "gap-open") or not band.firm.all():
        raise RuntimeError(f"the band is not firm: {band.note}")
    return band, seconds


def shaved(band: evaluator.Band, demand_kw: np.ndarray) -> np.ndarray:
    """The devices' schedule for the allowed commands with the least peak, which are split one at a time."""
    (a, b), each, peak = band.constraints(), np.eye(len(demand_kw)), -np.ones((len(demand_kw), 1))
    commands_kw = linprog(
        np.append(np.zeros(len(each)), 1),
        A_ub=np.block([[a, np.zeros((len(a), 1))], [each, peak], [-each, peak]]),
        b_ub=np.concatenate([b, -demand_kw, demand_kw]),
        bounds=(None, None),
    ).x[:-1]
    return np.array([band.split_kw(commands_kw[: period + 1])[0] for period in range(len(each))])


def theirs(
    fleet: Fleet, demands_kw: list[np.ndarray], python: Path, directions: int
) -> tuple[np.ndarray, float]:
    """PyFlexAD's schedule for each demand, and the CPU time of its one aggregate."""
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "fleet.npz"), Path(folder, "answer.npz")
        np.savez(source, **asdict(fleet), demands_kw=demands_kw)
        side = Path(__file__).with_name("versus_pyflexad_side.py")
        subprocess.run([python, side, source, out, str(directions)], check=True)
        with np.load(out) as answer:
            return answer["power_kw"], float(answer["seconds"])


def python_with_pyflexad(folder: Path) -> Path:
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    subprocess.run([python, "-m", "pip", "install", "-q", REQUIREMENT], check=True)
    return python


def rows(fleet: Fleet, python: Path) -> tuple[dict[str, list[str]], list[str]]:
    """The cells of each demand's reductions, and those of the times."""
    periods, devices = fleet.present.shape
    demands_kw = [demand_kw(devices, periods, shape) for shape in DEMANDS]
    # PyFlexAD's own rules for the number of directions. Up to 8 periods it always takes all of them.
    counts = (periods**2, 2 * periods * (periods + 10)) if periods > 8 else (2**periods,)
    bands, our_s = zip(*(ours(fleet, shape) for shape in ("box", "battery")), strict=True)
    schedules, their_s = zip(*(theirs(fleet, demands_kw, python, count) for count in counts), strict=True)
    cells = {}
    for place, (shape, load_kw) in enumerate(zip(DEMANDS, demands_kw, strict=True)):
        case = replace(fleet, demand_kw=load_kw)
        powers_kw = [
            centralised(case),
            *(shaved(band, load_kw) for band in bands),
            *(one[place] for one in schedules),
        ]
        peaks_kw = np.array([peak_kw(case, power_kw) for power_kw in powers_kw])
        best, box, battery, *other = 100 * (1 - peaks_kw / peak_kw(case, uncontrolled(case)))
        cells[shape] = [f"{one:.1f}" for one in (best, box, battery)]
        cells[shape] += [" / ".join(f"{one:.1f}" for one in other), f"{100 * battery / best:.0f}"]
    return cells, [*(f"{one:.3f}" for one in our_s), " / ".join(f"{one:.3f}" for one in their_s)]


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", type=Path, default=Path("build/pyflexad"), help="PyFlexAD's environment")
    python, times = python_with_pyflexad(parser.parse_args().env), []
    ours(draw(2, 4), "battery")  # loads the kernels
    percent = ("optimum", "box", "battery", "PyFlexAD", "battery over optimum")
    show("window", "devices", "demand", *(f"{name}, %" for name in percent))
    show(*["---"] * 8)
    for hours, sizes in SIZES.items():
        for devices in sizes:
            reductions, seconds = rows(draw(devices, round(hours / PERIOD_H)), python)
            times.append([f"{hours} h", f"{devices:,}", *seconds])
            for shape, cells in reductions.items():
                show(*times[-1][:2], shape, *cells)
    print()
    for cells in (["window", "devices", "box, s", "battery, s", "PyFlexAD, s"], ["---"] * 5, *times):
        show(*cells)


if __name__ == "__main__":
    main()
