"""One rule for time in every file. Each run starts at 08:00 in a Berlin summer, which is 06:00 UTC."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

import cosim
from scenarios.errors import InputError
from scenarios.readers.bands import read_band
from tests.scenarios.builders import BATTERY, CAR, SESSIONS, SIGNAL, WEATHER, load, problem, stays, write

SUMMER = ("time.start=2024-07-15T08:00:00", "time.duration_min=60")
BERLIN = (*SUMMER, "time.timezone=Europe/Berlin")
PV = '[[pv]]\nrated_kw = 100\nprofile = { file = "data.csv", unit = "kw" }\n'


def hours(header="time,{}", row="2024-07-15 {:02}:00,{}"):
    """Each row's value is its hour as written."""
    return header + "\n" + "".join(row.format(hour, hour) + "\n" for hour in range(1, 14))


def signal_kw(folder, data, *keys):
    return load(folder, SIGNAL, *keys, data=data.replace("{}", "signal_kw")).signal.values[0]


def ambient_c(folder, data, *keys):
    return load(folder, WEATHER, *keys, data=data.replace("{}", "temperature")).ambient_c[0]


def pv_kw(folder, data, *keys):
    return load(folder, PV, *keys, data=data.replace("{}", "pv_kw")).devices["pv"].output_kw.series[0, 0]


READERS = {"dispatch": signal_kw, "weather": ambient_c, "pv.profile": pv_kw}
OPEN_METEO = "latitude,utc_offset_seconds,timezone,timezone_abbreviation\n50.0,{},{},GMT\n\ntime,{{}}"
STATED = [
    (hours("time (UTC),{}"), 6),
    (hours("utc_timestamp,{}"), 6),
    (hours("TimeUTC,{}"), 6),
    (hours("time_z,{}"), 6),
    (hours("TimeZ,{}"), 6),
    (hours("Zeit [UTC+1],{}"), 7),
    (hours("time (Europe/London),{}"), 7),
    (hours("time (CET/CEST),{}"), 8),
    (hours("time,{}\nUTC,"), 6),
    (hours("time (+01:00),{}"), 7),
    (hours("time (local standard time),{}"), 7),
    (hours("time (Eastern Standard Time),{}"), 1),
    (hours("Datum;von;Zeitzone von;Zeitzone bis;{}", "15.07.2024;{:02}:00;UTC;CET;{}"), 6),
    (hours("# local_time in Asia/Tokyo, time in UTC\ntime,{}"), 6),
    (hours("Date,Time (GMT),{}", "2024-07-15,{:02}:00,{}"), 6),
    (hours("time (UTC),{}", "{:02}:00,{}"), 6),
    (hours("time,timezone,{}", "2024-07-15 {:02}:00,CET,{}"), 7),
    (hours("time,utc_offset,{}", "2024-07-15 {:02}:00,-4,{}"), 2),
    (hours("# Time zone: America/New_York\ntime,{}"), 2),
    (hours("All times are in UTC\ntime,{}"), 6),
    (hours() + "\nNote: all times are in UTC\n", 6),
    (hours(OPEN_METEO.format(0, "GMT")), 6),
    (hours(OPEN_METEO.format(0, "GMT")).replace(",", ", "), 6),
    (hours(OPEN_METEO.format(3600, "Europe/Berlin")), 7),
    (hours("time (Coordinated Universal Time),{}"), 6),
    (hours("time (ET),{}"), 2),
    (hours("time (SGT),{}").replace("13:00,13", "13:00,13\n2024-07-15 14:00,14"), 14),
    (hours("Timezone offset,0\ntime,{}"), 6),
    (hours("MTU,{}", "15.07.2024 {0:02}:00 - 15.07.2024 {0:02}:59 (UTC),{0}"), 6),
    (hours("Source,Time Zone\nNSRDB,-4\nYear,Month,Day,Hour,Minute,{}", "2024,7,15,{},0,{}"), 2),
    (hours("Dates: 07/15/2024 in UTC\nYEAR,MO,DY,HR,{}", "2024,7,15,{},{}"), 6),
    (hours("Exported 2024-07-20 12:00 UTC\ntime,{}"), 8),
    (hours("utctime,{}"), 6),
    (hours("DATETIMEUTC,{}"), 6),
    (hours("time [+0100],{}"), 7),
    (hours("time +01:00,{}"), 7),
    (hours("time (UTC+1h),{}"), 7),
    (hours("time_utc_minus_4,{}"), 2),
    (hours("time (New York time),{}"), 2),
    (hours("# timezone: London\ntime,{}"), 7),
    (hours("# UTC offset (h): 1\ntime,{}"), 7),
    (hours("# utc_offset_minutes=60\ntime,{}"), 7),
    (hours("# Times converted from UTC to Europe/London\ntime,{}"), 7),
    (hours("# local time, not UTC\ntime,{}"), 8),
    (hours("time,offset,{}", "2024-07-15 {:02}:00,+01:00,{}"), 7),
]


