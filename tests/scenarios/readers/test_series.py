"""Weather, dispatch signals, measured delays and bands."""

import math
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from scenarios.errors import InputError
from scenarios.readers.bands import read_band
from tests.scenarios.builders import SIGNAL, TRACE, WEATHER, load, problem

YEAR = [(date(2001, 1, 1) + timedelta(days), hour) for days in range(365) for hour in range(1, 25)]


def typical_c(day, hour):
    return day.month + day.day / 100 + hour


EPW = "LOCATION,Town\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n" + "".join(
    f"{1990 + day.month},{day.month},{day.day},{hour},60,?9,{typical_c(day, hour)},-8,47\n"
    for day, hour in YEAR
)
TMY3 = '1,"TOWN",NC,-5.0\nDate (MM/DD/YYYY),Time (HH:MM),Dew-point (C),Dry-bulb (C)\n' + "".join(
    f"{day:%m/%d}/{1990 + day.month},{hour:02}:00,0,{typical_c(day, hour)}\n" for day, hour in YEAR
)


def hourly(values, header="time,temperature", day="2024-01-15"):
    return header + "\n" + "".join(f"{day}T{hour:02}:00,{value}\n" for hour, value in enumerate(values))


@pytest.mark.parametrize("data", [EPW, TMY3], ids=["epw", "tmy3"])
def test_a_typical_year_ends_each_hour_and_wraps_round(tmp_path, data):
    study = load(tmp_path, WEATHER, "weather.day=2030-12-31", data=data)
    assert study.ambient_c[[0, 60, 90, 1440, 1500]] == pytest.approx([36.30, 13.31, 13.81, 36.31, 2.01])
    assert study.files[0].totals["rows"] == 8760


def test_tmy3_with_wide_brackets_or_a_row_of_units(tmp_path):
    day = "\n".join(TMY3.split("\n")[:50]).replace("Dew-point (C)", "Hvis")
    for data in (day.replace("(", "\uff08").replace(")", "\uff09"), day.replace("(C)\n", "(C)\n,,m,C\n")):
        study = load(tmp_path, WEATHER, "weather.day=2030-01-01", data=data)
        assert study.ambient_c[60] == pytest.approx(typical_c(date(2001, 1, 1), 1))


def test_leap_years_and_missing_hours_of_a_typical_year(tmp_path):
    data = EPW.replace(f",3,1,2,60,?9,{typical_c(date(2001, 3, 1), 2)}", ",3,1,2,60,?9,99.9")
    study = load(tmp_path, WEATHER, "time.start=2024-02-29", data=data)
    assert study.ambient_c[[60, 1500, 1560]] == pytest.approx([3.28, 4.01, 5.01])
    assert "no temperature" in study.warnings[0] and "29 February" in study.warnings[1]
    assert "weather.day" in problem(tmp_path, WEATHER, data="\n".join(EPW.split("\n")[:100]))


def test_an_open_meteo_day_that_ends_at_23_runs_a_day(tmp_path):
    data = "latitude,longitude,timezone\n52.5,13.4,GMT\n\n"
    data += hourly([f"9,{hour}" for hour in range(24)], "time,temperature_80m (°C),temperature_2m (°C)")
    study = load(tmp_path, WEATHER, data=data)
    assert study.ambient_c[[30, 1380, 1439, -1]].tolist() == [0.5, 23, 23, 23]
    assert study.warnings == ()
    assert "45 min past the file's end" in load(tmp_path, WEATHER, "time.update_min=15").warnings[0]
    assert "shorten time.duration_min" in problem(tmp_path, WEATHER, "time.duration_min=1500")
    assert "weather.day" in problem(tmp_path, WEATHER, "time.start=2024-01-14")


def test_a_signal_that_ends_within_a_period_is_averaged_over_the_minutes_that_run(tmp_path):
    data = "minute,kw\n" + "".join(f"{minute},{minute}\n" for minute in range(40))
    signal = SIGNAL + 'unit = "kw"\n'
    assert "shorten time.duration_min to 40," in problem(tmp_path, signal, data=data)
    assert load(tmp_path, signal, "time.duration_min=40", data=data).signal.values.tolist() == [7, 22, 34.5]
    assert "whole periods" in problem(
        tmp_path, signal, "time.duration_min=40", "evaluation.delivery_target=0.9", data=data
    )


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", [0, 1, 3, 4, 5]), ("2024-10-27", [0, 1, 2, 2, 3])])
def test_a_signal_of_clock_times_follows_the_clock_when_it_changes(tmp_path, day, hours):
    data = "time,kw\n" + "".join(f"{hour:02}:00,{row}\n" for row, hour in enumerate(hours))
    keys = (f"time.start={day}", "time.timezone=Europe/Berlin", "time.duration_min=300", "time.period_min=60")
    study = load(tmp_path, SIGNAL + 'unit = "kw"\n', *keys, data=data)
    assert (study.signal.values.tolist(), study.warnings) == ([0, 1, 2, 3, 4], ())


