"""Logs as people, Windows and spreadsheets save them. Each variant holds the same numbers."""

import gzip
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

ROWS = "0,1.5,20.25\n2,0.5,21.5\n4,2.5,-3.75\n6,1.5,23.5\n"
PLAIN = "time,heat,temp\n" + ROWS


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        (tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return dae.read_log(
            tmp_path / "log.csv", **{"states": ["temp"], "inputs": ["heat"]} | keywords
        )

    return read


def stamped(*stamps, header="time"):
    return f"{header},heat,temp\n" + "".join(f"{stamp},1,{k}\n" for k, stamp in enumerate(stamps))


VARIANTS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c.replace(".", ",")}"' for c in r.split(",")) for r in PLAIN.split()
    ),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "windows": PLAIN.replace("temp", "temp (°C)").replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "title and blank rows": "Rig 7, run 2\n\n" + PLAIN.replace("\n", "\n,,\n"),
    "units row": PLAIN.replace("temp\n", "temp\ns,%,K\n"),
    "commented header": "# " + PLAIN,
    "spaces and case": " Time , HEAT, Temp \n" + ROWS.replace(",", ", "),
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "row names of R": '"time","heat","temp"\n'
    + "".join(f'"{k}",{r}\n' for k, r in enumerate(ROWS.split(), 1)),
    "index of pandas": ",time,heat,temp\n"
    + "".join(f"{k},{r}\n" for k, r in enumerate(ROWS.split())),
    "milliseconds": "t (ms),heat,temp\n"
    + "".join(r.replace(",", "000,", 1) + "\n" for r in ROWS.split()),
    "wide brackets": PLAIN.replace("temp", "temp（K）"),
    "jitter": PLAIN.replace("\n2,", "\n2.1,").replace("\n4,", "\n3.9,"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_alike(read, name):
    log = read(VARIANTS[name])
    assert log.dt == 2
    assert_array_equal(log.time, [0, 2, 4, 6])
    assert_array_equal(log.measurements, [[20.25, 21.5, -3.75, 23.5]])
    assert_array_equal(log.inputs, [[1.5, 0.5, 2.5, 1.5]])


def test_no_header_no_time_and_no_inputs(read):
    log = read(ROWS, dt=0.5, states=[2, 0], inputs=[])
    assert (log.time[-1], log.inputs.shape, log.measurements[:, 0].tolist()) == (
        1.5,
        (0, 4),
        [20.25, 0],
    )


def test_empty_cells_and_skipped_samples_are_gaps(read):
    with pytest.warns(UserWarning, match="1 empty input cells, from row 4"):
        log = read("time,heat,temp\n0,1,\n1,2,5\n2,,NA\n3,4,6\n5,5,7\n6,6,8\n")
    assert_array_equal(log.measurements, [[np.nan, 5, np.nan, 6, np.nan, 7, 8]])
    assert_array_equal(log.inputs, [[1, 2, 2, 4, 4, 5, 6]])


def test_seconds_since_midnight_are_seconds(read):
    assert read(stamped(45000, 45000.1, 45000.2)).dt == 0.1
    with pytest.warns(UserWarning, match="may be a spreadsheet's day numbers"):
        assert read(stamped(45000, 45000.5, 45001)).dt == 0.5


def test_a_cut_last_row_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="row 6, the last, is incomplete"):
        assert len(read(PLAIN + "8,1").time) == 4


@pytest.mark.parametrize(
    ("form", "keywords"),
    [
        ("2024-03-04T13:00:{:02}", {}),
        ("2024-03-04 14:00:{:02}+01:00", {}),
        ("2024/03/04 13:00:{:02}.000", {}),
        ("04.03.2024 13:00:{:02}", {}),
        ("04/03/2024 13:00:{:02}", {"dayfirst": True}),
        ("3/4/24 1:00:{:02} PM", {"dayfirst": False}),
        ("4 Mar 2024 13:00:{:02}", {}),
    ],
)
def test_dates(read, form, keywords):
    log = read(stamped(*map(form.format, (0, 5, 10))), **keywords)
    assert (log.start, log.time.tolist()) == (datetime(2024, 3, 4, 13), [0, 5, 10])


