"""With a delivery target: which on/off units run first, by their rooms' temperatures."""

from __future__ import annotations

import math

import numpy as np

from scenarios.arrays import Floats
from scenarios.study import Study
from simulators.devices.physics import FleetConditions, FleetState, Physics
from simulators.estimation.estimator import Estimate

_DEVIATIONS = 2 * math.sqrt(2)  # of `room_parameters`: two, of a slope that C and the COP each move
_LAST_MIN = 600  # of full power, which outweighs any other claim


def room_claims(
    study: Study, physics: Physics, estimate: Estimate, body: FleetState, now: FleetConditions
) -> tuple[Floats, Floats]:
    """For each on/off unit: the energy in kW min that its room is owed, and the C past its setpoint.

    Counting that energy keeps a room that the forecast gets wrong away from the limits. A unit that may
    refuse a switch, because its room might not bear a minimum cycle, is asked for it last.
    """
    units, everyone = physics.units, now.with_everyone()
    full_kw, level_c = physics.full_kw(now)[units], body.level[units]
    off_c, on_c = (
        physics.advance(body, everyone, np.full(physics.layout.size, kw)).level[units] for kw in (0, 1)
    )
    way, c_per_kw_min = np.sign(on_c - off_c), np.abs(on_c - off_c)
    past_c = way * (level_c - now.setpoint_c[units])
    duty = physics.baseline_kw(now)[units] / np.maximum(full_kw, 1e-9)
    wanted_c = safest_c(study, way * owners_offset_c(estimate)[units], duty, study.tcls.comfort_c[units])

    running = body.kinds[0]["running"][units]
    c_per_min = np.abs(off_c - level_c + way * c_per_kw_min * full_kw * ~running)
    slack = 1 + _DEVIATIONS * study.scenario.forecast_error.room_parameters
    swing_c = slack * (physics.cycle_min[units] + 1) * c_per_min
    ahead_c = np.where(running, -past_c, past_c)
    doubtful = (ahead_c > 0) & (ahead_c + swing_c > study.tcls.comfort_c[units])
    return (wanted_c - past_c) / c_per_kw_min + doubtful * (2 * running - 1) * _LAST_MIN * full_kw, past_c


def owners_offset_c(estimate: Estimate) -> Floats:
    """How far each room's reported setpoint lies above the planned one."""
    return np.asarray(estimate.surprises.kinds[0]["setpoint_c"])


def safest_c(study: Study, moved_c: Floats, duty: Floats, comfort_c: Floats) -> Floats:
    """How far past its setpoint, in the way its unit drives it, a room best meets its owner's next change.

    A setpoint that was moved by `moved_c` is expected back. Otherwise the room leans away from its slow way
    back, as it does in the plan.
    """
    error = study.scenario.forecast_error
    wanted_c = np.where(moved_c != 0, -moved_c / 2, (duty - 0.5) * error.setpoint_change_c)
    return np.asarray(np.clip(wanted_c, -comfort_c / 2, comfort_c / 2) * bool(error.setpoint_changes_per_day))
