"""The speed targets, each a ratio within this one run. Use a quiet machine.

Run: make bench, or python -m benchmarks.speed [PART ...], with the parts that are listed in `PARTS`.
Each measurement has a process of its own, so that its peak memory is its own.
"""

import json
import math
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from benchmarks.fleets import PAPER_FLEET, overloaded_feeder, scaled_fleet

PAPER_OPTIMUM_KW = 1245.82
MORNING, NOON = ({"time.start": f"2024-01-15T{clock}:00"} for clock in ("07:45", "12:00"))
# Leaves the transformers less headroom than the fleet could use.
OBERRHEIN = {"network": "mv_oberrhein", "load_scale": 0.4}
# Release 1.0 compiled for 20 s on a machine where 1,440 flows took 38.7 s.
RELEASE_COMPILING_FLOWS = 740
MOST_REPEATS, REPEAT_FOR_S = 9, 3.0


def _asked(scenario, overrides):
    from cosim.loop.replay import uncontrolled_until, window_at
    from scenarios.loading import load_study
    from simulators.study_feeder import make_feeder

    study = load_study(scenario, overrides)
    return window_at(study, uncontrolled_until(study, None), make_feeder(study))


def _window(scenario, overrides):
    import evaluator

    asked, seconds = _asked(scenario, overrides), []
    while len(seconds) < MOST_REPEATS and sum(seconds) < REPEAT_FOR_S:
        band = evaluator.evaluate(*asked)
        seconds.append(band.seconds)
    assert band.status in ("solved", "gap-open") and band.firm.all(), band.note
    return {"s": min(seconds), "gap": band.gap, "kw": float((band.upper_kw - band.lower_kw).sum())}


def _rival(name, scenario, overrides, limit_s):
    from benchmarks.rivals import RIVALS, ordered_model

    model = ordered_model(*_asked(scenario, overrides))
    runs = [RIVALS[name](model, limit_s)]
    while len(runs) < MOST_REPEATS and sum(seconds for seconds, _ in runs) < REPEAT_FOR_S:
        runs.append(RIVALS[name](model, limit_s))
    return {"s": min(seconds for seconds, _ in runs), "kw": runs[0][1]}


def drawn_gap(folder, seed):
    import evaluator
    from benchmarks.harm_scenarios import draw_tables, write_scenario

    step_min = math.gcd(15, draw_tables(seed)[0]["evaluation"]["storage_step_min"])
    keys = {"time.window_min": 240, "time.update_min": 240, "time.period_min": 15}
    keys |= {"evaluation.storage_step_min": step_min, "evaluation.objective": ("volume", "sum")[seed % 2]}
    asked = _asked(write_scenario(folder, seed), keys)
    return evaluator.evaluate(*asked).gap


def watch(process, running):
    """Peak resident memory in MB, sampled while the process runs."""
    peak = 0
    while running():
        try:
            peak = max(peak, process.memory_info().rss)
        except psutil.Error:
            break
        time.sleep(0.02)
    return peak / 1e6


def apart(function, *arguments):
    """The function's result from a new process, with that process's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        future = pool.submit(function, *arguments)
        peak_mb = watch(process, lambda: not future.done())
        return {**future.result(), "mb": peak_mb}


def window(scenario, overrides=None):
    """The best of a few evaluations."""
    return apart(_window, scenario, overrides)


def command(*arguments, **environment):
    """A whole `cosim` process: its time and memory, and the JSON that it prints."""
    with tempfile.TemporaryFile() as printed:
        began = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "cosim", *map(str, arguments), "--json"],
            stdout=printed,
            stderr=subprocess.DEVNULL,
            env=os.environ | environment,
        )
        peak_mb = watch(psutil.Process(child.pid), lambda: child.poll() is None)
        seconds = time.perf_counter() - began
        assert child.wait() == 0, arguments
        printed.seek(0)
        return {**json.load(printed), "s": seconds, "mb": peak_mb}


@cache
def plain_s():
    return window(PAPER_FLEET, {"evaluation.engine": "one-model"})["s"]


@cache
def flows_s():
    """1,440 of pandapower's flows on the feeder of `paper-day`."""
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case33bw()
    pandapower.runpp(net)
    began = time.perf_counter()
    for _ in range(1440):
        pandapower.runpp(net)
    return time.perf_counter() - began


def row(work, measured, target, met):
    print(f"| {work} | {measured} | {target} | {'yes' if met else 'NO'} |", flush=True)


