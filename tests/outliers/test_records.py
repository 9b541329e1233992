"""The default fit on what real records hold, against a known truth."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import curves, refused, warns
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import soapxr

GRID = np.linspace(0, 10, 41)
# The model of `lines`, for the tests that are not about its selection.
LINES = {"n_components": 2, "n_basis": 6, "residual_correlation": False}


def lines(n=200, seed=0, noise=0.5, visits=None):
    """A table of noisy random lines, and the lines on GRID."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, (n, 6))) if visits is None else np.tile(visits, (n, 1))
    a, b = rng.normal(20, 2, (n, 1)), rng.normal(-0.3, 0.3, (n, 1))
    return table_of(t, a + b * t + noise * rng.normal(size=t.shape)), a + b * GRID


def table_of(t, y):
    subject = np.repeat(np.arange(len(t)), t.shape[1])
    return pd.DataFrame({"subject": subject, "time": t.ravel(), "value": y.ravel()})


def fit(table, **options):
    ds = soapxr.from_dataframe(table)
    return ds.soap.fit(**{"domain": (0, 10)} | options), ds


@pytest.fixture(scope="module")
def clean_fit():
    return fit(lines()[0])


def error(model, ds, truth, times=GRID):
    return np.sqrt(np.mean((curves(model, ds, times) - truth) ** 2))


def covered(model, ds, truth, times=GRID, **options):
    band = model.trajectories(ds, times, level=0.9, **options)
    return (band["lower"].values <= truth) & (truth <= band["upper"].values)


def noted(model, words):
    return any(words in note for note in model.notes)


