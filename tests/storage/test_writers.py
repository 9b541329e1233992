"""Writers of one store, on disk and on object storage, with and without Icechunk."""

import os
import stat
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fsspec
import icechunk
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import assert_same_cohort, refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main
from soapxr._cohort import repositories
from soapxr._storage import replacing, scratch
from soapxr._storage.place import Place

pytestmark = pytest.mark.slow

BASE = soapxr.from_lists([[0, 1]] * 5, [[5, 6]] * 5)


def extract(subject):
    return soapxr.from_lists([[0.5]], [[float(subject)]], ids=[subject])


class Store:
    def __init__(self, kind, request):
        folder, name = request.getfixturevalue("tmp_path"), uuid.uuid4().hex
        self.options, self.target = {}, str(folder / "c.zarr")
        if "s3" in kind:
            self.options, self.target = request.getfixturevalue("s3"), f"s3://bucket/{name}/c.zarr"
        if kind == "memory":
            self.target = f"memory://{name}/c.zarr"
        self.open = partial(xr.open_zarr, self.target, **self.options)
        if "icechunk" in kind:
            storage = (
                self._on_s3(name)
                if "s3" in kind
                else icechunk.local_filesystem_storage(self.target)
            )
            self.target, self.options = icechunk.Repository.create(storage), {}
            self.open = lambda: xr.open_zarr(
                self.target.readonly_session("main").store, consolidated=False
            )

    def _on_s3(self, name):
        return icechunk.s3_storage(
            bucket="bucket",
            prefix=name,
            region="eu-west-1",
            endpoint_url=self.options["storage_options"]["endpoint_url"],
            allow_http=True,
            force_path_style=True,
            access_key_id="dummy",
            secret_access_key="dummy",
        )

    def write(self, *cohorts):
        return soapxr.concat(cohorts, store=self.target, overwrite=True, **self.options)

    def added(self):
        table = self.open().soap.to_dataframe().query("subject >= 100")
        assert list(table["subject"]) == list(table["value"])
        return set(table["subject"])


@pytest.fixture
def store(request):
    made = Store(request.param, request)
    made.write(BASE)
    return made


@pytest.mark.parametrize("store", ["disk", "s3", "icechunk", "icechunk on s3"], indirect=True)
def test_of_writers_at_one_moment_just_those_that_succeed_are_in_the_store(store):
    opened, together = [store.open() for _ in range(3)], threading.Barrier(3)

    def job(k):
        together.wait()
        try:
            store.write(opened[k], extract(100 + k))
        except soapxr.SoapError:
            return None
        return 100 + k

    with ThreadPoolExecutor(3) as pool:
        done = set(pool.map(job, range(3))) - {None}
    assert len(done) == 1
    assert store.added() == done


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("store", ["disk", "memory", "icechunk"], indirect=True)
def test_a_cohort_read_before_another_job_wrote_cannot_be_added_to(store, loaded):
    old = store.open().compute() if loaded else store.open()
    store.write(store.open(), extract(100))
    with refused("(?i)open (it|the store) again"):
        store.write(old, extract(101))
    assert store.added() == {100}
    store.write(store.open(), extract(101))
    assert store.added() == {100, 101}
    if loaded:  # alone, it is an earlier version being put back
        store.write(old)
        assert store.added() == set()


@pytest.mark.parametrize(
    ("kind", "writer"),
    [("disk", "concat"), ("disk", "to_zarr"), ("memory", "concat"), ("s3", "to_zarr")],
)
def test_a_replaced_store_never_gives_new_values_under_old_ids(
    cohort, model, kind, writer, request
):
    store = Store(kind, request)
    table = cohort.soap.to_dataframe()
    write = (
        store.write
        if writer == "concat"
        else lambda ds: ds.to_zarr(store.target, mode="w", **store.options)
    )
    write(soapxr.from_dataframe(table))
    stale = store.open()
    planned = model.scores(stale.isel(subject=[1, 2])), model.scores(stale.soap.select([3]))
    write(
        soapxr.from_dataframe(table.assign(subject=table["subject"] + 1000, value=-table["value"]))
    )
    for use in (
        *(result.compute for result in planned),
        lambda: model.scores(stale.sel(subject=[5])),
        lambda: model.scores(stale.assign(value=stale["value"] * 2)),
        lambda: stale.soap.select([1]),
        stale.soap.to_dataframe,
        lambda: soapxr.concat([stale, extract(5000)]),
    ):
        with refused("store changed"):
            use()


def test_a_repository_is_source_and_target_and_keeps_what_was_opened(
    table, cohort, model, request, client
):
    store = Store("icechunk", request)
    first = soapxr.ingest(table, store.target)
    with refused("already holds data"):
        soapxr.ingest(table, store.target)
    grown = soapxr.concat([store.target, extract(900)], store=store.target, overwrite=True)
    assert grown.sizes["subject"] == first.sizes["subject"] + 1
    assert_same_cohort(first, soapxr.from_dataframe(table))
    assert_allclose(model.scores(store.target)[:-1], model.scores(cohort))
    folder = request.getfixturevalue("tmp_path")
    result = CliRunner().invoke(
        main, ["fit", str(folder / "c.zarr"), "--out", str(folder / "m.zarr")]
    )
    assert "401 subjects" in result.output


KILLED = """
import os, sys, soapxr
from soapxr._storage import replacing
replacing._commit = lambda *_: os._exit(9)
soapxr.concat([soapxr.from_lists([[0]], [[1]])], store=sys.argv[1], overwrite=True)
"""


