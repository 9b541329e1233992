"""A cell means the same whether it is typed or text, in whatever format."""

import datetime as dt
import gzip
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr
from helpers import assert_same_cohort, refused, warns
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import soapxr

FIXTURES = Path(__file__).parents[1] / "fixtures/r"


def workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


def spark(frame, path):
    parquet.write_table(
        pa.table(frame), path, use_deprecated_int96_timestamps=True, store_schema=False
    )


def statistical(writer):
    def write(frame, path):
        dates = frame.select_dtypes("datetime")
        cells = {n: [None if pd.isna(d) else d.to_pydatetime() for d in dates[n]] for n in dates}
        writer(frame.assign(**{n: pd.Series(c, dtype=object) for n, c in cells.items()}), path)

    return write


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "parquet": pd.DataFrame.to_parquet,
    "pq": spark,
    "feather": pd.DataFrame.to_feather,
    "xlsx": workbook,
    "dta": statistical(pyreadstat.write_dta),
    "sav": statistical(pyreadstat.write_sav),
    "xpt": statistical(pyreadstat.write_xport),
}


def cells(time, value=1.0, subject=1, **options):
    frame = pd.DataFrame({"subject": subject, "time": pd.Series(time), "value": value})
    return soapxr.from_dataframe(frame, **options)


@pytest.mark.filterwarnings("ignore:.*130 years")
@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=8)
@given(data=st.data())
def test_a_round_trip_keeps_every_row_or_counts_it(tmp_path_factory, suffix, data):
    first = 1901 if suffix == "xlsx" else 1000 if suffix in ("csv", "txt") else 1583
    moments = st.one_of(
        st.datetimes(dt.datetime(1901, 1, 1), dt.datetime(2259, 1, 1)),
        st.datetimes(dt.datetime(first, 1, 1), dt.datetime(9999, 12, 31)),
    ).map(lambda moment: moment.replace(microsecond=0))
    ids = data.draw(st.sampled_from([[1, 20, -3], ["007", "7", "a b"], [2**40, 2**40 + 1]]))
    numbers = st.integers(-(10**8), 10**8).map(lambda n: n / 16 + 1 / 32)
    rows = data.draw(st.lists(st.tuples(st.sampled_from(ids), moments, numbers), max_size=8))
    rows += [(subject, dt.datetime(2020, 1, 13, 10), 0.5) for subject in ids]
    born = data.draw(st.datetimes(dt.datetime(max(first, 1701), 1, 1), dt.datetime(2259, 1, 1)))
    born = born.replace(microsecond=0)
    frame = pd.DataFrame(
        [(*row, born) for row in rows], columns=["id", "t", "v", "born"], dtype=object
    )
    frame = frame.astype({"t": "M8[us]", "born": "M8[us]", "v": float}).infer_objects()
    WRITERS[suffix](frame, path := tmp_path_factory.mktemp("trip") / f"t.{suffix}")

    ds = soapxr.read_table(path, "id", "t", "v", origin="born", on_invalid="drop")
    believed = [row for row in rows if dt.datetime(1700, 1, 1) < row[1] < dt.datetime(2260, 1, 1)]
    expected = sorted((i, (t - born) / dt.timedelta(days=1), v) for i, t, v in believed)
    found = ds.soap.to_dataframe()
    assert found["subject"].tolist() == [row[0] for row in expected]
    assert_allclose(found[["time", "v"]], [row[1:] for row in expected], rtol=0, atol=1e-8)
    assert ds.attrs.get("rows_dropped_invalid_time", 0) == len(rows) - len(believed)


@pytest.mark.parametrize("suffix", WRITERS)
def test_missing_means_the_same_in_every_format(tmp_path, suffix):
    dates = [
        "1901-01-01 08:00",
        "9999-12-31 00:00",
        "2020-01-01 00:00",
        "2020-01-02 00:00",
        "2020-01-03 00:00",
    ]
    frame = pd.DataFrame(
        {
            "subject": [1, 1, 1, -1, 999],
            "time": np.array(dates, "M8[us]"),
            "value": [1, 2, 999, 4, 5.5],
        }
    )
    WRITERS[suffix](frame, path := tmp_path / f"t.{suffix}")
    ds = soapxr.read_table(path, missing=["1901-01-01", "9999-12-31", 999, -1], on_invalid="drop")
    assert_array_equal(ds["value"], [np.nan, 5.5])
    assert (ds.attrs["rows_dropped_missing_time"], ds.attrs["rows_dropped_missing_subject"]) == (
        2,
        1,
    )


