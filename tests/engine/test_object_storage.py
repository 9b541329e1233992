"""Stores, models and checkpoints on S3, played by moto on this machine."""

import pytest
import s3fs
import xarray as xr
from helpers import assert_same_cohort, on_pass, refused
from numpy.testing import assert_allclose

import soapxr


def keys(s3, prefix):
    return s3fs.S3FileSystem(**s3["storage_options"], use_listings_cache=False).find(prefix)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_from_an_export_to_a_saved_model(s3, table, cohort, model):
    table.to_csv("s3://bucket/a/rows.csv", **s3)
    ds = soapxr.ingest("s3://bucket/a/*.csv", "s3://bucket/a/c.zarr", **s3)
    assert_same_cohort(ds, soapxr.from_dataframe(table))
    options = {"domain": (0, 1), "sample_size": 100, "n_components": 3}
    saving = {"checkpoint": "s3://bucket/a/fit.json", **s3}
    with pytest.raises(KeyboardInterrupt), on_pass(2, interrupt):
        ds.soap.fit(**options, **saving)
    with on_pass(2, int), pytest.raises(AssertionError), on_pass(1, int):
        ds.soap.fit(**options, **saving).save("s3://bucket/a/m.zarr", **s3)
    loaded = soapxr.load_model("s3://bucket/a/m.zarr", **s3)
    assert_allclose(loaded.mean(), cohort.soap.fit(**options).mean())
    with refused("already exists"):
        model.save("s3://bucket/a/m.zarr", **s3)
    assert not [key for key in keys(s3, "bucket/a") if "partial" in key]


def test_an_interrupted_write_leaves_the_old_one_or_says_where_the_new_one_is(
    s3, table, monkeypatch
):
    url = "s3://bucket/b/c.zarr"
    soapxr.ingest(table[:50], url, **s3)
    with monkeypatch.context() as patch:
        patch.setattr("zarr.consolidate_metadata", interrupt)
        with pytest.raises(KeyboardInterrupt):
            soapxr.ingest(table, url, overwrite=True, **s3)
    assert xr.open_zarr(url, **s3).soap.describe()["observations"] == 50
    assert not [key for key in keys(s3, "bucket/b") if "partial" in key]

    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_copy_basic", failing_copies("draft.zarr/value/"))
        with pytest.raises(ConnectionError):
            soapxr.ingest(table, url, overwrite=True, **s3)
    assert_same_cohort(xr.open_zarr(url, **s3), soapxr.from_dataframe(table[:50]))
    assert not [key for key in keys(s3, "bucket/b") if "partial" in key]

    with monkeypatch.context() as patch:  # the old one cannot be put back either
        patch.setattr(s3fs.S3FileSystem, "_copy_basic", failing_copies(".partial-"))
        with pytest.raises(ConnectionError):
            soapxr.ingest(table, url, overwrite=True, **s3)
    with refused("interrupted. The new version is whole at") as failure:
        xr.open_zarr(url, **s3).soap.fit()
    draft = str(failure.value).split("whole at ")[1].split(";")[0]
    ds = soapxr.concat([xr.open_zarr(draft, **s3)], store=url, overwrite=True, **s3)
    assert_same_cohort(ds, soapxr.from_dataframe(table))


def failing_copies(source):
    copy = s3fs.S3FileSystem._copy_basic

    async def failing(system, path, *arguments, **options):
        if source in path:
            raise ConnectionError
        await copy(system, path, *arguments, **options)

    return failing
