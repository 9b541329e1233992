"""Trial exports: choosing rows, visits by name, and derived rows."""

import io

import dask.dataframe as dd
import pandas as pd
import pyreadstat
import pytest
from helpers import refused, warns

import soapxr

BDS = """USUBJID,PARAMCD,AVISIT,AVAL,DTYPE,ANL01FL
S-1,ALT,Baseline,20,,Y
S-1,ALT,Week 2,22,,Y
S-1,ALT,Unscheduled,clotted,,
S-1,AST,Baseline,700,,Y
S-2,ALT,BASELINE,30,,Y
S-2,ALT,Week  2,30,LOCF,Y
S-2,AST,Baseline,800,,Y
"""
NAMES = {"subject": "USUBJID", "time": "AVISIT", "values": "AVAL"}
VISITS = {"Baseline": 0, "Week 2": 14}
ALT = {"PARAMCD": "ALT", "ANL01FL": "Y"}
MEASURED = [["S-1", 0, 20], ["S-1", 14, 22], ["S-2", 0, 30]]


def rows(ds):
    return ds.soap.to_dataframe().to_numpy().tolist()


def bds():
    return pd.read_csv(io.StringIO(BDS))


def read(**options):
    return soapxr.from_dataframe(bds(), **NAMES | {"visit_times": VISITS} | options)


def kept(cells, wanted):
    table = pd.DataFrame({"subject": range(len(cells)), "time": 0, "value": 1, "flag": cells})
    return list(soapxr.from_dataframe(table, where={"flag": wanted})["subject"].values)


@pytest.mark.parametrize("source", ["xpt", "dask"])
def test_an_adam_table_needs_no_pandas(tmp_path, source):
    options = NAMES | {"visit_times": VISITS, "where": ALT | {"dtype": None}}
    if source == "dask":
        ds = soapxr.ingest(dd.from_pandas(bds(), 2), tmp_path / "c.zarr", **options)
    else:
        pyreadstat.write_xport(bds().fillna(""), tmp_path / "adlb.xpt")
        ds = soapxr.read_table(tmp_path / "adlb.xpt", **options)
    assert rows(ds) == MEASURED
    assert [ds.attrs[f"rows_{n}"] for n in ("read", "kept", "dropped_by_where")] == [7, 3, 4]


@pytest.mark.parametrize(
    ("cells", "wanted", "expected"),
    [
        ([1.0, 2.0, None], "1", [0]),
        ([" 1 ", "1.0", "1,0", "10", "1,000"], 1, [0, 1, 2]),
        (["01", "2"], "01", [0]),
        ([1, 2, None], [2, None], [1, 2]),
        (["  ", "NA", ".", "none", "LOCF"], None, [0, 1, 2]),
        (["NA", "", "EU"], "NA", [0]),
        (["TRUE", "FALSE"], True, [0]),
        (pd.Categorical(["a", None, "b"]), ["b", None], [1, 2]),
        (pd.to_datetime(["2020-01-02", "2020-01-03"]), "2020-01-03", [1]),
    ],
)
def test_values_match_whatever_their_type(cells, wanted, expected):
    assert kept(cells, wanted) == expected


def test_a_filter_that_may_be_mistaken_is_not_silent():
    with refused("no column 'ANL1FL'.*'ANL01FL'"):
        read(where={"ANL1FL": "Y"})
    with refused("keeps no row. 'ANL01FL' must be 'Yes' and holds 'Y', None"):
        read(where={"ANL01FL": "Yes"})
    with refused("must be a dict"):
        read(where="ANL01FL == 'Y'")
    with warns("leaves out 2 rows whose flag is written another way, as in 'y'"):
        assert kept(["Y", "y", "Y.", "N"], "Y") == [0]
    with warns("names 'c', but 'flag' holds only 'a', 'b'"):
        assert kept(["a", "b"], ["a", "c"]) == [0]


