"""The panels of the checks, against the truth of a cohort that breaks most assumptions."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main

OPTIONS = {"n_components": 2, "n_basis": 5, "robust": False, "covariates": ["arm", "dose"]}


@pytest.fixture(scope="module")
def broken():
    """One arm's levels vary by 1, and the other's by 2. Noise grows, and dose follows the level."""
    rng, n, times = np.random.default_rng(0), 600, np.arange(6.0)
    arm, level = np.arange(n)[:, None] % 2, rng.normal(size=(n, 1))
    dose = level + rng.normal(size=(n, 1)) + rng.normal(size=(n, 6))
    values = level * (1 + arm) + rng.normal(size=dose.shape) * (0.8 + 0.2 * times)
    columns = {"subject": np.arange(n)[:, None], "time": times, "arm": arm, "dose": dose}
    table = pd.DataFrame({k: np.broadcast_to(v, dose.shape).ravel() for k, v in columns.items()})
    table["value"] = values.ravel()
    ds = soapxr.from_dataframe(table, covariates=["arm"], time_varying=["dose"])
    return ds, ds.soap.fit(**OPTIONS)


def series(axes, title):
    """The dots and the lines of the panel whose title has these words."""
    (ax,) = (each for each in axes if title in each.get_title())
    drawn = [line for line in ax.lines if len(line.get_xdata())]
    return [
        [line.get_xydata() for line in drawn if (line.get_marker() == "o") == dotted]
        for dotted in (True, False)
    ]


def test_the_panels_show_the_true_spreads_and_effects(broken):
    ds, model = broken
    axes = model.plot.diagnostics(ds)
    for dots, line, sd in zip(*series(axes, "by arm"), (1, 2), strict=True):
        truth = np.hypot(sd, 0.8 + 0.2 * dots[:, 0])
        assert_allclose([dots[:, 1], line[:, 1]], [truth, truth], rtol=0.15)
    (dots,), (line,) = series(axes, "predicted from")
    assert_allclose(dots, line, rtol=0.12)
    assert dots[-1, 1] > 1.6 * dots[0, 1]
    within, between = (np.polyfit(*each.T, 1)[0] for each in series(axes, "dose")[0])
    assert (within, between) == pytest.approx((0, 1.5 / (2 + 1 / 6)), abs=0.08)


@pytest.mark.slow
def test_censored_values_are_drawn_beyond_their_limit(broken):
    ds, model = broken
    values = ds["value"]
    limited = ds.assign(value=values.clip(min=0))
    censored = limited.soap.fit(detection_limits=(0, None), **OPTIONS).plot.diagnostics(limited)
    whole = series(model.plot.diagnostics(ds), "by arm")[0]
    assert_allclose(series(censored, "by arm")[0], whole, rtol=0.15)


def test_no_dot_shows_fewer_than_ten_subjects(broken):
    ds, model = broken
    axes = model.plot.diagnostics(ds.soap.select(range(9)))
    assert all("too few" in ax.texts[0].get_text() for ax in axes)
    with refused("no values"):
        model.plot.diagnostics(ds.assign(time=ds["time"] + 10))


@pytest.mark.slow
def test_the_report_and_validate_show_the_checks(broken, tmp_path, monkeypatch):
    ds, model = broken
    monkeypatch.chdir(tmp_path)
    model.report(ds, "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "dose has one effect within and between subjects" in page
    assert "Spread about the mean, by arm" in page
    assert "Each subject" not in page.split("<h3>Assumptions")[1].split("<h3>")[0]
    model.save("model.zarr")
    ds.soap.to_dataframe().to_csv("cohort.csv", index=False)
    said = CliRunner().invoke(main, "validate model.zarr cohort.csv --folds 2 --plot c.png").output
    assert all(name in said for name in ["mse", *model.diagnostics().index])
    assert (tmp_path / "c.png").stat().st_size > 10_000