def test_a_writer_killed_as_it_commits_blocks_no_one_and_its_rows_go(tmp_path):
    soapxr.concat([BASE], store=(path := tmp_path / "c.zarr"))
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    assert list(tmp_path.glob(".c.zarr.partial-*/committing"))
    assert (
        soapxr.concat([xr.open_zarr(path), extract(100)], store=path, overwrite=True).sizes[
            "subject"
        ]
        == 6
    )
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", ["disk", "memory"])
def test_the_lock_of_another_machine_holds_while_it_is_renewed(kind, request, monkeypatch):
    monkeypatch.setattr(scratch, "LEASE", 1.5)
    store = Store(kind, request)
    target = Place.of(store.target, store.options.get("storage_options"))
    theirs = target.beside(".c.zarr.partial-theirs")
    theirs.make_folder()
    (theirs / "in-use").write(b"elsewhere 1 0")
    (theirs / "committing").write(b"")
    with ThreadPoolExecutor(1) as pool:
        ours = pool.submit(store.write, BASE)
        for _ in range(8):
            time.sleep(0.3)
            (theirs / "in-use").write(b"elsewhere 1 0")
        assert not target.exists()
        assert ours.result(30).sizes["subject"] == 5
    assert not [name for name in target.parent.files() if "partial" in name]


def test_a_replacement_and_its_draft_are_as_private_as_the_store(tmp_path, model, monkeypatch):
    soapxr.concat([BASE], store=(path := tmp_path / "c.zarr"))
    for each in [path, *path.rglob("*")]:
        each.chmod(0o750 if each.is_dir() else 0o640)
        os.chown(each, -1, group := 4321 if os.geteuid() == 0 else os.getegid())
    commit, drafts = replacing._commit, []
    monkeypatch.setattr(
        replacing,
        "_commit",
        lambda s, *rest: (drafts.append(os.stat(s.place.path).st_mode), commit(s, *rest)),
    )
    soapxr.concat([BASE.assign(more=BASE["value"])], store=path, overwrite=True)
    found = {
        (p.is_dir(), stat.S_IMODE(p.stat().st_mode), p.stat().st_gid)
        for p in [path, *path.rglob("*")]
    }
    assert found == {(True, 0o750, group), (False, 0o640, group)}
    assert stat.S_IMODE(drafts[0]) == 0o750


def test_brackets_in_names_leave_nothing_behind(table):
    folder = f"memory://{uuid.uuid4().hex}"
    ds = soapxr.ingest(table, f"{folder}/run[1].zarr").compute()
    soapxr.concat([ds.rename(value="RNA [U]")], store=f"{folder}/run[1].zarr", overwrite=True)
    again = soapxr.concat([ds], store=f"{folder}/run[1].zarr", overwrite=True)
    assert np.array_equal(again["value"], ds["value"])
    assert not [n for n in fsspec.filesystem("memory").find(folder) if "partial" in n or "RNA" in n]


def test_the_path_of_a_repository_on_disk_can_be_found(tmp_path):
    """Icechunk does not order commits there, so soapxr's own lock must."""
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
    with repositories._alone(repository):
        assert list(tmp_path.glob(".commit.partial-*/committing"))


@pytest.mark.parametrize("store", ["disk", "icechunk"], indirect=True)
def test_selected_and_merged_cohorts_remember_the_version_they_came_from(store):
    old = store.open().load()
    merged = soapxr.concat([old, extract(101)])
    store.write(store.open(), extract(100))
    for cohorts in ([merged], [old.soap.select([0, 1])], [merged, extract(102)]):
        with refused("Another job"):
            store.write(*cohorts)
    mine = store.open().load()
    for subject in (101, 102):  # one job may write its own running total again and again
        store.write(mine := soapxr.concat([mine, extract(subject)]))
    assert store.added() == {100, 101, 102}


@pytest.mark.parametrize("store", ["disk", "memory", "icechunk"], indirect=True)
def test_adding_rows_keeps_other_groups(store):
    results = xr.Dataset({"slope": ("subject", np.arange(5.0))})
    if isinstance(store.target, str):
        results.to_zarr(store.target, group="results", mode="a")
    else:
        results.to_zarr(
            (session := store.target.writable_session("main")).store,
            group="results",
            consolidated=False,
        )
        session.commit("Add results")
    store.write(store.open(), extract(100))
    where = (
        store.target
        if isinstance(store.target, str)
        else store.target.readonly_session("main").store
    )
    xr.testing.assert_equal(xr.open_zarr(where, group="results", consolidated=False), results)
    assert store.added() == {100}


def test_a_cohort_grows_inside_a_larger_store(tmp_path):
    BASE.to_zarr(path := tmp_path / "study.zarr", group="site")
    soapxr.concat(
        [xr.open_zarr(path, group="site"), extract(100)], store=path / "site", overwrite=True
    )
    assert xr.open_zarr(path, group="site").soap.describe()["subjects"] == 6


@pytest.mark.parametrize("store", ["disk", "memory"], indirect=True)
def test_a_store_written_back_in_another_order_is_noticed(store):
    stale, backward = store.open(), store.open().isel(subject=[4, 3, 2, 1, 0])
    assert backward.soap.describe()["subjects"] == 5
    backward.load().to_zarr(store.target, mode="w")
    for ds in (stale, stale.isel(subject=[1])):
        with refused("store changed"):
            ds.soap.to_dataframe()


def test_a_cluster_that_holds_an_earlier_version_does_not_hand_it_out(s3, client):
    url = "s3://bucket/held/c.zarr"
    soapxr.from_lists([[0, 1]], [[5, 6]]).to_zarr(url, **s3)
    held = xr.open_zarr(url, **s3).persist()
    assert held.soap.describe()["value_max"] == 6
    soapxr.from_lists([[0, 1]], [[105, 106]]).to_zarr(url, mode="w", **s3)
    assert xr.open_zarr(url, **s3).soap.describe()["value_max"] == 106
    assert held.soap.describe()["value_max"] == 6
