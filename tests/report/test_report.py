import html
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from click.testing import CliRunner
from helpers import correlated_table, refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main
from soapxr._plots.findings import slopes_of
from soapxr._report import comparison, figures, findings

LABEL = "</svg><script>alert(1)</script> $x_$ {{7*7}} \u808c"
SMALL = {"n_components": 2, "n_basis": 4, "residual_correlation": False}  # quick to fit again


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts, self.source = [], [], [], path.read_text("utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def raw():
    table = correlated_table(80)
    table = table.assign(arm=np.where(table["subject"] % 2, "<b>drug", "<a>control"))
    table["subject"] = "<i>patient" + table["subject"].astype(str)
    table.loc[17, "value"] = 98765.0
    ds = soapxr.from_dataframe(pd.concat([table, table[30:33]]), covariates="arm")
    ds["value"].attrs.update(long_name=LABEL, units="<u>")
    return ds, ds.soap.fit(covariates="arm", **SMALL, domain=(0, 1))


@pytest.fixture(scope="module")
def written(raw, tmp_path_factory):
    raw[1].report(raw[0], path := tmp_path_factory.mktemp("report") / "fit.html")
    return path


def test_the_page_has_its_parts_and_labels_stay_text(raw, written):
    page = Page(written)
    assert not {"script", "b", "i", "u", "iframe", "img"} & set(page.tags)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not re.search("https?:", page.source)
    assert f"{LABEL} (<u>)" in page.texts
    assert f"{html.escape(LABEL, False)} (&lt;u&gt;)</text>" in page.source
    failed = raw[1].diagnostics().dropna().query("action != 'none'")  # each has a plot
    assert page.tags.count("svg") == 17 + len(failed)
    for words in ["cohort predict 1 ", "counted once 3 ", "<i>patient1 ", "98765", "arm[<b>drug]"]:
        assert words in page.text
    assert all(note in page.text for note in raw[1].notes)
    assert f"soapxr {soapxr.__version__}" in page.text
    with refused("already exists"):
        raw[1].report(raw[0], written)


def test_the_held_out_figures_are_those_of_cross_validation(raw, written):
    scores = raw[0].soap.cross_validate(covariates="arm", **SMALL)
    row = re.search(r"This model (\S+) \S+ (\d+)% (\S+)", Page(written).text)
    expected = scores["mse"][0] ** 0.5, 100 * scores["coverage"][0], scores["width"][0]
    assert_allclose(list(map(float, row.groups())), expected, rtol=0.01)


def test_the_call_on_the_page_repeats_the_fit(raw, written):
    (call,) = (text for text in Page(written).texts if text.startswith("ds.soap.fit("))
    assert_allclose(eval(call, {"ds": raw[0]}).mean(), raw[1].mean())


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.slow
def test_in_a_browser(written):
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as tools:
        browser = tools.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, events = browser.new_page(viewport={"width": 360, "height": 800}), []
        for kind in ("console", "pageerror", "dialog", "request"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(written.as_uri())
        assert events == [written.as_uri()]
        assert LABEL in page.inner_text("h1")
        assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.fixture
def untypeset(monkeypatch):
    """The plots are drawn, but not turned into SVG, which takes most of the time."""
    monkeypatch.setattr(figures, "_inline", lambda canvas: figures.Figure("", ""))


def test_long_names_stay_within_a_figure():
    joint = soapxr.load_model(Path(__file__).parents[1] / "fixtures/v6/serial.zarr")
    for fitted in joint._fits:
        object.__setattr__(
            fitted, "variable", f"glomerular filtration rate by formula {fitted.variable}"
        )
    drawn = []
    figures.figure(lambda ax: drawn.append(joint.plot.correlation(5, ax=ax).figure))
    (left, bottom), corner = drawn[0].get_tightbbox().get_points()
    assert min(left, bottom) >= 0
    assert (corner <= drawn[0].get_size_inches()).all()


def test_a_joint_model_in_a_store_with_dates(tmp_path, untypeset):
    table = trials.labs(0, 0.7, n=60)[0].soap.to_dataframe()
    table["time"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(table["time"], "D")
    soapxr.from_dataframe(table, values=["a", "b", "c"]).to_zarr(tmp_path / "c.zarr")
    ds = xr.open_zarr(tmp_path / "c.zarr")
    domain = "2020-01-01T00:00Z", "2020-01-11T00:00Z"
    joint = ds.soap.fit(["a", "b"], transform={"a": "sqrt"}, robust=False, **SMALL, domain=domain)
    joint.report(ds, tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert page.text.count("This model") == 2
    assert "Correlations between the variables" in page.text
    (call,) = (text for text in page.texts if text.startswith("ds.soap.fit("))
    assert_allclose(eval(call, {"ds": ds}).mean(), joint.mean())


def test_an_old_model_and_too_few_subjects_to_hold_out(tmp_path, untypeset):
    folder = Path(__file__).parents[1] / "fixtures/v1"
    ds = xr.open_zarr(folder / "cohort.zarr").isel(subject=slice(3))
    soapxr.load_model(folder / "model.zarr").report(ds, tmp_path / "fit.html", title="<b>Trial")
    page = Page(tmp_path / "fit.html")
    assert "saved without its options" in page.text
    assert "Not measured" in page.text
    assert "<b>Trial" in page.texts


def test_one_command_from_an_export_to_a_page_that_shows_no_one(raw, tmp_path):
    table = raw[0].soap.to_dataframe()[["subject", "time", "value"]]
    table.to_csv(source := tmp_path / "my visits.csv", index=False)
    flags = "--n-components 1 --n-basis 4 --bounds -50 none"
    line = ["fit", str(source), "--no-individuals", *flags.split(), "--report"]
    assert "also an input" in CliRunner().invoke(main, [*line, str(source), "--overwrite"]).output
    result = CliRunner().invoke(main, [*line, str(tmp_path / "fit.html")])
    assert result.exit_code == 0, result.output
    page = Page(tmp_path / "fit.html")
    assert f"soapxr fit 'my visits.csv' {flags} --report fit.html --no-individuals" in page.text
    assert str(tmp_path) not in page.text
    assert not re.search("patient|98,?765|Example subjects", page.source)


def lead(model, ds):
    slopes = slopes_of(model, model._as_fitted(ds), None, 0)["value"]
    return " ".join(findings.sentences(model, slopes))


def means_in(text):
    return list(map(float, re.search(r"was (\S+) at time 0 and (\S+) at time 24", text).groups()))


def scheduled(curve, **options):
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 4, 8, 12, 24])
    table = pd.DataFrame({"subject": np.arange(100).repeat(7), "time": np.tile(times, 100)})
    table["drug"] = 1 * (table["time"] > table["subject"] % 12)
    table["value"] = rng.normal(curve(table), 0.3) + np.repeat([-2, 2] * 50, 7)
    return soapxr.from_dataframe(table, **options)


def test_the_lead_is_true_of_the_cohort_that_is_shown():
    dip = scheduled(lambda t: np.where(t["time"], 40 + t["time"] / 3, 50))
    said = lead(model := dip.soap.fit(n_components=2), dip)
    assert "0% ended clearly higher than they began and 100% clearly lower" in said
    assert_allclose(means_in(said), [50, 48], atol=0.2)
    assert "differs" not in said
    said = lead(model, dip.assign(value=dip["value"] + 3))
    assert_allclose(means_in(said), [53, 51], atol=0.2)
    assert "differs from the mean of the cohort that was fitted" in said
    treated = scheduled(lambda t: 150 - 20 * t["drug"], time_varying=["drug"])
    assert means_in(lead(treated.soap.fit(covariates="drug", **SMALL), treated)) == [150, 130]


def compared(model, ds, compare=None):
    chosen = comparison.chosen(model, model._as_fitted(ds), compare, 0)
    return comparison.Compared(model, chosen)


@pytest.fixture(scope="module")
def trial():
    rng, weeks = np.random.default_rng(0), {"Baseline": 0, "Week 4": 4, "Week 8": 8}
    table = pd.DataFrame({"subject": np.arange(90).repeat(3), "time": list(weeks) * 90})
    k, week = table["subject"], table["time"].map(weeks)
    table = table.assign(arm=np.array(list("abc"))[k % 3], site=k % 5, age=20 + k)
    table["value"] = rng.normal(size=90)[k] + rng.normal(week * (k % 3), 0.3)
    table = table[(table["arm"] != "c") | (week < 8) | (k < 9)]  # three of c reach the last visit
    ds = soapxr.from_dataframe(table, covariates=["arm", "site", "age"], visit_times=weeks)
    return ds, ds.soap.fit(formula="arm + const(C(site)) + const(age)", **SMALL)


def test_the_headline_and_the_table_are_of_the_comparison_of_interest(trial):
    ds, model = trial
    found = compared(model, ds)
    first, second, _ = found.sentences()
    pattern = r"At (.*), the difference for arm (\w) against a was (\S+) "
    (b, c) = (re.match(pattern, each).groups() for each in (first, second))
    assert (b[:2], c[:2]) == (("Week 8", "b"), ("Week 4", "c"))
    assert_allclose([float(b[2]), float(c[2])], 8, atol=0.6)
    rows = found.table().rows
    assert [row[:3] for row in rows[6:]] == [("Week 8", "a", "30"), ("", "b", "30"), ("", "c", "3")]
    assert_allclose([float(row[3].split()[0]) for row in rows[3:6]], [0, 4, 8], atol=0.6)

    shared = comparison.Compared(model, found.comparison._replace(fewest=5)).table().rows
    assert shared[-1] == ("", "c", "3", "too few to show", "", "")
    assert "arm a against b was -" in next(compared(model, ds, {"arm": "b"}).sentences())
    said = next(compared(model, ds, "age").sentences())
    assert said.startswith("At all times, the difference for age 87 against 42")
    for wrong in ("weight", {"age": 50}, {"arm": ["a", "A"]}):
        with refused("compare must"):
            compared(model, ds, wrong)


def test_the_means_stand_apart_at_labelled_visits(trial):
    drawn = []
    figures.figure(lambda ax: drawn.append(trial[1].plot.means(ax=ax)))
    assert [x.get_text() for x in drawn[0].get_xticklabels()] == ["Baseline", "Week 4", "Week 8"]
    a, b, c = (line.get_xdata() for line in drawn[0].lines)
    assert_allclose(b, [0, 4, 8])
    assert (a < b).all()
    assert (b < c).all()


def test_regression_to_the_mean_is_no_change():
    rng = np.random.default_rng(0)
    values = rng.normal(24, 10, (150, 1)) + rng.normal(0, 3.5, (150, 4))
    table = pd.DataFrame({"subject": np.arange(150).repeat(4), "time": [0, 8, 16, 24] * 150})
    table = table.assign(
        value=values.ravel(), base=values[:, 0].repeat(4), arm=table["subject"] % 2
    )
    ds = soapxr.from_dataframe(table, covariates=["base", "arm"])
    model = ds.soap.fit(covariates=["base", "arm"], n_components=1, variance="pooled")
    changed = re.search(r"(\d+)% ended clearly higher .* (\d+)% clearly lower", lead(model, ds))
    assert sum(map(int, changed.groups())) <= 10
    assert compared(model, ds).comparison.covariate.name == "arm"
