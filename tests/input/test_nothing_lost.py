"""Layouts in which most rows lack a cell of their own, and advice that would discard them."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused, warns
from numpy.testing import assert_array_equal

import soapxr


def workbook(path, rows, merged):
    """Each of the `merged` is its first and last row and its first and last column, from 0."""
    if path.suffix == ".xls":
        book = pytest.importorskip("xlwt").Workbook()
        sheet = book.add_sheet("labs", cell_overwrite_ok=True)
        for span in merged:
            sheet.merge(*span)
        for (row, column), cell in np.ndenumerate(np.array(rows, object)):
            if cell is not None:
                sheet.write(row, column, cell)
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in rows:
            book.active.append(row)
        for top, bottom, left, right in merged:
            book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["labs.xlsx", "labs.xls"])
def test_a_merged_cell_belongs_to_every_row_that_it_spans(tmp_path, name):
    rows = [
        ["subject", "time", "Laboratory", None],
        [None, None, "test", "value"],
        [1, 0, "Na", 140],
        [None, None, "K", 4],
        [None, 7, "Na", 138],
        [None, None, None, None],
        [2, 0, "Na", 131],
        [None, 7, None, None],
    ]
    merged = [(0, 1, 0, 0), (0, 1, 1, 1), (0, 0, 2, 3), (2, 5, 0, 0), (2, 3, 1, 1)]
    merged += [(6, 7, 0, 0), (6, 7, 2, 2), (6, 7, 3, 3)]
    with warns("merged over several visits or tests, as in row 7. Each was read once"):
        ds = soapxr.read_table(workbook(tmp_path / name, rows, merged), variable_column="test")
    expected = [[1, 0, 4, 140], [1, 7, np.nan, 138], [2, 0, np.nan, 131]]
    assert_array_equal(ds.soap.to_dataframe()[["subject", "time", "K", "Na"]], expected)
    with refused("missing subject id: 1, the first in row 8"):  # empty, but not merged
        soapxr.read_table(workbook(tmp_path / name, rows, merged[:5]))


@pytest.mark.parametrize("form", ["xdr", "ascii"])
def test_text_columns_of_an_r_file(tmp_path, form):
    text = ["why? \\ no", None, "", "\u0141\xf3d\u017a"]
    table = pd.DataFrame({"a": text, "subject": list("pqrs"), "b": text[::-1]}, dtype=object)
    table = table.assign(time=0.0, value=[1.0, 2, 3, 4])
    pytest.importorskip("rdata").write_rds(tmp_path / "t.rds", table, file_format=form)
    ds = soapxr.read_table(tmp_path / "t.rds", covariates="b")
    assert (list(ds["b"]), list(ds["value"])) == ([text[3], "", "", text[0]], [1, 2, 3, 4])


def test_a_table_after_another_kind_of_object_in_an_r_file(tmp_path):
    rdata = pytest.importorskip("rdata")
    table = pd.DataFrame({"subject": ["p", "q"]}, dtype=object).assign(time=0.0, value=[1.0, 2])
    saved = {"note": "text", "call": rdata.conversion.RExpression([]), "visits": table}
    rdata.write_rda(tmp_path / "t.rda", saved)
    ds = soapxr.read_table(tmp_path / "t.rda")
    assert (list(ds["subject"]), list(ds["value"])) == (["p", "q"], [1, 2])


def test_a_meds_birth_code_may_begin_a_longer_one():
    rows = [(1, "2000-01-01", "MEDS_BIRTH//home"), (1, "2000-01-02", "MEDS_BIRTH_WEIGHT")]
    rows += [(2, "2000-01-05", "MEDS_BIRTH//registered"), (2, "2000-01-03", "MEDS_BIRTH")]
    rows += [(1, "2000-01-11", "LAB"), (2, "2000-01-11", "LAB")]
    table = pd.DataFrame(rows, columns=["subject_id", "time", "code"]).assign(numeric_value=1)
    with warns("time of MEDS_BIRTH was used"):
        assert list(soapxr.read_meds(table, "LAB", origin="birth")["time"]) == [10, 8]


TABLE = pd.DataFrame({"subject": range(20), "time": 1.0, "value": "5", "other": 1, "test": "K"})
DROP = {"on_invalid": "drop"}
LOSSES = {
    "ids": ({"subject": None}, {}, DROP),
    "origins": ({"other": None}, {"origin": "other"}, DROP),
    "one of two variables": ({"value": "high"}, {"values": ["value", "other"]}, DROP),
    "names of tests": ({"test": None}, {"variable_column": "test"}, DROP),
    "limits": ({"value": "<5"}, {"inexact": "error"}, {"inexact": "drop"}),
    "no limits": ({"value": "BLQ"}, {"inexact": "censor"}, DROP),
    "units": ({"test": "g"}, {"unit_column": "test"}, {"units": "K"}),
}


@pytest.mark.parametrize("kind", LOSSES)
def test_advice_that_discards_most_rows_says_so(kind):
    cells, options, advice = LOSSES[kind]
    table = TABLE.assign(**{k: TABLE[k].where(TABLE.index < 4, x) for k, x in cells.items()})
    plainly = "most of the data: 16 of the 20"
    with refused("discard the other rows" if kind == "units" else f"would discard {plainly}"):
        soapxr.from_dataframe(table, **options)
    with warns(f"discarded {plainly}"):
        soapxr.from_dataframe(table, **options | advice)


def test_a_loss_is_judged_over_all_files_and_without_rows_that_were_not_wanted(tmp_path):
    TABLE.assign(value="high").to_csv(tmp_path / "a.csv")
    TABLE.assign(time=range(20)).to_csv(tmp_path / "b.csv")
    assert soapxr.read_table(tmp_path, window=(0, 1), **DROP).sizes["obs"] == 2
    TABLE[:1].assign(value="high").to_csv(tmp_path / "c.csv")
    with warns("21 of the 41 rows with a value of 'value'"):
        soapxr.ingest(tmp_path / "*.csv", tmp_path / "c.zarr", **DROP)


def test_full_width_digits_do_not_split_a_subject(reader):
    ds = reader(pd.DataFrame({"subject": ["\uff11\uff12", "12"], "time": [0, 1], "value": 1}))
    assert list(map(str, ds["subject"].values)) == ["12"]


def test_doses_in_text_are_read_only_if_their_code_is_named(tmp_path):
    rows = {"subject_id": 1, "time": pd.to_datetime(["2020", "2021", "2022"]), "code": list("ADD")}
    rows |= {"numeric_value": [1, None, None], "text_value": [None, "81 mg", "1 g"]}
    pd.DataFrame(rows).to_parquet(path := tmp_path / "events.parquet")
    assert list(soapxr.read_meds(path)) == ["A"]
    named = soapxr.read_meds(path, variables="D", units={"D": {"mg": 1, "g": 1000}})
    assert named["D"].values.tolist() == [81, 1000]