@pytest.mark.parametrize("form", ["15.01.2024 {} - 15.01.2024 {}", "{} - {}", "15.01.2024 - {}"])
def test_a_span_in_one_cell_stands_for_its_start(tmp_path, form):
    data = f"MTU,kw\n{form.format('00:00', '00:15')},1\n{form.format('00:15', '00:30')},2\n"
    study = load(tmp_path, SIGNAL + 'unit = "kw"\n', "time.duration_min=30", data=data)
    assert study.signal.values.tolist() == [1, 2]


def test_a_signal_of_one_row_is_told_to_add_another(tmp_path):
    assert "add a row" in problem(tmp_path, SIGNAL + 'unit = "kw"\n', data="time,kw\n2024-01-15 00:00,5\n")


def test_open_meteo_s_daily_table_is_left_out(tmp_path):
    study = load(tmp_path, WEATHER, data=hourly([3] * 24) + "\ntime,temperature_max\n2024-01-15,9\n")
    assert set(study.ambient_c) == {3} and "lines 27, 28: left out" in study.warnings[0]


def test_units_and_gaps_of_temperatures(tmp_path):
    assert load(tmp_path, WEATHER, data=hourly([50] * 24, "time,temp (°F)")).ambient_c[0] == 10
    assert "weather.unit" in problem(tmp_path, WEATHER, data=hourly([283.15] * 24))
    assert load(tmp_path, WEATHER, "weather.unit=K").ambient_c[0] == pytest.approx(10)
    study = load(tmp_path, WEATHER, data=hourly([0, "", -999, *[3] * 21]))
    assert study.ambient_c[[60, 120]].tolist() == [1, 2]
    assert "lines 3, 4" in study.warnings[-1]
    assert "fill them in" in problem(tmp_path, WEATHER, data=hourly([0, *[""] * 8, *[3] * 15]))


@pytest.mark.parametrize("step_s", [2, 7, 60, 420, 900, 3600])
def test_a_signal_at_any_resolution_gives_each_period_s_mean(tmp_path, step_s):
    values = np.random.default_rng(step_s).uniform(-50, 50, 7200 // step_s + 1).round(2)
    data = "time_s,p_kw\n" + "".join(f"{n * step_s},{value}\n" for n, value in enumerate(values))
    signal = load(tmp_path, SIGNAL, "time.duration_min=120", data=data).signal
    assert signal.in_kw
    assert signal.values == pytest.approx(values.repeat(step_s)[:7200].reshape(8, 900).mean(axis=1))


def test_a_relative_signal_from_two_columns(tmp_path):
    data = """Datum;bis;von;Einheit;auf;ab
    12.12.2024;00:15;00:00;MW;10,000;0,000
    12.12.2024;00:30;00:15;MW;5,000;45,000
    12.12.2024;00:45;00:30;MW;900,000;0,000
    """
    keys = (
        "time.duration_min=30",
        "dispatch.day=2024-12-12",
        "dispatch.column=ab",
        "dispatch.minus_column=auf",
    )
    signal = load(tmp_path, SIGNAL, *keys, "dispatch.unit=relative", data=data).signal
    assert signal.values.tolist() == [-0.25, 1] and not signal.in_kw
    assert load(tmp_path, SIGNAL, *keys, "dispatch.unit=MW").signal.values.tolist() == [-10_000, 40_000]
    assert "the file says MW" in problem(tmp_path, SIGNAL, *keys, "dispatch.unit=kw")
    assert "reaches 40" in problem(tmp_path, SIGNAL, *keys, "dispatch.unit=position")
    assert "dispatch.unit" in problem(tmp_path, SIGNAL, *keys)


@pytest.mark.parametrize(
    "data",
    [
        "2024-01-15 00:00,1\n2024-01-15 01:00,2\n",
        "date,hour,p\n2024-01-15,0,1\n2024-01-15,1,2\n",
        ",end,start,p\n0,2024-01-15 01:00,2024-01-15 00:00,1\n1,2024-01-15 02:00,2024-01-15 01:00,2\n",
        "Day;Span;p\n15.01.2024;00:00 - 01:00;1\n15.01.2024;01:00 - 02:00;2\n",
        "timestamp,p\n1705276800,1\n1705280400,2\n",
    ],
)
def test_ways_to_give_a_row_s_time(tmp_path, data):
    study = load(tmp_path, SIGNAL, "time.duration_min=120", "dispatch.unit=kw", data=data)
    assert (study.signal.values.tolist(), study.warnings) == ([1] * 4 + [2] * 4, ())


def test_clock_times_without_a_date(tmp_path):
    data = ",test\n0:00:00,0.5\n0:10:00,-1\n0:20:00,0.2\n"
    keys = ("time.duration_min=30", "dispatch.unit=position")
    assert load(tmp_path, SIGNAL, *keys, data=data).signal.values == pytest.approx([0, -0.2])
    later = load(tmp_path, SIGNAL, *keys, "time.start=2024-01-15T08:00")
    assert later.signal.values == pytest.approx([0, -0.2]) and "counted from" in later.warnings[0]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("day", "hours"), [("2024-10-27", [0, 1, 2, 2, 3, 4]), ("2024-03-31", [0, 1, 3, 4, 5, 6])]
)
def test_a_signal_over_a_change_of_the_clocks(tmp_path, day, hours, newest_first):
    rows = [f"{day} {hour:02}:00,{n}\n" for n, hour in enumerate(hours)]
    data = "time,kw\n" + "".join(rows[:: -1 if newest_first else 1])
    keys = (f"time.start={day}", "time.duration_min=300", "time.period_min=60")
    study = load(tmp_path, SIGNAL, *keys, "time.timezone=Europe/Berlin", data=data)
    assert (study.signal.values.tolist(), study.warnings) == ([0, 1, 2, 3, 4], ())
    told = problem(tmp_path, SIGNAL, *keys) if hours[3] == 2 else load(tmp_path, SIGNAL, *keys).warnings[0]
    assert "time.timezone" in told


