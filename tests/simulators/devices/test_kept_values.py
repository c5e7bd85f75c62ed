"""What a model keeps from one minute for the next never shows in its results."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scenarios.loading import load_study
from simulators.devices.physics import Physics

CHANGES = {
    "ambient": {"forecast_error.ambient_c": 2},
    "timetable": {"tcl.0.setpoints": {"12:00": 22}},
    "gains": {"tcl.0.gains": {"09:00": 0.4, "15:00": 0.1}},
}


@pytest.mark.parametrize("keys", CHANGES.values(), ids=CHANGES)
def test_limits_do_not_depend_on_the_minutes_asked_before(keys):
    study = load_study("paper-day", keys)
    used = Physics(study, 1)
    state = used.initial(used.conditions(0))
    # Onwards through arrivals and departures, then back and forth, as the estimator asks.
    minutes = [*range(400, 1300), *np.random.default_rng(0).integers(0, 1440, 15).tolist()]
    for place, minute in enumerate(minutes):
        now = used.conditions(minute, state)
        limits = used.limits(state, now)
        if place % 61 and place < 900:
            continue
        fresh = Physics(study, 1)
        then = fresh.conditions(minute, state)
        assert_array_equal(limits, fresh.limits(state, then, np.zeros(fresh.layout.size)))
        assert_array_equal(used.baseline_kw(now), fresh.baseline_kw(then))
