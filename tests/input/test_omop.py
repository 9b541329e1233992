"""Studies in OMOP databases, against hand-written SQL."""

import json
import traceback

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose, assert_array_equal
from omop_databases import (
    ACE,
    EGFR,
    EGFR_CHILD,
    RESULTS,
    SMOKES,
    SODIUM,
    STROKE,
    STUDY,
    events_by_sql,
    generate,
    load,
    postgres,
    to_folder,
)

import soapxr
from soapxr._cli.arguments import main
from soapxr._input.rows.where import Filter
from soapxr._input.spec import Field

duckdb, ibis = pytest.importorskip("duckdb"), pytest.importorskip("ibis")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*later entries into the cohort", "ignore:fetch_record_batch"
)
PASSWORD = "hunter2secret"


@pytest.fixture(scope="module")
def server():
    with postgres(PASSWORD) as address:
        if address is None:
            pytest.skip("PostgreSQL's initdb is not installed")
        yield address


@pytest.fixture
def tables():
    return generate(0)


def in_duckdb(tables, path=":memory:"):
    connection = ibis.duckdb.connect(path)
    load(connection.con, tables)
    return connection


def study(source, concepts=None, **options):
    return soapxr.read_omop(source, concepts or {"egfr": EGFR}, **STUDY | options)


@pytest.mark.parametrize("seed", range(4))
def test_a_study_equals_that_of_hand_written_sql(seed, tmp_path):
    connection = in_duckdb(tables := generate(seed))
    ds = study(to_folder(tables, tmp_path / "cdm", ["csv", "parquet"][seed % 2]))
    xr.testing.assert_identical(study(connection), ds)
    rows = ds.soap.to_dataframe()
    rows["ace"] = rows.groupby("subject")["ace"].ffill()
    expected = connection.con.sql(RESULTS).df()
    assert len(expected) > 20
    assert 0 < expected["ace"].mean() < 1
    assert_allclose(rows.dropna(subset="egfr")[["subject", "time", "egfr", "ace"]], expected, 1e-14)
    for name in STUDY["events"]:
        expected = connection.con.sql(events_by_sql(name)).df()
        found = [ds[x] for x in ("subject", name, f"{name}_time", f"{name}_before")]
        assert_array_equal(np.transpose(found), expected.astype(float))
    person = tables["person"].set_index("person_id").loc[ds["subject"]]
    assert list(ds["gender"].values) == [
        {8507: "MALE", 8532: "FEMALE", 0: ""}[x] for x in person["gender_concept_id"]
    ]
    assert_allclose(ds["age"], 2019.55 - person["year_of_birth"], 0, 0.07)
    assert ds["egfr"].attrs == {"long_name": "Filtration rate", "units": "mL/min"}