def test_clocks_split_stamps_and_dates_that_settle_their_own_order(read):
    assert read(stamped("11:59:30 AM", "12:00:00 PM", "12:00:30 PM")).dt == 30
    assert read(stamped("2024-03-04,23:59:00", "2024-03-05,00:00:00", header="date,time")).dt == 60
    assert read(stamped("11/03/2024", "12/03/2024", "13/03/2024")).start == datetime(2024, 3, 11)


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        (stamped("04/03/2024 13:00", "04/03/2024 13:01"), {}, "row 2: .* ambiguous.*dayfirst"),
        (stamped(0, 1, 2, 1.5, 4), {}, "row 5: time runs backwards"),
        (stamped(0, 1, 1, 2), {}, "row 4: the time stamp repeats"),
        (stamped(0, 0.1, 1.7, 2, 4.5, 4.9, 9, 9.05), {}, r"row \d: .*no regular rate"),
        (stamped(0, 1, 2, 3, 1e9), {}, "row 6: time jumps"),
        (stamped(0, 1, "", 3), {}, "row 4: the time is missing"),
        (stamped("#DIV/0!", 1, 2, 3), {}, "row 2: the time holds '#DIV/0!'"),
        (stamped(45000.0, 45000.5, 45001.0, header="date"), {}, "spreadsheet's day numbers"),
        (stamped(*(45000 + k / 1440 for k in range(3))), {}, "spreadsheet's day numbers"),
        (stamped("0 s", "1 s", "2 s"), {}, "row 2: the time '0 s'"),
        (PLAIN.replace("21.5", "oops"), {}, "row 3: temp holds 'oops'"),
        (PLAIN.replace("21.5", "1e999"), {}, "row 3: temp holds '1e999'"),
        (PLAIN.replace("21.5", "21,5"), {}, "row 3: it has 4 fields"),
        ("time\theat\ttemp\n0\t1\t1,234\n1\t1\t2,345\n", {}, "row 2: .*thousands or decimals"),
        (PLAIN, {"states": ["tmp"]}, "states names 'tmp', but the columns are 'time'"),
        (PLAIN, {"states": [3]}, "run from 0 to 2"),
        (PLAIN, {"states": [1]}, "chosen twice"),
        (PLAIN.replace("time", "temp"), {}, r"fits columns \[0, 2\]"),
        ("", {}, "no data"),
        ("time,heat,temp\n", {}, "no row holds numbers"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
)
def test_what_is_unclear_names_the_file_the_row_and_the_cause(read, content, keywords, message):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{message}"):
        read(content, **keywords)


@pytest.mark.parametrize(
    ("file", "dt"),
    [
        ("tclab/data_1s.txt", 1),
        ("tclab/data_3s.txt", 3),
        ("double_pendulum/20220812-055032-PM_measured.csv", 0.002),
    ],
)
def test_measured_logs_read_as_numpy_reads_them(data, file, dt):
    table, log = (
        np.loadtxt(data / file, delimiter=",", skiprows=1),
        dae.read_log(data / file, 0, [3, 4], [1]),
    )
    assert_allclose(log.dt, dt, rtol=0.02)
    assert_array_equal(log.measurements[:, ~np.isnan(log.measurements[0])], table[:, 3:5].T)


STATUS = ["retry {} failed", "INFO, battery {} mV, ok", "[{}] link down", "status,{},0"]


@pytest.mark.parametrize("status", [*STATUS, "2024-05-06 10:00:{:02} INFO no link"])
def test_rows_are_found_among_many_more_status_lines(read, status):
    chatter = "".join(status.format(k) + "\n" for k in range(50))
    with pytest.warns(UserWarning, match="where the text is not data"):
        log = read("time,heat,temp\n" + ROWS.replace("\n", "\n" + chatter))
    assert_array_equal(log.measurements, [[20.25, 21.5, -3.75, 23.5]])
    assert len(log.skipped) == 200


@pytest.mark.parametrize("status", STATUS[:3])
def test_status_lines_that_hide_the_table_are_named(read, status):
    with pytest.raises(ValueError, match="status lines"):
        read("time,heat,temp\n" + (status.format(1) + "\n") * 20_000 + ROWS)
