"""Long tables, irregular times, and every kind of pandas time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ctrl_dae as dae
from ctrl_dae.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOURS = pd.date_range("2024-05-04", periods=24, freq="h")
WIDE = pd.DataFrame({"wet": 50.0 + np.arange(24), "warm": 20.0 - np.arange(24), "fan": 1.0})


def long_table(time):
    return WIDE.assign(time=time).melt("time", var_name="_field", value_name="_value")


@pytest.mark.parametrize("time", [HOURS, 1.7e9 + 3600 * np.arange(24)])
@pytest.mark.parametrize("order", ["blocks", "turns", "uneven"])
@pytest.mark.parametrize("saved", [False, True])
def test_a_long_table_is_read_by_its_fields(tmp_path, time, order, saved):
    table = long_table(time)
    expected = WIDE[["warm", "wet"]].to_numpy().T.copy()
    if order == "turns":
        table = table.sort_values("time", kind="stable")
    if order == "uneven":
        table = table.drop([0, 5])
        expected[1, [0, 5]] = np.nan
    if saved:
        table.to_csv(table := tmp_path / "log.csv", index=False)
    log = dae.read_log(table, states=["warm", "wet"], inputs=["fan"])
    assert (log.dt, log.state_names, log.input_names) == (3600, ("warm", "wet"), ("fan",))
    assert_array_equal(log.measurements, expected)
    assert_array_equal(log.inputs, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "_value"}, "several fields, which '_field' names; choose .*'warm'"),
        ({"states": "_value", "dt": 60}, "several fields, which '_field' names"),
        ({"states": ["wet", "cold"]}, "'cold' is not one of the fields"),
        ({"states": "wet", "dt": 60}, "give no dt"),
    ],
)
def test_fields_are_never_joined_into_one_series(options, message):
    with pytest.raises(ValueError, match=message):
        dae.read_log(long_table(HOURS), **options)


def test_a_field_that_is_spelt_differently_is_noted():
    table = long_table(HOURS)
    table.loc[[3, 4], "_field"] = " wet", "Wet"
    with pytest.warns(UserWarning, match="only spelt like 'wet'"):
        log = dae.read_log(table, states=["wet", "warm"])
    assert np.flatnonzero(np.isnan(log.measurements[0])).tolist() == [4]


def test_one_field_from_two_places_is_refused():
    table = long_table(HOURS)
    with pytest.raises(ValueError, match="'wet' has several values"):
        dae.read_log(pd.concat([table, table.assign(_value=0)]), states="wet")


def test_without_interpolation_each_reading_is_at_its_nearest_sample(tmp_path, capsys):
    frame = pd.DataFrame({"time": [0, 0.21, 0.48, 0.51, 0.87], "y": range(5), "u": range(5)})
    with pytest.warns(UserWarning, match="1 readings were left out"):
        log = dae.read_log(frame, states="y", inputs="u", resample=0.1, interpolate=False)
    gap = np.nan
    assert_array_equal(log.measurements[0], [0, gap, 1, gap, gap, 3, gap, gap, gap, 4])
    assert_array_equal(log.inputs[0], [0, 0, 1, 1, 1, 3, 3, 3, 3, 4])
    frame.drop(2).to_csv(path := tmp_path / "log.csv", index=False)
    assert not main(["replay", str(path), "--states=y", "--resample=0.1", "--no-interpolate"])
    assert "missing values: 6" in capsys.readouterr().out


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(
    "kind", ["period", "date", "timestamp[s, tz=UTC][pyarrow]", "date32[pyarrow]", "duration"]
)
def test_every_kind_of_pandas_time(kind, as_index):
    days = pd.date_range("2024-05-20", periods=20)
    if kind in ("period", "date"):
        time = days.to_period() if kind == "period" else pd.Index(days.date)
    else:
        pytest.importorskip("pyarrow")
        time = days.tz_localize("UTC") if "UTC" in kind else days
        time = (
            (days - days[0]).astype("duration[s][pyarrow]")
            if kind == "duration"
            else time.astype(kind)
        )
    frame = pd.DataFrame({"y": np.arange(20) % 7}, index=time)
    assert (
        dae.read_log(frame if as_index else frame.reset_index(names="time"), states="y").dt == 86400
    )


@pytest.mark.parametrize("step", [1, -1])
def test_a_repeated_stamp_in_utc_is_skipped_in_either_order(step):
    rows = np.r_[0:14, 13:48][::step]  # 01:00 on a Sunday comes twice
    hours = pd.date_range("2024-05-04 12:00", periods=48, freq="h", tz="UTC")
    with pytest.warns(UserWarning):
        log = dae.read_log(pd.DataFrame({"time": hours[rows], "y": rows}), states="y")
    assert_array_equal(log.measurements[0], np.arange(48))


def test_a_guessed_encoding_is_noted_and_binary_data_are_not_blamed_on_it(tmp_path):
    path = tmp_path / "file.csv"
    path.write_bytes("from,to\nplant,Насос\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="give its encoding"):
        dae.read_graph(path, source="plant")
    path.write_bytes(b"TDSm" + b"\0\7" * 400 + b"\xd8\xf0" * 50)
    with pytest.raises(ValueError, match="this is not text"):
        dae.read_log(path, states=[1])
