import io

import kinds
import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from helpers import refused, says
from numpy.testing import assert_allclose
from scipy import stats

import soapxr

TIMES = np.array([1.0, 4, 7, 9])


@pytest.fixture(scope="module")
def study():
    ds, group, responsibilities = kinds.three_groups(0)
    return ds, ds.soap.fit(domain=(0, 10)).subgroups(ds), group, responsibilities


def test_three_groups_are_found_as_well_as_the_true_model_finds_them(study):
    ds, groups, group, responsibilities = study
    ours = groups.membership(ds)
    assert (groups.n_groups, groups.notes, ours.dims) == (3, [], ("subject", "group"))
    assert (
        np.mean(ours.values.argmax(1) == group)
        > np.mean(responsibilities.argmax(1) == group) - 0.01
    )
    assert abs(ours - responsibilities).mean() < 0.02
    assert_allclose(groups.shares, kinds.SHARES, atol=0.03)
    assert_allclose(groups.curves(TIMES), 25 + kinds.courses(TIMES), atol=0.4)
    assert_allclose(groups.curves([7.5], derivative=1)[:, 0], [0, -0.6, -1.6], atol=0.25)
    assert_allclose(groups.separation, 1 - stats.entropy(ours, axis=1).mean() / np.log(3), 1e-2)
    assert groups.selection.query("chosen")["n_groups"].tolist() == [3]


def test_a_shape_too_weak_for_a_component_still_tells_groups_apart():
    ds, group, _ = kinds.three_groups(0, n=300)
    groups = ds.soap.fit(n_components=2).subgroups(ds)
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == group) > 0.9


@pytest.mark.parametrize("unequal_noise", [0, 0.6])
def test_one_group_where_there_are_none(unequal_noise):
    for seed in range(4):
        ds = kinds.no_groups(seed, 600, unequal_noise=unequal_noise)
        groups = (model := ds.soap.fit()).subgroups(ds, max_groups=3)
        assert groups.n_groups == 1
    assert_allclose(groups.curves()[0], model.mean(), atol=0.1)
    assert (groups.membership(ds) == 1).all()
    assert says(model.subgroups(ds, 2, max_groups=2), "support 1 of these 2")


def test_noiseless_curves_make_no_groups():
    ds = soapxr.datasets.simulate(700, 5, noise=0).compute()
    assert ds.soap.fit().subgroups(ds).n_groups == 1


@pytest.mark.parametrize("skew", [0.5, 1.2])
def test_skew_alone_is_noted(skew):
    ds = kinds.no_groups(1, 1000, skew)
    groups = ds.soap.fit().subgroups(ds)
    assert groups.n_groups > 1
    assert says(groups, "only reflect skewness")
    assert "skew" in groups.plot().get_title()


def test_less_is_said_of_a_new_subject_with_fewer_values(study):
    groups = study[1]
    new = soapxr.from_lists([[0, 4, 7, 10], [0, 1], [2]], [[25, 25, 22, 17], [25, 25], [np.nan]])
    sure, early, unseen = groups.membership(new).values
    assert sure[2] > 0.9
    assert 0.4 < early[0] < 0.8
    assert_allclose(unseen, groups.shares)


@pytest.mark.parametrize("kept", [True, False])
def test_a_store_on_a_cluster_and_another_seed_give_the_same_groups(
    study, client, tmp_path, monkeypatch, kept
):
    ds, groups, *_ = study
    monkeypatch.setattr("soapxr._engine.graph.can_keep", lambda _: kept)
    ds.chunk(obs=2000, subject=400).to_zarr(tmp_path / "c.zarr")
    lazy = xr.open_zarr(tmp_path / "c.zarr").isel(subject=slice(None, None, -1))
    found = groups.model.subgroups(lazy, 3, seed=1, max_groups=3, sample_size=500)
    assert found.membership(lazy).chunks
    assert_allclose(found.curves(TIMES), groups.curves(TIMES), atol=0.15)
    assert_allclose(found.shares, groups.shares, atol=0.01)


def test_weights_and_covariates():
    ds, group, _ = kinds.three_groups(2, noise=0.5)
    x = np.random.default_rng(0).random(len(group)) < 0.5
    ds = ds.assign(x=("subject", 1.0 * x), w=("subject", np.where(group == 0, 3.0, 1)))
    ds["value"] += 10 * np.repeat(x, 6)
    ds = ds.soap.select((group > 0) | (np.arange(len(group)) % 3 == 0))
    groups = ds.soap.fit(covariates="x", weights="w", domain=(0, 10)).subgroups(ds)
    assert_allclose(groups.shares, kinds.SHARES, atol=0.04)
    assert_allclose(groups.curves(TIMES, given={"x": 1}), 35 + kinds.courses(TIMES), atol=0.7)


