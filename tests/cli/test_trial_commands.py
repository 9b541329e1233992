"""A trial's analysis from a shell."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import soapxr
from soapxr._cli.arguments import main

pytestmark = pytest.mark.slow
ARMS, VISITS = ["placebo", "=low", "high, daily"], {"Baseline": 0, "-Day 1, noon": 1, "Week 2": 14}


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("trial"), np.random.default_rng(0)
    df = pd.MultiIndex.from_product(
        [range(36), ["l", "r"], list(VISITS)], names=["patient", "eye", "time"]
    )
    df = df.to_frame(index=False)
    k = df["patient"]
    df = df.assign(arm=np.array(ARMS)[k % 3], site=k % 4, value=k % 5 + rng.normal(size=len(df)))
    df.to_csv(folder / "trial.csv", index=False)
    reading = [f"--visit-time={name}={time}" for name, time in VISITS.items()]
    reading += ["--subject=patient", "--subject=eye", "--category=site"]
    formula = "--formula=arm + const(site) + const(eye)"
    run(
        "ingest",
        folder / "trial.csv",
        "--value=value",
        *reading,
        formula,
        "--out",
        folder / "ds.zarr",
    )
    fit = formula, "--cluster=patient", "--n-components=1", "--out", folder / "model.zarr"
    run("fit", folder / "ds.zarr", *fit)
    return folder / "model.zarr"


def table(saved, command, *flags):
    run(command, saved, *flags, "--out", path := saved.with_name("out.csv"), "--overwrite")
    return pd.read_csv(path)


def test_a_family_of_contrasts_at_labelled_visits(saved):
    groups = "--given=arm==low,high, daily", "--reference=arm=placebo"
    when = "--times=-Day 1, noon,Week 2", "--since=Baseline"
    found = table(saved, "contrast", *groups, *when, "--adjust=dunnett")
    assert found["arm"].tolist() == ["'=low", "'=low", "high, daily", "high, daily"]
    assert found["visit"].tolist() == ["'-Day 1, noon", "Week 2"] * 2
    assert found["n"].tolist() == [24] * 4
    model = soapxr.load_model(saved)
    expected = model.contrast({"arm": ARMS[1:]}, {"arm": ARMS[0]}, [1, 14], 0, adjust="dunnett")
    for name in expected.data_vars:
        np.testing.assert_allclose(found[name], expected[name].values.ravel())


def test_one_figure_for_the_times_and_a_test_for_each_term(saved):
    expected = soapxr.load_model(saved).mean(given={"arm": ARMS[0]}, level=0.95, over="slope")
    found = table(saved, "mean", "--given=arm=placebo", "--over=slope")
    for name in ("estimate", "standard_error", "df", "n"):
        assert found[name].item() == pytest.approx(expected[name].item())
    assert len(table(saved, "mean", "--by=arm", "--since=Baseline", "--over=mean")) == 3
    assert table(saved, "tests")["term"].tolist() == ["arm", "const(site)", "const(eye)"]