def test_a_ping_log_shows_losses_as_missing_numbers(tmp_path):
    data = "PING a (a) 56(84) bytes of data.\n"
    data += "".join(
        f"64 bytes from a: icmp_seq={n} ttl=56 time={ms} ms\n" for n, ms in [(2, 20), (5, 4), (4, 1600)]
    )
    data += "6 packets transmitted, 3 received, 0% packet loss, time 5000ms\n"
    inf = math.inf
    links = load(tmp_path, TRACE, data=data).links[0]
    assert links.down.trace_s.tolist() == links.up.trace_s.tolist() == [inf, 0.01, inf, 0.8, 0.002, inf]
    links = load(tmp_path, TRACE, "communication.round_trip=false", "communication.uplink.latency_s=3").links[
        0
    ]
    assert (links.down.trace_s[1], links.up.trace_s, links.up.latency_s) == (0.02, None, 3)


@pytest.mark.parametrize(
    "data",
    [
        "Reply from a: time=20ms TTL=5\nRequest timed out.\nReply from a: time=4ms\n Sent = 3, Lost = 1\n",
        "from a: icmp_seq=65535 time=20 ms\nfrom a: icmp_seq=1 time=4 ms\n",
        "n,Latency (ms)\n1,10\n2,\n3,2\n",
        "delay_s\n0,01\nlost\n0,002\n",
    ],
)
def test_other_traces(tmp_path, data):
    assert load(tmp_path, TRACE, data=data).links[0].down.trace_s.tolist() == [0.01, math.inf, 0.002]


def test_a_trace_needs_its_unit(tmp_path):
    assert "communication.unit" in problem(tmp_path, TRACE, data="latency\n10\n")


def band(tmp_path, rows):
    (tmp_path / "band.csv").write_text("start,lower_kw,upper_kw\n" + rows)
    return read_band(tmp_path / "band.csv", datetime(2024, 1, 15, 23, 45, tzinfo=UTC), 15, 2)


@pytest.mark.parametrize(
    "rows", ["00:00,-2,4\n23:45,-1,3\n12:00,0,0\n", "2024-01-15 23:45,-1,3\n2024-01-16T01:00+01:00,-2,4\n"]
)
def test_a_band_over_midnight(tmp_path, rows):
    assert [edge.tolist() for edge in band(tmp_path, rows)] == [[-1, -2], [3, 4]]


def test_a_band_s_faults_come_together(tmp_path):
    with pytest.raises(InputError) as caught:
        band(tmp_path, "23:45,3,1\n23:50,0,1\n")
    swapped, between, absent = caught.value.problems
    assert "line 2: lower_kw is above" in swapped and "line 3" in between and "00:00" in absent
