"""Tables as loggers and other programs write them, and the limits. All files are invented."""

import gzip
import pickle
import sys
import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

import ctrl_dae as dae
from ctrl_dae.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = range(12)
A, B = [500 + k for k in K], [30.5 - k for k in K]


def rows(form="{t},{a},{b}"):
    return "".join(form.format(k=k, t=k / 2, a=A[k], b=B[k]) + "\n" for k in K)


PLAIN = "time,a,b\n" + rows()


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return dae.read_log(tmp_path / "log", **{"states": ["a", "b"]} | keywords)

    return read


def assert_is_the_log(log):
    assert log.dt == 0.5
    assert_array_equal(log.measurements, [A, B])


LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nTime\t10:00:00.5\n***End_of_Header***\t\n\t\n"
    "Channels\t2\t\t\nSamples\t12\t12\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.5\t0.5\t\n"
    "***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
)
SERIAL = "09:59:58.100 -> Booting v1.2\n" + rows("10:00:{t:06.3f} -> {a},{b}")
FILES = {
    "LabVIEW": (LABVIEW + rows("{t}\t{a}\t{b}"), {}),
    "LabVIEW without times": (LABVIEW + rows("\t{a}\t{b}"), {}),
    "LabVIEW with commas": ((LABVIEW + rows("{t}\t{a}\t{b}")).replace(".", ","), {}),
    "increment in the header": (
        "X,a,b,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,5.0e-01\n" + rows("{k},{a},{b},"),
        {},
    ),
    "increment with a unit": ("Increment,500,ms\nn,a,b\n" + rows("{k},{a},{b}"), {}),
    "settings at the side": (
        "Length,1.2e+01" + rows(",,,{t},{a},{b},")[1:],
        {"states": [4, 5]},
    ),
    "more settings than rows": ("".join(f"Gain {k},{k}\n" for k in range(60)) + PLAIN, {}),
    "a position that is also a setting": ("Gain,2,\n" + PLAIN, {"states": ["1", "2"]}),
    "numbers for names": ("x-axis,7,1\nsecond,Volt,Volt\n" + rows(), {"states": ["7", "1"]}),
    "quoted line breaks": ("time,a,b,note\n" + rows('{t},{a},{b},"lid\n1,2,3\n\nopen"'), {}),
    "line breaks in names": ('"time\n(s)","a\n(V)","b\n(V)"\n' + rows(), {}),
    "inch marks": ("note,time,a,b\n" + rows('5" pipe,{t},{a},{b}'), {}),
    "units after commas": ('time,"a, °C","b, %"\n' + rows(), {}),
    "units after bare commas": ("time, s,a, V,b, V\n" + rows(), {}),
    "serial monitor": (SERIAL, {"states": [1, 2]}),
    "serial monitor with names": ("09:59:59.100 -> a,b\n" + SERIAL.partition("\n")[2], {}),
    "serial monitor with spaces": (SERIAL.replace(",", " "), {"states": [2, 3]}),
    "stamps with a space": ("time a b\n" + rows("2024-05-06 10:00:{t:04.1f} {a} {b}"), {}),
    "zeros after a power cut": (PLAIN.replace("\n2.0", "\n\0\0\0\0002.0"), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_what_loggers_write(read, name):
    content, keywords = FILES[name]
    assert_is_the_log(read(content, **keywords))


def test_whole_numbers_after_an_arrow_are_not_one_decimal(read):
    log = read(rows("10:00:{t:06.3f} -> {a},{k}"), states=[1, 2])
    assert_array_equal(log.measurements, [A, K])


@pytest.mark.parametrize("keywords", [{}, {"dt": 0.5}])
@pytest.mark.parametrize("row", [6, 14])
@pytest.mark.parametrize(
    "text",
    [
        *["Writing to card", "End of recording,,", "time,a,b", "Mean,505.5,25", "Samples,12"],
        *["WARN,low battery,3.3", "1.7,door opened", "1.7,EVENT,door", 'He said "stop'],
    ],
)
def test_status_lines_and_footers_are_skipped_and_reported(read, text, row, keywords):
    lines = PLAIN.splitlines()
    lines.insert(row - 1, text)
    with pytest.warns(UserWarning, match=f"row {row}"):
        log = read("\n".join(lines), **keywords)
    assert_is_the_log(log)
    assert log.skipped.tolist() == [row]


@pytest.mark.parametrize("word", ["unavailable", "Err-01", "#VALUE!", "+OVER", "No Data", "-inf"])
def test_words_for_a_missing_value(read, word):
    with pytest.warns(UserWarning, match="first in row 5, was taken for a missing value"):
        log = read(PLAIN.replace("503", word))
    assert np.argwhere(np.isnan(log.measurements)).tolist() == [[0, 3]]


def test_the_callers_words_and_codes_for_a_missing_value(read):
    content = PLAIN.replace("503", "fehlt").replace("505", "-999.0")
    with pytest.raises(ValueError, match=r"row 5: a holds 'fehlt'.*give missing"):
        read(content)
    log = read(content, missing=["fehlt", -999])
    assert np.argwhere(np.isnan(log.measurements)).tolist() == [[0, 3], [0, 5]]


def test_a_long_log_keeps_its_digits_and_its_line_numbers(read):
    values = np.random.default_rng(0).normal(size=60_000)
    lines = [f'{k},{x!r},"a\nb"' if k % 2 else f"{k},{x!r}," for k, x in enumerate(values.tolist())]
    lines.insert(50_000, "Card nearly full")
    with pytest.warns(UserWarning, match="skipped row 75002,"):
        log = read("\r\n".join(["time,a,note", *lines]), states="a")
    assert_array_equal(log.measurements, [values])


def test_digits_are_kept_where_only_a_late_row_has_many(read):
    values = ["1"] * 2000 + ["0." + "0" * 20 + "25"]
    log = read("time,a\n" + "".join(f"{k},{x}\n" for k, x in enumerate(values)), states="a")
    assert log.measurements[0, -1] == 2.5e-21


FRAME = pd.DataFrame({"time": np.arange(12) / 2, "a": A, "b": B})
START = datetime(2024, 5, 6, 10)
DATES = pd.date_range(START, periods=12, freq="500ms")
FRAMES = {
    "numbers": FRAME,
    "text": FRAME.astype(str),
    "nullable": FRAME.convert_dtypes(),
    "index": FRAME.set_index("time"),
    "dates": FRAME.assign(time=DATES),
    "dates as text": FRAME.assign(time=DATES.astype(str)),
    "zoned index": FRAME[["a", "b"]].set_index(DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "durations": FRAME.assign(time=DATES - DATES[0]),
}


@pytest.mark.parametrize("name", FRAMES)
def test_dataframes_and_parquet(tmp_path, name):
    frame = FRAMES[name].copy()
    frame.to_parquet(tmp_path / "log")
    for source in (frame, tmp_path / "log"):
        log = dae.read_log(source, states="a", inputs="b")
        assert (log.dt, log.start) == (0.5, START if "date" in name or "zone" in name else None)
        assert_array_equal([*log.measurements, *log.inputs], [A, B])
        log.measurements[:] = 0
    pd.testing.assert_frame_equal(frame, FRAMES[name])


@pytest.mark.parametrize("name", ["numbers", "dates"])
def test_workbooks(tmp_path, name):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        FRAME[:3].to_excel(book, sheet_name="trial", index=False)
        FRAMES[name].to_excel(book, sheet_name="run", index=False, startrow=2, startcol=1)
        book.sheets["run"]["A1"] = "Rig 7"
    with pytest.warns(UserWarning, match="of its 2 sheets, 'run' was read"):
        assert_is_the_log(dae.read_log(tmp_path / "log.xlsx", states=["a", "b"]))
    assert len(dae.read_log(tmp_path / "log.xlsx", states="a", sheet="trial").time) == 3
    with pytest.raises(ValueError, match="give as sheet one of 'trial', 'run'"):
        dae.read_log(tmp_path / "log.xlsx", states="a", sheet="other")


@pytest.mark.parametrize(
    ("variables", "states"),
    [
        ({"a": A, "b": B, "t": FRAME.time.values, "gain": 2, "title": "rig"}, ["a", "b"]),
        ({"y": np.c_[A, B], "tout": FRAME.time.values, "K": np.eye(2)}, ["y[0]", "y[1]"]),
        ({"run": {"time": FRAME.time.values, "y": np.array([A, B])}}, ["run.y[0]", "run.y[1]"]),
        ({"data": FRAME.values}, [1, 2]),
    ],
)
def test_matlab_files(tmp_path, variables, states):
    savemat(tmp_path / "log.mat", variables, do_compression=True)
    assert_is_the_log(dae.read_log(tmp_path / "log.mat", states=states))


@pytest.mark.parametrize(
    ("write", "module"), [("excel", "openpyxl"), ("parquet", "pyarrow.parquet")]
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, write, module):
    getattr(FRAME, f"to_{write}")(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}"):
        dae.read_log(tmp_path / "log.xlsx", states="a")


@pytest.mark.parametrize(
    ("piece", "copies", "limit"),
    [
        (b"0" * 10**6, 100, "1,000,000 bytes in a line"),
        (b"\n" * 10**6, 100, "20,000,000 lines"),
        (b"1," * 30_000 + b"1\n", 3, "20,000 columns"),
        (PLAIN.encode() * 40 + b"hello\n" * 110_000, 1, "100,000 lines that are not rows"),
    ],
    ids=["line", "lines", "columns", "strays"],
)
def test_limits(read, piece, copies, limit):
    with pytest.raises(ValueError, match=f"^[^\n]*over the limit of {limit}[^\n]*$"):
        read(gzip.compress(piece) * copies, states=[1])


def test_the_limit_on_size_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr("ctrl_dae.readers.graph.read.MAX_GRAPH", 1000)
    (tmp_path / "edges").write_bytes(gzip.compress(b"0 1\n" * 300))
    with pytest.raises(ValueError, match="1,000 bytes after decompression"):
        dae.read_graph(tmp_path / "edges")


def test_remedies_are_data_which_the_command_spells_as_flags(read, tmp_path, capsys):
    with pytest.raises(ValueError, match="give time_unit to say") as caught:
        read("time_unit,a,b\n" + rows("{a}000000,{a},{b}"))
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.file, error.row, list(error.options)) == (str(tmp_path / "log"), 2, ["time_unit"])
    assert main(["replay", error.file, "--states", "a"]) == 1
    printed = capsys.readouterr().err
    assert "the time is 'time_unit'" in printed
    assert "give --time-unit to say" in printed


SCRAPS = ['"', ",", ";", "\t", " ", "\n", "\r", "\0", "-", ":", ".", "9" * 30, "e", "é", "#", "nan"]


@settings(max_examples=200)
@given(
    st.sampled_from([*FILES.values(), (PLAIN, {}), (FRAMES["dates"].to_csv(), {})]),
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 9), st.sampled_from(SCRAPS)), max_size=4
    ),
)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path_factory, file, damage):
    (content, keywords), path = file, tmp_path_factory.getbasetemp() / "damaged"
    for at, length, scrap in damage:
        content = content[:at] + scrap + content[at + length :]
    path.write_bytes(content.encode())
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            log = dae.read_log(path, **{"states": ["a", "b"]} | keywords)
    except ValueError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)
    else:
        assert 0 < log.dt < np.inf
        assert log.measurements.shape == (2, len(log.time))