def test_an_age_of_three_hundred_years_does_not_wrap():
    frame = pd.DataFrame({"subject": 1, "time": ["2150-01-01"], "value": 1, "born": "1850-01-01"})
    with warns("over 130 years"):
        ds = soapxr.from_dataframe(frame, origin="born", time_unit="years")
    assert_allclose(ds["time"], 300, atol=0.01)
    ds = soapxr.from_dataframe(frame.assign(born=2100), origin="born", time_unit="years")
    assert_allclose(ds["time"], 49.5, atol=0.01)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([20191231, 20200101], {}),
        (["201912311030", "202001011030"], {}),
        ([20191231103000.0, 20200101103000.0], {}),
        (["20191231T103000", "20200101T103000"], {}),
        ([20191231, "2020-01-01"], {}),
        ([dt.date(2019, 12, 31), "01/01/20"], {"date_format": "%d/%m/%y"}),
        ([43830.5, "43831.5"], {"date_format": "excel"}),
        (["2:00", "26:00"], {}),
        (["-1 days +23:00:00", "23:00:00"], {}),
        ([dt.time(2), dt.timedelta(hours=26)], {}),
        (["0:30:00", "1 day, 0:30:00"], {}),
        (np.array([0, 86_400], "m8[s]"), {}),
        ([0, 1440], {"source_time_unit": "minutes"}),
    ],
)
def test_times_a_day_apart(times, options):
    assert_allclose(cells(times, origin="first", time_unit="hours", **options)["time"], [0, 24])


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["2012", "2011", "2013", "2014-03-27"], "3, the first being '2012'.*a partial date"),
        (["2014-03", "2014-03-27"], "a partial date"),
        (["UN-MAR-2014", "27-MAR-2014"], "a partial date"),
        ([20200100, 20200105, 20200106], "'20200100'.*a partial date"),
        (["2014-03", "2014-04"], "date_format"),
        ([201912, 202001], "date_format='%Y%m'"),
        (["43830", "43831", "2020-01-05"], "date_format='excel'"),
        (["01JAN0001", "01JAN2020"], "01JAN0001"),
        (np.array(["9999-12-31", "2020"], "M8[s]"), "a placeholder year"),
        (np.array([10**12, 5], "m8[s]"), "Unreadable"),
    ],
)
def test_times_that_cannot_be_believed(times, cause):
    with refused(cause):
        cells(times)


def test_spreadsheet_serials_warn_unless_vouched_for():
    with warns("date_format='excel'"):
        cells([43830, 43831])
    assert cells([43830], date_format="excel")["time"].values == np.datetime64("2019-12-31")
    assert cells([20200304], source_time_unit="seconds")["time"] == 20200304


ODD = [[1], {"a": 1}, np.arange(2), 10**400, 1j, "\ud800", b"\xff\x81", Decimal("sNaN")]
ODD += [
    dt.timedelta.max,
    dt.datetime.max.replace(tzinfo=dt.UTC),
    dt.date.min,
    pd.Period("2020"),
    True,
]
ODD += ["1e999", "9" * 400, "99999999 days", "2020-01-01 25:61", "2020-01-01T10:00+99:99", "\x00"]


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
@pytest.mark.parametrize("cell", ODD, ids=range(len(ODD)))
def test_no_cell_gives_a_raw_exception_or_spoils_its_neighbour(cell):
    good = {"subject": "a", "time": "2020-01-01", "value": 2.5, "test": "x", "age": 50}
    others = [good | {"subject": column, "value": 7} for column in good]
    frame = pd.DataFrame([good, good, *others], dtype=object)
    for row, column in enumerate(good, 2):
        frame.at[row, column] = cell
    options = {"variable_column": "test", "covariates": "age", "on_invalid": "drop"}
    if isinstance(cell, bytes):
        with refused("Pass encoding"):
            soapxr.from_dataframe(frame, **options)
    else:
        ds = soapxr.from_dataframe(frame, **options)
        assert ds.soap.select(["a"])["x"].values.tolist() == [2.5, 2.5]


def test_typed_cells_of_a_workbook_ignore_text_conventions(tmp_path):
    frame = pd.DataFrame(
        {"subject": 1, "time": [dt.time(2), dt.timedelta(hours=30)], "value": [1.5, "2,5"]}
    )
    workbook(frame, tmp_path / "t.xlsx")
    ds = soapxr.read_table(tmp_path / "t.xlsx", time_unit="hours")
    assert (ds["time"].values.tolist(), ds["value"].values.tolist()) == ([2, 30], [1.5, 2.5])


@pytest.mark.parametrize(
    ("writer", "form", "numbers"),
    [
        ("dta", "%tdDD/NN/CCYY", [21915, 22281]),
        ("dta", "%tm", [720, 732]),
        ("dta", "%tcDDmonCCYY_HH:MM", [21915 * 864e5, 22281 * 864e5]),
        ("xport", "DDMMYYP10.", [21915, 22281]),
        ("xport", "E8601DT19.", [21915 * 86400, 22281 * 86400]),
        ("sav", "QYR8", [159690 * 86400, 160056 * 86400]),
    ],
)
def test_any_display_format_of_a_date(tmp_path, writer, form, numbers):
    frame = pd.DataFrame({"subject": 1, "time": np.float64(numbers), "value": 1.0})
    getattr(pyreadstat, f"write_{writer}")(frame, tmp_path / "t", variable_format={"time": form})
    (tmp_path / "t.gz").write_bytes(gzip.compress((tmp_path / "t").read_bytes()))
    for name in ("t", "t.gz"):
        assert_array_equal(
            soapxr.read_table(tmp_path / name)["time"], np.array(["2020", "2021"], "M8")
        )


