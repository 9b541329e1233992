"""Censored sides and time-varying covariates, through what users do with a cohort."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import refused, warns
from numpy.testing import assert_array_equal

import soapxr
from soapxr._cohort import derivation
from soapxr._cohort.censoring import sides_of
from soapxr._cohort.layout import measured
from soapxr._cohort.shapes import as_cohort

pytestmark = pytest.mark.usefixtures("small_chunks")
TRUTH = np.random.default_rng(0).lognormal(size=300).round(3)
SIDES = np.select([TRUTH < 0.5, TRUTH > 5], [-1, 1])
DRUG = np.resize(["a", "", "b"], 300)


def read(name="y"):
    cells = np.select([SIDES < 0, SIDES > 0], ["<0.5", ">5"], TRUTH.astype(str))
    table = pd.DataFrame({"subject": np.arange(300) // 3, "time": np.arange(300) % 3})
    table = table.assign(**{name: cells, "drug": DRUG, "dose": TRUTH[::-1]})
    return soapxr.from_dataframe(
        table, values=name, inexact="censor", time_varying=["drug", "dose"]
    )


def visit(value, time=0, **columns):
    table = pd.DataFrame({"subject": [1], "time": time, "y": value, **columns})
    inexact = "censor" if isinstance(value, str) else None
    return soapxr.from_dataframe(table, values="y", inexact=inexact, time_varying=list(columns))


@pytest.fixture(scope="module")
def _ds():
    return read()


@pytest.fixture
def ds(_ds):
    return _ds.copy(deep=True)


def assert_whole(ds, name="y", rows=slice(None)):
    assert f"{name}_censored" in ds.coords
    assert_array_equal(sides_of(ds, name), SIDES[rows])
    assert list(ds["drug"].values) == list(DRUG[rows])
    assert measured(ds) == [name]


@pytest.mark.parametrize("name", ["y", "crp mg/L"])
def test_stores_and_selections(name, tmp_path):
    stored = soapxr.concat([read(name)], store=tmp_path / "c.zarr")
    assert_whole(stored, name)
    assert_whole(as_cohort(xr.open_zarr(tmp_path / "c.zarr")), name)
    assert_whole(stored.isel(subject=[1]), name)
    part = soapxr.concat([stored.soap.select([1, 2])], store=tmp_path / "part.zarr")
    assert_whole(part, name, slice(3, 9))
    assert_array_equal(sides_of(stored[[name, "row_size"]], name), SIDES)


def test_icechunk(ds, tmp_path):
    icechunk = pytest.importorskip("icechunk")
    assert_whole(
        soapxr.concat(
            [ds], store=icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
        )
    )


@pytest.mark.parametrize("name", ["y_censored", "drug", "dose"])
def test_a_lost_chunk_is_noticed(ds, name, tmp_path):
    ds.to_zarr(tmp_path / "c.zarr")
    shutil.rmtree(tmp_path / "c.zarr" / name / "c")
    stored = xr.open_zarr(tmp_path / "c.zarr")
    with refused(f"chunk of {name} is missing"):
        stored.soap.to_dataframe()
    with refused(f"chunk of {name} is missing"):
        soapxr.concat([stored]).compute()


def test_other_layouts(ds):
    assert_whole(soapxr.from_cf(ds.rename(subject="traj", row_size="rowsize")))
    coords = {"time": range(3), "y_censored": (("subject", "time"), SIDES.reshape(-1, 3))}
    padded = xr.DataArray(TRUTH.reshape(-1, 3), coords, ("subject", "time"), "y")
    for array in (padded, padded.T, padded.chunk(subject=30)):
        assert_array_equal(sides_of(as_cohort(array), "y"), SIDES)


def test_concat_of_cohorts_with_and_without():
    first, last = visit("<5", drug="a"), visit(7, 1, drug="b", dose=2)
    first["drug"].attrs["levels"], last["drug"].attrs["levels"] = ["a"], ["b", "a"]
    ds = soapxr.concat([visit(5), first, last])
    assert_array_equal(ds["y"], [5, 5, 7])
    assert_array_equal(np.nan_to_num(sides_of(ds, "y")), [0, -1, 0])
    assert list(ds["drug"].values) == ["a", "a", "b"]
    assert_array_equal(ds["dose"], [np.nan, np.nan, 2])
    assert (measured(ds), ds["drug"].attrs["levels"]) == (["y"], ["a", "b"])
    with refused("subject 1 two values of drug at time 0.0: 'a', 'c'"):
        soapxr.concat([first, visit(5, drug="c")])
    with refused("is a variable of another"):
        soapxr.concat([first, visit(5).assign(y_censored=("obs", [1]))])


def test_a_renamed_variable_keeps_its_sides_in_concat_and_tables(ds):
    later = read("z").assign_coords(subject=range(100, 200))
    assert_array_equal(sides_of(soapxr.concat([ds.rename(y="z"), later]), "z"), np.tile(SIDES, 2))
    table = ds.rename(y="z").soap.to_dataframe()
    assert_array_equal(
        sides_of(soapxr.from_dataframe(table, values="z", inexact="censor"), "z"), SIDES
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("step", "direction"),
    [(np.log10, 1), (lambda y: 1 / y, -1), (lambda y: np.log(y).round(1), 1), (np.negative, -1)],
)
def test_a_derived_variable_takes_the_sides(ds, step, direction, lazy):
    ds = ds.chunk(obs=100) if lazy else ds
    ds["z"] = step(ds["y"]).assign_attrs(ds["y"].attrs)
    for cohort in (ds, ds.assign(z=ds["z"].drop_attrs(deep=False)), ds.drop_vars("y")):
        assert_array_equal(sides_of(cohort, "z"), direction * SIDES)


def test_an_unclear_direction_is_refused_and_other_variables_are_exact(ds):
    for values in (ds["y"] / ds["dose"], (ds["y"] - 2) ** 2, ds["y"] > 1):
        with refused(r"Set ds.coords\['z_censored'\]"):
            sides_of(ds.assign(z=("obs", values.data, ds["y"].attrs)), "z")
    for values in (TRUTH, TRUTH[::-1], np.ones(300), np.full(300, np.nan)):
        assert sides_of(ds.assign(z=("obs", values)), "z") is None


def test_the_search_goes_on_until_it_meets_a_censored_value(ds, monkeypatch):
    monkeypatch.setattr(derivation, "STRETCHES", (0, 20, 300))
    order = np.argsort(SIDES != 0, kind="stable")
    assert sides_of(ds.assign(z=("obs", TRUTH)).isel(obs=order), "z") is None


def test_a_variable_that_is_replaced(ds):
    assert_array_equal(sides_of(ds.assign(y=ds["y"] * 88.4), "y"), SIDES)
    with warns("reverse the sides too"):
        sides_of(ds.assign(y=("obs", 1 / ds["y"].data, ds["y"].attrs)), "y")


def test_marks_by_hand(ds):
    plain = ds.drop_vars("y_censored").drop_attrs()
    assert sides_of(plain.assign(y_censored=("obs", SIDES)), "y") is None
    assert sides_of(plain.assign_coords(y_censored=("obs", SIDES)), "y").dtype == np.float32
    for wrong in (SIDES < 0, 2 * SIDES):
        with refused("must hold -1 below the limit"):
            sides_of(plain.assign_coords(y_censored=("obs", wrong)), "y")


def test_nothing_is_read_unless_the_sides_must_be_traced(ds):
    ds = ds.chunk()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert dask.is_dask_collection(sides_of(ds, "y"))
        assert sides_of(ds.drop_vars("y_censored"), "y") is None


def test_the_released_cohort_of_format_2():
    ds = as_cohort(xr.open_zarr(Path(__file__).parents[1] / "fixtures/v6/cohort.zarr"))
    assert ds.attrs["soapxr_format"] == 2
    assert measured(ds) == ["rna copies/mL"]
    assert_array_equal(ds["rna copies/mL"], [1e5, np.nan, 50, 8200, 400])
    assert_array_equal(sides_of(ds, "rna copies/mL"), [1, 0, -1, 0, -1])
    assert_array_equal(ds["dose"], [0, 300, np.nan, 0, np.nan])
    assert list(ds["drug"].values) == ["none", "AZT", "", "none", ""]
    assert ds["drug"].attrs["levels"] == ["none"]
