import subprocess
import sys
from pathlib import Path

import kinds
import pandas as pd
import pytest
import trials
import xarray as xr
from click.testing import CliRunner
from helpers import correlated_table
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main

pytestmark = pytest.mark.usefixtures("small_chunks")
COLUMNS = "--subject id --time visit"
FIT = f"fit visits.csv {COLUMNS} --value cd4 --domain 0 1 --out model.zarr"
QUICK = "--n-components 3 --n-basis 6"


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def as_visits(table):
    visits = table.rename(columns={"subject": "id", "time": "visit", "value": "cd4"})
    visits.to_csv("visits.csv", index=False)
    return visits


@pytest.fixture(autouse=True)
def visits(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return as_visits(table.query("subject < 60"))


def test_the_commands_match_the_library(cohort, model, table):
    visits = as_visits(table)
    assert "400 subjects" in run(
        f"ingest visits.csv {COLUMNS} --value cd4 --covariate age --out c.zarr"
    )
    assert "converged" in run(f"{FIT} --plot page.png")
    assert "bic" in run("info model.zarr")
    assert "per_subject_max" in run("info c.zarr")
    with open("page.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"

    run("predict model.zarr c.zarr --times 0.2,0.8 --level 0.9 --out curves.parquet")
    expected = model.trajectories(cohort, [0.2, 0.8], level=0.9).to_dataframe().reset_index()
    seen = visits.groupby("id")["visit"].agg(["min", "max"]).loc[expected["subject"]]
    expected["extrapolated"] = ~expected["time"].between(seen["min"].values, seen["max"].values)
    assert_allclose(
        pd.read_parquet("curves.parquet"),
        expected[["subject", "time", "estimate", "lower", "upper", "extrapolated"]].astype(float),
    )
    run(f"predict model.zarr visits.csv {COLUMNS} --scores --out scores.zarr")
    assert_allclose(xr.open_zarr("scores.zarr")["score"], model.scores(cohort))
    (at := visits[["id", "visit"]][::-100]).to_csv("at.csv", index=False)
    run(f"predict model.zarr c.zarr {COLUMNS} --at at.csv --out at_out.csv")
    expected = model.predict(cohort, at.set_axis(["subject", "time"], axis=1))
    assert_allclose(pd.read_csv("at_out.csv")["estimate"], expected["estimate"])


def test_the_model_remembers_the_time_scale(visits):
    visits.assign(visit=pd.Timestamp("2020") + pd.to_timedelta(visits["visit"] * 365, "D")).to_csv(
        "visits.csv"
    )
    run(f"{FIT} {QUICK} --origin first --time-unit years")
    run(f"predict model.zarr visits.csv {COLUMNS} --at visits.csv --out out.csv")
    assert (pd.read_csv("out.csv")["estimate"] - visits["cd4"]).std() < 1


@pytest.mark.parametrize("origin", ["", "--origin entry"])
def test_converted_times_are_never_read_in_the_wrong_unit(visits, origin):
    entry = visits["id"] * bool(origin)
    for name, factor in [("days.csv", 7), ("weeks.csv", 1)]:
        visits.assign(visit=(entry + visits["visit"]) * factor, entry=entry * factor).to_csv(name)
    reading = f"days.csv {COLUMNS} --value cd4 {origin} --source-time-unit days --time-unit weeks"
    run(f"ingest {reading} --out c.zarr")
    run(f"fit {reading} {QUICK} --out model.zarr")
    at = visits.rename(columns={"id": "subject", "visit": "time"})
    expected = soapxr.load_model("model.zarr").predict(xr.open_zarr("c.zarr"), at)["estimate"]
    predict = f"predict model.zarr {COLUMNS} --out out.csv --overwrite"
    for source in ("days.csv", "c.zarr"):
        assert "from days to weeks" in run(f"{predict} {source} --at days.csv", code=1)
        assert "cannot be days" in run(f"{predict} {source} --at days.csv --time-unit days", code=1)
        run(f"{predict} {source} --at days.csv --source-time-unit days")
        assert_allclose(pd.read_csv("out.csv")["estimate"], expected)
    run(f"{predict} weeks.csv --at weeks.csv --time-unit weeks")
    assert_allclose(pd.read_csv("out.csv")["estimate"], expected)
    run(f"{predict} c.zarr")


def test_on_a_cluster(client, model, table):
    as_visits(table)
    run(
        f"ingest visits.csv {COLUMNS} --value cd4 --out c.zarr --scheduler "
        f"{client.scheduler.address}"
    )
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    run(f"fit c.zarr --domain 0 1 --out model.zarr --scheduler {client.scheduler.address}")
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
    assert_allclose(soapxr.load_model("model.zarr").mean(), model.mean())


def test_ids_like_formulas_stay_text(visits):
    ids = {0: "=1+1", 1: "+7", 2: "-2+3", 3: "@SUM(A1)", 4: "007"}
    visits.assign(id=visits["id"].map(lambda k: ids.get(k, f"p{k}"))).to_csv("visits.csv")
    run(f"{FIT} {QUICK}")
    for out in ("out.csv", "out.parquet"):
        run(f"predict model.zarr visits.csv {COLUMNS} --scores --out {out}")
    assert {"'=1+1", "'+7", "'-2+3", "'@SUM(A1)", "007"} < set(pd.read_csv("out.csv")["subject"])
    assert set(ids.values()) < set(pd.read_parquet("out.parquet")["subject"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("visits.csv", "nothing.csv"), "No file found"),
        (FIT.replace("cd4", "cd8"), "no column 'cd8'"),
        (f"{FIT} --n-components many", "--n-components"),
        (f"{FIT} --plot page.doc", "--plot must end"),
        (f"{FIT} --scheduler nowhere://x", "Cannot reach"),
        (FIT.replace("model.zarr", "visits.csv") + " --overwrite", "also an input"),
        (FIT.replace("model.zarr", "."), "--overwrite"),
        (FIT.replace("model.zarr", "visits.csv/model.zarr"), "Cannot write"),
        ("predict visits.csv visits.csv --out x.csv", "no readable model"),
        ("predict m visits.csv --out x.txt", "must end in"),
    ],
)
def test_mistakes_print_one_line(line, message):
    (output,) = run(line, code=1).strip().splitlines()
    assert message in output


@pytest.mark.slow
def test_help_loads_no_compiler_and_no_plotting():
    script = """
import sys
from pathlib import Path
from soapxr._cli.arguments import main
main(["fit", "--help"], standalone_mode=False)
assert not {"numba", "matplotlib"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert b"--subject" in result.stdout


def test_robustness_transforms_bounds_and_serial_curves(visits):
    table = correlated_table(80).eval("value = exp(value / 4)")
    table.loc[3, "value"] *= 1e4
    table.to_csv("labs.csv")
    assert "outliers: 1 value" in run("fit labs.csv --transform log --bounds none 1e9 --out m.zarr")
    assert "look like outliers" in run("fit labs.csv --transform log --no-robust --out plain.zarr")
    run("predict m.zarr labs.csv --serial --times 0.5 --out out.csv")
    ds = soapxr.from_dataframe(table)
    expected = ds.soap.fit(transform="log").trajectories(ds, [0.5], serial=True)["estimate"]
    assert_allclose(pd.read_csv("out.csv")["estimate"], expected[:, 0], rtol=1e-6)


def test_covariates_weights_and_a_joint_model():
    ds = trials.labs(0, 0.7, n=150)[0]
    ds = ds.assign({"=arm": ("subject", ["x", "y"] * 75), "w": abs(ds["x"])}).drop_vars(["c", "x"])
    ds.soap.to_dataframe().dropna(subset=["a", "b"], how="all").to_csv("labs.csv", index=False)
    fit = "fit labs.csv --value a --value b --covariate =arm --weights w --n-basis 6"
    run(f"{fit} --out m.zarr")
    assert "JointModel of 2 variables" in run("info m.zarr")
    expected = ds.soap.fit(["a", "b"], covariates="=arm", weights="w", n_basis=6)
    run("effects m.zarr --times 2,5 --out effects.csv")
    effects = pd.read_csv("effects.csv")
    assert set(effects["term"]) == {"'=arm[y]"}
    assert_allclose(effects["upper"], expected.effects([2, 5])["upper"].values.ravel(), atol=1e-6)
    run("predict m.zarr labs.csv --times 2,5 --level 0.9 --simultaneous --out curves.parquet")
    bands = expected.trajectories(ds, [2, 5], level=0.9, simultaneous=True)
    assert_allclose(
        pd.read_parquet("curves.parquet")["lower"], bands["lower"].values.ravel(), atol=1e-5
    )
    run("predict m.zarr labs.csv --at labs.csv --out at.csv")
    assert list(pd.read_csv("at.csv").columns) == ["subject", "variable", "time", "estimate"]


@pytest.mark.filterwarnings("always::soapxr.SoapWarning")
def test_flags_that_choose_rows_name_visits_and_declare_categories():
    Path("adlb.csv").write_text(
        "USUBJID,AVISIT,AVAL,DTYPE,FL,SITE\n"
        "1,Day 0,5,,1,3\n1,Week 2,6,,2,3\n1,Other,7,,0,3\n2,Day 0,8,,1,4\n2,Week 2,8,LOCF,1,4\n"
    )
    flags = "adlb.csv --subject usubjid --time avisit --value aval --where FL=1 --where FL=2"
    assert "pass --visit-time" in run(f"info {flags}", 1)
    flags += " --visit-time 'Day 0=0' --visit-time 'Week 2=14'"
    assert "Pass --where DTYPE= to" in run(f"info {flags}")
    assert "takes COLUMN=VALUE" in run(f"info {flags} --where FL!=0", 1)
    run(f"ingest {flags} --where DTYPE= --category SITE=4 --out c.zarr")
    ds = xr.open_zarr("c.zarr")
    assert_allclose(ds.soap.to_dataframe(), [[1, 0, 5, 3], [1, 14, 6, 3], [2, 0, 8, 4]])
    assert ds["SITE"].attrs["levels"] == ["4"]
    assert "--where cannot apply" in run("info c.zarr --where FL=1", 1)


def test_contrasts_means_and_tests():
    table = trials.two_arms(0, 1.5, n=80)[0].soap.to_dataframe()
    table = table.assign(site=table["subject"] % 16, age=table["age"].where(table["subject"] > 1))
    table.assign(arm=table["arm"].replace("drug", "=1+1")).to_csv("t.csv", index=False)
    fit = "fit t.csv --covariate arm --covariate age --cluster site --transform log --out m.zarr"
    assert "--missing-covariates drop" in run(fit, 1)
    assert "2 of 80 subjects" in run(f"{fit} --missing-covariates drop")
    model, groups = soapxr.load_model("m.zarr"), "--given arm==1+1 --reference arm=control"
    assert "ratio" in run(f"contrast m.zarr {groups} --times 4")
    run(f"contrast m.zarr {groups} --times 4,10 --since 0 --out c.csv")
    expected = model.contrast({"arm": "=1+1"}, {"arm": "control"}, [4, 10], since=0)
    pd.testing.assert_frame_equal(
        pd.read_csv("c.csv"), expected.to_dataframe().reset_index()[["time", *expected, "scale"]]
    )
    run("mean m.zarr t.csv --by arm --times 4 --out means.csv --plot means.png")
    means = pd.read_csv("means.csv")
    assert list(means["group"]) == ["'=1+1", "control"]
    assert_allclose(
        means["estimate"][1], model.mean([4], given={"arm": "control"}, level=0.95)["estimate"]
    )
    assert f"{model.tests().loc['age', 'p_value']:.4g}" in run("tests m.zarr")
    assert "never saw" in run("contrast m.zarr --given arm=a --reference arm=b", 1)


def test_subgroups():
    ds = kinds.predicted(0, 200, decline=0.8)[0]
    ds.soap.to_dataframe().to_csv("kinds.csv", index=False)
    run("fit kinds.csv --weights w --out m.zarr")
    start = "subgroups m.zarr kinds.csv --max-groups 2"
    said = run(
        f"{start} --predictor sex --out g.zarr --membership p.csv --curves c.csv --times 1,9 "
        "--odds-ratios o.csv --checkpoint search.json"
    )
    assert "checkpoint" in run(f"{start} --checkpoint search.json", 1)  # it had a predictor
    assert "sex[M], group 2 against 1" in said
    assert "stopped at --max-groups 2" in said
    assert "max_groups" not in run("info g.zarr")
    groups = soapxr.load_model("g.zarr")
    assert_allclose(pd.read_csv("p.csv")["probability"], groups.membership(ds).values.ravel(), 1e-6)
    assert_allclose(pd.read_csv("c.csv")["estimate"], groups.curves([1, 9]).values.ravel())
    assert_allclose(
        pd.read_csv("o.csv", index_col=["group", "term"]), groups.odds_ratios().assign(level=0.95)
    )
    assert "needs at least one --predictor" in run(f"{start} --odds-ratios new.csv", 1)
    assert "another output" in run(f"{start} --curves x.csv --membership x.csv", 1)
    assert "--n-groups must be" in run(f"{start} --n-groups 0", 1)


def test_summaries_residuals_and_validation_match_the_library(visits):
    visits.loc[5, "cd4"] = 1e4
    visits.to_csv("visits.csv", index=False)
    said = run(f"{FIT} {QUICK} --label 'CD4 cells' --value-unit %")
    assert "`soapxr residuals` marks them" in said
    model, given = soapxr.load_model("model.zarr"), f"model.zarr visits.csv {COLUMNS}"
    assert model.mean().attrs["long_name"] == "CD4 cells"
    assert "NAME=TEXT" in run(f"{FIT} --overwrite --label cd=cells", code=1)
    ds = soapxr.read_table("visits.csv", "id", "visit", "cd4")

    said = run(f"summarise {given} --between none 0.5 --threshold 9 --out s.csv")
    assert "rows kept" in said
    assert "0 to 0.5" in said
    expected = model.summarise(ds, (0, 0.5), 9)
    assert_allclose(pd.read_csv("s.csv")["upper"], expected["upper"].values.ravel())
    run(f"residuals {given} --excluded --out r.csv")
    assert pd.read_csv("r.csv")["value"].tolist() == [1e4]
    run(f"validate {given} --folds 2 --out v.csv")
    expected = ds.soap.cross_validate(folds=2, domain=(0, 1), n_components=3, n_basis=6)
    assert_allclose(pd.read_csv("v.csv")["mse"], expected["mse"])
    assert "--folds must" in run(f"validate {given} --folds 1", code=1)


def test_each_command_has_its_own_description():
    described = {name: command.help for name, command in main.commands.items()}
    assert len(set(described.values())) == len(described)
    assert "Fit a joint model" in run("survival -h")


def test_a_column_with_two_roles_is_refused_with_a_remedy():
    assert "rename it in one" in run(f"{FIT} --covariate cd4", code=1)