def rivals(folder, sizes=(100, 1000, 10_000)):
    from benchmarks.rivals import RIVALS

    keys = {**MORNING, "evaluation.objective": "sum"}
    for tcls in sizes:
        scenario = PAPER_FLEET if tcls == 100 else scaled_fleet(folder, tcls)
        ours = window(scenario, keys)
        # Long enough to show whether the target is met.
        limit_s = max(15.0, 31 * ours["s"])
        theirs = {name: apart(_rival, name, scenario, keys, limit_s) for name in RIVALS}
        optima_kw = [one["kw"] for one in theirs.values() if one["kw"]]
        # Theirs is a relaxation, and so a little wider than any band.
        assert all(0.95 * kw <= ours["kw"] <= 1.002 * kw for kw in optima_kw), (ours, theirs)
        best = min(theirs.values(), key=lambda one: one["s"])
        each = ", ".join(
            f"{name} {'' if one['kw'] else 'stopped after '}{one['s']:.2f} s" for name, one in theirs.items()
        )
        share = f"{ours['kw'] / max(optima_kw):.1%} of their width" if optima_kw else f"gap {ours['gap']:.1%}"
        ratio = best["s"] / ours["s"]
        ahead = f"{'' if best['kw'] else 'at least '}{ratio:.0f} times as fast"
        row(
            f"{tcls * 106 // 100:,} devices, against the better rival",
            f"{ours['s']:.3f} s, {ahead} ({each}); {share}",
            "30 times",
            ratio >= 30,
        )


def windows(folder):
    fast = window(PAPER_FLEET)
    ratio, share = plain_s() / fast["s"], fast["kw"] / PAPER_OPTIMUM_KW
    measured = (
        f"{1000 * fast['s']:.0f} ms, {ratio:.0f} times as fast as plain ({plain_s():.1f} s); "
        f"{share:.2%} of the optimum"
    )
    row("`paper-fleet`", measured, "20 times, 97 %", ratio >= 20 and share >= 0.97)
    for name, start in (
        ("from 07:45, as most units switch on", MORNING),
        ("from noon, with all units on", NOON),
    ):
        hour, hours = (window(PAPER_FLEET, {**start, "time.window_min": minutes}) for minutes in (60, 240))
        ratio = hours["s"] / hour["s"]
        row(
            f"4 h {name}",
            f"{hours['s']:.2f} s, {ratio:.1f} times 1 h; gap {hours['gap']:.1%}",
            "8 times, 2 %",
            ratio <= 8 and hours["gap"] <= 0.02,
        )


def day_ahead(folder):
    for step_min in (15, 1):
        keys = {"evaluation.storage_step_min": step_min}
        hour, whole = window("paper-day", keys | NOON), window("paper-day", keys | {"time.window_min": 1440})
        ratio = whole["s"] / hour["s"]
        row(
            f"24 h of `paper-day`, `storage_step_min = {step_min}`",
            f"{whole['s']:.1f} s, {ratio:.0f} times 1 h at noon; gap {whole['gap']:.1%}",
            "60 times, 3 %",
            ratio <= 60 and whole["gap"] <= 0.03,
        )


def drawn(folder, count=100):
    # Nothing is timed here, so every core may work.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        gaps = np.array(list(pool.map(drawn_gap, [folder] * count, range(count))))
    wide = np.flatnonzero(gaps > 0.05)
    seeds = f" (seeds {', '.join(map(str, wide))})" if len(wide) else ""
    row(
        "4 h in the drawn scenarios of `benchmarks.harm`",
        f"{len(wide)} of {count} end above a gap of 5 %{seeds}; median {np.median(gaps):.1%}, "
        f"nine in ten within {np.quantile(gaps, 0.9):.1%}",
        "1 in 100, median 2 %",
        len(wide) <= count / 100 and np.median(gaps) <= 0.02,
    )


def overloaded(folder):
    scenario = overloaded_feeder(folder)
    free, limited = window(scenario, {"evaluation.network": False}), window(scenario)
    ratio = limited["s"] / free["s"]
    row(
        "4 h of 12 devices on an overloaded feeder",
        f"{limited['s']:.1f} s, {ratio:.0f} times the window without limits; gap {limited['gap']:.1%}",
        "10 times",
        ratio <= 10,
    )