def matlab_object(name, kind):
    """Return the bytes of an object, which a .mat file of version 5 holds as array class 17."""

    def tagged(code, content):
        return np.array([code, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    def head(array_class):
        return tagged(6, np.array([array_class, 0], "<u4").tobytes())

    shape = tagged(5, np.array([1, 1], "<i4").tobytes())
    handle = tagged(14, head(13) + shape + tagged(1, b"") + tagged(6, bytes(4)))
    return tagged(14, head(17) + b"".join(tagged(1, x) for x in (name, b"MCOS", kind)) + handle)


def test_matlabs_objects_are_named_and_the_arrays_beside_them_read(tmp_path):
    path = tmp_path / "log.mat"
    savemat(path, {"time": np.arange(4.0), "a": np.ones(4)})
    plain = path.read_bytes()
    path.write_bytes(plain[:128] + matlab_object(b"speed", b"timeseries") + plain[128:])
    assert dae.read_log(path, states="a").measurements.tolist() == [[1, 1, 1, 1]]
    with pytest.raises(ValueError, match="timeseries cannot be read"):
        dae.read_log(path, states=[1], sheet="speed")
    path.write_bytes(plain[:128] + matlab_object(b"run", b"table"))
    with pytest.raises(ValueError, match="tables and timeseries cannot be read"):
        dae.read_log(path, states=[1])