@pytest.mark.parametrize("read", READERS.values())
def test_a_zone_is_honoured_wherever_a_file_states_it(tmp_path, read):
    assert [read(tmp_path, data, *BERLIN) for data, _ in STATED] == [hour for _, hour in STATED]


def test_without_a_zone_in_the_scenario_stamps_are_taken_as_written(tmp_path):
    assert {signal_kw(tmp_path, data, *SUMMER) for data, _ in STATED} == {8}


@pytest.mark.parametrize(("key", "read"), READERS.items())
def test_the_key_settles_only_what_the_file_leaves_open(tmp_path, key, read):
    assert read(tmp_path, hours(), *BERLIN) == 8
    assert read(tmp_path, hours(), *BERLIN, f"{key}.timezone=UTC+1") == 7
    assert read(tmp_path, hours("time (UTC),{}"), *BERLIN, f"{key}.timezone=UTC+1") == 6


def test_a_zone_with_two_meanings_gets_a_warning_and_an_unknown_one_is_refused(tmp_path):
    study = load(tmp_path, SIGNAL, *BERLIN, data=hours("time (CET),signal_kw"))
    assert study.signal.values[0] == 8 and "dispatch.timezone" in study.warnings[0]
    data = hours("time,timezone,signal_kw", "2024-07-15 {:02}:00,Mars,{}")
    assert '"Mars" is no known time zone' in problem(tmp_path, SIGNAL, *BERLIN, data=data)


def test_naming_utc_changes_the_fingerprint_only_where_it_changes_the_run(tmp_path):
    def digests(header):
        zones = ([], ["time.timezone=UTC"])
        return {load(tmp_path, SIGNAL, *SUMMER, *zone, data=hours(header)).fingerprint for zone in zones}

    assert [len(digests(name)) for name in ("time,signal_kw", "time (UTC+1),signal_kw")] == [1, 2]


def test_sessions_device_tables_and_bands_follow_the_same_rule(tmp_path):
    data = "arrival (UTC),departure (UTC),kwh\n2024-07-15 06:10,2024-07-15 07:00,3\n"
    assert stays(load(tmp_path, SESSIONS, *BERLIN, data=data)) == [(10, 60)]
    data = "start,start time zone,end,end time zone,kwh\n2024-07-14 23:10,PDT,2024-07-15 03:00,EDT,3\n"
    assert stays(load(tmp_path, SESSIONS, *BERLIN, data=data)) == [(10, 60)]
    data = "UTCIn,UTCOut,kwh\n2024-07-15 06:10,2024-07-15 07:00,3\n"
    columns = "ev_sessions.columns={arrival=UTCIn,departure=UTCOut}"
    assert stays(load(tmp_path, SESSIONS, *BERLIN, columns, data=data)) == [(10, 60)]
    for day in ("2024-07-15 ", ""):
        data = f"arrival (UTC),departure (UTC)\n{day}06:10,{day}07:00\n"
        assert stays(load(tmp_path, CAR, *BERLIN, "ev.file=data.csv", data=data))[0] == (10, 60)
    start = datetime(2024, 7, 15, 8, tzinfo=ZoneInfo("Europe/Berlin"))
    for name, day, upper_kw in (("start", "2024-07-15 ", 6), ("start", "", 6), ("end", "2024-07-15 ", 7)):
        (tmp_path / "band.csv").write_text(hours(f"{name} (UTC),lower_kw,upper_kw", day + "{:02}:00,0,{}"))
        assert read_band(tmp_path / "band.csv", start, 60, 1)[1].tolist() == [upper_kw]