def test_the_attrition_adds_up_and_is_reported(tables, tmp_path):
    ds = study(to_folder(tables, tmp_path / "cdm"), store=tmp_path / "c.zarr")
    steps, cohort = ds.soap.attrition(), tables["cohort"].query("cohort_definition_id == 7")
    rows = tables["measurement"].query(f"measurement_concept_id in {[EGFR, EGFR_CHILD]}")
    assert steps.loc["At the start", ["people", "rows"]].tolist() == [60, len(rows)]
    left = cohort["subject_id"].nunique(), rows["person_id"].isin(cohort["subject_id"]).sum()
    assert tuple(steps.loc["Not in the cohort", ["people", "rows"]]) == left
    assert steps.iloc[-1][["people", "rows"]].tolist() == [ds.sizes["subject"], ds["egfr"].count()]
    ds.soap.fit(n_components=1).report(ds, tmp_path / "r.html")
    assert "Index date outside an observation period" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_postgresql_gives_the_same(server, seed, tmp_path):
    connection, tables = ibis.connect(server), generate(seed)
    load(connection.con, tables)
    concepts = {"egfr": EGFR, "smokes": SMOKES}
    expected = study(to_folder(tables, tmp_path / "cdm"), concepts)
    xr.testing.assert_identical(study(connection, concepts), expected)
    chosen = {"concepts": {"egfr": EGFR}, "where": {"measurement_concept_id": EGFR_CHILD}}
    xr.testing.assert_identical(study(connection, **chosen), study(tmp_path / "cdm", **chosen))
    connection.con.execute(
        "create schema if not exists results; drop table if exists results.cohort; alter table "
        "cohort set schema results"
    )
    connection.disconnect()
    with refused("needs the table COHORT"):
        study(server)
    ds = study(server, concepts, tables={"cohort": "results.cohort"}, store=tmp_path / "c.zarr")
    xr.testing.assert_equal(ds.compute(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("secret", ["wrongsecret", "wrong/secret", "wrong@secret", "wrong#secret"])
def test_no_password_reaches_a_message(server, secret):
    address = server.replace(PASSWORD, secret)
    with pytest.raises(soapxr.SoapError, match="Cannot connect") as caught:
        study(address)
    said = "".join(traceback.format_exception(caught.value))
    assert "wrong" not in said
    assert "secret" not in said.replace("_secrets", "")


def test_filters_run_in_the_database_and_users_text_does_not(tables, monkeypatch):
    connection, sent = in_duckdb(tables), []
    run = type(connection).raw_sql
    monkeypatch.setattr(
        type(connection),
        "raw_sql",
        lambda own, sql, **k: sent.append(str(sql)) or run(own, sql, **k),
    )
    text = "x'); drop table person; --"
    with pytest.warns(soapxr.InputWarning, match="where names"):
        study(connection, where={"unit_concept_id": [8795, text]})
    reads = [sql for sql in sent if "value_as_number" in sql and "measurement" in sql]
    assert reads
    assert all(f"IN ({EGFR}, {EGFR_CHILD})" in sql and '"cohort"' in sql for sql in reads)
    assert not any("drop table" in sql for sql in sent)
    for option in ({"cohort": text}, {"events": {"a": text}}, {"concepts": {"a": text}}):
        with refused("whole-number ids"):
            study(connection, **option)


@pytest.mark.parametrize("where", [{"type_id": [1, None]}, {"site_name": "a/b", "TYPE_ID": "2.0"}])
def test_where_runs_in_the_database_and_counts_as_in_files(tables, where, tmp_path, monkeypatch):
    rows = tables["measurement"]
    rows["type_id"] = pd.array(np.resize([1, 2, None], len(rows)), "Int64")
    rows["site_name"] = np.resize(["a/b", " a/b", "c", None], len(rows))
    expected, arrived = study(to_folder(tables, tmp_path / "cdm"), where=where), []
    keeps = Filter.applied

    def watched(own, open_table, report):
        def opened(fields):
            table = open_table(fields | {"<seen>": Field("type_id", "any", True)})
            arrived.extend(x for batch in table.batches() for x in batch.get("<seen>", ()))
            return open_table(fields)

        return keeps(own, opened, report)

    monkeypatch.setattr(Filter, "applied", watched)
    xr.testing.assert_identical(study(in_duckdb(tables), where=where), expected)
    assert set(pd.Series(arrived).dropna()) == {1 if "type_id" in where else 2}
    rows = rows[rows["measurement_concept_id"].isin([EGFR, EGFR_CHILD])]
    start, cohort = len(rows), tables["cohort"].query("cohort_definition_id == 7")
    rows = rows[rows["person_id"].isin(cohort["subject_id"])]
    kept = rows["type_id"].fillna(1) == 1
    kept = kept if "type_id" in where else ~kept & (rows["site_name"].str.strip() == "a/b")
    assert expected.soap.attrition()["rows"].tolist()[:3] == [start, len(rows), kept.sum()]


@pytest.mark.parametrize(
    "column", ["person_id", "measurement_concept_id", "site_name", "gender_concept_id"]
)
def test_every_where_counts_alike_in_files_and_databases(tables, column, tmp_path):
    tables["measurement"]["site_name"] = np.resize(["50%", "b"], len(tables["measurement"]))
    people = tables["cohort"].query("cohort_definition_id == 7")["subject_id"].tolist()[:30]
    values = {"person_id": people, "site_name": "50%", "gender_concept_id": 8507}
    where = {column: values.get(column, EGFR_CHILD)}
    ds = study(to_folder(tables, tmp_path / "cdm", "parquet"), where=where)
    xr.testing.assert_identical(study(in_duckdb(tables), where=where), ds)
    assert ds.soap.attrition()["rows"].iloc[-1] == ds["egfr"].count()


def test_long_ids_beside_nulls_in_sqlite(tmp_path):
    connection, big = ibis.sqlite.connect(tmp_path / "a.sqlite"), 2**53
    rows = {"person_id": [big, big + 1, None], "measurement_concept_id": 5}
    rows = pd.DataFrame(
        rows | {"measurement_date": "2020-01-01", "value_as_number": 1}, dtype=object
    )
    load(connection.con, {"measurement": rows})
    ds = soapxr.read_omop(connection, 5, on_invalid="drop")
    assert ds["subject"].values.tolist() == [big, big + 1]
    ds = soapxr.read_omop(connection, 5, where={"person_id": big + 1})
    assert ds["subject"].values.tolist() == [big + 1]
    connection.disconnect()


def test_a_long_list_of_descendants_is_looked_up_in_the_database(tables, monkeypatch):
    expected = study(connection := in_duckdb(tables))
    monkeypatch.setattr("soapxr._input.standards.omop.database.MOST_LITERALS", 1)
    xr.testing.assert_identical(study(connection), expected)


def test_a_store_in_many_ranges_on_a_cluster_is_the_same(client, tables, tmp_path, monkeypatch):
    monkeypatch.setattr("soapxr._input.reading.store.PARTITION_ROWS", 50)
    expected = study(folder := to_folder(tables, tmp_path / "cdm"))
    for k, source in enumerate([folder, in_duckdb(tables)]):
        ds = study(source, store=tmp_path / f"{k}.zarr").compute()
        xr.testing.assert_equal(ds, expected)
        assert ds.soap.attrition().equals(expected.soap.attrition())


def test_names_and_coded_results_come_from_the_vocabulary(tables, tmp_path):
    folder = to_folder(tables, tmp_path / "cdm")
    ds = soapxr.read_omop(folder, [SODIUM, SMOKES])
    assert {"Sodium [Moles_volume]", "Smokes"} <= set(ds)
    rows = tables["observation"].query(f"observation_concept_id == {SMOKES}")
    assert (ds["Smokes"].count(), ds["Smokes"].sum()) == (
        len(rows),
        sum(rows["value_as_concept_id"] == 501),
    )
    assert 30 < ds["time"].min() < ds["time"].max() < 91  # ages
    listed = soapxr.list_variables(folder, standard="omop").set_index("variable")
    assert listed.loc[str(EGFR), ["unit", "description"]].tolist() == ["mL/min", "Filtration rate"]

    tables["concept"] = tables["concept"].replace({"Yes": "Heavy", "No": "Light"})
    with refused("results of smokes are coded: .*Heavy"):
        soapxr.read_omop(connection := in_duckdb(tables), {"smokes": SMOKES})
    for order in ([502, 501], ["light", "heavy"]):
        graded = soapxr.read_omop(connection, {"smokes": SMOKES}, categories={"smokes": order})
        assert graded["smokes"].sum() == ds["Smokes"].sum()
        assert [x.lower() for x in graded["smokes"].attrs["codes"]] == ["light", "heavy"]


def test_cohorts_are_arms_and_covariates_come_from_several_tables(tables):
    people = tables["person"]["person_id"]
    extra = [
        pd.DataFrame({"person_id": people, name: people % k}) for name, k in [("a", 2), ("b", 5)]
    ]
    options = {
        "cohort": {"new": 8, "old": 7},
        "subject_table": extra,
        "covariates": ["a", "b", "gender_concept_id"],
    }
    ds = study(connection := in_duckdb(tables), **options)
    first = (
        tables["cohort"]
        .sort_values("cohort_start_date")
        .groupby("subject_id")["cohort_definition_id"]
        .first()
    )
    assert_array_equal(ds["cohort"], first[ds["subject"]].map({8: "new", 7: "old"}))
    assert ds["cohort"].attrs["levels"] == ["new", "old"]
    assert_array_equal([ds["a"], ds["b"]], [ds["subject"] % 2, ds["subject"] % 5])
    assert set(ds["gender_concept_id"].dropna("subject").values) == {8507, 8532}
    women = study(connection, **options, where={"gender": "FEMALE", "a": 1})
    kept = (ds["gender_concept_id"] == 8532) & (ds["a"] == 1)
    assert_array_equal(women["subject"], ds["subject"][kept])
    assert women.soap.attrition().loc["Left out by where", "people_removed"] == (~kept).sum()


def test_coded_results_decide_events_whatever_a_stray_number(tables):
    tables["observation"]["value_as_number"] = [37.0] + [np.nan] * 239
    tables["observation"].loc[0, "observation_concept_id"] = SMOKES
    ds = soapxr.read_omop(in_duckdb(tables), {"x": SMOKES}, cohort=7, events={"smoked": SMOKES})
    rows = ds.soap.to_dataframe().query("time > 0 and x == 1")
    assert set(ds["subject"][ds["smoked"] == 1].values) == set(rows["subject"]) != set()


def test_placeholder_ends_and_times_of_day_in_dates(tables, tmp_path):
    expected = study(in_duckdb(tables))
    tables["cohort"]["cohort_start_date"] = (
        tables["cohort"]["cohort_start_date"].astype(str) + " 14:00"
    )
    tables["drug_exposure"]["drug_exposure_end_date"] = "9999-12-31"
    del tables["concept"]
    ds = study(to_folder(tables, tmp_path / "a"))
    for name in ("stroke_time", "gender"):
        assert_array_equal(ds[name], expected[name])
    assert ds.soap.to_dataframe().dropna(subset="ace").groupby("subject")["ace"].diff().min() == 1
    tables["cohort"]["cohort_end_date"] = "2099-12-31"
    del tables["observation_period"]
    with pytest.warns(soapxr.InputWarning) as said:
        assert study(to_folder(tables, tmp_path / "b"))["death_time"].max() < 50
    assert any("no end of follow-up" in str(each.message) for each in said)


def test_age_as_time_has_an_entry(tables):
    ds = study(in_duckdb(tables), time_unit="years")
    with pytest.warns(soapxr.InputWarning, match="survivors of one population"):
        aged = study(in_duckdb(tables), origin="birth")
    assert_allclose(aged["entry"], ds["age"])
    assert_allclose(aged["stroke_time"], ds["age"] + ds["stroke_time"])


def test_open_ends_adjoining_periods_and_denied_events(tmp_path):
    files = {
        "measurement": [
            "person_id,measurement_concept_id,measurement_date,measurement_time,value_as_number",
            "1,5,2020-03-01,06:00,7",
        ],
        "cohort": [
            "cohort_definition_id,subject_id,cohort_start_date,cohort_end_date",
            "7,1,2020-01-01,9999-12-31",
        ],
        "observation_period": [
            "person_id,observation_period_start_date,observation_period_end_date",
            *("1,2019-01-01,2020-01-31", "1,2020-02-01,2020-04-10", "1,2020-04-12,2021-01-01"),
        ],
        "observation": [
            "person_id,observation_concept_id,observation_date,value_as_concept_id",
            *("1,9,2020-01-05,4188540", "1,9,2020-04-20,4188539"),
        ],
    }
    for name, lines in files.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    with pytest.warns(soapxr.InputWarning, match="no table CONCEPT_ANCESTOR"):
        ds = soapxr.read_omop(tmp_path, 5, cohort=7, events={"fall": 9})
    assert [ds[x].item() for x in ("time", "fall", "fall_time")] == [60.25, 0, 100]


@pytest.mark.parametrize(
    ("absent", "options", "message"),
    [
        ("death", {}, "needs the table DEATH"),
        ("drug_exposure", {}, "needs the table DRUG_EXPOSURE"),
        ("condition_occurrence", {}, "'stroke' needs the table CONDITION_OCCURRENCE"),
        (None, {"cohort": 9}, "Nobody is in the cohort '9'. COHORT has '7', '8'"),
        (None, {"covariates": "sex"}, "No table has the covariate 'sex'.*'gender'"),
        (None, {"events": {"egfr": STROKE}}, "'egfr', which is taken"),
        (None, {"events": {"ace": STROKE}}, "'ace' is given twice"),
    ],
)
def test_what_would_be_a_silent_zero_is_refused(tables, absent, options, message):
    tables.pop(absent, None)
    with refused(message):
        study(in_duckdb(tables), **options)


def test_what_was_not_asked_for_does_not_stop_a_read(tables, tmp_path):
    expected = study(folder := to_folder(tables, tmp_path / "cdm"))
    with pytest.warns(soapxr.InputWarning, match="Nobody has a record of 'rare'"):
        study(folder, events={"rare": 999})
    (folder / "VISIT_OCCURRENCE.csv").write_bytes(b"\0\xff")
    with open(folder / "CONDITION_OCCURRENCE.csv", "a") as file:
        file.write(f"{expected['subject'].values[0]},310,never\n5,{STROKE},never\n")
    xr.testing.assert_identical(study(folder), expected)
    with open(folder / "CONDITION_OCCURRENCE.csv", "a") as file:
        file.write(f"{expected['subject'].values[0]},{STROKE},never\n")
    with refused("'never' in row 124 of .*CONDITION_OCCURRENCE"):
        study(folder)


def test_athenas_vocabulary_has_tabs_and_bare_quotes(tables, tmp_path):
    expected = study(folder := to_folder(tables, tmp_path / "cdm"))
    rows = [
        list(tables["concept"]),
        (1, '"Hot" tea', "Observation", "x"),
        (2, '"5 inch', "Device", "y"),
        *tables["concept"].to_numpy(),
    ]
    (folder / "CONCEPT.csv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    xr.testing.assert_identical(study(folder), expected)


def test_the_commands(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = study(connection := in_duckdb(tables, "cdm.duckdb"))
    connection.disconnect()
    flags = (
        f"--standard omop --variables egfr={EGFR} --cohort 7 --events death=death --drugs ace={ACE}"
    )
    done = CliRunner().invoke(main, f"ingest cdm.duckdb {flags} --covariate age --out c.zarr")
    assert done.exit_code == 0, done.output
    names = ["egfr", "ace", "age", "death_time"]
    xr.testing.assert_equal(xr.open_zarr("c.zarr")[names].compute(), expected[names])
    done = CliRunner().invoke(
        main, f"fit cdm.duckdb {flags} --covariate ace --n-components 1 --out m.zarr"
    )
    assert done.exit_code == 0, done.output
    assert "ace" in json.dumps(soapxr.load_model("m.zarr").tests().index.tolist())
