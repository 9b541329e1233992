"""Names, groups, URLs and the secrets in them."""

import functools
import http.server
import shutil
import threading
import traceback
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.utils import infer_storage_options
from helpers import assert_same_cohort, refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cohort.sources import sources_of

pytestmark = pytest.mark.usefixtures("small_chunks")
QUICK = {"n_components": 2, "n_basis": 6, "residual_correlation": False}
NAMES = [
    "mg/dL",
    "mg%2Fd",
    "a\\b",
    "..",
    "zarr.json",
    "__x",
    "a\nb",
    "\u00e9" * 150,
    "\u00e9" * 151,
]


def test_any_name_of_a_variable_comes_back(table, tmp_path):
    table = table.query("subject < 60")
    table = table.assign(**{name: table["value"] + k for k, name in enumerate(NAMES)})
    table["site/ward"] = table["subject"] % 2
    options = {"values": NAMES, "covariates": "site/ward"}
    expected = soapxr.from_dataframe(table, **options)
    written = soapxr.ingest(table, tmp_path / "c.zarr", **options)
    reopened = xr.open_zarr(tmp_path / "c.zarr")
    for ds in (written, soapxr.concat([reopened], store=tmp_path / "d::e.zarr")):
        xr.testing.assert_identical(ds.compute(), expected)
    assert_allclose(*(ds.soap.fit("mg/dL", **QUICK).mean() for ds in (reopened, expected)))


def test_groups_and_renamed_arrays_are_read_and_watched(cohort, tmp_path):
    path, few = tmp_path / "study.zarr", cohort.soap.select(range(50))
    few.to_zarr(path)
    cohort.rename(time="day", subject="id").to_zarr(path, group="a/b")
    ds = xr.open_zarr(path, group="a/b").rename(day="time", id="subject")
    few.soap.select(range(9)).to_zarr(path, group="other")
    assert_same_cohort(ds, cohort)
    other = cohort.assign_coords(subject=cohort["subject"].values + 1000)
    other.rename(time="day", subject="id").to_zarr(path, group="a/b", mode="w")
    with refused("store changed"):
        ds.isel(subject=[3]).soap.describe()


@pytest.mark.parametrize("chunks", [{}, None])
def test_the_arrays_behind_a_lazy_variable_can_be_found(cohort, tmp_path, chunks):
    """Every check of a store rests on this, so it must fail if xarray or Dask should hide them."""
    cohort.soap.select(range(40))[["value", "row_size"]].to_zarr(tmp_path / "c.zarr")
    ds = xr.open_dataset(tmp_path / "c.zarr", engine="zarr", chunks=chunks)
    assert [array.path for array in sources_of(ds["value"].variable[3:9])] == ["value"]
    derived = ds.chunk(obs=99)["value"].where(ds.chunk(obs=99)["time"] < 1)
    assert {array.path for array in sources_of(derived.variable)} == {"value", "time"}
    locked = derived.data.map_blocks(lambda x, _: x, threading.Lock(), meta=derived.data)
    assert len(sources_of(xr.Variable("obs", locked))) == 2  # though a lock cannot be pickled
    assert sources_of(derived.persist().variable) == sources_of(ds.load()["value"].variable) == []


def test_a_corrupt_chunk_is_named_so_on_a_cluster(cohort, tmp_path, client):
    cohort.to_zarr(tmp_path / "c.zarr")
    (tmp_path / "c.zarr/value/c/0").write_bytes(b"junk" * 9)
    with refused("chunk is corrupt"):
        xr.open_zarr(tmp_path / "c.zarr").soap.fit()