def test_a_joint_model_assigns_those_who_lack_a_variable(tmp_path):
    rng, n = np.random.default_rng(0), 600
    t, ill = np.sort(rng.uniform(0, 10, (n, 5))), rng.random((n, 1)) < 0.3
    a, b = 20 + rng.normal(0, 2, (2, n, 1)) + rng.normal(0, 0.7, (2, n, 5)) + [ill * -t, ill * t]
    a[:100] = np.nan
    ds = trials.cohort(t, {"a": a, "b": b})
    groups = ds.soap.fit(["a", "b"], domain=(0, 10)).subgroups(ds)
    assert np.mean((groups.membership(ds)[:100, 1] > 0.5) == ill[:100, 0]) > 0.95
    assert_allclose(groups.curves([8])[:, :, 0], [[20, 20], [12, 28]], atol=0.6)
    groups.plot(ds)[0].figure.savefig(io.BytesIO())
    groups.save(tmp_path / "g.zarr")
    loaded = soapxr.load_model(tmp_path / "g.zarr")
    assert (repr(loaded), repr(loaded.model)) == (repr(groups), repr(groups.model))
    xr.testing.assert_allclose(loaded.membership(ds), groups.membership(ds), rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.selection, groups.selection)


def test_a_group_that_drops_out_is_not_followed_into_the_absurd():
    ds = soapxr.datasets.load_pbc()
    ds = ds.assign(log_bili=("obs", np.exp(ds["log_bili"].values)))
    groups = ds.soap.fit(transform="log").subgroups(ds, 3)
    assert groups.curves().max() < 1.5 * ds["log_bili"].max()


def test_mistakes(study):
    ds, model = study[0], study[1].model
    for options, cause in [
        ({"n_groups": 0}, "n_groups"),
        ({"n_groups": "best"}, "auto"),
        ({"n_groups": 10**9}, "to 20"),
        ({"seed": -1}, "seed"),
        ({"spread": "own"}, "spread must be one of"),
        ({"predictors": "sex"}, "'sex' is not in the cohort"),
        ({"predictors": "value"}, "varies by observation"),
        ({"predictors": ["a", "a"]}, "each given once"),
    ]:
        with refused(cause):
            model.subgroups(ds, **options)
    with refused("no odds ratios"):
        study[1].odds_ratios()
    with refused("Only 4 subjects"):
        model.subgroups(ds.soap.select(range(4)), 3)
    assert model.subgroups(ds.soap.select(range(4))).n_groups == 1


@pytest.mark.parametrize(("levels", "spread"), [(True, "proportional"), (False, "separate")])
def test_unequal_spread_makes_no_further_groups(levels, spread):
    ds, declines = kinds.unequal_spread(0, 600, levels)
    groups = (model := ds.soap.fit()).subgroups(ds, max_groups=4)
    assert groups.selection.query("chosen")[["n_groups", "spread"]].values.tolist() == [[2, spread]]
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == declines) > 0.98
    assert model.subgroups(ds, max_groups=3, spread="shared").n_groups == 3


def test_a_covariate_that_predicts_the_class_has_no_effect_within_it():
    ds, declines = kinds.predicted(3, 300, men=6, decline=0.8)
    model = ds.soap.fit(covariates="sex")
    groups = model.subgroups(ds, max_groups=3)
    assert groups.n_groups == 2
    assert says(groups, "differ in sex")
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == declines) > 0.97
    assert model.mean([9], given={"sex": "M"}) < model.mean([9], given={"sex": "F"}) - 4
    for sex in "FM":  # 16 subjects are in the unusual class for their sex: 3 errors are 1.4
        assert_allclose(groups.curves([9], given={"sex": sex})[:, 0], [25, 17.8], atol=1.4)


def test_a_ceiling_and_few_values_are_noted():
    rng, t = np.random.default_rng(0), np.tile(np.arange(5.0), (300, 1))
    y = rng.normal(4, 1, (300, 1)) + rng.normal(0, 0.35, t.shape)
    ds = trials.cohort(t, {"value": y.round().clip(1, 5) - 5})
    ds["value"] = -abs(ds["value"])  # the ceiling is a negative zero
    groups = ds.soap.fit().subgroups(ds, 2, max_groups=2)
    assert says(groups, "a ceiling of 0")
    assert says(groups, "5 distinct values")
    assert "the scale" in groups.plot().get_title()


def test_a_class_below_a_detection_limit():
    ds, low = kinds.suppressed(1)
    groups = ds.soap.fit(detection_limits=(2.5, None)).subgroups(ds, max_groups=3)
    assert_allclose(groups.shares, [1 - low.mean(), low.mean()], atol=0.01)
    assert_allclose(groups.curves([1, 5, 9]), [[4.5] * 3, [2] * 3], atol=0.12)
    assert says(groups, "group 2's values of value are censored")