def test_a_zone_that_only_one_end_of_a_stay_states_gets_a_warning(tmp_path):
    data = "start (UTC),end,kwh\n2024-07-15 06:10,2024-07-15 09:00,3\n"
    (warning,) = load(tmp_path, SESSIONS, *BERLIN, data=data).warnings
    assert '"end" is read as Europe/Berlin, unlike "start (UTC)"' in warning
    study = load(tmp_path, SESSIONS, *BERLIN, "ev_sessions.timezone=UTC", data=data)
    assert (stays(study), study.warnings) == ([(10, 180)], ())


@pytest.mark.parametrize(
    "name, warns", [("load (UTC)", True), ("load_utc", True), ("load_est", False), ("load WEST", False)]
)
def test_a_zone_that_only_a_column_of_values_states_gets_a_warning(tmp_path, name, warns):
    study = load(tmp_path, SIGNAL, *BERLIN, "dispatch.unit=kw", data=hours(f"time,{name}"))
    assert study.signal.values[0] == 8
    assert any(f'"time" is read as Europe/Berlin, unlike "{name}"' in one for one in study.warnings) == warns


def epw(minutes=(60,)):
    head = "LOCATION,Town,-,XXX,invented,0,50.0,10.0,1.0,100\n"
    head += f"DATA PERIODS,1,{len(minutes)},Data,Monday,7/15,7/15\n"
    return head + "".join(
        f"2001,7,15,{hour},{minute},?,{hour - 1 + (n + 1) / len(minutes)},0\n"
        for hour in range(1, 25)
        for n, minute in enumerate(minutes)
    )


def test_a_band_s_column_of_dates_chooses_the_day(tmp_path):
    rows = "".join(f"2024-07-{day},08:00,-{day},{day}\n" for day in (14, 15, 16))
    (tmp_path / "band.csv").write_text("date,start,lower_kw,upper_kw\n" + rows)
    assert read_band(tmp_path / "band.csv", datetime(2024, 7, 15, 8), 15, 1)[1].tolist() == [15]


def test_an_unknown_zone_and_hours_that_run_to_24_get_a_warning(tmp_path):
    study = load(tmp_path, SIGNAL, *BERLIN, data=hours("time (WAT),signal_kw"))
    assert '"WAT" is unknown' in study.warnings[0]
    data = hours("time,signal_kw") + "".join(f"2024-07-15 {hour}:00,1\n" for hour in range(14, 25))
    assert "dispatch.stamped_at" in load(tmp_path, SIGNAL, *BERLIN, data=data).warnings[0]


def test_typical_years_are_on_standard_time(tmp_path):
    tmy3 = hours('1,"TOWN",NC,1.0\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C)', "07/15/2001,{:02}:00,{}")
    for data in (epw(), tmy3):
        assert [ambient_c(tmp_path, data, *keys) for keys in (BERLIN, SUMMER)] == [7, 8]