@settings(phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    visits=st.integers(5, 9),
    last=st.sampled_from([12, 365, 3000]),
    jitter=st.sampled_from([0, 0.1]),
    missed=st.sampled_from([0, 0.25]),
    slips=st.sampled_from([0, 0.01]),
    unit=st.sampled_from([1e-4, 1, 1e6]),
)
@pytest.mark.slow
def test_random_designs_beat_linear_interpolation(seed, visits, last, jitter, missed, slips, unit):
    rng, n = np.random.default_rng(seed), 150
    a, b = rng.normal(size=(2, n, 1))
    pace = np.exp(rng.uniform(0, np.log(last / 3)))

    def truth(t):
        return 10 + a + (3 + 0.7 * b) * np.exp(-t / pace) + 0.3 * b * t / last

    t = np.append(0, np.geomspace(1, last, visits - 1)) * (1 - jitter * rng.random((n, visits)))
    y, seen = truth(t) + 0.3 * rng.normal(size=t.shape), rng.random(t.shape) >= missed
    seen[:, :3] = True
    grid = np.linspace(0, t[seen].max(), 101)
    dots = [np.interp(grid, ti[s], yi[s]) for ti, yi, s in zip(t, y, seen, strict=True)]
    y[:, 1] *= np.where(rng.random(n) < slips * visits, 10, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The excluded values cluster")  # as the slips do
        model, ds = fit(table_of(t, unit * np.where(seen, y, np.nan)), domain=None)
    errors = curves(model, ds, grid) / unit - truth(grid)
    assert np.mean(errors**2) < np.mean((dots - truth(grid)) ** 2)
    assert np.abs(errors).max() < 3


@pytest.fixture(scope="module")
def slips():
    """The rows that will be wrong, and the error of a fit without them."""
    table, truth = lines()
    slipped = np.random.default_rng(1).random(len(table)) < 0.02
    return slipped, error(*fit(table[~slipped]), truth)


@pytest.mark.parametrize("slip", [lambda y: 10 * y, lambda y: y / 10, lambda y: 0 * y + 99999])
def test_gross_values_are_marked_and_move_nothing(slip, slips):
    (table, truth), (slipped, least) = lines(), slips
    model, ds = fit(table.assign(value=table["value"].mask(slipped, slip(table["value"]))))
    assert error(model, ds, truth) < 1.03 * least
    checks = model.residuals(ds)
    assert list(checks["gross"].values) == list(checks["weight"].values == 0) == list(slipped)
    assert np.abs(checks["standardised"][slipped]).min() > 10
    assert f"outliers: {slipped.sum()} values" in repr(model)
    assert model.n_observations == len(table)


def test_without_robustness_a_gross_value_counts_and_is_noted(method):
    table, _ = lines()
    table.loc[0, "value"] *= 10
    model, ds = fit(table, robust=False, method=method, n_components=2, n_basis=6)
    assert model.residuals(ds)["weight"].all()
    assert model.noise_variance > 2
    assert noted(model, "look like outliers")


def test_many_gross_values_warn():
    table, _ = lines()
    table.loc[::14, "value"] = 9999
    with warns("outliers: 86 values"):
        assert fit(table, **LINES)[0].noise_variance == pytest.approx(0.25, rel=0.15)


def test_a_second_value_confirms_a_jump(clean_fit):
    model, _ = clean_fit
    times, quiet = [1, 2, 3, 4, 5, 6], [20, 19.6, 19.5, 19.1]
    ds = soapxr.from_lists([times] * 2, [[*quiet, 30, 18.4], [*quiet, 30, 30.2]])
    assert list(model.residuals(ds)["gross"].values) == [0, 0, 0, 0, 1, 0] + [0] * 6


def test_a_subject_in_other_units_keeps_its_curve_and_spoils_no_other(clean_fit):
    table, truth = lines()
    model, ds = fit(
        table.assign(value=table["value"].mask(table["subject"] == 0, table["value"] * 18))
    )
    found = curves(model, ds, GRID)
    assert np.sqrt(np.mean((found - truth)[1:] ** 2)) < 1.03 * error(*clean_fit, truth)
    assert found[0].mean() == pytest.approx(18 * truth[0].mean(), rel=0.1)
    assert noted(model, "Far from the cohort")


def test_true_extremes_of_a_skewed_lab_are_kept():
    table, _ = lines(400)
    model, ds = fit(table.assign(value=np.exp(table["value"] / 2)))
    assert not model.residuals(ds)["gross"].any()
    assert noted(model, "transform='log'")


def test_copies_of_rows_change_nothing(clean_fit):
    table, _ = lines()
    model, ds = fit(pd.concat([table, table, table.sample(frac=0.5, random_state=0)]))
    assert_allclose(curves(model, ds), curves(*clean_fit), atol=0.01)
    assert noted(model, "Exact copies of another row, counted once: 1,800 values")


def test_values_carried_forward_count_once():
    table, truth = lines(visits=np.arange(21) / 2)
    fresh = (np.random.default_rng(1).random(len(table)) < 0.25) | (table["time"] == 0)
    model, ds = fit(table.assign(value=table["value"].where(fresh).ffill()))
    assert error(model, ds, truth) < 1.03 * error(*fit(table[fresh]), truth)
    assert list(model.residuals(ds)["weight"].values) == list(fresh)
    assert not noted(fit(table.round(), **LINES)[0], "carried")


@pytest.mark.parametrize("seed", range(2))
def test_exact_zeros_at_baseline(seed):
    table, truth = lines(seed=seed, visits=[0, 1, 3, 6, 10])
    first = table.groupby("subject")["value"].first()
    model, ds = fit(table.assign(value=table["value"] - first[table["subject"]].values))
    assert model.noise_variance == pytest.approx(0.25, rel=0.2)
    assert np.abs(curves(model, ds, [0])).max() < 0.05
    assert error(model, ds, (truth - first.values[:, None])[:, 4:], GRID[4:]) < 0.4


def test_noisy_subjects_get_wider_intervals():
    noise = np.where(np.arange(600) % 4 == 0, 1.5, 0.4)[:, None]
    table, _ = lines(600, noise=noise, visits=np.linspace(0, 10, 16))
    held = table.groupby("subject").sample(2, random_state=0)
    model, ds = fit(table.drop(held.index))
    interval, value = model.predict(ds, held, level=0.9), held["value"].values
    inside = ((interval["lower"] < value) & (value < interval["upper"])).values
    for group in (held["subject"] % 4 == 0, held["subject"] % 4 > 0):
        assert 0.82 < inside[group].mean() < 0.96


def test_a_ceiling_holds_curves_nearly_and_bounds_exactly():
    table, truth = lines()
    table["value"] = table["value"].clip(upper=20)
    model, ds = fit(table)
    assert curves(model, ds).max() < 21
    assert noted(model, "ceiling of 20")
    model, ds = fit(table, bounds=(None, 20), **LINES)
    assert model.bounds == (None, 20)
    assert model.trajectories(ds, level=0.9).to_dataarray().max() == 20
    assert model.predict(ds, ds, level=0.9).to_dataarray().max() == 20
    assert covered(model, ds, truth.clip(max=20)).mean() > 0.85
    slopes = model.trajectories(ds, GRID, derivative=1)["estimate"].values
    assert not slopes[curves(model, ds, GRID) == 20].any()


@pytest.mark.parametrize(
    ("stray", "count"), [("1900-01-01", 1), ("1970-01-01", 30), ("2199-12-31", 3)]
)
def test_placeholder_dates_are_set_aside(stray, count):
    table, _ = lines()
    table["time"] = pd.Timestamp("2005") + pd.to_timedelta((table["time"] * 500).round(), "D")
    rows = table.index[: 13 * count : 13]
    clean, clean_ds = fit(table.drop(rows), domain=None, **LINES)
    table.loc[rows, "time"] = pd.Timestamp(stray)
    with warns("placeholder"):
        model, ds = fit(table, domain=None, **LINES)
    assert model.domain == clean.domain
    assert_allclose(model.scores(ds), clean.scores(clean_ds), atol=0.5)


def test_a_late_visit_that_few_attend_is_no_placeholder():
    table, _ = lines(visits=[0, 0.02, 0.05, 0.1, 0.2, 0.3, 10])
    model, _ = fit(table[(table["time"] < 1) | (table["subject"] < 30)], domain=None, **LINES)
    assert model.domain == (0, 10)
    assert noted(model, "from 0.3 to 10")


def test_a_cycle_too_fine_for_the_next_basis_is_found():
    table, truth = lines(300)
    model, ds = fit(table.assign(value=table["value"] + 2 * np.sin(2 * np.pi * table["time"])))
    assert model.n_basis >= 33
    assert error(model, ds, truth + 2 * np.sin(2 * np.pi * GRID)) < 0.45


def test_a_cap_that_was_reached_is_noted():
    ds = soapxr.datasets.simulate(60, n_components=10, n_observations=(40, 40), noise=0.02)
    assert noted(ds.soap.fit(max_components=2), "max_components=2")
    with warns("max_components=8"):
        ds.soap.fit()


@cache
def positive_lines(method):
    """The table, its truth, the options and the fit that every transform must reproduce."""
    table, truth = lines(300)
    table["value"] = table["value"] / 2 - 4
    table = table[table.groupby("subject")["value"].transform("min") > 0]
    # With a wider tolerance, rounding decides which pass is the last.
    options = {"method": method, "n_components": 2, "n_basis": 6, "tolerance": 0.01}
    return table, truth / 2 - 4, options, fit(table, **options)


@pytest.mark.parametrize(
    ("name", "back"), [(None, lambda y: y), ("log", np.exp), ("sqrt", np.square)]
)
def test_transforms(name, back, method):
    table, truth, options, (plain, plain_ds) = positive_lines(method)
    model, ds = fit(table.assign(value=back(table["value"])), transform="auto", **options)
    assert model.transform == name
    assert_allclose(model.scores(ds), plain.scores(plain_ds), atol=1e-3)
    assert_allclose(model.mean(GRID), back(plain.mean(GRID)), rtol=1e-3)
    truth = back(truth)[ds["subject"].values]
    assert covered(model, ds, truth).mean() == pytest.approx(0.9, abs=0.04)
    for order in (1, 2, 3):
        below, above = (model.trajectories(ds, [5 + h], order - 1) for h in (-1e-5, 1e-5))
        expected = (above["estimate"].values - below["estimate"].values) / 2e-5
        band = model.trajectories(ds, [5], order, level=0.9)
        assert_allclose(band["estimate"], expected, rtol=1e-4, atol=1e-5)
        assert (band["lower"] <= band["estimate"]).all()


def test_values_that_a_transform_or_bounds_rule_out():
    table, _ = lines()
    table.loc[:2, "value"] = 0
    for options in ({"transform": "log"}, {"bounds": (1, None)}):
        model, ds = fit(table, **options, **LINES)
        assert model.residuals(ds)["gross"].sum() == 3
        assert noted(model, "Excluded as outside")
    with refused("needs values above zero"):
        fit(table.assign(value=table["value"] - 18), transform="log")
    for bounds in [(3, 1), 5, ("a", "b"), (np.nan, 2)]:
        with refused("bounds must be"):
            fit(table, bounds=bounds)
    with refused("Most values lie outside"):
        fit(table, bounds=(0, 1))


@pytest.mark.parametrize("chunks", [None, 170])
def test_support_counts_subjects_between_their_first_and_last_value(chunks):
    table, _ = lines()
    table = table[table["time"] < np.where(table["subject"] < 6, 10, 5)].round({"time": 1})
    ds = soapxr.from_dataframe(table)
    model = (ds.chunk(chunks) if chunks else ds).soap.fit(
        domain=(0, 10), block_size=chunks, **LINES
    )
    ends, times = table.groupby("subject")["time"].agg(["min", "max"]).values, np.arange(101) / 10
    expected = ((ends[:, :1] <= times) & (times <= ends[:, 1:])).sum(axis=0)
    assert list(model.support().values) == list(expected)
    assert list(model.support([-1, 11]).values) == [0, 0]
    assert noted(model, "Few subjects are followed from 5.")


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
def test_a_raw_cohort_fits_the_same_however_it_is_cut():
    table, _ = lines(600)
    table["value"] = np.exp(table["value"] / 3) * np.where(table.index % 97 == 0, 100, 1)
    ds = soapxr.from_dataframe(pd.concat([table, table[::9]]))
    options = {"sample_size": 150, "transform": "auto"}
    whole = ds.soap.fit(**options)
    for persist in (True, False):
        cut = ds.chunk(801).soap.fit(**options, block_size=666, persist=persist)
        assert cut.notes == whole.notes
        assert_allclose(cut.mean(), whole.mean(), rtol=1e-8)
