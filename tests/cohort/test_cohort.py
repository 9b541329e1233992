"""The ragged layout under plain xarray operations, and other shapes of data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_cohort, refused, warns
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import soapxr

QUICK = {"n_components": 2, "n_basis": 4, "residual_correlation": False}
finite = st.floats(-1e9, 1e9)


@given(
    ids=st.sampled_from(
        [
            st.integers(-(2**63), 2**63 - 1),
            st.text(st.characters(codec="utf-8"), min_size=1).filter(lambda s: s == s.strip()),
        ]
    ),
    data=st.data(),
)
def test_table_to_cohort_to_table(ids, data):
    subjects = st.sampled_from(data.draw(st.lists(ids, min_size=1, max_size=5)))
    rows = data.draw(st.lists(st.tuples(subjects, finite, finite | st.just(np.nan)), min_size=1))
    table = pd.DataFrame(rows, columns=["subject", "time", "value"])
    back = soapxr.from_dataframe(table, time_unit="days").soap.to_dataframe()
    expected = table.sort_values(list(table.columns), ignore_index=True)
    pd.testing.assert_frame_equal(back, expected, check_dtype=False, check_exact=True)


def test_round_trip_through_plain_zarr(table, tmp_path):
    table = table.assign(
        subject="p" + table["subject"].astype(str), sex=np.where(table["age"] > 50, "f", "m")
    )
    ds = soapxr.from_dataframe(table, covariates=["age", "sex"])
    ds.to_zarr(tmp_path / "c.zarr")
    opened = xr.open_zarr(tmp_path / "c.zarr")
    assert_same_cohort(opened, ds)
    women = opened.soap.select(opened["sex"] == "f")
    women.to_zarr(tmp_path / "women.zarr")
    assert_same_cohort(
        xr.open_zarr(tmp_path / "women.zarr"),
        soapxr.from_dataframe(table[table["sex"] == "f"], covariates=["age", "sex"]),
    )


def test_columns_from_a_store_come_in_alphabetical_order(cohort, tmp_path):
    names = [f"term{k:02}" for k in range(30)]
    cohort.assign(dict.fromkeys(reversed(names), cohort["age"])).to_zarr(tmp_path / "c.zarr")
    table = xr.open_zarr(tmp_path / "c.zarr").soap.to_dataframe()
    assert list(table) == ["subject", "time", "value", "age", *names]


def test_select_by_id_or_mask(cohort, table):
    by_id = cohort.soap.select([9, 2]).soap.to_dataframe()
    pd.testing.assert_frame_equal(by_id, table.set_index("subject").loc[[9, 2]].reset_index())
    old = cohort["age"] > 51
    for mask in (old, old.values, old.sortby(cohort["age"]), old.to_series()):
        pd.testing.assert_frame_equal(
            cohort.soap.select(mask).soap.to_dataframe(),
            table[table["age"] > 51].reset_index(drop=True),
        )
    with refused("Unknown subjects.*4000"):
        cohort.soap.select([4000])
    with refused("for each of 400"):
        cohort.soap.select([True, False])


RIGHT = {
    "slice": lambda ds: ds.isel(subject=slice(10, 200, 3)),
    "reversed": lambda ds: ds.isel(subject=slice(None, None, -1)),
    "sel": lambda ds: ds.sel(subject=[30, 2, 17]),
    "sortby": lambda ds: ds.sortby("age"),
    "mask": lambda ds: ds.isel(subject=(ds["age"] > 50).values),
    "columns, then sortby": lambda ds: ds[["value", "age"]].sortby("age"),
    "where on values": lambda ds: ds.where(ds["value"] > -99),
}
REFUSED = {
    "sort rows": lambda ds: ds.sortby("time"),
    "reverse rows": lambda ds: ds.isel(obs=slice(None, None, -1)),
    "first rows": lambda ds: ds.isel(obs=slice(500)),
    "roll rows": lambda ds: ds.roll(obs=1, roll_coords=True),
    "where on rows": lambda ds: ds.where((ds["time"] < 0.5).compute(), drop=True),
    "where on subjects": lambda ds: ds.where((ds["age"] > 50).compute(), drop=True),
    "one subject": lambda ds: ds.isel(subject=3),
    "repeats": lambda ds: ds.isel(subject=[1, 1, 2]),
    "reindex": lambda ds: ds.reindex(subject=[1, 999]),
    "sort rows, then select": lambda ds: ds.sortby("time").soap.select(range(50)),
    "row_size swapped": lambda ds: ds.assign_coords(
        row_size=("subject", ds["row_size"].values[::-1])
    ),
    "row_size smaller": lambda ds: ds.assign_coords(row_size=np.maximum(ds["row_size"] - 1, 1)),
    "counts alone, cut": lambda ds: ds.drop_vars(["row_start", "row_owner"]).isel(subject=slice(9)),
}


@pytest.fixture(params=["eager", "lazy"])
def ds(request, cohort):
    cohort = cohort.drop_vars(["true_scores", "component"])
    return cohort.chunk(obs=900, subject=150) if request.param == "lazy" else cohort


@pytest.mark.parametrize("selection", RIGHT)
def test_plain_selections_that_give_the_right_answer(ds, model, selection):
    found = model.scores(RIGHT[selection](ds))
    assert_allclose(found, model.scores(ds).sel(subject=found["subject"]))


@pytest.mark.parametrize("selection", REFUSED)
def test_plain_selections_that_are_refused(ds, model, selection):
    for use in (
        lambda d: model.scores(d).compute(),
        lambda d: d.soap.fit(),
        lambda d: d.soap.to_dataframe(),
    ):
        with pytest.raises(soapxr.SoapError):
            use(REFUSED[selection](ds))


def test_a_dataset_with_only_row_size_and_unsorted_times(ds, model, table):
    backwards = table.sort_values(["subject", "time"], ascending=[True, False])
    bare = xr.Dataset({name: ("obs", backwards[name].values) for name in ("time", "value")})
    bare["row_size"] = ("subject", ds["row_size"].data)
    assert_allclose(model.scores(bare), model.scores(ds))
    assert_allclose(
        model.residuals(bare)["fitted"], model.residuals(ds)["fitted"].values[backwards.index]
    )


def test_a_varying_covariate_keeps_its_earliest_value_and_warns():
    table = pd.DataFrame({"subject": 1, "time": [2, 0, 1], "value": 1.0, "age": [52, np.nan, 51]})
    with warns("age varies within 1 subjects"):
        assert soapxr.from_dataframe(table, covariates="age")["age"].item() == 51


@pytest.fixture
def padded():
    rng, times = np.random.default_rng(0), np.arange(8.0)
    values = (
        rng.normal(5, 1, (50, 1))
        + rng.normal(size=(50, 1)) * times / 4
        + rng.normal(0, 0.2, (50, 8))
    )
    values[:, 1:][rng.random((50, 7)) < 0.4] = np.nan
    return xr.DataArray(values, {"patient": np.arange(100, 150), "week": times}, name="value")


@pytest.fixture
def long(padded):
    return soapxr.from_dataframe(padded.to_dataframe().dropna(), "patient", "week")


def test_padded_arrays(padded, long):
    expected = long.soap.fit(**QUICK).scores(long)
    per_subject = padded.assign_coords(time=padded["week"].where(padded.notnull())).drop_vars(
        "week"
    )
    for array in (
        padded,
        padded.chunk(patient=7),
        padded.rename(week="time").T,
        per_subject.transpose("patient", ...),
    ):
        xr.testing.assert_allclose(array.soap.fit(**QUICK).scores(array), expected)
    with refused("no times"):
        padded.drop_vars("week").soap.fit()


def test_wide_tables_and_lists(padded, long):
    wide = padded.to_pandas()
    named = wide.rename(columns=lambda week: f"week_{week:g}").reset_index()
    lists = [
        [row.dropna().index for _, row in wide.iterrows()],
        [row.dropna() for _, row in wide.iterrows()],
    ]
    for ds in (
        soapxr.from_wide(wide),
        soapxr.from_wide(named, "patient"),
        soapxr.from_lists(*lists, ids=wide.index),
    ):
        found = ds.soap.to_dataframe().dropna(ignore_index=True)
        pd.testing.assert_frame_equal(found, long.soap.to_dataframe())
    with refused("Cannot read times"):
        soapxr.from_wide(named.assign(age=3), "patient")
    with refused("shape"):
        soapxr.from_lists([[1, 2]], [[1]])


def test_cf_ragged_datasets(long):
    size, ids, time, value = (
        long[name].values for name in ("row_size", "subject", "time", "value")
    )
    clouddrift = xr.Dataset(
        {"rowsize": ("traj", size), "value": ("obs", value)},
        {"id": ("traj", ids), "time": ("obs", time)},
    )
    contiguous = xr.Dataset(
        {
            "n": ("station", size, {"sample_dimension": "z"}),
            "name": ("station", ids, {"cf_role": "timeseries_id"}),
            "t": ("z", time, {"axis": "T"}),
            "value": ("z", value),
        }
    )
    index = ("z", np.repeat(np.arange(50), size), {"instance_dimension": "station"})
    indexed = contiguous.drop_vars("n").assign(which=index).sortby("t")
    expected = long.soap.fit(**QUICK).noise_variance
    for ds in (clouddrift, clouddrift.chunk(obs=40), contiguous, indexed):
        pd.testing.assert_frame_equal(ds.soap.to_dataframe(), long.soap.to_dataframe())
        assert ds.soap.fit(**QUICK).noise_variance == pytest.approx(expected)
    with refused("adds up to"):
        soapxr.from_cf(contiguous.isel(z=slice(20)))
    with refused("must number the subjects"):
        soapxr.from_cf(indexed.isel(station=slice(9)))
