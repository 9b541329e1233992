"""Detail that only the whole cohort shows."""

import numpy as np
import pytest
import trials
import xarray as xr
from numpy.testing import assert_allclose

import soapxr

TIMES = np.arange(1, 100) / 10


def test_the_bias_of_a_brief_effect_shrinks_as_the_cohort_grows():
    few, (held, peak) = (
        trials.brief_effect_found(0, n, 0.3, sample_size=300) for n in (600, 20_000)
    )
    assert abs(peak - 0.5) < 0.08 < abs(few[1] - 0.5)
    assert held > 0.88


@pytest.mark.parametrize(("offset", "options"), [(0, {}), (-10, {}), (-10, {"n_components": 2})])
def test_so_does_that_of_the_mean(offset, options, tmp_path):
    ds = trials.brief_effect(0, 20_000, share=1)
    ds = ds.assign(value=ds["value"] + offset)
    ds.soap.fit(sample_size=200, **options).save(tmp_path / "m.zarr")
    model, few = soapxr.load_model(tmp_path / "m.zarr"), ds.isel(subject=range(2000))
    assert_allclose(model.mean(TIMES), 9.5 + offset + TIMES / 10 + trials.brief(TIMES), atol=0.07)
    assert "refined_basis" in list(model.selection["choice"])
    curves = model.trajectories(few, TIMES, level=0.9)["estimate"]
    assert_allclose(curves.mean("subject"), model.mean(TIMES), atol=0.06)
    if options:
        assert model.n_components == 2
    else:
        expanded = xr.dot(model.scores(few), model.components(TIMES), dim="component")
        assert_allclose(expanded.mean("subject"), curves.mean("subject"), atol=0.005)


def test_a_plain_mean_or_a_given_basis_is_left_alone():
    assert trials.brief_effect(0, 20_000, share=0).soap.fit(sample_size=200).n_basis == 10
    assert trials.brief_effect(0, 20_000, share=1).soap.fit(sample_size=200, n_basis=8).n_basis == 8