class Hosted(fsspec.AbstractFileSystem):
    """As SFTP is: a host and a login in the URL, real folders, no copying, one thread each."""

    protocol, root_marker = "hosted", "/"

    def __init__(self, host, password, folder, **options):
        super().__init__(**options)
        assert password == "SECRET"
        self.root, self.thread = Path(folder, host), threading.get_ident()

    _strip_protocol = classmethod(lambda _, url: infer_storage_options(url)["path"])

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {key: infer_storage_options(url)[key] for key in ("host", "password")}

    def at(self, path):
        assert threading.get_ident() == self.thread
        return self.root / path.lstrip("/")

    def info(self, path, **_):
        size, kind = self.at(path).stat().st_size, "directory" if self.at(path).is_dir() else "file"
        return {"name": "/" + path.strip("/"), "size": size, "type": kind}

    def ls(self, path, detail=True, **_):
        names = [f"{path.rstrip('/')}/{each.name}" for each in self.at(path).iterdir()]
        return [self.info(name) for name in names] if detail else names

    def makedirs(self, path, exist_ok=False):
        self.at(path).mkdir(parents=True, exist_ok=exist_ok)

    def rmdir(self, path):
        self.at(path).rmdir()

    def rm_file(self, path):
        self.at(path).unlink()

    def _open(self, path, mode="rb", **_):
        file = self.at(path).open(mode)
        file.size = self.at(path).stat().st_size
        return file


def test_a_url_keeps_its_host_and_login(table, tmp_path):
    fsspec.register_implementation("hosted", Hosted, clobber=True)
    jobs, options = "hosted://me:SECRET@node/jobs", {"storage_options": {"folder": str(tmp_path)}}
    ds = soapxr.ingest(
        table.assign(other=table["age"]), f"{jobs}/c.zarr", values=["value", "other"], **options
    )
    assert_same_cohort(ds, xr.open_zarr(tmp_path / "node/jobs/c.zarr"))
    model = ds.soap.fit("value", checkpoint=f"{jobs}/fit.json", **QUICK, **options)
    for _ in range(2):
        model.save(f"{jobs}/m.zarr", overwrite=True, **options)
    assert_allclose(soapxr.load_model(f"{jobs}/m.zarr", **options).mean(), model.mean())
    assert sorted(p.name for p in tmp_path.glob("node/jobs/*")) == ["c.zarr", "fit.json", "m.zarr"]
    assert "SECRET" not in failure_of(functools.partial(model.save, **options), f"{jobs}/m.zarr")


def test_a_url_keeps_its_chain(model, table, tmp_path):
    model.save(tmp_path / "in/m.zarr")
    table.to_csv(tmp_path / "in/rows.csv")
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "in")
    assert repr(soapxr.load_model(f"zip://m.zarr::{archive}")) == repr(model)
    assert soapxr.read_table(f"zip://rows.csv::{archive}").sizes["obs"] == len(table)


def failure_of(call, *arguments):
    with pytest.raises((soapxr.SoapError, OSError)) as failure:
        call(*arguments)
    return "".join(traceback.format_exception(failure.value))


def test_no_error_or_its_cause_shows_a_signature(tmp_path):
    (tmp_path / "bad.csv").write_text("subject,time,value\n1,0,5\n1,1,oops\n")
    (tmp_path / "cut.parquet").write_bytes(b"PAR1junk")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for name in ("bad.csv", "cut.parquet", "none.csv"):
            url = f"http://127.0.0.1:{server.server_port}/{name}?a=1&Signature=SECRET"
            for call in (soapxr.read_table, soapxr.load_model):
                text = failure_of(call, url)
                assert name in text
                assert "SECRET" not in text
        server.shutdown()


def test_a_model_in_zarr_format_2_is_refused(model, tmp_path):
    model.save(tmp_path / "m.zarr")
    saved = zarr.open_group(tmp_path / "m.zarr")
    copy = zarr.create_group(tmp_path / "2.zarr", zarr_format=2, attributes=dict(saved.attrs))
    for name, array in saved.arrays():
        copy.create_array(name, data=np.asarray(array))
    with refused("no readable model"):
        soapxr.load_model(tmp_path / "2.zarr")


@pytest.mark.parametrize(
    "encoding", [{"zarr_format": 2}, {"encoding": {"time": {"chunks": 50, "shards": 500}}}]
)
def test_residuals_can_be_written_whatever_store_they_came_from(cohort, model, tmp_path, encoding):
    cohort.drop_encoding().to_zarr(tmp_path / "c.zarr", **encoding)
    model.residuals(xr.open_zarr(tmp_path / "c.zarr")).to_zarr(tmp_path / "r.zarr")
    assert_allclose(xr.open_zarr(tmp_path / "r.zarr")["fitted"], model.residuals(cohort)["fitted"])
    assert not xr.open_zarr(tmp_path / "r.zarr").soap.to_dataframe()["gross"].any()