def fleets(folder):
    import pandapower.networks

    small, large = (window(scaled_fleet(folder, tcls), NOON) for tcls in (1000, 10_000))
    ratio = large["s"] / small["s"]
    row(
        "10,600 devices at noon",
        f"{large['s']:.2f} s, {ratio:.1f} times 1,060; gap {large['gap']:.1%}; {large['mb']:.0f} MB",
        "12 times, 3 %",
        ratio <= 12 and large["gap"] <= 0.03,
    )
    buses = sorted(set(pandapower.networks.mv_oberrhein().load.bus.tolist()))
    limited = window(scaled_fleet(folder, 10_000, OBERRHEIN, buses), NOON)
    ratio, lost = limited["s"] / large["s"], 1 - limited["kw"] / large["kw"]
    measured = (
        f"{limited['s']:.2f} s, {ratio:.1f} times; limits take {lost:.0%} of the width; "
        f"gap {limited['gap']:.1%}"
    )
    row("the same on `mv_oberrhein`", measured, "3 times", ratio <= 3 and lost > 0.03)


def large(folder, tcls=100_000):
    ran = command("evaluate", scaled_fleet(folder, tcls), "--set", f"time.start={NOON['time.start']}")
    ratio = ran["seconds"] / plain_s()
    row(
        f"{tcls * 106 // 100:,} devices at noon",
        f"{ran['seconds']:.1f} s, {ratio:.2f} of plain; gap {ran['gap']:.1%}; {ran['mb']:.0f} MB",
        "plain's time, 3 %, 2 GB",
        ratio <= 1 and ran["gap"] <= 0.03 and ran["mb"] < 2000,
    )
    ratio = ran["s"] / ran["seconds"]
    measured = f"{ran['s']:.1f} s, {ratio:.2f} times its `seconds`"
    row("that `cosim evaluate` as a whole", measured, "1.5 times", ratio <= 1.5)


def day(folder):
    seconds = min(command("run", "paper-day")["s"] for _ in range(2))
    row(
        "`cosim run paper-day`",
        f"{seconds:.1f} s, {seconds / flows_s():.2f} of 1,440 `runpp` ({flows_s():.1f} s)",
        "0.10",
        seconds <= flows_s() / 10,
    )


def week(folder):
    one, seven = (
        command(
            "run", "paper-day", "--set", f"time.duration_min={1440 * days}", "--out", folder / f"{days}.h5"
        )
        for days in (1, 7)
    )
    ratio = seven["s"] / one["s"]
    measured = f"{seven['s']:.1f} s, {ratio:.1f} times a day; {seven['mb']:.0f} MB beside {one['mb']:.0f} MB"
    row(
        "a week, with `--out`",
        measured,
        "8 times, same memory",
        ratio <= 8 and seven["mb"] <= 1.1 * one["mb"],
    )


def compiling(folder):
    first, later = (
        command("evaluate", "paper-day", "--at", "07:45", NUMBA_CACHE_DIR=str(folder / "kernels"))["s"]
        for _ in range(2)
    )
    flows = 1440 * (first - later) / flows_s()
    row(
        "the first run's compiling",
        f"{first - later:.1f} s, as long as {flows:.0f} `runpp`",
        f"{RELEASE_COMPILING_FLOWS // 2}, half of release 1.0's",
        flows <= RELEASE_COMPILING_FLOWS / 2,
    )


def battery(folder):
    shape, hours = {"evaluation.shape": "battery"}, {"time.window_min": 240}
    for clock, start in (("07:45", MORNING), ("noon", NOON)):
        box, ours = (window(PAPER_FLEET, hours | start | one) for one in ({}, shape))
        ratio = ours["s"] / box["s"]
        row(
            f"battery, 4 h from {clock}",
            f"{ours['s']:.2f} s, {ratio:.1f} times the box",
            "10 times",
            ratio <= 10,
        )
    many = window(scaled_fleet(folder, 10_000), NOON | shape)
    row("battery, 10,600 devices", f"{many['s']:.0f} s; {many['mb']:.0f} MB", "2 GB", many["mb"] < 2000)


PARTS = (rivals, windows, day_ahead, drawn, overloaded, fleets, large, day, week, battery, compiling)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose from {', '.join(parts)}.")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | measured | target | met |\n| --- | --- | --- | --- |")
    command("evaluate", "paper-day")  # compiles the kernels and caches the network, if need be
    with tempfile.TemporaryDirectory() as scratch:
        for part_name in sys.argv[1:] or parts:
            parts[part_name](Path(scratch))