def test_legacy_text_in_a_transport_file(tmp_path):
    frame = pd.DataFrame({"subject": [1], "time": 0, "value": 1.0, "unit": "Qmol/L"})
    pyreadstat.write_xport(frame, path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes().replace(b"Qmol", b"\xb5mol"))
    assert soapxr.read_table(path, covariates="unit", encoding="cp1252")["unit"] == "\xb5mol/L"
    with warns("read as cp1252"):
        assert soapxr.read_table(path, covariates="unit")["unit"] == "\xb5mol/L"


@pytest.mark.parametrize("name", ["visits.rds", "visits.RData"])
def test_r_files(name):
    """Written by R 4.2; see fixtures/r/write.R."""
    ds = soapxr.read_table(FIXTURES / name, "id", "day", "cd4", ["arm", "site", "male"])
    assert_array_equal(ds["time"], np.array(["2020-01-15", "2020-03-04", "2021-12-01"], "M8"))
    assert_array_equal(ds["cd4"], [31, np.nan, 28])
    assert (list(ds["arm"]), ds["arm"].attrs["levels"]) == (
        ["drug", "placebo"],
        ["placebo", "drug"],
    )
    assert list(ds["site"]) == ["\u0141\xf3d\u017a", ""]
    assert_array_equal(ds["male"], [1, np.nan])
    for time, origin in [("moment", "first"), ("wait", None)]:
        ds = soapxr.read_table(FIXTURES / name, "id", time, "cd4", origin=origin, time_unit="hours")
        assert_array_equal(ds["time"], [0, 23, 0])


def test_polars_arrow_and_warehouse_decimals():
    def decimals(cells):
        return pa.array([Decimal(cell) for cell in cells], pa.decimal128(38, 9))

    table = pa.table(
        {
            "subject": decimals([2**60 + 1, 10]),
            "time": [dt.date(2020, 1, 1)] * 2,
            "value": decimals(["0.1", "2"]),
            "age": decimals(["50.5", "61"]),
            "arm": ["b", "a"],
        }
    )
    polars = pl.from_arrow(table).with_columns(pl.col("arm").cast(pl.Categorical))
    for frame in (
        table,
        polars,
        polars.lazy(),
        table.to_pandas(),
        table.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        found = soapxr.from_dataframe(frame, covariates=["age", "arm"]).soap.to_dataframe()
        day = pd.Timestamp("2020")
        assert found.to_numpy().tolist() == [
            [10, day, 2, 61, "a"],
            [2**60 + 1, day, 0.1, 50.5, "b"],
        ]


def test_hive_folders(table, tmp_path):
    table = table.assign(site=np.where(table["subject"] % 2, "a/b", "c d"), year=2020)
    table.to_parquet(tmp_path / "t", partition_cols=["site", "year"])
    for file in (tmp_path / "t").rglob("*.parquet"):
        file.rename(file.with_name("000000_0"))
        file.with_name("_SUCCESS").touch()
    expected = soapxr.from_dataframe(table, covariates=["site", "year"])
    for path in ("t", "t/*/*/*"):
        assert_same_cohort(
            soapxr.read_table(tmp_path / path, covariates=["site", "year"]), expected
        )


def test_ids_that_mean_nobody():
    ds = cells([0, 1, 2, 3], subject=["P1", "NULL", "nan", "P2"], on_invalid="drop")
    assert (list(ds["subject"]), ds.attrs["rows_dropped_missing_subject"]) == (["P1", "P2"], 2)
    assert list(cells([0, 1], subject=["NA", "JB"])["subject"]) == ["JB", "NA"]


def test_baseline_fields_on_an_undated_row():
    frame = pd.DataFrame({"subject": 1, "time": [None, 1], "value": [None, 120], "age": [54, None]})
    assert soapxr.from_dataframe(frame, covariates="age")["age"] == 54


@pytest.mark.parametrize(
    "link",
    [
        ("st", [2, 1, np.nan], {"sample_dimension": "o"}),
        ("st", [2, 1, -9], {"sample_dimension": "o", "_FillValue": -9}),
        ("o", [0, 0, 1, np.nan], {"instance_dimension": "st"}),
    ],
)
def test_space_that_a_cf_file_reserves(link):
    ds = xr.Dataset({"time": ("o", [0, 1, 2, np.nan]), "v": ("o", [1, 2, 3, np.nan]), "link": link})
    assert_array_equal(soapxr.from_cf(ds).soap.to_dataframe(), [[0, 0, 1], [0, 1, 2], [1, 2, 3]])
