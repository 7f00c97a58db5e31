"""The time of a log: its column, its unit, its stamps and its grid. All logs are invented."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

pytestmark = pytest.mark.filterwarnings("error")
K = range(30)


@pytest.fixture
def read(tmp_path):
    """Read a log with these leading cells, whose column y numbers its rows."""

    def read(header, stamps, **keywords):
        rows = [f"{stamp},{k}" for k, stamp in enumerate(stamps)]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        return dae.read_log(tmp_path / "log.csv", states=[-1], **keywords)

    return read


def assert_regular(log, dt, samples=30):
    assert_allclose(log.dt, dt, rtol=1e-3)
    assert_array_equal(log.measurements, [range(samples)])


def dated(form, step=1, start=datetime(2024, 5, 16, 23, 59, 45)):
    return [form.format(start + timedelta(seconds=step * k)) for k in K]


HEADERS = {
    1e-9: ["#timestamp [ns],y", "elapsedRealtimeNanos,y"],
    1e-6: ["TimeUS,y", "Time [µs],y", "micros,y", "loop_us,y", "time,y\n(usec),(V)"],
    1e-3: [
        *["millis(),y", "tms,y", "TimeInMs,y", '"Time, ms",y', "ms_since_boot,y", "Время (мс),y"],
        *["time,y\nmilliseconds,volts", "ms,V\ntime,y", "Horizontal Units,ms\nGain,2\ntime,y"],
        "# time in ms\ntime,y",
    ],
    0.01: ["time (10 ms),y", "Time (1/100 s),y", "time_10ms,y"],
    1: ["time,y", "day_time,y", "time of week,y", "Zeit (s),y"],
    60: ["Time (minutes),y", "Time/min,y", "Zeit in Minuten,y", "Time (m),y"],
    3600: ["hours_elapsed,y", "Elapsed Time (hr),y"],
    86400: ["time (days),y", "day,y"],
}


@pytest.mark.parametrize(("header", "unit"), [(h, u) for u in HEADERS for h in HEADERS[u]])
def test_units_in_the_header(read, header, unit):
    assert_regular(read(header, [20 * k for k in K]), 20 * unit)


@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_unix_time_shows_its_unit(read, unit, ticks):
    log = read("timestamp,y", [(1_700_000_000 + 2 * k) * ticks for k in K])
    assert_regular(log, 2)
    assert (log.time_column, log.time_unit, log.time[0]) == ("timestamp", unit, 1_700_000_000)


def test_a_given_unit_keeps_the_gaps_and_is_named(read):
    log = read("timestamp,y", [512_000_000 + 4000 * k for k in (0, 1, 2, 4, 5)], time_unit="us")
    assert log.dt == 0.004
    assert_array_equal(log.measurements, [[0, 1, 2, np.nan, 3, 4]])
    assert "by 'timestamp' as us" in repr(log)
    assert log.notes == ("the time is 'timestamp', in us, as given",)


@pytest.mark.parametrize(
    ("header", "stamps", "unit", "dt"),
    [
        ("timestamp,y", [512_000_000 + 4000 * k for k in K], "us", 0.004),
        ("timestamp,y", [1_512_000_000 + 4000 * k for k in K], "us", 0.004),
        ("time,y", [45400 + k / 4 for k in K], "d", 21600),
        ("time,y", [round(45400 + k / 360, 5) for k in K], "d", 240),
        ("time,y", [45400 + k for k in K], "d", 86400),
        ("time,y", [739_000 + k / 1440 for k in K], "d", 60),
        ("time,y", dated("{:%H%M}", 600, datetime(2024, 1, 1, 2)), "hhmm", 600),
        ("time,y", dated("{:%H%M%S}", 60, datetime(2024, 1, 1, 10, 15)), "hhmmss", 60),
        ("time,y", [f"{k:02}:00" for k in K], "min", 60),
        ("time (ticks),y", K, "10 ms", 0.01),
        ("time (s),y", [1_700_000_000_000 + 50 * k for k in K], "ms", 0.05),
    ],
)
def test_an_unclear_unit_is_refused_and_the_remedy_works(read, header, stamps, unit, dt):
    with pytest.raises(ValueError, match=r"the time is 'time.*give time_unit") as caught:
        read(header, stamps)
    assert "time_unit" in caught.value.options
    assert_regular(read(header, stamps, time_unit=unit), dt)


@pytest.mark.parametrize(
    ("header", "stamps", "doubt"),
    [
        ("time,y", [500 * k for k in K], "steps of 500 s are unusual"),
        ("time,y", [43200 + k for k in K], "may be a spreadsheet's day numbers"),
        ("sample,y", K, "may only count the rows"),
        ("time (jiffies),y", K, "'jiffies' is no known unit"),
        ("time,y\n(jiffies),(V)", K, "'jiffies' is no known unit"),
        ("millis,y", [4 * k // 3 for k in K], "gaps recur every 3 rows"),
    ],
)
def test_a_doubtful_reading_is_not_silent(read, header, stamps, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(header, stamps)


@pytest.mark.parametrize(
    "form",
    [
        *["{:%H:%M:%S}", "{:%I:%M:%S %p}", "[{:%H:%M:%S}]", "{0.hour}:{0.minute}:{0.second}"],
        *["{:%M:%S}.0", "{:%H%M%S}", "{:%H%M%S}000", "{:%Y%m%d%H%M%S}", "{:%Y%m%d %H:%M:%S}"],
        *["{:%Y/%m/%d/%H:%M:%S.%f}", "{:%Y-%m-%d_%H-%M-%S}", "{:%y/%m/%d %H:%M:%S}"],
        *["{:%a %b %d %H:%M:%S %Y}", "{:%a %b %d %H:%M:%S UTC %Y}", "{:%d/%b/%Y:%H:%M:%S} +0000"],
    ],
)
def test_stamps_that_pass_midnight(read, form):
    log = read("time,y", dated(form))
    assert_regular(log, 1)
    assert log.start == (datetime(2024, 5, 16, 23, 59, 45) if "%y" in form.lower() else None)


def test_stamps_in_several_columns_or_without_zeros(read):
    assert_regular(read("date,time,half,y", dated("{:%m/%d/%Y,%I:%M:%S,%p}")), 1)
    assert_regular(read("time,y", dated("{:%Y%m%d%H}", 3600)), 3600)
    assert_regular(read("time,y", [f"9:0:{k // 20}.{k % 20 * 50}" for k in K]), 0.05)
    assert_regular(read("time,y", dated("{:%I:%M:%S}", start=datetime(2024, 1, 1, 12, 59, 50))), 1)


@pytest.mark.parametrize("step", [1, 600, 3600])
def test_the_end_of_summer_time(read, step):
    change = datetime(2025, 10, 26, 3)
    stamps = [change + timedelta(seconds=step * (k - 15) - 3600 * (k >= 15)) for k in K]
    with pytest.warns(UserWarning, match="goes back an hour at row 17"):
        assert_regular(read("time,y", stamps), step)


def test_an_hour_lost_by_day_is_no_change_of_clocks(read):
    stamps = [datetime(2025, 6, 4, 12) + timedelta(minutes=10 * (k - 6 * (k > 9))) for k in K]
    with pytest.raises(ValueError, match="row 12: time runs backwards") as caught:
        read("time,y", stamps)
    assert "sort" not in str(caught.value)


@pytest.mark.parametrize(("name", "period", "step"), [("micros", 2**32, 4000), ("t", 86400, 1)])
def test_counters_that_start_again(read, name, period, step):
    with pytest.warns(UserWarning, match="start again at row 12"):
        log = read(f"{name},y", [step * (k - 10) % period for k in K])
    assert_regular(log, 0.004 if name == "micros" else 1)


@pytest.mark.parametrize(
    ("names", "cells", "chosen"),
    [
        ("n,Zeit (s)", "{k},{t}", "Zeit (s)"),
        ("index,Vreme", "{k},{t}", "Vreme"),
        ("timestep,time", "{k},{t}", "time"),
        ("loop_time,t", "{wobble},{t}", "t"),
        ("T,time", "{k}.5,{t}", "time"),
        ("x,T1", "{t},{wobble}", "x"),
        ("x,clock", "{t},{wobble}", "x"),
        ("x,depth_min", "{t},{k}", "x"),
        ("start_time,elapsed", "2024-05-06 10:00:00,{t}", "elapsed"),
        ("id,changed", "{k},2024-05-06 10:00:{t:05.2f}", "changed"),
        ("id,created", "{k},{unix}", "created"),
        ("stamp.secs,time", "{whole},2024/05/06/10:00:{t:05.2f}", "time"),
        ("datetime,millis", "2024-05-06 10:00:{whole:02},{ms}", "millis"),
        ("time,time_s", "{ms},{t}", "time_s"),
        ("uptime,time", "{t},{unix}", "uptime"),
    ],
)
def test_the_time_column_is_chosen_by_name_and_content(read, names, cells, chosen):
    def row(k, t):
        unix, ms = 1_700_000_000 + t, int(1000 * t)
        return cells.format(k=k, t=t, wobble=3 + k % 3, whole=int(t), unix=unix, ms=ms)

    log = read(f"{names},y", [row(k, 1.5 * k) for k in K])
    assert_regular(log, 1.5)
    assert log.time_column == chosen


@pytest.mark.parametrize("row", [0, 9, 29])
@pytest.mark.parametrize("late", [False, True])
def test_one_repeated_stamp_moves_to_the_free_sample(read, row, late):
    twin = row + 1 if row == 0 or (late and row < 29) else row - 1
    with pytest.warns(UserWarning, match="the time stamp repeats"):
        assert_regular(read("time,y", [(twin if k == row else k) / 1000 for k in K]), 0.001)


def test_a_repeated_stamp_without_room_is_skipped(read):
    with pytest.warns(UserWarning, match="skipped row 12, where the time stamp repeats"):
        log = read("time,y", [k - (k > 9) for k in K])
    assert (log.dt, log.skipped.tolist(), len(log.time)) == (1, [12], 29)


@pytest.mark.parametrize("lost", [[], [70], [100, 101, 200]])
@pytest.mark.parametrize("seed", range(3))
def test_a_hosts_jitter_hides_no_loss_and_invents_none(read, lost, seed):
    sample = np.delete(np.arange(300), lost)
    stamps = 20 * sample + np.random.default_rng(seed).uniform(-8, 8, len(sample))
    with pytest.warns(UserWarning, match="taken for jitter"):
        log = read("time (ms),y", stamps)
    assert_allclose(log.dt, 0.02, rtol=0.005)
    assert np.flatnonzero(np.isnan(log.measurements[0])).tolist() == lost


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([k // 4 for k in K], r"repeats.*give dt if .*mean step is 0\.24"),
        ([k // 4 + k % 4 / 100 for k in K], "come in bursts"),
        ([k // 2 + k % 2 * 0.3 for k in K], "no regular rate.*give resample"),
        ([k % 20 for k in K], "runs backwards.*split the log"),
    ],
)
def test_errors_about_time_name_its_column_and_unit(read, stamps, message):
    with pytest.raises(ValueError, match=message) as caught:
        read("t (s),y", stamps)
    assert "the time is 't (s)', in s" in str(caught.value)


def test_newest_first(read):
    with pytest.warns(UserWarning, match="were reversed"):
        log = read("time,y", dated("{}")[::-1])
    assert (log.start, log.measurements[0, 0]) == (datetime(2024, 5, 16, 23, 59, 45), 29)


def test_resampling_interpolates_states_holds_inputs_and_keeps_long_gaps(tmp_path):
    t = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 200))
    t[100:] += 5
    table = np.c_[t, np.sin(t), np.arange(200)]
    np.savetxt(tmp_path / "log", table, delimiter=",", header="time,y,u")
    with pytest.raises(ValueError, match="no regular rate"):
        dae.read_log(tmp_path / "log", states="y")
    log = dae.read_log(tmp_path / "log", states="y", inputs="u", resample=0.1)
    assert_allclose(log.time, np.arange(t[0], t[-1], 0.1))
    pause = (log.time > t[99]) & (log.time < t[100])
    assert_allclose(log.measurements[0], np.where(pause, np.nan, np.interp(log.time, t, np.sin(t))))
    assert_array_equal(log.inputs[0], (t <= log.time[:, None] + 1e-9).sum(axis=1) - 1)
    usual = dae.read_log(tmp_path / "log", states="y", resample=True).dt
    assert_allclose(usual, np.median(np.diff(t)), rtol=0.01)


def test_columns_in_rows_of_their_own_are_joined_by_resampling(tmp_path):
    rows = "".join(f"{k / 10},{k},\n{k / 10 + 0.01},,{k}\n" for k in K)
    (tmp_path / "log").write_text("time,a,b\n" + rows)
    with pytest.raises(ValueError, match=r"separate rows.*give resample"):
        dae.read_log(tmp_path / "log", states=["a", "b"])
    log = dae.read_log(tmp_path / "log", states=["a", "b"], resample=True)
    assert_allclose(log.measurements, [K, [np.nan, *np.arange(1, 30) - 0.1]])


@pytest.mark.parametrize("keywords", [{}, {"dt": 10}])
@pytest.mark.parametrize(
    "events", [[3, 57, 295], [20, 30], [-50, 400], [10 * k + 1.3 for k in K], np.arange(0.5, 290)]
)
def test_rows_without_the_chosen_columns_do_not_set_the_grid(tmp_path, events, keywords):
    rows = sorted([(10 * k, f"{k},") for k in K] + [(t, ",1") for t in events])
    (tmp_path / "log").write_text("time,y,other\n" + "".join(f"{t},{x}\n" for t, x in rows))
    with pytest.warns(UserWarning, match="with none of the chosen columns"):
        log = dae.read_log(tmp_path / "log", states="y", **keywords)
    assert_regular(log, 10)
    assert (log.time[0], len(log.skipped)) == (0, len(events))


def test_a_log_stamped_by_a_busy_host(data):
    path = data / "uwb_trolley" / "UWB_dynamic_exp_fast.csv"
    with warnings.catch_warnings(action="ignore"):
        log = dae.read_log(path, states=[1, 24])
    table = np.genfromtxt(path, delimiter=",", usecols=[1, 24])
    assert_allclose(log.dt, 0.01, rtol=1e-3)
    assert_array_equal(
        log.measurements[0][~np.isnan(log.measurements[0])], table[table[:, 0] > 0, 0]
    )


MONTH_END = datetime(2024, 2, 29, 23, 50)


@pytest.mark.parametrize(
    ("names", "form", "step", "has_date"),
    [
        ("Year,Month,Day,Hour,Minute", "{:%Y,%m,%d,%H,%M}", 1800, True),
        ("Year,Month,Day,Hour,Minute", "{:%Y,%m,%d,%H,%M}", 5400, True),
        ("YY,MM,DD,hh,mm", "{:%y,%m,%d,%H,%M}", 60, True),
        ("hh,mm,ss,DD,MM,YYYY", "{:%H,%M,%S,%d,%m,%Y}", 30, True),
        ("Tag,Monat,Jahr,Std,Min", "{:%d,%m,%Y,%H,%M}", 600, True),
        ("Year,Day of year,hhmm", "{:%Y,%j,%H%M}", 900, True),
        ("Date,Hour,Minute", "{:%Y-%m-%d,%H,%M}", 7200, True),
        ("date,hour (UTC),minute,second", "{:%Y%m%d,%H,%M,%S}", 45, True),
        ("date,time,ms", "{0:%Y-%m-%d,%H:%M:%S},{1}", 0.125, True),
        ("time", "{:%Y%m%d:%H%M}", 3600, True),
        (None, "{:%Y,%m,%d,%H,%M}", 60, True),
        ("Month,Day,Hour", "{:%m,%d,%H}", 3600, False),
        ("hour,minute,second", "{:%H,%M,%S}", 7, False),
        ("h,m,s,ms", "{0:%H,%M,%S},{1}", 0.25, False),
        ("header.stamp.sec,header.stamp.nanosec", "{2},{1}000000", 0.1, False),
        ("tv_usec,tv_sec", "{1}000,{2}", 1.5, False),
    ],
)
def test_a_stamp_that_is_spread_over_columns(read, names, form, step, has_date):
    def row(k):
        seconds, ms = divmod(round(1000 * step * k), 1000)
        return form.format(MONTH_END + timedelta(seconds=seconds), ms, 1_700_000_000 + seconds)

    log = read(f"{names},y" if names else "", map(row, [*range(20), *range(23, 33)]))
    assert log.dt == step
    assert_array_equal(log.measurements, [[*range(20), *[np.nan] * 3, *range(20, 30)]])
    assert log.start == (MONTH_END if has_date else None)


@pytest.mark.parametrize(
    ("names", "cells", "dt"),
    [
        ("hour,min,max", "{k},{wobble},50", 3600),
        ("time,ms", "{k},{wobble}", 1),
        ("date,hours", "2024-05-{day:02},{wobble}", 86400),
        ("seconds,millis", "{half},{ms}", 0.5),
    ],
)
def test_a_reading_that_is_named_like_a_field_is_no_part_of_the_stamp(read, names, cells, dt):
    rows = [cells.format(k=k, day=k + 1, wobble=7 * k % 23, half=k // 2, ms=500 * k) for k in K]
    log = read(f"{names},y", rows[:20] + rows[21:])
    assert (log.dt, len(log.time)) == (dt, 30)
    assert "fields" not in log.notes[0]


def test_a_day_may_end_at_24(read):
    hours = [(1 + k // 24, 1 + k % 24) for k in K]
    assert_regular(read("time,y", [100 * h for _, h in hours], time_unit="hhmm"), 3600)
    assert_regular(read("time,y", [f"202405{d:02}:{h:02}00" for d, h in hours]), 3600)
    assert_regular(read("Year,Month,Day,Hour,y", [f"2024,5,{d},{h}" for d, h in hours]), 3600)
    with pytest.raises(ValueError, match="2430 is no clock time"):
        read("time,y", [2330, 2400, 2430], time_unit="hhmm")


def test_an_impossible_field_names_its_row(read):
    with pytest.raises(ValueError, match=r"row 7: the time '0.0 75.0'.*fields h, min"):
        read("hour,minute,y", [f"0,{75 if k == 5 else k}" for k in K])


@pytest.mark.parametrize("header", ["time,y", "# no header"])
@pytest.mark.parametrize("bad", ["about 0.0", "t=0.0", "x0.0"])
def test_a_first_row_with_a_bad_stamp_is_reported(read, header, bad):
    with pytest.warns(UserWarning, match="skipped row 2"):
        log = read(header, [bad, *range(1, 30)])
    assert (log.dt, log.skipped.tolist(), log.measurements[0, 0]) == (1, [2], 1)
