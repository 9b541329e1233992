"""What the plots draw."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import trials
from numpy.testing import assert_allclose

import soapxr


def heights(ax):
    return [line.get_ydata() for line in ax.lines]


def test_paths(cohort, table):
    cohort["value"].attrs.update(long_name="CD4", units="%")
    _, ax = plt.subplots()
    assert cohort.soap.plot.paths(subjects=[3, 8], ax=ax) is ax
    for line in ax.lines:
        rows = table[table["subject"] == int(line.get_label().removeprefix("id "))]
        assert_allclose(line.get_xydata(), rows[["time", "value"]])
    assert (len(ax.lines), ax.get_ylabel()) == (2, "CD4 (%)")


def test_design_counts_pairs_within_subjects():
    times = [[0, 0.1, 2.9], [1.5, 3], [1.2]]
    expected = np.zeros((3, 3))
    for visits in times:
        for s, t in itertools.permutations(visits, 2):
            expected[min(int(s), 2), min(int(t), 2)] += 1
    mesh = soapxr.from_lists(times, times).soap.plot.design(bins=3).collections[0]
    assert_allclose(mesh.get_array().filled(0), expected)


def test_components_modes_scree_and_convergence(model):
    assert_allclose(heights(model.plot.components())[:3], model.components())
    explained = model.variance_explained()
    reach = 2 * float(explained["variance"][1]) ** 0.5 * model.components(centred=True)[1]
    assert_allclose(
        heights(model.plot.modes(2)), [model.mean(), model.mean() + reach, model.mean() - reach]
    )
    assert_allclose(
        [bar.get_height() for bar in model.plot.scree().patches], 100 * explained["share"]
    )
    assert_allclose(heights(model.plot.convergence())[0], model.history["distance"])


def test_trajectories_show_curve_band_and_points(cohort, table, model):
    ax = model.plot.trajectories(cohort, subjects=[8])
    times = np.union1d(model.mean()["time"], table[table["subject"] == 8]["time"])
    expected = model.trajectories(cohort, times, level=0.9).sel(subject=8)
    assert_allclose(heights(ax)[0], expected["estimate"])
    band, points = ax.collections
    assert_allclose(
        np.unique(band.get_paths()[0].vertices[:, 1]),
        np.unique([expected["lower"], expected["upper"]]),
    )
    assert_allclose(points.get_offsets(), table[table["subject"] == 8][["time", "value"]])


def test_scores_and_residuals(cohort, model):
    for ax, expected in [
        (model.plot.scores(cohort), model.scores(cohort, centred=True).values[:, :2]),
        (
            model.plot.residuals(cohort),
            model.residuals(cohort).soap.to_dataframe()[["time", "standardised"]].values,
        ),
    ]:
        drawn = np.array(ax.collections[0].get_offsets())
        assert_allclose(drawn[drawn[:, 0].argsort()], expected[expected[:, 0].argsort()])


def test_a_large_cohort_is_sampled(model):
    ds = soapxr.datasets.simulate(50_000)
    ax = model.plot.scores(ds)
    assert len(ax.collections[0].get_offsets()) == 3000
    assert "3,000 of 50,000" in ax.get_title()
    assert len(ds.soap.plot().lines) == 100


def test_summary_with_dates_one_component_and_awkward_names(table):
    name = r"cost $\bad{$"
    table = table.assign(time=pd.Timestamp("2020") + pd.to_timedelta(table["time"] * 900, "D"))
    table = table.assign(subject=r"_$\x$" + table["subject"].astype(str)).rename(
        columns={"value": name}
    )
    ds = soapxr.from_dataframe(table, values=name)
    axes = ds.soap.fit(n_components=1, n_basis=4).plot.summary(ds)
    for ax in (axes[0, 0], ds.soap.plot.design(), ds.soap.plot.paths()):
        ax.figure.set_layout_engine(None)
        ax.figure.draw_without_rendering()  # which typesets every label
        assert ax.get_xlabel() == "date"
    assert 200 < sum(bar.get_height() for bar in axes[0, 1].patches) <= 400


def test_thin_support_is_shaded_and_gross_values_are_crosses(table):
    table = table[(table["time"] < 0.6) | (table["subject"] < 5)].copy()
    table.loc[table.index[table["subject"] == 8][1], "value"] = 1e4
    ds = soapxr.from_dataframe(table)
    model = ds.soap.fit(n_components=3, n_basis=6)
    ax = model.plot.trajectories(ds, subjects=[8])
    assert ax.patches[-1].get_x() == pytest.approx(0.62, abs=0.03)
    assert ax.collections[-1].get_label() == "excluded"
    assert ax.get_ylim()[1] < 100
    times, counts = model.plot.support().lines[0].get_data()
    assert times[-1] < 0.8  # the long tail is left out
    assert_allclose(counts, model.support(times))


def test_several_variables_get_a_panel_each_with_the_multivariate_results():
    ds = trials.labs(0, 0.8, n=80, count=2)[0]
    ds["arm"] = "subject", ["control", "drug"] * 40
    joint = ds.soap.fit(["a", "b"], covariates="arm", n_components=2, n_basis=4)
    plot, times = joint.plot, joint.mean()["time"].values

    def second(draw, *arguments):
        """What is drawn for the second variable."""
        axes = plt.subplots(1, 2)[1]
        assert list(draw(*arguments, ax=axes)) == list(axes)
        return axes[1]

    variance = joint.variance_explained()["variance"]
    reach = 2 * variance[1] ** 0.5 * joint.components(centred=True)[1, 1]
    assert_allclose(heights(second(plot.modes, 2))[1], joint.mean()[1] + reach)
    contrast = joint.contrast({"arm": "drug"}, {"arm": "control"}, times)
    assert_allclose(heights(second(plot.contrast))[0], contrast["estimate"][1])
    assert_allclose(heights(second(plot.effects))[0], joint.effects()["estimate"][1, 0])
    assert_allclose(heights(second(plot.support))[0], joint.support()[1])
    assert_allclose(heights(second(plot.convergence))[0], joint["b"].history["distance"].clip(1e-6))
    drawn = second(plot.residuals, ds).collections[0].get_offsets()[:, 1]
    assert_allclose(
        np.sort(drawn), np.sort(joint.residuals(ds)["standardised"][:, 1].dropna("obs"))
    )
    slopes = joint.summarise(ds, (2, 8), statistics="slope").sel(variable="b").squeeze()
    rising = int(((slopes["lower"] > 0) & (slopes["extrapolated"] <= 0.5)).sum())
    assert f"rising ({rising})" in second(plot.slopes, ds, (2, 8)).get_legend_handles_labels()[1]
    assert plot.scree().patches[0].get_height() == pytest.approx(100 * variance[0] / variance.sum())
    drawn = plot.scores(ds).collections[0].get_offsets()[:, 0]
    assert_allclose(np.sort(drawn), np.sort(joint.scores(ds, centred=True)[:, 0]))
