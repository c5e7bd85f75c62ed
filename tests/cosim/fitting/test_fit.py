"""Rooms whose parameters are known, from the record to the scenario that reads the table."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.fitting.response import Modes
from cosim.fitting.windows import Windows
from scenarios.errors import InputError
from scenarios.readers.records import Record
from tests.cosim.fitting.records import measured, saved, simulate
from tests.small import study_of, weather_file

R, C = "resistance_c_per_kw", "capacitance_kwh_per_c"
SUNNY = {"gain_kw": 0.4, "evening_kw": 0.6, "aperture_m2": 3}


def fitted(folder, record, **options):
    return cosim.fit(saved(folder, record), **{"cop": 3} | options).rooms[0]


@pytest.mark.parametrize("room, resolution_c", [({}, 0.1), ({"cooling": True}, 0.5), (SUNNY, 0.5)])
def test_known_parameters_come_back_from_a_noisy_rounded_record_with_holes(tmp_path, room, resolution_c):
    found = fitted(
        tmp_path, measured(simulate(days=14 if room is SUNNY else 5, **room), resolution_c=resolution_c)
    )
    assert (found[R], found[C]) == pytest.approx((4, 5), rel=0.05)
    assert found["solar_aperture_m2"] == pytest.approx(room.get("aperture_m2", 0), rel=0.05)
    assert found["mean_gain_kw"] == pytest.approx(0.55 * (room is SUNNY), rel=0.05)
    assert found["mode"] == ("cooling" if "cooling" in room else "heating")
    assert found["rmse_c"] < found["no_change_rmse_c"] / 2
    assert found["two_mass"] is None and found["capacity_by_ambient"] is None and not found["notes"]


@pytest.mark.parametrize("noise_c", [0, 0.1])
def test_coarse_rounding_does_not_bias_c(tmp_path, noise_c):
    found = fitted(tmp_path, measured(simulate(days=7, setback_c=0), 0, noise_c, 0.5), hold_out=0)
    assert abs(found[C] / 5 - 1) < found["capacitance_margin"] < 0.04


def test_the_weighted_errors_are_those_of_generalised_least_squares():
    rng, modes, drift = np.random.default_rng(0), Modes((40.0, 900.0), (0.2, 0.8)), 0.3
    at_min, stretch, errors_c = 20.0 * np.arange(36), np.arange(36) // 18, rng.standard_normal(36)
    record = Record("", at_min, errors_c, at_min, at_min, None, None, stretch)
    weighted, spread = Windows(record, 60, 2).weighted(errors_c[:, None], modes, drift)

    hour, same = np.arange(12), stretch[:, None] == np.arange(12) // 6
    began, ended = (modes.settled(np.maximum(at_min[:, None] - 60 * k, 0)) for k in (hour, hour + 1))
    moved = same * (began - ended) * drift / modes.settled(60)
    covariance = np.eye(36) + moved @ np.exp(-np.abs(hour[:, None] - hour) / 3) @ moved.T
    starts = [(stretch == k) * np.exp(-(at_min % 360) / minutes) for k in (0, 1) for minutes in (40, 900)]
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([errors_c, *starts]))
    assert np.sum(weighted**2) == pytest.approx(np.linalg.lstsq(white[:, 1:], white[:, 0])[1][0], rel=1e-3)
    assert spread == pytest.approx(np.linalg.det(covariance) ** (1 / 72), rel=1e-3)


def test_the_held_out_error_is_that_of_a_fit_that_did_not_see_those_rows(tmp_path):
    record = simulate(days=2)
    record.loc[288:, "power_kw"] *= 2  # the meter reads double, which the first day's fit takes for more heat
    found = fitted(tmp_path, record, hold_out=0.5)
    hourly_kw = record.power_kw[288:].rolling(12).mean() / 2
    assert found["rmse_c"] == pytest.approx(np.sqrt(np.mean((0.585 * hourly_kw) ** 2)), rel=0.03)
    assert found[C] is None or found[C] > 5.5


def test_a_full_load_that_follows_the_ambient_reaches_the_scenario(tmp_path):
    record = simulate(days=4, rated_per_c=0.02)
    cosim.fit(saved(tmp_path, measured(record)), cop=3, hold_out=0, out=tmp_path / "rooms.csv")
    (cell,) = pd.read_csv(tmp_path / "rooms.csv").capacity_by_ambient
    ambient_c, heat_kw = np.array([point.split("=") for point in cell.split()], float).T
    assert heat_kw == pytest.approx(9 * (1 + 0.02 * ambient_c), rel=0.01)
    assert ambient_c[0] < record.ambient_c.min() - 9
    assert study_of(tmp_path, tcl=[{"file": "rooms.csv"}]).tcls.capacity_kw is not None


def test_a_power_that_follows_the_demand_is_no_ceiling(tmp_path):
    record = simulate(days=3, step_min=15)
    by_day = record.time.dt.hour.between(6, 21)
    record = record.assign(temperature_c=21.0, power_kw=by_day * (21 - record.ambient_c) / 12)
    assert fitted(tmp_path, record, hold_out=0)["capacity_by_ambient"] is None


def test_a_meter_s_noise_does_not_raise_the_rated_power(tmp_path):
    record = measured(simulate(days=2), holes=False)
    record["power_kw"] *= np.random.default_rng(0).normal(1, 0.08, len(record))
    assert fitted(tmp_path, record, hold_out=0)["rated_kw"] == pytest.approx(3, rel=0.02)


def test_a_slow_sensor_does_not_make_the_room_look_heavier(tmp_path):
    record = simulate(days=3, setback_c=0)
    record["temperature_c"] = record.temperature_c.ewm(alpha=0.3).mean()
    found = fitted(tmp_path, measured(record, holes=False), hold_out=0)
    assert (found[R], found[C]) == pytest.approx((4, 5), rel=0.05)
    assert "lag the power" in found["notes"][0] and "nothing is held out" in found["notes"][1]


def logged(record, rows):
    """As a logger writes it: the power is the step's mean, and the rest is that at the row's time."""
    return record.assign(power_kw=record.power_kw[::-1].rolling(rows, 1).mean())[::rows]


def test_a_room_that_settles_within_a_step_or_two_tells_no_c(tmp_path):
    found = fitted(tmp_path, logged(simulate(days=5, c=0.2, step_min=2), 30), hold_out=0)
    assert found[C] is None and "shorter steps" in found["notes"][0]
    assert found[R] == pytest.approx(4, rel=0.05)


def test_the_margin_allows_for_weather_that_is_read_at_the_row_s_time(tmp_path):
    record = simulate(days=5)
    record["ambient_c"] = ambient_c = 5 + 4 * np.sin(np.arange(len(record)) * 2 * np.pi / 288)
    keep, temperature_c = np.exp(-5 / 60 / 20), [19.7]
    for outside_c in ambient_c[:-1]:  # a proportional thermostat of 1 kW/C
        temperature_c.append(
            keep * temperature_c[-1] + (1 - keep) * (outside_c + 12 * (21 - temperature_c[-1]))
        )
    record = record.assign(temperature_c=temperature_c, power_kw=21 - np.array(temperature_c))
    found = fitted(tmp_path, measured(logged(record, 3), 0, 0.03, 0.01, False), hold_out=0, gains=False)
    assert 0.03 < 1 - found[C] / 5 < found["capacitance_margin"] < 0.25


def test_a_room_without_any_irradiance_is_fitted_without_sun(tmp_path):
    record = measured(simulate(days=2), holes=False)
    record = pd.concat([record.assign(id="dark"), record.assign(id="lit", ghi=300, temperature_c=np.nan)])
    told = cosim.fit(saved(tmp_path, record), cop=3, hold_out=0)
    assert told.rooms[0][C] == pytest.approx(5, rel=0.05) and "'dark' has no irradiance" in str(told)


@pytest.mark.parametrize("noise_c, resolution_c", [(0, 0.1), (0.2, 0.1), (0.3, 0.5)])
def test_a_room_that_is_held_flat_tells_r_and_no_c(tmp_path, noise_c, resolution_c):
    record = simulate(days=7, step_min=15)
    record = record.assign(temperature_c=21.0, power_kw=((21 - record.ambient_c) / 4 - 0.5) / 3)
    out = tmp_path / "rooms.csv"
    told = cosim.fit(saved(tmp_path, measured(record, 0, noise_c, resolution_c)), cop=3, out=out)
    assert told.rooms[0][R] == pytest.approx(4, rel=0.05)
    assert told.rooms[0][C] is None and "C cannot be told: the temperature hardly moves" in str(told)
    assert told.rooms[0]["capacity_by_ambient"] is None  # the load follows the ambient, and is no ceiling
    assert told.out is None and not out.exists() and told.forecast_error is None


def test_a_flat_room_in_flat_weather_tells_nothing(tmp_path):
    record = simulate(days=7, step_min=15).assign(temperature_c=21.0, ambient_c=5.0, power_kw=1.2)
    found = fitted(tmp_path, measured(record))
    assert found[R] is None and found[C] is None


def test_the_suggested_ambient_error_is_that_of_the_unrecorded_heat(tmp_path):
    told = cosim.fit(
        saved(tmp_path, measured(simulate(unknown_c=4, step_min=15), resolution_c=0.5)), cop=3, hold_out=0.5
    )
    assert told.forecast_error["ambient_c"] == pytest.approx(4, rel=0.3)


def test_a_two_mass_room_s_first_order_row_moves_as_far_in_an_hour(tmp_path):
    record = saved(tmp_path, measured(simulate(days=7, c=1.5, mass=(12, 0.6))))
    cosim.fit(record, cop=3, hold_out=0, out=tmp_path / "rooms.csv")
    row = pd.read_csv(tmp_path / "rooms.csv").iloc[0]
    rates = [[-(1 / 4 + 1 / 0.6) / 1.5, 1 / 0.6 / 1.5, 1 / 1.5], [1 / 0.6 / 12, -1 / 0.6 / 12, 0], [0, 0, 0]]
    assert -row[R] * np.expm1(-1 / row[R] / row[C]) == pytest.approx(expm(rates)[0, 2], rel=0.03)
    assert len(study_of(tmp_path, tcl=[{"file": "rooms.csv"}]).tcls) == 1


def test_named_columns_in_other_units_give_the_same_room(tmp_path):
    record = measured(simulate(days=2), holes=False)
    export = {
        "Day": record.time.dt.strftime("%m/%d/%Y"),
        "Hour": record.time.dt.strftime("%I:%M %p"),
        "In": record.temperature_c * 1.8 + 32,
        "Out": record.ambient_c.shift(1) * 1.8 + 32,
        "Use": record.power_kw.shift(1) * 1000 / 12,
    }
    flags = "--time-column Day --time-column Hour --temperature-column In --ambient-column Out --month-first "
    flags += (
        "--power-column Use --temperature-unit f --power-unit wh --stamped-at end --cop 3 --hold-out 0 --json"
    )
    path = saved(tmp_path, pd.DataFrame(export), "export.csv")
    (found,) = json.loads(CliRunner().invoke(app, ["fit", str(path), *flags.split()]).stdout)["rooms"]
    plain = fitted(tmp_path, record, hold_out=0)
    assert (found[R], found[C], found["rated_kw"]) == pytest.approx((plain[R], plain[C], 3), rel=1e-4)


def test_a_dropout_and_a_spike_change_nothing(tmp_path):
    record = measured(simulate(days=4), holes=False)
    record.loc[300, "temperature_c"], record.loc[1100, "power_kw"] = 0, 9
    told = cosim.fit(saved(tmp_path, record), cop=3, hold_out=0)
    assert [told.rooms[0][name] for name in (C, "rated_kw")] == pytest.approx([5, 3], rel=0.05)
    assert "line 302" in told.warnings[0]


def test_ids_that_are_spelt_nearly_alike_are_pointed_out(tmp_path):
    record = simulate(days=1, step_min=60).assign(id=["North", *["north"] * 23])
    assert "'North' and 'north' are two rooms" in cosim.fit(saved(tmp_path, record)).warnings[0]


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({}, {"temperature_unit": "f"}, '--temperature-unit is "f", but "temperature_c" is in c'),
        ({}, {"power_unit": "w"}, '--power-unit is "w", but "power_kw" is in kw'),
        ({}, {"cop": 300}, "--cop: 300 is not allowed"),
        ({"power_kw": -1}, {}, "write what the unit draws as positive"),
        ({"energy_kwh": range(24)}, {"power_column": "energy_kwh"}, "like a meter's register"),
    ],
)
def test_bad_input_is_refused(tmp_path, change, options, message):
    with pytest.raises(InputError, match=message):
        fitted(tmp_path, simulate(days=1, step_min=60).assign(**change), **options)


def test_a_scenario_reads_the_table_as_it_is(tmp_path):
    rooms = {"flat": simulate(days=7, **SUNNY), "house": simulate(1, 7, c=1.5, mass=(12, 0.6), aperture_m2=1)}
    record = pd.concat([measured(one).assign(id=name) for name, one in rooms.items()]).sort_values("time")
    arguments = [saved(tmp_path, record), "--cop", 3, "--two-mass", "--out", tmp_path / "rooms.csv", "--json"]
    told = json.loads(CliRunner().invoke(app, ["fit", *map(str, arguments)], catch_exceptions=False).stdout)
    assert (tmp_path / "rooms-fit.png").read_bytes().startswith(b"\x89PNG")
    tcls = study_of(
        tmp_path,
        tcl=[{"file": "rooms.csv"}],
        weather=weather_file(tmp_path),
        forecast_error=told["forecast_error"],
    ).tcls
    order = [[room["id"] for room in told["rooms"]].index(name) for name in rooms]
    expected = {R: [4, 4], C: [5, 1.5], "mass_capacitance_kwh_per_c": [0, 12], "rated_kw": [3, 3]}
    for name, values in expected.items():
        assert getattr(tcls, name)[order] == pytest.approx(values, rel=0.05), name
    assert tcls.mass_resistance_c_per_kw[order[1]] == pytest.approx(0.6, rel=0.05)
