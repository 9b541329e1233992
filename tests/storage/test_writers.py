"""Writers of one store, on disk and on object storage, with and without Icechunk."""

import errno
import os
import re
import shutil
import stat
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial

import dask
import fsspec
import icechunk
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from fsspec.implementations.local import LocalFileSystem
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
            storage = icechunk.in_memory_storage()
            if "memory" not in kind:
                on_disk = icechunk.local_filesystem_storage
                storage = self._on_s3(name) if "s3" in kind else on_disk(self.target)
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


@pytest.mark.parametrize(
    "store", ["disk", "s3", "icechunk", "icechunk on s3", "icechunk in memory"], indirect=True
)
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


def add_in_turn(folder, subjects):
    """The subjects that a job was told it had added, with one try for each."""
    repository, done = icechunk.Repository.open(icechunk.local_filesystem_storage(folder)), set()
    for subject in subjects:
        with suppress(soapxr.SoapError):
            soapxr.concat([repository, extract(subject)], store=repository, overwrite=True)
            done.add(subject)
    return done


@pytest.mark.parametrize("store", ["icechunk"], indirect=True)
def test_jobs_that_keep_adding_to_a_repository_lose_no_rows(store, tmp_path):
    shares = [range(100 + k, 132, 4) for k in range(4)]
    with ThreadPoolExecutor(4) as pool:
        done = set().union(*pool.map(partial(add_in_turn, str(tmp_path / "c.zarr")), shares))
    assert len(done) >= 8  # a job fails only when another has just succeeded
    assert store.added() == done


@pytest.mark.parametrize("store", ["icechunk"], indirect=True)
def test_nothing_that_records_commits_changes_while_another_job_has_the_lock(store, tmp_path):
    """Icechunk 2.0 rewrites its file of all commits even to fork a session."""
    folder = tmp_path / "c.zarr"

    def records():
        return {p: p.read_bytes() for p in [*folder.glob("repo"), *folder.glob("refs/*/*")]}

    before = records()
    with ThreadPoolExecutor(1) as pool:
        with repositories._alone(Place.of(folder)):
            ours = pool.submit(store.write, store.open(), extract(100))
            while len(list(folder.glob(".commit.partial-*"))) < 2:
                assert not ours.done()
                time.sleep(0.01)
            assert records() == before
        ours.result()
    assert records() != before
    assert store.added() == {100}


@pytest.mark.parametrize("pattern", ["unknown", "(ObjectStorage|icechunk)"])
@pytest.mark.parametrize("store", ["icechunk"], indirect=True)
def test_a_repository_that_cannot_be_locked_is_refused(store, tmp_path, monkeypatch, pattern):
    """As if a release of Icechunk had dropped the path from its repr, or put other text there."""
    monkeypatch.setattr(repositories, "_FOLDER", re.compile(pattern))
    with refused("cannot find its folder"):
        store.write(store.open(), extract(100))
    soapxr.concat([store.target, extract(101)], store=tmp_path / "c.zarr", overwrite=True)
    assert store.added() == {101}


def test_a_repository_that_was_told_not_to_order_commits_is_refused():
    settings = icechunk.StorageSettings(unsafe_use_conditional_update=False)
    config = icechunk.RepositoryConfig(storage=settings)
    with refused("turn off conditional updates"):
        soapxr.concat(
            [BASE], store=icechunk.Repository.create(icechunk.in_memory_storage(), config)
        )


def test_workers_write_to_a_repository_that_was_opened_by_a_relative_path(
    cohort, tmp_path, monkeypatch, client
):
    monkeypatch.chdir(tmp_path)
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage("a (b)"))
    soapxr.concat([cohort], store=repository)
    with dask.config.set(scheduler="synchronous"):
        assert_same_cohort(soapxr.concat([repository]), cohort)


def test_a_repository_in_memory_grows_beside_a_cluster(table, cohort, request, client):
    store = Store("icechunk in memory", request)
    soapxr.ingest(table, store.target)
    grown = store.write(store.target, extract(900))
    assert grown["value"].sum().compute() == pytest.approx(float(cohort["value"].sum()) + 900)


@pytest.mark.parametrize("store", ["icechunk"], indirect=True)
def test_a_cohort_is_still_stale_once_its_version_has_expired(store):
    store.write(store.open(), extract(100))
    old = store.open().load()
    store.write(store.open(), extract(101))
    assert store.target.expire_snapshots(datetime.now(UTC))
    with refused("Another job"):
        store.write(old, extract(102))


@pytest.mark.parametrize("store", ["disk"], indirect=True)
def test_a_cohort_that_was_opened_without_a_path_is_known_as_the_stores(store, tmp_path):
    xr.Dataset({"slope": 1.0}).to_zarr(store.target, group="results", mode="a")
    old = xr.open_zarr(zarr.storage.LocalStore(store.target)).load()
    store.write(old, extract(100))
    assert xr.open_zarr(store.target, group="results")["slope"] == 1
    with refused("Another job"):
        store.write(old, extract(101))
    elsewhere = soapxr.concat([BASE], store=tmp_path / "other.zarr")
    assert soapxr.concat([old, elsewhere], store=tmp_path / "other.zarr", overwrite=True)


@pytest.mark.parametrize("store", ["disk"], indirect=True)
def test_a_lock_that_cannot_be_read_is_not_taken_for_free(store, tmp_path, monkeypatch):
    (tmp_path / ".c.zarr.partial-theirs").mkdir()
    info = LocalFileSystem.info

    def private(self, path, **options):
        if "partial-theirs/" in str(path):
            raise PermissionError(errno.EACCES, "Permission denied")
        return info(self, path, **options)

    monkeypatch.setattr(LocalFileSystem, "info", private)
    with refused("cannot read"):
        store.write(store.open(), extract(100))
    assert store.added() == set()


@pytest.mark.parametrize("store", ["memory"], indirect=True)
def test_a_store_is_not_replaced_through_a_cache(store):
    with refused("A cache would hide"):
        soapxr.concat([BASE], store=f"simplecache::{store.target}", overwrite=True)


@pytest.mark.parametrize("store", ["disk"], indirect=True)
def test_a_store_is_not_replaced_by_one_that_more_people_can_read(store, monkeypatch):
    def denied(*_):
        raise PermissionError

    os.chmod(store.target, 0o700)
    monkeypatch.setattr(shutil, "copystat", denied)
    umask = os.umask(0o022)
    with refused("as private as the old"), ExitStack() as stack:
        stack.callback(os.umask, umask)
        store.write(BASE)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    "store", ["disk", "memory", "icechunk", "icechunk in memory"], indirect=True
)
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
    BASE.assign(age=("subject", np.arange(5))).to_zarr(url, **s3)
    held = xr.open_zarr(url, **s3).persist()
    assert held.soap.to_dataframe()["value"].max() == 6
    later = soapxr.from_lists([[0, 1]] * 5, [[105, 106]] * 5)
    later.assign(age=("subject", np.arange(50, 55))).to_zarr(url, mode="w", **s3)
    ds = xr.open_zarr(url, **s3)
    assert ds.soap.describe()["value_max"] == 106
    table = ds.isel(subject=[3, 1]).chunk(obs=3).soap.to_dataframe()
    assert (list(table["age"]), list(table["value"])) == ([53, 53, 51, 51], [105, 106] * 2)
    assert held.soap.describe()["value_max"] == 6