def test_labelled_columns_match_by_code_or_label(tmp_path):
    table = pd.DataFrame({"subject": [1, 1, 2], "time": [1, 2, 2], "value": 5, "arm": [1, 1, 2]})
    labels = {"arm": {1: "placebo", 2: "drug"}, "time": {1: "Baseline", 2: "Week 2"}}
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels=labels)
    for arm, visits in [(2, VISITS), ("drug", {2: 14})]:
        ds = soapxr.read_table(tmp_path / "t.sav", where={"arm": arm}, visit_times=visits)
        assert rows(ds) == [[2, 14, 5]]


def test_rows_that_are_left_out_still_show_the_order_of_day_and_month():
    table = pd.DataFrame({"subject": 1, "time": ["03/04/2020", "25/04/2020"], "value": [1, 2]})
    assert rows(soapxr.from_dataframe(table, where={"value": 1}))[0][1] == pd.Timestamp(
        "2020-04-03"
    )


def test_a_column_of_the_subject_table_chooses_subjects():
    adsl = pd.DataFrame({"USUBJID": ["S-1", "S-2"], "SAFFL": ["N", "Y"], "AGE": ["unknown", 61]})
    where = {"PARAMCD": "ALT", "SAFFL": "Y", "DTYPE": None}
    assert rows(read(where=where, subject_table=adsl, covariates="AGE")) == [["S-2", 0, 30, 61]]
    with warns(r"2 rows belong to subjects that are not in the subject table \('S-1'"):
        read(where=where | ALT, subject_table=adsl[1:])
    with refused("'SAFFL' must be 1 and holds 'N', 'Y'"):
        read(where={"SAFFL": 1}, subject_table=adsl)


def test_derived_rows_beside_measured_ones_warn():
    tests = {"variable_column": "PARAMCD", "where": {"ANL01FL": "Y"}}
    for options in ({"where": ALT}, tests):
        with warns(r"1 rows are derived \(DTYPE is 'LOCF'\).*where=\{'DTYPE': None\}"):
            read(**options)
    assert rows(read(**tests, variables="AST")) == [["S-1", 0, 700], ["S-2", 0, 800]]
    assert len(rows(read(where=ALT | {"DTYPE": [None, "LOCF"]}))) == 4


def test_a_visit_without_a_time_is_invalid():
    where = ALT | {"DTYPE": None}
    with refused("'Baseline' in row 0.*pass visit_times"):
        read(where=where, visit_times=None)
    with refused("visit_times lacks 'Week 2'"):
        read(where=where, visit_times={"Baseline": 0})
    ds = read(where=where, visit_times={"Baseline": 0}, on_invalid="drop")
    assert (rows(ds), ds.attrs["rows_dropped_invalid_time"]) == (MEASURED[::2], 1)
    with refused("'Week 2' must be a number"):
        read(visit_times={"Week 2": "two"})


def test_a_redcap_export_has_its_covariates_on_the_first_event():
    events = ["enrol_arm_1", "week_4_arm_1"]
    table = pd.DataFrame({"subject": 1, "time": events, "value": [None, 7], "sex": [2, None]})
    options = {"visit_times": dict(zip(events, [0, 4], strict=True)), "categories": "sex"}
    assert rows(soapxr.from_dataframe(table, **options))[1] == [1, 4, 7, 2]
    options["where"] = {"time": events[1]}
    with warns("no value of 'sex'.*subject_table"):
        soapxr.from_dataframe(table, **options)
    assert rows(soapxr.from_dataframe(table, subject_table=table, **options)) == [[1, 4, 7, 2]]


def test_the_other_readers_choose_rows_too():
    wide = pd.DataFrame({"id": 1, "ok": ["Y", "N"], "Baseline": [3, 0], "Week 2": [4, 0]})
    ds = soapxr.from_wide(wide, "id", where={"ok": "Y"}, visit_times=VISITS)
    assert rows(ds) == [[1, 0, 3], [1, 14, 4]]
    wide.columns = ["id", "ok", "week_0", "week_2"]
    ds = soapxr.from_wide(wide, "id", where={"ok": "Y", "week_0": 3})
    assert rows(ds) == [[1, 0, 3], [1, 2, 4]]
    options = {"variable_column": "PARAMCD", "where": {"ANL01FL": "Y", "DTYPE": None}}
    assert list(soapxr.list_variables(bds(), "USUBJID", "AVAL", **options)["rows"]) == [3, 2]
