"""The benchmark's yardstick and its check, on a fleet that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.versus_pyflexad import (
    Fleet,
    centralised,
    demand_kw,
    draw,
    ours,
    peak_kw,
    shaved,
    uncontrolled,
)

# A battery with 1 kWh, and a car that needs 1 kWh in the last two periods.
FLEET = Fleet(
    energy_kwh=np.array([1.0, 0]),
    target_kwh=np.array([0, 1.0]),
    max_kwh=np.array([1.0, 1]),
    charge_kw=np.array([8.0, 4]),
    discharge_kw=np.array([8.0, 0]),
    arrival=np.array([0, 1]),
    departure=np.array([3, 3]),
    demand_kw=np.array([5.0, 10, 1]),
)


def test_peaks():
    assert peak_kw(FLEET, uncontrolled(FLEET)) == pytest.approx(14)
    # The battery gives its 4 kW in the second period, and the car waits for the third.
    assert peak_kw(FLEET, centralised(FLEET)) == pytest.approx(6)
    for shape in ("box", "battery"):
        assert 6 - 1e-4 <= peak_kw(FLEET, shaved(ours(FLEET, shape)[0], FLEET.demand_kw)) < 14


def test_a_schedule_that_leaves_a_car_short_is_refused():
    with pytest.raises(RuntimeError, match="breaks a limit by 1 "):
        peak_kw(FLEET, np.zeros((3, 2)))


# PyFlexAD's reductions in percent, with d^2 directions, as docs/pyflexad.md has them.
@pytest.mark.parametrize(("periods", "theirs"), [(4, [47.6, 56.4, 57.8]), (16, [44.6, 47.4, 45.1])])
def test_the_default_battery_cuts_a_peak_as_far_as_pyflexad(periods, theirs):
    fleet = draw(100, periods)
    band, _ = ours(fleet, "battery")
    for shape, least in zip(("middle", "two peaks", "early"), theirs, strict=True):
        case = replace(fleet, demand_kw=demand_kw(100, periods, shape))
        ours_kw = peak_kw(case, shaved(band, case.demand_kw))
        assert round(100 * (1 - ours_kw / peak_kw(case, uncontrolled(case))), 1) >= least
