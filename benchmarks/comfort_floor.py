"""The comfort minutes that the verdict counts against control that offers nothing, for docs/delivery.md.

Run: python -m benchmarks.comfort_floor
Each unit of rough-day is paused once, for a minimum cycle. Otherwise its own thermostat runs it.
"""

import numpy as np

from cosim.scoring.harm import Shadow
from scenarios.loading import load_study
from simulators.devices import Devices
from simulators.messages import setpoint_messages

SEEDS = range(1000, 1008)


def caused_percent(seed):
    study = load_study("rough-day", {"seed": seed})
    end_min, rooms = study.scenario.time.duration_min, len(study.tcls)
    devices, shadow = Devices(study, seed, end_min), Shadow(study, seed, end_min)
    minutes_on, caused = np.zeros(devices.layout.size), 0
    for minute in range(end_min):
        setpoints_kw = np.where((minutes_on >= 30) & (minutes_on < 35), 0.0, np.nan)
        setpoints_kw[rooms:] = np.nan
        record = devices.step(setpoint_messages(minute, setpoints_kw))
        minutes_on += record["present"]
        caused += shadow.counts(record, shadow.step(minute))[0]
    return 100 * caused / rooms / end_min


if __name__ == "__main__":
    shares = [caused_percent(seed) for seed in SEEDS]
    print(f"mean {np.mean(shares):.3f} % of room-minutes, median {np.median(shares):.3f} %")
