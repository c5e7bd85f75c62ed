"""Records of known rooms, simulated by a matrix exponential that the fit does not use."""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.signal import lfilter


def wander(rng, size, memory):
    keep = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(size))


def simulate(
    seed=0, days=14, r=4.0, c=5.0, cop=3.0, gain_kw=0.0, evening_kw=0.0, aperture_m2=0.0, mass=None,
    setback_c=3.0, cooling=False, unknown_c=0.0, step_min=5, deadband_c=0.5, setpoint_c=21.0,
    rated_per_c=0.0,
):  # fmt: skip
    """An on/off unit with a thermostat, set back at night. `mass` is Cm and Rm."""
    rng, size = np.random.default_rng(seed), days * 1440 // step_min
    hour, sign = np.arange(size) * step_min / 60 % 24, -1 if cooling else 1
    ambient_c = 21 - 14 * sign - 4 * np.cos((hour - 3) * np.pi / 12) + 3 * wander(rng, size, 2880 / step_min)
    sun = 600 * np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * np.repeat(rng.random(days), size // days)
    free_kw = gain_kw + evening_kw * (hour >= 18) + aperture_m2 * sun / 1000
    free_kw = free_kw + unknown_c * wander(rng, size, 180 / step_min) / r
    cm, rm = mass or (1, np.inf)
    rates = [[-1 / r / c - 1 / rm / c, 1 / rm / c, 1 / c], [1 / rm / cm, -1 / rm / cm, 0], [0, 0, 0]]
    step, rated_kw = expm(np.array(rates) * step_min / 60), 36 / r / cop * (1 + rated_per_c * ambient_c)
    state, runs, rows = np.array([21.0, 21.0, 0.0]), False, []
    for k in range(size):
        ahead_c = sign * (state[0] - setpoint_c) + setback_c * (hour[k] < 6 or hour[k] >= 22)
        runs = ahead_c < (deadband_c if runs else -deadband_c)
        rows.append((state[0], runs * rated_kw[k]))
        state[2] = ambient_c[k] / r + free_kw[k] + sign * cop * runs * rated_kw[k]
        state = step @ state
    temperature_c, power_kw = np.array(rows).T
    return pd.DataFrame(
        {
            "time": pd.date_range("2024-01-08", periods=size, freq=f"{step_min}min"),
            "temperature_c": temperature_c,
            "ambient_c": ambient_c,
            "power_kw": power_kw,
            **({"ghi": sun} if aperture_m2 else {}),
        }
    )


def measured(record, seed=0, noise_c=0.1, resolution_c=0.1, holes=True):
    """With noise and rounding; and with 3 % of the rows, 3 % of the readings and four half days lost."""
    rng, record = np.random.default_rng(seed + 1000), record.copy()
    noisy_c = record.temperature_c + noise_c * rng.standard_normal(len(record))
    record["temperature_c"] = (np.round(noisy_c / resolution_c) * resolution_c).round(3)
    record["ambient_c"] = (record.ambient_c + noise_c * rng.standard_normal(len(record))).round(1)
    if not holes:
        return record
    record.loc[rng.random(len(record)) < 0.03, "temperature_c"] = np.nan
    lost = rng.random(len(record)) < 0.03
    for start in rng.choice(record.time, 4):
        lost |= record.time.between(start, start + np.timedelta64(12, "h")).to_numpy()
    return record[~lost]


def saved(folder, record, name="record.csv"):
    record.to_csv(folder / name, index=False)
    return folder / name