@pytest.mark.parametrize("minutes", [(0, 15, 30, 45), (15, 30, 45, 60), (15, 30, 45, 0), (60, 60, 60, 60)])
def test_the_order_of_an_epw_s_records_is_their_time(tmp_path, minutes):
    study = load(tmp_path, WEATHER, *SUMMER, data=epw(minutes))
    assert study.ambient_c[:90:15].tolist() == [8, 8.25, 8.5, 8.75, 9, 9.25]


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (hours("Day,Hour Ending,{}", "2024-07-15,{:02}:00,{}"), []),
        (hours("Date,HE,{}", "2024-07-15,{},{}"), []),
        (hours("Date,Hr_End,{}", "2024-07-15,HE{:02},{}"), []),
        (hours("Date,Hour,{}", "2024-07-15,HE{:02},{}"), []),
        (hours("Datum;Stunde bis;{}", "15.07.2024;{};{}"), []),
        (hours("Endzeitpunkt,{}"), []),
        (hours("PeriodEnd,{}"), []),
        (hours("Hour Ending,{}", "{},{}"), []),
        (hours("Means over the preceding hour\ntime,{}"), []),
        (hours() + "\nNote: all times are hour ending\n", []),
        (hours("Datum;bis;{}", "15.07.2024;{:02}:00;{}"), []),
        (hours("Stamps mark the end of each interval\ntime,{}"), []),
        (hours("Stamps refer to the end of the averaging period\ntime,{}"), []),
        (hours("Means over the previous hour\ntime,{}"), []),
        (hours("Zeitstempel am Ende des Intervalls\ntime,{}"), []),
        (hours(), ["{}.stamped_at=end"]),
    ],
)
def test_a_stamp_may_end_its_interval(tmp_path, data, keys):
    found = [
        read(tmp_path, data, *SUMMER, *(one.format(key) for one in keys)) for key, read in READERS.items()
    ]
    assert found == [9, 8.5, 9]  # a mean temperature stands in the middle of its hour


def test_a_note_may_deny_that_stamps_end_their_interval(tmp_path):
    assert signal_kw(tmp_path, hours("Hour beginning and not hour ending\ntime,{}"), *SUMMER) == 8


@pytest.mark.parametrize(
    "header",
    [
        "# timezone: Mars/Base\ntime,{}",
        "# Time zone: (UTC+01:00) Amsterdam\ntime,{}",
        "time (GMT Standard Time),{}",
        "time_utc1,{}",
    ],
)
def test_an_unclear_zone_is_left_to_the_key(tmp_path, header):
    (warning,) = load(tmp_path, SIGNAL, *BERLIN, data=hours(header).format("signal_kw")).warnings
    assert "dispatch.timezone" in warning
    assert signal_kw(tmp_path, hours(header), *BERLIN, "dispatch.timezone=America/New_York") == 2


def test_hours_ending_over_the_day_of_25_hours(tmp_path):
    ends = [1, 2, 2, 3, 4]
    data = "Date,Hour Ending,signal_kw\n" + "".join(f"2024-11-03,{h:02}:00,{n}\n" for n, h in enumerate(ends))
    keys = ("time.start=2024-11-03T00:00:00", "time.duration_min=300", "time.timezone=America/Chicago")
    assert load(tmp_path, SIGNAL, *keys, data=data).signal.values[::4].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("tables", "key", "data"),
    [
        (SESSIONS, "ev_sessions", "start,end,kwh\n0024-07-15 08:00:00,0024-07-15 09:00:00,6\n"),
        (CAR + 'file = "data.csv"\n', "ev", "arrival,departure\n0024-07-15 08:00:00,2024-07-15 09:00:00\n"),
        (SIGNAL, "dispatch", "time,signal_kw\n0024-07-15 08:00:00,1\n0024-07-15 09:00:00,2\n"),
    ],
)
def test_a_year_without_its_century(tmp_path, tables, key, data):
    found = problem(tmp_path, tables, *SUMMER, data=data)
    assert '"0024-07-15 08:00:00"' in found and "the year 24" in found and "century = 2000" in found
    study = load(tmp_path, tables, *SUMMER, f"{key}.century=2000", data=data)
    assert study.signal.values[0] == 1 if study.signal else stays(study) == [(0, 60)]


@pytest.mark.parametrize("start", ["2024-03-31T00:00:00", "2024-03-30T12:00:00"])
def test_a_window_in_the_hour_that_the_clocks_skip_is_refused(tmp_path, start):
    keys = [f"time.start={start}", "time.timezone=Europe/Berlin"]
    with pytest.raises(InputError, match="skip 02:30"):
        cosim.evaluate(write(tmp_path, BATTERY), overrides=keys, at="02:30")
